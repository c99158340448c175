"""A stack whose scoring and searches are compiled, on curves that stay on the devices."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxms._base import mesh as meshes
from jaxms._base.arrays import Array
from jaxms._base.compat import without_autotuning
from jaxms._base.device import device_of
from jaxms._base.precision import computing_in
from jaxms._engine.sizing import fitting
from jaxms._engine.state import shares
from jaxms._fit.objective import Points
from jaxms._fit.stack import kernels
from jaxms._fit.stack.backend import StackBackend
from jaxms._fit.stack.block import Block, Fits
from jaxms._fit.stack.errors import Factors
from jaxms._fit.stack.models import TracedModel, batches, in_precision, outputs_at, slopes_at
from jaxms._fit.stack.scoring import GROUPS, Candidates
from jaxms._fit.structure import Static
from jaxms._fit.views import Curve
from jaxms._objective.program import Program
from jaxms._space.box import finite

# Every stack has some hundreds of steps that only a few curves take. With a lane for so many
# curves, most lanes still work.
_CURVES_A_LANE, _FEWEST_LANES = 128, 64
# A call takes a whole chunk, but at least so many jobs a lane. So that the clock is looked at, it
# takes at most so many for each lane that memory would allow.
_JOBS_A_LANE = 16


class CompiledStack(StackBackend):
    """For so many curves like the `bare` one."""

    def __init__(
        self,
        bare: Curve,
        has_own_x: bool,
        is_counts: bool,
        count: int,
        mesh: Mesh | None,
    ) -> None:
        super().__init__(is_counts)
        self.model = functools.cache(lambda dtype: TracedModel(bare, has_own_x, dtype))
        self.count, self.mesh, self.device = count, mesh, device_of(mesh)
        wanted = _power_of_2(count // (_CURVES_A_LANE * meshes.device_count(mesh)))
        self.most_lanes = min(max(wanted, _FEWEST_LANES), self.device.stack_lanes)
        # A callback's Python code may not be safe in threads, and a mesh's calls need an order.
        if mesh is None and not self.model(np.float64).program.calls_back:
            self.parts = self.device.stack_parts
        self._calling = threading.Lock()  # each call that is launched takes its own memory
        self._blank = functools.cache(lambda *kind: _placed(mesh, np.zeros(*kind)))
        # The block and the model that were last sent, and their arrays on the devices.
        self._sent: tuple[Any, ...] = None, None, None

    @property
    def searches_in(self) -> Any:
        return self.dtype

    def curves_a_chunk(self, length: int) -> int:
        return _power_of_2(self.device.chunk // length)

    def rounding_in_float32(self, x: Any, point: np.ndarray) -> Any:
        single, double = (
            self.model(kind).curves(x, Points(point[None])) for kind in (np.float32, np.float64)
        )
        return (single - double)[0]

    def _fitting(self, wanted: int, points: int = 1, more_bytes: int = 0) -> int:
        """How many fit in memory, if each evaluates the model at so many points."""
        size = points * self.model(self.dtype).bytes + more_bytes
        return fitting(wanted, size, self.device.stack_room, wanted)

    def _width(self, block: Block, points: int = 1, more_bytes: int = 0) -> kernels.Width:
        most = self._fitting(self.device.stack_lanes, points, more_bytes)
        lanes = min(self.most_lanes, most)
        jobs = self._rows_sent(block) // meshes.device_count(self.mesh)
        return kernels.Width(
            lanes, _JOBS_A_LANE * min(max(_power_of_2(jobs // _JOBS_A_LANE), lanes), most)
        )

    @property
    def _equation_bytes(self) -> int:
        """Of the normal equations that a score takes, for each number."""
        return 8 * (self.structure.is_solved.sum().item() + 2) ** 2

    def _probes_at_once(self, block: Block) -> int:
        size = block.y.shape[1] * self._equation_bytes
        return max(self._fitting(self.probes_a_set, 0, size), GROUPS)

    def _candidates(
        self, block: Block, rows: np.ndarray, probes: np.ndarray, weights: np.ndarray, own: bool
    ) -> Candidates:
        size = self._probes_at_once(block)
        width = self._width(block, 0, (size + block.y.shape[1]) * self._equation_bytes)
        own_limits = len(block.lower) > 1 or len(block.upper) > 1
        static = width, self._fitting(size), own, own_limits
        none = np.zeros((len(rows), 0))
        return self._by_sets(probes, size, (kernels.score, static, block, rows, none), weights)

    def _own_candidates(
        self, block: Block, rows: np.ndarray, probes: np.ndarray, shifts: np.ndarray
    ) -> Candidates:
        size = self._probes_at_once(block)
        width = self._width(block, size)
        static = width, self._fitting(size, width.lanes)
        return self._by_sets(probes, size, (kernels.score_each, static, block, rows, shifts))

    def _by_sets(
        self, probes: np.ndarray, size: int, jobs: tuple[Any, ...], *more: Any
    ) -> Candidates:
        """One program takes any number of probes, so many at a time."""
        sets = probes.reshape(-1, size, probes.shape[1])
        found = (np.split(self._run(*jobs, some, *more).T, 2) for some in sets)
        index, squares = next(found)
        for number, (own, lower) in enumerate(found, 1):
            index = np.where(lower < squares, own + size * number, index)
            squares = np.minimum(squares, lower)
        return Candidates(index.astype(int), squares)

    def factors(self, block: Block, rows: np.ndarray, points: np.ndarray) -> Factors:
        n = points.shape[1]
        found = self._run(
            kernels.factorize, (self._width(block), self.is_counts), block, rows, points
        )
        return Factors(found[:, :-n].reshape(-1, n, n), found[:, -n:])

    def search(
        self, block: Block, rows: np.ndarray, starts: np.ndarray, cutoff: np.ndarray, steps: int
    ) -> Fits:
        is_open = all(np.isinf(side[:, self.structure.solved]).all() for side in block[2:4])
        static = self._width(block), self.device, self.is_counts, is_open
        n, k = starts.shape[1], len(self.searched)
        found = self._run(
            kernels.search, static, block, rows, np.column_stack([starts, cutoff]), np.int32(steps)
        )
        curvature = found[:, n + 3 : -1].reshape(len(found), k, k)
        return Fits(found[:, :n], *found[:, n : n + 3].T, curvature, found[:, -1].astype(int))  # type: ignore[call-arg]

    def _run(
        self,
        kernel: Callable[..., Array],
        static: tuple[Any, ...],
        block: Block,
        rows: np.ndarray,
        numbers: np.ndarray,
        *more: Any,
    ) -> np.ndarray:
        """The kernel's row for each job. The first of `static` is its `Width`."""
        model, devices, found = self.model(self.dtype), meshes.device_count(self.mesh), []
        walls, more = in_precision((self.walls, more), model.dtype)
        given = (
            walls._replace(**dict(zip(("lower", "upper"), finite(*walls[:2]), strict=True))),
            more,
        )
        structure = Static(self.structure._replace(precision=np.finfo(model.dtype).eps))
        call = model.program.compiled(
            on_each, self.mesh, kernel, static, structure, options=without_autotuning()
        )
        room = static[0].jobs * devices
        with computing_in(model.dtype):
            shared = self._resident(block, model), meshes.replicate(given, self.mesh)
            for first in range(0, len(rows), room):
                self._look_at_the_clock()
                own = rows[first : first + room], numbers[first : first + room]
                pieces, used = self._in_pieces(static[0], *own, model.dtype)
                count = meshes.split(shares(len(own[0]), devices), self.mesh)
                with self._calling:
                    found += jax.copy_to_host_async(call((pieces, count), shared)[:used])
                # One call ahead keeps the device busy, and the clock still means something.
                jax.block_until_ready(found[-used - 1 : -used])
            dealt = np.concatenate(meshes.to_numpy(found), axis=-1)
        return dealt.transpose(1, 2, 0).reshape(dealt.shape[1], -1)[:, : len(rows)].T.astype(float)

    def _in_pieces(
        self, width: kernels.Width, rows: np.ndarray, numbers: np.ndarray, dtype: Any
    ) -> tuple[list[Array], int]:
        """A call's jobs on the devices, and how many pieces they take. Only those are sent."""
        devices, edges = meshes.device_count(self.mesh), width.edges
        used = int(np.searchsorted(edges, len(rows) / devices))
        table = np.zeros((edges[used] * devices, 1 + numbers.shape[1]), dtype)
        table[: len(rows), 0], table[: len(rows), 1:] = rows, numbers
        table[len(rows) :] = table[len(rows) - 1]
        pieces = np.split(meshes.deal(table, devices), edges[1:used], axis=1)
        shapes = [(devices, size, table.shape[1]) for size in np.diff(edges[used:]).tolist()]
        return _placed(self.mesh, pieces) + [self._blank(shape, dtype) for shape in shapes], used

    def _rows_sent(self, block: Block) -> int:
        """Those of a whole chunk, so that every chunk has the same programs."""
        chunk = min(self.count, self.curves_a_chunk(block.y.shape[1]))
        return _power_of_2(2 * max(block.size, chunk) - 1)

    def _resident(self, block: Block, model: TracedModel) -> Any:
        """The model's data and the curves. Those are sent once, and filled up on the devices."""
        if block is not self._sent[0] or model is not self._sent[1]:
            self._sent = None, None, None
            curves = in_precision(block._replace(p0=None), model.dtype)
            if block.size < (size := _power_of_2(2 * block.size - 1)):
                curves = curves.rows(batches(block.size, size)[0])
            fill = model.program.compiled(
                _filled, self._rows_sent(block), options=without_autotuning()
            )
            filled = fill(meshes.replicate(curves, self.mesh))
            self._sent = block, model, meshes.replicate((model.operands, filled), self.mesh)
        return self._sent[2]

    def _is_late(self) -> bool:
        return bool(meshes.highest_of_hosts([super()._is_late()], self.mesh)[0])


