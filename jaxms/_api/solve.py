"""One global search: settle the method and the sizes, and hand the run to a driver."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._api.ask_tell import search_surface
from jaxms._api.data_checks import missing_data
from jaxms._api.options import Options
from jaxms._api.problem import Problem, Request, posed, refuse_hidden_calls
from jaxms._base.arrays import Array, by_precision, namespace, own_numerics
from jaxms._base.checks import (
    fits_in_memory,
    is_traced,
    is_unrepeatable,
    key_data,
    warn,
    warn_of_result,
)
from jaxms._base.device import CPU
from jaxms._base.identity import describe, describe_extras
from jaxms._base.mesh import to_numpy
from jaxms._base.status import Status
from jaxms._drivers import traced
from jaxms._drivers.batch import Starts
from jaxms._drivers.checkpoint import ABSENT, Checkpoint, Identity, stored_precision
from jaxms._drivers.host import HostRun, Schedule
from jaxms._drivers.stored_run import resume_run
from jaxms._drivers.study import Study
from jaxms._drivers.supervisor import Controls, supervise
from jaxms._drivers.surrogate import SurrogateRun
from jaxms._engine.backend import Backend
from jaxms._engine.hosted import HostBackend
from jaxms._engine.record import Capacity, Record
from jaxms._engine.state import PoolConfig, Setup, Stage, StopAt
from jaxms._engine.update import padded_starts
from jaxms._methods.adaptive.method import Adaptive
from jaxms._methods.protocol import Hints, Method, Traits
from jaxms._methods.surrogate.method import Surrogate
from jaxms._objective.tables import columns_in
from jaxms._results.build import direct_result, restructured
from jaxms._results.covariance import Statistics
from jaxms._results.summary import warning_text
from jaxms._results.types import Result
from jaxms._space.constraints import Limits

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


class Curve(NamedTuple):
    """What `curve_fit` knows of its residuals."""

    axes: Sequence[Array]  # the independent variables
    heights: Array = None  # the dependent one
    tones: Array = None  # see `Hints`
    exact: Array = None  # likewise
    is_complex: bool = False
    rows: Array = None  # how many count
    # For a checkpoint: a text for each part of the data, and the x0 of files of format 2.
    identity: dict[str, str] | None = None
    usual_start: Array = None


@dataclass(frozen=True, eq=False)
class _Call:
    """A call whose input has been read."""

    problem: Problem
    args: Any  # as given
    options: Options
    statistics: Statistics | None
    hints: Hints | None  # of a fit
    curve: Curve | None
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
        return None if self.curve is None else self.curve.rows

    def first_state(self, method: Method, key: Array) -> Any:
        backend = self.problem.backend
        state = method._init(key, backend.n, backend.dtype)
        return state if self.hints is None else own_numerics(method._informed)(state, self.hints)

    def finish(self, record: Record, status: Status) -> Result:
        problem, target = self.problem, self.stop_at.target
        return direct_result(
            problem.backend, problem.layout, self.statistics, self.rows, target, record, status
        )


def solve(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any,
    options: Options,
    statistics: Statistics | None = None,
    curve: Curve | None = None,
) -> Result:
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
        hints = _hints(problem, curve) if statistics else None
        key = key_data(options.rng)
        call = _Call(problem, args, options, statistics, hints, curve, key, started)
        if problem.traced:
            return _traced(call)
        result = _by_surrogate(call) if request.on_host else _direct(call)
        return result if curve else _explained(result, fun, problem)


def _hints(problem: Problem, curve: Curve | None) -> Hints:
    """Of plain residuals, any vector in their data may be an independent variable."""
    if curve is None:
        leaves = problem.data or jax.tree.leaves(problem.args)
        arrays = [array for leaf in leaves for array in columns_in(leaf)]
        vectors = [a for a in arrays if jnp.isdtype(a.dtype, ("integral", "real floating"))]
        longest = max(map(len, vectors), default=0)
        curve = Curve([vector for vector in vectors if len(vector) == longest])
    known = curve.axes, curve.heights, curve.tones, curve.exact
    known = jax.lax.stop_gradient(known) if is_traced(known) else known
    return Hints(*known, curve.is_complex, problem.points, problem.backend.inputs.space.log)


def _traced(call: _Call) -> Result:
    problem, options, backend = call.problem, call.options, call.problem.backend
    options.refuse_host_options()
    method, space, stop_at = _method(options, backend), backend.inputs.space, call.stop_at
    kinds = _within_budget(call), backend.traits._replace(device=CPU, devices=1, is_batched=False)
    alone, narrow = (method._resolved(traits)._engaged(traits) for traits in kinds)
    sizes, (program, footprint) = alone._sizes(), backend.traceable()
    setup = _set_up(call, alone, backend.pool(sizes.searches, sizes.probes))
    shapes = traced.Shapes(
        alone=setup,
        in_a_batch=replace(setup, method=narrow._static()),
        footprint=footprint,
        is_limited=options.max_evals is not None or options.target is not None,
        statistics=call.statistics,
        layout=problem.layout,
        flags=tuple(None if f is None else tuple(f) for f in (space.log, space.box.periodic)),
    )
    key = namespace(call.key).asarray(call.key)
    states = tuple(call.first_state(each, key) for each in (alone, narrow))
    valid = problem.valid & problem.inside.all() & (stop_at.max_evals > 0)
    starts = Starts(states, padded_starts(problem.points), stop_at, valid)
    return program.compiled(traced.solve, shapes)(backend.inputs, starts, call.rows)


def _direct(call: _Call) -> Result:
    problem, options, backend = call.problem, call.options, call.problem.backend
    first_stage = _first_stage(options, backend)
    # Wide rounds are for a device. Searches in NumPy would only take longer.
    traits = (
        _within_budget(call)
        if first_stage > Stage.OBJECTIVE
        else backend.traits._replace(device=CPU)
    )
    chosen, stop_at = _method(options, backend)._resolved(traits), call.stop_at
    method = chosen._engaged(traits)
    sizes = method._sizes()
    schedule = _schedule(first_stage, options, backend, sizes.searches)
    pool = backend.direct_pool(sizes.searches, sizes.probes, first_stage)
    setup = _set_up(call, method, pool)

    def init(calls: int) -> Any:
        salted = to_numpy(call.key) + np.array([calls % 2**32, 0], np.uint32)
        return call.first_state(method, salted)

    with _checkpoint(call, chosen, setup) as checkpoint:
        stored = resume_run(checkpoint, backend, setup, stop_at, init)
        if isinstance(stored, Result):
            return restructured(stored, problem.layout, backend.inputs.space)
        if options.method is None and backend.kind == "differenced black box" and not call.curve:
            _point_to_surrogate(int(stop_at.max_evals), backend.n, options)
        x0, controls = padded_starts(problem.points), call.controls(checkpoint)
        run = HostRun(backend, *stored, schedule, x0, stop_at, controls.deadline, call.finish)
        return supervise(run, controls)


def _checkpoint(
    call: _Call, method: Method, setup: Setup | None = None
) -> contextlib.AbstractContextManager[Checkpoint | None]:
    options, problem = call.options, call.problem
    if options.checkpoint is None:
        return contextlib.nullcontext()
    identity = _identity(call, method)
    if setup is not None:
        identity.texts["capacity"] = [str(setup.capacity), describe(options.capacity)]
    return Checkpoint(options.checkpoint, identity, problem.backend.mesh).held()


def _within_budget(call: _Call) -> Traits:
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


def _by_surrogate(call: _Call) -> Result:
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
    with _checkpoint(call, method) as checkpoint:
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


def _method(options: Options, backend: Backend) -> Method:
    method = options.method or Adaptive()
    if options.is_limited:
        refuse_hidden_calls(backend.solver, "max_evals or max_time")
    elif options.callback is None and not method._stops_by_itself():
        raise ValueError(
            "effort=inf never stops by itself. Give max_evals, max_time or a callback."
        )
    return method


def _set_up(call: _Call, method: Method, pool: PoolConfig) -> Setup:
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


def _with_fixed_tolerances(limits: Limits) -> Limits:
    """As the files of releases that had one default for every constraint describe them."""
    fixed = limits.tolerance + by_precision(limits.tolerance.dtype, 1e-5, 1e-8)
    return limits._replace(
        tolerance=np.where(limits.share > 0, fixed, limits.tolerance), share=None
    )


def _identity(call: _Call, method: Method) -> Identity:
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
    if call.curve is not None:
        # `curve_fit` has called the model to check it, whichever way the stored run called it.
        kinds = "JAX function", "black box", "differenced black box"
        former["the kind of objective"] = [f"{kind} of residuals" for kind in kinds]
        if options.x0 is None:
            former["x0"] = [describe(space.to_search(call.curve.usual_start[None]))]
        added |= call.curve.identity or {}
    former |= {part: [ABSENT] for part in added}
    return Identity(texts | {part: [text] for part, text in added.items()}, former)
