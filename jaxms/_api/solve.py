"""One global search: settle the method and the sizes, and hand the run to a driver."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxms._api import fits, traced_fits
from jaxms._api.ask_tell import search_surface
from jaxms._api.call import Call, calling
from jaxms._api.data_checks import missing_data
from jaxms._api.options import Options
from jaxms._api.problem import Problem, refuse_hidden_calls
from jaxms._base.arrays import Array, namespace
from jaxms._base.checks import (
    fits_in_memory,
    is_traced,
    warn,
    warn_of_result,
)
from jaxms._base.device import CPU
from jaxms._base.mesh import to_numpy
from jaxms._base.status import Status
from jaxms._drivers import traced
from jaxms._drivers.host import HostRun, Schedule
from jaxms._drivers.stored_run import resume_run
from jaxms._drivers.study import Study
from jaxms._drivers.supervisor import supervise
from jaxms._drivers.surrogate import SurrogateRun
from jaxms._engine.backend import Backend
from jaxms._engine.hosted import HostBackend
from jaxms._engine.record import Capacity, Record
from jaxms._engine.state import PoolConfig, Setup, Stage, StopAt
from jaxms._engine.update import padded_starts
from jaxms._methods.adaptive.method import Adaptive
from jaxms._methods.bounded_below import BoundedBelow
from jaxms._methods.protocol import Method, Traits
from jaxms._methods.surrogate.method import Surrogate
from jaxms._results.build import restructured
from jaxms._results.covariance import Statistics
from jaxms._results.summary import warning_text
from jaxms._results.types import Result

_MOST_MINIMA = 1024
# With differences, so many calls are the first samples and part of the first searches.
_FEW_CALLS_A_VARIABLE = 60
_MAPPED_BATCH = 4
_FEW_STARTS = 256  # one in so many
# NumPy takes about as long for so many rounds, or searches, as compiling does.
_POOL_PAYS, _ENGINE_PAYS = (100, 4000), (1000, 64_000)
_SECONDS_TO_SPARE = 5  # a few times what compiling the searches takes
# With fewer calls for each search of a GPU's round, a CPU's width solves more of the hard suite.
# No width between the two beat both.
_CALLS_A_START = 56
_FEWEST_ROUNDS = 10  # of a long run, however wide


def solve(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any,
    options: Options,
    statistics: Statistics | None = None,
) -> Result:
    with calling(fun, bounds, args, options, statistics) as call:
        if call.problem.traced:
            return under_a_trace(call)
        return _explained(
            directly(call, fits.DirectFit(call) if statistics else None), fun, call.problem
        )


def directly(call: Call, fit: fits.DirectFit | None) -> Result:
    options = call.options
    if options.method is not None and options.method._needs_host:
        return _by_surrogate(call)
    _check_that_it_stops(options, call.problem.backend)
    if fit is not None and fits.is_for_the_fit_method(options):
        return fit.solve()
    return _by_the_engine(call, fit if fits.starts_from_a_free_fit(options) else None)


def under_a_trace(call: Call) -> Result:
    options, points = call.options, call.problem.points
    options.refuse_host_options()
    _check_that_it_stops(options, call.problem.backend)
    if call.statistics and fits.is_for_the_fit_method(options):
        return traced_fits.solve(call)
    if not (call.statistics and fits.starts_from_a_free_fit(options)):
        return _traced(call, points, call.stop_at)
    starts, spent = traced_fits.starts(call)
    stop_at = call.stop_at._replace(max_evals=call.stop_at.max_evals - spent)
    result = _traced(call, jnp.concatenate([points, starts]), stop_at)
    return replace(result, nfev=result.nfev + spent)


def _traced(call: Call, points: Array, stop_at: StopAt) -> Result:
    options, backend = call.options, call.problem.backend
    method = options.method or Adaptive()
    kinds = _within_budget(call), backend.traits._replace(device=CPU, devices=1)
    alone, narrow = (method._resolved(traits)._engaged(traits) for traits in kinds)
    sizes, footprint = alone._sizes(), backend.traceable()[1]
    setup = _set_up(call, alone, backend.pool(sizes.searches, sizes.probes))
    is_limited = options.max_evals is not None or options.target is not None
    search = traced.EngineSearch(
        setup, replace(setup, method=narrow._static()), footprint, is_limited
    )
    key = namespace(call.key).asarray(call.key)
    states = tuple(each._init(key, backend.n, backend.dtype) for each in (alone, narrow))
    return call.traced(search, states, padded_starts(points), stop_at)


def _by_the_engine(call: Call, fit: fits.DirectFit | None) -> Result:
    """It begins with the minima of the method for fits, if a `fit` is given."""
    problem, options, backend = call.problem, call.options, call.problem.backend
    first_stage = _first_stage(options, backend)
    # Wide rounds are for a device. Searches in NumPy would only take longer.
    traits = (
        _within_budget(call)
        if first_stage > Stage.OBJECTIVE
        else backend.traits._replace(device=CPU)
    )
    chosen, stop_at = (options.method or Adaptive())._resolved(traits), call.stop_at
    method = chosen._engaged(traits)
    method = BoundedBelow(method) if fit else method
    sizes = method._sizes()
    schedule = _schedule(first_stage, options, backend, sizes.searches)
    pool = backend.direct_pool(sizes.searches, sizes.probes, first_stage)
    setup = _set_up(call, method, pool)

    def init(calls: int) -> Any:
        salted = to_numpy(call.key) + np.array([calls % 2**32, 0], np.uint32)
        return method._init(salted, backend.n, backend.dtype)

    def finish(record: Record, status: Status) -> Result:
        result = call.finish(record, status)
        is_confirmed = result.fun <= starts.enough and result.success
        return replace(result, confirmations=starts.confirmations) if is_confirmed else result

    with call.checkpoint(chosen, setup.capacity) as checkpoint:
        starts = fit.starts(checkpoint) if fit else fits.Starts(problem.points[:0])
        if isinstance(method, BoundedBelow):
            method = replace(method, enough=starts.enough)
        stored = resume_run(checkpoint, backend, setup, stop_at, init)
        if isinstance(stored, Result):
            return restructured(stored, problem.layout, backend.inputs.space)
        if options.method is None and backend.kind == "differenced black box" and not call.curve:
            _point_to_surrogate(int(stop_at.max_evals), backend.n, options)
        setup, state = stored[0], stored[1].after(starts.calls)
        x0 = padded_starts(np.concatenate([problem.points, starts.points]))
        controls = call.controls(checkpoint)
        run = HostRun(backend, setup, state, schedule, x0, stop_at, controls.deadline, finish)
        return supervise(run, controls)


def _within_budget(call: Call) -> Traits:
    """A GPU's wide round would spread few calls over searches of which none ends."""
    traits, budget = call.problem.backend.traits, call.stop_at.max_evals
    if is_traced(budget) or budget >= _CALLS_A_START * traits.device.starts * traits.devices:
        return traits
    return traits._replace(device=traits.device._replace(starts=CPU.starts))


