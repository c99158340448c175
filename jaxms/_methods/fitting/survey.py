"""What each parameter does to a fit's curve: whether it enters linearly, or as a wave or a phase.

A survey moves each parameter in turn, in several ways, from a few points. It compares sketches of
the residuals, so it needs no derivative and no look inside the model.
"""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, by_precision, namespace
from jaxms._base.enums import IntEnum
from jaxms._methods.fitting.scales import Scales
from jaxms._objective.projection import FAR
from jaxms._space.box import Box

# Pairs are for float32 and float64. A nudge is this share of the value; and a push is, where a
# nudge is lost in the rounding of a larger number.
_NUDGE, _PUSH = (3e-5, 1e-9), (3e-3, 1e-4)
# A stride multiplies the value by this, or leads this share of the way to a limit.
_STRIDE, _OF_THE_WAY = 2.7, 0.9
# A line may bend by this share of its rise, and by this many roundings of the largest term.
_STRAIGHT, _ROUNDINGS = (1e-3, 1e-7), (30, 1e4)
# A wave has at least this many times the value that spoils its likeness to itself: two cycles.
_LEAST_WINDING = 5
# Vectors lie in a plane if the others make up for all but one part in so many of one.
_FLAT = 4
_OUTSIZE = 3  # no entry of a sketch counts for more than this many times the median
# A sweep's step is this share of that value; or this, once the other parameters have adjusted.
_STEP, _ADJUSTED_STEP = 0.7, 0.35


class _Move(IntEnum):
    AHEAD = 0
    BEHIND = 1
    UP = 2
    DOWN = 3
    UP_AND_AHEAD = 4
    TURN = 5
    PUSHED = 6
    # Only for those that may be linear:
    FAR_UP = 7
    FAR_DOWN = 8
    ALL_BEFORE = 9  # up, with all such that come before it


class Roles(NamedTuple):
    """What surveys have shown of each parameter."""

    may_go_far: Array  # it has passed the first test
    is_straight: Array  # and its effect has been seen to be a line, however far it goes
    is_bent: Array  # alone, or with another that is linear
    is_phase: Array  # a turn of 2 pi changes nothing
    is_delay: Array  # it shifts a wave in some other unit
    is_period: Array  # its inverse is a frequency
    step: Array  # that resolves its frequency, or 0 if it makes no wave

    @classmethod
    def unknown(cls, n: int, dtype: np.dtype) -> "Roles":
        return cls(*[np.zeros(n, bool)] * 6, np.zeros(n, dtype))  # type: ignore[call-arg]

    @property
    def linear(self) -> Array:
        return self.is_straight & ~self.is_bent


def size(n: int) -> int:
    """The probes around one point."""
    return 1 + len(_Move) * n


def probes(bases: Array, roles: Roles, scales: Scales, box: Box, is_wary: bool) -> Array:
    """`size(n)` rows for each of the `bases`, in search coordinates."""
    xp, n = namespace(bases, roles), bases.shape[1]
    x, lower, upper = (scales.to_user(points) for points in (bases, box.lower, box.upper))
    reach = xp.where(x != 0, x, xp.where(box.wide, box.size, box.width))

    def towards(target: Array) -> Array:
        return xp.clip(target, x + _OF_THE_WAY * (lower - x), x + _OF_THE_WAY * (upper - x))

    up, nudge = towards(x + (_STRIDE - 1) * reach), by_precision(x.dtype, *_NUDGE)
    # A change of sign shows an absolute value, but may hang a model that does not expect one.
    down = towards(x - (0.6 if is_wary else 1.6) * reach)
    up = xp.where(up == x, (x + down) / 2, up)
    down = xp.where(down == x, (x + up) / 2, down)
    far = by_precision(x.dtype, *FAR)
    goes_far = roles.may_go_far & ~roles.is_bent
    values = [x + nudge * reach, x - nudge * reach, up, down, up * (1 + nudge)]
    values += [
        x + xp.where(x + 2 * np.pi <= upper, 2, -2) * np.pi,
        x + by_precision(x.dtype, *_PUSH) * reach,
    ]
    values += [xp.where(goes_far, towards(x + way * far), x) for way in (1, -0.6)]
    moved = box.clip(scales.to_search(xp.stack([*values, xp.where(goes_far, up, x)], axis=1)))
    changes = np.array([np.eye(n)] * (len(_Move) - 1) + [np.tri(n)], bool)
    points = xp.where(changes, moved[:, :, None], bases[:, None, None])
    points = xp.concatenate([bases[:, None], points.reshape(len(bases), -1, n)], axis=1)
    return points.reshape(-1, n).astype(bases.dtype)


