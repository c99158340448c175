"""A one-line progress display for terminals and notebooks."""

import contextlib
import math
import sys
import threading
from typing import Any, Self

import tqdm

# Seconds: before the line appears by itself, and between lines in a log.
_DELAY, _LOG_INTERVAL = 2.0, 30.0
_FORMATS = "jaxms  {desc}  {elapsed}", "jaxms  {desc}  {elapsed}  {percentage:3.0f}%|{bar}|"


class _Bar(tqdm.tqdm):
    monitor_interval = 0


# tqdm's own lock would fix the start method of `multiprocessing` for the whole program.
_Bar.set_lock(threading.RLock())


class Progress:
    """Shows the state of a run while the `with` block lasts, and leaves a final line.

    Args:
        mode: None shows the line after two seconds, and only in a terminal or a notebook. True
            shows it from the start, in a log too. False never shows it.
    """

    def __init__(self, mode: bool | None) -> None:
        self._mode = mode
        self._bar: Any = None

    def __enter__(self) -> Self:
        # tqdm's display for notebooks needs widgets, and they paint stderr red, like an error.
        shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
        in_notebook = getattr(shell, "kernel", None) is not None
        stream = sys.stdout if in_notebook else sys.stderr
        with _ignoring_a_closed_stream():
            is_live = in_notebook or stream.isatty()
            if is_live if self._mode is None else self._mode:
                self._bar = _Bar(
                    total=1,
                    file=stream,
                    delay=0 if self._mode else _DELAY,
                    mininterval=0.2 if is_live else _LOG_INTERVAL,
                    miniters=0,
                    dynamic_ncols=is_live,
                    bar_format=_FORMATS[0],
                )
        return self

    def __exit__(self, *exception: object) -> None:
        if self.is_watching:
            # Most runs end by their own rule, short of any limit, so the final line has no bar.
            self._bar.bar_format = _FORMATS[0]
            with _ignoring_a_closed_stream():
                self._bar.close()

    @property
    def is_watching(self) -> bool:
        """Whether figures may be shown, and so are worth fetching."""
        return self._bar is not None

    def update(self, *, best: float, minima: int, calls: int, fraction: float | None) -> None:
        """`fraction` is the share of the run done, if known."""
        lowest = f"{best:.7g}" if math.isfinite(best) else "-"
        self._show(f"best {lowest}  minima {minima:,}  calls {calls:,}", fraction)

    def count(self, done: int, total: int, what: str) -> None:
        """The same for a job of so many things."""
        self._show(f"{done:,} of {total:,} {what}", done / total)

    def compiling(self) -> None:
        """Say so at once: it takes seconds, in which nothing is drawn."""
        if self.is_watching:
            self._bar.delay = 0
            with _ignoring_a_closed_stream():
                self._bar.set_description_str("compiling")

    def _show(self, text: str, fraction: float | None) -> None:
        if self.is_watching:
            self._bar.desc, self._bar.bar_format = text, _FORMATS[fraction is not None]
            self._bar.n = min(fraction or 0, 1)
            with _ignoring_a_closed_stream():
                self._bar.update(0)


def _ignoring_a_closed_stream() -> contextlib.AbstractContextManager[None]:
    """That is no reason to lose a run."""
    return contextlib.suppress(AttributeError, OSError, ValueError)
