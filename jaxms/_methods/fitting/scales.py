"""Values for a fit's parameters, drawn from the scales of its data.

A parameter that is not linear is nearly always a place within x, a length between the gap and the
span of x, the inverse of one, a frequency, a height or a plain number. Those are the families.
"""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, namespace, nearest
from jaxms._base.enums import IntEnum
from jaxms._methods.protocol import Hints
from jaxms._space.box import Box, horizon

# So many arrays are taken for independent variables, each by so many of its rows.
_MOST_AXES, _MOST_ROWS = 3, 2048
# The share of draws that are negative; and how far from x0 a wary search goes, as a factor.
_NEGATIVE, WARY_REACH = 0.2, 30.0
_AS_GIVEN = 0.5  # the share of a very wide box's own draws that are uniform in it
_SHORT_GAPS = 6  # one gap in so many is shorter than the one that counts
UNIFORMS = 3  # that one value takes


class Family(IntEnum):
    BOX = 0  # uniform; or if the variable is wide, within a few decades of its size
    DECADES = 1
    SMALL = 2  # an angle, a share, a power or a logarithm
    SIBLING = 3  # near another parameter of the best fit, as like terms are
    PLACE = 4
    MISFIT = 5  # the place where the best fit is worst
    LENGTH = 6
    RATE = 7
    PERIOD = 8
    FREQUENCY = 9
    POWER = 10  # of the size of x, as a coefficient or a variance is
    HEIGHT = 11


class Scales(NamedTuple):
    """Of the data, with an entry for each axis, and of the start."""

    places: Array  # (axes, rows)
    gap: Array
    span: Array
    far: Array  # the largest size
    height: Array  # ()
    tones: Array  # see `Hints`
    exact: Array  # likewise
    is_complex: Array  # likewise
    x0: Array  # (n,) in search coordinates, or NaN
    is_log: Array  # (n,)

    @classmethod
    def of(cls, hints: Hints, n: int, dtype: np.dtype) -> "Scales":
        xp = namespace(hints)
        axes = [axis for axis in hints.axes if len(axis) > 1][:_MOST_AXES] or [np.arange(2)]
        rows = min(max(map(len, axes)), _MOST_ROWS)
        axes = [xp.asarray(axis, dtype) for axis in axes]
        places = [axis[np.linspace(0, len(axis) - 1, rows).astype(int)] for axis in axes]
        gap, span, far = xp.asarray([_extent(axis) for axis in axes]).T
        height = 1 if hints.heights is None else _largest(xp.asarray(hints.heights))
        return cls(
            xp.asarray(places),
            gap,
            span,
            far,
            xp.asarray(height, dtype),
            hints.tones,
            xp.asarray(0 if hints.exact is None else hints.exact, dtype),
            np.array(hints.is_complex),
            xp.asarray(hints.x0[0] if len(hints.x0) else np.full(n, np.nan), dtype),
            np.zeros(n, bool) if hints.log is None else hints.log,
        )

    def to_user(self, points: Array) -> Array:
        xp = namespace(self.is_log, points)
        return xp.where(self.is_log, xp.exp(points), points)

    def to_search(self, x: Array) -> Array:
        xp = namespace(self.is_log, x)
        return xp.where(self.is_log, xp.log(x), x)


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


def first_odds(box: Box) -> Array:
    """Of each family for each variable, (n, families), before anything is learned."""
    odds = np.array([2, 1, 1, 0.7, 1.2, 0.5, 1.5, 1.2, 0.5, 0.8, 0.8, 0.4], box.lower.dtype)
    in_a_box = np.array([30, 0, 0, 0.7, 0, 0.5, 1.5, 1.2, 0.3, 0.3, 0, 0], box.lower.dtype)
    return namespace(box).where(box.wide[:, None], odds, in_a_box)


def choose(odds: Array, u: Array) -> Array:
    """A family for each uniform number, of shape (..., n)."""
    limits = odds.cumsum(axis=1)
    return ((u * limits[:, -1])[..., None] > limits[:, :-1]).sum(axis=-1)


