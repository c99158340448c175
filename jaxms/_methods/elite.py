"""The best minima that a method has found, in search coordinates."""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, concatenate, namespace, padded, take
from jaxms._base.kernels import lowest_in_order, ranks
from jaxms._space.box import Box
from jaxms.local._protocol import value_tolerance

# A search that was cut off may still be this far from its minimum, as a share of the box.
_NEAR = 0.01


class Elite(NamedTuple):
    """The best ends of searches, best first, one for each value.

    Minima of equal value count once, because some are continua: a cluster can be rotated.
    """

    points: Array
    scores: Array
    ftol: Array

    @classmethod
    def empty(cls, count: int, n: int, dtype: np.dtype) -> "Elite":
        scores = np.full(count, np.inf, dtype)
        return cls(np.zeros((count, n), dtype), scores, np.zeros(count, dtype))

    @property
    def present(self) -> Array:
        xp = namespace(self.scores)
        return xp.isfinite(self.scores)

    def with_new(self, new: "Elite", box: Box) -> tuple["Elite", Array, Array]:
        """The merged elite; and for each new end, whether its value is new, and its rank."""
        xp = namespace(self.scores)
        size, both = len(self.scores), concatenate(self, new)
        index, ftol = xp.arange(len(both.scores)), new.ftol[:, None]
        apart = xp.abs(new.scores[:, None] - both.scores)
        # A search that was cut off knows its value only roughly, so its place must agree too.
        near = (box.gap(new.points[:, None], both.points) <= _NEAR * box.scale_at(both.points)).all(
            axis=2
        )
        ftol = xp.where(near, ftol + both.ftol, xp.minimum(ftol, both.ftol))
        same = (apart <= value_tolerance(new.scores[:, None], ftol)) & both.present
        is_new = new.present & ~(same & (index < index[size:, None])).any(axis=1)
        # Of two that are the same, the lower stays.
        lower = (both.scores < new.scores[:, None]) | (
            (both.scores == new.scores[:, None]) & (index < index[size:, None])
        )
        beaten = (same & ~lower & (index != index[size:, None])).any(axis=0)
        beaten |= padded((same & lower).any(axis=1), size, 0)
        both = both._replace(scores=xp.where(beaten, np.inf, both.scores))
        return take(both, lowest_in_order(both.scores, size)), is_new, ranks(both.scores)[size:]
