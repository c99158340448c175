"""A direct `curve_fit`: its search, and what SciPy's users expect besides."""

import contextlib
import math
import os
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxms._api.call import Call, calling
from jaxms._api.fits import DirectFit, is_for_the_fit_method
from jaxms._api.options import Options
from jaxms._api.solve import directly
from jaxms._base.precision import DOUBLE, SINGLE, computing_in
from jaxms._base.status import Status
from jaxms._drivers.checkpoint import refusal
from jaxms._fit import doubts
from jaxms._fit.data import real
from jaxms._fit.evaluate import POINTS_A_CALL
from jaxms._fit.local import LocalFit, scipys_fit
from jaxms._fit.views import Curve
from jaxms._fit.watchdog import watching
from jaxms._objective.blackbox import BlackBox, Halt
from jaxms._objective.evaluation import Linearization
from jaxms._objective.losses import Loss
from jaxms._results.build import with_plain_scalars
from jaxms._results.covariance import Statistics, as_fit
from jaxms._results.loading import load
from jaxms._results.summary import STRONG_EVIDENCE
from jaxms._results.types import Result
from jaxms._space.box import Space

# Of `maxfev`, so many calls are kept for the covariance, and so many for each parameter; but no
# more than this share of what is left.
_FOR_ERRORS, _FOR_ERRORS_A_PARAMETER, _AT_MOST = 16, 16, 0.5
_SAME_FIT = 1e-7  # sums of squares within this share of each other
_SCIPYS_ACCURACY = 1e-7  # of its Jacobian


def fit(
    curve: Curve,
    at_start: np.ndarray,
    options: Options,
    statistics: Statistics,
    method: Any,
    names: tuple[str, ...] | None,
    began: float,
) -> tuple[Result, np.ndarray, Linearization | None, Any]:
    """The result, the covariance as SciPy reports it, the Jacobian, and the residuals."""
    model, maxfev, plain = curve.model, curve.model.most_calls, curve.model.plain(curve.data)
    _check_the_checkpoint(curve, plain, options, statistics.loss)

    def scipys() -> LocalFit | None:
        # From the user's own start SciPy would wait for a slow call, and so do we.
        with watching(model) if options.x0 is None else contextlib.nullcontext():
            given = curve.bounds, curve.start, method, statistics.loss, options.max_evals
            return scipys_fit(plain, at_start, curve.data, *given)

    # Whatever SciPy fits within `maxfev` must be fitted here too, so then its search goes first.
    goes_first = maxfev < math.inf and not options.constraints
    local = scipys() if goes_first else None
    wanted = _FOR_ERRORS + _FOR_ERRORS_A_PARAMETER * len(curve.start)
    model.most_calls = maxfev - int(min(wanted, _AT_MOST * (maxfev - model.calls)))
    residuals, searched, options = _residuals(curve, plain, options)
    with calling(searched, curve.bounds, (), options, statistics, curve) as call:
        call = replace(call, started=began)
        with watching(model):
            result = replace(directly(call, own := DirectFit(call)), labels=names)
        model.spend(
            0
            if searched is plain or is_for_the_fit_method(options)
            else result.nfev // POINTS_A_CALL
        )
        model.most_calls = maxfev
        if not (goes_first or options.constraints) and _needs_scipy(result, options.x0 is not None):
            local = scipys()
        result = _better_of(result, local, curve, at_start)
        with watching(model):
            result, pcov, at_x = _with_errors(result, call, own, local)
            doubts.warn_of_doubts(result, pcov, curve, plain)
    if model.has_kept_tracers and model.calls < maxfev:  # as its last parameters
        model.calls += 1
        model.as_given(curve.data.x, result.x)
    return result, pcov, at_x, residuals


def _residuals(curve: Curve, plain: BlackBox, options: Options) -> tuple[Any, Any, Options]:
    """For the user, and for the general engine: in JAX if the model is, and can be in the
    precision of the call. The method for fits calls the model in its own way."""
    model = curve.model
    if options.mesh is not None or options.compiled:
        model.compiles(curve.data.x, len(curve.start))
    if not model.is_compiled or (model.dtype == SINGLE and options.dtype is None):
        return plain, plain, replace(options, mesh=None) if model.is_compiled else options
    traced = model.traced(curve.data)
    if is_for_the_fit_method(options):
        return traced, plain if options.mesh is None else traced, options
    cap = min(options.max_evals or math.inf, POINTS_A_CALL * max(model.most_calls - model.calls, 1))
    return traced, traced, replace(options, max_evals=cap if cap == math.inf else int(cap))


