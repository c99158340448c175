"""When a search ends, whatever its solver says, and how well that end is known."""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, may_hold, namespace
from jaxms._base.status import SearchStatus
from jaxms._space.box import Box
from jaxms._space.constraints import infeasible_floor
from jaxms.local._protocol import StepInfo, rounding, value_tolerance
from jaxms.local._saddles import nudged, untested
from jaxms.local._searches import Homes

# After this many steps, a search is outclassed if its later half gained less than one part in so
# many of what it lags the best minimum by. Tuned on fits, where a fifth crawled to the step limit.
_PATIENT_STEPS, _PATIENT_STEPS_A_VARIABLE, _CRAWL_MARGIN = 32, 1, 4
# A search has returned once it is within this share of the way from the best minimum to its start,
# and to the next known minimum.
_HOME = 0.6
# After its last step that gains, even a search in a quartic well has less than so many to go.
_STEPS_TO_GO = 4


class Best(NamedTuple):
    """The best point that each lane's search has seen."""

    x: Array  # (n, lanes)
    value: Array
    violation: Array
    score: Array


class Doubt(NamedTuple):
    """An end that may be a saddle, from beside which the search runs again."""

    score: Array  # NaN if there is none
    ftol: Array
    begins: Array  # at the next point

    def is_unmoved_by(self, score: Array) -> Array:
        return score >= self.score - rounding(self.score)


def has_had_time(best: Best, steps: Array) -> Array:
    """Whether it has run for long enough to be judged by `is_crawling`."""
    return steps >= max(_PATIENT_STEPS, _PATIENT_STEPS_A_VARIABLE * len(best.x))


def is_crawling(best: Best, gain: Array, to_beat: Array) -> Array:
    """`gain` is that of its later half."""
    return (_CRAWL_MARGIN * gain < best.score - to_beat) & (best.score == best.value)


def has_returned(best: Best, home: Homes, start: Array, to_beat: Array, box: Box) -> Array:
    left = box.squared_gap(best.x, home.x.T, 0)
    is_near = (left < _HOME**2 * home.spacing) & (best.score > to_beat)
    if not may_hold(is_near):
        return is_near
    return is_near & (left < _HOME**2 * box.squared_gap(start, home.x.T, 0))


def final_status(info: StepInfo, lowest: Array, out_of_steps: Array) -> Array:
    xp = namespace(lowest)
    # A search that passed a lower point than it ended at has not found that point's minimum.
    strayed = info.value - lowest > value_tolerance(lowest, info.ftol)
    status = xp.where(
        (info.status == SearchStatus.CONVERGED) & strayed, SearchStatus.STALLED, info.status
    )
    unfinished = status == SearchStatus.UNFINISHED
    status = xp.where(unfinished & out_of_steps, SearchStatus.MAX_STEPS, status)
    infeasible = xp.isfinite(lowest) & (lowest > infeasible_floor(lowest.dtype))
    has_ended = ~unfinished | out_of_steps
    return xp.where(has_ended & infeasible, SearchStatus.INFEASIBLE, status)


def tested_for_saddles(
    old: Doubt,
    info: StepInfo,
    best: Best,
    start: Array,
    gradient: Array,
    may_go_on: Array,
    is_hurried: Array,
    box: Box,
) -> tuple[Doubt, StepInfo]:
    """If the second run gains nothing, the first end stands, however the second has ended.

    One that `is_hurried` has only its first point to gain with.
    """
    xp, which = namespace(best.x), untested(best.x, start, gradient, box)
    begins = (info.status == SearchStatus.CONVERGED) & which.any(axis=0) & may_go_on
    begins &= xp.isnan(old.score)
    stands = old.score - best.score <= value_tolerance(best.score, old.ftol + info.ftol)
    stands &= (info.status != SearchStatus.UNFINISHED) | is_hurried
    status = xp.where(stands, SearchStatus.CONVERGED, info.status)
    info = info._replace(
        point=xp.where(begins, nudged(best.x, which, box), info.point),
        status=xp.where(begins, SearchStatus.UNFINISHED, status),
        ftol=xp.where(stands, xp.fmax(old.ftol, info.ftol), info.ftol),
    )
    score = xp.where(begins, best.score, old.score)
    return Doubt(score, xp.where(begins, info.ftol, old.ftol), begins), info


def way_to_go(old: Best, new: Best, start: Array, first_value: Array, box: Box) -> Array:
    """`Solutions.xtol`, after a step that has gained. If the step was cut short, as by a bound, it
    counts as one that gains as much in a round well."""
    xp, share = namespace(new.x), abs((old.value - new.value) / (first_value - new.value))
    step, way = (box.squared_gap(x, new.x, 0) for x in (old.x, start))
    return _STEPS_TO_GO * xp.sqrt(xp.fmax(step, way * xp.minimum(share, np.float32(1))))


def width_of_bottom(best: Best, trial: Array, value: Array, felt: Array, box: Box) -> Array:
    """`Solutions.xtol` of a search that has never gained: where a round well that passes through
    its trial point rises by what can be `felt`."""
    xp, rise = namespace(best.x), value - best.value
    share = xp.where(rise > felt, felt / rise, 0)
    return _STEPS_TO_GO * xp.sqrt(box.squared_gap(trial, best.x, 0) * share)
