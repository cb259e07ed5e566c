"""What Newton's method minimises, and where it starts."""

from vrjax.newton.accuracy import Accuracy
from vrjax.newton.design import Design
from vrjax.newton.goal import Goal
from vrjax.newton.hessians import unit_scales
from vrjax.newton.regularisers import Regulariser
from vrjax.newton.samples import Point
from vrjax.problems.arrays import Array, branch, module_of, norm, pick

NO_STEP = 1e-30  # A proximal map with this step only projects.
NO_WORSE = 1e-6  # A given start is kept if F is within this share of its value at our own.
# With less of the weight than this in a kinked loss's band, there is no curvature to go by. The
# band then starts at so many mean residuals.
FEW_INSIDE, FIRST_BAND = 0.1, 4


class Objective:
    """The samples' mean loss + (l2/2)·‖x‖² + h, in the design's centred coordinates."""

    def __init__(self, design: Design, h: Regulariser, l2: Array, goal: Goal) -> None:
        self.design, self.samples, self.h, self.l2, self.goal = design, design.samples, h, l2, goal
        self.xp, self.loss, self.accuracy = module_of(l2), self.samples.loss, Accuracy(design, goal)
        self.scales = unit_scales((self.loss.smoothness or 1.0) * design.squares + l2, l2)
        self.t = h.steps(self.scales**-2)
        up, down = h.resists(1 + l2), h.resists(-1 - l2)
        self.pinned = self.xp.zeros(len(l2), bool)
        if design.classes > 1:
            held, table = (up | down).reshape(-1, design.classes), l2.reshape(-1, design.classes)
            free = ~held.any(1) & (table == table[:, :1]).all(1)
            self.pinned = self.xp.repeat(free, design.classes)
        self.ridged, self.unheld = l2.any(), (~(up & down) & (l2 == 0)).any()

    def at(self, x: Array, z: Array, band: Array, slopes: Array | None = None) -> Point:
        slopes = self.samples.slopes(z, band) if slopes is None else slopes
        return Point(x, z, slopes, self.design.collect(slopes) + self.l2 * x, band)

    def value(self, x: Array, z: Array) -> Array:
        return self.samples.value(z) + self.l2 @ x**2 / 2 + self.h.value(x)

    def feasible(self, x: Array) -> Array:
        return self.h.landing(x, 0 * x, 0 * self.t + NO_STEP)

    def size(self, point: Point) -> Array:
        """That of the gradient mapping."""
        return norm(self.h.residual(point.x, point.g, self.t) / self.t / self.scales)

    def _unit(self, point: Point) -> Array:
        rounding = norm(point.g / self.scales) + abs(point.slopes).sum()
        return self.size(point) + self.goal.rounding_weight * rounding

    def start(self, x0: Array | None) -> tuple[Point, Array]:
        """The first point, and the size of the residual at the default start."""
        xp, samples, design = self.xp, self.samples, self.design
        x, band = self.feasible(0 * self.l2), xp.asarray(samples.band or 1.0, self.l2.dtype)
        z, unit = design.predict(x), 0.0
        if design.centre is not None and self.loss.fades:
            level = self.loss.level(samples.y, samples.offset, samples.shares)
            unit = xp.fmin(norm(samples.slopes(z, band).sum(0)) / self.scales[-1], 1)
            x, z = xp.concatenate([x[: -design.classes], level.reshape(-1)]), z + level[None]
        slopes = samples.slopes(z, band)
        if not self.loss.convex:  # On the edge of its domain, a formula can still have a slope.
            slopes = xp.where(xp.isfinite(samples.value(z)), slopes, xp.nan)
        point = self.at(x, z, band, slopes)
        unit += self._unit(point)
        if x0 is not None:
            shift = xp.repeat(x0.reshape(-1, design.classes).mean(1), design.classes)
            x0 = self.feasible(x0 - xp.where(self.pinned & (self.l2 > 0), shift, 0))
            z0, before, outside = design.predict(x0), self.value(x, z), xp.isnan(unit)
            better = outside | (self.value(x0, z0) <= before + NO_WORSE * abs(before))
            point = branch(better, lambda: self.at(x0, z0, band), lambda: point)
            unit = pick(outside, self._unit(point), unit)  # Of the loss's domain.
        if self.loss.kinked and self.loss.differentiable:
            inside = samples.curvature(point.z, point.slopes, band, 0.0).weights > 0
            misfit = FIRST_BAND * samples.mean(abs(samples.seen(point.z) - samples.y))
            wide = (samples.shares @ inside.astype(band.dtype) < FEW_INSIDE) & (misfit > band)
            point = branch(wide, lambda: self.at(point.x, point.z, misfit), lambda: point)
        return point, unit
