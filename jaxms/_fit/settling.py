"""A fit's answer, once the search is over: its last digits, and the natural copies of the best."""

import numpy as np

from jaxms._fit.copies import Copies, level_tolerance
from jaxms._fit.descent import Descent
from jaxms._fit.minima import Minima
from jaxms._fit.objective import Objective

_STEPS, _TOLERANCE = 500, 1e-13
# So many minima within so many variances of the best are polished, and brought to their copies.
_RIVALS, _CLOSE = 4, 25


def rivals(minima: Minima, rows: int) -> np.ndarray:
    return minima.x[minima.value <= minima.value[0] * (1 + _CLOSE / rows)][:_RIVALS]


def settled(whole: Objective, copies: Copies, minima: Minima, exact: float) -> Minima:
    minima, rows = _with_last_digits(whole, copies, minima, exact)
    minima = _tidied(Descent(whole, copies.structure), copies, minima, rows, exact)
    # What was proposed as a copy may have proved a better fit, or have been found roughly.
    change = abs(whole.values(minima.x[:1])[0] - minima.value[0])
    if change > level_tolerance(minima.value[0], rows, exact):
        return _with_last_digits(whole, copies, minima, exact)[0]
    return minima


def _with_last_digits(
    whole: Objective, copies: Copies, minima: Minima, exact: float
) -> tuple[Minima, int]:
    """And the count of rows."""
    x, found = minima.x[:1], copies.structure
    # A disguise keeps its limits only roughly, and a confined search has others.
    for structure in (found, found.plain())[: 1 + found.is_disguised]:
        ends = Descent(whole, structure).run(x, _STEPS, _TOLERANCE, 1e-6 * exact, damping=1e-6)
        x = ends.x if ends.value[0] <= minima.value[0] + exact else x
    value = min(ends.value[0], minima.value[0])
    return minima.with_best(x[0], value, ends.status[0]), ends.misfits.shape[1]


def _tidied(descent: Descent, copies: Copies, minima: Minima, rows: int, exact: float) -> Minima:
    """The best as their natural copies. Aliases that the limits allow stay apart, and of those
    the most natural comes first."""
    points, value = minima.x.copy(), minima.value
    for i, own in enumerate(rivals(minima, rows)):
        copy = copies.natural(descent, own, exact)
        if i == 0 or not copies.are_apart(copy, own, False):
            points[i] = copy
    is_level = value <= value[0] + level_tolerance(value[0], rows, exact)
    if copies.are_apart(points[0], minima.x[0], False):
        points[1:][(is_level & ~copies.are_apart(points, points[0], False))[1:]] = minima.x[0]
    return minima._replace(x=points)
