"""The warnings of a direct `curve_fit`: each reason to doubt its answer."""

import contextlib
import functools

import numpy as np
from scipy import special

from jaxms._api.confidence import threshold_rise
from jaxms._api.curve import broadcast
from jaxms._api.curve.answer import SAME_FIT, hang_text
from jaxms._api.curve.digest import outside_longest_session
from jaxms._api.curve.search import Fitting
from jaxms._base.arrays import Array
from jaxms._base.checks import warn_of_result
from jaxms._base.status import Status
from jaxms._objective.blackbox import Halt
from jaxms._objective.evaluation import Linearization
from jaxms._results.summary import STRONG_EVIDENCE, undetermined
from jaxms._results.types import Result

# Sums of squares that differ by this share of what is significant are the same fit.
_SAME_CURVE = 1e-3
# Shares of each parameter: a few of its roundings, and one finer than a search's differences.
_ROUNDING, _NUDGE = 4e-15, 1e-9
_FAR_LESS = 1e-6  # than a significant change
# Curves are compared this far from one datum to the next, which no alias can hide at, and to this
# share of their height.
_BETWEEN, _SAME_HEIGHT = 0.382, 1e-3
# A fit may be chance if noise would do as well this often, with a try for each row; unless
# it leaves less than this share of the variance, since a few rows can never rule chance out.
_FALSE_SIGNAL, _UNEXPLAINED = 0.01, 0.25
# Residuals belie known errors if their variance is so many times too large, and this unlikely.
_TOO_LARGE, _UNLIKELY = 4, 1e-6
# x is far from 0 at so many times its span, and parameters are tied by this correlation.
_FAR_ORIGIN, _TIED = 1000, 1 - 1e-5
# Nearer 0, a polynomial of any degree is lost once its Jacobian's condition number is twice this.
_OFF_ORIGIN, _ILL_CONDITIONED = 0.5, 1e9
_STRAIGHT = 1e-13  # a bend of this share of the change in the residuals is rounding
_LIMITS = {
    Status.MAX_TIME: "max_time",
    Status.MAX_EVALS: "maxfev or max_evals",
    Status.CALLBACK: "the callback",
}


def warn_of_doubts(
    result: Result, pcov: np.ndarray, at_x: Linearization | None, fitting: Fitting
) -> None:
    if result.status == Status.INTERRUPTED:
        warn_of_result(
            f"{hang_text(fitting.model.hung_at)} The search was cut short there, so popt is only "
            "the best fit so far."
        )
    if result.status in _LIMITS:
        warn_of_result(
            f"The search was cut short by {_LIMITS[result.status]}. popt is the best fit so far, "
            "and a better one may exist."
        )
    is_unsure = result.success and (result.confirmations or 0) < STRONG_EVIDENCE
    if is_unsure and outside_longest_session(fitting.data, len(result.x)) is not None:
        warn_of_result(
            "xdata has far gaps, and few searches agree on this fit. If the model is a wave, its "
            "cycles in a gap may be miscounted, and pcov is then far too small."
        )
    may_be_lost = is_unsure and _may_be_lost_far_from_zero(result, pcov, at_x, fitting)
    if may_be_lost:
        warn_of_result(
            "xdata lies far from 0 for its span, and few searches agree on this fit. Unless "
            "the model does so itself, subtract an origin such as xdata.min(), and fit again."
        )
    if result.success and (flaw := _flaw(result, fitting)):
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
    if not np.isfinite(pcov).all():
        names = [] if result.stderr is None else undetermined(result)
        cause = f": the data do not determine {', '.join(names)}." if names else ""
        if len(names) > 1 and not may_be_lost and _spans_from_zero(fitting) >= _OFF_ORIGIN:
            cause += (
                " One of them may be redundant. Or xdata may lie too far from 0, which can spoil "
                "the fit of a polynomial. In that case subtract an origin such as xdata.min()."
            )
        warn_of_result(f"Covariance of the parameters could not be estimated{cause}")
    elif (rival := _rival(result, pcov, fitting)) is not None:
        warn_of_result(
            f"Other parameters fit about as well: {result.xl[rival]} give "
            f"{result.funl[rival]:.6g}, against {result.fun:.6g} for popt. Give bounds to choose, "
            "or see the attribute `result`."
        )


@np.errstate(all="ignore")
def _may_be_lost_far_from_zero(
    result: Result, pcov: np.ndarray, at_x: Linearization | None, fitting: Fitting
) -> bool:
    """There a wave's phase and frequency are all but one parameter, in a valley too thin to follow.

    Its covariance shows that, unless the fit is so lost that no search confirms it.
    """
    spans_away = _spans_from_zero(fitting)
    if spans_away > _FAR_ORIGIN:
        errors = np.sqrt(np.diag(pcov))
        are_tied = np.abs(np.triu(pcov, 1)) > _TIED * np.outer(errors, errors)
        is_suspect = are_tied.any() or not result.confirmations
        return bool(is_suspect) and not _is_a_line(result.x, fitting)
    # With no covariance a parameter too many is likelier, and that warning names the origin.
    if spans_away < _OFF_ORIGIN or result.confirmations or not np.isfinite(pcov).all():
        return False
    if at_x is None:
        return False
    is_free = fitting.box.lower < fitting.box.upper
    return _condition(at_x.jacobian[:, is_free]) > _ILL_CONDITIONED


