"""The primitives that move or add entries, whether those are numbers or symbols."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from vrjax.theory.proofs.reading.symbols import NotLinearError

Rule = Callable[..., Any]


def _broadcast(a: np.ndarray, *_: Any, shape: Any, broadcast_dimensions: Any, **__: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(k, 1) for k in range(len(shape))]), shape)


def _window(a: np.ndarray, starts: Sequence[np.ndarray], sizes: Sequence[int]) -> tuple[slice, ...]:
    if any(start.dtype == object for start in starts):
        raise NotLinearError
    firsts = [min(max(int(s), 0), n - k) for s, n, k in zip(starts, a.shape, sizes, strict=True)]
    return tuple(slice(first, first + k) for first, k in zip(firsts, sizes, strict=True))


def _overwrite(a: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    a = a.astype(np.result_type(a, update))
    a[_window(a, starts, update.shape)] = update
    return a


def _gather(a: np.ndarray, indices: np.ndarray, fill_value: Any, **settings: Any) -> np.ndarray:
    if indices.dtype == object:
        raise NotLinearError
    places = np.arange(1, a.size + 1).reshape(a.shape)
    found = np.asarray(lax.gather_p.bind(places, indices, fill_value=0, **settings))
    pool = np.concatenate([np.array([fill_value or 0]).astype(a.dtype), a.ravel()])
    return pool[found]


@functools.lru_cache(1024)
def _targets(shape: Any, indices: Any, updates: Any, numbers: Any, mode: Any) -> list[np.ndarray]:
    """The flat place, if any, where each entry of a scatter's updates lands."""
    where = np.array(indices[0], int).reshape(indices[1])
    ones = np.eye(math.prod(updates)).reshape(-1, *updates)
    landed = (lax.scatter_add(np.zeros(shape), where, one, numbers, mode=mode) for one in ones)
    return list(map(np.flatnonzero, landed))


def _scatter(combine: Rule) -> Rule:
    def rule(a: np.ndarray, indices: np.ndarray, updates: np.ndarray, **settings: Any) -> Any:
        if indices.dtype == object:
            raise NotLinearError
        where = (tuple(indices.ravel().tolist()), indices.shape)
        how = (settings["dimension_numbers"], settings["mode"])
        flat = a.astype(np.result_type(a, updates)).ravel()
        for places, new in zip(
            _targets(a.shape, where, updates.shape, *how), updates.flat, strict=True
        ):
            for place in places:
                flat[place] = combine(flat[place], new)
        return flat.reshape(a.shape)

    return rule


def _pad(a: np.ndarray, filler: np.ndarray, padding_config: Any) -> np.ndarray:
    places = lax.pad(np.arange(1, a.size + 1).reshape(a.shape), np.int64(0), padding_config)
    return np.concatenate([filler[None], a.ravel()])[np.asarray(places)]


def _dot(a: np.ndarray, b: np.ndarray, dimension_numbers: Any, **_: Any) -> np.ndarray:
    (inner_a, inner_b), (batch_a, batch_b) = dimension_numbers

    def grouped(x: np.ndarray, batch: Any, inner: Any) -> tuple[np.ndarray, list[int]]:
        groups = [batch, [k for k in range(x.ndim) if k not in (*batch, *inner)], inner]
        sizes = [math.prod(x.shape[k] for k in group) for group in groups]
        return x.transpose([k for g in groups for k in g]).reshape(sizes), [
            x.shape[k] for k in groups[1]
        ]

    (left, rows), (right, columns) = grouped(a, batch_a, inner_a), grouped(b, batch_b, inner_b)
    product = (left[:, :, None] * right[:, None]).sum(-1)
    return product.reshape([a.shape[k] for k in batch_a] + rows + columns)


def _cumsum(a: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    return np.flip(np.flip(a, axis).cumsum(axis), axis) if reverse else a.cumsum(axis)


def _slice(a: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)
    return a[index]


# Each raises NotLinearError if an index is a symbol.
RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "reshape": lambda a, new_sizes, dimensions, **_: a.transpose(
        dimensions or range(a.ndim)
    ).reshape(new_sizes),
    "squeeze": lambda a, dimensions: a.squeeze(dimensions),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "tile": lambda a, reps: np.tile(a, reps),
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "pad": _pad,
    "dynamic_slice": lambda a, *starts, slice_sizes: a[_window(a, starts, slice_sizes)],
    "dynamic_update_slice": _overwrite,
    "gather": _gather,
    "scatter": _scatter(lambda _, new: new),
    "scatter-add": _scatter(operator.add),
    "scatter-sub": _scatter(operator.sub),
    "scatter-mul": _scatter(operator.mul),
    "reduce_sum": lambda a, axes, **_: a.sum(axes),
    "cumsum": _cumsum,
    "dot_general": _dot,
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
}
