"""What the drivers need from a method, for the built-in ones and for a user's plain class."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._errors import InputError
from vrjax._tree import Node, from_shapes, replace, static, traced
from vrjax._types import AnyMethod, AnyState, Draw, Params, PRNGKey, Scalar
from vrjax.drivers.running import states
from vrjax.drivers.running.recognising import accepts, check_method, check_problem
from vrjax.drivers.running.recognising import is_method as is_method
from vrjax.methods import SDCA, Method
from vrjax.problems import inputs
from vrjax.problems.base import Problem
from vrjax.problems.storage import Sparse
from vrjax.tracing.dependence import spread

# Folded into a run's key, so that its start and its optimizer are independent of its draws.
START_STREAM, OPTIMIZER_STREAM = 2**32 - 2, 2**32 - 3
SAMPLE_ORACLES = ("sample_value", "sample_grad", "sample_prox")


class RandomStart(Node):
    """A starting point given as a function of a key."""

    function: Callable[[PRNGKey], Params] = static()

    def at(self, problem: Problem, key: PRNGKey) -> Array:
        """The flat start of the run that has this key."""
        return problem.flat(self.function(jax.random.fold_in(key, np.uint32(START_STREAM))))


Start = Array | RandomStart | None


def is_function(x0: object) -> bool:
    """Whether a start is a function of a key. A model that can be called is still a point."""
    return callable(x0) and (jax.tree_util.all_leaves([x0]) or type(x0) is jax.tree_util.Partial)


def prepared_at_random(
    problem: Problem, method: AnyMethod, x0: Params, call: str
) -> tuple[Problem, Start]:
    """`prepared`, for the drivers whose `x0` may be a function of a key."""
    if not is_function(x0):
        return prepared(problem, method, x0, call)
    problem, start = prepared(problem, method, None, call)[0], RandomStart(x0)
    try:
        jax.eval_shape(lambda key: start.at(problem, key), jax.random.key(0))
    except TypeError as error:
        raise InputError(
            "a function as x0 must take one JAX key and be written with jax.random, "
            "as in x0=lambda key: jax.random.normal(key, (d,))"
        ) from error
    return problem, start


def prepared(
    problem: Problem, method: AnyMethod, x0: Params, call: str
) -> tuple[Problem, Array | None]:
    """Checks a driver's arguments while they have values. Gives the problem and the flat start."""
    check_problem(problem, call)
    check_method(method, call)
    if isinstance(method, Method):
        method.check(problem)
        # SciPy transposes in linear time, where a trace would have to sort.
        sparse = isinstance(getattr(problem, "X", None), Sparse)
        if sparse and "columns" in method.needs() and not traced(problem):
            problem = problem.knowing("columns")
    if not _is_built_in(method):
        _rehearse(problem, method)
    if x0 is None:
        return problem, None if isinstance(method, SDCA) else problem.start
    if is_function(x0):
        raise InputError("only run and sweep take a function as x0; here, pass x0(key)")
    for leaf in jax.tree.leaves(x0):
        inputs.check_unmasked("x0", leaf)
    v = problem.flat(x0)
    inputs.check_finite("x0", v)
    return problem, v


def _is_built_in(method: AnyMethod) -> bool:
    return str(type(method).__module__).startswith("vrjax.methods")


@from_shapes
def _rehearse(problem: Problem, method: AnyMethod) -> None:
    """One step of a user's own code, so that a slip is named here and not deep in a loop."""
    name = type(method).__name__
    if not isinstance(method, Method):
        draws, again = (draw(problem, method, jax.random.key(0), 64) for _ in range(2))
        for leaf, twin in zip(jax.tree.leaves(draws), jax.tree.leaves(again), strict=True):
            if jnp.shape(leaf)[:1] != (64,):
                raise InputError(
                    f"{name}.draw must give arrays with a leading axis of length steps"
                )
            if not traced(leaf, twin) and not np.array_equal(leaf, twin):
                raise InputError(
                    f"{name}.draw must take its randomness from its key, by jax.random"
                )
    state = init(problem, method, None if isinstance(method, SDCA) else problem.start)
    one = jax.tree.map(lambda leaf: leaf[0], draw(problem, method, jax.random.key(0), 64))
    if change := states.difference(state, update(problem, method, state, one)):
        raise InputError(
            f"{name}.update must return a state like the one that init returns, but {change}"
        )
    if not hasattr(method, "draw") and reads_draws(problem, method):
        raise InputError(f"{name}.update reads its draw, so define draw(problem, key, steps)")


