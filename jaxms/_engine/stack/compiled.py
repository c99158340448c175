"""A stack whose model is JAX code: with only the model compiled, or with the scoring and the
searches too, for a fixed number of lanes on each device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxms._base import mesh as meshes
from jaxms._base.arrays import Array
from jaxms._base.precision import computing_in
from jaxms._engine.sizing import MOST_BYTES, fitting
from jaxms._engine.stack import scoring, searching
from jaxms._engine.stack.backend import StackBackend, in_lanes, joined
from jaxms._engine.stack.block import Block, Gauge
from jaxms._engine.stack.hosted import HostedStack
from jaxms._engine.stack.searching import Searches
from jaxms._objective.program import Program
from jaxms._objective.tracing import Traced

# Lanes, the bytes that they may take, and steps in one call. A GPU waits for the host only between
# calls. Its numbers are guesses.
_ON_A_CPU, _ON_A_GPU = (512, 2**24, 1), (2**14, MOST_BYTES, 8)
_POINTS_AT_ONCE = 128  # where only the model is compiled


class EagerStack(HostedStack):
    """Any x of a curve's own is the last array of `traced`, which is the model."""

    def __init__(self, traced: Traced, is_counts: bool) -> None:
        super().__init__(is_counts)
        self.traced = traced

    def curves(self, x: Any, points: np.ndarray) -> np.ndarray:
        return _in_batches(self.traced, _curves, x, points)

    def _linearize(self, block: Block, x: Any, points: np.ndarray, which: np.ndarray) -> Any:
        found = _in_batches(self.traced, _slopes_and_curves, x, points)
        return found[:, -1], found.swapaxes(0, 1)[which] * self.gauge.size[which, None, None]


class CompiledStack(StackBackend):
    """`traced(dtype)` is the model in that precision."""

    def __init__(self, traced: Callable[[Any], Traced], mesh: Mesh | None, is_counts: bool) -> None:
        super().__init__(is_counts)
        self.traced, self.mesh = functools.cache(traced), mesh
        most, room, self.steps_a_call = _ON_A_CPU if meshes.on_cpu(mesh) else _ON_A_GPU
        self.lanes = fitting(most, self.traced(np.float64).program.jacobian_bytes * 4, room, most)

    @property
    def searches_in(self) -> Any:
        return self.dtype

    def rounding_in_float32(self, x: Any, points: np.ndarray) -> Any:
        return self.curves(x, points, np.float32) - self.curves(x, points)

    def curves(self, x: Any, points: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
        return _in_batches(self.traced(dtype), _curves, x, points)

    def _candidates(self, block: Block, probes: np.ndarray, weights: np.ndarray, own: bool) -> Any:
        lanes = 1 if block.x is not None else self.lanes
        if len(block.lower) > 1 or len(block.upper) > 1:
            block = _with_a_row_each(block)
        elif not own:
            block = block._replace(weights=weights[None])
        # One program takes any number of probes, a set at a time.
        found, size = [], self.probes_a_set
        for some in probes.reshape(-1, size, probes.shape[1]):
            found.append(
                self._on_devices(_score, (self.linear, own), block, None, (some, weights), lanes)
            )
        index, squares = np.swapaxes(found, 0, 1)
        best = squares.argmin(axis=0)
        index = np.take_along_axis(index, best[None], axis=0)[0].astype(int)
        return scoring.Candidates(index + size * best, squares.min(axis=0))

    def projected(self, block: Block, points: np.ndarray) -> Any:
        return self._on_devices(_project, (self.linear,), _with_a_row_each(block), points)

    def _advanced(self, block: Block, searches: Searches) -> Searches:
        static = self.is_counts, self.steps_a_call
        return self._on_devices(advance, static, _with_a_row_each(block), searches)

    def _on_devices(
        self,
        function: Callable[..., Any],
        static: tuple[Any, ...],
        block: Block,
        by_lane: Any,
        shared: Any = None,
        lanes: int | None = None,
    ) -> Any:
        """All calls are sent off before the first is waited for."""
        lanes, devices = lanes or self.lanes, meshes.device_count(self.mesh)
        given = block._replace(p0=None), by_lane, (self.gauge, shared)
        program, operands, *_ = traced = self.traced(self.dtype)
        block, by_lane, shared = _in_precision(given, traced.dtype)
        with computing_in(traced.dtype):
            call = program.compiled(on_each, self.mesh, function, static)
            shared, found = meshes.replicate((operands, *shared), self.mesh), []
            for batch in _batches(block.size, lanes * devices):
                own = [(block.rows(i), in_lanes(by_lane, i)) for i in batch.reshape(devices, -1)]
                own = jax.tree.map(lambda *parts: np.array(parts), *own)
                found.append(call(meshes.split(own, self.mesh), shared))
            found = meshes.to_numpy(found)
        parts = [jax.tree.map(lambda a, d=d: a[d], each) for each in found for d in range(devices)]
        return jax.tree.map(lambda part: part[..., : block.size], joined(parts))

    def _is_late(self) -> bool:
        return bool(meshes.highest_of_hosts([super()._is_late()], self.mesh)[0])


def _in_precision(tree: Any, dtype: np.dtype) -> Any:
    return jax.tree.map(lambda a: a.astype(dtype, copy=False) if a.dtype.kind == "f" else a, tree)


def _batches(count: int, size: int) -> np.ndarray:
    """Rows of indices. The last index is repeated to fill up."""
    return np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)


