"""`worst_case` beside PEPit: random methods."""

import numpy as np
import pytest
from linear_methods import Momentum, claim

import vrjax as vr

PEPit = pytest.importorskip("PEPit")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.mark.parametrize("seed", range(12))
def test_random_momentum_methods(seed):
    from PEPit.functions import SmoothStronglyConvexFunction

    rng = np.random.default_rng(seed)
    L, steps, by_value = 10 ** rng.uniform(-1, 1), int(rng.integers(1, 7)), seed % 2
    mu = L * rng.uniform(0, 0.3) * (seed % 3 > 0)
    a, b, c = rng.uniform([0.1 / L, 0, 0], [1.8 / L, 0.8, 0.8])
    pep = PEPit.PEP()
    f = pep.declare_function(SmoothStronglyConvexFunction, mu=mu, L=L)
    star, x = f.stationary_point(), pep.set_initial_point()
    pep.set_initial_condition((x - star) ** 2 <= 1)
    last = x
    for _ in range(steps):
        x, last = x + b * (x - last) - a * f.gradient(x + c * (x - last)), x
    pep.set_performance_metric(f(x) - f(star) if by_value else (x - star) ** 2)
    theorem = claim(Momentum(a, b, c), gap if by_value else None, lambda s, k: 1e3 * R2(s, k))
    found = vr.worst_case(theorem, L=L, mu=mu, steps=steps)
    assert 1e3 * found.ratios[-1] == pytest.approx(
        pep.solve(verbose=0, solver="CLARABEL"), rel=1e-4
    )


def gap(s, state):
    return s.gap(state.x)


def R2(s, k):
    return s.distance(s.x0)
