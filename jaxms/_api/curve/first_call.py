"""The first call of a user's model, which shows how it wants its data."""

from dataclasses import replace

import jax
import numpy as np

from jaxms._api.curve.data import DATES
from jaxms._base.checks import is_pandas
from jaxms._base.precision import users_x64
from jaxms._fit.data import CurveData, is_complex
from jaxms._fit.model import Model, wild_points
from jaxms._fit.rows import has_dates
from jaxms._objective import tables
from jaxms._objective.blackbox import Halt
from jaxms._space.bounds import Bounds

_TRIALS = 16  # further points, if there is no p0


def first_call(
    model: Model, data: CurveData, start: np.ndarray, bounds: Bounds | None, omits: bool
) -> tuple[CurveData, np.ndarray, np.ndarray]:
    """The data as this model needs them, a point where it works, and its curve there.

    A mistake in the model is raised as it is. Other points within the `bounds` are tried first,
    if the start is not the user's own.
    """
    try:
        return _adapted(model, data, start, omits)
    except Exception as error:
        if isinstance(error, IndexError | TypeError) and len(start) == 1:
            error.add_note("If f has several parameters, write it as f(x, a, b, ...), not f(x, p).")
        for point in () if bounds is None else wild_points(data, bounds, _TRIALS):
            try:
                return _adapted(model, data, point, omits)
            except (Exception, Halt):
                continue
        if isinstance(error, TypeError) and has_dates(data.x):
            raise TypeError(f"xdata holds dates, and f fails on them: {error}. {DATES}") from error
        raise


def _adapted(
    model: Model, data: CurveData, start: np.ndarray, omits: bool
) -> tuple[CurveData, np.ndarray, np.ndarray]:
    data, curve = _called(model, data, start)
    data = data.spread_to(curve.shape)
    if isinstance(data.x, jax.Array) and not model.answers_in_jax:  # JAX would only slow it down
        data = replace(data, x=np.asarray(data.x))
        curve = curve if users_x64() else model(data.x, start)
    if omits and data.missing_x().any():  # in a table, and perhaps in columns that are not used
        is_nan = np.isnan(replace(data, sigma=None).misfits(curve))
        data = data.without(is_nan & data.missing_x())
    # A model that uses all of x at once, as x.mean() does, is spoilt by any gap in it.
    has_gaps = replace(data, kept=None).missing_x().any() if data.kept is not None else False
    if has_gaps and np.isnan(data.misfits(curve)).any():
        data, curve = _called(model, data.with_x_cut(), start)
    if curve.dtype.kind == "c" and is_complex(curve.ravel()).any():
        data = replace(data, is_complex=True)
    data.misfits(curve)  # checks the shapes
    if model.jac:
        model.slopes(data, start)
    return data, start, curve.copy()


def _called(model: Model, data: CurveData, start: np.ndarray) -> tuple[CurveData, np.ndarray]:
    """A model that fails on x as it is may still take it as an array: JAX refuses a Series."""
    try:
        return data, model(data.x, start)
    except Exception:
        has_tables = any(map(is_pandas, jax.tree.leaves(data.x)))
        others = [replace(data, x=jax.tree.map(tables.stand_in, data.x))] if has_tables else []
        others += [data.with_x_cut()] if data.kept is not None else []
        for other in others:
            try:
                return other, model(other.x, start)
            except (Exception, Halt):
                continue
        raise
