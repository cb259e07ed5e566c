"""What the host's ways to a Newton step cost, and when each gives way to another.

The times are rough nanoseconds on one core. Only their ratios matter, and none changes an answer.
"""

# For an entry of X in a product, dense and sparse; for a sample's loss; for the calls of a product.
PRODUCT_COST, SPARSE_PRODUCT_COST, SAMPLE_COST, CALL_COST = 0.8, 2.5, 10, 5e4
GRAM_COST, GATHER_COST = 0.015, 2.5  # For a multiplication in a Hessian, and an entry read for it.
CHEAP = 5e6  # Multiplications in a Hessian that is not worth economising on.

# A sample of the rows.
ROWS_A_COLUMN = 25.0  # At first. Newton's method then gains about a digit a step.
LEAST_COLUMNS = 40  # Fewer count as this many, since so small a sample is nearly free.
EVENLY = 0.25  # The share that is drawn without regard to curvature, so that no row is left out.
WORTH_REDOING, GROWTH = 1.5, 6  # A sample that could be larger by the first; one that was too slow.

# An old Hessian. Its drift is the relative change in the samples' curvatures.
STALE, STALE_IF_CHEAP, SETTLED = 0.1, 0.002, 0.2
SLOW = 0.25  # A step that leaves more of the error than this, blames it.
MOST_SLACK = 50  # How far it may overstate a curvature, and still bound the error.

# Conjugate gradients, counted in products with X.
HESSIAN_FROM = 8  # They are used if a Hessian costs more.
# The same on the way to a bounded error on sparse data, whose rare columns a sample misses.
SPARSE_FROM = 16
TYPICAL, BEST, FAILED = 5, 2, 40  # What a step takes, where a Hessian preconditions it.
# The share of the gradient that they leave: with such a Hessian, with none, and on a formed one.
PRECONDITIONED, UNPRECONDITIONED, FORMED = 0.1, 0.05, 1e-3

# A working set that leaves out columns which want to move, if less than some that are in it.
PARTIAL_TURNS, FORMED_TURNS = 3, 6  # Its model is not worth many turns, nor is a model by products.
PARTIAL_SLACK, STRICT_PARTIAL_SLACK = 10, 1e6

SOUND = 0.5  # The share of its promised gain that a step by products must make good.
MOST_DAMPED = 0.2  # The damping's share in a step's gain, past which float32 will not do.


def row_cost(size: int) -> float:
    """That of one row in a Hessian of so many parameters."""
    return size * (GRAM_COST * size + GATHER_COST)
