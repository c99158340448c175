"""From a global fit to what `curve_fit` answers: which point, its covariance, and any doubts."""

import contextlib
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxms._api.confidence import threshold_rise
from jaxms._api.curve.digest import outside_longest_session
from jaxms._api.curve.local import LocalFit
from jaxms._api.curve.model import misfits
from jaxms._api.curve.search import Fitting
from jaxms._api.problem import Request, read_problem
from jaxms._base.checks import warn
from jaxms._base.status import Status
from jaxms._objective.blackbox import Halt
from jaxms._objective.evaluation import Linearization
from jaxms._objective.outputs import OutputLayout
from jaxms._results.build import with_plain_scalars
from jaxms._results.covariance import as_fit
from jaxms._results.summary import STRONG_EVIDENCE, undetermined
from jaxms._results.types import Result
from jaxms._space.box import Space

# Sums of squares within this share of each other are the same fit.
_SAME_FIT = 1e-7
# And so are those within this share of what is significant, where both are only rounding.
_SAME_CURVE = 1e-3
# Curves are compared this far from one datum to the next, which no alias can hide at, and to this
# share of their height.
_BETWEEN, _SAME_HEIGHT = 0.382, 1e-3
_SCIPYS_ACCURACY = 1e-7  # of its Jacobian
_LIMITS = {
    Status.MAX_TIME: "max_time",
    Status.MAX_EVALS: "maxfev or max_evals",
    Status.CALLBACK: "the callback",
}


def needs_scipy(result: Result, has_p0: bool) -> bool:
    """Its search from the same start costs little, but for its import."""
    if result.success:
        return has_p0 and (result.confirmations or 0) < STRONG_EVIDENCE
    return result.status != Status.MAX_TIME or not result.n_minima


def better_of(result: Result, local: LocalFit | None, fitting: Fitting) -> Result:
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
        error = RuntimeError(f"Optimal parameters not found: {_cause(result, fitting)}")
        vars(error)["result"] = result
        raise error
    return result


def _hang(parameters: Any) -> str:
    shown = np.asarray(parameters).tolist() if np.ndim(parameters[0]) == 0 else "some of a batch"
    return f"f did not return for the parameters {shown}. Give bounds that keep it where it works."


def _cause(result: Result, fitting: Fitting) -> str:
    data, curve, model = fitting.data, fitting.at_start, fitting.model
    if model.hung_at is not None:
        return _hang(model.hung_at)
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
    request = Request(*given, constraints=options.constraints, loss=statistics.loss)
    backend = read_problem(request).backend
    inputs, is_fixed = backend.inputs, backend.inputs.space.box.width == 0
    try:
        at_x = backend.linearize_anew(result.x)
        if fitting.data.is_counts:
            at_x = _with_fishers_information(at_x[0], result.x, fitting, request), at_x[1]
    except Halt:  # `maxfev` has left no calls for it
        is_same = local is not None and local.value <= result.fun * (1 + 10 * _SAME_FIT)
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


def warn_of_doubts(result: Result, pcov: np.ndarray, fitting: Fitting) -> None:
    if result.status == Status.INTERRUPTED:
        warn_of_fit(
            f"{_hang(fitting.model.hung_at)} The search was cut short there, so popt is only the "
            "best fit so far."
        )
    if result.status in _LIMITS:
        warn_of_fit(
            f"The search was cut short by {_LIMITS[result.status]}. popt is the best fit so far, "
            "and a better one may exist."
        )
    is_unsure = result.success and (result.confirmations or 0) < STRONG_EVIDENCE
    if is_unsure and outside_longest_session(fitting.data, len(result.x)) is not None:
        warn_of_fit(
            "xdata has far gaps, and few searches agree on this fit. If the model is a wave, its "
            "cycles in a gap may be miscounted, and pcov is then far too small."
        )
    if not np.isfinite(pcov).all():
        names = [] if result.stderr is None else undetermined(result)
        cause = f": the data do not determine {', '.join(names)}." if names else ""
        warn_of_fit(f"Covariance of the parameters could not be estimated{cause}")
    elif (rival := _rival(result, pcov, fitting)) is not None:
        warn_of_fit(
            f"Other parameters fit about as well: {result.xl[rival]} give "
            f"{result.funl[rival]:.6g}, against {result.fun:.6g} for popt. Give bounds to choose, "
            "or see the attribute `result`."
        )


def _rival(result: Result, pcov: np.ndarray, fitting: Fitting) -> int | None:
    """A copy of the best fit, such as one with two terms exchanged, is no rival. Nor is an alias,
    of which an open side holds any number, unless the user's own limits leave room for it."""
    if not result.absolute_sigma and result.fun <= fitting.data.exact:
        return None
    rise, errors = threshold_rise(result, 0.95), np.sqrt(np.diag(pcov))
    for i, (x, value) in enumerate(zip(result.xl, result.funl, strict=True)):
        is_apart = np.abs(x - result.x) > 3 * errors + _SAME_FIT * np.abs(x)
        if value > result.fun + rise or not is_apart.any():
            continue
        is_level = abs(value - result.fun) <= _SAME_CURVE * rise
        is_boxed = np.isfinite(result.bounds.upper - result.bounds.lower)[is_apart].all()
        if not is_level or (is_boxed and not _agree_between_data(fitting, x, result.x)):
            return i
    return None


@np.errstate(all="ignore")
def _agree_between_data(fitting: Fitting, a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two sets of parameters give one curve there too, as far as that can be told."""
    x = fitting.data.x
    if np.ndim(x) == 1 and len(fitting.data.axes) == 1:
        with contextlib.suppress(Exception, Halt):
            between = x + _BETWEEN * (np.roll(x, 1) - x)
            first, second = (fitting.model(between, p) for p in (a, b))
            return not (np.abs(first - second) > _SAME_HEIGHT * np.nanmax(np.abs(second))).any()
    return True


def warn_of_fit(message: str) -> None:
    from scipy.optimize import OptimizeWarning  # slow to import

    warn(message, OptimizeWarning)
