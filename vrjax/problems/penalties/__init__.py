"""Penalties h and their proximal maps, prox(x, γ) = argmin h(u) + ‖u − x‖²/(2γ)."""

from vrjax.problems.penalties.base import AnyPenalty, Custom, Penalty, adopt, default_start
from vrjax.problems.penalties.coupled import Ball, GroupL1, Simplex
from vrjax.problems.penalties.separable import L1, Box, ElasticNet, l1_norm, soft

__all__ = [
    "L1",
    "AnyPenalty",
    "Ball",
    "Box",
    "Custom",
    "ElasticNet",
    "GroupL1",
    "Penalty",
    "Simplex",
    "adopt",
    "default_start",
    "l1_norm",
    "soft",
]
