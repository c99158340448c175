"""All that depends on the kind of device, as one value. A test can give a CPU an accelerator's."""

from typing import NamedTuple

import jax
from jax.sharding import Mesh

# The most working memory that the lanes on one device take.
MOST_BYTES = 2**30


class Device(NamedTuple):
    is_cpu: bool
    starts: int  # the searches in a round of `Adaptive`
    lanes: int  # the most in a pool
    room: int  # the bytes that they may take
    slots: int  # the runs of a batch that are under way at once
    steps_a_wait: int  # of a pool, between two tests of its loop
    stack_lanes: int
    stack_room: int
    chunk: int  # the numbers of a compiled stack's curves that are worked on at once
    stack_parts: int  # that the host works on side by side, to keep the device fed


# From timing `local_search`, batches of fits and stacks. Lanes beyond the cache are slower.
CPU = Device(
    is_cpu=True,
    starts=4,
    lanes=32,
    room=2**21,
    slots=64,
    steps_a_wait=1,
    stack_lanes=512,
    stack_room=2**24,
    chunk=2**21,
    stack_parts=1,
)
# From the sweeps of `bench/device.py` on an H100. A GPU waits for the host at each test of a
# `while`, and not in a loop of fixed length, so it takes a few steps at a time.
ACCELERATOR = Device(
    is_cpu=False,
    starts=256,
    lanes=2**16,
    room=MOST_BYTES,
    slots=1024,
    steps_a_wait=4,
    stack_lanes=2**14,
    stack_room=MOST_BYTES,
    chunk=2**22,
    stack_parts=8,
)
BY_PLATFORM = {"cpu": CPU}


def device_of(mesh: Mesh | None) -> Device:
    """That of the mesh, or else JAX's default."""
    device = jax.config.values["jax_default_device"] if mesh is None else mesh.devices.flat[0]
    platform: str = getattr(device, "platform", device or jax.default_backend())
    return BY_PLATFORM.get(platform, ACCELERATOR)
