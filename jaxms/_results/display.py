"""Results as text, as HTML and as pandas tables."""

import html
import math
import textwrap
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxms._base.checks import is_traced
from jaxms._base.status import SearchStatus, Status
from jaxms._space.box import WIDE
from jaxms._space.layout import Layout, flatten

_SHOWN_ROWS, _SHOWN_COLUMNS = 10, 12


def columns(tree: Any, n_axes: int) -> dict[str, np.ndarray]:
    """Each variable's values by name, from a tree whose leaves share `n_axes` leading axes."""
    leaves, structure = jax.tree.flatten(tree)
    layout = Layout(structure, tuple(np.shape(leaf)[n_axes:] for leaf in leaves))
    flat = flatten(leaves, np.result_type(*map(np.asarray, leaves)), np.shape(leaves[0])[:n_axes])
    return dict(zip(layout.names(), np.moveaxis(flat, -1, 0), strict=True))


class Table(NamedTuple):
    """Named columns. A list, since a variable may be called `fun` or `status` too."""

    columns: list[tuple[str, np.ndarray]]

    def to_dataframe(self) -> Any:
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_dataframe needs pandas: pip install pandas") from error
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
            rows.append(_html_row([_number(values[i]) for _, values in shown], "td"))
        note = ""
        if count > _SHOWN_ROWS or len(self.columns) > len(shown):
            note = f"<p>to_dataframe() has all {count} rows and {len(self.columns)} columns.</p>"
        return f"<table>{''.join(rows)}</table>{note}"


def result_table(result: Any) -> Table:
    if np.ndim(result.fun) == 0:
        count = int(result.n_minima)
        fields = {"fun": result.funl, "hits": result.hits}
        named = [*fields.items(), *columns(result.xl, 1).items()]
        return Table([(name, np.asarray(values)[:count]) for name, values in named])
    status = _labels(Status, result.status)
    fields = {"fun": result.fun, "success": result.success, "status": status, "nfev": result.nfev}
    return Table([*fields.items(), *columns(result.x, np.ndim(result.fun)).items()])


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


def _has_values(item: Any) -> bool:
    """Not so for tracers, or for a tree of shapes or axes that JAX has made in its image."""
    numbers = np.ndarray | np.generic | jax.Array | int | float
    return (
        isinstance(item.fun, numbers) and isinstance(item.status, numbers) and not is_traced(item)
    )


def _summary(result: Any) -> list[tuple[str, str]]:
    if np.ndim(result.fun):
        return [
            ("batch", str(np.shape(result.fun))),
            ("success", f"{np.sum(result.success)} of {np.size(result.success)}"),
            ("fun", _vector(result.fun)),
            ("nfev", f"{np.sum(result.nfev):,} in all"),
        ]
    lines = [
        ("success", str(bool(result.success))),
        ("message", result.message),
        ("fun", _number(result.fun, 10)),
        ("x", _point(result.x)),
    ]
    calls = ("nfev", f"{int(result.nfev):,} (njev {int(result.njev):,}, nit {result.nit})")
    if not np.isfinite(result.fun):
        return [*lines, calls]
    if result.stderr is not None:
        lines.append(("stderr", _point(result.stderr, 3)))
        bound, seen = columns(result.at_bound, 0), columns(result.identifiable, 0)
        lines.append(("on a bound", _listed([name for name in bound if bound[name]])))
        lines.append(("not identifiable", _listed([name for name in seen if not seen[name]])))
    if result.constr_violation > 0:
        lines.append(("violation", _number(result.constr_violation, 3)))
    minima = f"{result.n_minima}; searches that reached the best value: {result.best_hits}"
    lines.append(("minima", minima))
    if result.n_minima > 1:
        lines.append(("funl", _vector(np.asarray(result.funl)[: int(result.n_minima)])))
    lines += [
        ("open sides", open_sides(result)),
        ("warning", _warning(result)),
        ("unseen", _unseen(result)),
        calls,
    ]
    if result.overflow:
        lines.append(("overflow", "some lists lost their worst entries; see jaxms.Capacity"))
    return [(label, text) for label, text in lines if text]


