"""One global search: settle the method and the sizes, and hand the run to a driver."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxms._api.data_checks import missing_data
from jaxms._api.options import Options
from jaxms._api.problem import Problem, Request, read_problem, refuse_hidden_calls
from jaxms._base.arrays import Array, namespace
from jaxms._base.checks import fits_in_memory, is_unrepeatable, key_data
from jaxms._base.identity import describe
from jaxms._base.mesh import own_mesh, to_numpy
from jaxms._base.status import Status
from jaxms._drivers import traced
from jaxms._drivers.checkpoint import Checkpoint
from jaxms._drivers.host import Controls, Driver
from jaxms._engine.backend import Backend
from jaxms._engine.record import Capacity
from jaxms._engine.state import Setup, init_run
from jaxms._methods.adaptive.method import Adaptive
from jaxms._methods.protocol import Method
from jaxms._results.build import direct_result, restructured
from jaxms._results.types import Result

# Where a term of a model can drop out, many searches agree on one poor value, and the usual
# patience takes that for evidence. This much more fits NIST's regressions.
_EFFORT_OF_A_FIT = 4
_MOST_MINIMA = 1024


def solve(
    fun: Callable[..., Any], bounds: Any, args: Any, options: Options, *, squares: bool
) -> Result:
    started = time.monotonic()
    with own_mesh(options.mesh):
        request = Request(
            fun,
            bounds,
            args,
            options.x0,
            constraints=options.constraints,
            local=options.local,
            mesh=options.mesh,
            squares=squares,
            numbers=(options.rng, options.max_evals, options.target),
        )
        problem = read_problem(request)
        backend, layout, space = problem.backend, problem.layout, problem.backend.inputs.space
        key, stop_at, x0 = key_data(options.rng), options.stop_at(backend.dtype), problem.points
        valid = problem.valid & problem.inside.all() & (stop_at.max_evals > 0)
        chosen = _choose_method(options, backend)
        method = chosen._engaged(backend.hardware, backend.n)
        setup = _set_up(backend, method, options.capacity or Capacity(), len(x0))

        def init(calls: int) -> Any:
            salted = namespace(key).asarray(key) + np.array([calls % 2**32, 0], np.uint32)
            return method._init(salted, backend.n, backend.dtype)

        if problem.traced:
            options.refuse_host_options()
            log = None if space.log is None else tuple(space.log.tolist())
            run = backend.program.compiled(traced.solve, setup, layout, log)
            return run(backend.inputs, init(0), x0, stop_at, valid)

        key, checkpoint = to_numpy(key), None
        if options.checkpoint is None:
            state = init_run(setup, init(0))
        else:
            identity = _identity(problem, args, options, setup, chosen, x0, key)
            checkpoint = Checkpoint(options.checkpoint, identity, backend, stop_at)
            stored = checkpoint.resume(setup, init)
            if isinstance(stored, Result):
                return _explained(restructured(stored, layout, space), fun, problem)
            setup, state = stored
        controls = Controls(
            started, options.seconds, options.callback, options.progress, checkpoint
        )
        finish = functools.partial(direct_result, backend, layout, stop_at.target)
        return _explained(
            Driver(backend, setup, x0, stop_at, controls, finish).drive(state), fun, problem
        )


def _explained(result: Result, fun: Callable[..., Any], problem: Problem) -> Result:
    """Only a run that has failed shows that NaN in the data matters: the objective may skip it."""
    has_failed = result.status == Status.NO_FINITE_VALUE
    if has_failed and (cause := missing_data(fun, problem.args, problem.data)):
        error = ValueError(cause)
        vars(error)["result"] = result
        raise error
    return result


def _choose_method(options: Options, backend: Backend) -> Method:
    method = options.method or Adaptive(_EFFORT_OF_A_FIT if backend.squares else 1)
    if options.is_limited:
        refuse_hidden_calls(backend.solver, "max_evals or max_time")
    elif options.callback is None and not method._stops_by_itself():
        raise ValueError(
            "effort=inf never stops by itself. Give max_evals, max_time or a callback."
        )
    return method._resolved(backend.hardware)


def _set_up(backend: Backend, method: Method, capacity: Capacity, n_x0: int) -> Setup:
    sizes, n = method._sizes(), backend.n
    runs = capacity.runs or sizes.kept_runs + n_x0
    minima = capacity.minima or min(sizes.kept_runs + n_x0, _MOST_MINIMA)
    rounds = capacity.history or sizes.kept_rounds
    pool = backend.pool(sizes.searches, sizes.probes)
    # Each list counts as often as an update holds copies of it.
    rows = 3 * sizes.probes + 8 * sizes.searches + 4 * runs + 2 * minima
    fits_in_memory(
        (rows * (n + 6) + 8 * rounds + sizes.scratch) * backend.dtype.itemsize,
        f"method={method!r} with capacity={capacity!r} in {n:,} variables",
        "Lower the largest of those counts.",
    )
    return Setup(method._static(), pool, n, backend.dtype, (runs, minima, rounds))


def _identity(
    problem: Problem,
    args: Any,
    options: Options,
    setup: Setup,
    method: Method,
    x0: Array,
    key: Array,
) -> dict[str, list[str]]:
    """All that steers a run, but for the objective itself, as a `Checkpoint` wants it."""
    backend, space = problem.backend, problem.backend.inputs.space
    names = np.array(problem.layout.names())
    return {
        "dtype": [backend.dtype.name],
        "bounds": [describe((names, space.lower, space.upper, space.log))],
        "args": [describe(args if type(args) is tuple else (args,))],
        "constraints": [describe(backend.inputs.limits)],
        "x0": [describe(x0)],
        "rng": [describe(key)] + ["drawn anew"] * is_unrepeatable(options.rng),
        "the kind of objective": [backend.kind + " of residuals" * backend.squares],
        "the number of devices": [str(backend.hardware.devices)],
        "method": [describe(method), describe(options.method)],
        "local": [describe(backend.solver), describe(options.local)],
        "capacity": [str(setup.capacity), describe(options.capacity)],
    }
