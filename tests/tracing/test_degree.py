"""The degree that the walker finds, on functions whose degree is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from vrjax.problems.penalties import soft
from vrjax.tracing.degree import MORE, Fact, facts
from vrjax.tracing.walker import Code

A = np.array([[2.0, 1.0], [0.5, 3.0]])


def halved_while(test, x):
    return lax.while_loop(test, lambda c: (c[0] + 1, c[1] / 2), (0, x))[1]


# Of x, where c is a number that does not depend on x.
CASES = {
    "product with a matrix": (lambda x, c: A @ x * jnp.sin(c) + 1, 1),
    "solve": (lambda x, c: jnp.linalg.solve(A * c, x), 1),
    "solve with x's matrix": (lambda x, c: jnp.linalg.solve(A * x, A[0]), MORE),
    "entries at a given place": (lambda x, c: x.at[c.astype(int)].add(x[0]), 1),
    "entry at x's place": (lambda x, c: jnp.asarray(A)[x[0].astype(int)], MORE),
    "threshold of 0": (lambda x, c: soft(x, c * 0), 1),
    "threshold": (lambda x, c: soft(x, c), MORE),
    "positive part": (lambda x, c: jnp.where(x > 0, x, 0), MORE),
    "negative part of another": (lambda x, c: jnp.where(x > 0, -x, 0) < 0, MORE),
    "branch on c": (lambda x, c: lax.cond(c > 0, jnp.negative, jnp.cumsum, x), 1),
    "branch on x": (lambda x, c: lax.cond(x[0] > 1e9, jnp.negative, jnp.cumsum, x), MORE),
    "loop up to c": (lambda x, c: halved_while(lambda s: s[0] < c, x), 1),
    "loop until x is small": (lambda x, c: halved_while(lambda s: s[1][0] > 1, x), MORE),
    "power by a loop": (lambda x, c: lax.fori_loop(0, 5, lambda _, y: y * x, x), MORE),
    "rounded": (lambda x, c: x.astype(jnp.float16).astype(float), MORE),
    "norm": (lambda x, c: jnp.linalg.norm(x), MORE),
    "squared norm": (lambda x, c: jnp.linalg.norm(x) ** 2 + x[0] ** 2.0, 2),
    "quotient": (lambda x, c: c / x, MORE),
}


@pytest.mark.parametrize("name", CASES)
def test_the_degree(name):
    function, degree = CASES[name]
    code = Code(jax.make_jaxpr(function)(jnp.ones(2), jnp.ones(())))
    assert facts(code, [Fact(1), Fact()])[0].degree == degree
