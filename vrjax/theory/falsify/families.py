"""The small problems that `falsify` searches, each made from a vector of free numbers."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vrjax.problems import penalties
from vrjax.problems.base import Problem
from vrjax.problems.general import finite_sum
from vrjax.problems.models import linear_model

PIECES = 3  # Of each sample's log-sum-exp.
DIGITS = 4  # The data are rounded before they are scored, so that a finding can be read.
# Each rules out a non-convex f.
CONVEX = {"smoothness", "strong convexity", "strongly convex samples", "quadratic", "dual"}


def log_sum_exp(x: jax.Array, row: tuple[jax.Array, ...]) -> jax.Array:
    A, b, l2 = row
    z = A @ x - b
    return jax.nn.logsumexp(z) - z.mean() + l2 * (x @ x) / 2


def wavy(x: jax.Array, row: tuple[jax.Array, ...]) -> jax.Array:
    a, tilt, l2 = row
    z = a @ x
    return 0.11 * z**2 + 2 * jnp.sin(z / 2) ** 2 + tilt * x[0] + l2 * (x @ x) / 2


class Switches(NamedTuple):
    """The choices that a climb leaves alone. Each is an array with an entry for each problem."""

    equal_rows: np.ndarray
    noiseless: np.ndarray
    l2: np.ndarray
    penalised: np.ndarray
    from_zero: np.ndarray


class Data(NamedTuple):
    """A problem's numbers. Its start is x* + `offset`, in the eigenvectors of the Hessian."""

    X: np.ndarray
    y: np.ndarray
    l2: np.ndarray
    level: np.ndarray  # A penalty's strength or a constraint's size, and 0 for none.
    offset: np.ndarray
    from_zero: np.ndarray


class Family(NamedTuple):
    """Problems of one kind and size, which share one compilation."""

    loss: str
    n: int
    d: int
    steps: int
    exhaustive: bool  # Whether a random method takes all paths of a few steps, or a few long ones.
    penalty: str | None = "L1"

    @property
    def _rows(self) -> tuple[int, ...]:
        return (self.n, PIECES) if self.loss == "log-sum-exp" else (self.n,)

    @property
    def size(self) -> int:
        """The free numbers that describe a problem."""
        return int(np.prod(self._rows)) * (self.d + 1) + 2 * self.d + 4

    def switches(self, rng: np.random.Generator, count: int, needs: Sequence[str]) -> Switches:
        """Random choices, kept away from those that the theorem's needs rule out."""
        strong = "strong convexity" in needs and self.loss != "squared"
        l2 = 1.0 if strong or {"dual", "strongly convex samples"} & {*needs} else 0.5
        penalised = 0.4 if self.penalty else 0.0
        return Switches(*(rng.random(count) < p for p in (0.25, 0.25, l2, penalised, 0.15)))

    def data(self, theta: np.ndarray, on: Switches) -> Data:
        """The numbers of a batch of problems, one for each row of `theta`."""
        rows, d = int(np.prod(self._rows)), self.d
        X, y, stretch, way, logs = np.split(theta, np.cumsum([rows * d, rows, d, d]), 1)
        X = X.reshape(len(X), self.n, -1, d) * np.exp(np.clip(stretch, -3, 3))[:, None, None]
        X = np.where(on.equal_rows[:, None, None, None], X[:, :1], X)
        scale = np.sqrt((X**2).mean((1, 2, 3)))
        noise, reach, l2, level = np.exp(2 * np.clip(logs, -4, 3) + [0, 1, -3, -2]).T
        y = y * (noise * ~on.noiseless)[:, None]
        if self.loss == "logistic":  # Flipping a row does the work of flipping its label.
            y = np.broadcast_to((-1.0) ** np.arange(self.n), y.shape)
        if self.loss == "wavy":  # The tilts cancel, so that 0 is the only stationary point.
            y = y[:, :1] * scale[:, None] * np.append([1, -1], np.zeros(self.n - 2))
        level = 8 * level / scale if self.penalty in ("Box", "Ball") else level * scale
        return Data(
            rounded(X.reshape(len(X), *self._rows, d)),
            rounded(y.reshape(len(X), *self._rows)),
            rounded(l2 * scale**2 * (on.l2 | (on.equal_rows & (d > 1)))),
            rounded(level * on.penalised),
            way**3 * (reach / scale)[:, None],
            on.from_zero,
        )

    def problem(self, data: Data) -> Problem:
        """One problem. Its data may be traced."""
        X, y, l2, level = data[:4]
        penalty = None
        if self.penalty and (isinstance(level, jax.core.Tracer) or level):
            if self.penalty == "L1" and self.loss not in _SUMS:
                return linear_model(X, y, self.loss, l1=level, l2=l2)
            if self.penalty in ("Box", "Ball"):
                level = level + 1e30 * (level == 0)
            penalty = getattr(penalties, self.penalty)(*self._penalty_arguments(level))
        if self.loss not in _SUMS:
            return linear_model(X, y, self.loss, l2=l2, penalty=penalty)
        return finite_sum(
            _SUMS[self.loss],
            (X, y, l2 * jnp.ones(self.n)),
            np.zeros(self.d),
            penalty=penalty,
            smoothness=self._smoothness(X, l2),
            strong_convexity=jnp.full(self.n, l2 * (self.loss != "wavy")),
        )

    def code(self, data: Data) -> str:
        """Python that builds the same problem."""
        X, y, l2, level = (value.tolist() for value in data[:4])
        penalty = ""
        if level:
            arguments = ", ".join(map(str, self._penalty_arguments(level)))
            plain = self.penalty == "L1" and self.loss not in _SUMS
            penalty = f", l1={level}" if plain else f", penalty=vr.{self.penalty}({arguments})"
        if self.loss not in _SUMS:
            return f'problem = vr.linear_model({X}, {y}, "{self.loss}", l2={l2}{penalty})'
        loss = _SUMS[self.loss]
        return (
            f"import jax\nimport jax.numpy as jnp\n\n{inspect.getsource(loss)}\n"
            f"data = jnp.array({X}), jnp.array({y}), jnp.full({self.n}, {l2})\n"
            f"problem = vr.finite_sum({loss.__name__}, data, jnp.zeros({self.d}){penalty}, "
            f"smoothness={self._smoothness(data.X, l2).tolist()}, "
            f"strong_convexity={[l2 * (self.loss != 'wavy')] * self.n})"
        )

    def _penalty_arguments(self, level: np.ndarray) -> tuple[object, ...]:
        if self.penalty == "Box":
            return -level, level
        return (level, [0] * self.d) if self.penalty == "GroupL1" else (level,)

    def _smoothness(self, X: np.ndarray, l2: np.ndarray) -> np.ndarray:
        if self.loss == "wavy":
            curvature = 1.22 * (X**2).sum(1)
        else:  # The Hessian is a covariance of the pieces, so at most a quarter of their spread.
            curvature = ((X[:, None] - X[:, :, None]) ** 2).sum(3).max((1, 2)) / 4
        return (curvature + l2) * (1 + 1e-6)  # Still a bound after rounding to float32.