def learned(
    roles: Roles, points: Array, sketches: Array, scales: Scales, box: Box, is_wary: bool
) -> Roles:
    """The roles after a survey, from its probes and their sketches."""
    n = points.shape[1]
    points = scales.to_user(points).reshape(-1, size(n), n)
    sketches = sketches.reshape(len(points), size(n), -1)
    x, centre = points[:, 0], sketches[:, :1]
    # Both are by move, base and parameter.
    moved = points[:, 1:].reshape(len(x), len(_Move), n, n).diagonal(0, 2, 3)
    steps = (moved - x[:, None]).swapaxes(0, 1)
    changes = (sketches[:, 1:] - centre).reshape(len(x), len(_Move), n, -1).swapaxes(0, 1)
    largest = _finite(_length(changes[_Move.UP])).max(axis=1, keepdims=True)
    rounding = (
        by_precision(x.dtype, *_ROUNDINGS) * np.finfo(x.dtype).eps * (_length(centre) + largest)
    )
    roles = _with_lines(roles, steps, changes, rounding, box, is_wary)
    return _with_waves(roles, x, steps, changes * _levelling(sketches), rounding, scales, box)


def _levelling(sketches: Array) -> Array:
    """Factors that shrink the entries of a sketch which drown the rest, as precise points' do.

    Otherwise all changes would lie in one plane, and a frequency would pass for a delay.
    """
    xp, sizes = namespace(sketches), abs(sketches)
    shares = _finite(sizes / _length(sketches)[..., None]).sum(axis=(0, 1))
    most = _OUTSIZE * xp.median(shares)
    return xp.where((shares > most) & (most > 0), most / shares, 1)


def _length(vectors: Array) -> Array:
    """The sum of the sizes, which does not overflow as a square would."""
    return abs(vectors).sum(axis=-1)


def _finite(numbers: Array) -> Array:
    xp = namespace(numbers)
    return xp.where(xp.isfinite(numbers), numbers, 0)


def _with_lines(
    roles: Roles, steps: Array, changes: Array, rounding: Array, box: Box, is_wary: bool
) -> Roles:
    xp, tolerance = namespace(changes), by_precision(changes.dtype, *_STRAIGHT)

    def verdicts(one: _Move, other: _Move) -> tuple[Array, Array]:
        """Whether any base shows a line through these two moves, and whether any shows a bend."""
        a, b, rise = steps[one], steps[other], _length(changes[one]) + _length(changes[other])
        shares = [(step / (abs(a) + abs(b)))[..., None] for step in (a, b)]
        bend = _length(changes[one] * shares[1] - changes[other] * shares[0])
        is_seen = (tolerance**0.5 * rise > rounding) & xp.isfinite(rise) & (a != 0) & (b != 0)
        return is_seen.any(axis=0), (bend > tolerance * rise + rounding).any(axis=0)

    seen_near, bent_near = verdicts(_Move.UP, _Move.DOWN)
    seen_far, bent_far = verdicts(_Move.FAR_UP, _Move.FAR_DOWN)
    # In a * b each is linear, but not both. The later one gives way.
    together, alone = changes[_Move.ALL_BEFORE], changes[_Move.UP]
    before = xp.concatenate([0 * together[:, :1], together[:, :-1]], axis=1)
    allowed = tolerance * (_length(together) + _length(before)) + rounding
    clashes = (_length(together - before - alone) > allowed).any(axis=0)
    clashes &= roles.may_go_far & ~roles.is_bent & ~bent_near & ~bent_far
    is_bent = roles.is_bent | bent_near | bent_far
    # One that turned out bent may have caused the clashes after it, so those are tried again.
    is_new = is_bent & ~roles.is_bent & roles.may_go_far
    is_excused = is_new.cumsum() > 0
    is_movable = box.width > 0 if box.periodic is None else (box.width > 0) & ~box.periodic
    return roles._replace(
        may_go_far=(roles.may_go_far | seen_near | (not is_wary)) & is_movable,
        is_straight=(roles.is_straight | seen_far) & ~clashes,
        is_bent=is_bent | (clashes & ~is_excused),
    )


