"""A method on the formal problem: its draws, its states, and what a theorem computes from them."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vrjax import _xla
from vrjax._errors import InputError, UnsupportedError
from vrjax._tree import Boxed, cast
from vrjax._types import AnyMethod, AnyState, PyTree
from vrjax.drivers.running import protocol
from vrjax.methods.parts.base import State
from vrjax.problems.models import least_squares
from vrjax.theory.checks.draws import checked_outcomes, outcomes
from vrjax.theory.proofs.reading.coordinates import DIMENSION, READS_DIMENSION
from vrjax.theory.proofs.reading.formal import Formal, UnreadableError, refuse
from vrjax.theory.proofs.reading.interpreter import Program
from vrjax.theory.proofs.reading.oracle import Oracle
from vrjax.theory.proofs.reading.symbols import (
    Combination,
    Entry,
    TooLargeError,
    Unknown,
    first_unknown,
)

MAX_OUTCOMES = 72
WIDTH = 2**12
_ABOUT_THE_DIMENSION = re.compile(r"[(, ]d[,)]|_DimExpr|ymbolic dimension")


class Tree(NamedTuple):
    """A PyTree of symbols: its structure, its leaves' shapes and types, and the leaves at d = 1."""

    structure: Any
    avals: tuple[Any, ...]
    arrays: list[np.ndarray]

    @classmethod
    def vector(cls, entry: Entry) -> "Tree":
        aval = jax.ShapeDtypeStruct((DIMENSION,), np.float64)
        return cls(jax.tree.structure(0), (aval,), [np.array([entry], object)])

    @classmethod
    def number(cls, k: int) -> "Tree":
        return cls(jax.tree.structure(0), (jax.ShapeDtypeStruct((), np.int64),), [np.array(k)])

    def row(self, k: int) -> "Tree":
        """Entry k along every leaf's leading axis."""
        avals = tuple(jax.ShapeDtypeStruct(aval.shape[1:], aval.dtype) for aval in self.avals)
        return Tree(self.structure, avals, [array[k, ...] for array in self.arrays])

    def holds_vectors(self, leaf: int) -> bool:
        return any(map(jax.export.is_symbolic_dim, self.avals[leaf].shape))

    def typed(self) -> PyTree:
        """A draw as the real method takes it, with 0 for what is unknown and so is never read."""
        pairs = zip(self.arrays, self.avals, strict=True)
        leaves = [
            np.zeros(v.shape, v.dtype) if a.dtype == object else a.astype(v.dtype) for a, v in pairs
        ]
        return self.structure.unflatten(leaves)

    def concrete(self) -> PyTree:
        """The PyTree itself, with NaN for whatever depends on the function."""
        leaves = [
            np.full(np.shape(a), np.nan) if self.holds_vectors(k) or a.dtype == object else a[()]
            for k, a in enumerate(self.arrays)
        ]
        return self.structure.unflatten(leaves)


@contextlib.contextmanager
def _listing() -> Iterator[None]:
    try:
        yield
    except UnreadableError:
        raise
    except UnsupportedError as error:
        refuse("the paths cannot be listed, as", str(error))


def canonical(state: AnyState) -> AnyState:
    return state.settled() if isinstance(state, State) else state


