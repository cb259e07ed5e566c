"""A 5-fold `GridSearchCV` over ten l2 penalties on a9a, beside `LogisticRegression`'s solvers.

Each gets the smallest budget at which its fits close all but 1e-8 of their gap at x = 0, summed
over the search. Run it as `python -m experiments.cross_validation`.
"""

import argparse
import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, KFold

from experiments import common, peers, race
from vrjax.sklearn import Classifier

FOLDS, STRENGTHS = 5, np.logspace(-2, 2.5, 10)  # Beside the summed loss, so 1/C.
SOLVERS = ("lbfgs", "liblinear", "newton-cg", "newton-cholesky", "newton-cholesky, dense", "saga")


@dataclasses.dataclass
class Search:
    X: Any
    y: np.ndarray
    folds: list[tuple[np.ndarray, np.ndarray]]

    def run(self, model: Any, grid: list[dict[str, float]], dense: bool = False) -> np.ndarray:
        """The solutions, by penalty and then by fold."""
        solutions = []

        def score(fitted: Any, X: Any, y: np.ndarray) -> float:
            solutions.append(np.append(fitted.coef_, fitted.intercept_))
            return -log_loss(y, fitted.predict_proba(X))

        lists = [{name: [value] for name, value in each.items()} for each in grid]
        search = GridSearchCV(
            model, lists, scoring=score, cv=self.folds, refit=False, error_score="raise"
        )
        search.fit(self.dense if dense else self.X, self.y)
        return np.reshape(solutions, (len(grid), len(self.folds), -1))

    @functools.cached_property
    def dense(self) -> np.ndarray:
        return self.X.toarray()

    def ours(self, budget: float | None) -> np.ndarray:
        model = Classifier(tol=None if budget is None else peers.tolerance(budget))
        return self.run(model, [{"l2": each / len(self.folds[0][0])} for each in STRENGTHS])

    def solver(self, name: str) -> Callable[[float], np.ndarray]:
        if name == "vrjax":
            return self.ours
        grid = [common.strength(each) for each in STRENGTHS]
        solver, *dense = name.split(", ")
        return lambda budget: self.run(peers.logistic(solver, budget), grid, bool(dense))

    def objective(self, x: np.ndarray | None = None) -> float:
        """Summed over the fits, by default at 0."""
        x = np.zeros((len(STRENGTHS), FOLDS, self.X.shape[1] + 1)) if x is None else x
        total = 0.0
        for k, (rows, _) in enumerate(self.folds):
            w, b = x[:, k, :-1], x[:, k, -1]
            losses = np.logaddexp(0, -self.y[rows, None] * (self.X[rows] @ w.T + b))
            total += (losses.sum() + STRENGTHS @ (w**2).sum(1) / 2) / len(rows)
        return total


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.cross_validation", description=__doc__
    )
    parser.add_argument("--rows", type=int, help="use only so many, for a quick look")
    parser.add_argument("--repeats", type=int, default=3, help="of each timed search")
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # Budgets that are too small are the method of the search.
    X, y, label = common.dataset("a9a")
    n = len(y[: options.rows]) // FOLDS * FOLDS  # One C is then one l2 in every fold.
    whole = Search(X[:n], y[:n], list(KFold(FOLDS).split(y[:n])))
    best = whole.ours(None)
    print(common.machine(), f"{label}, {n:,} × {X.shape[1]}", sep="\n", flush=True)

    # The budgets are found on one fold, and raised if all five need more.
    first = dataclasses.replace(whole, folds=whole.folds[:1])
    least = first.objective(best)
    names = [name for name in SOLVERS if name != "liblinear" or not common.recent_sklearn()]
    rivals, us = (
        {name: race.Entrant(first.solver(name), first, least, 60) for name in group}
        for group in (names, ["vrjax"])
    )
    race.climb(rivals)
    race.climb(us)
    close = race.CLOSE * race.lead(rivals)
    finalists = us | {
        k: e for k, e in rivals.items() if e.budget is not None and e.seconds <= close
    }
    calls = {"vrjax, at the default tol": functools.partial(whole.ours, None)}
    for name, entrant in finalists.items():
        final = race.Entrant(whole.solver(name), whole, whole.objective(best))
        while entrant.budget is not None and final.budget is None:
            if len(final.tried) > race.MOST_BUDGET:
                break
            final.attempt(entrant.budget + len(final.tried) / 8)
        if final.budget is None:
            raise RuntimeError(f"{name} did not reach the target")
        calls[name] = functools.partial(final.solver, final.budget)

    times = common.race(calls, options.repeats, warm=True)
    fastest = min(times[name] for name in times.keys() & rivals.keys())
    print("\n| Solver | Seconds | Over the fastest peer's |\n|---|---|---|")
    for name, seconds in times.items():
        print(f"| {name} | {seconds:.2f} | {seconds / fastest:.2f} |")
    print("\nBehind on the first fold:", "; ".join(k for k in rivals if k not in finalists))


if __name__ == "__main__":
    main()
