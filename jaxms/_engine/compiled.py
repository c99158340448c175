"""The backend of a JAX objective."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxms._base.arrays import Array, by_precision
from jaxms._base.checks import is_traced
from jaxms._base.cores import cores_per_device, side_by_side
from jaxms._base.device import MOST_BYTES, device_of
from jaxms._base.mesh import (
    collect,
    deal,
    device_count,
    on_each_device,
    replicate,
    to_numpy,
)
from jaxms._engine.backend import Backend
from jaxms._engine.pool import Queue, advance, init_pool
from jaxms._engine.run_plan import deal_jobs, probe_batch, run_plan
from jaxms._engine.sizing import MOST_EAGER_LANES, Footprint, fitting
from jaxms._engine.state import PoolConfig, Stage
from jaxms._methods.protocol import Traits
from jaxms._objective.evaluation import Inputs, Linearization
from jaxms._objective.outputs import OutputLayout
from jaxms._objective.program import Program
from jaxms._objective.witness import gave
from jaxms.local._protocol import Solver
from jaxms.local._searches import Jobs, Solutions

# The bytes that an evaluation of about 100 microseconds writes. Threads cost about that a round.
_WORK_WORTH_A_THREAD, _POOLS_A_CORE = 2**20, 2
_IN_NUMPY = 32  # times as much
_COPIES = 16  # of a Jacobian, which also keeps a step's arrays near the cache
# In one block of starts. Longer blocks take more memory and time; shorter ones leave lanes idle.
_SEARCHES_A_LANE = 2048
# A checkpoint knows its objective by the values at so many points, to these tolerances in float32
# and float64, which allow for another device's rounding.
_WITNESSES, _WITNESS_RTOL = 4, (1e-4, 1e-10)


class CompiledBackend(Backend):
    kind = "JAX function"
    computes_idle_lanes = True

    def __init__(
        self, program: Program, inputs: Inputs, solver: Solver, mesh: Mesh | None, is_rough: bool
    ) -> None:
        super().__init__(inputs, solver, mesh)
        self.program, self.squares = program, program.squares
        self.traits = Traits(self.n, self.squares, is_rough, device_of(mesh), device_count(mesh))
        self.footprint = Footprint(program.bytes_per_point, self.state_bytes, self.traits.device)

    def traceable(self) -> tuple[Program, Footprint]:
        return self.program, self.footprint

    def _lanes(self, searches: int, probes: int) -> tuple[int, int]:
        return self.footprint.lanes(searches, probes)

    def cores_for(self, searches: int) -> int:
        """How many pools may share these searches, each on its own core."""
        lanes = self.pool(searches, 1).lanes
        room = MOST_BYTES // (lanes * (self.program.bytes_per_point + 3 * self.state_bytes))
        return max(min(self._free_cores(), searches // (2 * lanes), room), 1)

    def _free_cores(self) -> int:
        # Python code behind a callback may not be safe in threads.
        is_free = self.mesh is None and self.traits.device.is_cpu and not self.program.calls_back
        return cores_per_device() if is_free else 1

    def runner(self, pool: PoolConfig, deadline: float) -> Callable[..., Any]:
        if pool.is_on_host:
            return functools.partial(run_plan, self.program, pool)
        return self.program.compiled(run_plan, pool)

    def resident_inputs(self) -> Inputs:
        return self.inputs._replace(operands=jax.device_put(self.inputs.operands))

    def direct_pool(self, searches: int, probes: int, stage: Stage) -> PoolConfig:
        pool, cores = replace(self.pool(searches, probes), stage=stage), self._free_cores()
        in_numpy = stage == Stage.OBJECTIVE
        # NumPy holds Python's lock, so its threads pay only for far more.
        least = _WORK_WORTH_A_THREAD * (_IN_NUMPY if in_numpy else 1)
        if self.program.work_per_point < least:
            return pool if stage == Stage.ENGINE else self._for_numpy(pool, searches, probes)
        if min(cores, searches) == 1:
            return pool
        # With more pools than cores, a core whose search was short takes another.
        threads = min(searches, _POOLS_A_CORE * cores)
        return replace(self.pool(-(-searches // threads), probes), threads=threads, stage=stage)

    def _for_numpy(self, pool: PoolConfig, searches: int, probes: int) -> PoolConfig:
        """A step from Python costs far more than a cheap objective does in an idle lane."""
        if self.solver.lanes:
            return pool
        size = 3 * self.state_bytes + (
            _COPIES * self.program.jacobian_bytes
            if self.solver._needs_factor
            else self.program.bytes_per_point
        )
        lanes, probe_lanes = (
            fitting(n, size, MOST_BYTES, MOST_EAGER_LANES) for n in (searches, probes)
        )
        if pool.stage == Stage.POOL:
            lanes, probe_lanes = pool.lanes, max(probe_lanes, pool.probe_lanes)
        return replace(pool, lanes=lanes, probe_lanes=probe_lanes)

    def search_held(self, starts: Array, held: Array) -> Solutions:
        search = self.program.compiled(_search_held, replace(self.pool(1, 1), lanes=1))
        return to_numpy(search(self.inputs, starts, held))

    def scores(self, points: Array) -> Array:
        inputs = replicate(self.inputs, self.mesh)
        if is_traced(inputs):
            inputs = jax.lax.stop_gradient(inputs)
        return self.program.compiled(_scores, self.pool(1, len(points)))(inputs, points)

    def search(self, starts: Array) -> tuple[Solutions, int]:
        """The starts are dealt into blocks of one size, for pools that run side by side."""
        cores = self.cores_for(len(starts))
        pool = self.pool(-(-len(starts) // cores), 1)
        at_once = cores * device_count(self.mesh) * pool.lanes
        blocks = cores * -(-len(starts) // (at_once * _SEARCHES_A_LANE))
        search, dealt = self.program.compiled(search_from, pool), deal(starts, blocks)
        ends = Solutions.empty((len(starts),), self.dtype, self.n).map(np.array)

        def run(block: int) -> int:
            own = ends[block::blocks]
            operands = replicate((self.inputs, dealt[block], np.int32(len(own))), self.mesh)
            found, idle = to_numpy(search(*operands))
            own.data[:] = found.data[: len(own)]
            return int(idle)

        tasks = (functools.partial(run, block) for block in range(blocks))
        return ends, sum(side_by_side(tasks, cores))

    def linearize(self, x: Array) -> tuple[Linearization, OutputLayout]:
        at_x = self.program.called(Program.linearize)(np.asarray(x), self.inputs.operands)
        return at_x, self.program.output_layout

    def to_stored(self, points: Array, calls: int) -> dict[str, np.ndarray]:
        # More points than the best, where any multiple of an objective may well be 0.
        box, points = self.inputs.space.box, np.resize(points, (_WITNESSES, self.n))
        points = np.clip(points, box.lower, box.upper)
        return {"witness.x": points, "witness.fun": self._witness(points)}

    def restore(self, arrays: dict[str, np.ndarray]) -> str | None:
        if "witness.x" not in arrays:  # `curve_fit` called its model from the host then
            return None
        then, now = arrays["witness.fun"], self._witness(arrays["witness.x"])
        size = np.median(np.abs(np.nan_to_num(then, posinf=0, neginf=0)), axis=0)
        tolerance = by_precision(then.dtype, *_WITNESS_RTOL)
        with np.errstate(all="ignore"):
            same = np.isclose(now, then, tolerance, 0.1 * tolerance * size, equal_nan=True)
        return None if same.all() else gave(then[~same][0], now[~same][0])

    def _witness(self, points: Array) -> np.ndarray:
        return to_numpy(self.program.compiled(_values_and_constraints)(self.inputs, points))


def search_from(
    program: Program, pool: PoolConfig, inputs: Inputs, starts: Array, count: Array
) -> tuple[Solutions, Array]:
    """The ends of searches from the first `count` starts, and the idle calls."""

    def search(jobs: Jobs, inputs: Inputs) -> Queue:
        empty = init_pool(pool.solver, pool.lanes, jobs)
        return advance(program, pool.solver, pool.device, inputs, jobs, *empty)[1]

    jobs = Jobs.plain(inputs.space.box.clip(starts), count)
    queue = on_each_device(pool.mesh, search, deal_jobs(jobs, device_count(pool.mesh)), inputs)
    ends = replicate(queue.solutions, pool.mesh).map(lambda rows: collect(rows, len(starts)))
    idle = jnp.maximum(queue.steps.sum() * pool.lanes - queue.calls.sum(), 0)
    return replicate((ends, idle), pool.mesh)


def _search_held(
    program: Program, pool: PoolConfig, inputs: Inputs, starts: Array, held: Array
) -> Solutions:
    def search(start: Array, held: Array) -> Solutions:
        space = inputs.space.holding(held, start)
        return search_from(program, pool, inputs._replace(space=space), start[None], 1)[0][0]

    return jax.vmap(search)(starts, held)


def _scores(program: Program, pool: PoolConfig, inputs: Inputs, points: Array) -> Array:
    width = pool.probe_lanes * device_count(pool.mesh)
    padded = jnp.pad(points, ((0, -len(points) % width), (0, 0)), mode="edge")
    batches = padded.reshape(-1, width, points.shape[1])
    rated = jax.lax.map(lambda batch: probe_batch(program, pool, inputs, batch), batches)
    return rated.score.ravel()[: len(points)]


def _values_and_constraints(program: Program, inputs: Inputs, points: Array) -> Array:
    value, constraints = program.values(inputs, points)
    return jnp.concatenate([value[:, None], constraints], axis=1)
