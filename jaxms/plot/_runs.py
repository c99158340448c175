"""Pictures of the searches and the minima of a run."""

from typing import Any

import numpy as np
from matplotlib import colors, pyplot, ticker
from matplotlib.axes import Axes

from jaxms._base.status import SearchStatus
from jaxms._results.types import Result, Runs
from jaxms.plot._common import as_rows, axes_for, refuse_batch, say, scaled, window

_MOST_LABELS = 24


def waterfall(result: Result | Runs, ax: Axes | None = None) -> Axes:
    """The searches' end values in order. A long first step means that many found the best one."""
    runs = result.runs if isinstance(result, Result) else result
    refuse_batch(runs.count)
    values, status = (np.asarray(part)[: int(runs.count)] for part in (runs.fun, runs.status))
    failed = ~np.isfinite(values) | (status == SearchStatus.INFEASIBLE)
    order = np.argsort(values[~failed], kind="stable")
    values, converged = values[~failed][order], status[~failed][order] == SearchStatus.CONVERGED
    ax, rank = axes_for(ax), np.arange(1, len(values) + 1)
    ax.plot(rank, values, color="0.8", zorder=1)
    for shown, marker, label in ((converged, "o", "converged"), (~converged, "x", "ended early")):
        if shown.any():
            ax.plot(rank[shown], values[shown], marker, markersize=4, label=label)
    if failed.any():
        ax.plot([], [], " ", label=f"{failed.sum():,} failed or infeasible")
    if len(failed):
        ax.legend()
    ax.set(xlabel="search, best first", ylabel="end value")
    ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, min_n_ticks=1))
    return scaled(ax, values, "no search found a value")


def convergence(result: Result, ax: Axes | None = None) -> Axes:
    """The best value after each round, against the calls made."""
    refuse_batch(result.fun)
    history, ax = result.history, axes_for(ax)
    calls, values = (np.asarray(part)[: int(history.count)] for part in (history.nfev, history.fun))
    ax.plot(calls, values, marker="o", markersize=3, drawstyle="steps-post")
    ax.set(xlabel="calls", ylabel="best value")
    ax.set_xlim(left=0)
    return scaled(ax, values, "no round found a value")


def minima(result: Result, ax: Axes | None = None, *, count: int = 20) -> Axes:
    """The best `count` minima in parallel coordinates, each variable from its low to its high."""
    refuse_batch(result.fun)
    layout, space = window(result)
    shown = min(int(result.n_minima), count)
    points = space.to_search(as_rows(result.xl, result.funl))[:shown]
    width = space.box.width
    unit = np.where(width > 0, (points - space.box.lower) / np.where(width > 0, width, 1), 0.5)
    ax, values = axes_for(ax), np.asarray(result.funl)[:shown]
    if shown:
        # Values that differ only by rounding must not span the colours.
        spread = max(np.ptp(values), 1e-6 * abs(values[0]), 1e-12)
        shade = pyplot.cm.ScalarMappable(colors.Normalize(values[0], values[0] + spread), "viridis")
        for i in reversed(range(shown)):
            style: dict[str, Any] = {"linewidth": 3 if i == 0 else 1, "markersize": 4}
            ax.plot(unit[i], "o-", color=shade.to_rgba(values[i]), **style)
        ax.figure.colorbar(shade, ax=ax, label="value")
    step = -(-layout.size // _MOST_LABELS)
    labels = [
        f"{name}\n{low:.3g} to {high:.3g}" if layout.size <= 5 else name
        for name, low, high in zip(result.names, space.lower, space.upper, strict=True)
    ]
    rotation = 0 if layout.size <= 8 else 90
    ax.set_xticks(range(0, layout.size, step), labels[::step], rotation=rotation, parse_math=False)
    ax.set_yticks([0, 1], ["low", "high"])
    ax.set(xlim=(-0.3, layout.size - 0.7), ylim=(-0.05, 1.05))
    ax.grid(axis="x")
    return ax if shown else say(ax, "no search converged")
