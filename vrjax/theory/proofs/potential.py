"""A Lyapunov function that was found, on any problem: its value, its text and its theorem."""

import graphlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._errors import InputError
from vrjax._tree import ravel
from vrjax._types import AnyMethod, AnyState, Vector
from vrjax._xla.effort import Program
from vrjax.drivers.running import protocol
from vrjax.problems.base import Problem
from vrjax.theory.proofs.certificate import Certificate, Search
from vrjax.theory.proofs.notation import written
from vrjax.theory.proofs.reading.coordinates import DIMENSION
from vrjax.theory.proofs.reading.formal import Formal
from vrjax.theory.proofs.reading.oracle import PENALTY
from vrjax.theory.proofs.reading.reader import Reader, canonical
from vrjax.theory.proofs.recursion import Recursion, Slot
from vrjax.theory.proofs.states import States
from vrjax.theory.theorem import Hypothesis, Setting, Theorem

SAME = 1e-5  # The relative difference up to which steps are the same: float32 constants differ so.


def name_coordinates(states: States, rest: np.ndarray) -> None:
    """Has `states` use points and the oracles' answers as coordinates, before other stored vectors.

    Those mean the same on every kind of problem, where a stored gradient may leave out an l2 term.
    """
    recursion = states.recursion
    slots, answers = (
        range(1, 1 + len(recursion.slots)),
        range(1 + len(recursion.slots), recursion.size),
    )
    tables_first = sorted(slots, key=lambda row: "[" not in recursion.slots[row - 1].name)
    points = [row for row in slots if rest[row, 0]]
    before = states.pivots, states.basis
    states.pivots, states.basis = states.coordinates([0, *points, *answers, *tables_first])
    try:
        _order(states)
    except graphlib.CycleError:
        states.pivots, states.basis = before


def _asked(states: States) -> np.ndarray:
    """What each question asks about, over the coordinates."""
    rows, basis = (
        np.array([q.row for q in states.recursion.questions]),
        states.basis[:, states.stars :],
    )
    return np.where(np.abs(rows @ basis) > 1e-11 * (np.abs(rows) @ np.abs(basis)), rows @ basis, 0)


def _order(states: States) -> list[int]:
    """The questions, each after those whose answers it needs."""
    first = 1 + len(states.recursion.slots)
    needs = [[states.pivots[k] - first for k in np.flatnonzero(row)] for row in _asked(states)]
    return list(
        graphlib.TopologicalSorter(
            {j: [k for k in own if k >= 0] for j, own in enumerate(needs)}
        ).static_order()
    )


def _stored(problem: Problem, state: AnyState, slot: Slot, shape: tuple[Any, ...]) -> Vector:
    """The vector in a slot of a real state, whose parameters may be a PyTree."""
    node = state
    for key in slot.path:
        node = (
            getattr(node, key.name)
            if hasattr(key, "name")
            else node[getattr(key, "idx", getattr(key, "key", None))]
        )
    axis = next(k for k, size in enumerate(shape) if not isinstance(size, int))
    if axis == len(shape) - 1 and shape[axis] == DIMENSION:
        vector = ravel(jax.tree.map(lambda leaf: leaf[slot.place[:-1]], node))
    else:
        block = slice(slot.place[axis] * problem.d, (slot.place[axis] + 1) * problem.d)
        vector = node[(*slot.place[:axis], block, *slot.place[axis + 1 :])]
    if vector.size != problem.d and len(shape) == 2:  # A linear model's table, in compact form.
        batch = jnp.array(slot.place[:1])
        (vector,) = problem.add(batch, [jnp.zeros_like(problem.start)], [node[batch]])
    return vector


