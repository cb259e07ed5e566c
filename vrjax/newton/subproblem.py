"""The minimiser of a quadratic model plus the penalty, where Newton's step goes.

It is found by Newton's method on the fixed point u = prox(u − t·∇q(u)), with a line search on the
forward-backward envelope, which is convex and smooth (Patrinos and Bemporad 2013).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from vrjax.newton.hessians import PROBES, Face, Hessian, Noise
from vrjax.newton.line import NO_OVERSHOOT, step_length
from vrjax.newton.regularisers import Coupled, Entrywise, Regulariser
from vrjax.problems.arrays import Array, branch, epsilon, loop, module_of, norm, pick

INVERT_UP_TO = 600  # Parameters, past which an inverse costs more than the steps that it saves.
# Douglas and Rachford's method: its step's inverse, beside a diagonal of 1, its over-relaxation,
# its most rounds, and the squared share of the way so far at which a step ends it.
SPLITTING, RELAXATION, SPLITTING_ROUNDS, SPLIT = 0.15, 1.8, 10, 1e-6
GRADIENT_STEPS = 40  # In its place, where there is no matrix.
NEGLIGIBLE = 1e-3  # A direction this short beside the way so far no longer changes the step.
WEAK = 100  # Roundings of the gradient, under which a penalty's slope may be hidden.
HALVE_FROM = 24  # Rows of a half, under which NumPy's own inverse is quicker.
ROUND = 8  # Steps between two looks at the progress.


class Step(NamedTuple):
    target: Array
    doubt: Array  # Samples of the target's own error, along a leading axis.
    decrement: Array  # What the model's slope promises for the whole step.
    passes: Array
    slack: Array  # The true step may be this many times as long. Infinite if it is not known.
    flat: Array = np.False_  # Whether the model was seen to have other minimisers.


class _Search(NamedTuple):
    u: Array
    slope: Array  # The model's gradient at u.
    last: Array  # The last Newton direction, unless that was exact.
    calm: Array  # Short directions in a row.
    turns: Array
    products: Array


def minimise(
    H: Hessian, h: Regulariser, x: Array, g: Array, noise: Noise, judged: Array, turns: int
) -> Step:
    """The u that minimises ⟨g, u − x⟩ + ½(u − x)ᵀH(u − x) + h(u), in at most so many turns.

    Its doubt is measured only if it is to be `judged`.
    """
    xp = module_of(x)
    none = xp.zeros((PROBES + 1, len(x)), x.dtype), np.False_

    def measures(face: Face, rhs: Array, noise: Noise, last: Array) -> tuple[Array, Array]:
        return xp.vstack([H.doubt(face, rhs, noise), last]), H.is_flat(face, rhs, noise)

    if h.absent:
        face = Face(xp.ones(len(x), bool))
        step, products, complete = H.solve(face, -g, noise)
        doubt, flat = branch(judged, lambda: measures(face, -g, noise, 0 * x), lambda: none)
        return Step(x + step, doubt, -(g @ step), products, xp.where(complete, 1.0, np.inf), flat)
    t = h.steps(1 / (H.largest * H.scales**2))

    def system(u: Array, slope: Array) -> tuple[Face, Array, Array, Array]:
        """The face, the residual, the move that puts u on the face, and what is left to solve."""
        face, r = h.face(u, slope, t), h.residual(u, slope, t)
        onto = face.project(r) - r
        return face, r, onto, (onto - r) / t - H.times(onto)

    def turn(s: _Search) -> _Search:
        # Newton's method meets kinks one by one, so if its first step met one, it gets help.
        helped = (s.turns == 1) & (s.calm == 0)
        u, slopes, spent = branch(helped, lambda: _warmed(H, h, s, t), lambda: (s.u, s.slope, 0))
        s = s._replace(u=u, slope=slopes, products=s.products + spent)
        face, r, onto, rhs = system(s.u, s.slope)
        step, products, complete = H.solve(face, rhs, noise)
        way = onto + step
        change = H.times(way)
        weights = way / t - change

        def slope(length: Array) -> Array:
            return weights @ h.residual(s.u + length * way, s.slope + length * change, t)

        exact: Array = np.False_
        if isinstance(h, Entrywise):
            exact = (h.pattern(s.u + way, s.slope + change, t) == h.pattern(s.u, s.slope, t)).all()

        def searched() -> _Search:
            length = step_length(slope, weights @ r, NO_OVERSHOOT)
            u = s.u + length * way
            reach = NEGLIGIBLE * norm(H.scales * (u - x)) + 4 * epsilon(x) * norm(H.scales * u)
            calm = pick(length > 0, (s.calm + 1) * (norm(H.scales * way) <= reach), np.int32(2))
            return s._replace(u=u, slope=s.slope + length * change, last=way, calm=calm)

        def arrived() -> _Search:
            return s._replace(u=s.u + way, slope=s.slope + change, last=0 * way, calm=np.int32(2))

        new = branch(exact, arrived, searched)
        calm = pick(complete, new.calm, xp.minimum(new.calm, 1))
        return new._replace(calm=calm, turns=s.turns + 1, products=s.products + products)

    start = _Search(x, g, 0 * x, xp.int32(0), xp.int32(~x.any()), 0)
    s = loop(xp, lambda s: (s.calm < 2) & (s.turns < turns), turn, start)
    target = h.landing(s.u, s.slope, t)

    def measured() -> tuple[Array, Array]:
        face, r, _, rhs = system(s.u, s.slope)
        pull = xp.abs(r / t - s.slope)  # The penalty's slope.
        pull = xp.where(pull > 4 * epsilon(x) * xp.abs(s.slope), pull, 0)
        # The step's own product rounds too, which tells at an exact fit, where g is all rounding.
        sums = noise.sums + epsilon(x) * norm((s.slope - g) / H.scales) * H.scales
        if isinstance(h, Coupled) and not h.penalty.takes_steps:
            # A user's proximal map rounds at the size of u.
            sums = sums + xp.where(pull > 0, epsilon(x) * xp.abs(s.u) / t, 0)
        own = noise._replace(sums=sums, faint=noise.faint | ((pull > 0) & (pull < WEAK * sums)))
        return measures(face, rhs, own, s.last)

    # The two agree, but the second is lost in rounding near the end, and the first is blind to
    # a step along which H is flat.
    gain = -(g @ (target - x)) - h.change(x, target)
    decrement = xp.maximum((target - x) @ H.times(target - x), gain)
    slack = xp.where(s.calm < 2, np.inf, 1.0)
    doubt, flat = branch(judged, measured, lambda: none)
    return Step(target, doubt, decrement, s.products, slack, flat)


def _warmed(H: Hessian, h: Regulariser, s: _Search, t: Array) -> tuple[Array, Array, int]:
    """A point near the minimiser by a cheap first-order method, its slope, and the passes."""
    xp, x, g = module_of(s.u), s.u, s.slope
    if H.matrix is not None and len(x) <= INVERT_UP_TO:
        u = _split(H, h, x, g)
        return u, g + H.times(u - x), 0

    def turn(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        u, ahead, age, count = carry
        new = h.landing(ahead, g + H.times(ahead - x), t)
        age = pick(((ahead - new) / t) @ (new - u) > 0, 0 * age, age)
        return new, new + age / (age + 3) * (new - u), age + 1, count + 1

    u = loop(xp, lambda c: c[3] < GRADIENT_STEPS, turn, (x, x, xp.zeros_like(t[0]), 0))[0]
    return u, g + H.times(u - x), GRADIENT_STEPS * (H.matrix is None)


def _split(H: Hessian, h: Regulariser, x: Array, g: Array) -> Array:
    """Douglas and Rachford's method, which a few large eigenvalues do not slow down."""
    xp, t = module_of(x), h.steps(1 / (SPLITTING * H.scales**2))
    inverse, prox = _inverse(H.matrix + xp.diag(1 / (t * H.scales**2))), h.prox(t)
    resolvent = inverse * (RELAXATION / H.scales)[:, None] / (H.scales * t)
    anchor = RELAXATION * x - resolvent @ (x + t * g)

    def move(v: Array) -> Array:
        u = prox(v)
        return anchor + resolvent @ (u + u - v) - RELAXATION * u

    def round_(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        v = loop(xp, lambda c: c[1] < ROUND, lambda c: (c[0] + move(c[0]), c[1] + 1), (carry[0], 1))
        last, gone = move(v[0]), prox(v[0]) - x
        return v[0] + last, (last / t) @ last > SPLIT * ((gone / t) @ gone), carry[2] + 1

    start = (x - t * g, np.True_, 0)
    return prox(loop(xp, lambda c: c[1] & (c[2] < SPLITTING_ROUNDS), round_, start)[0])


def _inverse(matrix: Array) -> Array:
    """Of a positive definite matrix. By halves it is all products, which are far quicker."""
    xp, half = module_of(matrix), len(matrix) // 2
    if xp is jnp or half < HALVE_FROM:
        return xp.linalg.inv(matrix)
    top = _inverse(matrix[:half, :half])
    link = top @ matrix[:half, half:]
    bottom = _inverse(matrix[half:, half:] - matrix[half:, :half] @ link)
    corner, out = -link @ bottom, np.empty_like(matrix)
    out[:half, :half], out[:half, half:] = top - corner @ link.T, corner
    out[half:, :half], out[half:, half:] = corner.T, bottom
    return out
