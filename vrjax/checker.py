"""Checks a vrjax certificate in exact arithmetic: `python checker.py proof.json`.

It needs the standard library alone. A certificate gives a class of functions, a recursion, claims,
and a weight for some inequalities. The inequalities are built here, from the class. A claim is
accepted if its two sides differ by their weighted sum plus a sum of squares.

Points are measured from a minimiser x*. Each function is taken less its tangent there, so that its
value and gradient at x* are 0. The exit status is 0 for a proof, 1 for a fault, 2 for a bad file.
"""

import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

FORMAT, VERSION = "vrjax-certificate", 1
MAX_BYTES, MAX_DIGITS, MAX_BITS = 2**26, 4000, 2**17  # Of a file, a number in it, and a result.
MAX_NAMES, MAX_UNKNOWNS, MAX_PARTS, MAX_CASES = 20_000, 200, 72, 10**6
PROPERTIES = {
    "convex", "smooth", "quadratic", "lipschitz", "polyak-lojasiewicz", "interpolation",
    "bounded variance", "penalty", "separable",
}  # fmt: skip
Json = Any


class Fault(Exception):
    """The certificate does not prove its claim."""


class Damaged(Exception):
    """The file is no certificate, or is over a limit."""


def need(condition: object, problem: str, kind: type[Exception] = Damaged) -> None:
    if not condition:
        raise kind(problem)


def number(text: str) -> Fraction:
    digits = f"[0-9]{{1,{MAX_DIGITS}}}"
    need(re.fullmatch(f"-?{digits}(/{digits})?", text), f"{text[:40]!a} is no number p/q")
    return Fraction(text)


def bounded(value: Fraction) -> Fraction:
    size = max(value.numerator.bit_length(), value.denominator.bit_length())
    need(size <= MAX_BITS, f"it leads to numbers of more than {MAX_BITS} bits")
    return value


class Part(str):
    """One of the mutually orthogonal parts of a vector, with its weight in an inner product."""

    weight: Any = 1


class Sum(dict[Any, Any]):
    """A vector, keyed by (part, unknown), or a number, keyed by values and pairs of unknowns."""

    @classmethod
    def of(cls, terms: Iterable[tuple[Any, Any]]) -> "Sum":
        total: dict[Any, Any] = {}
        for key, c in terms:
            total[key] = total[key] + c if key in total else c
        return cls({key: c for key, c in total.items() if c})

    def __add__(self, other: "Sum") -> "Sum":
        return Sum.of([*self.items(), *other.items()])

    def __sub__(self, other: "Sum") -> "Sum":
        return Sum.of([*self.items(), *((key, -c) for key, c in other.items())])

    def __mul__(self, factor: Any) -> "Sum":
        return Sum({key: c * factor for key, c in self.items()} if factor else {})

    def __matmul__(self, other: "Sum") -> "Sum":
        return Sum.of(
            ((a, b) if a <= b else (b, a), c * e if p.weight == 1 else c * e * p.weight)
            for (p, a), c in self.items()
            for (q, b), e in other.items()
            if p == q
        )

    def has(self, part: str) -> bool:
        return any(p == part for p, _ in self)

    def only(self, part: str) -> "Sum":
        return Sum({(p, a): c for (p, a), c in self.items() if p == part})


def total(sums: Iterable[Sum]) -> Sum:
    return Sum.of(term for one in sums for term in one.items())


# Averaged over an index, a vector is its mean plus a deviation: one that depends on the index i
# of a table's entry, or on the step's draw. Vectors with no index have the first part alone.
MEAN, OWN = Part(""), Part("i")
ONE, NOISE = Sum({("1", "1"): 1}), Sum({("σ", "σ"): 1})


class Point(NamedTuple):
    function: str
    x: Sum
    g: Sum
    f: Sum
    samples: tuple["Point", ...] = ()  # Those of which it is the mean.


