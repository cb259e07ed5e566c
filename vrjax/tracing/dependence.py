"""Which of a traced function's values depend on which of its inputs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from vrjax import _xla

if TYPE_CHECKING:
    from jax.extend import core

_GENERATORS = ("random_bits", "random_gamma", "threefry2x32", "random_words")  # The last is ours.


def spread(jaxpr: "core.Jaxpr", flags: Sequence[int], keys: list[int] | None = None) -> list[int]:
    """For each output, the union of the bit `flags` of the inputs that it may depend on.

    The flags of every key from which random numbers are made are appended to `keys`.
    """
    known = dict(zip(jaxpr.invars, flags, strict=True))

    def read(var: Any) -> int:
        return 0 if _xla.is_literal(var) else known.get(var, 0)

    for equation in jaxpr.eqns:
        inputs, union, name = list(map(read, equation.invars)), 0, equation.primitive.name
        for flag in inputs:
            union |= flag
        outputs = [union] * len(equation.outvars)
        if (equation.params["name"] if name == "jit" else name) in _GENERATORS and keys is not None:
            keys.append(inputs[0])
        for inner in _xla.bodies(equation):
            # A branch or a loop's body takes the last operands.
            own = ([union] * len(inner.invars) + inputs)[len(inputs) :]
            found = spread(inner, own, keys)
            if name == "jit":
                outputs = found
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))
