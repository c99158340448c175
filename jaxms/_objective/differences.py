"""Finite differences that stay inside the box."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import by_precision
from jaxms._space.box import Box

_ROOT_OF_ROUNDING = 2.5e-4, 1.5e-8
# A variable near zero is stepped as one of this size is, as a share of its unit.
_SMALLEST_SIZE = 0.01
# A step is taken again if the variable's effect is this many times the curve: to change that by
# this share, but no shorter than by this factor, below which the variable's own rounding shows.
_TOWERING, _FINE_CHANGE, _FINEST = 5e4, 1e-5, 1e-6
# The steps of a ladder begin at this share of the usual one, and grow by this factor, so many times
# at most. One is good enough if the slopes on its two sides differ by less than this share.
_FIRST_RUNG, _RUNG, _MOST_RUNGS, _STRAIGHT = 1e-4, 30.0, 25, 1e-11
# From this share on, a step has shown nothing. In noise there may be no better than the second.
_CROOKED, _CROOKED_IN_NOISE = 0.1, 0.5
# No step is lengthened beyond this share of its variable's size.
_LONGEST = 3e-3
# A step should change the value by so many times its precision. One-sided differences blur a slope
# if that takes more than this share of the unit, or if it is under this share of the curvature.
_FELT, _LONGEST_ONE_SIDED, _OF_THE_CURVATURE = 4e3, 1e-8, 1e-6
# A change of so few last digits is lost in rounding. A step this many times as long still changes
# only the eighth digit.
_LAST_DIGITS, _UNTIL_FELT = 16, 1e6
# The usual step may span a feature if it bends the outputs by this share of their size. It does if
# a shorter one shows a curvature that differs by the second share, and that a still shorter one
# confirms to the third.
_BENT, _NO_PARABOLA, _CONFIRMED, _SHORTER_RUNGS = 1e-9, 1e-6, 1e-2, 3


class Stencils(NamedTuple):
    """Points around some centres, each moved along one variable.

    First comes a point for each centre and variable, then a second for each precise centre.
    """

    points: np.ndarray
    variables: np.ndarray  # those that are free
    precise: np.ndarray  # (centres,)
    first_weights: np.ndarray  # (centres, variables)
    second_weights: np.ndarray  # (precise centres, variables)

    def derivatives(self, centres: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Slopes of shape (centres, n, outputs), from the outputs at each centre and point."""
        (count, free), size = self.first_weights.shape, centres.shape[1]
        first, second = outputs[: count * free], outputs[count * free :]
        slopes = first.reshape(count, free, size) - centres[:, None]
        slopes *= self.first_weights[..., None]
        if len(second):
            changes = second.reshape(-1, free, size) - centres[self.precise, None]
            slopes[self.precise] += self.second_weights[..., None] * changes
        if free == self.points.shape[1]:
            return slopes
        whole = np.zeros((count, self.points.shape[1], size))
        whole[:, self.variables] = slopes
        return whole


