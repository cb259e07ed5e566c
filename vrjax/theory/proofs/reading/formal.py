"""A class of functions, and the problem that stands for any member of it."""

import dataclasses
import functools
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax import _checks
from vrjax._errors import InputError, UnsupportedError
from vrjax._tree import Layout, static
from vrjax._types import Scalar, Vector
from vrjax.problems.base import Problem
from vrjax.problems.constants import Constants
from vrjax.problems.penalties import Penalty
from vrjax.theory.proofs.reading.coordinates import READS_DIMENSION
from vrjax.theory.proofs.reading.interpreter import question_p
from vrjax.theory.proofs.reading.symbols import VECTORS, TooLargeError

ADVICE = (
    ". That is beyond a semidefinite programme; "
    "vr.falsify can still search for a counterexample to a claim"
)


class UnreadableError(UnsupportedError):
    """The code does something that no semidefinite programme describes."""


def refuse(subject: str, cause: str) -> NoReturn:
    raise UnreadableError(f"{subject} {cause}{ADVICE}")


@dataclasses.dataclass(frozen=True)
class FunctionClass:
    """Means of `samples` convex, L-smooth functions that are μ-strongly convex."""

    L: float
    mu: float
    samples: int
    penalty: bool  # Whether any convex function may be added.
    each: bool  # Whether every sample is strongly convex, and not just their mean.

    @classmethod
    def of(cls, L: Any, mu: Any, samples: Any, penalty: Any, each: Any) -> "FunctionClass":
        """The class that a user asked for."""
        for name, number in (("L", L), ("mu", mu)):
            if np.ndim(number) or isinstance(number, jax.core.Tracer):
                raise InputError(f"{name} must be one number, with a value; got {number!r}")
        L, mu = float(_checks.number("L", L, above=0)), float(_checks.number("mu", mu, least=0))
        if not 1e-100 < L < 1e100:
            raise InputError(f"L must lie between 1e-100 and 1e100, got {L:g}")
        if mu > L:
            raise InputError(f"mu = {mu:g} exceeds L = {L:g}, and no function has both")
        for name, flag in (("penalty", penalty), ("each", each)):
            if not isinstance(flag, bool | np.bool_):
                raise InputError(f"{name} must be True or False, got {flag!r}")
        if (samples := _checks.count("samples", samples)) > VECTORS // 2:
            raise TooLargeError(
                f"{samples} samples are too many, and no step would fit: a programme may have "
                f"{VECTORS} unknown vectors, and each sample takes at least two"
            )
        return cls(L, mu, samples, bool(penalty), bool(each))

    @property
    def split(self) -> bool:
        """Whether it holds more than the sums whose every sample is strongly convex."""
        return not self.each and self.samples > 1 and 0 < self.mu < self.L

    def narrowed(self) -> "FunctionClass":
        return dataclasses.replace(self, each=True)

    def __str__(self) -> str:
        smooth, strong = f"{self.L:g}-smooth", f"{self.mu:g}-strongly convex"
        if self.samples == 1:
            text = f"every {smooth}, {strong if self.mu else 'convex'} function"
        elif self.each and self.mu:
            text = f"every finite sum of {self.samples} {smooth}, {strong} functions"
        else:
            text = f"every finite sum of {self.samples} {smooth} convex functions"
            text += f" whose mean is {strong}" * bool(self.mu)
        return f"{text}, with {'any convex' if self.penalty else 'no'} penalty, in any dimension"


@functools.cache
def _question(kind: str) -> Any:
    @jax.custom_batching.sequential_vmap
    def ask(v: Vector, function: Array, step: Array) -> Array:
        return question_p.bind(v, function, step, kind=kind)

    return ask


def _ask(kind: str, v: Vector, function: Any, step: Scalar = 0.0) -> Array:
    """`function` is a sample's number, or −1 for the penalty."""
    if not jax.export.is_symbolic_dim(v.shape[0]):
        refuse("a hypothesis or a setting", "reads the function's values or gradients")
    return _question(kind)(v, jnp.asarray(function, int), jnp.asarray(step, float))


@jax.custom_jvp
def _value(v: Vector, function: Array) -> Array:
    return _ask("value", v, function)


@_value.defjvp
def _slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _value(*primals), (_ask("gradient", *primals) * tangents[0]).sum()


class _OnlyTheLargest:
    """`L_samples` over a class, which fixes their largest and nothing else of them."""

    def __init__(self, largest: float) -> None:
        self.max = lambda: largest

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        refuse("the claim", "reads constants.L_samples, where the class fixes only L_max")

    __array__ = __jax_array__ = __getitem__ = __iter__ = mean = sum = min = _refuse
    __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __pow__ = __add__ = __radd__ = _refuse


