"""What `Adaptive` counts as evidence for its best value, and when it has seen enough.

The constants were chosen by replaying long runs on the paper's problems and on the tuning kinds of
`bench/landscapes.py`.
"""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, namespace
from jaxms._base.kernels import running_total
from jaxms._base.packed import Packed, number
from jaxms._space.box import Box

# Patience is in searches without a gain, and is the lesser of two sums. The first is short where
# few minima have been seen: so many, so many for each distinct value, and so many for its square,
# since the more wells there are, the smaller the least of them is.
_IF_FEW, _A_VALUE, _A_SQUARE = 16, 1.7, 0.05
# The second is a base, so many for each variable, and so many for each round up to the last gain.
# Each confirmation keeps this share of that.
_BASE, _A_VARIABLE, _A_LATE_ROUND, _A_CONFIRMATION = 95, 2.5, 5, 0.86
# So many show whether searches agree.
FEWEST_SEARCHES = 8
# On a plain, sampling goes on until this many samples have left it, or this many have been drawn.
_INFORMATIVE_SAMPLES, _PLAIN_SAMPLES = 16, 3000
# Only some views of a wide variable suit a problem, so only some of the searches count.
_EFFORT_IF_WIDE = 2
# Among many minima, a wide well is hit often whether or not it is the deepest. So one hit is
# discounted for each other value that searches have ended at, up to so many.
_MOST_DISCOUNTED = 10
# A search that ends within this share of the box began beside its end. One that changes a variable
# by less than this share has left it where it was.
BESIDE, _UNMOVED = 0.01, 1e-6
# Searches without a gain after which a funnel is given up: so many, and so many for each variable.
_FUNNEL_PATIENCE, _FUNNEL_PATIENCE_A_VARIABLE = 40, 0.5


class Counts(Packed):
    """Times are in searches since the run began."""

    sampled: Array = number()
    informative: Array = number()  # samples whose value no other has
    searches: Array = number()
    uniform: Array = number()  # searches that were planned from uniform starts
    rounds: Array = number()
    distinct: Array = number()  # values that searches have ended at
    last_gain: Array = number()
    rounds_to_gain: Array = number()
    funnel_gain: Array = number()  # the last, since the elite was cleared
    hits: Array = number()  # of the best value, from independent starts
    confirmations: Array = number()  # the hits that are not discounted
    funnel_has_hit: Array = number()


class News(NamedTuple):
    """What each search of a round has shown."""

    ran: Array
    is_blind: Array  # its start owed nothing to the minima found so far
    is_new: Array  # its value is
    leads: Array  # it is the lowest of its funnel
    gains: Array  # it is the lowest of the run
    hits: Array  # it converged to the best value


def has_tested(starts: Array, ends: Array, box: Box) -> Array:
    """Whether each search came from afar. Far out, a wide variable often has no effect, and
    searches agree there without testing it."""
    moved = box.gap(ends, starts)
    is_idle = box.wide & (moved <= _UNMOVED * abs(ends))
    return (moved > BESIDE * box.scale_at(ends)).any(axis=1) & ~is_idle.any(axis=1)


def with_confirmations(counts: Counts, news: News) -> tuple[Counts, Array]:
    """And which of the searches they are."""
    xp, is_same_best = namespace(news), ~news.gains.any()
    # All starts that come of a funnel's minima are one piece of evidence together.
    has_hit = ((counts.funnel_has_hit > 0) & is_same_best) | (news.hits & news.is_blind).any()
    independent = news.hits & (news.is_blind | ((running_total(news.hits) == 1) & ~has_hit))
    hits, before = (
        counts.hits * is_same_best + independent.sum(),
        counts.confirmations * is_same_best,
    )
    discount = xp.clip(counts.distinct - 1, 0, _MOST_DISCOUNTED)
    due = xp.maximum(hits - discount, xp.minimum(hits, 1))
    confirms = independent & (running_total(independent) <= due - before)
    counts = counts.replace(
        hits=hits, confirmations=before + confirms.sum(), funnel_has_hit=has_hit | news.hits.any()
    )
    return counts, confirms


def with_round(counts: Counts, news: News, is_round: Array) -> Counts:
    """Searches from x0 are no round: they say little about the box."""
    xp = namespace(news)
    now, rounds = counts.searches + news.ran.sum() * is_round, counts.rounds + is_round
    return counts.replace(
        searches=now,
        rounds=rounds,
        distinct=counts.distinct + news.is_new.sum(),
        last_gain=xp.where(news.gains.any(), now, counts.last_gain),
        rounds_to_gain=xp.where(news.gains.any(), rounds, counts.rounds_to_gain),
        funnel_gain=xp.where(news.leads.any(), now, counts.funnel_gain),
    )


def is_funnel_exhausted(counts: Counts, box: Box) -> Array:
    patience = _FUNNEL_PATIENCE + _FUNNEL_PATIENCE_A_VARIABLE * box.free.sum()
    return counts.searches - counts.funnel_gain > patience


def is_scouting(counts: Counts) -> Array:
    """Whether searches have all ended at one value, so that more need only head for it."""
    return (counts.distinct == 1) & (counts.searches >= FEWEST_SEARCHES)


def is_plain(counts: Counts) -> Array:
    """Whether nearly all samples so far have had one value, or none."""
    return counts.informative < _INFORMATIVE_SAMPLES


def is_done(counts: Counts, effort: Array, box: Box) -> Array:
    xp, n, is_wide = namespace(effort), box.free.sum(), box.wide.any()
    few = _IF_FEW + (_A_VALUE + _A_SQUARE * counts.distinct) * counts.distinct
    # Few minima mean little if none is confirmed, or most of the box or of its views may be flat.
    is_unsure = (counts.confirmations == 0) | is_wide | (2 * counts.informative < counts.sampled)
    few = xp.where(is_unsure, np.inf, few)
    many = _BASE + _A_VARIABLE * n + _A_LATE_ROUND * counts.rounds_to_gain
    many *= _A_CONFIRMATION ** counts.confirmations.astype(n.dtype)
    patience = xp.minimum(few, many) * effort * xp.where(is_wide, _EFFORT_IF_WIDE, 1)
    has_waited = counts.searches - counts.last_gain + 1 > patience
    has_sampled = ~is_plain(counts) | (counts.sampled >= effort * _PLAIN_SAMPLES)
    return has_waited & has_sampled & (counts.searches >= FEWEST_SEARCHES)
