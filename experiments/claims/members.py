"""Many functions of a class at once, in NumPy. They share no code with the proofs."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

import vrjax as vr

D, GENES = 2, 14


@dataclasses.dataclass(frozen=True)
class Functions:
    """A class. `kind` is "convex" for the smooth convex one, and otherwise what sets it apart."""

    kind: str = "convex"
    L: float = 1.0
    mu: float = 0.0
    samples: int = 1
    each: bool = False
    penalty: bool = False
    G: float = 0.0
    M: tuple[float, ...] = ()

    @property
    def needs(self) -> tuple[str, ...]:
        own = {
            "non-convex": ["lipschitz gradient"],
            "non-smooth": [],
            "lipschitz": ["lipschitz"],
            "polyak-lojasiewicz": ["polyak-lojasiewicz"],
            "convex": ["smoothness"],
            "coordinates": ["smoothness"],
        }.get(self.kind, ["smoothness", self.kind])
        own += ["no penalty"] * (not self.penalty) + ["samples"] * (self.samples > 1)
        return (*own, *["strongly convex samples"] * self.each)

    @property
    def arguments(self) -> dict[str, Any]:
        """For `vr.worst_case`."""
        own: dict[str, Any] = {
            "non-convex": {"L": self.L},
            "non-smooth": {},
            "lipschitz": {"G": self.G},
            "coordinates": {"M": self.M} if self.M else {"L": self.L, "mu": self.mu},
        }.get(self.kind, {"L": self.L, "mu": self.mu})
        own |= {"coordinates": D} if self.kind == "coordinates" else {}
        return own | {"samples": self.samples, "penalty": self.penalty}


def _share(gene: np.ndarray) -> np.ndarray:
    """From 0 to 1, and often at an end, as worst cases are."""
    return np.clip(0.5 + gene, 0, 1)


def _size(gene: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(2 * gene, -9, 5))


def pieces(u: Any, knots: Any, slopes: Any, xp: Any = np) -> tuple[Any, Any]:
    """φ and φ′ at u ≥ 0, where φ′ starts at 0 and has three slopes. The first axis is the piece."""
    lengths = xp.minimum(u, knots[0]), xp.clip(u - knots[0], 0, knots[1])
    value = slope = 0 * u
    for length, curve in zip((*lengths, xp.maximum(u - sum(knots), 0)), slopes, strict=True):
        value, slope = value + length * (slope + curve * length / 2), slope + curve * length
    return value, slope


class Members:
    """fᵢ(x) = Σⱼ (φᵢⱼ + wⱼ)(|Ax|ⱼ) + ⟨tᵢ + g, x⟩ and h = Σⱼ λⱼ|xⱼ|, with x* = 0 and F* = 0.

    Any real `genes`, of shape (GENES, samples, members, D), give functions of the class.
    """

    def __init__(self, c: Functions, genes: np.ndarray, scale: float = 1.0) -> None:
        self.functions, common = c, genes[:, 0]
        if c.kind == "bounded variance":
            genes = np.concatenate([genes[:5, :1].repeat(c.samples, 1), genes[5:]])
        low = np.full(genes.shape[1:], c.mu, genes.dtype)
        if c.samples > 1 and not c.each and c.kind != "bounded variance":
            spread = _share(genes[5]) - _share(genes[5]).mean(0)
            low += spread * min(2 * c.mu, c.L - c.mu) / max(1, 2 - 2 / c.samples)
        self.knots = scale * _size(genes[3:5] - 0.5)
        self.slopes = low + (c.L - low) * _share(genes[:3])
        self.kinks = np.zeros_like(common[0])
        self._bend(genes, scale)
        angle = np.clip(np.abs(common[7, :, 0]) - 0.3, 0, None)
        turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        self.A = np.moveaxis(np.array(turn), -1, 0)
        if c.M:
            along = (self.A**2 * (self.slopes.max((0, 1)) + 1e-9)[:, :, None]).sum(1)
            self.A = self.A * np.sqrt(np.array(c.M) / along)[:, None, :]
        tilts = scale * c.L * np.sign(genes[8]) * np.expm1(np.minimum(2 * abs(genes[8]), 5))
        self.tilts = (tilts - tilts.mean(0)) * (c.kind not in ("interpolation", "lipschitz"))
        self.strength = scale * c.L * _size(common[9]) * (common[10] > -0.7) * c.penalty
        self.pull = self.strength * (2 * _share(common[11]) - 1)
        self.x0 = scale * np.sign(common[12]) * _size(common[13] / 2)
        self.x0[:, 1] *= abs(common[12, :, 1]) > 0.6

    def _bend(self, genes: np.ndarray, scale: float) -> None:
        c, slopes = self.functions, self.slopes
        if c.kind in ("quadratic", "non-smooth"):
            slopes[1:] = slopes[0]
        if c.kind == "non-smooth":
            self.kinks = scale * _size(genes[6, 0])
        if c.kind == "lipschitz":
            slopes[:] = 0
            first = _share(genes[6, 0, :, 0])
            self.kinks = c.G * np.sqrt(np.stack([first, 1 - first], 1))
        if c.kind in ("non-convex", "polyak-lojasiewicz"):
            # ‖φ′‖² − 2μφ is monotone on each piece, so it is enough to look at the knot.
            bent = np.stack([slopes[0], c.L * (2 * _share(genes[1]) - 1), slopes[2]])
            value, slope = pieces(self.knots.sum(0), self.knots, bent)
            self.slopes = np.where((slope >= 0) & (slope**2 >= 2 * c.mu * value), bent, slopes)

    def _turned(self, x: np.ndarray) -> np.ndarray:
        return (self.A * x[:, None, :]).sum(2)

    def _back(self, u: np.ndarray) -> np.ndarray:
        return (self.A * u[:, :, None]).sum(-2)

    def _curved(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u = self._turned(x)
        value, slope = pieces(abs(u), self.knots, self.slopes)
        return (value + self.kinks * abs(u)).sum(-1), np.sign(u) * (slope + self.kinks)

    def sample_grad(self, x: np.ndarray, i: int) -> np.ndarray:
        return self._back(self._curved(x)[1][i]) + self.tilts[i] + self.pull

    def grad(self, x: np.ndarray) -> np.ndarray:
        return self._back(self._curved(x)[1].mean(0)) + self.pull

    def gap(self, x: np.ndarray) -> np.ndarray:
        linear = (self.strength + self.pull * np.sign(x)) * abs(x)
        return self._curved(x)[0].mean(0) + linear.sum(1)

    def bregman(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """f(x) − f(y) − ⟨∇f(y), x − y⟩."""
        (there, _), (here, slope) = self._curved(x), self._curved(y)
        return (there - here - (slope * self._turned(x - y)).sum(-1)).mean(0)

    def prox(self, x: np.ndarray, step: Any) -> np.ndarray:
        return np.sign(x) * np.maximum(abs(x) - step * self.strength, 0)

    def prox_f(self, x: np.ndarray, step: float) -> np.ndarray:
        """Only for the classes that are not smooth, where φ is a parabola."""
        u = self._turned(x)
        u = np.sign(u) * np.maximum(abs(u) - step * self.kinks, 0)
        return self._back(u / (1 + step * self.slopes[0, 0]))

    @property
    def variance(self) -> np.ndarray:
        return (self.tilts**2).sum(-1).mean(0)

    def problem(self, m: int) -> vr.Problem:
        """Member m of a smooth convex class, for vrjax's own refuters."""
        c = self.functions
        own = self.knots[:, :, m].swapaxes(0, 1), self.slopes[:, :, m].swapaxes(0, 1)
        data = (*own, self.A[[m] * c.samples], self.tilts[:, m] + self.pull[m])
        return vr.finite_sum(
            _loss,
            tuple(np.asarray(part, float) for part in data),
            np.asarray(self.x0[m], float),
            penalty=vr.L1(np.asarray(self.strength[m], float)) if c.penalty else None,
            smoothness=c.L,
            strong_convexity=np.full(c.samples, c.mu) if c.each else c.mu,
        )


def _loss(x: Any, example: Any) -> Any:
    knots, slopes, A, tilt = example
    return pieces(jnp.abs(A @ x), knots, slopes, jnp)[0].sum() + tilt @ x
