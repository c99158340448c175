"""The box that is searched.

Three kinds of coordinates: *user* (flat, as the objective sees them), *search* (the logarithm
where asked, otherwise the same) and *unit* (the box as a cube, for sampling and distances).
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxms._base.arrays import Array, namespace


class Box(NamedTuple):
    """Limits in search coordinates."""

    lower: Array
    upper: Array

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def per_width(self) -> Array:
        """1 / width, and 0 for a fixed variable."""
        return jnp.where(self.width > 0, 1 / self.width, 0)

    @property
    def free(self) -> Array:
        """1 for each variable, and 0 for a fixed one."""
        return (self.width > 0).astype(self.lower.dtype)

    def touches(self, points: Array) -> Array:
        """Which variables are on a limit."""
        return (points <= self.lower) | (points >= self.upper)

    def clip(self, points: Array) -> Array:
        """The nearest points inside; NaN goes to the lower limit."""
        return jnp.where(points >= self.lower, jnp.minimum(points, self.upper), self.lower)

    def to_unit(self, points: Array) -> Array:
        return (points - self.lower) * self.per_width

    def from_unit(self, unit: Array) -> Array:
        return self.clip(jnp.where(unit >= 1, self.upper, self.lower + unit * self.width))

    def columns(self) -> "Box":
        """The box for points that have their lanes on the last axis."""
        return Box(self.lower[:, None], self.upper[:, None])


class Space(NamedTuple):
    """The limits in search and in user coordinates. `log` is None if no variable uses it."""

    box: Box
    lower: Array
    upper: Array
    log: Array | None

    @classmethod
    def between(cls, lower: Array, upper: Array, log: Array | None) -> "Space":
        limits = cls(Box(lower, upper), lower, upper, log)
        return limits._replace(box=Box(limits.to_search(lower), limits.to_search(upper)))

    def to_search(self, x: Array) -> Array:
        if self.log is None:
            return x
        xp = namespace(self, x)
        return xp.where(self.log, xp.log(xp.where(self.log, x, 1)), x)

    def to_user(self, points: Array) -> Array:
        """User coordinates, exactly on a limit where the search is: exp(log(a)) may miss a."""
        if self.log is None:
            return points
        xp = namespace(self, points)
        x = xp.where(self.log, xp.exp(xp.where(self.log, points, 0)), points)
        x = xp.where(points >= self.box.upper, self.upper, xp.clip(x, self.lower, self.upper))
        return xp.where(points <= self.box.lower, self.lower, x)

    def stretch(self, x: Array) -> Array:
        """The derivative of each user coordinate by its search coordinate."""
        xp = namespace(self, x)
        return xp.ones_like(x) if self.log is None else xp.where(self.log, x, 1)

    def width_at(self, x: Array) -> Array:
        """The box's width in user units, as a search at `x` sees it."""
        return self.stretch(x) * self.box.width
