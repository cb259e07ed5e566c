"""A class of functions, and the one that a theorem's needs and a caller's arguments pick."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from vrjax import _checks, checker
from vrjax._errors import InputError, UnsupportedError
from vrjax.theory.classes.rationals import exact

SAMPLES, COORDINATES = 3, 2  # Where the code needs some, and the caller gave no number.
# The needs that are properties of a class, under the same names in a certificate.
_PROPERTIES = {"quadratic", "lipschitz", "polyak-lojasiewicz", "interpolation", "bounded variance"}
_SMOOTH = {"smoothness", "lipschitz gradient", "quadratic", "polyak-lojasiewicz"}
_NOT_CONVEX = {"lipschitz gradient", "polyak-lojasiewicz"}
_STRONG = {"strong convexity", "strongly convex samples"}


@dataclasses.dataclass(frozen=True)
class FunctionClass:
    """What `checker.Functions` describes, in the floats that a method is told."""

    L: float
    mu: float
    has: frozenset[str] = frozenset({"convex", "smooth"})
    samples: int = 1
    each: float = 0.0  # The strong convexity of every sample.
    G: float = 0.0
    coordinates: int = 0  # 0 is any dimension.
    M: tuple[float, ...] = ()
    averaged: str | None = None  # "samples" or "coordinates", if one index stands for them all.
    batch: int = 1
    finite: bool = False  # Whether the penalty is.
    # The smoothness constants that the class does not fix are left to the caller to tell.
    L_is_known: bool = True
    # What the caller left open, so that it is added if the code asks for it.
    open: frozenset[str] = frozenset()

    def replace(self, **changes: Any) -> "FunctionClass":
        return dataclasses.replace(self, **changes)

    @property
    def penalty(self) -> bool:
        return "penalty" in self.has

    @property
    def split(self) -> bool:
        """Whether the mean of the samples has properties that they lack."""
        own = self.each < self.mu or self.M or self.has & (_PROPERTIES - {"interpolation"})
        return self.samples > 1 and bool(own or "convex" not in self.has)

    def narrowed(self) -> "FunctionClass":
        """A part of the class in which points that meet the inequalities have a function."""
        if "polyak-lojasiewicz" in self.has:
            return self.replace(has=self.has | {"convex"}, each=self.mu)
        return self.replace(each=self.mu)

    def granting(self, feature: str) -> "FunctionClass":
        """The class with one of its `open` features."""
        d = self.coordinates or COORDINATES
        M = tuple(self.L * (j + 1) / d for j in range(d * (feature == "M")))
        changes: dict[str, Any] = {
            "samples": {"samples": SAMPLES},
            "coordinates": {"coordinates": d},
            "M": {"coordinates": d, "M": M, "L": sum(M), "L_is_known": False},
            "smoothness": {"has": self.has | {"smooth"}},
            "separable": {"has": self.has | {"separable"}},
            "no penalty": {"has": self.has - {"penalty"}},
        }
        settled = {feature, "coordinates"} if feature == "M" else {feature}
        return self.replace(open=self.open - settled, **changes[feature])

    def json(self) -> dict[str, Any]:
        numbers = {"L": self.L, "mu": self.mu}
        optional = {"each": self.each * (self.samples > 1), "G": self.G}
        counts = {"samples": self.samples, "coordinates": self.coordinates, "batch": self.batch}
        numbers |= {name: c for name, c in optional.items() if c}
        data: dict[str, Any] = {name: text(exact(c)) for name, c in numbers.items()}
        data |= {name: text(count) for name, count in counts.items() if count > 1}
        if self.M and not self.averaged:
            data["M"] = [text(exact(M)) for M in self.M]
            if not self.L_is_known:
                data["L"] = text(sum(map(exact, self.M)))
        data |= {"averaged": self.averaged} if self.averaged else {}
        return data | {"properties": sorted(self.has)}

    def checked(self) -> checker.Functions:
        return _checked(self)

    def __str__(self) -> str:
        words = str(self.checked())
        return words.replace("convex penalty", "finite convex penalty") if self.finite else words


@functools.lru_cache(64)
def _checked(functions: FunctionClass) -> checker.Functions:
    return checker.Functions(functions.json())


def text(c: Any) -> str:
    return f"{c.numerator}/{c.denominator}"


def _number(name: str, value: Any, **limits: float) -> float:
    _checks.untraced("a proof", value)
    if np.ndim(value):
        raise InputError(f"{name} must be one number, with a value; got {value!r}")
    number = float(_checks.number(name, value, **limits))
    if number and not 1e-100 < number < 1e100:
        raise InputError(f"{name} must lie between 1e-100 and 1e100, got {number:g}")
    return number


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def _properties(needs: set[str], L: Any, mu: Any, M: Any) -> set[str]:
    # A claim that names no class, or is given a smooth class's constants, is about a smooth one.
    implied = not needs or (mu is not None and not needs & {*_STRONG, "lipschitz"})
    smooth = needs & _SMOOTH or L is not None or M is not None or implied
    convex = not needs & _NOT_CONVEX or needs & {"smoothness", "quadratic", *_STRONG}
    return needs & _PROPERTIES | set(["smooth"] * bool(smooth) + ["convex"] * bool(convex))


def _coordinates(coordinates: Any, M: Any) -> tuple[int, tuple[float, ...]]:
    if M is not None and (np.ndim(M) != 1 or len(M) < 2):
        raise InputError(f"M must list the smoothness along each of two or more coordinates: {M}")
    M = tuple(_number("M", entry, above=0) for entry in (() if M is None else M))
    d = len(M) if coordinates is None else _checks.count("coordinates", coordinates, 2)
    if M and len(M) != d:
        raise InputError(f"M has {len(M)} entries, and there are {d} coordinates")
    return d, M


def chosen(
    needs: Iterable[str],
    L: Any = None,
    mu: Any = None,
    samples: Any = None,
    penalty: Any = None,
    each: Any = False,
    G: Any = None,
    coordinates: Any = None,
    M: Any = None,
) -> FunctionClass:
    """The class with these needs. An argument that is None is left to them, or to the code."""
    needs = {*needs, *["lipschitz"] * (G is not None)}
    has, (d, listed) = _properties(needs, L, mu, M), _coordinates(coordinates, M)
    given = {"samples": samples, "coordinates": d or None, "M": M, "no penalty": penalty}
    left = {name for name, value in given.items() if value is None} | {"separable"}
    left |= set() if "smooth" in has else {"smoothness"}
    size = _number("L", L, above=0) if L is not None else sum(listed) or 1.0
    each = _flag("each", each) or "strongly convex samples" in needs
    curved = each or needs & {*_STRONG, "polyak-lojasiewicz"}
    mu = min([size, *listed]) / 10 * bool(curved) if mu is None else _number("mu", mu, least=0)
    if mu > (most := min([size, *listed])) and "smooth" in has:
        raise InputError(
            f"mu = {mu:g} exceeds {'M' if listed else 'L'} = {most:g}, and no function has both"
        )
    if mu and "convex" not in has and "polyak-lojasiewicz" not in has:
        has.add("convex")
    if mu and "lipschitz" in has:
        raise InputError("no function with mu > 0 has bounded subgradients; leave out mu")
    if samples is None:
        samples = SAMPLES if needs & {"samples", "interpolation", "bounded variance"} else 1
    if penalty is None:
        penalty = "convex" in has and not needs & {"no penalty", "interpolation"}
    elif _flag("penalty", penalty) and "convex" not in has:
        raise UnsupportedError("a penalty beside a function that is not convex is not supported")
    if (samples := _checks.count("samples", samples)) > 1:
        left.discard("samples")
    return FunctionClass(
        size,
        mu,
        frozenset(has | set(["penalty"] * bool(penalty))),
        samples,
        each=mu * each,
        G=_number("G", 1 if G is None else G, above=0) * ("lipschitz" in has),
        coordinates=d,
        M=listed,
        finite="finite penalty" in needs,
        L_is_known=L is not None or not listed,
        open=frozenset(left),
    )
