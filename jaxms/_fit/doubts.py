"""The warnings of a direct `curve_fit`: each reason to doubt its answer."""

import contextlib

import numpy as np
from scipy import special

from jaxms._base.checks import warn_of_result
from jaxms._base.status import Status
from jaxms._fit import patterns
from jaxms._fit.data import real
from jaxms._fit.starts.spectrum import Axes
from jaxms._fit.views import Curve
from jaxms._objective.blackbox import BlackBox, Halt
from jaxms._results.summary import undetermined
from jaxms._results.thresholds import threshold_rise
from jaxms._results.types import Result

_SAME_VALUE = 1e-3  # a share of the best
# Curves are compared this far from one datum to the next, which no alias can hide at, and to this
# share of their height.
_BETWEEN, _SAME_HEIGHT = 0.382, 1e-3
# A fit may be chance if noise would do as well this often, with a try for each row; unless
# it leaves less than this share of the variance, since a few rows can never rule chance out.
_FALSE_SIGNAL, _UNEXPLAINED = 0.01, 0.25
_MOST_OF_IT = 0.5  # a share of the variance
# Residuals belie known errors if their variance is so many times too large, and this unlikely.
_TOO_LARGE, _UNLIKELY = 4, 1e-6
_LIMITS = {
    Status.MAX_TIME: "max_time",
    Status.MAX_EVALS: "maxfev or max_evals",
    Status.CALLBACK: "the callback",
}


def hang_text(parameters: list[np.ndarray]) -> str:
    is_one = not any(map(np.ndim, parameters))
    shown = np.asarray(parameters).tolist() if is_one else "some of a batch"
    return f"f did not return for the parameters {shown}. Give bounds that keep it where it works."


def warn_of_doubts(result: Result, pcov: np.ndarray, curve: Curve, residuals: BlackBox) -> None:
    if result.status == Status.INTERRUPTED:
        warn_of_result(
            f"{hang_text(curve.model.hung_at)} The search was cut short there, so popt is only "
            "the best fit so far."
        )
    if result.status in _LIMITS:
        warn_of_result(
            f"The search was cut short by {_LIMITS[result.status]}. popt is the best fit so far, "
            "and a better one may exist."
        )
    if result.success and (flaw := _flaw(result, curve)):
        warn_of_result(
            f"This is the best of several minima, but {flaw}. The model may not suit the data, or "
            "the true fit may lie where the search did not look, such as at a far higher "
            "frequency. Plot the fit, and give finite bounds."
        )
    if _may_have_bounds_in_pairs(result):
        warn_of_result(
            "This fit is held by its bounds. `bounds` is (all the lower limits, all the upper "
            "limits), as in SciPy, and not a pair for each parameter."
        )
    # An error may be a number although its square is not.
    is_known = np.isfinite(np.diag(pcov)) | (
        result.stderr is not None and np.isfinite(result.stderr)
    )
    if not is_known.all():
        names = [] if result.stderr is None else undetermined(result)
        cause = f": the data do not determine {', '.join(names)}." if names else ""
        cause += _beyond_float64(result, curve) if len(names) > 1 else ""
        warn_of_result(f"Covariance of the parameters could not be estimated{cause}")
    elif (rival := _rival(result, curve, residuals)) is not None:
        warn_of_result(
            f"Other parameters fit about as well: {result.xl[rival]} give "
            f"{result.funl[rival]:.6g}, against {result.fun:.6g} for popt. Give bounds to choose, "
            "or see the attribute `result`."
        )


@np.errstate(all="ignore")
def _beyond_float64(result: Result, curve: Curve) -> str:
    """Its powers of x then differ by less than their rounding."""
    axes = [axis.astype(float) for axis in curve.data.axes]
    farness = max((abs(x).min() / np.ptp(x) for x in axes if np.ptp(x) > 0), default=0)
    if farness ** (len(undetermined(result)) - 1) < 1e11:
        return ""
    return (
        " If they are those of a polynomial, float64 has too few digits for it on x so far from 0. "
        "Subtract an origin such as xdata.min()."
    )


def _may_have_bounds_in_pairs(result: Result) -> bool:
    """Whether the limits also make sense when read the other way, and either corner the fit or,
    as two pairs that begin at 0 do, fix its first parameter at 0."""
    limits = np.array([result.bounds.lower, result.bounds.upper])
    if len(result.x) != 2 or result.at_bound is None or not np.all(limits[:, 0] < limits[:, 1]):
        return False
    return bool(np.all(result.at_bound) or not limits[:, 0].any())


@np.errstate(all="ignore")
def _flaw(result: Result, curve: Curve) -> str:
    """Why the fit does not explain its data, if other minima that beat a constant show that a
    search can go astray."""
    data, dof, fun = curve.data, result.dof or 0, result.fun
    flat = np.sum(real(data.flat_misfits) ** 2)
    has_others = np.any((result.funl > fun * (1 + _SAME_VALUE)) & (result.funl < flat))
    if dof < 1 or result.loss != "linear" or not has_others or fun <= data.exact:
        return ""
    if result.absolute_sigma and fun > _TOO_LARGE * dof and special.chdtrc(dof, fun) < _UNLIKELY:
        return f"its reduced chi-squared is {fun / dof:.3g}, where the errors allow about 1"
    extra = max(data.count - dof - 1, 1)
    chance = special.fdtrc(extra, dof, max(flat - fun, 0) / extra / (fun / dof))
    if fun > _UNEXPLAINED * flat and chance * data.count > _FALSE_SIGNAL:
        return "it explains no more of the data than it could of noise"
    axes = Axes(data.axes, len(data.axes) == 1, None, data.is_complex)
    if fun > _MOST_OF_IT * flat and patterns.has_pattern(axes.in_order(real(result.residuals))):
        return "it leaves most of the data unexplained, and what it leaves is no noise"
    return ""


@np.errstate(all="ignore")
def _rival(result: Result, curve: Curve, residuals: BlackBox) -> int | None:
    """Another minimum that is about as low, beyond the errors, and with another curve. That of an
    alias differs only between the data, and counts only if the user's limits leave room for it."""
    if not result.absolute_sigma and result.fun <= curve.data.exact:
        return None
    rise = threshold_rise(result, 0.95)
    is_bounded = np.isfinite(curve.bounds.upper - curve.bounds.lower)
    for x, i in zip(result.xl, np.flatnonzero(result.funl <= result.fun + rise), strict=False):
        is_apart = abs(x - result.x) > 3 * np.nan_to_num(result.stderr) + 1e-12 * abs(x)
        with contextlib.suppress(Exception, Halt):
            if is_apart.any() and (
                np.sum(abs(residuals.fun(x) - result.residuals) ** 2) >= rise
                or (is_bounded[is_apart].all() and _differ_between_data(curve, x, result.x))
            ):
                return int(i)
    return None


def _differ_between_data(curve: Curve, a: np.ndarray, b: np.ndarray) -> bool:
    """As far as that can be told."""
    x = curve.data.x
    if np.ndim(x) != 1 or len(curve.data.axes) != 1:
        return False
    first, second = (curve.model(x + _BETWEEN * (np.roll(x, 1) - x), p) for p in (a, b))
    return bool((abs(first - second) > _SAME_HEIGHT * np.nanmax(abs(second))).any())