def _with_waves(
    roles: Roles, x: Array, steps: Array, changes: Array, rounding: Array, scales: Scales, box: Box
) -> Roles:
    xp, ahead, behind = namespace(changes), changes[_Move.AHEAD], changes[_Move.BEHIND]
    slopes = (ahead - behind) / (steps[_Move.AHEAD] - steps[_Move.BEHIND])[..., None]
    is_smooth = _length(ahead + behind) < 0.2 * _length(ahead - behind)
    slope, stride = _length(slopes), _length(changes[_Move.UP])
    # How far a parameter goes before the curve has lost its likeness.
    coherence = xp.maximum(stride, _length(changes[_Move.DOWN])) / slope
    is_known = is_smooth & (stride > rounding) & xp.isfinite(coherence)

    turns = (_length(changes[_Move.TURN]) < 1e-3 * stride) & (abs(steps[_Move.TURN]) > 6)
    # With whole numbers for x a frequency turns too, but far faster.
    is_phase = roles.is_phase | (is_known & turns & (coherence > 0.25) & (coherence < 4)).any(
        axis=0
    )
    if box.periodic is not None:
        is_phase |= box.periodic

    later = changes[_Move.UP_AND_AHEAD] - changes[_Move.UP]
    growth = _length(later) / abs(steps[_Move.UP_AND_AHEAD] - steps[_Move.UP]) / slope
    ratio = (x + steps[_Move.UP]) / x
    winds = is_known & (abs(x) > _LEAST_WINDING * coherence) & (ratio > 1.8)
    # A delay shifts a wave as a phase does, so that all its changes lie in one plane.
    moves = xp.stack([slopes, changes[_Move.UP], changes[_Move.DOWN]], axis=2)
    is_delay = _inflation(moves).max(axis=-1) > _FLAT
    as_frequency = winds & (abs(xp.log(growth)) < 0.6) & ~is_delay
    as_period = winds & (abs(xp.log(growth * ratio**2)) < 0.6)
    is_period = as_period.sum(axis=0) > as_frequency.sum(axis=0)
    is_wave = xp.where(is_period, as_period, as_frequency)

    # Far from the origin of x, a change of frequency is mostly one of phase, which is fitted.
    most = 4 * (scales.far / scales.span).max()
    is_slight = (_length(changes[_Move.PUSHED]) < 0.01 * stride)[..., None]
    effects = xp.where(is_slight, changes[_Move.PUSHED], xp.where(is_smooth[..., None], slopes, 0))
    share = xp.maximum(_STEP, _ADJUSTED_STEP * xp.minimum(_inflation(effects), most))
    found = xp.where(is_wave, share * coherence / xp.where(is_period, x * x, 1), np.inf)
    median = (is_wave.sum(axis=0, keepdims=True) - 1) // 2
    step = xp.take_along_axis(xp.sort(found, axis=0), xp.maximum(median, 0), axis=0)[0]
    is_found = is_wave.any(axis=0)
    is_steady = winds & (abs(xp.log(growth)) < 0.6)
    votes = (is_steady & is_delay).sum(axis=0) - is_wave.sum(axis=0)
    is_delay = xp.where(abs(votes) > 1, votes > 0, roles.is_delay)
    return roles._replace(
        is_phase=is_phase,
        is_delay=is_delay,
        is_period=xp.where(is_found, is_period, roles.is_period),
        step=xp.where(is_phase | is_delay, 0, xp.where(is_found, step, roles.step)),
    )


def _inflation(vectors: Array) -> Array:
    """By how much each of a set of vectors shrinks when the others make up for it."""
    xp, vectors = namespace(vectors), vectors / _length(vectors)[..., None]
    vectors = _finite(vectors / xp.linalg.norm(vectors, axis=-1, keepdims=True))
    ridge = by_precision(vectors.dtype, 1e-5, 1e-12) * np.eye(
        vectors.shape[-2], dtype=vectors.dtype
    )
    inverse = xp.linalg.inv(vectors @ vectors.mT + ridge)
    return xp.sqrt(abs(inverse.diagonal(0, -2, -1)))
