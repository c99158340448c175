"""How `Adaptive` shares its searches among its sources: more to those that have paid."""

from enum import IntEnum

import jax.numpy as jnp
import numpy as np

from jaxms._arrays import Array, golden_sequence


class Source(IntEnum):
    UNIFORM = 0
    SAMPLE = 1
    NETWORK = 2
    TREND = 3
    HOP = 4
    SWAP_ONE = 5
    SWAP_TWO = 6
    SWAP_THREE = 7
    EXCHANGE = 8


# In the order of `Source`: the weights before anything is known, and the distinct minima that a
# source needs.
WEIGHTS = (0.5, 1.5, 2.0, 1.0, 1.0, 2.5, 0.7, 0.7, 0.6)
_MINIMA_NEEDED = np.array([0, 0, 3, 0, 1, 1, 1, 1, 1], np.int32)
# A record fades over about 200 rounds.
_FADING = 0.995


def blank_record(dtype: np.dtype) -> Array:
    """Rows of reward, searches and calls, with a column for each source."""
    return np.zeros((3, len(Source)), dtype)


def credit(record: Array, source: Array, calls: Array, is_new: Array, rank: Array) -> Array:
    """A search is rewarded for a new minimum among the best three, the more the better it is."""
    reward = (is_new & (rank < 3)) / (1 + rank)
    outcomes = jnp.stack([reward, calls > 0, calls]).astype(record.dtype)
    own = source == np.arange(len(Source))[:, None]
    return _FADING * record + jnp.where(own, outcomes[:, None], 0).sum(axis=2)


def choose(
    record: Array, weights: Array, minima: Array, n_free: Array, first: Array, count: int
) -> Array:
    """The sources of searches number `first`, `first` + 1, and so on."""
    reward, searches, calls = record
    cost = calls * (searches.sum() + 1) / (calls.sum() + 1)  # in searches of average length
    # A hopeful prior gives a neglected source its turn again.
    yields = (reward + 0.3) / (cost + 3)
    weights = weights * yields**2 / jnp.maximum((cost + 1) / (searches + 1), 1)
    # With many variables a few minima say little about the rest, and local moves pay best.
    weights *= 1 + (np.arange(len(Source)) == Source.HOP) * n_free / 15
    weights = jnp.where(minima >= _MINIMA_NEEDED, weights, 0)
    # Unlike random draws, this keeps even a few searches close to these shares.
    turns = golden_sequence(first + jnp.arange(count), record.dtype)
    limits = jnp.cumsum(weights) / weights.sum()
    return (turns[:, None] > limits[:-1]).sum(axis=1)
