"""Using a CPU's cores side by side. XLA runs a compiled loop on little more than one of them."""

import contextvars
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from jaxms._base.compat import enable_x64

T = TypeVar("T")


def cores_per_device() -> int:
    """This process's cores, shared out among its devices. JAX may have no CPU backend."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max((cores or 1) // jax.local_device_count(), 1)


def side_by_side(
    tasks: Iterable[Callable[[], T]], most: int, halt: Callable[[], None] | None = None
) -> list[T]:
    """The tasks' results. Up to `most` run at once, each as soon as it is made.

    After an error or Ctrl-C, the others are waited for only if `halt` can make them end.
    """
    if most <= 1:
        return [task() for task in tasks]
    x64, device = jax.config.values["jax_enable_x64"], jax.config.values["jax_default_device"]
    context = contextvars.copy_context()

    def run(task: Callable[[], T]) -> T:
        # The settings of JAX and NumPy hold for one thread only.
        with enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(context.copy().run(task))

    threads = ThreadPoolExecutor(most)
    try:
        return list(threads.map(run, tasks))
    finally:
        if halt:
            halt()
        threads.shutdown(wait=halt is not None, cancel_futures=True)
