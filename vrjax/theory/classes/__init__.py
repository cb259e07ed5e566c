"""Classes of functions: which one a theorem is about, and real members of each."""
