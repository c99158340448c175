"""A direct fit's search, as a run that the supervisor watches, calls back from and saves."""

import copy
import time
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
from jax.sharding import Mesh

from jaxms._base.checks import warn
from jaxms._base.status import Status
from jaxms._drivers.checkpoint import Checkpoint
from jaxms._drivers.progress import Progress
from jaxms._drivers.stored_run import limits_of
from jaxms._drivers.supervisor import SLICE, Stretch
from jaxms._engine.state import StopAt
from jaxms._fit import results
from jaxms._fit.objective import Evaluator, Lowest
from jaxms._fit.results import Reporter
from jaxms._fit.search import Search
from jaxms._fit.state import REVISION, State
from jaxms._objective.blackbox import Halt
from jaxms._objective.journal import Journal
from jaxms._results import loading
from jaxms._results.types import Result

Arrays = dict[str, np.ndarray]


class Keeper(Protocol):
    """What a checkpoint keeps of the model itself, as a `Backend` does."""

    def to_stored(self, points: np.ndarray, calls: int) -> Arrays: ...

    def keep_calls(self, save: Callable[[Arrays], None]) -> None: ...

    def restore(self, arrays: Arrays) -> str | None: ...


class Journalled:
    """The keeper of a `curve_fit`, which has checked its model itself."""

    def __init__(self, model: Evaluator) -> None:
        self.journal: Journal = getattr(model, "journal", Journal())

    def to_stored(self, points: np.ndarray, calls: int) -> Arrays:
        self.journal.forget(calls)
        return self.journal.to_stored()

    def keep_calls(self, save: Callable[[Arrays], None]) -> None:
        self.journal.save = lambda: save(self.journal.to_stored())

    def restore(self, arrays: Arrays) -> None:
        self.journal.restore(arrays)


class FitRun:
    """What is saved is the search as it stood between two rounds."""

    def __init__(
        self, search: Search, reporter: Reporter, keeper: Keeper, stop_at: StopAt, mesh: Mesh | None
    ) -> None:
        self.search, self.reporter, self.keeper = search, reporter, keeper
        self.stop_at, self.mesh, self.whole = stop_at, mesh, search.views.whole
        self.whole.lowest.target = float(stop_at.target)
        self.whole.budget.most = int(stop_at.max_evals)
        self.between_rounds = self._as_it_stands()

    def _as_it_stands(self) -> dict[str, Any]:
        budget, lowest, n = self.whole.budget, self.whole.lowest, len(self.whole.is_log)
        has_point = lowest.x is not None
        point = (lowest.x, lowest.misfits) if has_point else (np.full(n, np.nan), np.zeros(0))
        counts = budget.calls, budget.gradients, self.whole.model.is_batched
        return vars(copy.copy(self.search.state)) | {
            "counts": counts,
            "lowest": (lowest.value, *point),
        }

    def resume(self, checkpoint: Checkpoint | None) -> Result | None:
        """Take up the stored run, if there is one; or give the result of one that has finished."""
        if checkpoint is None or not checkpoint.exists():
            return None
        header, arrays = checkpoint.read()
        stored = loading.decode(header["fields"], arrays)
        names = _named(self.between_rounds)
        is_exact = (header["state"] or {}).get("fit") == REVISION and names.keys() <= arrays.keys()
        own = {k: v for k, v in arrays.items() if is_exact or not k.startswith("journal.")}
        checkpoint.check_objective(self.keeper.restore(own))
        checkpoint.check_calls(stored.nfev, int(self.stop_at.max_evals))
        if stored.status == Status.CONVERGED or header["finished_with"] == limits_of(self.stop_at):
            return stored
        self.reporter.earlier, budget = results.flat(stored), self.whole.budget
        if is_exact:
            leaves = (arrays[name][()] for name in names)
            parts = jax.tree.unflatten(jax.tree.structure(self.between_rounds), leaves)
            budget.calls, budget.gradients, is_batched = map(int, parts.pop("counts"))
            self.whole.model.is_batched &= bool(is_batched)
            if np.isfinite((lowest := parts.pop("lowest"))[1]).all():
                vars(self.whole.lowest).update(vars(Lowest(*lowest, self.whole.lowest.target)))  # type: ignore[call-arg]
            self.search.state = State(**parts)
        else:
            warn(
                f"checkpoint: {checkpoint.path} was written by another release of jaxms. The run "
                "goes on with its best point, minima, history and count of calls, but not along "
                "the very path that it would have taken."
            )
            results.take_up(self.search, self.reporter.earlier)
        self.between_rounds = self._as_it_stands()
        return None

    def begin(self, progress: Progress) -> Status:
        # The budget keeps `watch`, which so must not hold this run: compiled code would linger.
        shown, state, lowest = time.monotonic(), self.search.state, self.whole.lowest

        def watch(calls: int) -> None:  # a round of a costly model is long
            nonlocal shown
            if progress.is_watching and time.monotonic() > shown + 10 * SLICE:
                shown, minima = time.monotonic(), np.count_nonzero(state.record.minima.hits)
                progress.update(best=lowest.value, minima=minima, calls=calls, fraction=None)

        self.whole.budget.watch = watch
        return Status.RUNNING

    def advance(self) -> Stretch:
        try:
            if not self.search.state.is_done:
                self.search.round()
        except Halt as halt:
            return Stretch(halt.status)
        self.between_rounds = self._as_it_stands()
        return Stretch(Status.CONVERGED if self.search.state.is_done else Status.RUNNING, True)

    def figures(self) -> tuple[float, int, int]:
        minima = np.count_nonzero(self.search.state.record.minima.hits)
        return float(self.whole.lowest.value), minima, self.whole.budget.calls

    def result(self, status: Status, checkpoint: Checkpoint | None = None) -> Result:
        result = self.reporter.result(self.search, status)
        if checkpoint:
            with checkpoint.timed():
                stands = self.between_rounds
                points = np.vstack(
                    [stands["minima"].x[:2], stands["bases"], self.whole.box.clip(np.ones(1))]
                )
                space = self.reporter.inputs.space
                points = space.inside(points).astype(space.lower.dtype)
                arrays = _named(stands) | self.keeper.to_stored(points, stands["counts"][0])
                has_ended = status in (Status.CONVERGED, Status.TARGET, Status.MAX_EVALS)
                finished_with = limits_of(self.stop_at) if has_ended else None
                header = {"state": {"fit": REVISION}, "finished_with": finished_with}
                self.keeper.keep_calls(checkpoint.write(result, arrays, header))
        return result


class ConstrainedRun(FitRun):
    """The free fit, which is its result, and then the search that `following` makes of that."""

    following: Callable[[Search], Search]
    last: Search | None = None

    def advance(self) -> Stretch:
        if not self.search.state.is_done:
            stretch = super().advance()
            return stretch._replace(status=Status.RUNNING) if self.search.state.is_done else stretch
        try:
            self.last = self.last or self.following(self.search)
            if not self.last.state.is_done:
                self.last.round()
        except Halt as halt:
            return Stretch(halt.status)
        return Stretch(Status.CONVERGED if self.last.state.is_done else Status.RUNNING, True)


def _named(parts: dict[str, Any]) -> Arrays:
    leaves = jax.tree.leaves_with_path(parts)
    return {f"state{jax.tree_util.keystr(path)}": np.asarray(leaf) for path, leaf in leaves}