def _first_stage(options: Options, backend: Backend) -> Stage:
    if isinstance(backend, HostBackend):
        return Stage.OBJECTIVE
    if options.compiled is not None:
        return Stage.ENGINE if options.compiled else Stage.OBJECTIVE
    # A fit is over too soon to repay it, and so is a run with no time to spare or to go on later.
    is_brief = options.seconds < _SECONDS_TO_SPARE and options.checkpoint is None
    pays = backend.mesh is not None or not (backend.squares or is_brief)
    return Stage.POOL if pays else Stage.OBJECTIVE


def _schedule(first: Stage, options: Options, backend: Backend, searches: int) -> Schedule:
    if options.compiled is not None or isinstance(backend, HostBackend):
        return Schedule(0, 0) if first == Stage.ENGINE else Schedule(math.inf, math.inf)
    pool, engine = (min(rounds, most // searches) for rounds, most in (_POOL_PAYS, _ENGINE_PAYS))
    return Schedule(0 if first == Stage.POOL else pool, max(engine, _FEWEST_ROUNDS))


def _point_to_surrogate(budget: int, n: int, options: Options) -> None:
    # With a checkpoint, a small budget may be only the first of several.
    if budget < _FEW_CALLS_A_VARIABLE * n and options.checkpoint is None:
        warn(
            f"max_evals={budget} is too few for the default method on a black box in {n} "
            "variables. method=jaxms.Surrogate() does more with so few calls."
        )


def _by_surrogate(call: Call) -> Result:
    options, backend, stop_at = call.options, call.problem.backend, call.stop_at
    method = options.method
    assert isinstance(backend, HostBackend) and isinstance(method, Surrogate)
    if options.max_evals is None:
        raise ValueError("Surrogate plans for its budget, so it needs max_evals.")
    if options.local is not None:
        raise ValueError("Surrogate runs no local searches on the objective. Leave `local` out.")
    objective, budget, key = backend.objective, int(stop_at.max_evals), to_numpy(call.key)
    has_slopes = not objective.differenced
    study = Study(
        backend.inputs,
        call.problem.points,
        key,
        budget,
        backend.squares,
        has_slopes,
        search_surface,
    )
    batch = method.batch or (_MAPPED_BATCH if objective.is_mapped else 1)
    with call.checkpoint(method) as checkpoint:
        run = SurrogateRun(backend, study, batch, stop_at, checkpoint, call.finish)
        return supervise(run, call.controls(checkpoint))


def _explained(result: Result, fun: Callable[..., Any], problem: Problem) -> Result:
    """Only a run that has failed shows that NaN in the data matters: the objective may skip it."""
    has_failed = result.status == Status.NO_FINITE_VALUE
    if has_failed and (cause := missing_data(fun, problem.args, problem.data)):
        error = ValueError(cause)
        vars(error)["result"] = result
        raise error
    if text := warning_text(result):
        warn_of_result(f"{text[0].upper()}{text[1:]}.")
    return result


def _check_that_it_stops(options: Options, backend: Backend) -> None:
    if options.is_limited:
        refuse_hidden_calls(backend.solver, "max_evals or max_time")
    elif options.callback is None and not (options.method or Adaptive())._stops_by_itself():
        raise ValueError(
            "effort=inf never stops by itself. Give max_evals, max_time or a callback."
        )


def _set_up(call: Call, method: Method, pool: PoolConfig) -> Setup:
    problem, capacity = call.problem, call.options.capacity or Capacity()
    backend, n_x0 = problem.backend, len(problem.points)
    sizes, n = method._sizes(), backend.n
    # A few starts find room in a long list, whose size then suits a call without any.
    kept = sizes.kept_runs + n_x0 * (_FEW_STARTS * n_x0 > sizes.kept_runs)
    runs = capacity.runs or kept
    minima = capacity.minima or min(kept, _MOST_MINIMA)
    rounds = capacity.history or sizes.kept_rounds
    setup = Setup(method._static(), pool, n, backend.dtype, (runs, minima, rounds))
    asked = call.options.method or Adaptive()
    what = f"method={asked!r} with capacity={capacity!r} in {n:,} variables"
    fits_in_memory(setup.bytes(), what, "Lower the largest of those counts.")
    return setup
