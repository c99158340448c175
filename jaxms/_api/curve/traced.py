"""`curve_fit` under `jit`, `vmap` or `grad`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxms._api import fits, traced_fits
from jaxms._api.call import calling
from jaxms._api.options import Options
from jaxms._api.problem import Request, read_problem
from jaxms._api.solve import under_a_trace
from jaxms._base.arrays import own_numerics
from jaxms._fit.data import CurveData
from jaxms._fit.model import Model
from jaxms._fit.views import Curve
from jaxms._objective.implicit import linearized_at
from jaxms._results.covariance import Statistics, as_fit
from jaxms._results.types import Result
from jaxms._space.bounds import Bounds


def fit_under_a_trace(
    model: Model, data: CurveData, box: Bounds, options: Options, statistics: Statistics
) -> tuple[Result, Callable[..., Any]]:
    """The fit, and its residuals. Counts are searched with fixed errors, and then polished."""
    x = jax.ShapeDtypeStruct(box.lower.shape, jnp.result_type(float))
    curve = jax.eval_shape(lambda p: model.in_jax(data.x, p), x)
    is_complex = data.is_complex or curve.dtype.kind == "c"
    data = replace(data.spread_to(curve.shape), is_complex=is_complex)
    residuals, own = model.traced(data), Curve(model, data, box, box.lower, None)
    is_polished = data.is_counts and fits.is_for_the_fit_method(options)
    searched = model.traced(data.as_gaussian()) if is_polished else residuals
    with calling(searched, box, (), options, statistics, own) as call:
        result = rough = under_a_trace(call)
    if not data.is_counts:
        return result, residuals
    if is_polished:
        polishing = replace(options, x0=jax.lax.stop_gradient(rough.x))
        with calling(residuals, box, (), polishing, statistics, own) as call:
            result = traced_fits.solve(call, is_polish=True)
        result = replace(
            result,
            status=jnp.maximum(rough.status, result.status),
            success=rough.success & result.success,
            nfev=rough.nfev + result.nfev,
            njev=rough.njev + result.njev,
            nit=rough.nit,
            confirmations=rough.confirmations,
        )

    best = jax.lax.stop_gradient(result.x)
    fishers = model.traced(data.as_gaussian(model.in_jax(data.x, result.x)))
    request = Request(fishers, box, constraints=options.constraints, loss=statistics.loss)
    backend = read_problem(replace(request, dtype=best.dtype)).backend
    program, inputs = backend.traceable()[0], jax.lax.stop_gradient(backend.inputs)
    at_x = own_numerics(linearized_at)(program, result.x, backend.inputs.operands)
    at_x = at_x._replace(residuals=result.residuals)
    errors = own_numerics(as_fit)(
        replace(result, x=best), statistics, inputs, at_x, program.output_layout, data.count
    )
    return replace(errors, x=result.x), residuals
