"""Methods that draw a sample or a coordinate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import vrjax as vr
from experiments.examples import point_saga
from experiments.pepit.common import MU, L, Posed, State, after, distance, example, gap, squared

FOLDER = "stochastic_and_randomized_convex_minimization"
SUMS = ("samples", "smoothness", "strongly convex samples")


class SGD(NamedTuple):
    step_size: float

    def init(self, problem, x0):
        return State(x0, (), jnp.zeros((), int))

    def randomness(self, problem):
        return vr.draws.sample()

    def update(self, problem, state, i):
        return State(state.x - self.step_size * problem.sample_grad(state.x, i), (), state.k + 1)


class RandomCoordinate(SGD):
    def randomness(self, problem):
        return vr.draws.coordinate()

    def update(self, problem, state, j):
        x = state.x.at[j].add(-self.step_size * problem.partial(state.x, j))
        return State(x, (), state.k + 1)


class Stored(NamedTuple):
    x: jax.Array
    points: jax.Array


class SAGA(NamedTuple):
    """As in its paper, it stores the points and not their gradients."""

    step_size: float

    def init(self, problem, x0):
        return Stored(x0, jnp.tile(x0, (problem.n, 1)))

    def randomness(self, problem):
        return vr.draws.sample()

    def update(self, problem, state, i):
        old = jax.vmap(problem.sample_grad)(state.points, jnp.arange(problem.n))
        v = state.x - self.step_size * (problem.sample_grad(state.x, i) - old[i] + old.mean(0))
        return Stored(problem.prox(v, self.step_size), state.points.at[i].set(state.x))


@example(f"{FOLDER}.sgd", L=L, mu=MU, gamma=1 / L, v=2.0, R=0.5, n=3)
def sgd(L: float, mu: float, gamma: float, v: float, R: float, n: int) -> Posed:
    """A claim has one bound, so it weighs the limits R on the distance and v on the noise at x*.

    Any weights give an upper bound. These are the slopes of the worst case, for γ = 1/L.
    """
    a, b = ((1 - gamma * mu) * R) ** 2, (gamma * v) ** 2
    root = (a**2 + 4 * a * b) ** 0.5
    share = 1 - b * (1 + a / root) / ((a + root) / 2 + b)

    def start(s, state):
        noise = squared(point_saga.gradients(s.problem, s.x_star)) / n
        return share * distance(s, state) / R**2 + (1 - share) * noise / v**2

    return after(1, SGD(gamma), distance, start, (*SUMS, "no penalty"), L=L, mu=mu, samples=n)


@example(f"{FOLDER}.sgd_overparametrized", L=L, mu=MU, gamma=1 / L, n=3)
def sgd_interpolating(L: float, mu: float, gamma: float, n: int) -> Posed:
    needs = (*SUMS, "interpolation", "no penalty")
    return after(1, SGD(gamma), distance, needs=needs, L=L, mu=mu, samples=n)


@example(f"{FOLDER}.saga", L=L, mu=MU, n=3)
def saga(L: float, mu: float, n: int) -> Posed:
    """Defazio, Bach and Lacoste-Julien 2014, at every state."""
    gamma = 1 / (2 * (mu * n + L))

    def value(s, state):
        def height(point, i):
            tangent = s.problem.sample_grad(s.x_star, i) @ (point - s.x_star)
            return s.problem.sample_value(point, i) - s.problem.sample_value(s.x_star, i) - tangent

        heights = jax.vmap(height)(state.points, jnp.arange(n))
        return heights.mean() + distance(s, state) / (2 * gamma * (1 - gamma * mu) * n)

    theorem = vr.Theorem("example", SAGA(gamma), value, rate=lambda s: 1.0, needs=SUMS)
    return theorem, {"steps": 1, "L": L, "mu": mu, "samples": n}


@example(f"{FOLDER}.point_saga", L=L, mu=MU, n=3)
def proximal_saga(L: float, mu: float, n: int) -> Posed:
    """Defazio 2016, at every state."""
    theorem = point_saga.theorem.replace(rate=lambda s: 1.0)
    return theorem, {"steps": 1, "L": L, "mu": mu, "samples": n}


@example(f"{FOLDER}.randomized_coordinate_descent_smooth_convex", L=L, gamma=1 / L, d=3, t=5)
def random_coordinates(L: float, gamma: float, d: int, t: int) -> Posed:
    """The potential of Taylor and Bach 2019, into step t."""

    def value(s, state):
        return (1 + (t - 1 + state.k) * gamma * L / d) * gap(s, state) + L / 2 * distance(s, state)

    return after(1, RandomCoordinate(gamma), value, value, L=L, coordinates=d)


@example(
    f"{FOLDER}.randomized_coordinate_descent_smooth_strongly_convex", L=L, mu=MU, gamma=0.5, d=3
)
def random_coordinates_strongly_convex(L: float, mu: float, gamma: float, d: int) -> Posed:
    return after(1, RandomCoordinate(gamma), distance, L=L, mu=mu, coordinates=d)