_SUMS: dict[str, Callable[..., jax.Array]] = {"log-sum-exp": log_sum_exp, "wavy": wavy}


def rounded(values: np.ndarray, digits: int = DIGITS) -> np.ndarray:
    """Each value with so many significant digits."""
    places = digits - 1 - np.floor(np.log10(np.where(values == 0, 1, np.abs(values))))
    up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
    return np.round(values * up / down) * down / up + 0.0


def families(needs: Sequence[str]) -> Iterator[Family]:
    """The families that can meet a theorem's needs, the simplest first."""
    for family in _all(needs):
        yield family._replace(penalty=None) if "no penalty" in needs else family


def _all(needs: Sequence[str]) -> Iterator[Family]:
    finite, separable = bool({"finite penalty", "dual"} & {*needs}), "separable" in needs
    box = "L1" if finite else "Box"
    yield Family("squared", 4, 2, 320, exhaustive=True)
    if "quadratic" in needs:
        yield Family("squared", 2, 1, 1000, exhaustive=True)
        yield Family("squared", 6, 3, 200, exhaustive=False, penalty=box)
        return
    yield Family("huber", 2, 1, 1000, exhaustive=True)
    if "lipschitz gradient" in needs and not CONVEX & {*needs}:
        yield Family("wavy", 2, 1, 100, exhaustive=True)
        yield Family("wavy", 3, 2, 100, exhaustive=False)
    yield Family("huber", 3, 2, 200, exhaustive=False, penalty=box)
    yield Family("logistic", 12, 3, 100, exhaustive=False)
    if "dual" not in needs:
        coupling = box if separable else "GroupL1" if finite else "Ball"
        yield Family("log-sum-exp", 2, 2, 60, exhaustive=True, penalty=coupling)
