"""Newton's method for linear models: the default solver, and the judge of every other.

Its step is the distance to the minimiser, whatever the columns' scales and correlations, so it
knows its own error. The same code runs in NumPy, on the host, and in JAX.
"""
