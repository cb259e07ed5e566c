"""A case's true minimisers, from an interior-point method that uses nothing of vrjax.

The method ends in the relative interior of the set of minimisers. The kinks and bounds that it
touches there give the directions in which the set extends, and the others give its walls.
"""

import dataclasses
import hashlib
import pickle
from pathlib import Path

import numpy as np
from scipy import linalg, optimize

from experiments.untidy.cases import COUNTS, Case
from experiments.untidy.objective import EPS, WIDE, Objective

SHRINK = 30  # Of the barrier weights, from one stage to the next.
ACCURACY = 1e-8  # Relative to the largest effect: a hundredth of the promise in float64.


@dataclasses.dataclass(frozen=True, eq=False)
class Truth:
    """The minimisers: v + directions·c for each c with walls·directions·c ≤ room.

    `kind` is "one", "many", "none", or "unknown" where the solution failed its own checks. A shift
    of all the classes of a multinomial model alike changes no probability, and counts as "one".
    `v` is in the coordinates of `Objective`. `error` is how far its entries moved in the last
    stage, and `stationarity` is the gradient's size relative to that of its parts.
    """

    kind: str
    v: np.ndarray | None = None
    directions: np.ndarray | None = None
    walls: np.ndarray | None = None
    room: np.ndarray | None = None
    error: np.ndarray | None = None
    stationarity: float = np.nan


def truth(case: Case, cache: Path | None = None) -> Truth:
    """Solves `case`, or reads its solution from the folder `cache`, which must be one's own."""
    if cache is None:
        return _solved(case)
    sources = [Path(__file__).with_name(name).read_bytes() for name in ("truth.py", "objective.py")]
    path = cache / f"{hashlib.sha256(pickle.dumps((sources, case))).hexdigest()[:24]}.pickle"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(_solved(case)))
    return pickle.loads(path.read_bytes())


def effects(objective: Objective) -> np.ndarray:
    """The matrix that takes v to each effect, and then to each class's mean prediction."""
    case = objective.case
    means = np.append(case.means - objective.centre, [1.0] * case.form.intercept)
    rows = np.vstack([np.eye(len(case.spreads), len(means)) * case.spreads[:, None], means])
    return np.kron(rows, np.eye(case.classes))


