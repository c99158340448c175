"""A call of a fit under `jit`, `vmap` or `grad`, in the terms of the method for fits."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._api.call import Call
from jaxms._api.fits import FOR_A_FREE_FIT, FREE_STARTS, method_of, vectors_of
from jaxms._base.arrays import Array, own_numerics
from jaxms._base.checks import is_traced
from jaxms._drivers.traced_fit import FitSearch
from jaxms._engine.record import Capacity
from jaxms._engine.state import StopAt
from jaxms._fit import traced
from jaxms._fit.evaluate import Compiled
from jaxms._fit.stand_ins import surveyed
from jaxms._fit.structure import Static, Structure
from jaxms._fit.views import Setting
from jaxms._results.types import Result
from jaxms._space.layout import flatten

_KEPT = 16  # searches, minima and rounds, unless the user says


@own_numerics
def solve(call: Call, stop_at: StopAt | None = None, is_polish: bool = False) -> Result:
    """A polish only descends from x0."""
    problem, backend = call.problem, call.problem.backend
    data = None if call.curve is None else call.curve.data
    assert call.statistics is not None
    inputs, points = (
        jax.lax.stop_gradient((backend.inputs, problem.points))
        if is_traced((backend.inputs, problem.points))
        else (backend.inputs, problem.points)
    )
    setting = Setting.of(inputs.space, points, call.statistics.loss)
    method = method_of(call.options)
    axes, heights, exact = (
        (vectors_of(call), None, 0) if data is None else (data.axes, abs(data.y), data.exact)
    )
    scales = setting.scales(axes, heights)
    structure = Structure.unknown(backend.n, float(np.finfo(backend.dtype).eps))
    if not is_polish:
        program = backend.traceable()[0]

        def model(operands: list[Array]) -> Compiled:
            return Compiled(program, operands, backend.dtype, None)

        structure = surveyed(
            model, backend.inputs.operands, axes, setting, scales, program.calls_back
        )
    capacity = (call.options.capacity or Capacity()).sizes(_KEPT)
    width = method.n_starts or (1 if is_polish else traced.WIDTH)
    kind = bool(data and data.is_complex), data is None, is_polish
    shape = traced.Shape(width, capacity, backend.traits.device, *kind)
    static = Static(structure._replace(step=np.zeros(backend.n)))
    search = FitSearch(shape, static, tuple(setting.is_log), backend.mesh)
    numbers = (jnp.asarray(part, backend.dtype) for part in (method.effort, exact, structure.step))
    effort, exact, step = numbers
    given = traced.Given(call.key, effort, exact, scales, step)
    return call.traced(search, given, problem.points, call.stop_at if stop_at is None else stop_at)


@own_numerics
def starts(call: Call) -> tuple[Array, Array]:
    """The best minima without any constraints, in search coordinates; and the calls they took."""
    backend, most = call.problem.backend, call.stop_at.max_evals
    method = replace(method_of(call.options), effort=min(method_of(call.options).effort, 1))
    options = replace(call.options, method=method, capacity=Capacity(1, FREE_STARTS, 1))
    stop_at = StopAt(most // round(1 / FOR_A_FREE_FIT), np.array(-np.inf, backend.dtype))
    free = jax.lax.stop_gradient(solve(replace(call, options=options), stop_at))
    points = flatten(free.xl, backend.dtype, (FREE_STARTS,))
    points = jnp.where(jnp.isfinite(points), points, flatten(free.x, backend.dtype))
    return backend.inputs.space.inside(points), free.nfev
