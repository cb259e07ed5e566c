"""The arguments of `interpolated`: for a function through given points, or for a simple one."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vrjax.checker import Sum, World
from vrjax.theory.classes.functions import FunctionClass

Fields = dict[str, Any]
PARABOLAS, COUPLED, HUBERS = 16, 200, 60


def has_points(functions: FunctionClass) -> bool:
    """Whether points that meet the inequalities of the class have a function through them."""
    c = functions
    return not (c.coordinates or c.averaged or (c.samples > 1 and "bounded variance" in c.has))


def _smooth(c: FunctionClass, x: np.ndarray, g: np.ndarray, f: np.ndarray) -> Fields:
    least = c.mu if "convex" in c.has else -c.L
    width = c.L - least or 1.0
    g, f = (g - least * x) / width, (f - least / 2 * (x**2).sum(-1)) / width
    # With costs of at least these, x* is the exact minimiser.
    floor = 0 if "convex" in c.has else ((x - g) ** 2).sum(-1) / 2
    fields = {"centres": x - g, "costs": np.maximum(f - (g**2).sum(-1) / 2, floor)}
    return fields | ({} if "convex" in c.has else {"least": least, "lacking": ["smoothness"]})


def _kinked(mu: float, x: np.ndarray, g: np.ndarray, f: np.ndarray) -> Fields:
    g, f = g - mu * x, f - mu / 2 * (x**2).sum(-1)
    return {"slopes": g, "depths": np.maximum((x * g).sum(-1) - f, 0)}


def _quadratic(c: FunctionClass, x: np.ndarray, g: np.ndarray) -> Fields:
    """g − m·x = w·Kx, with m the middle curvature. Any contraction K is fitted, then bounded."""
    middle, width = (c.L + c.mu) / 2, (c.L - c.mu) / 2 or 1.0
    K = np.linalg.lstsq(x, (g - middle * x) / width, 1e-6)[0]
    seen = np.linalg.pinv(x, 1e-6) @ x
    # Symmetry fixes the rows off the points' span, and this corner keeps the norm at most 1.
    inside, across = seen @ (K + K.T) @ seen / 2, K @ (np.eye(len(K)) - seen)
    corner = across.T @ inside @ np.linalg.pinv(np.eye(len(K)) - inside @ inside, 1e-7) @ across
    sizes, directions = np.linalg.eigh(inside + across + across.T - corner)
    return {"hessian": directions * np.clip(middle + width * sizes, c.mu, c.L) @ directions.T}


def through(
    c: FunctionClass, world: World, vectors: Mapping[str, np.ndarray], values: Mapping[str, float]
) -> Fields:
    """A function of a narrow class through the points whose unknowns have these numbers."""
    zero = 0 * next(iter(vectors.values()), np.zeros(1))

    def real(v: Sum) -> np.ndarray:
        terms = ((a, w * e) for (_, name), w in v.items() for a, e in world.expanded[name].items())
        return sum((float(w) * vectors.get(a, zero) for a, w in Sum.of(terms).items()), zero)

    def points(function: str) -> list[tuple[np.ndarray, np.ndarray, float]]:
        own = ((p, name) for name, p in world.points.items() if p.function == function)
        return [(zero, zero, 0.0)] + [
            (real(p.x), real(p.g), values.get(name, 0.0))
            for p, name in own
            if f"{name}|" in vectors
        ]

    names = world.c.samples or ["f"]
    each = [points(name) for name in names]
    # The first point is x*, and repeating it changes nothing.
    each = [one + one[:1] * (max(map(len, each)) - len(one)) for one in each]
    x, g, f = (np.array([[p[k] for p in one] for one in each]) for k in range(3))
    slope = real(world.stars["s*"])
    tilts = np.array([slope + real(world.slope(name)) for name in names])
    heights = [values.get(f"{name}(x*)", 0.0) + values.get("h(x*)", 0.0) for name in names]
    fields = {"x0": real(Sum({("", "x0|"): 1}) + world.stars["x*"]), "L": c.L, "mu": c.mu}
    fields |= {"x_star": real(world.stars["x*"]), "heights": np.array(heights), "tilts": tilts}
    if "quadratic" in c.has:
        fields |= _quadratic(c, x.reshape(-1, len(zero)), g.reshape(-1, len(zero)))
    elif "smooth" in c.has and not c.G:
        fields |= _smooth(c, x, g, f)
    else:
        if c.G:  # The solver's slopes may be a little too long.
            whole = g + tilts[:, None]
            lengths = np.linalg.norm(whole, axis=-1, keepdims=True)
            g = whole / np.maximum(lengths / c.G, 1) - tilts[:, None]
            fields["G"] = np.maximum(c.G, np.linalg.norm(tilts, axis=-1).max())
        fields |= _kinked(c.mu, x, g, f) | {"lacking": ["smoothness", "lipschitz gradient"]}
    if c.penalty:
        pieces = map(np.array, zip(*points("h"), strict=True))
        fields["penalty"] = {"tilt": -slope, **_kinked(0.0, *pieces)}
    return fields


def _hessians(c: FunctionClass, d: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Hessians of the class with a start for each: diagonal ones, and then coupled ones."""
    widths = np.minimum(c.M or np.inf, c.L) * np.ones(d) - c.mu
    for share in [0, *np.geomspace(1e-7, 1, PARABOLAS)]:
        for start in (1.0, 1e8, 1e-8, 0.0):
            yield np.diag(c.mu + share * widths), np.full(d, start)
    rng = np.random.default_rng(0)
    for turn in range(COUPLED * (1 < d <= 8)):
        rows = rng.standard_normal((d, 1 + turn % 2))
        shares = np.minimum(rng.uniform(0, 2, d), 1)
        rows *= (np.sqrt(widths * shares) / np.linalg.norm(rows, axis=1))[:, None]
        scale = min(1, (c.L - c.mu) / (np.linalg.norm(rows, 2) ** 2 or 1))
        yield c.mu * np.eye(d) + scale * rows @ rows.T, rng.standard_normal(d)


def simple_members(c: FunctionClass) -> Iterator[Fields]:
    """Quadratics of the class, near and far and with a steep penalty, and Huber functions."""
    d, n = c.coordinates or 1, c.samples
    noise = np.cos(np.arange(n))[:, None] * np.ones(d) * c.L * ("interpolation" not in c.has)
    fields = {"L": c.L, "mu": c.mu, "x_star": np.zeros(d), "heights": np.zeros(n)}
    fields |= {"tilts": noise - noise.mean(0)} | ({"M": np.array(c.M)} if c.M else {})
    for hessian, start in () if c.G else _hessians(c, d):
        yield fields | {"x0": start, "hessian": hessian}
    for slope in (1.0, 1e8, 1e16) * (c.penalty and not c.G):
        yield fields | {"x0": np.ones(d), "hessian": c.mu * np.eye(d), "l1": c.L * slope}
    if d == 1 and not c.has & {"quadratic", "lipschitz", "bounded variance"}:
        centres = np.tile([[0.0], [1e3], [-1e3]], (n, 1, 1))
        for knot in np.geomspace(1e-5, 1, HUBERS):
            yield fields | {
                "x0": np.ones(1),
                "centres": centres,
                "costs": knot * abs(centres[..., 0]),
            }
