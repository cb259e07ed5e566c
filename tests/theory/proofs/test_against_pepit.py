"""`worst_case` beside PEPit: random methods, and PEPit's examples written from their papers."""

from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_methods import Momentum, Rule, claim

import vrjax as vr
from experiments.examples import point_saga

PEPit = pytest.importorskip("PEPit")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
QUIET = {"verbose": -1, "solver": "CLARABEL"}
L, MU, STEPS = 3.0, 0.3, 4
Q = MU / L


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


State = namedtuple("State", "x y t k")


class Three:
    """A method with two vectors and a number: (x, y, t) ← step(problem, x, y, t, k)."""

    def __init__(self, step, t=1.0):
        self.step, self.t = step, t

    def init(self, problem, x0):
        return State(x0, x0, jnp.asarray(self.t), jnp.asarray(0))

    def update(self, problem, state):
        return State(*self.step(problem, *state), state.k + 1)


def fista(problem, x, y, t, _):
    """Beck and Teboulle 2009, which with no penalty is Nesterov 1983."""
    ahead, after = problem.prox(y - problem.grad(y) / L, 1 / L), (1 + jnp.sqrt(1 + 4 * t**2)) / 2
    return ahead, ahead + (t - 1) / after * (ahead - x), after


def optimised(problem, x, y, t, k):
    """Kim and Fessler 2016, whose last step differs."""
    after = (1 + jnp.sqrt(1 + jnp.where(k == STEPS - 1, 8, 4) * t**2)) / 2
    ahead = x - problem.grad(x) / L
    return ahead + (t - 1) / after * (ahead - y) + t / after * (ahead - x), ahead, after


def item(problem, z, x, A, _):
    """The information-theoretic exact method, of Taylor and Drori 2022."""
    after = ((1 + Q) * A + 2 * (1 + jnp.sqrt((1 + A) * (1 + Q * A)))) / (1 - Q) ** 2
    y = z + A / ((1 - Q) * after) * (x - z)
    delta = ((1 - Q) ** 2 * after - (1 + Q) * A) / (2 * (1 + Q + Q * A))
    return z + delta * (Q * (y - z) - problem.grad(y) / L), y - problem.grad(y) / L, after


RHO, BETA = 1 - Q**0.5, (1 - Q**0.5) / (1 + Q**0.5)
TRIPLE = Momentum((1 + RHO) / L, RHO**2 / (2 - RHO), RHO**2 / ((1 + RHO) * (2 - RHO)))
PROXIMAL = Rule(lambda problem, x, _: problem.prox(x - 0.5 * problem.grad(x), 0.5))
EXAMPLES = {
    "gradient_descent": (claim(Momentum(1 / L, 0, 0), gap), {"gamma": 1 / L}),
    "accelerated_gradient_convex": (claim(Three(fista), gap), {"mu": 0}),
    "accelerated_gradient_strongly_convex": (
        claim(Momentum(1 / L, BETA, BETA), gap, lambda s, k: s.gap(s.x0) + MU / 2 * R2(s, k)),
        {"mu": MU},
    ),
    "heavy_ball_momentum": (
        claim(Momentum(0.2, 0.5, 0), gap, lambda s, k: s.gap(s.x0)),
        {"mu": MU, "alpha": 0.2, "beta": 0.5},
    ),
    "optimized_gradient": (claim(Three(optimised), gap), {}),
    "triple_momentum": (
        claim(TRIPLE, lambda s, t: s.gap(t.x + RHO**2 / (1 - RHO**2) * (t.x - t.last))),
        {"mu": MU},
    ),
    "information_theoretic": (claim(Three(item, 0.0)), {"mu": MU}),
    "proximal_gradient": (claim(PROXIMAL, needs="smoothness"), {"mu": MU, "gamma": 0.5}),
    "accelerated_proximal_gradient": (claim(Three(fista), gap, needs="smoothness"), {"mu": 0}),
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_pepits_deterministic_examples(name):
    from PEPit.examples import composite_convex_minimization as composite
    from PEPit.examples import unconstrained_convex_minimization as smooth

    theorem, options = EXAMPLES[name]
    theirs = getattr(composite if "proximal" in name else smooth, f"wc_{name}")
    loose = theorem.replace(bound=lambda s, k: 100 * theorem.bound(s, k))
    found = vr.worst_case(loose, L=L, mu=options.get("mu", 0), steps=STEPS)
    expected = theirs(L=L, n=STEPS, **options, **QUIET)[0]
    assert 100 * found.ratios[-1] == pytest.approx(expected, rel=1e-4)


Points = namedtuple("Points", "x points")


class PaperSAGA(point_saga.PointSAGA):
    """Defazio, Bach and Lacoste-Julien 2014, which stores the points and not the gradients."""

    def init(self, problem, x0):
        return Points(x0, jnp.tile(x0, (problem.n, 1)))

    def draw(self, problem, key, steps):
        return super().draw(problem, key, steps)

    def outcomes(self, problem):
        return super().outcomes(problem)

    def update(self, problem, state, i):
        old = jax.vmap(problem.sample_grad)(state.points, jnp.arange(problem.n))
        v = state.x - self.step_size * (problem.sample_grad(state.x, i) - old[i] + old.mean(0))
        return Points(problem.prox(v, self.step_size), state.points.at[i].set(state.x))


def test_pepits_saga():
    from PEPit.examples.stochastic_and_randomized_convex_minimization import wc_saga

    n = 3
    step = 1 / (2 * (MU * n + L))

    def potential(s, state):
        def height(point, i):
            value, slope = jax.value_and_grad(s.problem.sample_value)(s.x_star, i)
            return s.problem.sample_value(point, i) - value - slope @ (point - s.x_star)

        heights = jax.vmap(height)(state.points, jnp.arange(n))
        return heights.mean() + s.distance(state.x) / (2 * step * (1 - step * MU) * n)

    needs = ("samples", "strongly convex samples")
    theorem = vr.Theorem("saga", PaperSAGA(step), potential, rate=lambda s: 1.0, needs=needs)
    found = vr.worst_case(theorem, L=L, mu=MU, samples=n, steps=1)
    assert found.every_state == pytest.approx(wc_saga(L, MU, n, **QUIET)[0], rel=1e-4)


def test_pepits_point_saga():
    from PEPit.examples.stochastic_and_randomized_convex_minimization import wc_point_saga

    found = vr.worst_case(point_saga.theorem.replace(rate=lambda s: 1.0), L=L, mu=MU, steps=1)
    assert found.every_state == pytest.approx(wc_point_saga(L, MU, 3, **QUIET)[0], rel=1e-4)
