"""The losses of linear models, as functions of the prediction z = a·x and the target y."""

from vrjax.problems.losses.base import Loss
from vrjax.problems.losses.likelihoods import Binomial, Logistic, Multinomial, Poisson
from vrjax.problems.losses.piecewise import Hinge, Huber, SmoothedHinge, Squared

LOSSES: dict[str, Loss] = {
    loss.name: loss()
    for loss in (Squared, Logistic, Binomial, Hinge, SmoothedHinge, Huber, Poisson, Multinomial)
}
