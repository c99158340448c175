"""A run of the engine in a checkpoint: its record and its working state.

The record is durable. The working state is used only if its layout is this release's, and is
otherwise rebuilt from the record. So a method or a solver can change with no change of format.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxms._base.arrays import Array
from jaxms._base.checks import warn
from jaxms._base.mesh import to_numpy
from jaxms._drivers import version_1
from jaxms._drivers.checkpoint import Checkpoint
from jaxms._drivers.stored_record import decode_record, encode_record, list_lengths
from jaxms._engine.backend import Backend
from jaxms._engine.state import STATE_REVISION, OuterState, RunState, Setup, Stage, StopAt, init_run
from jaxms._engine.warm_start import warm_start
from jaxms._results import loading
from jaxms._results.types import Result
from jaxms._space.layout import flatten

# The most that such files allowed, and the share of the box by which their best point may miss.
_FIXED_TOLERANCE, _ROUGHLY = 2e-5, 1e-3


def write_run(
    checkpoint: Checkpoint,
    backend: Backend,
    setup: Setup,
    run: RunState,
    settled: OuterState,
    result: Result,
    finished_with: StopAt | None,
) -> None:
    """`settled` and `result` have the round under way counted in."""
    with checkpoint.timed():
        run, pool = to_numpy(run), setup.pool
        points = np.concatenate([run.outer.record.best.x[None], run.outer.plan.jobs.starts])
        arrays = encode_record(settled) | _named(run)
        arrays |= backend.to_stored(points, int(run.round.calls()))
        state = {
            "revision": STATE_REVISION,
            "lanes": [pool.lanes, pool.probe_lanes, pool.threads],
            "stage": int(pool.stage),
            "capacity": setup.capacity,
        }
        header = {"state": state, "finished_with": finished_with and limits_of(finished_with)}
        backend.keep_calls(checkpoint.write(result, arrays, header))


def resume_run(
    checkpoint: Checkpoint | None,
    backend: Backend,
    setup: Setup,
    stop_at: StopAt,
    init: Callable[[int], Any],
) -> tuple[Setup, RunState] | Result:
    """The stored run, a new one if there is none, or the result of one that has finished.

    `init(calls)` gives the method's first state, with other random numbers for other counts.
    """
    if checkpoint is None or not checkpoint.exists():
        return setup, init_run(setup, init(0))
    header, arrays = checkpoint.read()
    result = loading.decode(header["fields"], arrays)
    if not set(header["problem"]["constraints"]) & set(checkpoint.identity.texts["constraints"]):
        _check_feasible(checkpoint, backend, result)
    checkpoint.check_objective(backend.restore(arrays))
    if "record.status" not in arrays:
        arrays |= version_1.record_arrays(result, arrays, backend.inputs)
    checkpoint.check_calls(result.nfev, int(stop_at.max_evals))
    if header["finished_with"] == limits_of(stop_at):
        return result
    if exact := _stored_run(setup, init(0), header["state"], arrays):
        return exact
    warn(
        f"checkpoint: {checkpoint.path} was written by another release of jaxms, or for another "
        "device, value of `compiled` or width of round, which on a GPU follows max_evals. The run "
        "goes on with its best point, minima, history and count of calls, but not along the very "
        f"path that it would have taken. It stays in {backend.dtype}."
    )
    capacity: Any = tuple(map(max, setup.capacity, list_lengths(arrays)))
    setup, box = dataclasses.replace(setup, capacity=capacity), backend.inputs.space.box
    x0_done, status = np.int32(arrays["record.counts.x0"]), arrays["record.status"]
    record = decode_record(arrays, capacity)
    return setup, to_numpy(warm_start(setup, init(result.nfev), box, record, x0_done, status))


def _check_feasible(checkpoint: Checkpoint, backend: Backend, result: Result) -> None:
    """Files with one tolerance for all constraints may rank their points by a limit that, in small
    units, never bound."""
    space, limits, _ = backend.inputs
    if not 0 < result.constr_violation <= _FIXED_TOLERANCE:
        return
    x = flatten(result.x, backend.dtype)
    at_x = backend.linearize_anew(x)[0]
    reach = (abs(np.asarray(at_x.normals)) * space.scale_at(x)).sum(axis=1)
    if (limits.excess(at_x.constraints) > limits.tolerance + _ROUGHLY * reach).any():
        raise ValueError(
            f"checkpoint: the best point of {checkpoint.path} misses a constraint by "
            f"{result.constr_violation:.3g}. An earlier release allowed that, but in these units "
            "it is a wrong answer. Give another path, to search again. The file is untouched, and "
            "jaxms.load opens it."
        )


def limits_of(stop_at: StopAt) -> list[Any]:
    return [int(stop_at.max_evals), repr(float(stop_at.target))]


def _stored_run(
    setup: Setup, method_state: Any, tag: dict[str, Any] | None, arrays: dict[str, np.ndarray]
) -> tuple[Setup, RunState] | None:
    """The working state, if its revision, names, shapes and dtypes are those of a new one."""
    if tag is None or tag["revision"] != STATE_REVISION:
        return None
    # The lanes were chosen for a device and a JAX release, which may since have changed.
    lanes, probe_lanes, threads = tag["lanes"]
    pool = dataclasses.replace(setup.pool, lanes=lanes, probe_lanes=probe_lanes, threads=threads)
    pool = dataclasses.replace(pool, stage=Stage(tag["stage"]))
    setup = dataclasses.replace(setup, pool=pool, capacity=tuple(tag["capacity"]))
    new = init_run(setup, method_state)
    stored = {name: array for name, array in arrays.items() if name.startswith("state.")}
    if _kinds(stored) != _kinds(_named(new)):
        return None
    return setup, jax.tree.unflatten(
        jax.tree.structure(new), [stored[name] for name in _named(new)]
    )


def _named(run: RunState) -> dict[str, Array]:
    leaves = jax.tree.leaves_with_path(run)
    return {f"state{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}


def _kinds(arrays: dict[str, Array]) -> dict[str, Any]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}