class Potential:
    """V = Σ Pₐᵦ⟨zₐ, zᵦ⟩ + Σ pⱼ·heightⱼ, where each z is a vector less its value at rest."""

    def __init__(self, search: Search, proof: Certificate, rest: np.ndarray, sampled: bool) -> None:
        self.search, self.proof, self.sampled = search, proof, sampled
        self.states = states = search.states
        self.recursion, self.functions = states.recursion, states.functions
        self.first, L = 1 + len(self.recursion.slots), self.functions.L
        # From here on, answers are in the user's units, and coordinates are not scaled.
        pivots = np.array(states.pivots)
        units = np.where(pivots < self.first, 1, L)
        scales = states.scales[states.stars + pivots] * units
        upper = np.zeros((len(pivots),) * 2)
        upper[search.pairs] = proof.weights[: len(search.pairs[0])]
        self.P = (upper + upper.T) / 2 / np.outer(scales, scales)
        self.p = dict(zip(search.heights, proof.weights[len(search.pairs[0]) :] / L, strict=True))
        self.asked, self.rest = _asked(states) / scales, rest[pivots] * units[:, None]
        self.rest[:, 1:] /= L
        described = states.basis[:, states.stars :] / scales
        moves = self.recursion.moves @ described
        moves = np.concatenate([self.recursion.x[None, 1 : self.first] @ moves, moves], 1)
        self.moves = moves[:, pivots[pivots < self.first]]

    def _read(self, s: Setting, state: AnyState) -> tuple[Array, Array]:
        """The coordinates as rows, and the weighted sum of the heights."""
        problem, x_star, n = s.problem, s.problem.flat(s.x_star), self.functions.samples

        def gradient(i: int, v: Vector) -> Vector:
            return problem.df(v) if n == 1 else problem.batch_gradient(v, jnp.array([i]))

        def value(i: int, v: Vector) -> Array:
            return (
                problem.h(v)
                if i == PENALTY
                else problem.f(v)
                if n == 1
                else problem.f_i(v, jnp.array(i))
            )

        slopes = [gradient(i, x_star) for i in range(n)]
        stars, slopes = (
            [x_star, *slopes][: self.states.stars],
            [*slopes, -jnp.stack(slopes).mean(0)],
        )
        pivots, state, z, heights = self.states.pivots, canonical(state), {}, jnp.zeros(())

        def record(row: int, vector: Vector) -> None:
            if row in pivots:
                z[pivots.index(row)] = vector - sum(
                    c * v for c, v in zip(self.rest[pivots.index(row)], stars, strict=True) if c
                )

        record(0, protocol.point(problem, state))
        for row, slot in enumerate(self.recursion.slots, 1):
            if row in pivots:
                record(
                    row, _stored(problem, state, slot, self.recursion.fixed.avals[slot.leaf].shape)
                )
        for j in _order(self.states):
            i, step, _ = self.recursion.questions[j]
            point = v = (
                x_star + step * slopes[i] + sum(c * z[k] for k, c in enumerate(self.asked[j]) if c)
            )
            if step:
                point = (
                    problem.prox_h(v, step)
                    if i == PENALTY
                    else problem.prox_i(v, jnp.array(i), step)
                )
            record(self.first + j, (v - point) / step if step else gradient(i, v))
            if j in self.p:
                heights += self.p[j] * (
                    value(i, point) - value(i, x_star) - (slopes[i] * (point - x_star)).sum()
                )
        return jnp.stack([z[k] for k in range(len(pivots))]), heights

    def __call__(self, s: Setting, state: AnyState) -> Array:
        z, heights = self._read(s, state)
        # This is 0. It lets `verify`, which shakes F*, see how far rounding can move the heights.
        rounding = self.functions.samples * sum(map(abs, self.p.values())) * s.gap(s.x_star)
        return (z * (self.P @ z)).sum() + heights + rounding

    def _strays(self, s: Setting) -> float:
        """How far real steps land from the proved ones, relative to their size, near and far."""
        method, problem = s.boxed.open(), s.problem
        draws = [draw.typed() for draw in self.recursion.draws]
        update = Program(
            lambda s, state, draw: protocol.update(s.problem, method, state, draw)
        ).quick
        read = Program(lambda s, state: self._read(s, state)[0]).quick
        x_star = np.asarray(problem.flat(s.x_star))
        away = np.cos(np.arange(problem.d)) * (1 + np.abs(x_star).max())
        state, worst = (
            Program(lambda p, v: protocol.init(p, method, v)).quick(problem, x_star + away),
            0.0,
        )
        for turn in range(2 * len(draws) + 2):
            z, after = np.asarray(read(s, state)), [update(s, state, draw) for draw in draws]
            for moves, one in zip(self.moves, after, strict=True):
                real = np.asarray(read(s, one))[np.array(self.states.pivots) < self.first]
                size = (np.abs(moves) @ np.abs(z)).max(1) + 1e-7 * np.abs(
                    self.rest[:, 0]
                ).max() * np.abs(away).max()
                worst = np.maximum(worst, (np.abs(real - moves @ z).max(1) / size).max())
            state = after[turn % len(after)]
        return float(worst)

    def _takes_the_proved_steps(self, s: Setting) -> bool:
        """The code must read the same with this problem's constants, and then act so on it."""
        problem, constants = s.problem, s.problem.constants
        if isinstance(problem, Formal):
            declared = problem.declared
        else:
            each = np.asarray(constants.L_samples, float)
            each = each if len(each) == self.functions.samples else each.max(keepdims=True)
            declared = (float(constants.L), tuple(each.tolist()), float(constants.mu))
        try:
            here = Recursion(Reader(Formal.of(self.functions, declared), s.boxed.open()))
        except InputError:
            return False
        return self.recursion.matches(here, SAME) and (
            isinstance(problem, Formal) or self._strays(s) <= SAME
        )

    def hypotheses(self, s: Setting) -> Iterator[Hypothesis]:
        functions, constants = self.functions, s.problem.constants
        if self.sampled:
            yield Hypothesis("the number of samples", s.problem.n, "==", functions.samples)
            yield Hypothesis("L_max", constants.L_max, "<=", functions.L)
        else:
            yield Hypothesis("L", constants.L, "<=", functions.L)
        yield Hypothesis("μ", constants.mu, ">=", functions.mu)
        yield Hypothesis(
            "the method takes the steps that were proved", self._takes_the_proved_steps(s)
        )

    def theorem(self, method: AnyMethod) -> Theorem:
        functions, rate = self.functions, self.proof.rate
        wanted = {
            "samples": self.sampled,
            "smoothness": True,
            "strong convexity": True,
            "strongly convex samples": functions.each and functions.samples > 1,
            "no penalty": not functions.penalty,
        }
        return Theorem(
            f"{self.recursion.reader.name.partition('(')[0].lower()}-lyapunov",
            method,
            self,
            hypotheses=self.hypotheses,
            rate=lambda _: rate,
            statement=f"On {functions}: V ≥ ‖x − x*‖² contracts by {rate:.6f}",
            label="V",
            needs=tuple(need for need, needed in wanted.items() if needed),
        )

    def __str__(self) -> str:
        return written(self.states, self.rest, self.P, self.p)
