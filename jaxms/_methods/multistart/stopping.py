"""The protocol of stopping rules, and the paper's rule."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxms._base.arrays import Array, select
from jaxms._base.checks import freeze_counts
from jaxms._base.identity import Plugin
from jaxms._space.constraints import infeasible_floor


@dataclass(frozen=True)
class Round:
    """What a rule is told after each round. Values are as a `Sampler` gets them.

    Attributes:
        number: of this round, from 1.
        values: where its searches ended, one for each start.
        best: the lowest value of any search so far.
        tolerance: a value within this of `best` is the same minimum, as far as searches can tell.
    """

    number: Array
    values: Array
    best: Array
    tolerance: Array


class Rule(Plugin):
    """Decides when `Multistart` stops. Subclass it, and write `update`.

    Its methods are compiled, so write them in JAX, and keep what changes in a state: a pytree of
    arrays with fixed shapes and dtypes.
    """

    def init(self, dtype: np.dtype) -> Any:
        """The state before any round. `dtype` is that of the values."""
        return ()

    def update(self, state: Any, round: Round) -> tuple[Any, Array]:
        """The next state, and whether to stop."""
        raise NotImplementedError(f"{type(self).__name__} needs a method update(state, round).")


class _State(NamedTuple):
    """Welford's sums over the best values, in units of their range so that none overflows."""

    count: Array
    first: Array
    best: Array
    mean: Array  # of (first - value) / (first - best)
    squares: Array
    threshold: Array


@dataclass(frozen=True)
class Variance(Rule):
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

    def init(self, dtype: np.dtype) -> _State:
        return _State(*[np.zeros((), dtype)] * 6)

    def update(self, state: _State, round: Round) -> tuple[_State, Array]:
        old, best, begins = state, round.best, state.count == 0
        gained = ~begins & (old.best - best > round.tolerance)
        first, lowest = jnp.where(begins, best, old.first), select(begins | gained, best, old.best)
        shrink = jnp.where(gained, (first - old.best) / (first - lowest), 1)
        count, level = old.count + 1, (lowest < first).astype(best.dtype)
        deviation = level - old.mean * shrink
        mean = level - deviation * (1 - 1 / count)
        squares = old.squares * shrink**2 + deviation * (level - mean)
        threshold = jnp.where(gained, squares / count / 2, old.threshold)
        new = _State(count, first, lowest, mean, squares, threshold)
        new = select(best <= infeasible_floor(best.dtype), new, old)
        return new, (new.count >= self.min_rounds) & (new.squares <= new.threshold * new.count)
