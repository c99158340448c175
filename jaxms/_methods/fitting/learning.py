"""What the method for fits learns from each kind of round, and when it has searched enough."""

import numpy as np

from jaxms._base.arrays import Array, namespace, select
from jaxms._base.kernels import running_total
from jaxms._base.status import SearchStatus
from jaxms._methods.elite import Elite
from jaxms._methods.fitting import copies, survey
from jaxms._methods.fitting.scales import Family
from jaxms._methods.fitting.state import Phase, State
from jaxms._methods.fitting.sweeps import Sweep
from jaxms._methods.protocol import Outcome
from jaxms._space.box import Box
from jaxms.local._protocol import level_tolerance
from jaxms.local._searches import Solutions

# Searches without a gain after which it stops: so many, and so many for each parameter that is
# not linear, and for each pair of them. Confirmations leave a share of that.
_PATIENCE, _MOST_A_PARAMETER = (20, 16, 4), 36
_LEAST_SHARE, _A_CONFIRMATION = 0.3, 0.7
# Residuals that follow each other this closely, with so many such parameters, suggest that a term
# is in the wrong place, however many searches agree. It then waits so many times as long.
_ALIKE, _MANY, _IF_UNEXPLAINED = 0.6, 4, 2.0
_WITH_NO_VALUE = 5  # times as many
# A round of S searches counts as this times sqrt(S) at most, so 16 count in full.
_WIDE_ROUND_WORTH = 4
# A gain of less than this share does not renew the patience.
_SMALL_GAIN = 1e-4
# What the families have earned fades by this factor a round.
_FADING = 0.8
_MOST_TIDYINGS = 30
# A probe has not been polished, so it may miss the value of its copy by so many tolerances.
_ROUGH_COPY = 100


def after_survey(state: State, outcome: Outcome, box: Box, rows: int, is_wary: bool) -> State:
    assert outcome.readings is not None
    found = outcome.plan.probes[:rows], outcome.readings.sketch[:rows]
    return state._replace(
        roles=survey.learned(state.roles, *found, state.scales, box, is_wary),
        counts=state.counts.replace(surveys_due=state.counts.surveys_due - 1),
        worst=outcome.readings.worst[0],
        likeness=outcome.readings.likeness[0],
    )


def after_tries(state: State, outcome: Outcome) -> State:
    """Each family earns from the tries that became starts."""
    assert outcome.readings is not None and outcome.plan.tries is not None
    xp, tries, place = namespace(state.key), outcome.plan.tries, np.arange(len(state.families))
    owns = (place >= tries.first[:, None]) & (place < (tries.first + tries.count)[:, None])
    winners = xp.where(owns, outcome.readings.score[: len(place)], np.inf).argmin(axis=1)
    families = xp.where(owns.any(axis=1)[:, None], state.families[winners], -1)
    wins = (families[..., None] == np.arange(len(Family))).mean(axis=0)
    return state._replace(earned=_FADING * state.earned + wins)


def after_tidying(state: State, outcome: Outcome) -> State:
    assert outcome.readings is not None
    xp, found, leader = namespace(state.key), outcome.readings, state.leader
    tolerance = _ROUGH_COPY * level_tolerance(leader.score, 0, 0) + leader.ftol
    gains = copies.is_more_natural(found.x, state.copy, state.roles, state.scales)
    gains = xp.where((found.score - leader.score <= tolerance) & (gains > 0), gains, 0)
    has_gained, tidyings = gains.max() > 0, state.counts.tidyings + 1
    is_tidy = ~has_gained | (tidyings >= _MOST_TIDYINGS)
    return state._replace(
        copy=xp.where(has_gained, found.x[gains.argmax()], state.copy),
        counts=state.counts.replace(tidyings=tidyings, is_tidy=is_tidy),
    )