class Functions:
    """The class: f is the mean of f1…fn, and h = h1 + … + hd if the penalty is separable."""

    def __init__(self, data: Json) -> None:
        self.L, self.mu, self.G = (number(data.get(key, "0")) for key in ("L", "mu", "G"))
        self.each = min(number(data.get("each", "0")), self.mu)  # Every sample's strong convexity.
        self.M = [number(text) for text in data.get("M", [])]
        counts = [number(data.get(key, "1")) for key in ("samples", "coordinates", "batch")]
        need(all(c.denominator == 1 and 0 < c < 2**63 for c in counts), "a count is not a count")
        self.n, self.d, self.batch = map(int, counts)
        self.has, self.averaged = set(data["properties"]), data.get("averaged")
        if self.mu == self.L and "smooth" in self.has:  # No sample can make up for a flatter one.
            self.each = self.mu
        need(self.has <= PROPERTIES, "the class has a property that is not known")
        need(self.averaged in (None, "samples", "coordinates"), "it averages over nothing known")
        need(self.L > 0 and self.each >= 0 and self.G >= 0, "L, mu or G is out of range")
        need(self.mu <= self.L or "smooth" not in self.has, "mu exceeds L")
        need(self.has & {"convex", "smooth"}, "the class is neither convex nor smooth")
        listed = self.d if self.averaged != "coordinates" else 1
        need(len(self.M) in (0, self.d) and not (self.M and self.averaged), "M does not fit")
        need(all(self.mu <= M and M > 0 for M in self.M), "an entry of M is below mu")
        need(self.averaged != "samples" or self.d == 1, "it mixes samples and coordinates")
        need(self.averaged == "samples" or self.n <= MAX_PARTS, "it lists too many samples")
        need(listed <= MAX_PARTS, "it lists too many coordinates")
        self.parts = [Part(j + 1) for j in range(listed)] if listed > 1 else [MEAN]
        self.samples = ["fi"] if self.averaged == "samples" else []
        self.samples = self.samples or [f"f{i + 1}" for i in range(self.n * (self.n > 1))]
        self.penalties = ["h"] * ("penalty" in self.has)
        if self.penalties and "separable" in self.has and listed > 1:
            self.penalties = [f"h{part}" for part in self.parts]

    def curvature(self, function: str) -> tuple[Any, Any]:
        """The least and the most that it may have. None is no limit."""
        if function in self.penalties:
            return 0, None
        if function != "f" and "bounded variance" in self.has:
            return None, None
        low = self.mu if function == "f" else self.each
        return low if "convex" in self.has else -self.L, self.L if "smooth" in self.has else None

    def __str__(self) -> str:
        has, mu, many = self.has, shown(self.mu), self.n > 1
        by_blocks = self.M and sum(self.M) <= self.L
        smooth = [f"{shown(self.L)}-smooth"] * ("smooth" in has and not by_blocks)
        convex = "convex" if "convex" in has else "possibly non-convex"
        strong = f"{mu}-strongly convex" if self.mu and "convex" in has else convex
        whole = ", ".join([*smooth, strong, *["quadratic"] * ("quadratic" in has)])
        if not many:
            text = f"every {whole} function"
        elif "bounded variance" in has:
            text = f"every finite sum of {self.n} functions whose mean is {whole}, and whose "
            text += "gradients have a variance of at most σ²"
        else:
            each = f"{shown(self.each)}-strongly convex" if self.each else convex
            kind = (", " if self.each else " ").join([*smooth, each])
            text = f"every finite sum of {self.n} {kind} functions"
            more = [strong] * (self.each < self.mu) + ["quadratic"] * ("quadratic" in has)
            text += f" whose mean is {' and '.join(more)}" * bool(more)
        also = ["every sample least at x*"] * ("interpolation" in has)
        also += [f"subgradients of norm at most {shown(self.G)}"] * ("lipschitz" in has)
        also += [f"‖∇f‖² ≥ 2·{mu}·(f − f*)"] * ("polyak-lojasiewicz" in has)
        also += [f"smoothness ({', '.join(map(shown, self.M))}) by coordinate"] * bool(self.M)
        kind = f"any {'separable ' * (len(self.penalties) > 1)}convex" if self.penalties else "no"
        where = f"with {self.d} coordinates" if self.d > 1 else "in any dimension"
        return ", with ".join([text, *also, f"{kind} penalty, {where}"])


# The inequalities. Each gives a number that is at least 0 on the class, or None where it does not
# apply. p and q are points of one function.


def interpolation(c: Functions, p: Point, q: Point) -> Sum | None:
    """Taylor, Hendrickx and Glineur 2017: what a function with this curvature must meet."""
    (low, high), dx, dg = c.curvature(p.function), p.x - q.x, p.g - q.g
    if low is None or low == high:
        return None
    above, rest = p.f - q.f - (q.g + dx * Fraction(low, 2)) @ dx, dg - dx * low
    return above if high is None else above - rest @ rest * (1 / (2 * (high - low)))


