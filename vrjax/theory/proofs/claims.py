"""A theorem as inequalities between numbers, on the formal problem or on a real one."""

import abc
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vrjax._errors import InputError
from vrjax._tree import Boxed
from vrjax._types import AnyState
from vrjax._xla.effort import Program
from vrjax.drivers.running import protocol
from vrjax.problems.base import Problem
from vrjax.theory.proofs.reading.formal import Formal, refuse
from vrjax.theory.proofs.reading.oracle import Oracle
from vrjax.theory.proofs.reading.reader import Reader, Tree
from vrjax.theory.proofs.reading.symbols import Combination, Entry, Number, Unknown, value
from vrjax.theory.proofs.recursion import Recursion
from vrjax.theory.proofs.states import States
from vrjax.theory.theorem import Setting, Theorem

Path = tuple[int, ...]  # The number of each step's outcome.
BOUND, ONE_STEP, RUN_BOUND = "the bound", "the rate", "the run's bound"


class Claim(NamedTuple):
    """One inequality: the bound at step k, or one that is about the state after a `path`."""

    name: str  # One of the three above, or an invariant's.
    k: int
    path: Path = ()

    def __str__(self) -> str:
        draws = f", after the draws {', '.join(map(str, self.path))}" * any(self.path)
        return f"{self.name} at step {self.k}{draws}"


def claims(theorem: Theorem, outcomes: int, steps: int, period: int) -> Iterator[Claim]:
    def paths(length: int) -> Iterator[Path]:
        return itertools.product(range(outcomes), repeat=length)

    for k in range(steps + 1):
        judged = k % period == 0
        if k and judged and (theorem.bound or theorem.rate):
            yield Claim(BOUND, k)
        if k and theorem.rate:
            yield from (Claim(ONE_STEP, k, path) for path in paths(k - 1))
        names = [RUN_BOUND] * bool(theorem.run_bound and judged) + list(theorem.invariants)
        yield from (Claim(name, k, path) for name in names for path in paths(k))


def _reading(theorem: Theorem, name: str) -> Callable[[Setting, Any], Any]:
    """The function of the setting and a state, or a step, that has this name."""
    own: dict[str, Any] = {
        "the quantity": theorem.quantity,
        BOUND: theorem.promised,
        ONE_STEP: lambda s, _: theorem.rate(s),  # type: ignore[misc]
        RUN_BOUND: theorem.run_bound,
    }
    read = own[name] if name in own else theorem.invariants[name]
    return lambda s, argument: jnp.asarray(read(s, argument), float)


class Run(abc.ABC):
    """Every path of a method from one start. A subclass says what a state and a number are."""

    def __init__(self, claimed: "Claimed", first: Any) -> None:
        self.claimed = claimed
        self._states: dict[Path, Any] = {(): first}

    @abc.abstractmethod
    def advance(self, state: Any, draw: Tree) -> Any: ...

    @abc.abstractmethod
    def read(self, name: str, argument: Any) -> Any: ...

    def state(self, path: Path) -> Any:
        if path not in self._states:
            draw = self.claimed.draw(len(path) - 1, path[-1])
            self._states[path] = self.advance(self.state(path[:-1]), draw)
        return self._states[path]

    def expected(self, path: Path, steps: int) -> Any:
        """The quantity's expectation, so many steps after `path`."""
        if not steps:
            return self.read("the quantity", self.state(path))
        odds = enumerate(self.claimed.odds)
        return sum(self.expected((*path, j), steps - 1) * p for j, p in odds)

    def sides(self, claim: Claim) -> tuple[list[Any], Any]:
        """The claim is that the least of the first is at most the second."""
        name, k, path = claim
        if name == BOUND:
            steps = range(k) if self.claimed.theorem.best else [k]
            return [self.expected((), t) for t in steps], self.read(BOUND, k)
        if name == ONE_STEP:
            return [self.expected(path, 1)], self.expected(path, 0) * self.read(ONE_STEP, 0)
        if name == RUN_BOUND:
            return [self.expected(path, 0)], self.read(name, self.state(path))
        left, right = self.read(name, self.state(path))
        return [left], right


class Claimed:
    """A theorem and its method, read on the formal problem, for runs of so many steps."""

    def __init__(self, theorem: Theorem, reader: Reader, steps: int) -> None:
        self.theorem, self.reader, self.steps = theorem, reader, steps
        self.odds = [1.0] if reader.deterministic else [p for _, p in reader.outcomes()]
        self.first = FormalRun.from_any_start(self, Oracle(reader.problem.functions)).initial
        self.untraceable = False  # Whether the bound needs k as a Python number.

    @functools.cached_property
    def _schedule(self) -> Tree:
        own, longer = (self.reader.schedule(k) for k in (self.steps, 2 * self.steps + 1))
        pairs = zip(own.arrays, longer.arrays, strict=True)
        if any(a.dtype != object and not np.array_equal(a, b[: len(a)]) for a, b in pairs):
            refuse(self.reader.name, "makes draws that depend on the length of the run")
        return own

    def draw(self, k: int, outcome: int) -> Tree:
        if self.reader.deterministic:
            return self._schedule.row(k)
        return self.reader.outcomes()[outcome][0]

    def setting(
        self, problem: Problem, initial: AnyState, x0: Any, x_star: Any, f_star: Any
    ) -> Setting:
        method = Boxed.of(self.reader.method)
        return Setting(problem, method, initial, x0, x_star, f_star, self.steps)

    def blind(self) -> Setting:
        """The setting for hypotheses: what depends on the function is NaN, or raises an error."""
        problem = self.reader.problem
        return self.setting(problem, self.first.concrete(), problem.start, problem.start, np.nan)


