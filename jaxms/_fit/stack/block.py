"""Some curves of a stack, and what is known of their fits."""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, namespace
from jaxms._fit.noise import Noise
from jaxms._space.box import Box, finite


class Block(NamedTuple):
    """A row for each curve. A part with only one row serves them all."""

    y: Array  # (curves, m) real, and 0 in a gap
    weights: Array  # (curves, m) 1 / sigma, and 0 in a gap; rough for counts
    lower: Array  # (curves, n)
    upper: Array
    p0: Array  # (curves, n) or NaN
    x: Array  # (curves, ...) or None if the model has its own

    def rows(self, index: Array) -> "Block":
        own = (a if a is None or len(a) == 1 else a[index] for a in self[1:])
        return Block(self.y[index], *own)

    def normalized(self) -> "Block":
        """With each curve's heaviest weight at 1."""
        return self._replace(weights=self.weights / self.weights.max(axis=1, keepdims=True))

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def counts(self) -> np.ndarray:
        """Of the rows that count in each curve."""
        return np.broadcast_to(np.count_nonzero(self.weights, axis=1), self.size)

    def box(self, walls: Box) -> Box:
        """Within the `walls` around all curves' limits."""
        lower, upper = (
            side[0] if len(side) == 1 else side for side in finite(self.lower, self.upper)
        )
        return walls._replace(lower=lower, upper=upper)

    def weighted(self, numbers: Array) -> Array:
        """A model need not be finite in a gap."""
        xp, weights = namespace(numbers, self.weights), self.weights
        if xp is np and weights.all():
            return numbers if len(weights) == 1 and (weights == 1).all() else numbers * weights
        return xp.where(weights > 0, numbers * weights, 0)

    def noise(self, is_counts: bool) -> Noise:
        if not is_counts:
            return Noise()
        return Noise(
            counts=self.y, sigma=namespace(self).where(self.weights > 0, 1 / self.weights, 0)
        )


class Fits(NamedTuple):
    """What a search knows of its best point, with a row for each."""

    x: Array
    value: Array
    rough: Array  # the sum of squares in the block's weights, as probes are scored
    autocorrelation: Array  # of its residuals
    curvature: Array  # J'J by the parameters that are searched, once the others are solved for
    status: Array

    @classmethod
    def of(
        cls, x: Array, value: Array, misfits: Array, curvature: Array, status: Array, noise: Noise
    ) -> "Fits":
        xp, residuals = namespace(x, misfits), noise.residuals(misfits)
        rough = value if noise.is_gaussian else xp.vecdot(misfits, misfits)
        return cls(
            x,
            value,
            rough,
            xp.vecdot(residuals[:, 1:], residuals[:, :-1]) / value,
            curvature,
            status,
        )

    def rows(self, index: Array) -> "Fits":
        return Fits(*(part[index] for part in self))
