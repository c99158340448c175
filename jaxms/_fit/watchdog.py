"""Breaking off a call of a model that does not return, as a loop may not on wild parameters."""

import contextlib
import ctypes
import threading
from collections.abc import Iterator

from jaxms._base.status import Status
from jaxms._fit.model import Model
from jaxms._objective.blackbox import Halt

# Seconds between looks, which are counted, so that a process that is suspended does not seem to
# hang. A call may take so many seconds, and so many times as long as the first for each curve.
_A_LOOK, _PATIENCE, _TIMES_THE_FIRST = 0.25, 3.0, 100


class _Hang(Halt):
    def __init__(self) -> None:
        super().__init__(Status.INTERRUPTED)


@contextlib.contextmanager
def watching(model: Model) -> Iterator[None]:
    """Such a call gets a `Halt`, in this thread, as soon as it is back in Python code."""
    caller, is_over = ctypes.c_ulong(threading.get_ident()), threading.Event()

    def watch() -> None:
        seen, waited = None, 0.0
        while not is_over.wait(_A_LOOK):
            call = model.under_way
            seen, waited = call, waited + _A_LOOK if call is seen else 0
            if call is None:
                continue
            curves = max((getattr(value, "size", 1) for value in call), default=1)
            if waited > _PATIENCE + _TIMES_THE_FIRST * model.first_seconds * curves:
                model.hung_at, waited = call, 0
                ctypes.pythonapi.PyThreadState_SetAsyncExc(caller, ctypes.py_object(_Hang))

    thread = threading.Thread(target=watch, name="jaxms-watchdog", daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()
