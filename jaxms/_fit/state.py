"""All that a fit's search carries from one round to the next, and so all that a checkpoint keeps.

Its arrays are replaced and never changed, so a shallow copy keeps the state as it was.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxms._fit.descent import Ends
from jaxms._fit.diagnosis import Diagnosis
from jaxms._fit.minima import KEPT, Minima
from jaxms._fit.report import Slopes
from jaxms._fit.starts.scales import Family
from jaxms._fit.structure import Structure

# Raise it when a field keeps its name and changes its meaning.
REVISION = 1


class Record(NamedTuple):
    """What a result reports, in the terms of the whole data."""

    minima: Minima
    runs: Ends  # the best first, without their misfits
    history: np.ndarray  # (rounds, 3): the round, the best value after it, and the calls
    searches: int = 0
    rounds: int = 0

    def with_runs(self, ends: Ends, most: int) -> "Record":
        ends = ends._replace(misfits=ends.x[:, :0], curvature=ends.x[:, :0])
        runs = Ends(*map(np.concatenate, zip(self.runs, ends, strict=True)))
        order = np.lexsort((runs.status, runs.value))[: max(most, KEPT)]
        return self._replace(runs=runs.rows(order), searches=self.searches + len(ends.x))

    def with_round(self, value: float, calls: int, most: int) -> "Record":
        history = np.vstack([self.history, [self.rounds + 1, value, calls]])
        return self._replace(history=shortened(history, max(most, KEPT)), rounds=self.rounds + 1)


def shortened(history: np.ndarray, most: int) -> np.ndarray:
    """The oldest rounds that gained nothing go first."""
    has_gained = np.diff(history[:, 1], prepend=np.nan) != 0
    has_gained[-1:] = True
    return history[np.sort(np.argsort(has_gained, stable=True)[-most:])]


@dataclass(eq=False)
class State:
    record: Record
    minima: Minima  # of the view that is searched
    best: Diagnosis  # of the first of those
    structure: Structure
    given: np.ndarray  # starts that are yet to be searched from
    bases: np.ndarray  # of surveys
    earned: np.ndarray  # (n, families) the share of good starts that each has given of late
    slopes: Slopes  # at the answer, once that is settled
    is_confined: bool
    surveys: int = 0
    is_survey_due: bool = True
    is_polished: bool = True  # the best minima of the view have been, on the whole data
    idle: float = 0.0  # searches since the last gain
    swept: int = 0  # stretches of the waves' frequencies
    swept_at_gain: int = 0
    builds: int = 0  # of a fit term by term
    repairs: int = 0  # since the last build or gain
    is_done: bool = False

    @classmethod
    def first(cls, x0: np.ndarray, precision: float, is_confined: bool) -> "State":
        n, none, counts = x0.shape[1], x0[:0], np.zeros(0, int)
        runs = Ends(none, none, np.zeros(0), counts, counts, none[:, :0], none[:, :0])
        return cls(
            Record(Minima.empty(n), runs, np.zeros((0, 3))),
            Minima.empty(n),
            Diagnosis.unknown(n),
            Structure.unknown(n, precision),
            given=x0,
            bases=none,
            earned=np.zeros((n, len(Family))),
            slopes=Slopes(none, np.zeros(0), np.zeros(0)),
            is_confined=is_confined,
        )