def along(j: int) -> Callable[[Functions, Point, Point], Sum | None]:
    def block(c: Functions, p: Point, q: Point) -> Sum | None:
        """The same for f − μ‖x‖²/2, which is convex, and (M_j − μ)-smooth along coordinate j."""
        if p.function != "f" or j >= len(c.M) or "convex" not in c.has:
            return None
        dx, mu = p.x - q.x, c.mu
        above, rest = p.f - q.f - (q.g + dx * (mu / 2)) @ dx, (p.g - q.g - dx * mu).only(c.parts[j])
        return above * (c.M[j] - mu) - rest @ rest * Fraction(1, 2)

    return block


def trapezoid(c: Functions, p: Point, q: Point) -> Sum | None:
    """On a quadratic this is 0."""
    fits = p.function == "f" and "quadratic" in c.has
    return p.f - q.f - (p.g + q.g) @ (p.x - q.x) * Fraction(1, 2) if fits else None


def spectrum(c: Functions, p: Point) -> Sum | None:
    """On a quadratic, where any combination of points is a point."""
    low, high = c.curvature("f")
    fits = p.function == "f" and {"quadratic", "smooth"} <= c.has
    return (p.g - p.x * low) @ (p.x * high - p.g) if fits else None


def minimum(c: Functions, p: Point) -> Sum | None:
    """A gradient step cannot go below f*."""
    fits = p.function == "f" and not c.penalties and "convex" not in c.has
    return p.f - p.g @ p.g * (1 / (2 * c.L)) if fits else None


def polyak(c: Functions, p: Point) -> Sum | None:
    fits = p.function == "f" and not c.penalties and "polyak-lojasiewicz" in c.has
    return p.g @ p.g - p.f * (2 * c.mu) if fits else None


