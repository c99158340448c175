"""From a global fit to what `curve_fit` answers: which point, and its covariance."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxms._api.curve.local import LocalFit
from jaxms._api.curve.model import misfits
from jaxms._api.curve.search import Fitting
from jaxms._api.problem import Request, read_problem
from jaxms._base.precision import computing_in
from jaxms._base.status import Status
from jaxms._objective.blackbox import Halt
from jaxms._objective.evaluation import Linearization
from jaxms._objective.outputs import OutputLayout
from jaxms._results.build import with_plain_scalars
from jaxms._results.covariance import as_fit
from jaxms._results.summary import STRONG_EVIDENCE
from jaxms._results.types import Result
from jaxms._space.box import Space

# Sums of squares within this share of each other are the same fit.
SAME_FIT = 1e-7
_SCIPYS_ACCURACY = 1e-7  # of its Jacobian


def needs_scipy(result: Result, has_p0: bool) -> bool:
    """Its search from the same start costs little, but for its import."""
    if result.success:
        return has_p0 and (result.confirmations or 0) < STRONG_EVIDENCE
    return result.status != Status.MAX_TIME or not result.n_minima


def better_of(result: Result, local: LocalFit | None, fitting: Fitting) -> Result:
    """As in SciPy, it is an error if no search has converged, unless the clock stopped them."""
    if local is not None and not local.value >= result.fun * (1 - SAME_FIT):
        result = replace(
            result, x=local.x, fun=np.float64(local.value), best_hits=0, confirmations=0
        )
        if result.status == Status.NO_FINITE_VALUE:  # a limit came first
            result = replace(result, status=Status.MAX_EVALS)
    has_ended = result.success or result.n_minima > 0 or local is not None
    has_ended |= result.status in (Status.MAX_TIME, Status.CALLBACK)
    if not has_ended or result.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        error = RuntimeError(f"Optimal parameters not found: {_cause(result, fitting)}")
        vars(error)["result"] = result
        raise error
    return result


def hang_text(parameters: Any) -> str:
    shown = np.asarray(parameters).tolist() if np.ndim(parameters[0]) == 0 else "some of a batch"
    return f"f did not return for the parameters {shown}. Give bounds that keep it where it works."


def _cause(result: Result, fitting: Fitting) -> str:
    data, curve, model = fitting.data, fitting.at_start, fitting.model
    if model.hung_at is not None:
        return hang_text(model.hung_at)
    if model.most_calls < np.inf and result.status in (Status.MAX_EVALS, Status.NO_FINITE_VALUE):
        return f"The number of calls has reached maxfev = {model.most_calls}. Raise it."
    if result.status != Status.NO_FINITE_VALUE or curve is None:
        return result.message
    with np.errstate(all="ignore"):
        is_bad = ~np.isfinite(misfits(data, curve))
    if not is_bad.any():
        return result.message
    return (
        "f was NaN or infinite somewhere for all the parameters that were tried. For "
        f"{fitting.start.tolist()} it is so in the rows {data.rows_where(is_bad)}. Does it take a "
        "root or a logarithm of a negative x, or divide by an x of 0?"
    )


@np.errstate(all="ignore")
def with_errors(
    result: Result, fitting: Fitting, residuals: Any, local: LocalFit | None
) -> tuple[Result, np.ndarray, Linearization | None]:
    """The result with its uncertainty, the covariance as SciPy reports it, and the Jacobian."""
    statistics, options = fitting.statistics, fitting.options
    given = residuals, result.bounds, (), options.x0
    dtype = fitting.precision_for(residuals)
    request = Request(*given, constraints=options.constraints, loss=statistics.loss, dtype=dtype)
    backend = read_problem(request).backend
    inputs, is_fixed = backend.inputs, backend.inputs.space.box.width == 0
    try:
        with computing_in(backend.dtype):
            at_x = backend.linearize_anew(result.x.astype(backend.dtype))
        if fitting.data.is_counts:
            at_x = _with_fishers_information(at_x[0], result.x, fitting, request), at_x[1]
    except Halt:  # `maxfev` has left no calls for it
        is_same = local is not None and local.value <= result.fun * (1 + 10 * SAME_FIT)
        if local is None or local.factor is None or not is_same:
            unknown = np.full((len(is_fixed),) * 2, np.nan)
            cov = unknown if result.cov is None else result.cov
            return result, _as_in_scipy(cov, is_fixed), None
        result, at_x = replace(result, x=local.x), _linearized(local, fitting.data.is_complex)
    # A real model may have been complex only at its start.
    data = fitting.data
    is_real = data.is_complex and data.y.dtype.kind != "c" and not at_x[0].residuals[1::2].any()
    count = len(data.y) if is_real else data.count
    # SciPy's covariance ignores the bounds, but for those that fix a parameter.
    lower, upper = (np.where(is_fixed, inputs.space.lower, side) for side in (-np.inf, np.inf))
    unbounded = inputs._replace(space=Space(inputs.space.box, lower, upper, inputs.space.log))
    cov = as_fit(result, statistics, unbounded, *at_x, count).cov
    result = as_fit(result, statistics, inputs, *at_x, count)
    result = with_plain_scalars(jax.tree.map(np.asarray, result))
    return result, _as_in_scipy(cov, is_fixed), at_x[0]


def _with_fishers_information(
    at_x: Linearization, x: np.ndarray, fitting: Fitting, request: Request
) -> Linearization:
    gaussian = fitting.data.as_gaussian(fitting.model(fitting.data.x, x).real)
    backend = read_problem(replace(request, fun=fitting.model.plain(gaussian, x, None))).backend
    fishers = backend.linearize_anew(x)[0]
    return fishers._replace(residuals=at_x.residuals)


def _linearized(local: LocalFit, is_complex: bool) -> tuple[Linearization, OutputLayout]:
    none = np.zeros(0), np.zeros((0, len(local.x)))
    layout = OutputLayout.of(local.residuals.view(complex) if is_complex else local.residuals)
    return Linearization(local.residuals, local.factor, *none, _SCIPYS_ACCURACY), layout


def _as_in_scipy(cov: Any, is_fixed: np.ndarray) -> np.ndarray:
    return np.where(is_fixed | is_fixed[:, None], 0, np.where(np.isnan(cov), np.inf, cov))
