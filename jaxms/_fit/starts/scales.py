"""The scales of a fit's data, and values for its parameters that are drawn from them.

A parameter that is not linear is nearly always a place within x, a length between the gap and the
span of x, the inverse of one, a frequency, a height or a plain number. Those are the *families*.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, namespace
from jaxms._base.enums import IntEnum
from jaxms._space.box import Box, horizon

# So many arrays are taken for independent variables, each by so many of its rows.
_MOST_AXES, _MOST_ROWS = 3, 2048
_NEGATIVE = 0.2  # the share of draws that have the less usual sign
REACH = 30.0  # a wide parameter's own draws lie within this factor of its size
_BEYOND = 0.25  # the share of the places that lie outside x
_AS_GIVEN = 0.5  # the share of a very wide box's own draws that are uniform in it
_SHORT_GAPS = 6  # one gap in so many is shorter than the one that counts
UNIFORMS = 4  # that one value takes


class Family(IntEnum):
    BOX = 0  # uniform; or if the variable is wide, within a few decades of its size
    DECADES = 1
    SMALL = 2  # an angle, a share, a power or a logarithm
    SIBLING = 3  # near another parameter of the best fit, as like terms are
    PLACE = 4
    MISFIT = 5  # a place where the best fit is poor
    LENGTH = 6
    RATE = 7
    PERIOD = 8
    FREQUENCY = 9
    POWER = 10  # of the size of x, as a coefficient, a variance or a quality factor is
    HEIGHT = 11
    ZERO = 12  # a correction, such as a chirp


class Scales(NamedTuple):
    """With an entry for each axis, which is an independent variable."""

    places: Array  # (axes, rows)
    gap: Array
    span: Array
    far: Array  # the largest size
    ranges: Array  # (ways, 2, axes) of the logarithm, for the families that are even in it
    x0: Array  # (n,) or NaN
    is_log: Array  # (n,)

    @classmethod
    def of(cls, axes: Sequence[Array], heights: Array, x0: Array, is_log: Array) -> "Scales":
        xp, dtype = namespace(axes, heights, x0), x0.dtype
        axes = [axis for axis in axes if len(axis) > 1][:_MOST_AXES] or [np.arange(2)]
        rows = min(max(map(len, axes)), _MOST_ROWS)
        axes = [xp.asarray(axis, dtype) for axis in axes]
        places = [axis[np.linspace(0, len(axis) - 1, rows).astype(int)] for axis in axes]
        places = [xp.nan_to_num(own) for own in places]  # of a column that the model does not use
        gap, span, far = xp.asarray([_extent(axis) for axis in axes], dtype).T
        height = xp.asarray(1 if heights is None else _largest(xp.asarray(heights)), dtype)
        ranges = _ranges(*map(xp.log, (gap, span, far, xp.where(height > 0, height, 1))))
        table = xp.asarray([pair for ways in ranges for pair in ways], dtype)
        return cls(xp.asarray(places), gap, span, far, table, x0, is_log)

    @property
    def farness(self) -> Array:
        """How far x lies from 0, in its spans."""
        return namespace(self).maximum((self.far / self.span).max(), 1)

    @property
    def middle(self) -> Array:
        return self.places[0].mean()


def _largest(array: Array) -> Array:
    xp = namespace(array)
    return xp.where(xp.isfinite(array), abs(array), 0).max()


def _extent(axis: Array) -> list[Array]:
    """A short gap between neighbours, the span and the largest size."""
    xp = namespace(axis)
    gaps = xp.diff(xp.sort(axis))
    is_real = (gaps > 0) & xp.isfinite(gaps)
    usual = xp.sort(xp.where(is_real, gaps, np.inf))[is_real.sum() // _SHORT_GAPS]
    sizes = usual, xp.where(is_real, gaps, 0).sum(), _largest(axis)
    return [xp.where(is_real.any(), size, 1) for size in sizes]


def _ranges(gap: Array, span: Array, far: Array, height: Array) -> list[list[tuple[Array, Array]]]:
    """For each family, the ranges of the logarithm that it takes turns with."""
    one, height, ten = 0 * gap, height + 0 * gap, np.log(10.0).item()
    # Half of the lengths reach out to the size of x, which may be far more than its span.
    ranges = {
        Family.DECADES: [(one - 6 * ten, one + 6 * ten), (one - 14 * ten, one + 14 * ten)],
        Family.LENGTH: [(gap - 1, span + 1), (gap, far + 2)],
        Family.RATE: [(-span - 1, 1 - gap), (-far - 2, -gap)],
        Family.POWER: [
            (-far - ten, ten - far),
            (-2 * far - ten, ten - 2 * far),
            (-3 * far - ten, ten - 3 * far),
            (far, far + 2 * ten),
            (2 * gap, 2 * span),
            (-2 * span, -2 * gap),
            (far - span, far - gap),
        ],
        Family.HEIGHT: [(height - 1.5 * ten, height + 0.5 * ten)],
    }
    return [ranges.get(family, [(one, one)]) for family in Family]


_WAYS = np.array([len(ways) for ways in _ranges(0, 0, 0, 0)])


def first_odds(box: Box) -> Array:
    """Of each family for each variable, (n, families), before anything is learned."""
    odds = np.array([2, 1, 1, 0.7, 1.2, 0.5, 1.5, 1.2, 0.5, 0.8, 0.8, 0.4, 0.3], box.lower.dtype)
    in_a_box = np.array([30, 0, 0, 0.7, 0, 0.5, 1.5, 1.2, 0.3, 0.3, 0, 0, 0], box.lower.dtype)
    return namespace(box).where(box.wide[:, None], odds, in_a_box)


def drawn(
    scales: Scales, odds: Array, u: Array, box: Box, best: Array, misfit: Array
) -> tuple[Array, Array]:
    """Families, and a value in the box from each, for `u` of shape (UNIFORMS, ..., n).

    `best` has the values that a sibling may be near, and `misfit` some places, as (axes, any).
    """
    xp, (choice, share, side, other) = namespace(u, scales, box), u
    limits = odds.cumsum(axis=1)
    family = ((choice * limits[:, -1])[..., None] > limits[:, :-1]).sum(axis=-1)
    value = _of_family(scales, family, share, other, best, misfit)
    is_signed = (family != Family.PLACE.value) & (family != Family.MISFIT.value)
    sign = xp.where((side < _NEGATIVE) != (scales.x0 < 0), -1, 1).astype(u.dtype)
    value = xp.where(is_signed, sign * value, value)

    def is_inside(points: Array) -> Array:
        return (points >= box.lower) & (points <= box.upper)

    size, origin = sign * box.size * REACH ** (2 * share - 1), box.clip(0 * box.size)
    own = xp.where(is_inside(origin + size), origin + size, origin - size)
    even = box.lower + share * box.width
    even = xp.where(scales.is_log, box.lower ** (1 - share) * box.upper**share, even)
    # A very wide box may be meant as it stands.
    is_meant = (box.width < horizon(u.dtype)) & (other < _AS_GIVEN)
    own = xp.where(box.wide & is_inside(own) & ~is_meant, own, even)
    value = xp.where(is_inside(value), value, -value)
    value = xp.where((family != Family.BOX.value) & is_inside(value), value, own)
    return family, box.clip(value).astype(u.dtype)


def _of_family(
    scales: Scales, family: Array, share: Array, other: Array, best: Array, misfit: Array
) -> Array:
    xp = namespace(share, family)
    axis, other = _whole_and_rest(other * len(scales.gap))
    row = xp.asarray(_WAYS.cumsum() - _WAYS)[family]
    row = row + (other * xp.asarray(_WAYS)[family]).astype(np.int32)
    low, high = scales.ranges[row, 0, axis], scales.ranges[row, 1, axis]
    value = xp.exp(low + share * (high - low))

    index, between = _whole_and_rest(share * (scales.places.shape[1] - 1))
    place = scales.places[axis, index] * (1 - between) + scales.places[axis, index + 1] * between
    # An onset or a pole often lies just beyond the data.
    away = scales.gap[axis] * (2 * scales.span / scales.gap)[axis] ** share
    beyond = xp.where(
        other < _BEYOND / 2,
        scales.places.min(axis=1)[axis] - away,
        scales.places.max(axis=1)[axis] + away,
    )
    place = xp.where(other < _BEYOND, beyond, place)
    poor = misfit[axis, (other * misfit.shape[1]).astype(np.int32)]
    # Slow waves are the more common, and only they are hit by chance.
    cycles = 1 / scales.span[axis] + share**2 / (2 * scales.gap[axis])
    sibling = abs(xp.asarray(best)[(other * len(best)).astype(np.int32)]) * 3 ** (2 * share - 1)
    for kind, own in (
        (Family.SMALL, share * xp.where(other < 0.5, 1, 5)),
        (Family.SIBLING, sibling),
        (Family.ZERO, 0),
        (Family.PLACE, place),
        (Family.MISFIT, poor + (2 * share - 1) * scales.gap[axis]),
        (Family.PERIOD, 1 / cycles),
        (Family.FREQUENCY, cycles * xp.where(other < 0.5, 1, 2 * np.pi)),
    ):
        value = xp.where(family == kind.value, own, value)
    return value


def _whole_and_rest(numbers: Array) -> tuple[Array, Array]:
    whole = numbers.astype(np.int32)
    return whole, numbers - whole.astype(numbers.dtype)