def _in_batches(traced: Traced, function: Any, x: Any, points: np.ndarray) -> np.ndarray:
    """Of one size, so that one program serves any number of points."""
    size = fitting(_POINTS_AT_ONCE, traced.program.jacobian_bytes, _ON_A_CPU[1], _POINTS_AT_ONCE)
    call = functools.partial(traced.program.compiled(function), traced.operands)
    x, points = _in_precision((x, points), traced.dtype)
    with computing_in(traced.dtype):
        found = [
            call(x if x is None else x[i % len(x)], points[i]) for i in _batches(len(points), size)
        ]
    return np.concatenate(found, dtype=float)[: len(points)]


def _with_a_row_each(block: Block) -> Block:
    """Then one program serves whatever is shared."""
    parts = (
        a if a is None else np.broadcast_to(a, (max(block.size, 2), *a.shape[1:]))
        for a in block[1:]
    )
    return Block(block.y, *parts)


def _with_x(operands: list[Array], x: Array) -> list[Array]:
    """The last operand holds the floats of the model's text, and x comes just before it."""
    return operands if x is None else [*operands[:-2], x, operands[-1]]


def _curves(program: Program, operands: list[Array], x: Array, points: Array) -> Array:
    return jax.vmap(lambda x, point: program.outputs(point, _with_x(operands, x))[0])(x, points)


def _slopes_and_curves(program: Program, operands: list[Array], x: Array, points: Array) -> Array:
    """Of shape (points, n + 1, m)."""
    found = jax.vmap(lambda x, point: program.linearize(point, _with_x(operands, x)))(x, points)
    return jnp.concatenate([found.jacobian.mT, found.residuals[:, None]], axis=1)


def on_each(program: Program, mesh: Any, function: Any, static: Any, own: Any, shared: Any) -> Any:
    def on_one(own: Any, shared: Any) -> Any:
        operands, gauge, rest = shared

        def linearize(x: Array, points: Array, which: np.ndarray) -> tuple[Array, Array]:
            x = x if x is None else jnp.broadcast_to(x, (len(points), *x.shape[1:]))
            found = _slopes_and_curves(program, operands, x, points).swapaxes(0, 1)
            slopes = found[:-1] * gauge.size[:, None, None]
            return found[-1], slopes if len(which) == len(slopes) else slopes[which]

        return function(linearize, gauge, *static, *own, rest)

    return meshes.on_each_device(mesh, on_one, own, shared)


def _score(
    linearize: Any, _: Gauge, linear: Any, own: bool, block: Block, __: None, shared: Any
) -> Any:
    probes, weights = shared
    curves, slopes = linearize(block.x, probes, np.flatnonzero(linear))
    tables = scoring.tables(curves, slopes, weights, not own)
    return scoring.candidates(tables, block, probes, linear, own)


def _project(
    linearize: Any, gauge: Gauge, linear: Any, block: Block, points: Array, _: None
) -> Any:
    return searching.projected(linearize, gauge, linear, block, points)


def advance(
    linearize: Any,
    gauge: Gauge,
    is_counts: bool,
    steps: int,
    block: Block,
    searches: Searches,
    _: None,
) -> Searches:
    def step(_: Array, searches: Searches) -> Searches:
        evaluate = functools.partial(searching.evaluated, linearize, is_counts)
        with jax.named_scope("search_step"):
            return searching.stepped(evaluate, gauge, is_counts, block, searches)

    return lax.fori_loop(0, steps, step, searches)