def is_keyed(method: AnyMethod) -> bool:
    """Whether the method's first state depends on the run's key."""
    return isinstance(method, Method) and getattr(method, "init_takes_key", False)


def init(problem: Problem, method: AnyMethod, v: Start, key: PRNGKey | None = None) -> AnyState:
    """The first state of the run that has this key, by default key 0."""
    if isinstance(v, RandomStart) or is_keyed(method):
        key = jax.random.key(0) if key is None else key
        v = v.at(problem, key) if isinstance(v, RandomStart) else v
    x0 = None if v is None else problem.layout.shaped(v)
    if key is not None and is_keyed(method):
        state = method.init(problem, x0, jax.random.fold_in(key, np.uint32(OPTIMIZER_STREAM)))
    else:
        state = method.init(problem, x0)
    if not hasattr(type(state), "x") and not hasattr(state, "x"):
        raise InputError(f"the state from {type(method).__name__}.init needs an attribute x")
    return state


def draw(
    problem: Problem, method: AnyMethod, key: PRNGKey, steps: int, start: Scalar | None = None
) -> Draw:
    """The draws of `steps` steps. A `start` needs a method that `draws_from_any_step`."""
    if not hasattr(method, "draw"):
        return jnp.zeros(steps, jnp.int32)
    if start is None:
        return method.draw(problem, key, steps)
    return method.draw(problem, key, steps, start=start)


def update(problem: Problem, method: AnyMethod, state: AnyState, draw: Draw) -> AnyState:
    """The state after one step."""
    if accepts(method.update, 3):
        return method.update(problem, state, draw)
    return method.update(problem, state)


def shape_of_draw(problem: Problem, method: AnyMethod) -> Draw:
    """One step's draw, without its values."""
    return jax.eval_shape(
        lambda: jax.tree.map(lambda a: a[0], draw(problem, method, jax.random.key(0), 64))
    )


def configured(method: AnyMethod, settings: dict[str, Scalar]) -> AnyMethod:
    """The method at one point of a sweep's grid."""
    if isinstance(method, Method) and hasattr(method, "with_hyperparameters"):
        return method.with_hyperparameters(settings)
    return replace(method, **settings) if settings else method


def point(problem: Problem, state: AnyState) -> Array:
    return problem.flat(state.x)


def describe(method: AnyMethod) -> str:
    return method.describe() if isinstance(method, Method) else type(method).__name__


def draws_from_any_step(method: AnyMethod) -> bool:
    return not hasattr(method, "draw") or "start" in inspect.signature(method.draw).parameters


def has_own(method: AnyMethod, name: str) -> bool:
    """Whether `method` defines `name` for its own `draw`, and did not just inherit it."""
    for kind in type(method).__mro__:
        if name in vars(kind) or "draw" in vars(kind):
            return name in vars(kind)
    return False


def _draws_at_random(problem: Problem, method: AnyMethod) -> bool:
    jaxpr = jax.make_jaxpr(lambda key: draw(problem, method, key, 2))(jax.random.key(0)).jaxpr
    return any(spread(jaxpr, [1]))


@from_shapes
def is_deterministic(problem: Problem, method: AnyMethod) -> bool:
    """Whether the draws and the first state ignore the run's key. See also `shared_key`."""
    return not (is_keyed(method) or _draws_at_random(problem, method))


