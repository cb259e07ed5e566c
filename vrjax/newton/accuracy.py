"""Errors and rounding in a linear model, measured by what they do to the predictions."""

from vrjax._tree import along
from vrjax.newton.design import Design
from vrjax.newton.goal import Goal
from vrjax.newton.hessians import HIDDEN, Noise
from vrjax.newton.regularisers import Regulariser
from vrjax.newton.samples import Curvature
from vrjax.problems.arrays import Array, epsilon, is_double, module_of, norm, ratio


class Accuracy:
    """A coefficient times its column's spread is its effect. Points here are centred."""

    def __init__(self, design: Design, goal: Goal) -> None:
        self.design, self.goal, self.samples = design, goal, design.samples
        xp, centre = module_of(design.means), design.centre
        self.spreads = xp.sqrt(xp.maximum(design.squares - design.means**2, 0))
        self.sizes = xp.sqrt(design.squares)
        self.shifts = (
            0 * self.sizes if centre is None else xp.repeat(centre.features, design.classes)
        )
        self.target = 0 if centre is None else abs(centre.target)
        offset = self.samples.offset
        self.offset = 0 if offset is None else self.samples.mean(abs(offset)) / design.classes

    def effects(self, moves: Array) -> Array:
        """Each coordinate's largest, over any leading axis."""
        return abs(moves).reshape(-1, len(self.spreads)).max(0) * self.spreads

    def error(self, moves: Array) -> Array:
        """The most that some moves change an effect or a mean prediction."""
        xp, classes = module_of(moves), self.design.classes
        means = self.design.means[::classes] @ moves.reshape(*moves.shape[:-1], -1, classes)
        return xp.maximum((abs(moves) * self.spreads).max(), abs(means).max())

    def allowed(self, x: Array, z: Array, slopes: Array) -> Array:
        """A share of the largest effect, plus a floor for rounding."""
        classes = self.design.classes
        mean = abs(self.design.means[::classes] @ x.reshape(-1, classes)).max()
        scale = self.samples.scale(z, slopes)
        floor = self.goal.floor * (mean + self.target + self.offset + scale)
        return self.goal.share * (abs(x) * self.spreads).max() + floor

    def rounding(self, x: Array) -> Array:
        """What storing each coefficient in the problem's precision does to the mean prediction."""
        return self.goal.eps * abs(x) * (abs(self.design.means) + abs(self.shifts))

    def prediction_error(self, x: Array) -> Array:
        """The rounding in a typical prediction."""
        return epsilon(x) * (norm(x * (self.sizes + self.design.lost)) + self.offset)

    def noise(
        self, x: Array, slopes: Array, curvature: Curvature, h: Regulariser, l2: Array
    ) -> Noise:
        xp, samples, eps = module_of(x), self.samples, epsilon(x)
        shares = along(xp.where(samples.shares > 0, samples.shares, 1), slopes)
        total = curvature.diagonal.sum() / self.design.classes
        # A likelihood's slope is a difference of two numbers of about its curvature's size.
        cancelled = total if samples.loss.cancels else 0
        slope = xp.sqrt((slopes**2 / shares).sum() / self.design.classes) + cancelled
        sums = eps * (slope * (self.sizes + self.design.lost) + l2 * abs(x))
        predictions = 2 * self.prediction_error(x) * xp.sqrt(total * samples.shares.max())
        held = h.resists(x) | h.resists(-x)
        # A kinked loss has flat directions of its own, whose slope float32's rounding would hide.
        grain = eps * is_double(x) if samples.loss.kinked else self.goal.eps
        entries = grain * (self.sizes + abs(self.shifts)) * xp.sqrt(total)
        pull = ratio(slope, xp.sqrt(total)) if samples.loss.kinked else None
        unpenalised = ~(held | (l2 > 0)).any()
        faint = l2 > 0
        if samples.loss.fades:
            faintest = samples.faintest(curvature)
            faint |= ~held & (self.sizes > 0) & ~(faintest > (HIDDEN * eps) ** 2)
            # A direction that runs away has as little curvature as one between dependent columns.
            unpenalised &= faintest > (HIDDEN * self.goal.eps) ** 2
        entries = xp.where(unpenalised & (self.sizes > 0), entries, 0)
        return Noise(sums, predictions, entries, faint, pull)
