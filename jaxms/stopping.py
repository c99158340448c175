"""Stopping rules for `Multistart`."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxms._arrays import Array, select
from jaxms._checks import freeze_counts
from jaxms._constraint import infeasible_floor
from jaxms.local._protocol import value_tolerance

__all__ = ["Variance"]


class _State(NamedTuple):
    """Welford's sums over the best values, in units of their range so that none overflows."""

    count: Array
    first: Array
    best: Array
    mean: Array  # of (first - value) / (first - best)
    squares: Array
    threshold: Array


@dataclass(frozen=True)
class Variance:
    """Stop when the variance of the best values by round has halved since the last gain.

    This is the rule of Tsoulos, Tzallas and Tsalikakis (2022). A gain within the accuracy of the
    searches is no gain, and rounds before the first finite, feasible value are skipped. After a
    late gain the rule is slow: one gain, in round 8, stops the run in round 121.

    Args:
        min_rounds: with no gain after round 1 the variance is 0, and the run stops here.
    """

    min_rounds: int = 3

    def __post_init__(self) -> None:
        freeze_counts(self, "min_rounds")

    def _init(self, dtype: np.dtype) -> _State:
        return _State(*[np.zeros((), dtype)] * 6)

    def _update(self, old: _State, best: Array, slack: Array) -> _State:
        begins = old.count == 0
        gained = ~begins & (old.best - best > value_tolerance(best, slack))
        first, lowest = jnp.where(begins, best, old.first), select(begins | gained, best, old.best)
        shrink = jnp.where(gained, (first - old.best) / (first - lowest), 1)
        count, level = old.count + 1, (lowest < first).astype(best.dtype)
        deviation = level - old.mean * shrink
        mean = level - deviation * (1 - 1 / count)
        squares = old.squares * shrink**2 + deviation * (level - mean)
        threshold = jnp.where(gained, squares / count / 2, old.threshold)
        new = _State(count, first, lowest, mean, squares, threshold)
        return select(best <= infeasible_floor(best.dtype), new, old)

    def _fires(self, state: _State) -> Array:
        return (state.count >= self.min_rounds) & (state.squares <= state.threshold * state.count)