def size_at(point: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """What a step in each variable is a share of."""
    return np.minimum(np.maximum(np.abs(point), _SMALLEST_SIZE * unit), unit)


def step_share(dtype: np.dtype, noise: float) -> float:
    """The root of the relative noise. The textbook step for two points is longer, and would blur
    a narrow valley."""
    return max(by_precision(dtype, *_ROOT_OF_ROUNDING), float(np.sqrt(noise)))


def finer_units(
    points: np.ndarray, units: np.ndarray, residuals: np.ndarray, slopes: np.ndarray, noise: float
) -> np.ndarray:
    """The units, but less where a step changed a fit's curve by too much of its size.

    A centre at 5 GHz may be a few kHz wide. The curve's size is that of its usual term.
    """
    sizes = size_at(points, units)
    effects = np.sqrt(np.vecdot(slopes, slopes)) * sizes
    usual = np.sort(effects, axis=1)[:, (effects.shape[1] - 1) // 2]
    curve = np.maximum(usual, np.sqrt(np.vecdot(residuals, residuals)))[:, None]
    change = step_share(points.dtype, noise) * effects / curve
    is_coarse = (effects > _TOWERING * curve) & np.isfinite(change)
    return np.where(is_coarse, sizes * np.clip(_FINE_CHANGE / change, _FINEST, 1), units)


def steps_at(points: np.ndarray, units: np.ndarray, noise: float) -> np.ndarray:
    return step_share(points.dtype, noise) * size_at(points, units)


def needs_of_a_slope(
    value: np.ndarray, slope: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The share of the unit over which it stands out from rounding, and whether it takes central
    differences."""
    least = _FELT * np.finfo(value.dtype).eps * abs(value) / slope
    return least, (least > _LONGEST_ONE_SIDED) | (slope < _OF_THE_CURVATURE * curvature)


def lengthened(
    points: np.ndarray, units: np.ndarray, lift: np.ndarray, precise: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """Steps for values that are `lift` times their own range, and so have that many fewer digits.

    A central one grows on to the `least` share of its unit, as far as the textbook's length.
    """
    share, lift = step_share(points.dtype, 0), np.fmax(lift, 1)[:, None]
    sizes, textbook = size_at(points, units), np.cbrt(share**2 * lift)
    central = np.minimum(np.fmax(share * lift, least[:, None] * units / sizes), textbook)
    wanted = np.where(precise[:, None], central, share * np.sqrt(lift))
    return sizes * np.minimum(wanted, _LONGEST)


def longer_steps(points: np.ndarray, box: Box) -> np.ndarray:
    """How often each variable's step can grow in `felt_slopes`."""
    room = _LONGEST * box.reach_at(points) / steps_at(points, box.scale_at(points), 0)
    return (np.log(np.where(box.wide, room, 1)) / np.log(_UNTIL_FELT)).astype(np.int32)


def felt_slopes(
    call: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    outputs: np.ndarray,
    slopes: np.ndarray,
    box: Box,
) -> tuple[np.ndarray, int]:
    """With longer steps in each wide variable whose effect on the first output is lost in rounding,
    and the calls that those took.

    A start at 1 Hz is no minimum, though the function changes only over gigahertz.
    """
    steps, most = steps_at(point, box.scale_at(point), 0), longer_steps(point, box)
    calls = 0
    for rung in range(most.max()):
        is_lost = abs(slopes) * steps[:, None] <= _LAST_DIGITS * np.spacing(abs(outputs))
        is_lost &= (is_lost[:, 0] & (rung < most))[:, None]
        if not is_lost.any():
            break
        steps, lost = steps * _UNTIL_FELT, box.holding(~is_lost[:, 0], point)
        near = stencils(point[None], lost, steps[None], np.zeros(1, bool))
        longer = near.derivatives(outputs[None], call(near.points))[0]
        slopes = np.where(is_lost & np.isfinite(longer), longer, slopes)
        calls += len(near.points)
    return slopes, calls


def narrow_units(
    call: Callable[[np.ndarray], np.ndarray], point: np.ndarray, box: Box, units: np.ndarray
) -> np.ndarray:
    """A finer unit for each variable whose usual step spans a feature, and infinity for the others.

    A date is millions of days from zero, and its peak may be one day wide. Noise bends the outputs
    too, but no two steps agree on its curvature.
    """
    outputs, steps = call(point[None])[0], steps_at(point, units, 0)
    found, bends = np.full(len(point), np.inf), []
    is_bent = box.width > 0
    for rung in range(1 + _SHORTER_RUNGS):
        step = steps / _RUNG**rung
        is_bent &= step > _RUNG * np.spacing(abs(point))
        if not is_bent.any():
            break
        near = stencils(point[None], box.holding(~is_bent, point), step[None], np.ones(1, bool))
        moves = (near.points - point).sum(axis=1).reshape(2, -1, 1)
        slopes = (call(near.points) - outputs).reshape(2, len(near.variables), -1) / moves
        bends.append(np.full((len(point), len(outputs)), np.nan))
        bends[-1][is_bent] = (slopes[0] - slopes[1]) / (moves[0] - moves[1])
        is_bent &= abs(bends[0]).sum(axis=1) * steps**2 > _BENT * abs(outputs).sum()
    gaps = [abs(a - b).sum(axis=1) / abs(b).sum(axis=1) for a, b in itertools.pairwise(bends)]
    for rung, gap in enumerate(gaps[1:], 2):
        is_narrow = (gaps[0] > _NO_PARABOLA) & (gap < _CONFIRMED * np.minimum(gaps[0], 1))
        found = np.where(is_narrow & np.isinf(found), size_at(point, units) / _RUNG**rung, found)
    return found


def most_calls_for_units(n: int) -> int:
    return 1 + 2 * n * (1 + _SHORTER_RUNGS)


def stencils(centres: np.ndarray, box: Box, steps: np.ndarray, precise: np.ndarray) -> Stencils:
    """One point for each free variable, or two where `precise`, which squares the error."""
    variables = np.flatnonzero(box.width > 0)
    x, lower, upper, step = (
        part[..., variables] for part in (centres, box.lower, box.upper, steps)
    )
    step = np.maximum(step, 4 * np.spacing(np.abs(x)))
    step = np.where(upper - x >= np.minimum(2 * step, x - lower), step, -step)
    moved = np.minimum(np.maximum(x + step, lower), upper)
    # The weights follow the steps as rounded: the slope of the line or parabola through them.
    a = moved.astype(float) - x
    first, second = 1 / a, a[:0]
    if precise.any():
        x, step, a = x[precise], step[precise], a[precise]
        has_room = (x - step >= lower) & (x - step <= upper)
        again = np.minimum(np.maximum(np.where(has_room, x - step, x + 2 * step), lower), upper)
        b = again.astype(float) - x
        distinct = (a != b) & (b != 0)
        first[precise] = np.where(distinct, b / a / (b - a), 1 / a)
        second = np.where(distinct, a / b / (a - b), 0)
        centres, moved = np.concatenate([centres, centres[precise]]), np.concatenate([moved, again])
    return Stencils(along_each(centres, variables, moved), variables, precise, first, second)


def careful_slopes(
    call: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    outputs: np.ndarray,
    box: Box,
    steps: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Slopes of shape (n, outputs), each from a step that suits its variable, and their accuracy.

    Too short a step shows rounding, and too long a one curvature. Either makes the slopes on its
    two sides differ. So it grows for as long as they come closer. It must begin short, since a
    whole period of a wave looks straight too. If no step is straight, as at a jump, the slope is 0.
    """
    goes_on, longest, crooked = box.width > 0, box.scale_at(point), None
    steps = np.maximum(_FIRST_RUNG * steps, _RUNG * np.spacing(abs(point)))
    slopes, errors = np.zeros((len(point), len(outputs))), np.full(len(point), np.inf)
    for _ in range(_MOST_RUNGS):
        if not goes_on.any():
            break
        near = stencils(point[None], box.holding(~goes_on, point), steps[None], np.ones(1, bool))
        around, free = call(near.points), near.variables
        new = near.derivatives(outputs[None], around)[0, free]
        moves = (near.points[: len(free)] - point).sum(axis=1, keepdims=True)
        gaps = abs((around[: len(free)] - outputs) / moves - new).sum(axis=1) / abs(new).sum(axis=1)
        if crooked is None:  # in noise, even the shortest step changes every row on both sides
            is_noisy = np.mean(abs(around - outputs) > 1e-8 * abs(outputs)) > 0.9
            crooked = _CROOKED_IN_NOISE if is_noisy else _CROOKED
        # Rounding can be the same on both sides, and then shows only against the next step.
        drift = abs(new - slopes[free]).sum(axis=1) / abs(new).sum(axis=1)
        errors[free] = np.fmax(errors[free], drift - gaps)
        was_good, gains = errors[free] <= _STRAIGHT, gaps < np.minimum(errors[free], crooked)
        slopes[free[gains]], errors[free[gains]] = new[gains], gaps[gains]
        goes_on[free] = ~was_good & ~(gaps > _RUNG / 3 * errors[free])
        goes_on, steps = goes_on & (steps < longest), steps * _RUNG
    return slopes, errors.max(initial=0, where=np.isfinite(errors))


def along_each(centres: np.ndarray, variables: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each centre, a point for each of these variables, with that one set to its value."""
    points = centres[:, None].repeat(len(variables), axis=1)
    points[:, np.arange(len(variables)), variables] = values
    return points.reshape(-1, centres.shape[1])
