"""The box that is searched.

Three kinds of coordinates: *user* (flat, as the objective sees them), *search* (the logarithm
where asked, otherwise the same) and *unit* (the box as a cube, for sampling and distances).

A limit is always a wall. The width between two is also the variable's scale, unless the variable
is *wide*: a side is open, or so far off that it may only stand for "no limit".
"""

from typing import Any, NamedTuple

import numpy as np

from jaxms._base.arrays import Array, by_precision, may_hold, namespace
from jaxms._base.kernels import over_variables

# A variable is wide from this many times its size on. Below that, float32 still resolves it, and
# uniform samples still fall near enough for a search to get there.
WIDE = 1e4
# An open side is followed out to this many times the variable's size, where nothing nearer shows.
_REACH = 1e12
# The size of a logarithm, so that an open log scale is sampled over a few decades at a time.
_LOG_SIZE = 3.0


class Box(NamedTuple):
    """Finite walls in search coordinates, of shape (n,)."""

    lower: Array
    upper: Array
    size: Array  # a guess at a wide variable's scale; 0 for any other
    periodic: Array = None  # flags, or None if no variable is

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def wide(self) -> Array:
        return self.size > 0

    @property
    def is_open(self) -> Array:
        """For the lower limits, and for the upper ones."""
        return namespace(self).stack([-self.lower, self.upper]) > horizon(self.lower.dtype)

    @property
    def free(self) -> Array:
        """1 for each variable, and 0 for a fixed one."""
        return (self.width > 0).astype(self.lower.dtype)

    def of(self, variables: Array) -> "Box":
        return Box._make(None if part is None else part[..., variables] for part in self)

    def scale_at(self, points: Array) -> Array:
        """The width, or for a wide variable its own size at these points."""
        xp = namespace(self.lower, points)
        return xp.where(self.wide, xp.maximum(xp.abs(points), self.size), self.width)

    def reach_at(self, points: Array) -> Array:
        """The most that a wide variable's true scale may be."""
        xp, is_open = namespace(self, points), self.width > horizon(self.lower.dtype)
        return xp.minimum(xp.where(is_open, _REACH * self.scale_at(points), np.inf), self.width)

    def clip(self, points: Array) -> Array:
        return clip(points, self.lower, self.upper)

    def holding(self, held: Array, point: Array) -> "Box":
        """With these variables fixed where `point` has them."""
        xp = namespace(self, held, point)
        lower, upper = (xp.where(held, point, side) for side in (self.lower, self.upper))
        return self._replace(lower=lower, upper=upper, size=xp.where(held, 0, self.size))

    def wrap(self, points: Array) -> Array:
        """With each periodic variable brought back between its limits."""
        if self.periodic is None:
            return points
        xp = namespace(self.lower, points)
        is_outside = self.periodic & ((points < self.lower) | (points > self.upper))
        turned = self.lower + (points - self.lower) % xp.where(self.width > 0, self.width, 1)
        return xp.where(is_outside, self.clip(turned), points)

    def gap(self, a: Array, b: Array) -> Array:
        """The distance in each variable, the short way round a periodic one."""
        gap = abs(a - b)
        if self.periodic is None:
            return gap
        xp = namespace(self.lower, gap)
        return xp.where(self.periodic, xp.minimum(gap, self.width - gap), gap)

    def squared_gap(self, a: Array, b: Array, axis: int = 1) -> Array:
        """The squared distance, in shares of the scale at `b`."""
        xp = namespace(self.lower, a, b)
        width = self.width
        scale = self.scale_at(b) if may_hold(self.size) else width
        shares = self.gap(a, b) * xp.where(width > 0, 1 / scale, 0)
        return over_variables([shares**2], axis=axis)[0]

    def walls(self) -> tuple[Array, Array]:
        """What stops a search. Nothing does along a periodic variable."""
        if self.periodic is None:
            return self.lower, self.upper
        xp, is_round = namespace(self.lower), self.periodic & (self.width > 0)
        return xp.where(is_round, -np.inf, self.lower), xp.where(is_round, np.inf, self.upper)


