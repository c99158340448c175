"""What a fit minimises: squares, a robust loss or the deviance of counts.

Each is descended as least squares whose weights follow the residuals (iteratively reweighted).
"""

from typing import NamedTuple

from jaxms._base.arrays import Array, namespace
from jaxms._objective.counts import descent_sigma, deviance_residuals
from jaxms._objective.losses import Loss

_OF_THE_WAY = 0.9  # to a mean of 0, that one step may go


class Noise(NamedTuple):
    """Of *misfits*: the model less the data, over the errors, which for counts are rough."""

    loss: Loss = Loss()
    counts: Array = None
    sigma: Array = None  # of the counts

    @property
    def is_gaussian(self) -> bool:
        return self.counts is None and self.loss.name == "linear"

    def residuals(self, misfits: Array) -> Array:
        """As a result reports them."""
        if self.counts is None:
            return misfits
        return deviance_residuals(self.counts + misfits * self.sigma, self.counts)

    def value(self, misfits: Array) -> Array:
        """Infinite where it is not finite."""
        xp, terms = namespace(misfits), self.loss.applied(self.residuals(misfits))
        return xp.fmin(xp.vecdot(terms, terms), xp.inf)

    def weights(self, misfits: Array) -> Array:
        """With these on the misfits, their sum of squares has the gradient of the value."""
        if self.counts is None:
            return self.loss.weights(misfits)
        weights = self.sigma / descent_sigma(self.counts + misfits * self.sigma)
        return namespace(weights).where(self.sigma > 0, weights, 1)  # and in a gap, any will do

    def reach(self, misfits: Array, others: Array) -> Array:
        """The share of the way to the `others` along which the means of counts stay positive."""
        means, ends = (self.counts + part * self.sigma for part in (misfits, others))
        xp = namespace(means)
        is_crossing = (ends < 0) & (descent_sigma(means) > descent_sigma(0 * means))
        return xp.where(is_crossing, _OF_THE_WAY * means / (means - ends), 1).min(axis=-1)

    def lift(self, misfits: Array) -> Array:
        """A rise that makes every mean of counts positive."""
        xp, means = namespace(misfits), self.counts + misfits * self.sigma
        rise = 2 * xp.maximum(-means, 0).max(axis=-1, keepdims=True)
        return xp.where(self.sigma > 0, rise / self.sigma, 0)