class Reader:
    """Traces each function once, with the dimension as a symbol, and then runs it in NumPy."""

    def __init__(self, problem: Formal, method: AnyMethod) -> None:
        self.problem, self.method = problem, cast(Boxed.of(method), np.float64).open()
        self.name = protocol.describe(method)
        self._programs: dict[Hashable, tuple[Program, Any, tuple[Any, ...]]] = {}
        self._outcomes: list[tuple[Tree, float]] | None = None
        if protocol.is_keyed(method):
            refuse(self.name, "starts from a random state")
        with _xla.placing("read"):
            self.deterministic = protocol.is_deterministic(problem, self.method)

    def call(self, key: Hashable, fn: Callable[..., Any], oracle: Any, *arguments: Tree) -> Tree:
        """`fn(problem, *arguments)`. `key` names `fn`, which is traced once for each."""
        arguments = (Tree.vector(Unknown("reads the problem's default start")), *arguments)
        kinds = tuple((a.structure, tuple((v.shape, v.dtype) for v in a.avals)) for a in arguments)
        if (key, kinds) not in self._programs:
            self._programs[key, kinds] = self._traced(fn, arguments)
        program, structure, avals = self._programs[key, kinds]
        return Tree(structure, avals, program(oracle, [a for t in arguments for a in t.arrays]))

    def _traced(self, fn: Callable[..., Any], arguments: tuple[Tree, ...]) -> Any:
        def flat(*leaves: Any) -> Any:
            start, *rest = (
                a.structure.unflatten(own) for a, own in zip(arguments, leaves, strict=True)
            )
            return fn(self.problem.starting_at(start), *rest)

        shapes = [[jax.ShapeDtypeStruct(v.shape, v.dtype) for v in a.avals] for a in arguments]
        try:
            with _xla.placing("read"):
                closed, result = jax.make_jaxpr(flat, return_shape=True)(*shapes)
        except InputError:
            raise
        except Exception as error:
            if "'question'" in str(error):
                refuse("the code", "takes a second derivative, an oracle outside the class")
            if _ABOUT_THE_DIMENSION.search(str(error)):
                refuse("the code", READS_DIMENSION)
            raise
        if any(jax.dtypes.issubdtype(v.dtype, jax.dtypes.extended) for v in closed.out_avals):
            refuse(self.name, "makes random numbers from a key, so its paths cannot be listed")
        return Program(closed), jax.tree.structure(result), tuple(closed.out_avals)

    def first(self, oracle: Oracle, x0: np.ndarray) -> Tree:
        """The state at the point that has this row."""

        def init(problem: Formal, v: jax.Array) -> AnyState:
            return canonical(protocol.init(problem, self.method, v))

        return self.call("init", init, oracle, Tree.vector(Combination.of(x0)))

    def step(self, oracle: Oracle, state: Tree, draw: Tree) -> Tree:
        def update(problem: Formal, state: AnyState, draw: Any) -> AnyState:
            return canonical(protocol.update(problem, self.method, state, draw))

        after = self.call("update", update, oracle, state, draw)
        if after.structure != state.structure:
            raise InputError(
                f"{self.name}.update must return a state like the one that init returns"
            )
        return after

    def point(self, oracle: Oracle, state: Tree) -> Entry:
        return self.call("point", protocol.point, oracle, state).arrays[0].item()

    def schedule(self, steps: Any) -> Tree:
        """The draws of a deterministic method, along a leading axis."""

        def draws(problem: Formal) -> Any:
            return protocol.draw(problem, self.method, jax.random.key(0), steps)

        return self.call(("draws", str(steps)), draws, None)

    def any_draw(self) -> Tree:
        """A deterministic method's draw at any step: unknown, unless it is always the same."""
        try:
            draws = self.schedule(DIMENSION)
            constant = not first_unknown(*draws.arrays)
        except (UnreadableError, TypeError):
            constant = False
        if constant and not any(map((one := draws.row(0)).holds_vectors, range(len(draws.avals)))):
            return one
        one, cause = self.schedule(1).row(0), Unknown("follows a draw that changes with the step")
        return one._replace(arrays=[np.full(np.shape(a), cause) for a in one.arrays])

    def samples(self) -> bool:
        """Whether the method draws at random, or asks about single samples."""
        if self.deterministic:
            oracle = Oracle(self.problem.functions)
            self.step(oracle, self.first(oracle, oracle.vector()), self.schedule(1).row(0))
        return self.problem.usage.samples or not self.deterministic

    def check_draws(self) -> None:
        """Tests on a real problem that the paths through `outcomes` are those of real runs."""
        if type(self.method).__module__.startswith("vrjax.methods"):
            return
        L, mu, samples = dataclasses.astuple(self.problem.functions)[:3]
        # The runs that are tested are four times as long as the problem is wide.
        rows = np.full((samples, WIDTH), np.sqrt((L - mu) / WIDTH))
        real = least_squares(rows, np.ones(samples), l2=mu)
        with _listing():
            if not self.deterministic:
                checked_outcomes(real, self.method)
            elif reason := protocol.shared_key(real, self.method):
                raise UnsupportedError(reason)

    def outcomes(self) -> list[tuple[Tree, float]]:
        """Each draw that a sampled method can make, and its probability."""
        if self._outcomes is None:
            with _listing():
                draws = self.call("outcomes", lambda p: outcomes(p, self.method)[0], None)
            (odds,) = self.call(
                "odds", lambda p: jnp.asarray(outcomes(p, self.method)[1], float), None
            ).arrays
            if first_unknown(odds, *draws.arrays):
                refuse(self.name, "draws coordinates or directions")
            if odds.ndim != 1 or odds.min() < 0 or not abs(odds.sum() - 1) < 1e-5:
                raise InputError(f"the probabilities from {self.name}.outcomes must sum to 1")
            if len(odds) > MAX_OUTCOMES:
                raise TooLargeError(
                    f"a step of {self.name} has {len(odds)} outcomes, and no step would fit with "
                    f"more than {MAX_OUTCOMES}; ask for fewer samples or a smaller batch"
                )
            self._outcomes = [(draws.row(k), p / odds.sum()) for k, p in enumerate(odds) if p > 0]
        return self._outcomes
