"""A run's working state, rebuilt from its record alone."""

from typing import Any

import numpy as np

from jaxms._base.arrays import Array, cast_like, own_numerics
from jaxms._base.status import SearchStatus
from jaxms._engine.record import Record
from jaxms._engine.state import OuterState, RunState, Setup, init_run, run_from
from jaxms._engine.update import plan_starts
from jaxms._methods.protocol import Known
from jaxms._space.box import Box
from jaxms.local._searches import Solutions


@own_numerics
def warm_start(
    setup: Setup, method_state: Any, box: Box, record: Record, x0_done: Array, status: Array
) -> RunState:
    """A run that goes on from `record`, first by finishing the search at its best point."""
    best, counts, rounds = record.best, record.counts, record.rounds
    searches = counts.searches - x0_done  # the user's starts say little about the box
    gain_share = (rounds.index * rounds.gained).max() / np.maximum(counts.rounds, 1)
    found = record.searches[np.argsort(record.searches.score)].fields()
    confirmations = record.minima.hits.independent[np.argmin(record.minima.places.value)]
    known = Known(
        Solutions.of(setup.dtype, **found),
        counts.rounds,
        searches,
        searches * gain_share,
        confirmations,
    )
    is_unfinished = np.isfinite(best.score) & (best.status == SearchStatus.UNFINISHED)
    plan = plan_starts(setup, box.clip(best.x[None]), np.where(is_unfinished, 0, 1))
    method = setup.method._warm_start(method_state, known, box)
    outer = OuterState(plan, method, record, x0_done, 0, status)
    return cast_like(run_from(setup, outer), init_run(setup, method_state))
