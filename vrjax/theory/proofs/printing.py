"""A certificate as a proof that a person can follow, in plain text or in LaTeX."""

import re
from collections.abc import Iterable, Iterator

from vrjax import checker
from vrjax.checker import Json, Scope, Sum, number, shown, total, written
from vrjax.theory.classes.functions import text

SQUARES = 8  # A remainder with more unknowns than this is not written out.
_CONSTANTS: dict[str, list[str]] = {"1": [], "σ": ["σ²"]}  # A matrix holds these as vectors.
_SYMBOLS = {
    "−": "-", "·": r"\cdot ", "≤": r"\le ", "≥": r"\ge ", "∇": r"\nabla ", "∂": r"\partial ",
    "∈": r"\in ", "←": r"\leftarrow ", "⟨": r"\langle ", "⟩": r"\rangle ", "‖": r"\|", "²": "^2",
    "⁺": "^+", "σ": r"\sigma ", "μ": r"\mu ", "×": r"\times ", "…": r"\dots ", "*": "^*",
    "<": "<", ">": ">", "|": "|", "_": r"\_", "'": "'",
}  # fmt: skip


class _Names:
    """The checker's unknowns, by the names that the recursion gave them."""

    def __init__(self, scopes: list[Scope]) -> None:
        self.world, self.values, self.given = scopes[0].world, dict[str, str](), dict[str, str]()
        # A sample that was first asked about as a part of the mean has no name of its own.
        unnamed = {id(p.g): name for name, p in self.world.points.items() if "." in name}
        for scope in scopes[::-1]:
            for name, value in scope.values[0].items():
                self.values |= {key: name + scope.suffix for key in value if len(value) == 1}
            own = ((name, v) for name, v in scope.sides[0].items() if id(v) in unnamed)
            self.given |= {unnamed[id(v)]: name + scope.suffix for name, v in own}

    def point(self, name: Json) -> str:
        return self.given.get(name, name) if isinstance(name, str) else "a combination"

    def vector(self, atom: str) -> str:
        name, _, part = atom.partition("|")
        varies = any(f"{name}|{index}" in self.world.expanded for index in "ij")
        return self.point(name) + {"": "[mean]" * varies, "i": "~", "j": "~"}.get(part, f"[{part}]")

    def form(self, form: Sum) -> str:
        terms = []
        for key, c in form.items():
            if isinstance(key, str):
                terms.append([text(c), self.values.get(key, key)])
            else:
                terms.append([text(c), *_CONSTANTS.get(key[0], map(self.vector, key))])
        return written(terms)


def _sum(scopes: list[Scope], claim: Sum, proof: Json, given: dict[str, Sum]) -> Iterator[str]:
    """Why `claim` is never negative."""
    world, names = scopes[0].world, _Names(scopes)
    for label, weight in zip(proof["inequalities"], proof["multipliers"], strict=True):
        form = given[label[1]] if label[0] == "given" else world.inequality(label)
        where = ", ".join(map(names.point, label[1:]))
        yield f"  {shown(number(weight))} × {label[0]}({where}): {names.form(form or Sum())} ≥ 0"
    rows = world.matrix(world.remainder(claim, proof, given))
    if len(rows) > SQUARES:
        yield f"  What is left is a positive semidefinite form in {len(rows)} vectors."
        return
    squares = []
    for weight, v in checker.squares(rows):
        constant = _CONSTANTS.get(next(iter(v)))
        square = [written({names.vector(atom): text(c) for atom, c in v.items()})] * 2
        squares.append([text(weight), *(square if constant is None else constant)])
    yield f"  What is left is {written(squares)}."


def _run(functions: checker.Functions, run: Json) -> Iterator[str]:
    scope = checker.begin(functions, run)
    tests = {name: scope.form(terms) for name, terms in run.get("tests", {}).items()}
    for case in run.get("impossible", []):
        yield f"Proof that {case['test']} ≤ 0:"
        yield from _sum([scope], tests[case["test"]] * -1, case, {})
    for case in (case for claim in run["claims"] for case in claim["cases"]):
        given = {name: tests[name] * (1 if side else -1) for name, side in case["given"].items()}
        shares = [number(share) for share in case["shares"]]
        left = total(scope.form(f) * s for f, s in zip(case["left"], shares, strict=True))
        mean = f", for the mean with the weights {', '.join(map(shown, shares))}" * (
            len(shares) > 1
        )
        yield f"Proof that {checker.claimed(case)}{mean}:"
        right = scope.form(case["right"]) * (number(case["factor"]) * sum(shares))
        yield from _sum([scope], right - left, case, given)


def _stages(functions: checker.Functions, stages: Json) -> Iterator[str]:
    for k, stage in enumerate(stages):
        now, following = checker.begin(functions, stage), stages[min(k + 1, len(stages) - 1)]
        V, name = now.form(stage["potential"]), f"V{k}" if len(stages) > 1 else "V"
        if "quantity" in stage:
            yield f"Proof that {written(stage['quantity'])} ≤ {name}:"
            yield from _sum([now], V - now.form(stage["quantity"]), stage["above"], {})
        if "outcomes" in stage:
            after = checker.successors(now, stage, following)
            allowed = V * number(stage["rate"]) + now.form(stage.get("noise", []))
            expected = total(scope.form(following["potential"]) * p for p, scope in after)
            yield f"Proof of the step from {name}, where a name with 'k is taken after outcome k:"
            yield from _sum([now, *(s for _, s in after)], allowed - expected, stage["falls"], {})


def proof(data: Json) -> Iterator[str]:
    functions = checker.Functions(data["class"])
    yield from checker.described(data)
    yield (
        "In each proof, the right side less the left is a weighted sum of inequalities that hold "
        "on the class, plus squares. A point is named by its gradient, and x* by *."
    )
    if functions.averaged:
        yield f"v~ is the deviation of v from v[mean], over the {functions.averaged}."
    if functions.averaged and (weight := checker.World(functions).drawn.weight) != 1:
        yield f"A product of two deviations that the draw causes has the factor {shown(weight)}."
    if "run" in data:
        yield from _run(functions, data["run"])
    yield from _stages(functions, data.get("stages", []))


def _escaped(character: str) -> str:
    if character in _SYMBOLS:
        return rf"\ensuremath{{{{}}{_SYMBOLS[character].strip()}{{}}}}"
    if character == "~":
        return r"\ensuremath{{}^\sim}"
    # Nothing else that could be a command gets through.
    return character if re.fullmatch(r"[A-Za-z0-9 ,.:;()\[\]=+/-]", character) else "?"


def latex(lines: Iterable[str]) -> str:
    body = []
    for line in lines:
        indent = r"\leftskip=2em " * line.startswith(" ")
        words = "".join(map(_escaped, line.strip()))
        words = re.sub(r"(?<![A-Za-z0-9.])([a-z])([0-9]+)\b", r"$\1_{\2}$", words)
        body.append(rf"{{{indent}\noindent\hangindent=2em {words}\par}}")
    return "\n".join([r"\begin{flushleft}", *body, r"\end{flushleft}"]) + "\n"
