"""A call of a fit, in the terms of the method for fits."""

import functools
import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._api.call import Call
from jaxms._api.options import Options
from jaxms._base.arrays import Array
from jaxms._base.mesh import spans_hosts, to_numpy
from jaxms._base.precision import DOUBLE, computing_in
from jaxms._drivers.checkpoint import Checkpoint
from jaxms._drivers.fit_run import FitRun, Journalled
from jaxms._drivers.supervisor import supervise
from jaxms._engine.hosted import HostBackend
from jaxms._engine.record import Capacity
from jaxms._fit import results, views
from jaxms._fit.evaluate import BlackBoxResiduals, Compiled
from jaxms._fit.minima import KEPT
from jaxms._fit.objective import Budget, Evaluator
from jaxms._fit.search import Search
from jaxms._methods.adaptive.method import Adaptive
from jaxms._objective.outputs import OutputLayout
from jaxms._objective.tables import columns_in
from jaxms._results.build import restructured
from jaxms._results.types import Result

# Of a free fit, so many minima are starts for the general engine. It gets this share of any limit.
FREE_STARTS, FOR_A_FREE_FIT = 8, 0.5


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
        model: Evaluator
        if isinstance(backend, HostBackend):
            model = BlackBoxResiduals(backend.objective, backend.inputs)
        else:
            model = Compiled(
                backend.traceable()[0], backend.inputs.operands, backend.dtype, backend.mesh
            )
        return views.of_residuals(model, vectors_of(call), setting, budget)

    def _run(self, call: Call) -> FitRun:
        search, backend = self.search, call.problem.backend
        # Hosts look at the clock together, between rounds.
        search.views.whole.budget.deadline = (
            math.inf if spans_hosts(backend.mesh) else call.controls(None).deadline
        )
        keeper: Any = backend if call.curve is None else Journalled(search.views.rough.model)
        return FitRun(search, self.reporter, keeper, call.stop_at, backend.mesh)

    def solve(self) -> Result:
        call, problem = self.call, self.call.problem
        with call.checkpoint(
            method_of(call.options), self.reporter.capacity.sizes(KEPT)
        ) as checkpoint:
            run = self._run(call)
            if (stored := run.resume(checkpoint)) is not None:
                return restructured(stored, problem.layout, problem.backend.inputs.space)
            return supervise(run, call.controls(checkpoint))

    def starts(self, checkpoint: Checkpoint | None) -> tuple[np.ndarray, int]:
        """The best minima without any constraints, in search coordinates; and the new calls that
        they took. A checkpoint keeps them."""
        call, options, space = self.call, self.call.options, self.call.problem.backend.inputs.space
        if checkpoint is not None and checkpoint.exists():
            starts = checkpoint.read()[1].get("starts", call.problem.points[:0])
            checkpoint.kept = {"starts": starts}
            return starts, 0
        options = replace(
            options,
            callback=None,
            target=None,
            max_time=options.max_time and FOR_A_FREE_FIT * options.max_time,
            max_evals=options.max_evals and math.ceil(FOR_A_FREE_FIT * options.max_evals),
        )
        self.search.effort, call = min(self.search.effort, 1), replace(call, options=options)
        free = results.flat(supervise(self._run(call), call.controls(None)))
        points = np.vstack([free.x, free.xl[1:FREE_STARTS]])
        starts = space.inside(points[np.isfinite(points).all(axis=1)]).astype(space.lower.dtype)
        if checkpoint is not None:
            checkpoint.kept = {"starts": starts}
        return starts, free.nfev
