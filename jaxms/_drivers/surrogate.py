"""`minimize` with `Surrogate`: a study whose points are evaluated here, a round at a time."""

from collections.abc import Callable

import numpy as np
from jax.sharding import Mesh

from jaxms._base.status import Status
from jaxms._drivers.checkpoint import Checkpoint
from jaxms._drivers.progress import Progress
from jaxms._drivers.study import Study
from jaxms._drivers.supervisor import Stretch
from jaxms._engine.hosted import HostBackend
from jaxms._engine.record import Record
from jaxms._engine.state import StopAt
from jaxms._objective.host import Trials
from jaxms._results.types import Result

# A fit without `jac` keeps calls for the differences behind its standard errors, if they are no
# more than this share of the budget.
_MOST_FOR_ERRORS = 0.15


class SurrogateRun:
    """Its calls are dear, so each is saved at once. `finish(record, status)` makes a result."""

    mesh: Mesh | None = None

    def __init__(
        self,
        backend: HostBackend,
        study: Study,
        batch: int,
        stop_at: StopAt,
        checkpoint: Checkpoint | None,
        finish: Callable[[Record, Status], Result],
    ) -> None:
        self.backend, self.objective, self.study = backend, backend.objective, study
        self.batch, self.checkpoint, self.finish = batch, checkpoint, finish
        self.budget, self.target = int(stop_at.max_evals), stop_at.target
        stored = study.resume(checkpoint)
        self.objective.calls = int(stored.get("nfev", 0))
        if checkpoint:
            checkpoint.check_calls(self.objective.calls, self.budget)
            checkpoint.check_objective(backend.restore(stored))
        for_errors = (1 + study.free.sum()) * (backend.squares and self.objective.differenced)
        self.for_errors = for_errors * (for_errors <= _MOST_FOR_ERRORS * self.budget)
        study.budget = self.budget - self.for_errors

    def begin(self, progress: Progress) -> Status:
        return self._end_if_due()

    def advance(self) -> Stretch:
        study, objective = self.study, self.objective
        inputs = self.backend.inputs._replace(limits=study.limits_for_spread())
        room = int(study.budget - objective.calls)
        while len(study.pending) < min(self.batch, room):
            study.ask()
        points = np.array([x for x, _ in study.pending[:room]])
        waits = objective.each_call(inputs, points, study.has_slopes)
        for x, wait in zip(points, waits, strict=True):
            call = wait()
            with np.errstate(all="ignore"):
                outputs, slopes = objective.as_minimized(inputs, x[None], call)
            study.tell(x, call.ratings[0], outputs[0], None if slopes is None else slopes[0].T)
            if self.checkpoint:
                with self.checkpoint.in_mid_run():
                    self.result(Status.RUNNING, self.checkpoint)
        study.end_round()
        return Stretch(self._end_if_due(), ends_round=True)

    def figures(self) -> tuple[float, int, int]:
        return self.study.record().best.value, len(self.study.ended), self.objective.calls

    def result(self, status: Status, checkpoint: Checkpoint | None = None) -> Result:
        record, best, calls = self.study.record(), self.objective.best, self.objective.calls
        if best and best.score < record.best.score:  # a difference was lower
            record = record._replace(best=record.best.replace(**best.fields()))
        result = self.finish(record._replace(counts=record.counts.replace(calls=calls)), status)
        if checkpoint and status != Status.INTERRUPTED:  # which may have torn the study
            self.study.save(checkpoint, result, self.backend.to_stored(self.study.planned, calls))
        return result

    def _end_if_due(self) -> Status:
        objective, inputs, best = self.objective, self.backend.inputs, self.objective.best
        is_solved = best and (best.score <= self.target or not self.study.free.any())
        if objective.calls < self.study.budget and not is_solved:
            return Status.RUNNING
        if self.for_errors and objective.calls <= self.study.budget and best:
            unit, no = inputs.space.box.scale_at(best.x[None]), np.zeros(1, bool)
            with np.errstate(all="ignore"):
                trials = Trials(best.x[None], unit, no, np.full(1, np.inf), no, np.zeros(1))
                objective.evaluate(inputs, trials)
        return Status.MAX_ROUNDS
