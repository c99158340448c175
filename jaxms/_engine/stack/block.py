"""Some curves of a stack, and what is the same for all."""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array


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


class Gauge(NamedTuple):
    """How to measure each parameter, as some typical fits have shown."""

    size: Array  # (n,) above 0
    step: Array  # (n,) for a difference, where the parameter has that size
    periodic: Array  # (n,) flags, or None
