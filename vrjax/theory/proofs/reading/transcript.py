"""The answers of an unknown function, written down as the lines of a certificate.

The code sees true points, gradients and values. A line measures them from x* and from the tangent
there, so an answer is a line's unknown plus its value at x*. The same question gets the same
answer, which the checker's own `World` decides.
"""

import collections
import re
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from vrjax import checker
from vrjax.checker import Json, Sum, total
from vrjax.theory.classes.functions import FunctionClass, text
from vrjax.theory.proofs.reading.symbols import (
    EITHER_SIGN,
    MIXES,
    Combination,
    Entry,
    Index,
    Number,
    Unknown,
    added,
    inner,
    split,
    terms_of,
)

OWN = "_i"  # Ends the name of what has one value for each sample.
LONGEST_STEM = 14  # Of a name, which leaves room for its suffixes in a certificate.
TWO_INDICES = "combines two samples, or a sample and the draw, in one question"
UNEVEN = "treats the members of a batch differently"


class Line(NamedTuple):
    """A gradient and a value of a function, at the point x with x + step·gradient = `at`."""

    name: str
    value: str
    function: str
    at: Sum
    step: Fraction
    free: bool  # Whether any subgradient will do, as only the value is read.


class Transcript:
    """Answers questions about any function of a class."""

    def __init__(self, functions: FunctionClass) -> None:
        self.functions, self.c = functions, functions.checked()
        self.world = checker.World(self.c)
        self.scope = checker.Scope(self.world, [{}])
        self.state: list[str] = []
        self.lines: list[Json] = []
        self.questions: list[Line] = []
        self.drawn: set[str] = set()  # The answers that depend on the draw.
        self.decide: Callable[[Sum], bool] | None = None  # Whether a number is above 0.
        self.feasible: set[Any] = set()  # Points at which the penalty is finite.
        self.projected = False  # Whether the code projected one onto the penalty's domain.
        self._answers: dict[int, Line] = {}
        self._named: dict[Any, Sum] = {}
        self._means: dict[str, str] = {}
        self._companions: dict[str, str] = {}
        self._counts: collections.Counter[str] = collections.Counter()
        listed = functions.coordinates and functions.averaged != "coordinates"
        self.parts = [str(part) for part in self.c.parts] if listed else []

    # Vectors.

    def vector(self, name: str) -> Sum:
        return Sum({f"{name}[{j}]": 1 for j in self.parts} or {name: 1})

    def unknown(self, name: str) -> Sum:
        """A new vector of the state."""
        self.state.append(name)
        parts = self.c.parts + [checker.OWN] * name.endswith(OWN)
        self.scope.sides[0][name] = self.world.unknown(name, parts)
        return self.vector(name)

    def fresh(self, hint: str, suffix: str = "") -> str:
        """A name like `hint` that is not in use."""
        stem = re.sub("[^A-Za-z0-9]+", "_", hint).strip("_").removesuffix(OWN)
        if len(stem) > LONGEST_STEM:  # Its last whole words, or else its last letters.
            stem = stem[-LONGEST_STEM - 1 :].partition("_")[2] or stem[-LONGEST_STEM:]
        stem = stem if stem[:1].isalpha() else f"v{stem}"
        names = (f"{stem}{f'_{k}' * (k > 1)}{suffix}" for k in range(1, checker.MAX_NAMES))
        return next(name for name in names if name not in self.scope.sides[0])

    def named(self, v: Sum, hint: str) -> Sum:
        """`v`, with one name for all that is not fixed at x*. That keeps the numbers short."""
        rest = Sum({key: c for key, c in v.items() if "*" not in key})
        if len(rest) <= max(len(self.parts), 1):
            return v
        if (place := self.place(rest)) not in self._named:
            self._run({"name": (name := self.fresh(hint)), "is": self.written(rest)})
            self._named[place] = self.vector(name)
        return v - rest + self._named[place]

    def place(self, v: Sum) -> Any:
        return self.world.place(total(self.scope.named(key, 0) * c for key, c in v.items()))

    def is_indexed(self, key: str) -> bool:
        if self.functions.averaged == "coordinates":
            return "[" not in key
        return key.endswith(OWN) or key in ("ei*", "fi(x*)")

    def is_drawn(self, v: Iterable[str]) -> bool:
        return any(name in self.drawn or index[:1] == "j" for name, index in map(split, v))

    def select(self, v: Sum, index: str) -> Sum:
        """One coordinate of `v`, its mean over the samples, or its entry at a drawn index."""
        if index.isdigit():
            return Sum({key: c for key, c in v.items() if split(key)[1] == index})
        means = self._means if index == "mean" else {}
        return Sum.of(
            (means.get(key, f"{key}[{index}]") if self.is_indexed(key) else key, c)
            for key, c in v.items()
            if (key, index) != ("ei*", "mean")
        )

    def generic(self, v: Sum, tag: str = "j") -> Sum:
        """The vector whose entry at this drawn index is `v`."""
        return Sum.of((key.removesuffix(f"[{tag}]"), c) for key, c in v.items())

    def entries(self, v: Sum) -> np.ndarray:
        """A vector as the code sees it."""
        each = [self.select(v, j) for j in self.parts] or [v]
        if self.functions.averaged == "coordinates":
            each = [Sum({key: c for key, c in v.items() if "[" not in key}), self.select(v, "j")]
        return np.array([Combination.of(terms) for terms in each], object)

    def whole(self, entries: Iterable[Entry]) -> Sum | Unknown:
        """The vector with these entries."""
        each: list[Any] = [terms_of(entry) for entry in entries]
        if unknown := next((terms for terms in each if isinstance(terms, Unknown)), None):
            return unknown
        if len(each) > 1:
            pairs = zip(self.parts or ["", "j"], each, strict=True)
            if any(split(key)[1] != index for index, terms in pairs for key in terms):
                return Unknown(MIXES)
        if self.parts:
            return total(each)
        return each[0] + added(each[1], self.select(each[0], "j") * -1) if each[1:] else each[0]

    def batched(self, v: Sum) -> Sum | Unknown:
        """`v` in terms of the batch's means, which is all that a certificate knows of a batch."""
        own = collections.defaultdict(list)
        for key, c in v.items():
            name, index = split(key)
            own[f"{name}[j]" if index[:1] == "j" else key].append(c)
        drawn = (cs for key, cs in own.items() if key.endswith("[j]"))
        if any(cs != cs[:1] * self.functions.batch for cs in drawn):
            return Unknown(UNEVEN)
        if any(key.removesuffix("[j]") in self.drawn for key in own if key.endswith("[j]")):
            return Unknown("reads the drawn coordinate of what already depends on the draw")
        return Sum({key: sum(cs) for key, cs in own.items()})

    def substituted(self, v: Sum, meanings: dict[str, Sum]) -> Sum:
        """`v`, with each name that has a meaning replaced by that."""

        def meaning(key: str) -> Sum:
            name, index = split(key)
            if key in meanings or name not in meanings:
                return meanings.get(key, Sum({key: 1}))
            return self.select(meanings[name], index)

        result = Sum()
        for key, c in v.items():
            result = added(result, meaning(key) * c)
        return result

    # Questions.

    def slope(self, function: str) -> Sum:
        """The function's gradient at x*, where those of f and h cancel."""
        moving = "interpolation" not in self.c.has
        mean = self.vector("s*") * (moving and self.functions.penalty)
        if function[0] == "h":
            return (self.select(mean, function[1:]) if function[1:] else mean) * -1
        if function == "f" or not moving:
            return mean
        if function != self.c.samples[-1] or function == "fi":
            return mean + self.vector(f"e{function[1:]}*")
        return mean - total(self.vector(f"e{other[1:]}*") for other in self.c.samples[:-1])

    def ask(self, function: str, at: Sum, step: Any = 0, free: bool = False) -> tuple[Sum, Sum]:
        """The gradient and the value, with `at` and both of them measured as in a line."""
        smooth = self.c.curvature(function)[1] or "bounded variance" in self.c.has
        free = free and not smooth
        if not at and (smooth or free or step):
            return Sum(), Sum()
        samples, averaged = self.c.samples, self.functions.averaged == "samples"
        if function == "f" and samples and not averaged:
            gs, fs = zip(*(self.ask(one, at, step, free) for one in samples), strict=True)
            return total(gs) * Fraction(1, len(gs)), total(fs) * Fraction(1, len(fs))
        own = averaged and any(map(self.is_indexed, at))
        # The mean's inequalities need every sample at each point where one is asked about.
        mean = self._line("f", at, 0, False) if function == "fi" and not (step or own) else None
        line = self._line(function, at, step, free, OWN * (own or function == "fi"))
        g = self.vector(line.name)
        g = self.select(g, function[1:]) if function[0] == "h" and function[1:] else g
        if mean:
            self._means[line.name] = mean.name
        elif function in samples and self.functions.split and (step or own or not averaged):
            mean = self._line("f", at - g * step, 0, False, OWN * averaged)
        if mean:
            self._companions[line.name] = mean.name
        return g, Sum({(line.value,): 1})

    def _line(self, function: str, at: Sum, step: Any, free: bool, suffix: str = "") -> Line:
        letters, count = ("p", "h") if function[0] == "h" else ("g", "v"), self._counts
        low = self.c.curvature(function)[0]
        if function in self.c.samples and (low is None or low < 0):
            letters = ("g", EITHER_SIGN)
        while (name := f"{letters[0]}{count[letters[0]]}{suffix}") in self.scope.sides[0]:
            count[letters[0]] += 1
        line = Line(name, letters[1] + name[1:], function, at, Fraction(step), free)
        self._run(self.json(line))
        point = self.world.ask(name, function, self.scope.vector(self.written(at)), line.step, free)
        known = self._answers.get(id(point))
        if known and (free or not known.free):
            self.lines.pop()
            self.scope.sides[0].pop(name, None)
            return known
        count[letters[0]] += 1
        self.questions.append(line)
        self.drawn |= {name} if self.is_drawn(at) else set()
        self._answers[id(point)] = line = line._replace(value=(known or line).value)
        return line

    def companions(self, names: set[str]) -> set[str]:
        """The questions about f at the points where these ask about a sample."""
        return {self._companions[name] for name in names & self._companions.keys()}

    def _run(self, line: Json) -> None:
        self.scope.run([line])
        self.lines.append(line)

    def answer(self, kind: str, function: str, index: Entry, v: Sum, step: Any) -> Any:
        """A true "value", "gradient" or "prox" at the true point `v`."""
        tag = index.tag if isinstance(index, Index) else ""
        at: Any = added(v, self.vector("x*") * -1)
        at = self.select(at, function[1:]) if function[0] == "h" and function[1:] else at
        if tag and function == "fi":
            if any(map(self.is_indexed, at)) or self.is_drawn(at := self.generic(at, tag)):
                return Unknown(TWO_INDICES)
        elif isinstance(at := self.batched(at), Unknown):
            return at
        elif self.functions.averaged == "samples" and self.is_drawn(at):
            indexed = function == "fi" or any(map(self.is_indexed, at))
            if indexed:
                return Unknown(TWO_INDICES)
        if kind == "prox" and not step:
            inside = function[0] == "f" or self.functions.finite or self.place(at) in self.feasible
            self.projected |= function[0] == "h" and not self.functions.finite
            return v if inside else Unknown("projects onto the domain of the penalty")
        slope = self.slope(function)
        at = added(at, slope * -step)
        g, value = self.ask(function, at, step, kind == "value")
        if kind == "value":
            names = self.c.samples if function == "f" and self.c.samples else [function]
            at_minimiser = Sum({(f"{name}(x*)",): Fraction(1, len(names)) for name in names})
            terms = value + at_minimiser + self.inner(slope, at)
            return Number.of(Sum.of((self._at(key, tag), c) for key, c in terms.items()))
        if kind == "prox":
            self.feasible.add(self.place(point := at - g * step))
            found = self.vector("x*") + point
        else:
            found = g + slope
        return self.select(found, tag) if tag and function == "fi" else found

    def inner(self, a: Sum, b: Sum) -> Sum:
        pairs = [(self.select(a, j), self.select(b, j)) for j in self.parts] or [(a, b)]
        return total(inner(*pair) for pair in pairs)

    def _at(self, key: tuple[str, ...], tag: str) -> tuple[str, ...]:
        own = (f"{name}[{tag}]" if tag and self.is_indexed(name) else name for name in key)
        return tuple(sorted(own))

    # The same, as a certificate writes it.

    def written(self, v: Sum) -> Json:
        """A vector. Coordinates that share a coefficient are written as one."""
        terms = {}
        for key, c in v.items():
            name = split(key)[0]
            alike = self.parts and all(v.get(f"{name}[{j}]") == c for j in self.parts)
            terms[name if alike else key] = text(Fraction(c))
        return terms

    def json(self, line: Line) -> Json:
        found = {"name": line.name, "value": line.value, "function": line.function}
        found |= {"at": self.written(line.at)} | ({"step": text(line.step)} if line.step else {})
        return found | ({"any": True} if line.free else {})


def written_form(form: Sum) -> Json:
    return [[text(Fraction(c)), *key] for key, c in form.items()]