def _solved(case: Case) -> Truth:
    objective = Objective(case)
    if _runs_away(objective):
        return Truth("none")
    with np.errstate(all="ignore"):
        before, v, stationarity = _central_path(objective)
    if not np.isfinite(v).all():
        return Truth("unknown")
    fixed, walls, room = _face(objective, before, v)
    scaled = fixed / objective.norms
    scaled = scaled[scaled.any(1)] / np.linalg.norm(scaled[scaled.any(1)], axis=1, keepdims=True)
    basis = linalg.null_space(np.vstack([scaled, np.zeros(objective.size)]), 1e-11)
    basis[abs(basis) < 1e-13] = 0
    move = (v - before).astype(float) * objective.norms
    error = (move - basis @ (basis.T @ move)) / objective.norms
    directions = basis / objective.norms[:, None]
    tables = basis.reshape(objective.size // case.classes, case.classes, -1)
    many = (np.ptp(tables, axis=1) > 1e-8).any() if case.classes > 1 else basis.size > 0
    E = effects(objective)
    allowed = ACCURACY * abs(E @ v)[: objective.head].max() + 1e-16 * objective.unit
    sound = abs(E @ error).max() <= allowed and stationarity <= 1e-3
    kind = "unknown" if not sound else "many" if many else "one"
    return Truth(kind, v, directions, walls, room, abs(error), stationarity)


def _runs_away(objective: Objective) -> bool:
    """Whether some direction that no penalty resists lowers a sample's loss and raises none."""
    if objective.loss not in ("logistic", "binomial", "multinomial", *COUNTS):
        return False
    rows, y = objective.jacobian / objective.norms, objective.y.astype(float)
    if objective.loss == "multinomial":
        gains, level = ((rows * y[..., None]).sum(1, keepdims=True) - rows)[y == 0], rows[:0, 0]
    else:
        sides = {"logistic": y, "binomial": 1.0 * (y == 1) - (y == 0)}
        side = sides.get(objective.loss, -1.0 * (y == 0))[:, 0]
        gains, level = (side[:, None] * rows[:, 0])[side != 0], rows[side == 0, 0]
    held = (objective.l2 > 0) | objective.groups.any(0)
    held[: objective.head] |= bool(objective.radius or objective.total)
    lower = np.where(held | (objective.normals < 0).any(0), 0, -np.inf)
    upper = np.where(held | (objective.normals > 0).any(0), 0, np.inf)
    constraints = [optimize.LinearConstraint(gains, 0, 1), optimize.LinearConstraint(level, 0, 0)]
    # The directions form a cone, so the optimum is 0 or at least 1.
    found = optimize.milp(-gains.sum(0), constraints=constraints, bounds=(lower, upper))
    return found.success and found.fun < -0.5


def _central_path(objective: Objective) -> tuple[np.ndarray, np.ndarray, float]:
    """The points of the last two stages, and the last one's stationarity."""
    v, unit, E = objective.start, objective.unit, effects(objective)
    slope = {"squared": unit, "huber": min(unit, objective.case.width)}.get(objective.loss, 1.0)
    if objective.loss == "poisson":
        slope = float((objective.w * objective.y).sum()) or 1.0
    reach = unit / objective.norms
    forces = [[slope * unit], objective.l2 * reach**2, objective.levels @ objective.groups * reach]
    weakest = min(force for force in np.concatenate(forces) if force > 0)
    level = WIDE(0.01 * slope * unit)
    mu = {kind: np.full(len(s), level) for kind, (s, _) in objective.slacks(v).items()}
    mu["ridge"] = level
    v, newton, stationarity = _centred(objective, v, mu, None)
    while True:
        level /= SHRINK
        mu["ridge"] = level
        for kind, (slack, size) in objective.slacks(v).items():
            # A weight stays put once its slack is close to the rounding of what forms it.
            resolved = slack > 1e6 * EPS * size
            if kind == "rows":
                resolved |= objective.loss != "hinge"
                resolved |= mu[kind] / objective.w[:, 0] > 1e6 * EPS * size
            mu[kind] = np.where(resolved, mu[kind] / SHRINK, mu[kind])
        before = v
        v, newton, stationarity = _centred(objective, v, mu, newton)
        settled = abs(E @ (v - before)).max() <= 1e-12 * abs(E @ v)[: objective.head].max()
        if level < (1e-15 if settled else 1e-24) * weakest:
            return before, v, stationarity


class _Newton:
    """The inverse of a Hessian BᵀB, by QR, on the directions that keep a simplex's total."""

    def __init__(self, objective: Objective, v: np.ndarray, B: np.ndarray, sizes: np.ndarray):
        # Damping keeps the gradient's rounding from moving v far where the objective is flat.
        damping = 1e3 * EPS * sizes / (objective.unit / objective.norms + abs(v))
        B = np.vstack([B, np.diag(np.sqrt(damping).astype(float))])
        self.basis = np.eye(objective.size, dtype=WIDE)
        if objective.total:
            pivot = (1 / np.linalg.norm(B, axis=0))[: objective.head].argmax()
            self.basis[pivot, : objective.head] = -1
            self.basis = np.delete(self.basis, pivot, 1)
        self.R = np.linalg.qr(B @ self.basis.astype(float), "r")

    def step(self, gradient: np.ndarray) -> np.ndarray:
        reduced = (gradient @ self.basis).astype(float)
        return -self.basis @ linalg.cho_solve((self.R, False), reduced, check_finite=False)


def _centred(objective: Objective, v: np.ndarray, mu: dict, last: _Newton | None) -> tuple:
    """Minimises the smoothed objective. The last stage's Hessian predicts the first step."""
    if last is not None:
        (gradient,) = objective.derivatives(v, mu)
        v = _searched(objective, v, mu, gradient, last.step(gradient), longest=1)
    for _ in range(500):
        gradient, B, sizes, noise = objective.derivatives(v, mu, second=True)
        newton = _Newton(objective, v, B, sizes)
        step = newton.step(gradient)
        rounding = 100 * noise + 10 * EPS * sizes @ abs(step) + ((EPS * abs(B) @ abs(v)) ** 2).sum()
        if -gradient @ step <= 1e-3 * mu["ridge"] + rounding:
            # A gradient whose parts are all tiny is measured against its own rounding instead.
            scale = sizes + 1e5 * EPS * (abs(B).T @ (abs(B) @ abs(v))) + 1e-300
            scale = scale + 1e2 * np.sqrt(mu["ridge"] + noise) * np.linalg.norm(B, axis=0)
            return (
                v,
                newton,
                float((abs(gradient @ newton.basis) / (scale @ abs(newton.basis))).max()),
            )
        v = _searched(objective, v, mu, gradient, step)
    return v, newton, np.inf


def _searched(
    objective: Objective,
    v: np.ndarray,
    mu: dict,
    gradient: np.ndarray,
    step: np.ndarray,
    longest: float = np.inf,
) -> np.ndarray:
    """A point along `step` where the slope is nearly 0. Values would be too coarse to use."""
    first, low, high, t = gradient @ step, 0.0, np.inf, 1.0
    for _ in range(60 * bool(first < 0)):
        slope = objective.derivatives(v + t * step, mu)[0] @ step
        if slope <= -0.05 * first and (slope >= 0.3 * first or t >= longest):
            return v + t * step
        low, high = (t, high) if slope < 0 else (low, t)
        t = 2 * t if high == np.inf else (low + high) / 2 if low else t / 4
    return v + low * step


def _face(objective: Objective, before: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, ...]:
    """Rows that are constant over the minimisers, and the walls of that set with their room."""
    old, new, eye = objective.slacks(before), objective.slacks(v), np.eye(objective.size)
    # A slack that vanishes in the limit shrinks with the barrier's weight, or is at rounding.
    touched = {k: (s <= old[k][0] / 3) | (s <= 1e7 * EPS * size) for k, (s, size) in new.items()}
    head, rows, groups = eye[: objective.head], objective.jacobian, objective.groups
    norms = new["groups"][0]
    units = (groups * v / np.where(norms > 0, norms, 1)[:, None]).astype(float)[~touched["groups"]]
    fixed = [
        eye[objective.l2 > 0],
        np.diag(groups.sum(0)) - units.T @ units,
        objective.normals[touched["bounds"]],
        head * np.any(touched.get("ball", False)),
        head.sum(0, keepdims=True) * bool(objective.total),
    ]
    walls = [-units, objective.normals[~touched["bounds"]]]
    room = [norms[~touched["groups"]], new["bounds"][0][~touched["bounds"]]]
    if "rows" in new:
        u, _, high = objective.kinks(objective.predictions(v))
        inward = np.where(u > high, -1, 1) * (1 if objective.loss == "huber" else -objective.y)
        fixed.append(rows[touched["rows"], 0])
        walls.append((inward.astype(float) * rows[:, 0])[~touched["rows"]])
        room.append(new["rows"][0][~touched["rows"]])
    else:
        fixed.append((rows[:, 1:] - rows[:, :1] if objective.K > 1 else rows).reshape(-1, len(v)))
    return np.vstack(fixed), np.vstack(walls), np.concatenate(room).astype(float)
