"""When a fit has been searched enough, and how far its answer is confirmed."""

from jaxms._base.arrays import Array, namespace
from jaxms._fit.state import State
from jaxms._results.summary import STRONG_EVIDENCE

# Searches without a gain after which it stops, if nothing is left to explain: once the fit is
# confirmed, or else; and more for each term beyond a few.
_IF_CONFIRMED, _IF_EXPLAINED, _A_TERM, _FEW_TERMS = 12, 40, 4, 3
# Otherwise so many, so many for each parameter that is searched, and for each pair of them.
_PATIENCE, _MOST_A_PARAMETER = (20, 16, 4), 36
_LONGEST = 400, 10  # and for each parameter
# Each confirmation leaves this share of that, down to the least.
_A_CONFIRMATION, _LEAST_SHARE = 0.7, 0.3
# A plain misfit suggests a term in the wrong place. With so many parameters it does so however many
# searches agree. The search then waits so many times as long.
_MANY, _IF_MISFIT = 4, 2.0
_WITH_NO_VALUE, _IF_UNSURE = 5, 2.5  # times as long
MOST_SURVEYS = 4


def agreeing(state: State) -> int:
    """The searches that have reached the best fit by themselves. Where it leaves nothing to
    explain, one that has found only a part of it anew counts too."""
    counts = state.minima.redrawn if state.best.is_explained else state.minima.blind
    return int(counts[:1].sum())


def confirmations(state: State, searched: int) -> int:
    """A pattern in the residuals may be that of a better fit, unless the model is linear."""
    return 0 if state.best.has_pattern and searched else agreeing(state)


def patience(searched: int, agreeing: Array, is_misfit: Array, has_value: Array) -> Array:
    """The searches without a gain, where something may be left to explain."""
    xp, (first, each, pair) = namespace(agreeing, is_misfit, has_value), _PATIENCE
    usual = first + searched * min(each + pair * searched, _MOST_A_PARAMETER)
    share = _LEAST_SHARE + (1 - _LEAST_SHARE) * _A_CONFIRMATION ** xp.maximum(agreeing - 1, 0)
    share = xp.where(
        is_misfit & ((searched >= _MANY) | (agreeing < STRONG_EVIDENCE)), _IF_MISFIT, share
    )
    share = xp.where(has_value, share, _WITH_NO_VALUE)
    return xp.minimum(usual * share, _LONGEST[0] + _LONGEST[1] * searched)


def has_searched_enough(
    state: State, searched: int, lap: int, effort: float, wants_more: bool
) -> bool:
    """For so many parameters that are `searched`, and stretches in a `lap` of the frequencies.

    If it `wants_more` minima, searches that agree do not shorten the wait.
    """
    best, count = state.best, agreeing(state)
    if len(state.minima.x) == 0:
        return state.idle >= effort * patience(searched, 0, False, False)
    if state.surveys == 0:
        return False
    if searched == 0:
        return max(state.idle, count) >= effort * STRONG_EVIDENCE
    # In a crowd, some term is often too weak to be sure of.
    is_crowd = len(best.worth) > 2 * _FEW_TERMS and not best.has_pattern
    if (best.is_explained or is_crowd) and not wants_more:
        usual = _IF_CONFIRMED if count >= STRONG_EVIDENCE else _IF_EXPLAINED
        usual += _A_TERM * max(len(best.worth) - _FEW_TERMS, 0)
        return state.idle >= effort * usual * (1 if best.is_explained else _IF_UNSURE)
    usual = patience(searched, count * (not wants_more), best.is_misfit or wants_more, True)
    return state.idle >= effort * usual and state.swept - state.swept_at_gain >= lap
