"""A call of a fit, in the terms of the method for fits."""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._api.call import Call
from jaxms._api.options import Options
from jaxms._base.arrays import Array
from jaxms._base.mesh import spans_hosts, to_numpy
from jaxms._base.precision import DOUBLE, computing_in
from jaxms._drivers.checkpoint import Checkpoint
from jaxms._drivers.fit_run import ConstrainedRun, FitRun, Journalled
from jaxms._drivers.supervisor import supervise
from jaxms._engine.hosted import HostBackend
from jaxms._engine.record import Capacity
from jaxms._fit import constrained, results, stopping, views
from jaxms._fit.evaluate import BlackBoxResiduals, Compiled
from jaxms._fit.minima import KEPT
from jaxms._fit.objective import Budget, Evaluator
from jaxms._fit.search import Search
from jaxms._methods.adaptive.method import Adaptive
from jaxms._objective.outputs import OutputLayout
from jaxms._objective.tables import columns_in
from jaxms._results.build import restructured
from jaxms._results.types import Result
from jaxms._space.constraints import read_constraints

# Of a free fit, so many minima are starts for the general engine. It gets this share of any limit.
FREE_STARTS, FOR_A_FREE_FIT = 8, 0.5
Run = TypeVar("Run", bound=FitRun)


class Starts(NamedTuple):
    """For the general engine, in search coordinates: the best minima of the method for fits."""

    points: np.ndarray
    calls: int = 0  # that are new
    enough: float = -np.inf  # a feasible fit that is this low is the best of them
    confirmations: int = 0  # of that


def starts_from_a_free_fit(options: Options) -> bool:
    """Whether the general engine, which knows constraints and other local solvers, should."""
    return options.method is None or isinstance(options.method, Adaptive)


def is_for_the_fit_method(options: Options) -> bool:
    has_constraints = not isinstance(options.constraints, list | tuple) or options.constraints
    return starts_from_a_free_fit(options) and options.local is None and not has_constraints


def method_of(options: Options) -> Adaptive:
    return options.method if isinstance(options.method, Adaptive) else Adaptive()


def vectors_of(call: Call) -> list[Array]:
    """The longest in the data of plain residuals."""
    leaves = call.problem.data or jax.tree.leaves(call.problem.args)
    arrays = [array for leaf in leaves for array in columns_in(leaf)]
    vectors = [a for a in arrays if jnp.isdtype(a.dtype, ("integral", "real floating"))]
    longest = max(map(len, vectors), default=0)
    return [vector for vector in vectors if len(vector) == longest > 1]


class DirectFit:
    """Its search is set up when it is first wanted, since that calls the model."""

    def __init__(self, call: Call) -> None:
        self.call = call
        backend, curve = call.problem.backend, call.curve
        assert call.statistics is not None

        def outputs() -> OutputLayout | None:
            if curve is not None:
                return OutputLayout.of(
                    curve.data.y.astype(complex if curve.data.is_complex else float)
                )
            is_hosted = isinstance(backend, HostBackend)
            return (backend.objective if is_hosted else backend.traceable()[0]).output_layout  # type: ignore[attr-defined]

        may_call = curve is not None or not isinstance(backend, HostBackend)
        capacity = call.options.capacity or Capacity()
        given = backend.inputs, call.problem.layout, call.statistics, outputs, call.rows
        self.reporter = results.Reporter(*given, capacity, may_call)

    @functools.cached_property
    def search(self) -> Search:
        call, method, capacity = self.call, method_of(self.call.options), self.reporter.capacity
        kept = max(capacity.runs or 0, capacity.history or 0, len(call.problem.points) + KEPT)
        with computing_in(DOUBLE):
            own = self._views()
        return Search(own, to_numpy(call.key), method.effort, method.n_starts, kept)

    def _views(self) -> views.Views:
        call, backend, budget = self.call, self.call.problem.backend, Budget()
        loss = self.reporter.statistics.loss
        setting = views.Setting.of(backend.inputs.space, call.problem.points, loss).in_float64()
        if call.curve is not None:
            return call.curve.views(setting, budget)
        return views.of_residuals(self._residuals(False), vectors_of(call), setting, budget)

    def _residuals(self, with_constraints: bool) -> Evaluator:
        backend = self.call.problem.backend
        if isinstance(backend, HostBackend):
            if with_constraints and (whole := self.search.views.whole).model.is_batched:
                constraints = read_constraints(self.call.options.constraints)
                return constrained.CurveAndConstraints(whole, constraints)
            return BlackBoxResiduals(backend.objective, backend.inputs, with_constraints)
        program, operands = backend.traceable()[0], backend.inputs.operands
        return Compiled(program, operands, backend.dtype, backend.mesh, with_constraints)

    def _run(self, call: Call, kind: type[Run]) -> Run:
        search, backend = self.search, call.problem.backend
        # Hosts look at the clock together, between rounds.
        search.views.whole.budget.deadline = (
            math.inf if spans_hosts(backend.mesh) else call.controls(None).deadline
        )
        keeper: Any = backend if call.curve is None else Journalled(search.views.rough.model)
        return kind(search, self.reporter, keeper, call.stop_at, backend.mesh)

    def solve(self) -> Result:
        call, problem = self.call, self.call.problem
        with call.checkpoint(
            method_of(call.options), self.reporter.capacity.sizes(KEPT)
        ) as checkpoint:
            run = self._run(call, FitRun)
            if (stored := run.resume(checkpoint)) is not None:
                return restructured(stored, problem.layout, problem.backend.inputs.space)
            return supervise(run, call.controls(checkpoint))

    def starts(self, checkpoint: Checkpoint | None) -> Starts:
        """A checkpoint keeps them."""
        if checkpoint is not None and checkpoint.exists():
            arrays = checkpoint.read()[1]
            enough, confirmations = arrays.get("starts_show", (-np.inf, 0))
            points = arrays.get("starts", self.call.problem.points[:0])
            found = Starts(points, 0, enough, int(confirmations))
        else:
            found = self._searched_starts()
        if checkpoint is not None:
            checkpoint.kept = {"starts": found.points, "starts_show": np.array(found[2:])}
        return found

    def _searched_starts(self) -> Starts:
        options, (space, limits, _) = self.call.options, self.call.problem.backend.inputs
        options = replace(
            options,
            callback=None,
            target=None,
            max_time=options.max_time and FOR_A_FREE_FIT * options.max_time,
            max_evals=options.max_evals and math.ceil(FOR_A_FREE_FIT * options.max_evals),
        )
        is_endless = math.isinf(self.search.effort)  # then the engine goes on until a limit
        self.search.effort = 1 if is_endless else self.search.effort
        run = self._run(call := replace(self.call, options=options), ConstrainedRun)
        run.following = lambda free: constrained.following(free, self._residuals(True), limits)
        free = results.flat(supervise(run, call.controls(None)))
        found, last = Starts(np.vstack([free.x, free.xl[1:FREE_STARTS]]), free.nfev), run.last
        if last is not None and len(limits.lower) and len((minima := last.state.record.minima).x):
            enough = constrained.ceiling(last, len(limits.lower))
            is_rival = (minima.value <= enough) & (minima.hits > 0)
            found = found._replace(
                points=np.vstack([minima.x[0], minima.x[1:][is_rival[1:]]])[:FREE_STARTS]
            )
            if last.state.is_done and not is_endless:
                confirmations = stopping.confirmations(last.state, last.searched)
                found = found._replace(enough=enough, confirmations=confirmations)
        points = found.points[np.isfinite(found.points).all(axis=1)]
        return found._replace(points=space.inside(points).astype(space.lower.dtype))
