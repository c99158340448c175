"""Of the fits that draw one curve, the natural one.

That is the nearest to the user's start. With none, it has positive widths, rates and amplitudes,
the lowest alias, phases within pi of 0, and like terms in ascending order.
"""

import numpy as np

from jaxms._base.arrays import Array, may_hold, namespace, nearest
from jaxms._base.enums import IntEnum
from jaxms._methods.fitting.scales import Scales
from jaxms._methods.fitting.survey import Roles
from jaxms._space.box import Box

# A copy is more natural if it is less odd by this much.
_MARGIN = 1e-4
_AN_ALIAS = 40  # the weight of a wave's size, so that a lower alias wins even if it is negative
_LONGEST_TERM, _MOST_PAIRED = 5, 24  # parameters


class _Change(IntEnum):
    """Of one parameter, given another, which may be itself."""

    NEGATE = 0  # both
    MIRROR = 1  # negate every wave and phase, and this one too if it is neither
    # Shifts by whole periods towards the centre; then the same again, with half a period more.
    TURN = 2
    DEGREES = 3
    PERIOD = 4  # the other is the period
    FREQUENCY = 5
    ANGULAR_FREQUENCY = 6
    EXCHANGE = 12  # of the terms that begin at the two, of one parameter; and of more after this


_SHIFTS = 5
_CHANGES = _Change.EXCHANGE + _LONGEST_TERM


def oddness(points: Array, roles: Roles, scales: Scales) -> Array:
    xp, x, x0 = namespace(points, scales.x0), scales.to_user(points), scales.to_user(scales.x0)
    low, high = scales.places[0].min(), scales.places[0].max()
    outside = xp.maximum(xp.maximum(low - x, x - high), 0) / scales.span[0]
    odd = (x < 0) * xp.where(roles.linear, 1, 2) + xp.where(
        roles.linear, 0, 0.01 * xp.log1p(outside)
    )
    if may_hold(roles.step > 0):
        cycles = xp.where(roles.is_period, 1 / abs(x), abs(x)) / roles.step
        odd = odd + xp.where(roles.step > 0, _AN_ALIAS * xp.log1p(cycles), 0)
    if may_hold(roles.is_phase):
        odd = xp.where(roles.is_phase, 3 * (abs(x) > np.pi) + 0.01 * xp.log1p(abs(x)), odd)
    if may_hold(xp.isfinite(x0)):
        odd = xp.where(xp.isfinite(x0), xp.log1p(abs(x - x0) / xp.where(x0 == 0, 1, abs(x0))), odd)
    return odd.sum(axis=-1)


def proposals(
    best: Array,
    order: Array,
    k: Array,
    roles: Roles,
    scales: Scales,
    box: Box,
    numbers: Array = None,
) -> tuple[Array, Array]:
    """Points that may draw the same curve as `best`, once the linear parameters are solved for,
    and whether each is worth a call. `order` lists the `k` other parameters first.

    `best` may be rows of fits. `numbers` picks some of the proposals, whose order is fixed.
    """
    xp, best = namespace(best, k), best[..., None, :]
    x, pairs = scales.to_user(best), min(best.shape[-1] if xp is not np else k, _MOST_PAIRED) ** 2
    numbers = np.arange(_CHANGES * max(pairs, 1)) if numbers is None else numbers
    pair, change = xp.divmod(numbers[:, None], _CHANGES)
    is_pair, k = pair[:, 0] < k**2, xp.maximum(k, 1)
    first, second = xp.divmod(pair % k**2, k)
    place, other = xp.argsort(order), x[..., 0, order[second]]
    is_first, is_second = place == first, place == second

    is_half, kind = xp.divmod(change - _Change.TURN.value, _SHIFTS)
    changed, shifts = x, (is_half >= 0) & (is_half <= 1) & is_first & (roles.step == 0)
    if may_hold(shifts):
        x0 = scales.to_user(scales.x0)
        usual = xp.where(roles.is_phase | (kind == 1), 0, scales.places[0].mean())
        is_wave, is_period = (flags[order[second]] for flags in (roles.step > 0, roles.is_period))
        ways = [
            (2 * np.pi, roles.is_phase & is_second),
            (360, ~roles.is_phase & is_second),
            (abs(other), is_wave & is_period),
            (1 / abs(other), is_wave & ~is_period),
            (2 * np.pi / abs(other), is_wave & ~is_period),
        ]
        period = sum(xp.where((kind == i) & holds, size, 0) for i, (size, holds) in enumerate(ways))
        centre = xp.where(xp.isfinite(x0), x0, usual)
        shifted = centre + (x - centre + period * (0.5 + 0.5 * is_half)) % period - period / 2
        shifts = shifts & (period > 0) & (abs(shifted - x) > period / 4)  # and not by rounding
        changed = xp.where(shifts, shifted, x)
    mirrors = (change == _Change.MIRROR.value) & (first == second)
    negates = mirrors & (is_first | roles.is_phase | (roles.step > 0))
    negates |= (change == _Change.NEGATE.value) & (is_first | is_second) & (first <= second)
    changed = xp.where(negates, -x, changed)

    size = change - _Change.EXCHANGE.value + 1
    exchanges = (size > 0) & (second >= first + size) & (second + size <= k)
    exchanges &= (second - first) % xp.maximum(size, 1) == 0
    partner = exchanged(place, first, second, size)
    changed = xp.where(exchanges, x[..., 0, nearest(order, partner)], changed)
    points = scales.to_search(changed)
    is_useful = is_pair & (changed != x).any(axis=-1) & (box.clip(points) == points).all(axis=-1)
    return xp.where(changed != x, box.clip(points), best).astype(best.dtype), is_useful


def exchanged(place: Array, first: Array, second: Array, size: Array) -> Array:
    """For each place, where its value comes from when two runs of `size` places trade."""
    in_first, in_second = ((place >= start) & (place < start + size) for start in (first, second))
    return place + (second - first) * (1 * in_first - in_second)


def is_more_natural(points: Array, best: Array, roles: Roles, scales: Scales) -> Array:
    """By how much: above 0 for a point that should take the place of `best`."""
    xp = namespace(points, best)
    gain = oddness(best, roles, scales) - oddness(points, roles, scales)
    # Between equals, the first value that differs decides, which puts like terms in order.
    differs = (abs(points - best) > 1e-3 * abs(best)) & ~roles.linear
    leads = differs & (differs.cumsum(axis=-1) == 1)
    is_lower = (leads & (points < best)).any(axis=-1) & (differs.sum(axis=-1) > 1)
    return gain + xp.where(is_lower & ~xp.isfinite(scales.x0[..., 0]), _MARGIN, -_MARGIN)
