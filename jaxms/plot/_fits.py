"""A picture of a fitted curve."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxms._api.confidence import precision_of
from jaxms._base.arrays import namespace
from jaxms._base.precision import SINGLE
from jaxms._fit.model import Model
from jaxms._results.propagation import propagated
from jaxms._results.thresholds import critical_value
from jaxms._results.types import Result
from jaxms._space.layout import Layout, flatten
from jaxms.plot._common import as_rows, axes_for, refuse_batch

_CURVE_POINTS = 500
# The residuals take this share of the height.
_RESIDUALS = 0.25


def fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    result: Any,
    ax: Axes | None = None,
    *,
    sigma: Any = None,
    others: int = 0,
    level: float = 0.95,
) -> Axes:
    """The data, the fitted curve with its confidence band, and the residuals below them.

    Args:
        f: the model, as for `curve_fit`: `f(x, *params)`, or `f(x, **params)` for a dict.
        result: what `curve_fit` or `least_squares` returned.
        sigma: the data's uncertainties, for error bars.
        others: how many runners-up to draw, of the minima whose value differs from the best.
        level: the band's confidence. It is that of the curve, not of new data.
    """
    result = getattr(result, "result", result)
    if not isinstance(result, Result) or result.cov is None:
        raise TypeError(
            "result must come from jaxms.curve_fit or jaxms.least_squares: pass all that it "
            "returned, and not popt alone."
        )
    refuse_batch(result.fun)
    x, y = (np.ma.filled(np.ma.asarray(part, float), np.nan) for part in (xdata, ydata))
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError(
            f"xdata and ydata must be vectors of one length, not {x.shape} and {y.shape}."
        )
    layout, best = Layout.of(result.x), flatten(result.x, float)
    ax = axes_for(ax)
    spacing: Any = np.geomspace if ax.get_xscale() == "log" else np.linspace
    grid = np.union1d(spacing(np.nanmin(x), np.nanmax(x), _CURVE_POINTS), x[np.isfinite(x)])

    def by_position(at: np.ndarray, *flat: Any) -> Any:
        params = layout.unflatten(namespace(flat).stack(flat))
        if isinstance(params, dict):
            return f(at, **params)
        return f(at, *namespace(params).atleast_1d(params))

    model = Model(by_position, None, asked=SINGLE if precision_of(result) == SINGLE else None)

    def curve(flat: np.ndarray, at: np.ndarray = grid) -> np.ndarray:
        return np.broadcast_to(model(at, flat).real, at.shape)

    band = critical_value(result, level) * propagated(curve, result)

    bars = None if sigma is None else np.sqrt(np.diag(sigma)) if np.ndim(sigma) == 2 else sigma
    style: dict[str, Any] = {"fmt": "o", "markersize": 3, "color": "0.3", "elinewidth": 0.7}
    ax.errorbar(x, y, bars, label="data", **style)
    middle = curve(best)
    ax.plot(grid, middle, color="C0", label="fit", zorder=3)
    ax.fill_between(
        grid,
        middle - band,
        middle + band,
        color="C0",
        alpha=0.25,
        lw=0,
        label=f"{100 * level:g}% band",
    )
    values = np.asarray(result.funl)[: int(result.n_minima)]
    distinct = 1 + np.flatnonzero(np.diff(values) > 1e-6 * np.abs(values[1:]))
    ax.set_ylim(ax.get_ylim())  # a poor curve must not set the scale
    for rank, i in enumerate(distinct[:others], 1):
        rival = curve(as_rows(result.xl, result.funl)[i])
        ax.plot(
            grid,
            rival,
            "--",
            color=f"C{rank}",
            lw=1,
            label=f"runner-up, {values[i] / result.fun:.3g} times the misfit",
        )
    ax.legend()

    below = ax.inset_axes((0, -_RESIDUALS - 0.03, 1, _RESIDUALS), sharex=ax)
    below.axhline(0, color="C0", lw=1)
    below.errorbar(x, y - curve(best, x), bars, **style)
    below.set_ylabel("residual")
    ax.tick_params(labelbottom=False)
    return ax