def open_sides(result: Any) -> str:
    """Which variables had no limit to speak of, and what follows from that."""
    lower, upper, x = (
        columns(tree, 0) for tree in (result.bounds.lower, result.bounds.upper, result.x)
    )
    logs = {} if result.bounds.log is False else columns(result.bounds.log, 0)
    names = [
        name
        for name in x
        if np.isinf([lower[name], upper[name]]).any()
        or (not logs.get(name) and upper[name] / WIDE - lower[name] / WIDE >= max(abs(x[name]), 1))
    ]
    if not names:
        return ""
    return (
        f"{_listed(names)}. No search can cover an open or very wide side, so this is weaker "
        "evidence than in a box. Give limits where you know them."
    )


def _unseen(result: Any) -> str:
    if result.n_uniform == 0:
        return ""
    share = f"up to about {float(result.unseen):.0%} of the box"
    told = share if result.unseen < 1 else "unknown, since no two uniform starts ended together"
    return f"{told} (uniform starts: {result.n_uniform})"


def _warning(result: Any) -> str:
    """Signs that a run which reports success has gone wrong."""
    if result.fun == 0 and any(np.any(part) for part in jax.tree.leaves(result.residuals)):
        return "the squares of the residuals underflow to 0: scale them up, or turn on x64"
    # With a broken gradient a run still finds low points, by sampling alone.
    statuses = np.asarray(result.runs.status)[: int(result.runs.count)]
    hints = {
        SearchStatus.NOT_FINITE: "began where the value or the gradient is not finite",
        SearchStatus.STALLED: "stalled: is the gradient wrong, or the minimum next to NaN?",
    }
    for status, hint in hints.items():
        if 2 * np.sum(statuses == status) > len(statuses):
            return f"most searches {hint}"
    return ""


def result_text(result: Any) -> str:
    if not _has_values(result):
        return f"Result(x={result.x!r}, fun={result.fun!r}, ...)"
    lines = _summary(result)
    width = max(len(label) for label, _ in lines)
    indent = " " * (width + 2)
    return "\n".join(
        textwrap.fill(text, 100, initial_indent=f"{label:>{width}}: ", subsequent_indent=indent)
        for label, text in lines
    )


def result_html(result: Any) -> str | None:
    if not _has_values(result):
        return None
    rows = "".join(
        f'<tr><th>{label}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
        for label, text in _summary(result)
    )
    return f"<div><table>{rows}</table>{result_table(result).to_html()}</div>"


def runs_text(runs: Any) -> str:
    if not _has_values(runs):
        return f"Runs(fun={runs.fun!r}, ...)"
    table = dict(reversed(runs_table(runs).columns))
    labels, counts = np.unique(table["status"].astype(str), return_counts=True)
    outcomes = ", ".join(f"{count:,} {label}" for label, count in zip(labels, counts, strict=True))
    lowest = np.min(table["fun"], initial=np.inf, where=np.isfinite(table["fun"]))
    return (
        f"Runs({len(table['fun']):,} searches: {outcomes or 'none'}; "
        f"lowest value {_number(lowest, 10)}; {table['nfev'].sum():,} calls)"
    )


def runs_html(runs: Any) -> str | None:
    if not _has_values(runs):
        return None
    return f"<div><p>{runs_text(runs)}</p>{runs_table(runs).to_html()}</div>"


def _labels(kind: Any, codes: Any) -> np.ndarray:
    return np.array([member.name.lower() for member in kind], object)[np.asarray(codes)]


def _number(value: Any, digits: int = 7) -> str:
    value = np.asarray(value)
    if value.dtype.kind != "f":
        return str(value)
    return f"{float(value):.{min(digits, np.finfo(value.dtype).precision + 1)}g}"


def _listed(items: list[str], total: int | None = None) -> str:
    more = (total or len(items)) - _SHOWN_COLUMNS
    return ", ".join(items[:_SHOWN_COLUMNS]) + (f", and {more:,} more" if more > 0 else "")


def _vector(values: Any, digits: int = 7) -> str:
    flat = np.ravel(values)
    return f"[{_listed([_number(v, digits) for v in flat[:_SHOWN_COLUMNS]], len(flat))}]"


def _point(tree: Any, digits: int = 7) -> str:
    if np.ndim(jax.tree.leaves(tree)[0]) == 1 and jax.tree_util.all_leaves([tree]):
        return _vector(tree, digits)
    return _listed([f"{name}={_number(v, digits)}" for name, v in columns(tree, 0).items()])


def _html_row(cells: list[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
