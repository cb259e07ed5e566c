"""The public entry for a method: whatever a user passes becomes a `Method` here, once."""

from vrjax._errors import InputError, unknown
from vrjax._tree import Boxed
from vrjax._types import AnyMethod
from vrjax.methods.counted import Plain
from vrjax.methods.own import Subclassed, accepts
from vrjax.methods.parts.base import Method


def as_method(thing: AnyMethod, call: str = "run(problem, method, key, steps=...)") -> Method:
    """`thing` as a `Method`, whose `given` is `thing`. One of the library's own passes through.

    An error shows `call` as the way to pass a method.
    """
    if not isinstance(thing, Method):
        _check(thing, call)
        return Plain(Boxed.of(thing))
    return thing if type(thing).__module__.startswith("vrjax.") else Subclassed(Boxed.of(thing))


def is_method(thing: object) -> bool:
    if not (hasattr(thing, "init") and hasattr(thing, "update")):
        return False
    # An optax optimizer has these two as well, as fields, and its `init` takes one argument.
    optimizer = getattr(thing, "_fields", ()) == ("init", "update") or not accepts(thing.init, 2)
    return hasattr(thing, "draw") or not optimizer


def _check(method: AnyMethod, call: str) -> None:
    if isinstance(method, type):
        raise InputError(
            f"the method must be an instance: call {call} with {method.__name__}(), "
            f"not {method.__name__}"
        )
    if isinstance(method, str):
        names = [f"vr.{kind.__name__}()" for kind in Method.catalogue]
        raise InputError(
            f"call {call} with a method, not its name: {unknown('method', method, names)}"
        )
    if not is_method(method):
        hint = (
            "; wrap an optax optimizer in vr.from_optax(...)" if hasattr(method, "update") else ""
        )
        raise InputError(
            f"call {call}, with a method that has init and update, such as vr.SAGA(); "
            f"got {type(method).__name__}{hint}"
        )
