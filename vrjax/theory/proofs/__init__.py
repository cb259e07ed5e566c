"""Claims and rates that are decided for a whole class of functions."""
