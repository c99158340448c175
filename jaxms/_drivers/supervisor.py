"""What the host does for any direct run: it watches the clock, calls back, shows and saves."""

import inspect
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from jax.sharding import Mesh

from jaxms._base.interrupts import keeping_ctrl_c, raise_lost_ctrl_c
from jaxms._base.mesh import highest_of_hosts, spans_hosts
from jaxms._base.precision import as_the_user
from jaxms._base.status import Status
from jaxms._drivers.checkpoint import Checkpoint
from jaxms._drivers.progress import Progress
from jaxms._results.types import Result

# How many seconds a run should work before the host has a look: Ctrl-C then feels prompt.
SLICE = 0.1
_WHERE = "The result is this exception's attribute `result`: at a prompt, sys.last_value.result"


@dataclass(frozen=True)
class Controls:
    """The options that need the host. A limit that was not given is infinite."""

    started: float
    max_time: float
    max_evals: float
    callback: Callable[..., Any] | None
    progress: bool | None
    checkpoint: Checkpoint | None = None

    @property
    def deadline(self) -> float:
        return self.started + self.max_time


class Stretch(NamedTuple):
    """What came of some work."""

    status: Status
    ends_round: bool = False
    has_calls: bool = True  # the run has made some, so there is a result to stop with


class Run(Protocol):
    """A run keeps `max_evals` and the target itself, since they can fall between any two calls."""

    mesh: Mesh | None

    def begin(self, progress: Progress) -> Status:
        """Get ready. A run that was resumed may be over already."""

    def advance(self) -> Stretch:
        """Work for about a slice, and at most to the end of a round."""

    def figures(self) -> tuple[float, int, int]:
        """The best value, the minima and the calls so far."""

    def result(self, status: Status, checkpoint: Checkpoint | None = None) -> Result:
        """With the work under way counted in. The run is saved too, if there is a checkpoint."""


def supervise(run: Run, controls: Controls) -> Result:
    has_begun, ended_with = False, Status.INTERRUPTED
    try:
        with keeping_ctrl_c(), Progress(controls.progress) as progress:
            status = run.begin(progress)
            if status == Status.RUNNING and controls.checkpoint:
                run.result(status, controls.checkpoint)  # so that a bad path fails before any work
            has_begun, shown = True, -math.inf
            while status == Status.RUNNING:
                raise_lost_ctrl_c()
                status = _after(run.advance(), run, controls)
                if status != Status.RUNNING or time.monotonic() > shown + SLICE:
                    shown = _show(run, controls, progress)
        ended_with = status
        with keeping_ctrl_c():
            return run.result(status, controls.checkpoint)
    except BaseException as error:
        # Across hosts the others may not have stopped, and would never join in.
        if has_begun and not spans_hosts(run.mesh):
            is_unsaved = isinstance(error, OSError)
            _salvage(
                run, ended_with if is_unsaved else Status.INTERRUPTED, controls.checkpoint, error
            )
        raise


def _after(stretch: Stretch, run: Run, controls: Controls) -> Status:
    """Call back and save if that is due, and give the status to go on with."""
    callback, checkpoint, asks_to_stop = controls.callback, controls.checkpoint, False
    if callback is not None and stretch.ends_round:
        asks_to_stop = _call_back(callback, run.result(Status.RUNNING))
    if stretch.status != Status.RUNNING:
        return stretch.status
    is_late = stretch.has_calls and time.monotonic() > controls.deadline
    is_due = checkpoint is not None and checkpoint.is_due()
    stop, late, due = highest_of_hosts([asks_to_stop, is_late, is_due], run.mesh)
    if stop or late:
        return Status.CALLBACK if stop else Status.MAX_TIME
    if due and checkpoint:
        with checkpoint.in_mid_run():
            run.result(Status.RUNNING, checkpoint)
    return Status.RUNNING


def _show(run: Run, controls: Controls, progress: Progress) -> float:
    """Returns the time."""
    now = time.monotonic()
    if progress.is_watching:
        best, minima, calls = run.figures()
        spent = max((now - controls.started) / controls.max_time, calls / controls.max_evals)
        progress.update(best=best, minima=minima, calls=calls, fraction=spent or None)
    return now


def _salvage(run: Run, status: Status, checkpoint: Checkpoint | None, error: BaseException) -> None:
    """Whatever went wrong, the work so far stays within reach."""
    try:
        result = run.result(status)
        news = f"the best value so far is {result.fun}, after {result.nfev:,} calls"
        attach_result(error, result, news)
        if checkpoint:
            run.result(status, checkpoint)
    except Exception as failure:  # the first error matters more
        if checkpoint:
            error.add_note(f"jaxms: saving the run failed: {failure}")


def attach_result(error: BaseException, result: Any, news: str) -> None:
    """In place of any that an inner search has attached."""
    vars(error)["result"] = result
    error.__notes__ = [note for note in getattr(error, "__notes__", []) if _WHERE not in note]
    error.add_note(f"jaxms: {news}. {_WHERE}")


def _call_back(callback: Callable[..., Any], result: Result) -> bool:
    """Whether it asks to stop."""
    try:
        with as_the_user():
            callback(intermediate_result=result) if _by_keyword(callback) else callback(result)
    except StopIteration:
        return True
    except (TypeError, AttributeError) as error:
        if "Result" in str(error):
            error.add_note("jaxms: a callback gets the result so far. The point is its .x")
        raise
    return False


def _by_keyword(callback: Callable[..., Any]) -> bool:
    """SciPy passes the result by this name, so some callbacks take it in no other way."""
    try:
        parameter = inspect.signature(callback).parameters.get("intermediate_result")
    except (TypeError, ValueError):
        return False
    return parameter is not None and parameter.kind == parameter.KEYWORD_ONLY