def clip(points: Array, lower: Array, upper: Array) -> Array:
    """The nearest points inside; NaN goes to the lower limit."""
    xp = namespace(points, lower, upper)
    return xp.where(points >= lower, xp.minimum(points, upper), lower)


def horizon(dtype: Any) -> float:
    """A variable or a value beyond this has run off along an open side."""
    return by_precision(dtype, 1e34, 1e100)


def finite(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The limits, with an open one so far out that the width is just finite."""
    xp, far = namespace(lower, upper), float(np.finfo(lower.dtype).max) / 4
    return xp.clip(lower, -far, far), xp.clip(upper, -far, far)


class Space(NamedTuple):
    """The limits in search and in user coordinates. `log` is None if no variable uses it."""

    box: Box
    lower: Array  # as given, so perhaps infinite
    upper: Array
    log: Array | None

    @classmethod
    def between(
        cls, lower: Array, upper: Array, log: Array | None, periodic: Array | None = None
    ) -> "Space":
        space = cls(None, lower, upper, log)  # type: ignore[arg-type]
        low, high = (space.to_search(side) for side in finite(lower, upper))
        return space._replace(box=Box(low, high, None, periodic)).sized_by(
            np.zeros((1, len(low)), low.dtype)
        )

    def sized_by(self, points: Array) -> "Space":
        """With each variable's size taken from these points, in search coordinates.

        Where they are 0 it is 1, and it is never less than the box's distance from zero.
        """
        xp, box = namespace(self, points), self.box
        size = xp.abs(points).max(axis=0)
        size = xp.maximum(xp.where(size > 0, size, 1), xp.abs(box.clip(0 * size)))
        if self.log is not None:
            size = xp.where(self.log, _LOG_SIZE, size)
        wide = xp.isinf(self.lower) | xp.isinf(self.upper) | (box.width / WIDE >= size)
        if box.periodic is not None:
            wide &= ~box.periodic
        return self._replace(box=box._replace(size=xp.where(wide, size, 0)))

    def to_search(self, x: Array) -> Array:
        if self.log is None:
            return x
        xp = namespace(self, x)
        return xp.where(self.log, xp.log(xp.where(self.log, x, 1)), x)

    def to_user(self, points: Array) -> Array:
        """User coordinates, exactly on a limit where the search is: exp(log(a)) may miss a."""
        if self.log is None:
            return points
        xp, (lower, upper) = namespace(self, points), finite(self.lower, self.upper)
        x = xp.where(self.log, xp.exp(xp.where(self.log, points, 0)), points)
        x = xp.where(points >= self.box.upper, upper, xp.clip(x, lower, upper))
        x = xp.where(points <= self.box.lower, lower, x)
        return xp.where(self.log, x, points)

    def inside(self, x: Array) -> Array:
        """The points of the box that are nearest to these, from user to search coordinates."""
        return self.box.clip(self.to_search(x))

    def holding(self, held: Array, point: Array) -> "Space":
        """With these variables fixed where `point`, in search coordinates, has them."""
        xp, x = namespace(self, held, point), self.to_user(point)
        lower, upper = (xp.where(held, x, side) for side in (self.lower, self.upper))
        return self._replace(box=self.box.holding(held, point), lower=lower, upper=upper)

    def holds(self, x: Array) -> Array:
        """Which variables are held by a limit, for points in user coordinates."""
        on_limit, box = (x <= self.lower) | (x >= self.upper), self.box
        return on_limit if box.periodic is None else on_limit & ~(box.periodic & (box.width > 0))

    def stretch(self, x: Array) -> Array:
        """The derivative of each user coordinate by its search coordinate."""
        xp = namespace(self, x)
        return xp.ones_like(x) if self.log is None else xp.where(self.log, x, 1)

    def scale_at(self, x: Array) -> Array:
        """Each variable's scale in user units, as a search at `x` sees it."""
        return self.stretch(x) * self.box.scale_at(self.to_search(x))
