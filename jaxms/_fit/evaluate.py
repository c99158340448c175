"""The ways of calling a model at many points: broadcast, compiled, or one at a time."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxms._base.arrays import Array
from jaxms._base.cores import cores_per_device, side_by_side
from jaxms._base.device import device_of
from jaxms._base.interrupts import raise_lost_ctrl_c
from jaxms._base.mesh import device_count, on_each_device, replicate, split, to_numpy
from jaxms._base.precision import computing_in
from jaxms._fit import broadcast
from jaxms._fit.data import CurveData
from jaxms._fit.model import Model
from jaxms._fit.objective import Budget, Evaluator, Points
from jaxms._objective.calls import Functions
from jaxms._objective.evaluation import Inputs
from jaxms._objective.journal import Journal
from jaxms._objective.program import Program

POINTS_A_CALL = 32  # of a compiled model, which count as one call of `maxfev`
# One broadcast call makes about this many numbers, so that the model's arrays stay in the cache; or
# this many if calls are limited, or for the variants of one point, which share most of their work.
_NUMBERS_A_CALL, _AT_MOST = 2**15, 2**20
_SLOPES_A_CALL = 8
_ON_AN_ACCELERATOR = 4  # times as many. Most calls have few points, and the rest is padding.
_WORK_WORTH_THREADS = 2**25  # bytes written. Starting threads takes a tenth as long.


class Compiled(Evaluator):
    """A program's flat outputs, and then its constraints if asked, in batches of one size."""

    has_slopes = True

    def __init__(
        self,
        program: Program,
        operands: list[Array],
        dtype: Any,
        mesh: Mesh | None,
        with_constraints: bool = False,
    ) -> None:
        self.rows = slice(
            None if with_constraints else -sum(map(math.prod, program.constraint_shapes)) or None
        )
        self.program, self.dtype, self.mesh = program, np.dtype(dtype), mesh
        self.precision, self.device = float(np.finfo(dtype).eps), device_of(mesh)
        with computing_in(self.dtype):
            self.operands = replicate(jax.device_put(operands), mesh)

    def curves(self, points: Points) -> np.ndarray:
        size = self.program.bytes_per_point // points.rows.shape[1]
        found = self._in_batches(_outputs, points.flat(), POINTS_A_CALL, size)
        return found.reshape(*points.shape, -1)[..., self.rows]

    def with_slopes(self, points: np.ndarray, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
        found = self._in_batches(_slopes, points, _SLOPES_A_CALL, self.program.bytes_per_point)
        return found[:, 0, self.rows], found[:, 1:, self.rows].swapaxes(0, 1)

    def _in_batches(self, function: Any, points: np.ndarray, most: int, size: int) -> np.ndarray:
        program, mesh, device = self.program, self.mesh, self.device
        most *= 1 if device.is_cpu else _ON_AN_ACCELERATOR
        each = int(np.clip(device.room // max(size, 1), 1, most))
        shape = -1, device_count(mesh), each
        index = np.minimum(
            np.arange(len(points) + -len(points) % (each * shape[1])), len(points) - 1
        )
        call = program.compiled(_on_each, function, mesh)

        def batch(rows: np.ndarray) -> Array:
            with computing_in(self.dtype):
                return call(split(rows, mesh), self.operands)

        batches = points.astype(self.dtype)[index.reshape(shape)]
        is_heavy = (
            program.work_per_point * size * each > _WORK_WORTH_THREADS * program.bytes_per_point
        )
        is_free = device.is_cpu and mesh is None and not program.calls_back
        threads = min(cores_per_device(), len(batches)) if is_heavy and is_free else 1
        found = to_numpy(side_by_side((functools.partial(batch, b) for b in batches), threads))
        found = np.concatenate(found, axis=0, dtype=float)
        return found.reshape(-1, *found.shape[2:])[: len(points)]


def _on_each(
    program: Program, function: Any, mesh: Mesh | None, rows: Array, operands: Any
) -> Array:
    return on_each_device(
        mesh, jax.vmap(functools.partial(function, program), (0, None)), rows, operands
    )


def _outputs(program: Program, x: Array, operands: list[Array]) -> Array:
    return jnp.concatenate(program.outputs(x, operands))


def _slopes(program: Program, x: Array, operands: list[Array]) -> Array:
    """Below the outputs themselves."""
    residuals, jacobian, constraints, normals, _ = program.linearize(x, operands)
    return jnp.block([[residuals[None], constraints[None]], [jacobian.T, normals.T]])


class BlackBoxResiduals(Evaluator):
    """And then its constraints, if asked. Its exceptions are its own."""

    is_batched = False

    def __init__(self, functions: Functions, inputs: Inputs, with_constraints: bool) -> None:
        self.functions, self.inputs = functions, inputs
        self.rows = slice(None if with_constraints else -len(inputs.limits.lower) or None)
        self.has_slopes, self.dtype = not functions.differenced, inputs.space.lower.dtype
        self.precision = float(np.finfo(self.dtype).eps)

    def _call(
        self, points: np.ndarray, answers: list[Any], derivative: bool, budget: Budget
    ) -> Any:
        functions = self.functions
        functions.calls, functions.deadline = budget.calls, budget.deadline
        points = self.inputs.space.to_search(points).astype(self.dtype)
        return functions.call(self.inputs, points, derivative, answers)

    def each(self, points: np.ndarray, curves: list[np.ndarray], budget: Budget) -> None:
        answers: list[Any] = []
        try:
            self._call(points, answers, False, budget)
        finally:
            curves += [outputs[self.rows] for outputs, _ in answers]

    def with_slopes(self, points: np.ndarray, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
        outputs, slopes, _ = self._call(points, [], True, budget)
        return outputs[:, self.rows], slopes[..., self.rows].swapaxes(0, 1)


class CurveModel(Evaluator):
    """The user's `f` on these data. `axes` is that of `broadcast.axes_needed`."""

    def __init__(self, model: Model, data: CurveData, axes: int | None) -> None:
        self.model, self.data, self.axes = model, data, axes
        self.is_batched, self.has_slopes = axes is not None, model.jac is not None
        self.mixes_shapes, self.journal = True, Journal()

    def on(self, data: CurveData) -> "CurveModel":
        own = CurveModel(self.model, data, self.axes)
        own.mixes_shapes = self.mixes_shapes
        return own

    def plain(self, point: np.ndarray) -> np.ndarray:
        # It has worked before, so it is these parameters that it refuses.
        with contextlib.suppress(Exception):
            return self.data.weighted(self.model(self.data.x, point))
        return np.full(self.data.count, np.nan)

    def each(self, points: np.ndarray, curves: list[np.ndarray], budget: Budget) -> None:
        for number, point in enumerate(points, budget.calls + 1):
            if (known := self.journal.recall(point, False, number)) is not None:
                curves.append(known.outputs)
                continue
            budget.look_at_the_clock()
            curves.append(self.plain(point))
            self.journal.note(point, curves[-1], None, number)

    def curves(self, points: Points) -> np.ndarray:
        (variants, lanes), size = points.shape, self.data.size
        numbers = _NUMBERS_A_CALL if self.model.most_calls == math.inf else _AT_MOST
        at_once = max(min(_AT_MOST // size, variants), 1)
        width = max(numbers // (size * min(at_once, 2)), 1)
        if variants <= at_once and lanes <= width:
            return self._at_once(points)
        found = np.empty((variants, lanes, self.data.count))
        for first in range(0, variants, at_once):
            for own in (slice(i, i + width) for i in range(0, lanes, width)):
                part = points._replace(values=points.values[first : first + at_once]).lanes(own)
                found[first : first + at_once, own] = self._at_once(part)
                raise_lost_ctrl_c()
        return found

    def _at_once(self, points: Points) -> np.ndarray:
        if points.shape != (1, 1):
            for mixes in (True, False)[not self.mixes_shapes :]:
                with contextlib.suppress(Exception):  # plain calls show which point it was
                    return broadcast.curves(self.model, self.data, self.axes or 1, points, mixes)
        return np.array([self.plain(point) for point in points.flat()]).reshape(*points.shape, -1)

    def slopes(self, points: np.ndarray, budget: Budget) -> np.ndarray:
        found = np.full((points.shape[1], len(points), self.data.count), np.nan)
        for i, point in enumerate(points):
            with contextlib.suppress(Exception):
                found[:, i] = self.model.slopes(self.data, point)
        return found

    def doubted(self, x: np.ndarray) -> bool:
        if not self.is_batched:
            return False
        quick = self._at_once(Points(x * [[1], [1 + 1e-9]]))[0, :1]
        self.is_batched = broadcast.agree(quick, self.plain(x)[None], self.data)
        return not self.is_batched


class CompiledCurve(Evaluator):
    """A JAX `f` on these data. Only its x is part of the program."""

    def __init__(self, model: Model, data: CurveData, n: int, mesh: Mesh | None) -> None:
        traced, self.model, self.data = model.traced_for(data.x, n), model, data
        self.raw = Compiled(traced.program, traced.operands, traced.dtype, mesh)
        self.has_slopes, self.precision = True, self.raw.precision

    def _weighted(self, count: int, compute: Callable[[], np.ndarray]) -> np.ndarray:
        self.model.spend(-(-count // POINTS_A_CALL))
        return self.data.weighted(self.raw.program.output_layout.unflatten(compute()), 2)

    def curves(self, points: Points) -> np.ndarray:
        return self._weighted(math.prod(points.shape), lambda: self.raw.curves(points))

    def slopes(self, points: np.ndarray, budget: Budget) -> np.ndarray:
        return self._weighted(len(points), lambda: self.raw.slopes(points, budget))
