"""The record of a run, in a fixed amount of memory: its best point, searches, minima and history.

It knows nothing of the method or the solver, which is why a checkpoint can rest on it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, count_dtype, namespace, put
from jaxms._base.checks import freeze_counts
from jaxms._base.packed import Packed, number, vector
from jaxms._engine.admission import admit, badness
from jaxms._engine.minima import Minima
from jaxms.local._searches import Solutions


@dataclass(frozen=True)
class Capacity:
    """How many searches, minima and rounds a result keeps. None leaves it to the method.

    It never changes the course of a run. Smaller ones make a large `vmap` lighter.
    """

    runs: int | None = None
    minima: int | None = None
    history: int | None = None

    def __post_init__(self) -> None:
        freeze_counts(self, optional=("runs", "minima", "history"))

    def sizes(self, usual: int) -> tuple[int, int, int]:
        return self.runs or usual, self.minima or usual, self.history or usual


class Searches(Solutions):
    x0: Array = vector()


class Rounds(Packed):
    index: Array = number()  # from 1, and 0 for an empty slot
    calls: Array = number()
    gained: Array = number()


class Counts(Packed):
    calls: Array = number()
    gradients: Array = number()
    idle: Array = number()
    rounds: Array = number()
    searches: Array = number()
    uniform_searches: Array = number()


class Record(NamedTuple):
    """The lists are in no order."""

    best: Solutions  # ()
    searches: Searches
    minima: Minima
    rounds: Rounds
    round_values: Array  # the best value after each of `rounds`
    counts: Counts  # ()


def empty_record(searches: int, minima: int, rounds: int, n: int, dtype: np.dtype) -> Record:
    return Record(
        best=Solutions.empty((), dtype, n),
        searches=Searches.empty((searches,), dtype, n),
        minima=Minima.empty(minima, n, dtype),
        rounds=Rounds.empty((rounds,), count_dtype()),
        round_values=np.full(rounds, np.nan, dtype),
        counts=Counts.empty((), count_dtype()),
    )


def add_searches(old: Searches, starts: Array, ends: Solutions, best: Array) -> Searches:
    xp = namespace(starts)
    entries, slots = admit(*(badness(part.score, part.calls > 0, best) for part in (old, ends)))
    return old.put(slots, Searches(xp.concatenate([ends.data, starts], axis=1))[entries])


def add_round(record: Record, wanted: Array) -> Record:
    """Note the best value and the calls. When full, drop the oldest round that gained nothing."""
    xp = namespace(wanted)
    counts, rounds, value = record.counts, record.rounds, record.best.value
    gained = (counts.rounds == 1) | (record.round_values[xp.argmax(rounds.index)] != value)
    slot = xp.argmin(rounds.index + rounds.gained * counts.rounds)
    slot = xp.where(wanted, slot, len(rounds))
    entry = Rounds.of(rounds.data.dtype, index=counts.rounds, calls=counts.calls, gained=gained)
    values = put(record.round_values, slot, value)
    return record._replace(rounds=rounds.put(slot, entry), round_values=values)
