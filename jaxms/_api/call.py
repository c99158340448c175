"""A call whose input has been read, and what a checkpoint knows it by."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxms._api.options import Options
from jaxms._api.problem import Problem, Request, posed
from jaxms._base.arrays import Array, by_precision
from jaxms._base.checks import is_unrepeatable, key_data
from jaxms._base.identity import describe, describe_extras
from jaxms._base.status import Status
from jaxms._drivers import traced
from jaxms._drivers.batch import Starts
from jaxms._drivers.checkpoint import ABSENT, Checkpoint, Identity, stored_precision
from jaxms._drivers.supervisor import Controls
from jaxms._engine.record import Record
from jaxms._engine.state import StopAt
from jaxms._fit.views import Curve
from jaxms._methods.protocol import Method
from jaxms._results.build import direct_result
from jaxms._results.covariance import Statistics
from jaxms._results.types import Result
from jaxms._space.constraints import Limits, read_constraints


@dataclass(frozen=True, eq=False)
class Call:
    problem: Problem
    args: Any  # as given
    options: Options
    statistics: Statistics | None  # of a fit
    curve: Curve | None  # of `curve_fit`
    key: Array
    started: float

    def controls(self, checkpoint: Checkpoint | None) -> Controls:
        options = self.options
        limits = options.seconds, options.max_evals or math.inf
        return Controls(self.started, *limits, options.callback, options.progress, checkpoint)

    @property
    def stop_at(self) -> StopAt:
        return self.options.stop_at(self.problem.backend.dtype)

    @property
    def rows(self) -> Array:
        return None if self.curve is None else self.curve.data.count

    def finish(self, record: Record, status: Status) -> Result:
        problem, target = self.problem, self.stop_at.target
        return direct_result(
            problem.backend, problem.layout, self.statistics, self.rows, target, record, status
        )

    def traced(self, search: Any, state: Any, points: Array, stop_at: StopAt) -> Result:
        """A run of this search under a trace, from the `state` of its method."""
        problem, inputs = self.problem, self.problem.backend.inputs
        flags = tuple(
            None if f is None else tuple(f) for f in (inputs.space.log, inputs.space.box.periodic)
        )
        shapes = traced.Shapes(search, self.statistics, problem.layout, flags)
        starts = Starts(
            state, points, stop_at, problem.valid & problem.inside.all() & (stop_at.max_evals > 0)
        )
        return problem.backend.traceable()[0].compiled(traced.solve, shapes)(
            inputs, starts, self.rows
        )

    def checkpoint(
        self, method: Method, capacity: Any = None
    ) -> contextlib.AbstractContextManager[Checkpoint | None]:
        if self.options.checkpoint is None:
            return contextlib.nullcontext()
        identity = _identity(self, method)
        if capacity is not None:
            identity.texts["capacity"] = [str(capacity), describe(self.options.capacity)]
        return Checkpoint(self.options.checkpoint, identity, self.problem.backend.mesh).held()


@contextlib.contextmanager
def calling(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any,
    options: Options,
    statistics: Statistics | None = None,
    curve: Curve | None = None,
) -> Iterator[Call]:
    """The call, in a block that computes in its precision and on its mesh."""
    started = time.monotonic()
    request = Request(
        fun,
        bounds,
        args,
        options.x0,
        constraints=options.constraints,
        local=options.local,
        mesh=options.mesh,
        loss=statistics.loss if statistics else None,
        on_host=options.method is not None and options.method._needs_host,
        numbers=(options.rng, options.max_evals, options.target),
        dtype=stored_precision(options.checkpoint) if options.dtype is None else options.dtype,
    )
    with posed(request) as problem:
        yield Call(problem, args, options, statistics, curve, key_data(options.rng), started)


def _with_fixed_tolerances(limits: Limits) -> Limits:
    """As the files of releases that had one default for every constraint describe them."""
    fixed = limits.tolerance + by_precision(limits.tolerance.dtype, 1e-5, 1e-8)
    return limits._replace(
        tolerance=np.where(limits.share > 0, fixed, limits.tolerance), share=None
    )


def _identity(call: Call, method: Method) -> Identity:
    """All that steers a run, but for the objective itself, as a `Checkpoint` wants it."""
    problem, args, options = call.problem, call.args, call.options
    backend, space = problem.backend, problem.backend.inputs.space
    names = np.array(problem.layout.names())
    texts = {
        "dtype": [backend.dtype.name],
        "bounds": [describe((names, space.lower, space.upper, space.log, space.box.periodic))],
        "args": [describe(args if type(args) is tuple else (args,))],
        "constraints": [describe(backend.inputs.limits)],
        "x0": [describe(problem.points)],
        "rng": [describe(call.key)] + ["drawn anew"] * is_unrepeatable(options.rng),
        "the kind of objective": [backend.kind + " of residuals" * backend.squares],
        "the number of devices": [str(backend.traits.devices)],
        "method": [describe(method), describe(options.method)],
        "local": [describe(backend.solver), describe(options.local)],
        "the loss": [str(call.statistics or Statistics())],
    }
    added = {"the masks, labels or attributes in args": describe_extras(args)}
    if options.dtype is not None:  # see `stored_precision`
        texts["dtype"].append(f"{backend.dtype.name}, as asked")
    former = {"constraints": [describe(_with_fixed_tolerances(backend.inputs.limits))]}
    if (curve := call.curve) is not None:
        # `curve_fit` has called the model to check it, whichever way the stored run called it.
        kinds = "JAX function", "black box", "differenced black box"
        former["the kind of objective"] = [f"{kind} of residuals" for kind in kinds]
        if options.x0 is None:
            former["x0"] = [describe(space.to_search(curve.start[None]))]
        data = curve.data
        parts = {"xdata": data.x, "ydata": (data.y, data.kept), "sigma": data.sigma}
        added |= {name: describe(part) + describe_extras(part) for name, part in parts.items()}
        values = (
            np.ravel(c.fun(curve.start.copy())) for c in read_constraints(options.constraints)
        )
        added["the functions of its constraints"] = " ".join(
            f"{v:.9g}" for row in values for v in row
        )
    former |= {part: [ABSENT] for part in added}
    return Identity(texts | {part: [text] for part, text in added.items()}, former)
