"""Whether an operation treats all coordinates alike, in every dimension.

Code is traced with the dimension as a symbol d. An operation that passes here does the same to
each coordinate, so it can be evaluated with d = 1.
"""

import math
from typing import Any

import jax
from jax.extend.core import JaxprEqn

(DIMENSION,) = jax.export.symbolic_shape("d")
READS_DIMENSION = "depends on the number of coordinates"

_WHOLE = ("broadcast_in_dim", "concatenate", "split", "squeeze", "stack", "transpose", "unstack")
_SUMS = ("reduce_sum", "dot_general")


def collapsed(size: Any) -> Any:
    """A size, or a tuple of them, with d = 1. None if it is neither fixed nor a multiple of d."""
    if type(size) in (tuple, list):
        return tuple(map(collapsed, size))
    if not jax.export.is_symbolic_dim(size):
        return size
    count = size // DIMENSION
    return count if isinstance(count, int) and count * DIMENSION == size else None


def axes(variable: Any) -> list[int]:
    """The axes of a variable that run over coordinates."""
    return [k for k, size in enumerate(variable.aval.shape) if jax.export.is_symbolic_dim(size)]


def objection(equation: JaxprEqn, entrywise: bool) -> str | None:
    """How the operation tells coordinates apart, or None if it does not."""
    name, variables = equation.primitive.name, [*equation.invars, *equation.outvars]
    if name == "dim_as_value":
        return READS_DIMENSION
    if not any(map(axes, variables)):
        return None
    if any(len(axes(v)) > 1 for v in variables):
        return "forms a matrix over the coordinates"
    regular = all(None not in collapsed(v.aval.shape) for v in variables)  # type: ignore[attr-defined]
    if regular and (entrywise or name in _SUMS or _keeps_vectors_whole(equation)):
        return None
    if name.startswith("random"):
        return "draws a random vector"
    return f"applies {name} to a vector, which is not the same linear map in every coordinate"


def _keeps_vectors_whole(equation: JaxprEqn) -> bool:
    name, settings = equation.primitive.name, equation.params
    if name in _WHOLE:
        return True
    if not (equation.invars and axes(equation.invars[0]) and axes(equation.outvars[0])):
        return False
    first, result = equation.invars[0], equation.outvars[0]
    (axis,), shape = axes(first), first.aval.shape  # type: ignore[attr-defined]
    if name == "reshape":
        after = [math.prod(v.aval.shape[axes(v)[0] + 1 :]) for v in (first, result)]  # type: ignore[attr-defined]
        return after[0] == after[1] and settings["dimensions"] is None
    if name == "slice":
        start, stride = settings["start_indices"][axis], (settings["strides"] or [1] * 32)[axis]
        whole = start == 0 or (jax.export.is_symbolic_dim(start) and collapsed(start) is not None)
        return whole and stride == 1
    if name == "rev":
        return axis not in settings["dimensions"]
    if name == "pad":
        return not any(size != 0 for size in settings["padding_config"][axis])
    if name == "tile":
        return settings["reps"][axis] == 1
    if name == "cumsum":
        return axis != settings["axis"]
    if name in ("dynamic_slice", "gather"):
        return settings["slice_sizes"][axis] == shape[axis] and not any(
            map(axes, equation.invars[1:])
        )
    if name == "dynamic_update_slice":
        return equation.invars[1].aval.shape[axis] == shape[axis]  # type: ignore[attr-defined]
    if name.startswith("scatter"):
        _, indices, updates = equation.invars
        sizes = [updates.aval.shape[k] for k in axes(updates)]  # type: ignore[attr-defined]
        indexed = axis in settings["dimension_numbers"].scatter_dims_to_operand_dims
        return sizes == [shape[axis]] and not indexed and not axes(indices)
    return False