def after_searches(state: State, outcome: Outcome, box: Box) -> tuple[State, Array]:
    """The state, and which searches are evidence."""
    xp, ends, old = namespace(state.key), outcome.solutions, state.counts
    ends = ends.replace(ftol=ends.ftol + state.scales.exact)
    lowest, leader = ends[ends.score.argmin()], state.leader
    lead = leader.score - lowest.score
    gained = lead > level_tolerance(lowest.score, lowest.ftol, leader.ftol)
    is_news = gained & (lead > _SMALL_GAIN * lowest.score)
    leader = select(gained, lowest, leader)
    is_level = ends.score - leader.score <= level_tolerance(leader.score, leader.ftol, ends.ftol)
    hits = is_level & (ends.status == SearchStatus.CONVERGED.value)
    leader = _best_copy(state, leader, ends, is_level, hits)

    confirmations = old.confirmations * ~gained
    confirms = hits & state.is_blind
    confirms |= hits & (running_total(hits) == 1) & (confirmations == 0) & ~confirms.any()
    # Searches that agree on a flat line have left its other parameters where they began.
    is_idle = (ends.x == outcome.plan.jobs.starts) & (ends.x > box.lower) & (ends.x < box.upper)
    confirms &= ~(state.is_blind[:, None] & is_idle & state.is_searched(box)).any(axis=1)

    ran = (ends.calls > 0).sum() * outcome.plan.is_round
    worth = xp.minimum(ran, _WIDE_ROUND_WORTH * xp.sqrt(ran))
    counts = old.replace(
        searches=old.searches + ran,
        idle=xp.where(is_news, confirms.sum(), old.idle + worth),
        confirmations=confirmations + confirms.sum(),
        surveys_due=xp.maximum(old.surveys_due, is_news),
        swept_at_gain=xp.where(is_news, old.swept, old.swept_at_gain),
        tidyings=old.tidyings * ~is_news,
        is_tidy=old.is_tidy * ~is_news,
    )
    elite = state.elite.with_new(Elite(ends.x, ends.score, ends.ftol), box)[0]
    return state._replace(elite=elite, leader=leader, copy=leader.x, counts=counts), confirms


def _best_copy(
    state: State, leader: Solutions, ends: Solutions, is_level: Array, hits: Array
) -> Solutions:
    """Among ends of the leader's value: one that has converged, and then the most natural."""
    xp, is_cut = namespace(state.key), leader.status == SearchStatus.MAX_STEPS.value
    gains = copies.is_more_natural(ends.x, leader.x, state.roles, state.scales)
    must_yield = state.is_in(Phase.SETTLE) | (leader.status != SearchStatus.CONVERGED.value)
    rivals = hits & (must_yield | (gains > 0))
    # The first search takes up a leader that was cut off. If it ends, it has no more to give.
    has_ended = is_cut & is_level[0] & (ends.status[0] != SearchStatus.MAX_STEPS.value)
    choice = xp.where(rivals, xp.nan_to_num(gains), -np.inf).argmax()
    return select(rivals.any() | has_ended, ends[choice], leader)


def has_searched_enough(state: State, box: Box) -> Array:
    xp, counts, k = namespace(state.key), state.counts, state.is_searched(box).sum()
    has_value = xp.isfinite(state.leader.score)
    patience = _PATIENCE[0] + k * xp.minimum(_PATIENCE[1] + _PATIENCE[2] * k, _MOST_A_PARAMETER)
    doubt = _A_CONFIRMATION ** xp.maximum(counts.confirmations - 1, 0).astype(state.effort.dtype)
    is_unexplained = (
        (state.likeness > _ALIKE) & (k >= _MANY) & (state.leader.score > state.scales.exact)
    )
    share = xp.where(is_unexplained, _IF_UNEXPLAINED, _LEAST_SHARE + (1 - _LEAST_SHARE) * doubt)
    patience = patience * state.effort * share
    lap = Sweep.of(state.roles, state.scales, box).length
    has_swept = counts.swept - counts.swept_at_gain >= lap
    return xp.where(
        has_value, (counts.idle >= patience) & has_swept, counts.idle >= _WITH_NO_VALUE * patience
    )
