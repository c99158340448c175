"""Ctrl-C that is not lost.

Python raises `KeyboardInterrupt` in whatever Python code runs next. If that is a finaliser, or
JAX's hook in the garbage collector, the exception goes no further. A signal handler could notice
too, but it would displace those of asyncio and of C libraries.
"""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

_dropped: list[None] = []  # not an Event, whose lock a hook could find taken


@contextlib.contextmanager
def keeping_ctrl_c() -> Iterator[None]:
    """A press that is dropped in this block is raised at `raise_lost_ctrl_c`, or at the block's
    end if no other exception ends it."""
    if not _gets_signals():
        yield
        return
    report, process, is_open = sys.unraisablehook, os.getpid(), True

    def note(unraisable: Any) -> None:
        # A forked worker inherits this hook, and other code may keep it.
        is_in_block = is_open and os.getpid() == process and _gets_signals()
        if is_in_block and issubclass(unraisable.exc_type, KeyboardInterrupt):
            _dropped.append(None)
        else:
            report(unraisable)

    try:
        sys.unraisablehook = note
        yield
        raise_lost_ctrl_c()
    finally:
        is_open = False
        if sys.unraisablehook is note:
            sys.unraisablehook = report
        _dropped.clear()


def raise_lost_ctrl_c() -> None:
    if _dropped and _gets_signals():
        _dropped.clear()
        raise KeyboardInterrupt


def _gets_signals() -> bool:
    return threading.current_thread() is threading.main_thread()