@np.errstate(all="ignore")
def _check_the_checkpoint(curve: Curve, plain: BlackBox, options: Options, loss: Loss) -> None:
    """No text can describe a model, but it can be called where the stored run stands."""
    if (path := options.checkpoint) is None or not os.path.exists(path):
        return
    stored = load(path)
    if np.shape(stored.x) != curve.start.shape or not np.isfinite(stored.fun):
        return
    first, second = (real(plain.fun(stored.x)) for _ in range(2))
    now, rounding = np.sum(loss.applied(first) ** 2), 1e-20 * curve.data.sizes.length**2
    is_repeatable = np.array_equal(first, second, equal_nan=True)
    if is_repeatable and not abs(now - stored.fun) <= 1e-6 * stored.fun + rounding:
        raise refusal(
            path,
            "is of a fit that differs in its data (xdata, ydata or sigma), its model or its loss: "
            f"its best parameters gave {stored.fun:.7g} there, and give {now:.7g} here",
        )


def _needs_scipy(result: Result, has_p0: bool) -> bool:
    """Its search from the same start costs little, but for its import."""
    if result.success:
        return has_p0 and (result.confirmations or 0) < STRONG_EVIDENCE
    return result.status != Status.MAX_TIME or not result.n_minima


def _better_of(
    result: Result, local: LocalFit | None, curve: Curve, at_start: np.ndarray
) -> Result:
    """As in SciPy, it is an error if no search has converged, unless the clock stopped them."""
    if local is not None and not local.value >= result.fun * (1 - _SAME_FIT):
        result = replace(
            result, x=local.x, fun=np.float64(local.value), best_hits=0, confirmations=0
        )
        if result.status == Status.NO_FINITE_VALUE:  # a limit came first
            result = replace(result, status=Status.MAX_EVALS)
    has_ended = result.success or result.n_minima > 0 or local is not None
    has_ended |= result.status in (Status.MAX_TIME, Status.CALLBACK)
    if not has_ended or result.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        error = RuntimeError(f"Optimal parameters not found: {_cause(result, curve, at_start)}")
        vars(error)["result"] = result
        raise error
    return result


def _cause(result: Result, curve: Curve, at_start: np.ndarray) -> str:
    data, model = curve.data, curve.model
    if model.hung_at is not None:
        return doubts.hang_text(model.hung_at)
    if model.most_calls < np.inf and result.status in (Status.MAX_EVALS, Status.NO_FINITE_VALUE):
        return f"The number of calls has reached maxfev = {model.most_calls}. Raise it."
    with np.errstate(all="ignore"):
        is_bad = ~np.isfinite(data.misfits(data.of_its_kind(at_start)))
    if result.status != Status.NO_FINITE_VALUE or not is_bad.any():
        return result.message
    return (
        "f was NaN or infinite somewhere for all the parameters that were tried. For "
        f"{curve.start.tolist()} it is so in the rows {data.rows_where(is_bad)}. Does it take a "
        "root or a logarithm of a negative x, or divide by an x of 0?"
    )


@np.errstate(all="ignore")
def _with_errors(
    result: Result, call: Call, own: DirectFit, local: LocalFit | None
) -> tuple[Result, np.ndarray, Linearization | None]:
    """The result with its uncertainty, the covariance as SciPy reports it, and the Jacobian."""
    assert call.curve is not None and call.statistics is not None
    data, backend, x = call.curve.data, call.problem.backend, result.x.astype(float)
    inputs, is_fixed = backend.inputs, backend.inputs.space.box.width == 0
    try:
        with computing_in(DOUBLE):
            at_x = own.reporter.linearized(own.search, x)
        if len(inputs.limits.lower):
            _, _, constraints, normals, _ = backend.linearize_anew(result.x)[0]
            at_x = at_x._replace(constraints=constraints, normals=normals)
    except Halt:  # `maxfev` has left no calls for it
        is_same = local is not None and local.value <= result.fun * (1 + 10 * _SAME_FIT)
        if local is None or local.factor is None or not is_same:
            unknown = np.full((len(is_fixed),) * 2, np.nan)
            cov = unknown if result.cov is None else result.cov
            return result, _as_in_scipy(cov, is_fixed), None
        none = np.zeros(0), np.zeros((0, len(x)))
        at_x = Linearization(local.residuals, local.factor, *none, _SCIPYS_ACCURACY)
        result = replace(result, x=local.x)
    # A real model may have been complex only at its start.
    is_real = data.is_complex and data.y.dtype.kind != "c" and not at_x.residuals[1::2].any()
    given: Any = at_x, own.reporter.outputs(), len(data.y) if is_real else data.count
    # SciPy's covariance ignores the bounds, but for those that fix a parameter.
    lower, upper = (np.where(is_fixed, inputs.space.lower, side) for side in (-np.inf, np.inf))
    unbounded = inputs._replace(space=Space(inputs.space.box, lower, upper, inputs.space.log))
    result = as_fit(result, call.statistics, inputs, *given)
    cov = (
        as_fit(result, call.statistics, unbounded, *given).cov
        if result.at_bound.any()
        else result.cov
    )
    return with_plain_scalars(jax.tree.map(np.asarray, result)), _as_in_scipy(cov, is_fixed), at_x


def _as_in_scipy(cov: Any, is_fixed: np.ndarray) -> np.ndarray:
    return np.where(is_fixed | is_fixed[:, None], 0, np.where(np.isnan(cov), np.inf, cov))
