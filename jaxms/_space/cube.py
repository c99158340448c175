"""The box as a unit cube, in which methods sample and measure distances.

An ordinary variable is mapped linearly. No one map suits a wide variable, whose answer may be of
any size, so methods take turns with several views of it.
"""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, may_hold, namespace
from jaxms._base.enums import IntEnum
from jaxms._space.box import Box, clip


class View(IntEnum):
    NEAR = 0  # out to a few times its size, or the best point's if that is larger
    DECADES = 1  # over many decades on both sides of its size
    OWN = 2  # out to a few times the best point's size, however small
    FAR = 3  # the whole box, or along an open side further out than NEAR


# A share t of a side lies within spread * t / (1 - t) of zero. In DECADES those odds have a power
# of 4: nine samples in ten are within five decades of the size, and the rest reach twelve.
_NEAR_SPREAD, _FAR_SPREAD = 2.0, 10.0
_MOST_ODDS = 1e3


class Cube(NamedTuple):
    box: Box
    spread: Array  # half of a side lies within this of zero; 0 for a linear variable
    in_decades: Array
    turn: Array  # of a periodic variable, so that the best point is in the middle; or None

    @classmethod
    def of(cls, box: Box, view: Array = View.NEAR, best: Array = None) -> "Cube":
        """`view` may be a column, with a view for each row of points."""
        xp = namespace(box, view, best)
        own = 0 if best is None else xp.abs(best)
        larger = xp.maximum(box.size, own)
        is_open = box.width >= np.finfo(box.size.dtype).max / 8
        spread = _NEAR_SPREAD * xp.where((view == View.OWN) & (own > 0), own, larger)
        spread = xp.where(view == View.DECADES, box.size, spread)
        spread = xp.where(view == View.FAR, xp.where(is_open, _FAR_SPREAD * larger, 0), spread)
        turn = None
        if box.periodic is not None and best is not None:
            turn = xp.where(box.periodic, best - box.lower - box.width / 2, 0)
        return cls(box, xp.where(box.wide, spread, 0), view == View.DECADES, turn)

    def to_unit(self, points: Array) -> Array:
        xp = namespace(self, points)
        lower, upper = self._flattened(self.box.lower), self._flattened(self.box.upper)
        points = points if self.turn is None else self.box.wrap(points - self.turn)
        return (self._flattened(points) - lower) * xp.where(upper > lower, 1 / (upper - lower), 0)

    def from_unit(self, unit: Array) -> Array:
        xp = namespace(self, unit)
        box, lower, upper = (
            self.box,
            self._flattened(self.box.lower),
            self._flattened(self.box.upper),
        )
        linear = lower + unit * (upper - lower)
        t = clip(xp.where(unit >= 1, upper, linear), lower, upper)
        points = t
        if may_hold(self.spread):
            odds = xp.abs(t) / (1 - xp.abs(t))
            offset = xp.sign(t) * self.spread * xp.where(self.in_decades, odds**4, odds)
            points = xp.where(self.spread > 0, box.clip(0.0) + offset, t)
        if box.periodic is not None:
            turned = linear if self.turn is None else linear + self.turn
            points = xp.where(box.periodic, box.wrap(turned), points)
        return box.clip(points)

    def _flattened(self, points: Array) -> Array:
        """A coordinate in which the cube is linear: t for a wide variable."""
        if not may_hold(self.spread):
            return points
        xp = namespace(self, points)
        offset = points - self.box.clip(0.0)
        odds = xp.abs(offset) / self.spread
        odds = xp.minimum(xp.where(self.in_decades, xp.sqrt(xp.sqrt(odds)), odds), _MOST_ODDS)
        return xp.where(self.spread > 0, xp.sign(offset) * odds / (1 + odds), points)
