"""Reading a method's code: what it computes from the oracles' answers, for every function."""
