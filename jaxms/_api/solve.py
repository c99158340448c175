"""One global search: settle the method and the sizes, and hand the run to a driver."""

import functools
import time
from collections.abc import Callable
from dataclasses import replace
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
from jaxms._drivers.batch import Starts
from jaxms._drivers.checkpoint import Checkpoint
from jaxms._drivers.host import Controls, Driver
from jaxms._engine.backend import Backend
from jaxms._engine.record import Capacity
from jaxms._engine.state import Setup, init_run
from jaxms._methods.adaptive.method import Adaptive
from jaxms._methods.protocol import Method
from jaxms._results.build import direct_result, restructured
from jaxms._results.covariance import Statistics
from jaxms._results.types import Result

_MOST_MINIMA = 1024


def solve(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any,
    options: Options,
    statistics: Statistics | None = None,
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
            loss=statistics.loss if statistics else None,
            numbers=(options.rng, options.max_evals, options.target),
        )
        problem = read_problem(request)
        backend, layout, space = problem.backend, problem.layout, problem.backend.inputs.space
        key, stop_at, x0 = key_data(options.rng), options.stop_at(backend.dtype), problem.points
        valid = problem.valid & problem.inside.all() & (stop_at.max_evals > 0)
        chosen = _method(options, backend)._resolved(backend.traits)
        method = chosen._engaged(backend.traits)
        setup = _set_up(problem, method, options.capacity or Capacity(), len(x0))

        def init(calls: int) -> Any:
            salted = namespace(key).asarray(key) + np.array([calls % 2**32, 0], np.uint32)
            return method._init(salted, backend.n, backend.dtype)

        if problem.traced:
            options.refuse_host_options()
            on_a_cpu = backend.traits._replace(cpu=True, devices=1)
            narrow = _method(options, backend)._resolved(on_a_cpu)._engaged(on_a_cpu)
            states = init(0), narrow._init(key, backend.n, backend.dtype)
            program, footprint = backend.traceable()
            shapes = traced.Shapes(
                alone=setup,
                in_a_batch=replace(setup, method=narrow._static()),
                footprint=footprint,
                is_limited=options.max_evals is not None or options.target is not None,
                statistics=statistics,
                layout=layout,
                flags=tuple(
                    None if f is None else tuple(f) for f in (space.log, space.box.periodic)
                ),
            )
            starts = Starts(states, x0, stop_at, valid)
            return program.compiled(traced.solve, shapes)(backend.inputs, starts)

        key, checkpoint = to_numpy(key), None
        if options.checkpoint is None:
            state = init_run(setup, init(0))
        else:
            identity = _identity(problem, args, options, setup, chosen, x0, key)
            identity["the loss"] = [str(statistics or Statistics())]
            checkpoint = Checkpoint(options.checkpoint, identity, backend, stop_at)
            stored = checkpoint.resume(setup, init)
            if isinstance(stored, Result):
                return _explained(restructured(stored, layout, space), fun, problem)
            setup, state = stored
        controls = Controls(
            started, options.seconds, options.callback, options.progress, checkpoint
        )
        finish = functools.partial(direct_result, backend, layout, statistics, stop_at.target)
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


def _method(options: Options, backend: Backend) -> Method:
    method = options.method or Adaptive()
    if options.is_limited:
        refuse_hidden_calls(backend.solver, "max_evals or max_time")
    elif options.callback is None and not method._stops_by_itself():
        raise ValueError(
            "effort=inf never stops by itself. Give max_evals, max_time or a callback."
        )
    return method


def _set_up(problem: Problem, method: Method, capacity: Capacity, n_x0: int) -> Setup:
    backend = problem.backend
    sizes, n = method._sizes(), backend.n
    runs = capacity.runs or sizes.kept_runs + n_x0
    minima = capacity.minima or min(sizes.kept_runs + n_x0, _MOST_MINIMA)
    rounds = capacity.history or sizes.kept_rounds
    pool = (backend.pool if problem.traced else backend.direct_pool)(sizes.searches, sizes.probes)
    setup = Setup(method._static(), pool, n, backend.dtype, (runs, minima, rounds))
    what = f"method={method!r} with capacity={capacity!r} in {n:,} variables"
    fits_in_memory(setup.bytes(), what, "Lower the largest of those counts.")
    return setup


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
        "bounds": [describe((names, space.lower, space.upper, space.log, space.box.periodic))],
        "args": [describe(args if type(args) is tuple else (args,))],
        "constraints": [describe(backend.inputs.limits)],
        "x0": [describe(x0)],
        "rng": [describe(key)] + ["drawn anew"] * is_unrepeatable(options.rng),
        "the kind of objective": [backend.kind + " of residuals" * backend.squares],
        "the number of devices": [str(backend.traits.devices)],
        "method": [describe(method), describe(options.method)],
        "local": [describe(backend.solver), describe(options.local)],
        "capacity": [str(setup.capacity), describe(options.capacity)],
    }