class World:
    """The unknown vectors of a recursion, the points that it asks about, and their inequalities."""

    def __init__(self, functions: Functions) -> None:
        self.c = c = functions
        self.defined: dict[str, Sum] = {}  # Vectors that are combinations of earlier ones.
        self.expanded: dict[str, Sum] = {}  # Every vector, over the unknowns.
        self.asked: dict[Any, Point] = {}
        self.points: dict[str, Point] = {}
        self.drawn = Part("j")  # A batch's mean deviation, or U_j·v − v/d for a coordinate j.
        by_sample = c.averaged == "samples"
        self.drawn.weight = Fraction(1, c.batch) if by_sample else Fraction(c.d - 1, c.d**2)
        # x* itself, ∇f(x*), and each ∇fᵢ(x*) − ∇f(x*).
        moving = "interpolation" not in c.has
        self.stars = {"x*": self.unknown("x*", c.parts)}
        self.stars["s*"] = self.unknown("s*", c.parts * (moving and bool(c.penalties)))
        for name in (f"e{function[1:]}*" for function in c.samples[: None if by_sample else -1]):
            self.stars[name] = self.unknown(name, ([OWN] if by_sample else c.parts) * moving)

    def unknown(self, name: str, parts: Iterable[Part]) -> Sum:
        vector = Sum({(part, f"{name}|{part}"): 1 for part in parts})
        for _, atom in vector:
            need(atom not in self.expanded, f"the name {name} is used twice")
            self.expanded[atom] = Sum({atom: 1})
        need(len(self.expanded) <= MAX_NAMES, f"it names more than {MAX_NAMES} vectors")
        return vector

    def define(self, name: str, vector: Sum) -> Sum:
        named = self.unknown(name, dict.fromkeys(part for part, _ in vector))
        for part, atom in named:
            terms = self.defined[atom] = Sum({a: c for (_, a), c in vector.only(part).items()})
            self.expanded[atom] = total(self.expanded[a] * c for a, c in terms.items())
            need(len(self.expanded[atom]) <= MAX_UNKNOWNS, "a vector has too many unknowns")
            for c in self.expanded[atom].values():
                bounded(c)
        return named

    def ask(self, name: str, function: str, v: Sum, step: Fraction, free: bool) -> Point:
        """The point x with x + step·g = v. If `free`, g may be any subgradient that we choose."""
        c, (low, high) = self.c, self.c.curvature(function)
        need(function in ("f", *c.samples, *c.penalties), "it asks about an unknown function")
        need(step >= 0 and (not step or (low is not None and step * low > -1)), "a prox is bad")
        parts = [Part(function[1:])] if function in c.penalties and function != "h" else c.parts
        v = total(v.only(part) for part in parts) if parts != c.parts else v
        indexed = [OWN] * (function == "fi" or v.has(OWN)) + [self.drawn] * v.has(self.drawn)
        need(len(indexed) < 2, "a point depends on two indices")
        if known := self.asked.get(key := (function, self.place(v), step)):
            return known
        if function == "f" and c.samples and not (c.averaged == "samples" and indexed):
            need(not step, "it asks for the prox of a mean")
            each = tuple(self.ask(f"{name}.{i}", i, v, step, False) for i in c.samples)
            share = Fraction(1, len(each))
            g, f = total(p.g for p in each) * share, total(p.f for p in each) * share
            g = g.only(MEAN) if c.averaged == "samples" else g
            point = Point(function, v, self.define(name, g), f, each)
        elif low is not None and low == high:
            x = v * (1 / (1 + step * low))
            point = Point(function, x, x * low, x @ x * Fraction(low, 2))
        elif not step and (free or high) and (known := self.asked.get((function, key[1]))):
            return known
        else:
            g = self.unknown(name, parts + indexed)
            point = Point(function, v - g * step, g, Sum({name: 1}))
        self.asked[key] = self.points[name] = point
        self.asked.setdefault((function, self.place(point.x) if step else key[1]), point)
        return point

    def place(self, v: Sum) -> frozenset[Any]:
        terms = (((p, b), c * e) for (p, a), c in v.items() for b, e in self.expanded[a].items())
        return frozenset((key, c.numerator, c.denominator) for key, c in Sum.of(terms).items())

    def slope(self, function: str) -> Sum:
        """∇fᵢ(x*) − ∇f(x*). These add up to 0."""
        others = [v for name, v in self.stars.items() if name[0] == "e"]
        return self.stars.get(f"e{function[1:]}*", total(others) * -1)

    def point(self, name: str, function: str) -> Point:
        if name != "*":
            need(self.points[name].function == function, "an inequality joins two functions")
            return self.points[name]
        each = tuple(Point(i, Sum(), Sum(), Sum()) for i in self.c.samples * (function == "f"))
        return Point(function, Sum(), Sum(), Sum(), each)

    def lipschitz(self, c: Functions, p: Point) -> Sum | None:
        g = p.g + self.stars["s*"]
        return ONE * c.G**2 - g @ g if p.function == "f" and "lipschitz" in c.has else None

    def variance(self, c: Functions, p: Point) -> Sum | None:
        if not p.samples or "bounded variance" not in c.has:
            return None
        errors = [q.g + self.slope(q.function) - p.g for q in p.samples]
        return NOISE - total(e @ e for e in errors) * Fraction(1, len(errors))

    def independent(self, c: Functions, p: Point, q: Point) -> Sum | None:
        """`interpolation`, between p and q under two independent draws."""
        other = Part("j again")
        other.weight = self.drawn.weight
        x, g = (Sum({(other if r == "j" else r, a): e for (r, a), e in v.items()}) for v in q[1:3])
        fits = p.x.has(self.drawn) and q.x.has(self.drawn)
        return interpolation(c, p, q._replace(x=x, g=g)) if fits else None

    def rules(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The inequalities by name: those at one point, and those between two."""
        ones = [minimum, polyak, self.lipschitz, self.variance]
        pairs = {rule.__name__: rule for rule in (interpolation, trapezoid, self.independent)}
        blocks = {f"coordinate {j + 1}": along(j) for j in range(len(self.c.M))}
        return {rule.__name__: rule for rule in ones}, pairs | blocks

    def inequality(self, label: Json) -> Sum | None:
        rule, *names = label
        if rule == "spectrum":
            terms = [(self.point(name, "f"), number(c)) for name, c in names[0].items()]
            x, g = total(p.x * c for p, c in terms), total(p.g * c for p, c in terms)
            return spectrum(self.c, Point("f", x, g, Sum()))
        function = next((self.points[name].function for name in names if name != "*"), "f")
        formula = self.rules()[len(names) - 1][rule]
        return formula(self.c, *(self.point(name, function) for name in names))

    def remainder(self, claim: Sum, proof: Json, given: dict[str, Sum]) -> Sum:
        """The claim less the weighted inequalities."""
        labels, weights = proof["inequalities"], [number(text) for text in proof["multipliers"]]
        need(len(labels) == len(weights), "an inequality has no multiplier", Fault)
        need(min(weights, default=0) >= 0, "a multiplier is negative", Fault)
        forms = [given.get(one[1]) if one[0] == "given" else self.inequality(one) for one in labels]
        need(None not in forms, "an inequality is not true of this class or case", Fault)
        return claim - total(form * w for form, w in zip(forms, weights, strict=True) if form)

    def matrix(self, form: Sum) -> dict[str, Sum]:
        """The form's symmetric matrix over the unknowns, by rows. None of them is 0."""
        rows: dict[str, Sum] = {}

        def add(a: str, b: str, c: Fraction) -> None:
            for i, j in ((a, b), (b, a)):
                row = rows.setdefault(i, Sum())
                row[j] = row[j] + c if j in row else c

        for key, c in form.items():
            need(isinstance(key, tuple), f"the value at {key} does not cancel", Fault)
            add(key[0], key[1], Fraction(c, 2))
        for atom in (atom for atom in reversed(self.defined) if atom in rows):
            row, terms = rows.pop(atom), self.defined[atom].items()
            square = bounded(Fraction(row.pop(atom, 0))) / 2
            for other, c in row.items():
                del rows[other][atom]
                for a, e in terms if c else ():
                    add(a, other, c * e)
            for a, e in terms if square else ():
                for b, f in terms:
                    add(a, b, square * e * f)
        return {a: Sum.of(row.items()) for a, row in rows.items() if any(row.values())}

    def prove(self, claim: Sum, proof: Json, given: dict[str, Sum] | None = None) -> None:
        rows = self.matrix(self.remainder(claim, proof, given or {}))
        if not clearly_definite(rows):
            list(squares(rows))


def clearly_definite(rows: dict[str, Sum], bits: int = 400) -> bool:
    """Elimination in whole numbers, which is quick. Rounding never makes the matrix larger, as
    errors under 1 in each entry are outweighed by taking its order off the diagonal."""
    need(len(rows) <= MAX_UNKNOWNS, f"a claim has more than {MAX_UNKNOWNS} unknown vectors")
    diagonal = [Fraction(row.get(a, 0)) for a, row in rows.items()]
    sizes = [(c.denominator.bit_length() - c.numerator.bit_length()) // 2 for c in diagonal]
    scales = {a: Fraction(2) ** (size + bits // 2) for a, size in zip(rows, sizes, strict=True)}
    A = [[int(rows[a].get(b, 0) * scales[a] * scales[b]) for b in rows] for a in rows]
    while A:
        for k, row in enumerate(A):
            row[k] -= len(A)
        if min(row[k] for k, row in enumerate(A)) <= 0:
            return False
        pivot, *top = A[0]
        A = [[a - row[0] * t // pivot for a, t in zip(row[1:], top, strict=True)] for row in A[1:]]
    return True


def squares(rows: dict[str, Sum]) -> Iterator[tuple[Fraction, Sum]]:
    """The matrix as a sum of weighted squares, by exact elimination."""
    while rows:
        first, top = next(iter(rows.items()))
        pivot = bounded(Fraction(top.get(first, 0)))
        need(pivot > 0, "what is left of the claim is no sum of squares", Fault)
        yield pivot, top * (1 / pivot)
        rest = ((a, row - top * (row.get(first, 0) / pivot)) for a, row in rows.items())
        rows = {a: row for a, row in rest if row}


class Scope:
    """What the names of a recursion stand for.

    After a step, a table has two kinds of entry: those that were not drawn, and those that were.
    So a name has a meaning for each side, and `shares` are the sides' probabilities.
    """

    def __init__(self, world: World, sides: list[dict[str, Sum]], suffix: str = "") -> None:
        self.world, self.suffix, c = world, suffix, world.c
        self.sides = [world.stars | side for side in sides]
        self.values: list[dict[str, Sum]] = [{} for _ in sides]
        need(len(sides) == 1 or c.batch == 1, "a table is written at more than one index")
        missed = Fraction(c.n - 1, c.n) if len(sides) > 1 else 1
        self.shares = [missed, 1 - missed][: len(sides)]

    def vector(self, terms: Json, side: int = 0) -> Sum:
        return total(self.named(key, side) * number(c) for key, c in terms.items())

    def named(self, key: str, side: int) -> Sum:
        """A vector v, its coordinate v[2], a table's v[mean], or v[j] at the drawn index."""
        name, _, index = key.removesuffix("]").partition("[")
        v, c, drawn = self.sides[side][name], self.world.c, self.world.drawn
        if not index or not c.averaged:
            need(not index or index in c.parts, "there is no such coordinate")
            return v.only(index) if index else v
        need(not v.has(drawn) and index in ("mean", "j"), "a vector has two indices")

        def at_draw(v: Sum) -> Sum:
            own = v.only(OWN) if c.averaged == "samples" else v
            mean = v.only(MEAN) * (1 if c.averaged == "samples" else Fraction(1, c.d))
            return mean + Sum({(drawn, atom): e for (_, atom), e in own.items()})

        if index == "j":
            need(not self.suffix and (c.averaged == "samples" or c.batch == 1), "a draw is misused")
            return at_draw(v)
        change = self.sides[-1][name] - self.sides[0][name]
        need(c.averaged == "samples" and not change.has(drawn), "a table's mean is unknown")
        return self.sides[0][name].only(MEAN) + at_draw(change) * Fraction(1, c.n)

    def run(self, lines: Json) -> "Scope":
        for line in lines:
            for side, names in enumerate(self.sides):
                need(plain(line["name"]) not in names, "a name is used twice")
                name = line["name"] + self.suffix + "j" * side
                if "function" not in line:
                    names[line["name"]] = self.world.define(name, self.vector(line["is"], side))
                    continue
                v, step = self.vector(line["at"], side), number(line.get("step", "0"))
                free = line.get("any", False) is True
                point = self.world.ask(name, line["function"], v, step, free)
                self.values[side][plain(line["value"])] = point.f
                if not free:
                    names[line["name"]] = point.g
        return self

    def form(self, terms: Json) -> Sum:
        """A number. Its terms are [c] for a constant, [c, value], and [c, u, v] for c·⟨u, v⟩."""

        def term(side: int, *names: str) -> Sum:
            if len(names) == 2:
                u, v = (self.named(name, side) for name in names)
                need(
                    not ((u + v).has(OWN) and (u.has("j") or v.has("j"))), "a term is not averaged"
                )
                return u @ v
            if not names or names[0] == "σ²":
                return NOISE if names else ONE
            at_minimiser = re.fullmatch(r"[fh][0-9i]*\(x\*\)", names[0])
            return Sum({names[0]: 1}) if at_minimiser else self.values[side][names[0]]

        return total(
            term(side, *names) * (number(c) * share)
            for c, *names in terms
            for side, share in enumerate(self.shares)
        )


def plain(name: str) -> str:
    need(re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,23}", name), f"{name[:40]!a} cannot be a name")
    return name


def begin(functions: Functions, part: Json) -> Scope:
    """The scope in which each vector of the part's `state` is unknown, after its `points`."""
    world, tables = World(functions), part.get("tables", [])
    need(not tables or functions.averaged == "samples", "a table needs averaged samples")
    names = {
        name: world.unknown(plain(name), functions.parts + [OWN] * (name in tables))
        for name in part["state"]
    }
    return Scope(world, [names]).run(part["points"])


def successors(now: Scope, stage: Json, following: Json) -> list[tuple[Fraction, Scope]]:
    """Takes the stage's step. Gives each outcome's probability, and the scope of its next state."""
    now.run(stage["step"])
    found = []
    for k, outcome in enumerate(stage["outcomes"]):
        sides = [outcome["next"], outcome["next"] | outcome.get("drawn", {})][
            : 1 + ("drawn" in outcome)
        ]
        states = [{name: now.vector(side[name]) for name in following["state"]} for side in sides]
        for name in following["state"]:
            entries, is_table = [s[name] for s in states], name in following.get("tables", [])
            need(not any(v.has("j" if is_table else OWN) for v in entries), "an index escapes")
            need(is_table or entries[0] == entries[-1], "only a table has a drawn entry")
        scope = Scope(now.world, states, f"'{k + 1}").run(following["points"])
        found.append((number(outcome["probability"]), scope))
    odds = [p for p, _ in found]
    need(min(odds) >= 0 and sum(odds) == 1, "the probabilities do not add up to 1", Fault)
    return found


def check_stages(functions: Functions, stages: Json) -> None:
    """V ≥ the quantity, and E V(next) ≤ rate·V + noise. The last stage is its own next one."""
    for k, stage in enumerate(stages):
        now, following = begin(functions, stage), stages[min(k + 1, len(stages) - 1)]
        V = now.form(stage["potential"])
        if "quantity" in stage:
            now.world.prove(V - now.form(stage["quantity"]), stage["above"])
        need("outcomes" in stage or (stage is following and k), "a stage has no step")
        if "outcomes" in stage:
            need(number(stage["rate"]) >= 0, "the rate is negative", Fault)
            allowed = V * number(stage["rate"]) + now.form(stage.get("noise", []))
            after = successors(now, stage, following)
            expected = total(scope.form(following["potential"]) * p for p, scope in after)
            now.world.prove(allowed - expected, stage["falls"])


def check_run(functions: Functions, run: Json) -> None:
    """In every case, the least of a claim's left sides is at most factor × its right side."""
    scope = begin(functions, run)
    tests = {plain(name): scope.form(terms) for name, terms in run.get("tests", {}).items()}

    def given(case: Json) -> dict[str, Sum]:
        return {name: tests[name] * (1 if side else -1) for name, side in case["given"].items()}

    never = []  # A test asks whether its number is above 0.
    for case in run.get("impossible", []):
        scope.world.prove(tests[case["test"]] * -1, case, given(case))
        need(case["test"] not in case["given"], "a test refutes itself", Fault)
        never.append(case["given"] | {case["test"]: True})
    need(run["claims"], "it claims nothing")
    for claim in run["claims"]:
        for case in claim["cases"]:
            shares = [number(text) for text in case["shares"]]
            need(min(shares) >= 0 and sum(shares) > 0, "a share is negative", Fault)
            left = total(scope.form(f) * s for f, s in zip(case["left"], shares, strict=True))
            right = scope.form(case["right"]) * (number(case["factor"]) * sum(shares))
            scope.world.prove(right - left, case, given(case))
        need(covers(never + [case["given"] for case in claim["cases"]]), "a case is missed", Fault)


def covers(cases: list[dict[str, bool]]) -> bool:
    """Whether every way for the tests to come out falls under one of the cases."""
    waiting, work = [cases], 0
    while waiting:
        if not (cases := waiting.pop()):
            return False
        need((work := work + len(cases)) <= MAX_CASES, "it has too many cases")
        shortest = min(cases, key=len)
        for test in list(shortest)[:1]:
            for side in (True, False):
                fitting = (case for case in cases if bool(case.get(test, side)) == side)
                waiting.append([{t: s for t, s in case.items() if t != test} for case in fitting])
    return True


def shown(c: Fraction) -> str:
    """A simple fraction as it is, and any other to 12 digits."""
    simple = 1 < c.denominator < 1000 and 10**6 % c.denominator and abs(c) < 1000
    return str(c) if simple else f"{float(c):.12g}" if abs(c) < 10**300 else "over 1e300"


def written(terms: Json) -> str:
    """A vector or a number of the file, as text."""
    text = ""
    for c, *names in [(c, key) for key, c in terms.items()] if isinstance(terms, dict) else terms:
        name, size = "".join(names), shown(abs(number(c)))
        if len(names) == 2:
            name = f"‖{names[0]}‖²" if names[0] == names[1] else f"⟨{names[0]}, {names[1]}⟩"
        term = size if not name else name if size == "1" else f"{size}·{name}"
        text += f" {'−' if c[0] == '-' else '+'} {term}"
    return re.sub("^ − ", "−", text.removeprefix(" + ")) or "0"


def recursion(lines: Json) -> Iterator[str]:
    for line in lines:
        if "function" not in line:
            yield f"{line['name']} = {written(line['is'])}"
            continue
        name, f, at = line["name"], line["function"], written(line["at"])
        if step := number(line.get("step", "0")):
            at += f" − {shown(step)}·{name}"
        is_in = "∈ ∂" if step or f[0] == "h" else "= ∇"
        yield f"{name} {is_in}{f}({at}), {line['value']} = {f}({at})"


def claimed(case: Json) -> str:
    lefts, factor = [written(left) for left in case["left"]], number(case["factor"])
    left = lefts[0] if len(lefts) == 1 else f"min({', '.join(lefts)})"
    right = written(case["right"]) if factor == 1 else f"{shown(factor)}·({written(case['right'])})"
    tests = [f"{name} {'>' if side else '≤'} 0" for name, side in case["given"].items()]
    return f"{left} ≤ {right}" + f" if {' and '.join(tests)}" * bool(tests)


def stage_lines(stage: Json, V: str, after: str) -> Iterator[str]:
    yield f"From any state {', '.join(stage['state'])}:"
    yield from recursion(stage["points"])
    yield f"{V} = {written(stage['potential'])}"
    if "quantity" in stage:
        yield f"Claim: {written(stage['quantity'])} ≤ {V}"
    if "outcomes" in stage:
        yield from recursion(stage["step"])
        for one in stage["outcomes"]:
            moves = [f"{name} ← {written(v)}" for name, v in one["next"].items()]
            moves += [f"{name}[j] ← {written(v)}" for name, v in one.get("drawn", {}).items()]
            yield f"With probability {shown(number(one['probability']))}: {'; '.join(moves)}"
        noise = f" + {written(stage['noise'])}" if stage.get("noise") else ""
        yield f"Claim: E {after} ≤ {shown(number(stage['rate']))}·{V}{noise}"


def statement(data: Json) -> str:
    """One sentence, from the numbers."""
    claims = [claimed(claim["cases"][0]) for claim in data.get("run", {}).get("claims", [])]
    claims = claims[-1:] + [f"and the rest of {len(claims)} claims about the run"] * (
        len(claims) > 1
    )
    if len(stages := data.get("stages", [])) == 1:
        claims += [line[7:] for line in stage_lines(stages[0], "V", "V⁺") if line[:6] == "Claim:"]
    elif stages:
        rates = Fraction(1)
        for stage in stages[:-1]:
            rates = bounded(rates * number(stage["rate"]))
        last = f"E[{written(stages[-1]['quantity'])}] ≤ {shown(rates)}·V0"
        claims += [
            f"{last} after {len(stages) - 1} steps, where V0 = {written(stages[0]['potential'])}"
        ]
    return f"On {Functions(data['class'])}: {'; '.join(claims)}."


def described(data: Json) -> Iterator[str]:
    """The class, the recursion and the claims, from the numbers."""
    yield statement(data)
    yield "Points are measured from x*, and each function from its tangent there."
    if run := data.get("run"):
        yield f"From any {', '.join(run['state'])}:"
        yield from recursion(run["points"])
        yield from (f"{name} = {written(terms)}" for name, terms in run.get("tests", {}).items())
        yield from (f"Claim: {claimed(case)}" for one in run["claims"] for case in one["cases"])
    for k, stage in enumerate(stages := data.get("stages", [])):
        names = ("V", "V⁺") if len(stages) == 1 else (f"V{k}", f"V{min(k + 1, len(stages) - 1)}⁺")
        yield from stage_lines(stage, *names)


def check(data: Json) -> list[str]:
    """What a certificate proves, as lines of text. It raises `Fault` or `Damaged` otherwise."""
    try:
        need(data["format"] == FORMAT, f"it is no {FORMAT} file")
        version = data["version"]
        need(type(version) is int and version >= 1, "it has no format version")
        need(version <= VERSION, f"it has format version {version}: it needs a newer checker")
        need("run" in data or data["stages"], "it claims nothing")
        functions = Functions(data["class"])
        if "run" in data:
            need(not functions.averaged, "a run cannot be averaged")
            check_run(functions, data["run"])
        check_stages(functions, data.get("stages", []))
        return [re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", line) for line in described(data)]
    except KeyError as error:
        raise Damaged(f"it lacks {str(error.args[0])[:60]!a}, or misspells a name so") from None
    except (ArithmeticError, AttributeError, IndexError, TypeError, ValueError) as error:
        raise Damaged(f"it is not laid out as a certificate ({type(error).__name__})") from None


def load(path: str) -> Json:
    try:
        with open(path, "rb") as file:
            text = file.read(MAX_BYTES + 1)
        need(len(text) <= MAX_BYTES, f"it is larger than {MAX_BYTES >> 20} MiB")
        return json.loads(text)
    except OSError as error:
        raise Damaged(str(error.strerror).lower()) from None
    except (ValueError, RecursionError):
        raise Damaged("it is not JSON") from None


def main(path: str) -> int:
    try:
        lines = check(load(path))
    except Fault as fault:
        print(f"Not proved: {fault}.")
        return 1
    except Damaged as damage:
        print(f"{path} cannot be checked: {damage}.", file=sys.stderr)
        return 2
    text, encoding = "\n".join([*lines, "Proved, in exact arithmetic."]), sys.stdout.encoding
    print(text.encode(encoding or "utf-8", "backslashreplace").decode(encoding or "utf-8"))
    return 0


if __name__ == "__main__":
    if len(sys.argv) != 2:
        print(__doc__, file=sys.stderr)
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else 2)