def _placed(mesh: Mesh | None, dealt: Any) -> Any:
    return jax.device_put(dealt) if mesh is None else meshes.split(dealt, mesh)


def _power_of_2(most: int) -> int:
    return 1 << max(most.bit_length() - 1, 0)


def _filled(_: Program, room: int, block: Block) -> Block:
    return jax.tree.map(lambda part: jnp.resize(part, (room, *part.shape[1:])), block)


def on_each(
    program: Program, mesh: Any, kernel: Any, static: Any, own: Static, jobs: Any, shared: Any
) -> Any:
    def on_one(jobs: Any, shared: Any) -> list[Array]:
        (width, *others), table = static, jnp.concatenate(jobs[0])
        (operands, block), (walls, more) = shared

        def each(function: Any, x: Array, points: Array) -> Array:
            x = x if x is None else jnp.broadcast_to(x, (len(points), *x.shape[1:]))
            return function(program, operands, x, points)

        def curves(x: Array, points: Points) -> Array:
            return jax.vmap(functools.partial(each, outputs_at, x))(points.whole())

        def slopes(x: Array, points: Array) -> Array:
            return each(slopes_at, x, points).swapaxes(0, 1)

        todo = kernels.Jobs(table[:, 0].astype(np.int32), table[:, 1:], jobs[1])
        given = kernels.Shared(curves, slopes, own.structure, walls, block)
        found = kernel(width.lanes, *others, given, todo, *more)
        return jnp.split(found.T, width.edges[1:-1], axis=1)

    return meshes.on_each_device(mesh, on_one, jobs, shared)
