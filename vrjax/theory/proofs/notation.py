"""A Lyapunov function as text, in the names of the state's fields."""

from collections.abc import Iterable

import numpy as np

from vrjax.theory.proofs.reading.oracle import PENALTY
from vrjax.theory.proofs.states import States

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def _numbered(letter: str, k: int) -> str:
    return f"{letter}{k}".translate(_SUBSCRIPTS)


def _sum(coefficients: Iterable[float], names: list[str]) -> str:
    terms = []
    for c, name in zip(coefficients, names, strict=False):
        if c:
            size = f"{abs(c):.6g}·"
            terms.append(f"{'−' if c < 0 else '+'} {size * (size != '1·')}{name}")
    return " ".join(terms).removeprefix("+ ") or "0"


def written(states: States, rest: np.ndarray, P: np.ndarray, heights: dict[int, float]) -> str:
    """V, where `rest` has each coordinate's resting value and `heights` each question's weight."""
    recursion, n = states.recursion, states.functions.samples
    f = [_numbered("f", i) if n > 1 else "f" for i in range(n)] + ["h"]
    names = ["x", *(slot.name for slot in recursion.slots)]
    units = np.where(np.arange(recursion.size) < len(names), 1, states.functions.L)
    if np.count_nonzero(recursion.x) == 1 and recursion.x.sum() == 1:
        names[recursion.x.argmax()] = "x"
    letters: dict[str, str] = {}  # For each point that is asked about and not stored.
    points = []
    for i, step, row in recursion.questions:
        point = "x" if np.array_equal(row, recursion.x) else _sum(row / units, names)
        point = f"prox({step:.6g}·{f[i]}, {point})" if step else point
        if point not in names:
            point = letters.setdefault(point, _numbered("u", len(letters) + 1))
        points.append(point)
        names.append(f"{'∂' if i == PENALTY else '∇'}{f[i]}({point})")
    stars, lines = ["x*", *(f"∇{name}(x*)" for name in f[:n])], []
    for k, (pivot, resting) in enumerate(zip(states.pivots, rest, strict=True), 1):
        # With no penalty, the last gradient at x* is minus the sum of the others.
        if 1 < len(resting) == n and np.allclose(resting, np.r_[0, -np.ones(n - 1)], 1e-9, 0):
            resting = np.eye(n + 1)[n]
        lines.append(f"{_numbered('z', k)} = {_sum(np.r_[1, -resting], [names[pivot], *stars])}")
    lines += [f"{letter} = {point}" for point, letter in letters.items()]
    lines += ["D(f, u) = f(u) − f(x*) − ⟨∇f(x*), u − x*⟩"] * bool(heights)
    if states.functions.penalty:
        lines.append("∂h(u) is the subgradient that the prox finds, and ∇h(x*) = −∇f(x*)")
    terms = [f"D({f[recursion.questions[j].function]}, {points[j]})" for j in heights]
    total = _sum([1, *heights.values()], ["Σ P[a, b]·⟨z_a, z_b⟩", *terms])
    matrix = ["".join(f"{entry:14.7g}" for entry in row) for row in P]
    return "\n".join([f"V = {total}, where", *(f"  {line}" for line in [*lines, "P ="]), *matrix])
