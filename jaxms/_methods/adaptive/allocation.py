"""How `Adaptive` shares its searches among its sources: more to those that have paid."""

import numpy as np

from jaxms._base.arrays import Array, namespace
from jaxms._base.enums import IntEnum
from jaxms._base.packed import Packed, number
from jaxms._base.random import golden_sequence
from jaxms._base.status import SearchStatus
from jaxms._methods.adaptive.evidence import Counts
from jaxms.local._searches import Solutions


class Source(IntEnum):
    UNIFORM = 0
    SAMPLE = 1
    TREND = 2
    SHORT_HOP = 3
    HOP = 4
    SWEEP = 5
    TERM = 6
    EXCHANGE = 7
    SCATTER = 8


# In the order of `Source`: the weights before anything is known.
_WEIGHTS = np.array([0.5, 1.5, 1.0, 3.0, 0.4, 1.6, 0.5, 0.4, 1.5], np.float32)
# Yields fade over about 30 rounds.
_FADING = 0.97
# Only a new minimum among so many of the best earns a reward.
_REWARDED = 3
# A hopeful prior, of this reward for this cost, gives a neglected source its turn again.
_PRIOR_REWARD, _PRIOR_COST = 0.2, 2
# With many variables a few minima say little about the rest, and local moves pay best. The weight
# of hops grows with the square of their number, and has doubled at so many.
_VARIABLES_FOR_HOPS = 11


class Yields(Packed):
    """Fading sums, with an entry for each source."""

    reward: Array = number()
    searches: Array = number()
    calls: Array = number()
    returns: Array = number()  # searches that fell back into the best minimum


def credit(yields: Yields, source: Array, ends: Solutions, is_new: Array, rank: Array) -> Yields:
    """A search is rewarded for a new minimum among the best, the more the better it is."""
    xp, calls, returns = namespace(rank), ends.calls, ends.status == SearchStatus.RETURNED
    reward = (is_new & (rank < _REWARDED)) / (1 + rank)
    earned = Yields.of(
        yields.data.dtype, reward=reward, searches=calls > 0, calls=calls, returns=returns
    )
    own = source == np.arange(len(Source))[:, None]
    return Yields(_FADING * yields.data + xp.where(own[..., None], earned.data, 0).sum(axis=1))


def choose(yields: Yields, counts: Counts, minima: Array, n_free: Array, count: int) -> Array:
    """The sources of the next searches."""
    xp, source = namespace(yields), np.arange(len(Source))
    searches, calls = yields.searches, yields.calls
    cost = calls * (searches.sum() + 1) / (calls.sum() + 1)  # in searches of average length
    rate = (yields.reward + _PRIOR_REWARD) / (cost + _PRIOR_COST)
    weights = _WEIGHTS * rate**2 / xp.maximum((cost + 1) / (searches + 1), 1)
    # Where wells lie far apart, moves from the best one only return, and starts afar must do.
    weights *= (1 - yields.returns / (searches + _PRIOR_COST)) ** 2
    weights *= xp.where(source == Source.HOP, 1 + (n_free / _VARIABLES_FOR_HOPS) ** 2, 1)
    weights *= (source <= Source.TREND) | (minima > 0)  # the later ones start from a minimum
    # While all searches agree, there is nothing to build on, and a second well may be anywhere.
    weights *= (source == Source.UNIFORM) | (counts.distinct != 1)
    # Unlike random draws, this keeps even a few searches close to these shares.
    draws = golden_sequence(counts.searches + xp.arange(count), calls.dtype)
    limits = xp.cumsum(weights) / weights.sum()
    return (draws[:, None] > limits[:-1]).sum(axis=1)
