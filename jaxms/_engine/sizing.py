"""How many lanes and slots suit a device, an objective and a solver."""

import math
from typing import NamedTuple

import numpy as np

from jaxms._base.device import MOST_BYTES, Device

# In NumPy more gain little, and these are enough to keep a large `map` busy.
MOST_EAGER_LANES = 128
# Fusion leaves about one in so many of an evaluation's intermediate arrays in memory.
_FUSION = 8
# Below this, the fixed cost of a step exceeds that of a lane. Above it a CPU pays for an idle lane
# in full, so that many searches queue up for each.
_CHEAP_BYTES, _QUEUE_A_COSTLY_LANE = 2**13, 4
# Above this, a CPU's vector units do better along one search's variables than across a few lanes.
_LONG_STATE_BYTES = 2**16


class Footprint(NamedTuple):
    """The bytes that one lane takes, and the kind of device that it runs on."""

    evaluation: int
    state: int
    device: Device

    def lanes(self, searches: int, probes: int) -> tuple[int, int]:
        """For so many searches and probes on one device."""
        work, device = self.evaluation // _FUSION, self.device
        limits = device.room, device.lanes
        size = work + 2 * self.state
        if device.is_cpu and size > _CHEAP_BYTES:
            searches = -(-searches // _QUEUE_A_COSTLY_LANE)
        is_long = device.is_cpu and self.state > _LONG_STATE_BYTES
        return 1 if is_long else fitting(searches, size, *limits), fitting(probes, work, *limits)

    def slots(self, members: int, size: int) -> int:
        """How many runs of a batch, of `size` bytes each, are under way at once."""
        return fitting(members, size, MOST_BYTES // 2, self.device.slots)


def fitting(wanted: int, size: int, room: int, most: int) -> int:
    """`wanted` things of `size` bytes, or the power of 2 that fits."""
    return max(min(2 ** int(math.log2(np.clip(room / max(size, 1), 1, most))), wanted), 1)
