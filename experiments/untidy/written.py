"""The losses as a user would write them, with no special care for rounding."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.nn import softplus

from experiments.untidy.cases import POWERS


@functools.cache
def written(name: str, width: float) -> Callable[[Array, Array], Array]:
    def rounded(excess: Array) -> Array:
        return jnp.where(excess < width, excess**2 / 2, width * (excess - width / 2))

    def tweedie(z: Array, y: Array) -> Array:
        p = POWERS["tweedie"]
        return jnp.exp((2 - p) * z) / (2 - p) - y * jnp.exp((1 - p) * z) / (1 - p)

    return {
        "squared": lambda z, y: (z - y) ** 2 / 2,
        "huber": lambda z, y: rounded(jnp.abs(z - y)),
        "smoothed_hinge": lambda z, y: rounded(jnp.maximum(1 - y * z, 0)) / width,
        "logistic": lambda z, y: softplus(-y * z),
        "binomial": lambda z, y: softplus(z) - y * z,
        "poisson": lambda z, y: jnp.exp(z) - y * z,
        "gamma": lambda z, y: z + y * jnp.exp(-z),
        "tweedie": tweedie,
        "softplus_poisson": lambda z, y: softplus(z) - y * jnp.log(softplus(z)),
    }[name]