class FormalRun(Run):
    """On the formal problem, where a state is a `Tree` and a number is a symbol."""

    def __init__(self, claimed: Claimed, oracle: Oracle, x0: Entry, initial: Tree) -> None:
        super().__init__(claimed, initial)
        self.oracle, self.x0, self.initial = oracle, x0, initial

    @classmethod
    def from_any_start(cls, claimed: Claimed, oracle: Oracle) -> "FormalRun":
        x0 = oracle.x_star + oracle.vector()
        return cls(claimed, oracle, Combination(x0), claimed.reader.first(oracle, x0))

    def advance(self, state: Tree, draw: Tree) -> Tree:
        reader = self.claimed.reader
        state = reader.step(self.oracle, state, draw)
        if isinstance(x := reader.point(self.oracle, state), Unknown):
            refuse(reader.name, x.cause)
        return state

    def read(self, name: str, argument: Tree | int) -> Any:
        claimed, first = self.claimed, self.initial
        fixed = argument if isinstance(argument, int) and claimed.untraceable else None

        def read(problem: Formal, x0: Any, x_star: Any, initial: AnyState, given: Any) -> Any:
            # Settings keep their values, so that a claim may use Python and NumPy on them.
            pairs = zip(jax.tree.leaves(initial), first.arrays, strict=True)
            leaves = [a if a.ndim or b.dtype.kind not in "fiub" else b[()] for a, b in pairs]
            initial = first.structure.unflatten(leaves)
            s = claimed.setting(problem, initial, x0, x_star, problem.F(x_star))
            return _reading(claimed.theorem, name)(s, given if fixed is None else fixed)

        points = map(Tree.vector, (self.x0, Combination(self.oracle.x_star)))
        given = Tree.number(argument) if isinstance(argument, int) else argument
        key = (name, fixed, claimed.steps)
        try:
            found = claimed.reader.call(key, read, self.oracle, *points, first, given)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            if claimed.untraceable or not isinstance(argument, int):
                refuse(name, "turns an array into a Python or NumPy number, so it cannot be traced")
            claimed.untraceable = True
            return self.read(name, argument)
        pair = name in claimed.theorem.invariants
        if found.avals[0].shape != (2,) * pair:
            wanted = "two numbers" if pair else "one number"
            raise InputError(f"{name} of a theorem must give {wanted}")
        return found.arrays[0].tolist()

    def forms(self, claim: Claim) -> list[np.ndarray] | None:
        """The rows of the claim's sides, the right one last. None if that one is infinite."""
        lefts, right = self.sides(claim)
        if right == math.inf:
            return None
        subject = claim.name if claim.name in self.claimed.theorem.invariants else "the quantity"
        return [*(form(left, subject) for left in lefts), form(right, claim.name)]


class AnyStateRun(FormalRun):
    """One step from the most general state that the method can be in, at any k."""

    def __init__(self, claimed: Claimed) -> None:
        recursion = Recursion(claimed.reader, whole=True)
        oracle, rows, _ = States(recursion, recursion.functions).general(centred=False)
        start, first = Unknown("reads the start"), claimed.first
        arrays = [np.full(a.shape, start) if a.dtype == object else a for a in first.arrays]
        super().__init__(claimed, oracle, start, first._replace(arrays=arrays))
        state = recursion.state(rows[1 : 1 + len(recursion.slots)])
        after = [self.advance(state, draw) for draw in recursion.draws]
        self._states = {(): state, **{(k,): one for k, one in enumerate(after)}}


def form(entry: Entry, subject: str) -> np.ndarray:
    if isinstance(entry, Number):
        return entry.row
    if isinstance(entry, Unknown):
        refuse(
            subject,
            f"is not a quadratic form in vectors plus a linear one in values: it {entry.cause}",
        )
    if not isinstance(entry, float | int) or not math.isfinite(entry):
        raise InputError(f"{subject} of the theorem is {entry} on this class")
    return entry * value(0)


class RealRun(Run):
    """The compiled method itself, on a problem whose minimiser is known."""

    def __init__(self, claimed: Claimed, problem: Any) -> None:
        method = claimed.reader.method
        first = Program(lambda p: protocol.init(p, method, p.start)).quick(problem)
        f_star = np.asarray(problem.heights).mean()
        self.setting = claimed.setting(problem, first, problem.start, problem.x_star, f_star)
        self._update = Program(lambda p, *rest: protocol.update(p, method, *rest)).quick
        self._readings: dict[str, Any] = {}
        super().__init__(claimed, first)

    def advance(self, state: AnyState, draw: Tree) -> AnyState:
        return self._update(self.setting.problem, state, draw.typed())

    def read(self, name: str, argument: Any) -> Any:
        read = _reading(self.claimed.theorem, name)
        if name not in self._readings:
            self._readings[name] = Program(lambda given: read(self.setting, given)).quick
        try:
            return np.asarray(self._readings[name](argument))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # It uses Python or NumPy.
            self._readings[name] = functools.partial(read, self.setting)
            return np.asarray(read(self.setting, argument))

    def ratio(self, claim: Claim, noise: float) -> float:
        """The left side over the right, and above 1 only if it is larger by more than `noise`."""
        lefts, right = self.sides(claim)
        left, right = float(np.min(lefts)), float(right)
        ratio = left / right if right > 0 else math.inf * (left > right or -1)
        return max(ratio if left > right + noise else min(ratio, 1), 0)