def _through_a_step(
    problem: Problem, method: AnyMethod, of_key: int, of_state: int, of_draw: int
) -> tuple[list[int], list[int]]:
    """Spreads bit flags from the run's key, the state and the draw, to the next state and keys."""
    first, state = jax.make_jaxpr(
        lambda key: init(problem, method, problem.start, key), return_shape=True
    )(jax.random.key(0))
    one = shape_of_draw(problem, method)
    step = jax.make_jaxpr(lambda state, one: update(problem, method, state, one))(state, one)
    flags = [flag | of_state for flag in spread(first.jaxpr, [of_key])]
    keys: list[int] = []
    return spread(step.jaxpr, flags + [of_draw] * len(jax.tree.leaves(one)), keys), keys


@from_shapes
def reads_draws(problem: Problem, method: AnyMethod) -> bool:
    """Whether a step depends on its draw."""
    return any(_through_a_step(problem, method, 0, 0, 1)[0])


@from_shapes
def shared_key(problem: Problem, method: AnyMethod) -> str | None:
    """Why all seeds would get the same random numbers in `update`, and the way out, or None.

    They do if a key there comes from the state, and neither from the draw nor from the seed.
    """
    if _is_built_in(method):
        return None
    carried, seeded = 1, 2
    of_draw = seeded * _draws_at_random(problem, method)
    _, keys = _through_a_step(problem, method, seeded, carried, of_draw)
    if carried not in keys:
        return None
    if str(type(method).__module__).startswith("vrjax.optax"):
        return (
            "the optimizer carries its own key, so every seed gets the same random numbers from "
            "it; give each seed its own with vr.from_optax(lambda key: optimizer), and build the "
            "optimizer from that key"
        )
    return (
        f"{type(method).__name__}.update makes random numbers from a key that every seed shares; "
        "take them from the draw, which may be a key: draw can return jax.random.split(key, steps)"
    )


class _Estimating:
    """A problem that adds up the oracle calls that are traced through it, on every branch."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.passes = problem, 0.0

    def __getattr__(self, name: str) -> Any:
        self.passes += {"value": 1, "grad": 1, "partial": 1 / self.problem.d}.get(name, 0)
        if name not in SAMPLE_ORACLES:
            return getattr(self.problem, name)

        def oracle(x: Params, index: Array, *step: Scalar, **named: Scalar) -> Params:
            self.passes += np.prod(np.shape(index)).item() / self.problem.n
            return getattr(self.problem, name)(x, index, *step, **named)

        return oracle


def cost(problem: Problem, method: AnyMethod) -> Scalar:
    """The passes that a step takes on average, or for a user's method an estimate, to size runs."""
    if isinstance(method, Method):
        return method.mean_cost(problem)
    if hasattr(method, "cost"):
        return method.cost(problem)
    counting = _Estimating(problem)

    def step() -> AnyState:
        one = jax.tree.map(lambda leaf: leaf[0], draw(problem, method, jax.random.key(0), 1))
        return update(counting, method, method.init(problem, problem.x0), one)  # type: ignore[arg-type]

    try:
        jax.eval_shape(step)
    except (TypeError, AttributeError):  # It hands the problem to a transformation.
        return 1.0
    return counting.passes or 1.0


def fixed_cost(problem: Problem, method: AnyMethod) -> float:
    """A step's cost as a plain number, for choosing sizes at trace time."""
    if isinstance(method, Method):
        return method.cost(problem) or 1.0
    passes = cost(problem, method)
    return 1.0 if traced(passes) else float(passes)


def work(problem: Problem, method: AnyMethod) -> float:
    if isinstance(method, Method):
        return method.work(problem)
    return fixed_cost(problem, method) * problem.size


def passes(problem: Problem, method: AnyMethod, state: AnyState, steps: Array) -> Array:
    if hasattr(method, "passes"):
        return jnp.asarray(method.passes(problem, state), problem.dtype)
    return steps.astype(problem.dtype) * cost(problem, method)
