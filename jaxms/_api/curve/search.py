"""The search behind a direct `curve_fit`: how the model is called, and on which data."""

import contextlib
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxms._api.curve import broadcast
from jaxms._api.curve.data import CurveData
from jaxms._api.curve.digest import LONG, TONES, digest, outside_longest_session
from jaxms._api.curve.fast_waves import fast_tones
from jaxms._api.curve.model import Model
from jaxms._api.curve.rows import flattened
from jaxms._api.options import Options
from jaxms._api.solve import Curve, solve
from jaxms._base.identity import describe, describe_extras
from jaxms._base.precision import SINGLE
from jaxms._base.status import Status
from jaxms._drivers.checkpoint import refusal
from jaxms._drivers.supervisor import attach_result
from jaxms._methods.given import GivenStarts
from jaxms._objective.blackbox import BlackBox, Halt
from jaxms._results.covariance import Statistics
from jaxms._results.loading import load
from jaxms._results.summary import STRONG_EVIDENCE
from jaxms._results.types import Result
from jaxms._space.bounds import Bounds
from jaxms._space.constraints import read_constraints

POINTS_A_CALL = 32  # of a compiled model, which takes a batch as a broadcast call does
# Residuals are the same if they differ by this share of their length.
_SAME_MISFIT = 1e-3
# So many of a stand-in's minima are polished, if they lie within so many variances of its best.
_RIVALS, _CLOSE = 4, 25
_DRAWS = 32  # of starts, within the errors of one session's fit
_FOR_THE_STAND_IN = 0.8  # of a limit
# A fit near p0 that explains less than this share of the data's variance shows p0 to be no guide.
_EXPLAINED = 0.1
_CUT_SHORT = Status.MAX_EVALS, Status.MAX_TIME, Status.INTERRUPTED


@dataclass(frozen=True, eq=False)
class Fitting:
    """A model with its data and options. `options.x0` is p0, if one was given."""

    model: Model
    data: CurveData
    box: Bounds
    start: np.ndarray  # a point at which the model works
    at_start: np.ndarray | None
    vectorized: bool | None
    options: Options
    statistics: Statistics
    began: float
    tones: np.ndarray | None = None

    @property
    def plain(self) -> BlackBox:
        return self.model.plain(self.data, self.start, self.at_start)

    def traced(self) -> Any:
        """The residuals in JAX, if the model has answered in it or the user asks; or else None."""
        needs_float32 = self.options.dtype is None and self.model.dtype == SINGLE
        if needs_float32 and self.data.overtaxes_float32:
            return None  # as a black box, only the model itself runs in float32
        is_asked = self.options.mesh is not None or self.options.compiled
        if self.model.is_compiled or (
            is_asked and self.model.compiles(self.data.x, len(self.start))
        ):
            return self.model.traced(self.data)
        return None

    def precision_for(self, residuals: Any) -> Any:
        return self.options.dtype if isinstance(residuals, BlackBox) else self.model.dtype

    def broadcast_axes(self, plain: BlackBox) -> int | None:
        given = self.model, self.data, self.start, self.box, self.vectorized
        return broadcast.axes_needed(plain, *given)


def searched(fitting: Fitting) -> tuple[Result, Any]:
    """The best fit, and the residuals that it was found with."""
    fitting = replace(fitting, tones=fast_tones(fitting.data, fitting.data.flat_misfits))
    plain = fitting.plain
    _check_the_checkpoint(fitting, plain)
    quick = _quickest(fitting, plain)
    result = _by_way_of_a_stand_in(fitting, quick) or _search(fitting, quick)
    result = _by_way_of_a_session(fitting, quick, result)
    result = _by_way_of_a_periodogram(fitting, quick, result)
    if isinstance(quick, BlackBox) and quick.many and not _is_confirmed(result, fitting, plain):
        result, quick = _search(fitting, plain), plain
    if quick is plain and _has_misled(fitting, result):
        options = replace(fitting.options, x0=None)
        wider = _search(replace(fitting, options=options), plain)
        better = wider if wider.fun < result.fun else result
        result = replace(better, nfev=result.nfev + wider.nfev)
    return result, quick


def curve_of(data: CurveData, tones: np.ndarray | None = None) -> Curve:
    return Curve(data.axes, abs(data.y), tones, data.exact, data.is_complex, data.count)


def _search(fitting: Fitting, residuals: Any, share: float = 1) -> Result:
    """Within this share of the limits."""
    options, data, model = fitting.options, fitting.data, fitting.model
    if options.max_time is not None:
        left = options.max_time - (time.monotonic() - fitting.began)
        options = replace(options, max_time=max(share * left, 1e-9))
    cap = options.max_evals
    if not isinstance(residuals, BlackBox) and model.most_calls < np.inf:
        cap = min(cap or np.inf, POINTS_A_CALL * max(model.most_calls - model.calls, 1))
    dtype = fitting.precision_for(residuals)
    options = replace(options, max_evals=cap and max(int(share * cap), 1), dtype=dtype)
    # One shape for all data, so that new data compile nothing.
    curve = curve_of(data, np.resize(np.nan if fitting.tones is None else fitting.tones, TONES))
    if options.checkpoint is not None:
        parts = {"xdata": data.x, "ydata": (data.y, data.kept), "sigma": data.sigma}
        texts = {name: describe(part) + describe_extras(part) for name, part in parts.items()}
        constraints = read_constraints(options.constraints)
        at_start = [f"{v:.9g}" for c in constraints for v in np.ravel(c.fun(fitting.start.copy()))]
        texts["the functions of its constraints"] = " ".join(at_start)
        curve = curve._replace(identity=texts, usual_start=fitting.start)
    return solve(residuals, fitting.box, (), options, fitting.statistics, curve)