class _Constants(Constants):
    """NumPy numbers, which keep their values inside a trace."""

    def _smoothness(self, name: str) -> Any:
        problem = self._problem
        L, n = np.float64(problem.functions.L), problem.n
        if name == "L_coordinates":
            refuse("the code", "reads the smoothness along single coordinates")
        if problem.declared is not None:
            return (
                np.float64(problem.declared[0]) if name == "L" else jnp.array(problem.declared[1])
            )
        if n > 1 and name == "L":
            refuse("the claim", "reads constants.L of a sum, where the class fixes only L_max")
        return L if name == "L" else _OnlyTheLargest(L) if n > 1 else jnp.full(1, L)

    @property
    def L_max(self) -> Any:
        declared = self._problem.declared
        return np.float64(self._problem.functions.L if declared is None else max(declared[1]))

    @property
    def mu(self) -> Any:
        declared = self._problem.declared
        return np.float64(self._problem.functions.mu if declared is None else declared[2])


class _AnyPenalty(Penalty):
    """Any convex function. What holds for them all holds for the separable and the finite ones."""

    separable: ClassVar[bool] = True

    def h(self, v: Vector) -> Array:
        return _value(v, jnp.asarray(-1))

    def prox_h(self, v: Vector, step: Any) -> Array:
        return _ask("prox", v, -1, step)


class Usage:
    """What some code was seen to need."""

    samples = False
    prox = False


class Formal(Problem):
    """Any function of a class. Its oracles have no values: they leave questions in a jaxpr."""

    _: dataclasses.KW_ONLY
    functions: FunctionClass = static()
    usage: Usage = static()
    # L, L_samples and mu as a method is to see them. With None, it sees what the class fixes.
    declared: tuple[float, tuple[float, ...], float] | None = static(default=None)

    @classmethod
    def of(cls, functions: FunctionClass, declared: Any = None) -> "Formal":
        """The problem outside a trace, where whatever reads a vector gets NaN."""
        start: Any = np.full(1, np.nan)
        fields = {"functions": functions, "usage": Usage(), "declared": declared}
        penalty = _AnyPenalty() if functions.penalty else None
        return cls(layout=Layout.of(start), start=start, penalty=penalty, **fields)

    def prox_h(self, v: Vector, step: Any) -> Array:
        self.usage.prox = True
        return super().prox_h(v, step)

    def starting_at(self, v: Vector) -> "Formal":
        return self.replace(layout=Layout.of(v), start=v)

    @property
    def n(self) -> int:
        return self.functions.samples

    @property
    def d(self) -> int:
        size = self.layout.size
        if not jax.export.is_symbolic_dim(self.layout.size):
            refuse("the code", READS_DIMENSION)
        return size

    @property
    def constants(self) -> Constants:
        return _Constants(self)

    def compute(self, constant: str) -> Any:
        return getattr(self.constants, constant)

    def sample_mu(self) -> Any:
        return self.constants.mu * (self.functions.each or self.n == 1)

    def lacks(self, feature: str) -> str | None:
        if feature == "samples":
            self.usage.samples = True
            return None
        if feature in ("strong convexity", "strongly convex samples"):
            return (
                None if self.functions.mu else "mu, the strong convexity, is 0 and must be above 0"
            )
        return super().lacks(feature)

    def f_i(self, v: Vector, index: Array) -> Array:
        return _value(v, jnp.asarray(index).astype(jnp.uint32))

    def f(self, v: Vector) -> Array:
        return sum(self.f_i(v, i) for i in range(self.n)) / self.n  # type: ignore[arg-type,misc,return-value]

    def sample_gradients(self, v: Vector, batch: Array) -> Array:
        return jax.vmap(lambda i: _ask("gradient", v, i))(batch.astype(jnp.uint32))

    def df(self, v: Vector) -> Array:
        return sum(_ask("gradient", v, i) for i in range(self.n)) / self.n  # type: ignore[return-value]

    def f_and_df(self, v: Vector) -> tuple[Array, Array]:
        return self.f(v), self.df(v)

    def prox_i(self, v: Vector, index: Array, step: Scalar) -> Vector:
        return _ask("prox", v, jnp.asarray(index).astype(jnp.uint32), step)

    def unit(self, index: Any) -> Array:
        refuse("the code", "asks for a partial derivative, an oracle outside the class")

    def local_curvature(self, v: Vector, way: Array | None = None) -> Array:
        refuse("the method", "estimates the curvature from its gradients, as a line search does")
