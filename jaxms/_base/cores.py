"""Using a CPU's cores side by side. XLA runs a compiled loop on little more than one of them."""

import contextvars
import functools
import os
import queue
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from jaxms._base.compat import enable_x64

T = TypeVar("T")
Errand = Callable[[Callable[[], Any]], Any]


def cores_per_device() -> int:
    """This process's cores, shared out among its devices. JAX may have no CPU backend."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max((cores or 1) // jax.local_device_count(), 1)


def side_by_side(tasks: Iterable[Callable[[], T]], most: int) -> list[T]:
    """The tasks' results. Up to `most` run at once, each as soon as it is made."""
    if most <= 1:
        return [task() for task in tasks]
    threads = ThreadPoolExecutor(most)
    try:
        return list(threads.map(_as_here(), tasks))
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def with_errands(
    tasks: Sequence[Callable[[Errand], None]], most: int, halt: Callable[[], None]
) -> None:
    """Up to `most` tasks at once. Each gets a function that makes a call on this thread, where all
    the user's settings hold and Ctrl-C arrives. The first error is raised once `halt` has ended
    the others."""
    waiting: queue.SimpleQueue[tuple[Callable[[], Any], Future | None]] = queue.SimpleQueue()
    over: Future = Future()

    def errand(call: Callable[[], T]) -> T:
        answer: Future = Future()
        waiting.put((call, answer))
        wait([answer, over], return_when=FIRST_COMPLETED)
        return (answer if answer.done() else over).result()

    threads, run, left = ThreadPoolExecutor(most), _as_here(), len(tasks)
    try:
        for task in tasks:
            future = threads.submit(run, functools.partial(task, errand))
            future.add_done_callback(lambda done: waiting.put((done.result, None)))
        while left:
            call, answer = waiting.get()
            found, left = call(), left - (answer is None)
            if answer is not None:
                answer.set_result(found)
    finally:
        halt()
        over.set_exception(CancelledError())
        threads.shutdown(cancel_futures=True)


def _as_here() -> Callable[[Callable[[], T]], T]:
    """Runs a task in another thread, with this one's precision, device and context variables."""
    x64, device = jax.config.values["jax_enable_x64"], jax.config.values["jax_default_device"]
    context = contextvars.copy_context()

    def run(task: Callable[[], T]) -> T:
        with enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(context.copy().run(task))

    return run
