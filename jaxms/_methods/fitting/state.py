"""What the method for fits remembers from round to round."""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array
from jaxms._base.enums import IntEnum
from jaxms._base.kernels import lowest_in_order
from jaxms._base.packed import Packed, number
from jaxms._methods.elite import Elite
from jaxms._methods.fitting.scales import Family, Scales
from jaxms._methods.fitting.survey import Roles
from jaxms._space.box import Box
from jaxms.local._searches import Solutions

ELITE = 8
# The second survey tests whether what the first found to be linear stays so far away.
_FIRST_SURVEYS = 2


class Phase(IntEnum):
    GIVEN = 0  # searches that the method did not plan
    SURVEY = 1
    SEARCH = 2
    TIDY = 3  # probes for a more natural copy
    SETTLE = 4  # one search, from that copy
    DONE = 5


class Counts(Packed):
    surveys_due: Array = number(_FIRST_SURVEYS)
    searches: Array = number()
    idle: Array = number()  # searches since the last gain, with wide rounds discounted
    confirmations: Array = number()
    swept: Array = number()
    swept_at_gain: Array = number()
    tidyings: Array = number()
    is_tidy: Array = number()


class State(NamedTuple):
    key: Array
    effort: Array
    scales: Scales
    roles: Roles
    earned: Array  # (n, families)
    elite: Elite
    leader: Solutions  # () the most natural of the best ends
    copy: Array  # of it, which only a probe has confirmed
    worst: Array  # the row that it fits worst, as a share
    likeness: Array  # the correlation of each of its residuals with the next
    counts: Counts
    # Of the plan under way:
    phase: Array
    is_blind: Array  # (searches,)
    families: Array  # (tries, n) or -1 for a value that was not drawn

    @classmethod
    def empty(
        cls, key: Array, effort: float, searches: int, tries: int, n: int, dtype: np.dtype
    ) -> "State":
        return cls(
            key=key,
            effort=np.array(effort, dtype),
            scales=None,  # type: ignore[arg-type]
            roles=Roles.unknown(n, dtype),
            earned=np.zeros((n, len(Family)), dtype),
            elite=Elite.empty(ELITE, n, dtype),
            leader=Solutions.empty((), dtype, n),
            copy=np.zeros(n, dtype),
            worst=np.array(0.5, dtype),
            likeness=np.zeros((), dtype),
            counts=Counts.empty((), np.int32),
            phase=np.int32(Phase.GIVEN),
            is_blind=np.zeros(searches, bool),
            families=np.broadcast_to(np.int8(-1), (tries, n)),
        )

    def is_in(self, phase: Phase) -> Array:
        return self.phase == phase.value

    def is_searched(self, box: Box) -> Array:
        """Which parameters are neither linear nor fixed."""
        return ~self.roles.linear & (box.width > 0)

    def searched_first(self, box: Box) -> tuple[Array, Array]:
        """The parameters, with those first, and how many those are."""
        is_searched = self.is_searched(box)
        return lowest_in_order(~is_searched * 1, len(is_searched)), is_searched.sum()
