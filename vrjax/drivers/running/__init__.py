"""One run of a method, and what the other drivers take from it."""
