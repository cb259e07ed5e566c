"""A line search on the derivative, which keeps its digits where values have lost theirs."""

from collections.abc import Callable

from vrjax.problems.arrays import Array, branch, epsilon, loop, module_of, pick

MAX_TRIALS = 80
NO_OVERSHOOT = 1e-6  # A share of the first slope that is only rounding.
FLAT_ENOUGH = 0.2  # The search ends where the slope has fallen to this share of the first.
INSIDE = 1e-3  # A secant's root keeps this share of the bracket away from its ends.


def step_length(
    slope: Callable[[Array], Array], first: Array, overshoot: Array, at_one: Array = None
) -> Array:
    """A length up to 1 that nearly minimises a convex function whose slope at 0 is `first` < 0.

    The full step is taken if the slope there is at most `overshoot` times |first|.
    """
    xp = module_of(first)
    zero, one = first.dtype.type(0), first.dtype.type(1)

    def trial(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, at_low, high, at_high, count = carry
        secant = low + (high - low) * at_low / (at_low - at_high)
        wide = pick(low > 0, low**0.5 * high**0.5, high * xp.minimum(high, 0.25))
        middle = pick(4 * low > high, (low + high) / 2, wide)
        useful = (count % 2 == 0) & (secant > low) & (secant < high) & (secant > INSIDE * wide)
        length = pick(useful, secant * (1 - INSIDE) + low * INSIDE, middle)
        value = slope(length)
        ends = pick(value <= 0, (length, value, high, at_high), (low, at_low, length, value))
        return *ends, count + 1

    def going(carry: tuple[Array, ...]) -> Array:
        low, at_low, high, _, count = carry
        return (
            (at_low < FLAT_ENOUGH * first)
            & (first < 0)
            & (low < high * (1 - resolution))
            & (count < MAX_TRIALS)
        )

    resolution, at_one = 2 * epsilon(first), slope(one) if at_one is None else at_one
    full = (at_one <= overshoot * xp.abs(first)) | xp.isinf(overshoot)
    start = (zero, first, one, at_one, 0)
    return branch(full, lambda: one, lambda: loop(xp, going, trial, start)[0])


def longer(slope: Callable[[Array], Array], first: Array, at_one: Array, most: Array) -> Array:
    """A length from 1 to `most` at which the function still falls, as it does steeply at 1."""
    xp = module_of(first)
    # On the tail of an exponential the slope fades slowly, so this is past the secant's root.
    trial = xp.minimum(1 + 1.5 * at_one / (first - at_one), most)
    value = slope(trial)
    root = 1 + (trial - 1) * at_one / (at_one - value)
    return xp.where(value <= 0, trial, xp.where(xp.isfinite(value), root, 1))
