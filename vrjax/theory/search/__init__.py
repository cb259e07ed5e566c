"""Where programs that `WorstCase.code` wrote look for their function."""