def _quickest(fitting: Fitting, plain: BlackBox) -> Any:
    """Traced, or else broadcast if one call on columns gives what plain calls give."""
    if (traced := fitting.traced()) is not None:
        return traced
    try:
        axes = None if fitting.model.answers_in_jax else fitting.broadcast_axes(plain)
    except Halt:
        return plain
    if axes is None:
        return plain
    return replace(plain, many=broadcast.in_chunks(plain, fitting.model, fitting.data, axes))


@np.errstate(all="ignore")
def _is_confirmed(result: Result, fitting: Fitting, plain: BlackBox) -> bool:
    """Whether a plain call gives the residuals that a broadcast one gave."""
    if result.residuals is None:
        return True
    given = broadcast.real(np.asarray(result.residuals))
    try:
        own = broadcast.real(plain.fun(result.x))
        if own.shape != given.shape:
            return False
        is_close = np.linalg.norm(own - given) <= _SAME_MISFIT * np.linalg.norm(given)
        return is_close or broadcast.agree(plain, fitting.data, result.x[None], given[None])
    except Halt:
        return True


def _has_misled(fitting: Fitting, result: Result) -> bool:
    """A model that does not broadcast has been searched only near p0."""
    data, options = fitting.data, fitting.options
    if options.x0 is None or options.checkpoint or not result.success:
        return False
    flat = fitting.statistics.loss.applied(broadcast.real(data.flat_misfits))
    is_open = np.isinf([fitting.box.lower, fitting.box.upper]).any()
    return bool(is_open and result.fun > (1 - _EXPLAINED) * np.sum(flat**2))


@np.errstate(all="ignore")
def _check_the_checkpoint(fitting: Fitting, plain: BlackBox) -> None:
    """No text can describe a model, but it can be called where the stored run stands."""
    path = fitting.options.checkpoint
    if path is None or not os.path.exists(path):
        return
    stored = load(path)
    if np.shape(stored.x) != fitting.start.shape or not np.isfinite(stored.fun):
        return
    first, second = (broadcast.real(plain.fun(stored.x)) for _ in range(2))
    now = np.sum(fitting.statistics.loss.applied(first) ** 2)
    rounding = 1e-20 * np.sum(abs(fitting.data.whitened(fitting.data.y)) ** 2)
    is_repeatable = np.array_equal(first, second, equal_nan=True)
    if is_repeatable and not abs(now - stored.fun) <= 1e-6 * stored.fun + rounding:
        raise refusal(
            path,
            "is of a fit that differs in its data (xdata, ydata or sigma), its model or its loss: "
            f"its best parameters gave {stored.fun:.7g} there, and give {now:.7g} here",
        )


def _by_way_of_a_stand_in(fitting: Fitting, residuals: Any) -> Result | None:
    """A search on data that are quicker to search, and its best few fits polished on the real ones.

    Long data have their digest. Counts get fixed errors, so that linear parameters stay linear.
    """
    options, gaussian = fitting.options, replace(fitting, data=fitting.data.as_gaussian())
    if _is_watched(options):
        return None
    short = _shortened(gaussian) or (gaussian if fitting.data.is_counts else None)
    if short is None:
        return None
    rough = _search(short, _quickest(short, short.plain), _FOR_THE_STAND_IN)
    if not np.isfinite(rough.fun):
        return None
    starts = [rough.x, *_rivals(rough)]
    starts += [] if options.x0 is None else [options.x0]
    result = _polished(_after(fitting, rough.nfev), residuals, starts)
    from_the_best = (result.runs.x0 == rough.x).all(axis=1)
    holds = (result.runs.fun[from_the_best] <= result.fun * (1 + 1e-9)).any()
    return replace(
        result,
        status=max(rough.status, result.status) if result.success else result.status,
        success=rough.success and result.success,
        nfev=rough.nfev + result.nfev,
        njev=rough.njev + result.njev,
        nit=rough.nit,
        best_hits=rough.best_hits if holds else result.best_hits,
        confirmations=rough.confirmations if holds else 0,
    )


