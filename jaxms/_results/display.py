"""Minima and searches as tables, for pandas and as HTML; and numbers as text."""

import html
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxms._base.checks import is_traced
from jaxms._base.status import SearchStatus, Status
from jaxms._space.layout import Layout, flatten

_SHOWN_ROWS, _SHOWN_COLUMNS = 10, 12


def columns(tree: Any, n_axes: int, labels: Any = None) -> dict[str, np.ndarray]:
    """Each variable's values by name, from a tree whose leaves share `n_axes` leading axes."""
    leaves, structure = jax.tree.flatten(tree)
    layout = Layout(structure, tuple(np.shape(leaf)[n_axes:] for leaf in leaves))
    flat = flatten(
        leaves,
        np.result_type(*(np.asarray(leaf).dtype for leaf in leaves)),
        np.shape(leaves[0])[:n_axes],
    )
    return dict(zip(labels or layout.names(), np.moveaxis(flat, -1, 0), strict=True))


class Table(NamedTuple):
    """Named columns. A list, since a variable may be called `fun` or `status` too."""

    columns: list[tuple[str, np.ndarray]]

    def to_dataframe(self) -> Any:
        try:
            import pandas
        except ImportError as error:
            raise ImportError("A DataFrame needs pandas: pip install pandas") from error
        data: dict[str, np.ndarray] = {}
        for name, values in self.columns:
            while name in data:
                name = f"x.{name}"
            data[name] = np.ravel(values)
        return pandas.DataFrame(data)

    def to_html(self) -> str:
        shown = [(name, np.ravel(values)) for name, values in self.columns[:_SHOWN_COLUMNS]]
        count = len(shown[0][1])
        rows = [_html_row([name for name, _ in shown], "th")]
        for i in range(min(count, _SHOWN_ROWS)):
            rows.append(_html_row([number_text(values[i]) for _, values in shown], "td"))
        note = ""
        if count > _SHOWN_ROWS or len(self.columns) > len(shown):
            note = f"<p>to_dataframe() has all {count} rows and {len(self.columns)} columns.</p>"
        return f"<table>{''.join(rows)}</table>{note}"


def result_table(result: Any) -> Table:
    if np.ndim(result.fun) == 0:
        count = int(result.n_minima)
        fields = {"fun": result.funl, "hits": result.hits}
        named = [*fields.items(), *columns(result.xl, 1, result.labels).items()]
        return Table([(name, np.asarray(values)[:count]) for name, values in named])
    status = _labels(Status, result.status)
    fields = {"fun": result.fun, "success": result.success, "status": status, "nfev": result.nfev}
    return Table([*fields.items(), *columns(result.x, np.ndim(result.fun), result.labels).items()])


def runs_table(runs: Any) -> Table:
    n_axes = np.ndim(runs.fun)
    real = np.arange(np.shape(runs.fun)[-1]) < np.asarray(runs.count)[..., None]
    named = [("fun", runs.fun), ("status", _labels(SearchStatus, runs.status)), ("nfev", runs.nfev)]
    if np.any(np.asarray(runs.constr_violation)[real] > 0):
        named.append(("constr_violation", runs.constr_violation))
    if n_axes > 1:
        members = np.arange(math.prod(real.shape[:-1])).reshape(*real.shape[:-1], 1)
        named.insert(0, ("member", np.broadcast_to(members, real.shape)))
    named += columns(runs.x, n_axes).items()
    named += [(f"start {name}", values) for name, values in columns(runs.x0, n_axes).items()]
    return Table([(name, np.asarray(values)[real]) for name, values in named])


def has_values(item: Any) -> bool:
    """Not so for tracers, or for a tree of shapes or axes that JAX has made in its image."""
    numbers = np.ndarray | np.generic | jax.Array | int | float
    return (
        isinstance(item.fun, numbers) and isinstance(item.status, numbers) and not is_traced(item)
    )


def runs_text(runs: Any) -> str:
    if not has_values(runs):
        return f"Runs(fun={runs.fun!r}, ...)"
    table = dict(reversed(runs_table(runs).columns))
    labels, counts = np.unique(table["status"].astype(str), return_counts=True)
    outcomes = ", ".join(f"{count:,} {label}" for label, count in zip(labels, counts, strict=True))
    lowest = np.min(table["fun"], initial=np.inf, where=np.isfinite(table["fun"]))
    return (
        f"Runs({len(table['fun']):,} searches: {outcomes or 'none'}; "
        f"lowest value {number_text(lowest, 10)}; {table['nfev'].sum():,} calls)"
    )


def runs_html(runs: Any) -> str | None:
    if not has_values(runs):
        return None
    return f"<div><p>{runs_text(runs)}</p>{runs_table(runs).to_html()}</div>"


def _labels(kind: Any, codes: Any) -> np.ndarray:
    return np.array([member.name.lower() for member in kind], object)[np.asarray(codes)]


def number_text(value: Any, digits: int = 7) -> str:
    value = np.asarray(value)
    if value.dtype.kind != "f":
        return str(value)
    return f"{float(value):.{min(digits, np.finfo(value.dtype).precision + 1)}g}"


def listed(items: list[str], total: int | None = None) -> str:
    more = (total or len(items)) - _SHOWN_COLUMNS
    return ", ".join(items[:_SHOWN_COLUMNS]) + (f", and {more:,} more" if more > 0 else "")


def vector_text(values: Any, digits: int = 7) -> str:
    flat = np.ravel(values)
    return f"[{listed([number_text(v, digits) for v in flat[:_SHOWN_COLUMNS]], len(flat))}]"


def point_text(tree: Any, digits: int = 7) -> str:
    if np.ndim(jax.tree.leaves(tree)[0]) == 1 and jax.tree_util.all_leaves([tree]):
        return vector_text(tree, digits)
    return listed([f"{name}={number_text(v, digits)}" for name, v in columns(tree, 0).items()])


def _html_row(cells: list[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
