"""Problems given as code: one function, or a sum over samples."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax import _checks, _xla
from vrjax._errors import InputError, spelled, warn
from vrjax._tree import Layout, hoist, ravel, static, traced
from vrjax._types import ArrayDType, Batch, Data, Params, PyTree, Scalar, Vector
from vrjax.problems import inputs
from vrjax.problems.base import Index, Problem
from vrjax.problems.differences import FiniteDifference as FiniteDifference
from vrjax.problems.differences import finite_difference as finite_difference
from vrjax.problems.penalties import AnyPenalty, adopt

_RENUMBER = "Subtract the smallest, or call jax.config.update('jax_enable_x64', True)"


class Function(Problem):
    _: dataclasses.KW_ONLY
    fn: Callable[..., Any] = static()
    captured: list[Array] | None  # What `fn` closed over, where some of that is traced.
    smoothness: Array | None
    strong_convexity: Array

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n}, d={self.d}, {self.dtype})"

    def call(self, v: Vector, *example: PyTree) -> Array:
        return self.at(self.layout.shaped(v), *example)

    def at(self, x: Params, *example: PyTree) -> Array:
        captured = () if self.captured is None else (self.captured,)
        return jnp.asarray(self.fn(*captured, x, *example), self.dtype)

    def f(self, v: Vector) -> Array:
        return self.call(v)

    def lacks(self, feature: str) -> str | None:
        if feature == "smoothness" and self.smoothness is None:
            return "this problem was built without smoothness="
        if feature == "strongly convex samples" and self.n > 1 and super().lacks(feature):
            return "strong_convexity= must give a positive number for each sample"
        if feature in ("strong convexity", "strongly convex samples") and super().lacks(feature):
            return "mu, the strong convexity, is 0 and must be above 0; pass strong_convexity="
        return super().lacks(feature)

    def sample_mu(self) -> Array:
        return self.strong_convexity.min() if self.strong_convexity.ndim else super().sample_mu()

    def compute(self, constant: str) -> Any:
        if constant == "mu":
            return (
                self.strong_convexity.mean()
                if self.strong_convexity.ndim
                else self.strong_convexity
            )
        assert self.smoothness is not None
        if constant == "L_samples":
            return jnp.broadcast_to(self.smoothness, (self.n,))
        L = self.smoothness.mean()
        return L if constant == "L" else jnp.full(self.d, L)


class FiniteSum(Function):
    _: dataclasses.KW_ONLY
    data: PyTree

    @property
    def n(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def lacks(self, feature: str) -> str | None:
        return None if feature == "samples" else super().lacks(feature)

    def f(self, v: Vector) -> Array:
        return jax.vmap(lambda example: self.call(v, example))(self.data).mean()

    def f_i(self, v: Vector, index: Array) -> Array:
        return self.call(v, self.example(index))

    def example(self, index: Array) -> PyTree:
        return jax.tree.map(lambda leaf: _xla.get(leaf, index), self.data)

    def batch_value(self, x: Params, batch: Batch) -> Array:
        if len(batch) == 1:
            return self.at(x, self.example(batch[0]))
        examples = jax.tree.map(lambda leaf: _xla.take(leaf, batch), self.data)
        return jax.vmap(self.at, (None, 0))(x, examples).mean()

    def batch_gradient(self, v: Vector, batch: Batch) -> Vector:
        return ravel(jax.grad(self.batch_value)(self.layout.shaped(v), batch))

    # These two stay in the user's PyTree, as flattening a network would copy it at each step.

    @functools.wraps(Problem.sample_value)
    def sample_value(self, x: Params, index: Index) -> Array:
        return self.batch_value(self._params(x), self.batch(index))

    @functools.wraps(Problem.sample_grad)
    def sample_grad(self, x: Params, index: Index) -> Params:
        return jax.grad(self.batch_value)(self._params(x), self.batch(index))

    def _params(self, x: Params) -> Params:
        if Layout.of(x) != self.layout:
            return self.layout.shaped(self.flat(x))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, self.dtype), x)

    def gradient_noise(self, v: Vector, scales: Array) -> Array:
        some = jnp.arange(0, self.n, -(-self.n // 16))
        return jnp.sqrt((self.sample_gradients(v, some) ** 2 / scales).sum(1).mean())


class ProximalSum(FiniteSum):
    """A sum whose samples have a proximal map."""

    _: dataclasses.KW_ONLY
    prox_fn: Callable[..., Params] = static()
    prox_captured: list[Array] | None

    def prox_i(self, v: Vector, index: Array, step: Scalar) -> Vector:
        captured = () if self.prox_captured is None else (self.prox_captured,)
        arguments = self.layout.shaped(v), self.example(index), jnp.asarray(step, self.dtype)
        return ravel(self.prox_fn(*captured, *arguments)).astype(self.dtype)


@spelled
def function(
    f: Callable[[Params], Scalar],
    x0: Params,
    *,
    penalty: AnyPenalty = None,
    smoothness: Scalar | None = None,
    strong_convexity: Scalar = 0.0,
) -> Function:
    """f(x) + penalty(x), over any PyTree shaped like `x0`, the default start.

    The constants are taken on trust, and so is convexity where a theorem assumes it.

    Args:
        f: a function from the parameters to one number, which JAX can trace.
        x0: the default start. Its precision is the problem's.
        penalty: one such as `vr.L1(0.1)`, or none.
        smoothness: a Lipschitz constant L of ∇f. By default it is unknown: then use a method with
            a line search, or give a step size.
        strong_convexity: the strong convexity μ of f, by default 0.
    """
    fields = _fields("function(f, x0)", f, x0, (), penalty, smoothness, strong_convexity, 1)
    return Function(**fields)


@spelled
def finite_sum(
    loss: Callable[[Params, PyTree], Scalar],
    data: PyTree,
    x0: Params,
    *,
    penalty: AnyPenalty = None,
    smoothness: Data = None,
    strong_convexity: Data = 0.0,
    sample_prox: Callable[[Params, PyTree, Scalar], Params] | None = None,
) -> FiniteSum:
    """The mean of `loss(params, example)` over the leading axis of `data`, plus penalty(params).

    The constants are taken on trust, and so is convexity where a theorem assumes it.

    Args:
        loss: a function from the parameters and one example to one number.
        data: arrays in any PyTree, with one example for each index of their first axis. Integers
            too large for JAX's int32 are held as floats.
        x0: the default start. Its precision is the problem's.
        penalty: one such as `vr.L1(0.1)`, or none.
        smoothness: a Lipschitz constant of each sample's gradient: one number, or one for each
            sample. By default it is unknown.
        strong_convexity: that of the mean, by default 0. Or one for each sample, which states
            that every sample is convex, as some theorems need.
        sample_prox: a function `(params, example, step)` that gives the u that minimises
            loss(u, example) + ‖u − params‖²/(2·step), for `problem.sample_prox`. By default
            there is none.
    """
    usage = "finite_sum(loss, data, x0)"
    _check_callable(usage, loss)
    data, widened = _stored(data)
    shapes = [leaf.shape for leaf in jax.tree.leaves(data)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise InputError(
            f"{usage} needs data whose arrays share a leading sample axis, got shapes {shapes}"
        )
    example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), data)
    n = shapes[0][0]
    try:
        fields = _fields(usage, loss, x0, (example,), penalty, smoothness, strong_convexity, n)
    except (TypeError, ValueError, IndexError) as error:
        if not widened or isinstance(error, InputError):
            raise
        raise InputError(
            f"{widened}, and the loss failed on them as floats. {_RENUMBER}"
        ) from error
    if sample_prox is None:
        return FiniteSum(data=data, **fields)
    if not callable(sample_prox):
        raise InputError(f"sample_prox must be a function, got {type(sample_prox).__name__}")
    layout, dtype = fields["layout"], fields["start"].dtype
    arguments = _abstract(layout, dtype), example, jax.ShapeDtypeStruct((), dtype)
    fn, captured, out = _hoisted(
        usage, "sample_prox(params, example, step)", sample_prox, arguments
    )
    if Layout.of(out) != layout:
        raise InputError(f"sample_prox must return parameters shaped like x0, got {out}")
    return ProximalSum(data=data, prox_fn=fn, prox_captured=captured, **fields)


def _stored(data: PyTree) -> tuple[PyTree, str]:
    """The data on the device, and words on any integers that had to become floats."""
    (leaves, structure), arrays, widened = jax.tree.flatten_with_path(data), [], ""
    for path, leaf in leaves:
        name = f"data{jax.tree_util.keystr(path)}"
        leaf = inputs.numeric(name, leaf)
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        if leaf.dtype.kind in "iu" and dtype != leaf.dtype and leaf.size and inputs.on_host(leaf):
            outside = (leaf < np.iinfo(dtype).min) | (leaf > np.iinfo(dtype).max)
            if outside.any():
                first = tuple(np.argwhere(outside)[0])
                where = inputs.place(first)
                widened = f"{name} has integers beyond {dtype}, such as {leaf[first]} at {where}"
                dtype = np.dtype(np.float32)
                if (leaf.astype(dtype) != leaf.astype(np.longdouble)).any():
                    warn(f"{widened}, so it is rounded to float32. {_RENUMBER}")
        arrays.append(inputs.to_device(name, leaf, dtype, samples=True))
    return jax.tree.unflatten(structure, arrays), widened


def _check_callable(usage: str, fn: Callable[..., Scalar]) -> None:
    if not callable(fn):
        raise InputError(f"the first argument of {usage} is a function, got {type(fn).__name__}")


def _abstract(layout: Layout, dtype: ArrayDType) -> Params:
    return layout.structure.unflatten(jax.ShapeDtypeStruct(s, dtype) for s in layout.shapes)


def _hoisted(
    usage: str, wanted: str, fn: Callable[..., PyTree], arguments: tuple[PyTree, ...]
) -> tuple[Callable[..., PyTree], list[Array] | None, PyTree]:
    """`fn`, what it closed over, and the shape of its result.

    If any of that is traced, the function takes it as a first argument. Otherwise it is None.
    """
    try:
        inspect.signature(fn).bind(*arguments)
    except TypeError as error:
        raise InputError(f"{usage} calls {wanted}, but {error}") from error
    except ValueError:  # It has no signature to read.
        pass
    pure, captured = hoist(lambda *args: fn(*args), *arguments)
    out = jax.eval_shape(pure, captured, *arguments)
    return (pure, captured, out) if traced(captured) else (fn, None, out)


def _fields(
    usage: str,
    fn: Callable[..., Scalar],
    x0: Params,
    example: tuple[PyTree, ...],
    penalty: AnyPenalty,
    smoothness: Data,
    strong_convexity: Scalar,
    n: int,
) -> dict[str, Any]:
    _check_callable(usage, fn)
    if isinstance(x0, list) and all(isinstance(entry, int | float) for entry in x0):
        x0 = np.array(x0)
    leaves = [inputs.numeric("x0", leaf) for leaf in jax.tree.leaves(x0)]
    layout, dtype = Layout.of(x0), inputs.float_type(*leaves)
    if layout.size == 0:
        raise InputError("x0 holds no parameters")
    flat = inputs.namespace(*leaves).concatenate([leaf.ravel() for leaf in leaves])
    wanted = "loss(params, example)" if example else "f(params)"
    fn, captured, out = _hoisted(usage, wanted, fn, (_abstract(layout, dtype), *example))
    if getattr(out, "shape", None) != ():
        raise InputError(f"the function in {usage} must return one number, got {out}")

    def constant(name: str, value: Data, **limits: float) -> Array:
        inputs.check_unmasked(name, value)
        value = inputs.as_array(name, _checks.number(name, value, **limits))
        if value.shape not in ((), (n,)):
            raise InputError(f"{name} must be one number or {n}, got shape {value.shape}")
        return inputs.to_device(name, value, dtype)

    mu = constant("strong_convexity", strong_convexity, least=0)
    L = None if smoothness is None else constant("smoothness", smoothness, above=0)
    if L is not None and not traced(L, mu) and np.asarray(L).max() < np.asarray(mu).max():
        raise InputError(f"strong_convexity {strong_convexity} exceeds smoothness {smoothness}")
    return {
        "layout": layout,
        "start": inputs.to_device("x0", flat, dtype),
        "penalty": adopt(penalty, layout, dtype),
        "fn": fn,
        "captured": captured,
        "smoothness": L,
        "strong_convexity": mu,
    }