def _by_way_of_a_periodogram(fitting: Fitting, residuals: Any, result: Result) -> Result:
    """The better of `result` and a second search, if that fit has left a fast wave."""
    data, options = fitting.data, fitting.options
    has_calls_left = result.nfev < (options.max_evals or np.inf)
    if not (result.success and has_calls_left and result.fun > data.exact) or _is_watched(options):
        return result
    if (tones := fast_tones(data, np.ravel(result.residuals))) is None:
        return result
    if fitting.tones is not None:  # the search begins anew, so it must find both waves
        tones = np.array([tones[0], fitting.tones[0]])
    with _falling_back_on(result):
        other = _search(replace(_after(fitting, result.nfev), tones=tones), residuals)
    spent = result.nfev + other.nfev
    if other.fun < result.fun * (1 - _SAME_MISFIT) and other.status != Status.INFEASIBLE:
        return replace(other, nfev=spent)
    status = other.status if other.status in _CUT_SHORT else result.status
    return replace(result, status=status, success=status == result.status, nfev=spent)


def _by_way_of_a_session(fitting: Fitting, residuals: Any, result: Result) -> Result:
    """The better of `result` and the fits that one session's data lead to, if x has far gaps.

    A wave has a minimum for each count of its cycles in a gap, and a search ends in the nearest.
    One session alone has no such minima, and its errors show which of them are worth a search.
    """
    data, is_sure = fitting.data, (result.confirmations or 0) >= STRONG_EVIDENCE
    if is_sure or not result.success or _is_watched(fitting.options):
        return result
    if (outside := outside_longest_session(data, len(result.x))) is None:
        return result
    with _falling_back_on(result):
        return _after_a_session(fitting, residuals, result, data.without(outside))


@contextlib.contextmanager
def _falling_back_on(result: Result) -> Iterator[None]:
    """An error in a further search carries this result, since its own may be of other data."""
    try:
        yield
    except BaseException as error:
        cut = replace(result, status=Status.INTERRUPTED, success=False)
        attach_result(error, cut, f"the best value so far is {result.fun}")
        raise


def _after_a_session(
    fitting: Fitting, residuals: Any, result: Result, session: CurveData
) -> Result:
    most = fitting.options.max_evals or np.inf
    status, spent = Status.MAX_EVALS, result.nfev
    if spent < most:
        rough = searched(replace(_after(fitting, spent), data=session))[0]
        status, spent = Status.MAX_EVALS if rough.success else rough.status, spent + rough.nfev
        if rough.success and spent < most:
            starts = np.clip(_within_errors(rough), fitting.box.lower, fitting.box.upper)
            other = _polished(_after(fitting, spent), residuals, [result.x, *starts])
            status, spent = other.status, spent + other.nfev
            if other.fun < result.fun * (1 - 1e-9) and other.status != Status.INFEASIBLE:
                result = replace(other, nit=result.nit, confirmations=0)
    if status in _CUT_SHORT:
        result = replace(result, status=status, success=False)
    return replace(result, nfev=spent)


def _within_errors(fit: Result) -> np.ndarray:
    """Its parameters, and draws from their covariance."""
    if fit.cov is None or not np.isfinite(fit.cov).all():
        return fit.x[None]
    errors = np.maximum(np.sqrt(np.diag(fit.cov)), np.finfo(float).tiny ** 0.25)
    draws = np.random.default_rng(0).multivariate_normal(
        0 * fit.x, fit.cov / np.outer(errors, errors), _DRAWS, check_valid="ignore"
    )
    return np.vstack([fit.x, fit.x + errors * draws])


def _is_watched(options: Options) -> bool:
    """Whether someone sees the search's values, which must then be those of the whole data."""
    return any(w is not None for w in (options.checkpoint, options.callback, options.target))


def _after(fitting: Fitting, spent: int) -> Fitting:
    cap = fitting.options.max_evals and max(fitting.options.max_evals - spent, 1)
    return replace(fitting, options=replace(fitting.options, max_evals=cap))


def _polished(fitting: Fitting, residuals: Any, starts: list[np.ndarray]) -> Result:
    options = replace(fitting.options, x0=np.array(starts), method=GivenStarts())
    return _search(replace(fitting, options=options), residuals)


@np.errstate(all="ignore")
def _shortened(fitting: Fitting) -> Fitting | None:
    """Unless the model needs all of x at once."""
    data, options, model = fitting.data, fitting.options, fitting.model
    if len(data.y) <= LONG or np.ndim(data.sigma) == 2:
        return None
    short, rows, tones = digest(data)
    if fitting.statistics.loss.name != "linear":  # a mean is not robust
        own = rows if data.kept is None else data.kept.searchsorted(rows)
        short = replace(short, y=data.y[own], sigma=None if data.sigma is None else data.sigma[own])
    trials = [fitting.start] + [*broadcast.wild_points(short, fitting.box, 2)] * (
        options.x0 is None
    )
    try:
        for point in trials:
            whole, part = flattened(model(data.x, point), data.shape), model(short.x, point)
            if not np.allclose(flattened(part, short.shape), whole[rows], 1e-9, 0, equal_nan=True):
                return None
    except (Exception, Halt):
        return None
    return replace(fitting, data=short, at_start=None, tones=tones)


def _rivals(rough: Result) -> list[np.ndarray]:
    """One for each value that is close to the best."""
    variance = rough.fun / max(rough.dof or 1, 1)
    is_new = np.diff(rough.funl, prepend=rough.fun) > 1e-3 * variance
    return list(rough.xl[is_new & (rough.funl < rough.fun + _CLOSE * variance)][: _RIVALS - 1])
