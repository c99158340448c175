"""A batch of local searches: what is asked for, and what came of it."""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, namespace
from jaxms._base.packed import Packed, number, vector
from jaxms._base.status import SearchStatus

# The length of a search's first step, as a share of its unit, unless the method knows better.
# It is short enough that most searches stay in the basin of their start.
INITIAL_RADIUS = 0.1
# Two ends of one value are the same minimum if no variable differs by more than their `xtol`, and
# never by more than this share of the box. A search in float32 places a minimum about that well.
SAME_PLACE = 1e-3


class Homes(Packed):
    """For each search, the best minimum so far, whose score is in `Jobs.best`."""

    x: Array = vector()
    spacing: Array = number()  # its `squared_gap` to the next known one; 0 lets the search run on


class Jobs(NamedTuple):
    """The searches to run: the first `count` rows. The others only have to be inside the box."""

    starts: Array  # (searches, n)
    radius: Array  # (searches,) the length of the first step
    cutoff: Array  # (searches,) a search that will plainly end above this may stop early
    best: Array  # (searches,) so may one that crawls, far above this
    count: Array  # ()
    homes: Homes | None = None  # a search that is falling back into its home ends there

    @classmethod
    def plain(cls, starts: Array, count: Array) -> "Jobs":
        """Searches that run to their end."""
        xp, size, dtype = namespace(starts), len(starts), starts.dtype
        never = xp.full(size, np.inf, dtype)
        return cls(starts, xp.full(size, INITIAL_RADIUS, dtype), never, never, count)


class Solutions(Packed):
    """The best point of each search so far."""

    x: Array = vector()
    value: Array = number(np.nan)
    violation: Array = number(np.inf)
    score: Array = number(np.inf)
    ftol: Array = number()  # how far two searches that end at this minimum may differ in value
    # How far apart they may end, as a share of the box, to judge by the last step that gained.
    xtol: Array = number(np.inf)
    status: Array = number(SearchStatus.UNFINISHED, np.int32)
    calls: Array = number(0, np.int32)  # 0 for a search that has not begun
