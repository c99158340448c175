"""Ctrl-C that is not lost.

Python raises `KeyboardInterrupt` in whatever Python code runs next. If C code called that, the
exception may go no further: NumPy drops it when it looks at an enum, and so does the garbage
collector, in which JAX has a hook.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator


class _Handler:
    """Python's own handler, but it remembers the last press."""

    press: KeyboardInterrupt | None = None
    is_held = False

    def __call__(self, *_: object) -> None:
        may_wait = self.is_held and self.press is None
        self.press = KeyboardInterrupt()
        if not may_wait:
            raise self.press

    def take_unanswered(self) -> bool:
        """Forget the last press, and say whether no Python code has caught it."""
        press, self.press = self.press, None
        if press is None:
            return False
        # A frame that caught it has run on since. If C code dropped it, the last frame ended there.
        last = press.__traceback__
        return last is None or last.tb_lasti == last.tb_frame.f_lasti


_handler = _Handler()


@contextlib.contextmanager
def keeping_ctrl_c(*, held: bool = False) -> Iterator[None]:
    """A press that is dropped in this block is raised at `raise_lost_ctrl_c`, or at its end.

    If `held`, a first press waits for the end. A program's own handler is left in place.
    """
    if not _gets_signals():
        yield
        return
    is_outermost = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    was_held = _handler.is_held
    try:
        _handler.is_held = held
        if is_outermost:
            with contextlib.suppress(ValueError):  # an embedded Python may have no signals
                signal.signal(signal.SIGINT, _handler)
        yield
    finally:
        if is_outermost and signal.getsignal(signal.SIGINT) is _handler:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        _handler.is_held = was_held
        is_unanswered = _handler.take_unanswered()
    if is_unanswered:
        raise KeyboardInterrupt


def raise_lost_ctrl_c() -> None:
    if _gets_signals() and _handler.take_unanswered():
        raise KeyboardInterrupt


def _gets_signals() -> bool:
    return threading.current_thread() is threading.main_thread()