@np.errstate(all="ignore")
def _spans_from_zero(fitting: Fitting) -> float:
    axes = (x.astype(float) for x in fitting.data.axes)
    return max((np.abs(x).min() / np.ptp(x) for x in axes if np.ptp(x) > 0), default=0)


def _condition(jacobian: Array) -> float:
    """Whatever the parameters' units."""
    sizes = np.linalg.norm(jacobian, axis=0)
    moves = (sizes > 0) & np.isfinite(sizes)
    return float(np.linalg.cond(jacobian[:, moves] / sizes[moves])) if moves.any() else 1.0


def _is_a_line(best: np.ndarray, fitting: Fitting) -> bool:
    """Whether the model has at most two parameters, and is linear in them from its start to `best`.

    Such a fit has one minimum, which rounding does not hide as it hides a parabola's.
    """
    if len(best) <= 2:
        with contextlib.suppress(Exception, Halt):
            points = fitting.start, (fitting.start + best) / 2, best
            first, middle, last = map(fitting.plain.fun, points)
            return bool(abs(first - 2 * middle + last).max() < _STRAIGHT * abs(first - last).max())
    return False


def _may_have_bounds_in_pairs(result: Result) -> bool:
    """Whether the limits also make sense when read the other way, and either corner the fit or,
    as two pairs that begin at 0 do, fix its first parameter at 0."""
    limits = np.array([result.bounds.lower, result.bounds.upper])
    if len(result.x) != 2 or result.at_bound is None or not np.all(limits[:, 0] < limits[:, 1]):
        return False
    return bool(np.all(result.at_bound) or not limits[:, 0].any())


@np.errstate(all="ignore")
def _flaw(result: Result, fitting: Fitting) -> str:
    """Why the fit does not explain its data, if other minima that beat a constant show that a
    search can go astray."""
    data, dof, fun = fitting.data, result.dof or 0, result.fun
    flat = np.sum(broadcast.real(data.flat_misfits) ** 2)
    has_others = np.any((result.funl > fun * (1 + _SAME_CURVE)) & (result.funl < flat))
    if dof < 1 or result.loss != "linear" or not has_others or fun <= data.exact:
        return ""
    if result.absolute_sigma and fun > _TOO_LARGE * dof and special.chdtrc(dof, fun) < _UNLIKELY:
        return f"its reduced chi-squared is {fun / dof:.3g}, where the errors allow about 1"
    extra = max(data.count - dof - 1, 1)
    chance = special.fdtrc(extra, dof, max(flat - fun, 0) / extra / (fun / dof))
    if fun > _UNEXPLAINED * flat and chance * data.count > _FALSE_SIGNAL:
        return "it explains no more of the data than it could of noise"
    return ""


def _rival(result: Result, pcov: np.ndarray, fitting: Fitting) -> int | None:
    """A copy of the best fit, such as one with two terms exchanged, is no rival. Nor is an alias,
    of which an open side holds any number, unless the user's own limits leave room for it."""
    if not result.absolute_sigma and result.fun <= fitting.data.exact:
        return None
    rise, errors = threshold_rise(result, 0.95), np.sqrt(np.diag(pcov))
    curves = _Curves(fitting, result.x, rise)
    for i, (x, value) in enumerate(zip(result.xl, result.funl, strict=True)):
        is_apart = np.abs(x - result.x) > 3 * errors + SAME_FIT * np.abs(x)
        if value > result.fun + rise or not is_apart.any():
            continue
        lag = abs(value - result.fun) / rise
        if np.isfinite(result.bounds.upper - result.bounds.lower)[is_apart].all():
            may_be_copy = lag <= _SAME_CURVE and _agree_between_data(fitting, x, result.x)
        else:
            may_be_copy = lag <= _SAME_CURVE or curves.is_too_fast_to_settle(x, lag)
        if not may_be_copy or curves.distance(x, result.x) >= 1:
            return i
    return None


class _Curves:
    """Compares the curves of parameters at the data, in units of a significant `rise`."""

    def __init__(self, fitting: Fitting, best: np.ndarray, rise: float) -> None:
        self._residuals, self._box = fitting.plain.fun, fitting.box
        self._best, self._rise = best, rise
        self._at_best = functools.cache(functools.partial(self._residuals, best))

    @np.errstate(all="ignore")
    def distance(self, a: np.ndarray, b: np.ndarray) -> float:
        """NaN if the model does not answer."""
        with contextlib.suppress(Exception, Halt):
            at_b = self._at_best() if b is self._best else self._residuals(b)
            return np.sum(abs(self._residuals(a) - at_b) ** 2) / self._rise
        return np.nan

    def is_too_fast_to_settle(self, x: np.ndarray, lag: float) -> bool:
        """Whether its own rounding explains the lag; or else a nudge that a search cannot resolve
        moves its curve, and that of the best fit far less."""
        if lag**2 <= self._shift(x, _ROUNDING):
            return True
        return self._shift(x, _NUDGE) > 1 and self._shift(self._best, _NUDGE) < _FAR_LESS

    def _shift(self, x: np.ndarray, share: float) -> float:
        return self.distance(np.clip(x * (1 - share), self._box.lower, self._box.upper), x)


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