def drawn(
    scales: Scales, family: Array, u: Array, box: Box, best: Array, worst: Array, is_wary: bool
) -> Array:
    """A value in the box for each entry of `family`, from `u` of shape (UNIFORMS, ..., n).

    `best` is the best fit so far, and `worst` the row that it fits worst, as a share.
    """
    xp, (share, side, other) = namespace(u, family), u
    value = _of_family(scales, family, share, other, scales.to_user(best), worst)
    is_signed = (family != Family.PLACE.value) & (family != Family.MISFIT.value)
    usual_sign = xp.where(scales.x0 < 0, -1, 1)
    sign = xp.where(side < _NEGATIVE, -usual_sign, usual_sign).astype(u.dtype)
    value = scales.to_search(xp.where(is_signed & ~scales.is_log, sign * value, value))

    def is_inside(points: Array) -> Array:
        return (points >= box.lower) & (points <= box.upper)

    size = box.size * WARY_REACH ** (2 * share - 1)
    size = xp.where(scales.is_log, box.size * xp.log(share / (1 - share)), size)
    origin = xp.where(scales.is_log & xp.isfinite(scales.x0), scales.x0, box.clip(0 * box.size))
    if is_wary:
        is_near = (abs(value) <= WARY_REACH * box.size) & (abs(value) >= box.size / WARY_REACH)
        has_start = xp.isfinite(scales.x0) & (scales.x0 != 0) & ~scales.is_log
        is_near &= value * scales.x0 > 0
        family = xp.where(has_start & box.wide & ~is_near, Family.BOX.value, family)
        sign = xp.where(has_start, usual_sign, sign)
    own = xp.where(is_inside(origin + sign * size), origin + sign * size, origin - sign * size)
    # A very wide box may be meant as it stands.
    is_meant = (box.width < horizon(u.dtype)) & (other < _AS_GIVEN) & (not is_wary)
    own = xp.where(box.wide & is_inside(own) & ~is_meant, own, box.lower + share * box.width)
    value = xp.where(is_inside(value) | scales.is_log, value, -value)
    return xp.where((family != Family.BOX.value) & is_inside(value), value, own).astype(u.dtype)


def _of_family(
    scales: Scales, family: Array, share: Array, other: Array, best: Array, worst: Array
) -> Array:
    """Most are even in the logarithm, between limits that a table gives."""
    xp, axes = namespace(share, family), len(scales.gap)
    axis, other = _whole_and_rest(other * axes)
    gap, span, far = (xp.log(size) for size in (scales.gap, scales.span, scales.far))
    one, height, ten = 0 * gap, xp.log(scales.height) + 0 * gap, np.log(10.0).item()
    # Half of the lengths reach out to the size of x, which may be far more than its span.
    limits = {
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
        ],
        Family.HEIGHT: [(height - 1.5 * ten, height + 0.5 * ten)],
    }
    ways = [limits.get(each, [(one, one)]) for each in Family]
    counts = np.array([len(way) for way in ways])
    table = xp.asarray([pair for way in ways for pair in way])
    row = xp.asarray(counts.cumsum() - counts)[family]
    row = row + (other * xp.asarray(counts)[family]).astype(np.int32)
    low, high = table[row, 0, axis], table[row, 1, axis]
    value = xp.exp(low + share * (high - low))

    rows = scales.places.shape[1]
    at = xp.where(family == Family.MISFIT.value, worst * rows + 2 * share - 1.5, share * (rows - 1))
    index, between = _whole_and_rest(xp.clip(at, 0, rows - 1.001))
    place = scales.places[axis, index] * (1 - between) + scales.places[axis, index + 1] * between
    # Slow waves are the more common, and only they are hit by chance.
    cycles = 1 / scales.span[axis] + share**2 / (2 * scales.gap[axis])
    sibling = abs(nearest(best, (other * len(best)).astype(np.int32))) * 3 ** (2 * share - 1)
    for kinds, own in (
        ((Family.SMALL,), share * xp.where(other < 0.5, 1, 5)),
        ((Family.SIBLING,), sibling),
        ((Family.PLACE, Family.MISFIT), place),
        ((Family.PERIOD,), 1 / cycles),
        ((Family.FREQUENCY,), cycles * xp.where(other < 0.5, 1, 2 * np.pi)),
    ):
        value = xp.where((family >= kinds[0].value) & (family <= kinds[-1].value), own, value)
    return value


def _whole_and_rest(numbers: Array) -> tuple[Array, Array]:
    return (numbers // 1).astype(np.int32), numbers % 1
