"""Solvers, each as a function from a budget to a solution, on the storage that suits it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import vrjax as vr
from experiments.common import recent_sklearn, strength
from experiments.tasks import Task

# A budget runs from 0 up. Each unit triples the iterations, or takes two digits off a tolerance.
Solver = Callable[[float], np.ndarray]
# Gives None for a problem that it does not take. Converting the storage happens here, untimed.
Builder = Callable[[Task], Solver | None]

MOST_COLUMNS = 2500  # For a solver that holds a d × d matrix.
MOST_CELLS = 2e7  # For a dense copy of sparse data.


def _iterations(budget: float) -> int:
    return round(3 ** (budget + 1))


def tolerance(budget: float) -> float:
    return 10.0 ** -(2 * budget + 2)


def _fitted(model: Any, X: Any, task: Task, y: np.ndarray | None = None) -> np.ndarray:
    model.fit(X, task.y if y is None else y)
    x = np.reshape(model.coef_, (task.classes, -1)).T
    return np.vstack([x, np.reshape(model.intercept_, (1, -1))]) if task.intercept else x


def ours(task: Task) -> Solver:
    return lambda budget: np.asarray(vr.solve(task.problem(), tol=tolerance(budget)).x)


def _stopping(solver: str, budget: float) -> dict[str, Any]:
    if solver in ("saga", "lbfgs"):
        return {"solver": solver, "tol": 1e-300, "max_iter": _iterations(budget)}
    return {"solver": solver, "tol": tolerance(budget), "max_iter": 200}


def logistic(solver: str, budget: float, **options: Any) -> Any:
    from sklearn.linear_model import LogisticRegression

    # liblinear penalises its intercept, but on so long a column it hardly matters.
    options |= {"intercept_scaling": 1e3} if solver == "liblinear" else {}
    return LogisticRegression(random_state=0, **_stopping(solver, budget), **options)


def scikit_learn(solver: str, kinds: str, task: Task) -> Solver | None:
    from sklearn.linear_model import PoissonRegressor

    gram = solver in ("newton-cholesky", "newton-cd-gram")
    too_wide = gram and task.X.shape[1] * task.classes > MOST_COLUMNS
    absent = solver == "liblinear" if recent_sklearn() else solver.startswith("newton-cd")
    if task.kind not in kinds.split() or too_wide or absent:
        return None
    X = task.by_columns if solver == "newton-cd" else task.X

    def fit(budget: float) -> np.ndarray:
        options: dict[str, Any] = {"fit_intercept": task.intercept}
        if task.kind == "poisson":
            model = PoissonRegressor(alpha=task.level, **options, **_stopping(solver, budget))
        else:
            options |= strength(len(task.y) * task.level)
            model = logistic(solver, budget, l1_ratio=float(task.kind == "l1"), **options)
        return _fitted(model, X, task)

    return fit


def ridge(task: Task) -> Solver | None:
    from sklearn.linear_model import Ridge

    def fit(budget: float) -> np.ndarray:
        model = Ridge(len(task.y) * task.level, fit_intercept=task.intercept, tol=tolerance(budget))
        return _fitted(model, task.X, task)

    return fit if task.kind == "ridge" else None


def lasso(precompute: bool, task: Task) -> Solver | None:
    from sklearn.linear_model import Lasso

    if task.kind != "lasso" or (precompute and (task.sparse or task.X.shape[1] > MOST_COLUMNS)):
        return None
    X, options = task.by_columns, {"fit_intercept": task.intercept, "precompute": precompute}
    # Its tolerance is on the duality gap, which lags far behind the gap itself.
    return lambda budget: _fitted(
        Lasso(task.level, tol=10 * tolerance(budget), max_iter=10**5, **options), X, task
    )


def glum(task: Task) -> Solver | None:
    from glum import GeneralizedLinearRegressor

    family = {"squared": "normal", "logistic": "binomial", "poisson": "poisson"}.get(task.loss)
    if family is None or task.X.shape[1] > MOST_COLUMNS:
        return None
    X, y = task.by_columns, (task.y + 1) / 2 if family == "binomial" else task.y
    options = {"family": family, "alpha": task.level, "l1_ratio": float(task.penalty == "l1")}

    def fit(budget: float) -> np.ndarray:
        stop = {"gradient_tol": tolerance(budget), "max_iter": _iterations(budget)}
        model = GeneralizedLinearRegressor(fit_intercept=task.intercept, **options, **stop)
        return _fitted(model, X, task, y)

    return fit


def cyanure(task: Task) -> Solver | None:
    from cyanure.estimators import Classifier, Regression

    if task.loss not in ("squared", "logistic"):
        return None
    kind = Regression if task.loss == "squared" else functools.partial(Classifier, loss="logistic")
    options = {"penalty": task.penalty, "lambda_1": task.level, "fit_intercept": task.intercept}

    def fit(budget: float) -> np.ndarray:
        stop = {"max_iter": _iterations(budget), "tol": 1e-16, "duality_gap_interval": 10**4}
        return _fitted(kind(verbose=False, **options, **stop), task.X, task)

    return fit


def skglm(task: Task) -> Solver | None:
    if task.penalty != "l1":
        return None
    from skglm import Lasso, SparseLogisticRegression

    kind, X = Lasso if task.kind == "lasso" else SparseLogisticRegression, task.by_columns

    def fit(budget: float) -> np.ndarray:
        model = kind(task.level, fit_intercept=task.intercept, tol=tolerance(budget), max_iter=100)
        return _fitted(model, X, task)

    return fit


def jaxopt(task: Task) -> Solver | None:
    if task.intercept or task.kind not in ("l2", "l1", "lasso"):
        return None
    from jax.experimental.sparse import BCOO
    from jaxopt import ProximalGradient, prox

    def smooth(x: Any, X: Any, y: Any) -> Any:
        z = X @ x
        return jnp.mean((z - y) ** 2 / 2 if task.kind == "lasso" else jax.nn.softplus(-y * z))

    @jax.jit
    def run(iterations: int, X: Any, y: Any) -> Any:
        shrink = prox.prox_ridge if task.kind == "l2" else prox.prox_lasso
        solver = ProximalGradient(
            smooth, shrink, maxiter=iterations, tol=0, implicit_diff=False, unroll=False
        )
        return solver.run(jnp.zeros(X.shape[1]), task.level, X, y).params

    X, y = (
        BCOO.from_scipy_sparse(task.X) if task.sparse else jnp.asarray(task.X),
        jnp.asarray(task.y),
    )
    jax.block_until_ready(run(1, X, y))  # It compiles for each shape, and that is not timed.
    return lambda budget: np.asarray(run(_iterations(budget), X, y))


def densely(build: Builder, task: Task) -> Solver | None:
    """The same solver on a dense copy of sparse data, where matrix products may be faster."""
    small = task.sparse and np.prod(task.X.shape) <= MOST_CELLS
    return build(task.densified) if small else None


PEERS: dict[str, Builder] = {
    name: functools.partial(scikit_learn, name, kinds)
    for name, kinds in {
        "saga": "l2 l1 multinomial",
        "lbfgs": "l2 poisson multinomial",
        "liblinear": "l2 l1",
        "newton-cg": "l2 multinomial",
        "newton-cholesky": "l2 poisson multinomial",
        "newton-cd": "l1",
        "newton-cd-gram": "l1",
    }.items()
} | {
    "Ridge": ridge,
    "Lasso": functools.partial(lasso, False),
    "Lasso(precompute)": functools.partial(lasso, True),
    "glum": glum,
    "cyanure": cyanure,
    "skglm": skglm,
    "jaxopt": jaxopt,
}
PEERS |= {
    f"{name}, dense": functools.partial(densely, PEERS[name])
    for name in ("newton-cholesky", "newton-cd-gram", "Lasso(precompute)", "glum")
}
