"""Telling a minimum from a saddle, with no second derivatives.

A descent ends at a saddle only if a symmetry keeps it from the ways down. Between variables, as on
a diagonal, a first step that is a little askew breaks that. Within one variable it shows as a
slope of 0 all along, and the search then runs once more, from beside its end.
"""

import functools

import numpy as np

from jaxms._base.arrays import Array, by_precision, namespace
from jaxms._base.random import golden_sequence
from jaxms._space.box import Box

_ASKEW = 0.02
# Shares of a variable's scale, in float32 and float64: the most that differences or rounding move
# one that has no slope, and how far it is then nudged.
_UNMOVED, _NUDGE = (1e-5, 1e-6), (3e-3, 1e-4)


@functools.lru_cache(maxsize=16)
def _uneven(n: int, dtype: np.dtype) -> np.ndarray:
    """A column of numbers between 0.5 and 1.5, no two alike."""
    return 0.5 + golden_sequence(np.arange(1, n + 1), dtype)[:, None]


def askew(step: Array, share: Array) -> Array:
    """By this share of the usual skew in each lane, such as 1 for a first step and 0 after it."""
    return step * (1 + _ASKEW * (_uneven(len(step), step.dtype) - 1) * share.astype(step.dtype))


def untested(end: Array, start: Array, gradient: Array, box: Box) -> Array:
    """The variables in which a search has seen no slope: it has left them where they began, or on
    a bound that nothing presses them against."""
    xp, (lower, upper) = namespace(end), box.walls()
    is_unmoved = box.gap(end, start) <= by_precision(end.dtype, *_UNMOVED) * box.scale_at(end)
    return xp.where((end <= lower) | (end >= upper), gradient == 0, is_unmoved) & (box.width > 0)


def nudged(end: Array, which: Array, box: Box) -> Array:
    """With these variables moved a little, towards the further limit."""
    xp = namespace(end)
    step = by_precision(end.dtype, *_NUDGE) * _uneven(len(end), end.dtype) * box.scale_at(end)
    step = xp.where(box.upper - end >= end - box.lower, step, -step)
    return box.clip(xp.where(which, end + step, end))
