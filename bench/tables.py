"""A benchmark's tables: how they are kept in out/, and how they get into the docs.

In the docs, a line `<!-- table: NAME -->` stands above each. Its header picks the columns.
"""

import json
import os
import platform
import re
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from scipy.stats import binomtest

ROOT = Path(__file__).parents[1]
OUT = ROOT / "bench" / "out"
_IN_A_PAGE = re.compile(r"<!-- table: (.+) -->\n((?:\|.*\n)+)")
# Two runs rarely differ by more than so many standard errors of one.
_ERRORS = 2 * 2**0.5
# Nor does a ratio of two times differ by more than this factor.
_DRIFT = 1.5


class Figure(NamedTuple):
    """A number that is judged. It is worse than any recorded one beyond `limit`."""

    text: str
    value: float
    limit: float

    def is_worse_than(self, recorded):
        if not np.isfinite(self.limit):
            return True
        if self.limit == self.value:  # a score or a speed of 0
            return recorded != self.value
        return recorded > self.limit if self.limit > self.value else recorded < self.limit


def text_of(cell):
    if isinstance(cell, Figure):
        return cell.text
    if isinstance(cell, int | np.integer):
        return f"{cell:,}"
    if not isinstance(cell, float):
        return str(cell)
    if np.isnan(cell):
        return ""
    return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"


def share(mean, count):
    """The share of so many runs that succeeded."""
    error = np.sqrt((mean * (1 - mean) + 1 / count) / count)
    text = f"{np.floor(mean * 1e4 + 1e-6) / 1e4:.4f}"  # so that 1 means no failure at all
    return Figure(text, float(mean), float(mean + _ERRORS * error))


def rate(solved):
    """The same, with its 95% Wilson interval."""
    count, mean = np.size(solved), np.mean(solved)
    low, high = binomtest(int(np.sum(solved)), count).proportion_ci(method="wilson")
    return share(mean, count)._replace(text=f"{mean:.3f} ({low:.3f} to {high:.3f})")


def faults(count):
    """A count of rare events, such as wrong answers with no warning. Any is worse than none."""
    limit = max(count + 2 - 2 * float(np.sqrt(2 * count + 1)), 0.5) if count else -1
    return Figure(text_of(int(count)), int(count), limit)


def _mean(by_problem, better):
    """The problems are the same in each run, so only the seeds of each add noise."""
    values = np.atleast_2d(by_problem)
    mean = float(values.mean())
    error = np.sqrt(values.var(axis=1).mean() / values.size) + 0.005 * abs(mean)  # for rounding
    return Figure(text_of(mean), mean, mean + better * _ERRORS * error)


def cost(by_problem):
    """The mean of a row of seeds for each problem, where less is better."""
    return _mean(by_problem, -1)


def score(by_problem):
    """The same, where more is better."""
    return _mean(by_problem, 1)


def speed_ratio(ratio):
    """A peer's time over ours."""
    return Figure(text_of(float(ratio)), float(ratio), ratio * _DRIFT)


def time_ratio(ratio):
    """Our time over a peer's."""
    return Figure(text_of(float(ratio)), float(ratio), ratio / _DRIFT)


def machine():
    device = jax.devices()[0].device_kind
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    return f"{device}, {os.cpu_count()} cores, {versions}"


def line(cells):
    return "| " + " | ".join(map(text_of, cells)) + " |\n"


def markdown(header, rows):
    return "".join(map(line, [header, ["---"] * len(header), *rows]))


def keep(name, header, rows):
    """Print a table, and keep it in out/ with the device that it was measured on."""
    print(f"\n{name} ({machine()})\n\n{markdown(header, rows)}", flush=True)
    cells = [[c if isinstance(c, Figure) else text_of(c) for c in row] for row in rows]
    OUT.mkdir(exist_ok=True)
    table = {"machine": machine(), "rows": [dict(zip(header, row, strict=True)) for row in cells]}
    (OUT / f"{name}.json").write_text(json.dumps(table, indent=1))


def measured(since=0):
    """The tables in out/, by name. Each is a list of rows, and a row maps columns to cells."""

    def read(row):
        return {name: c if isinstance(c, str) else Figure(*c) for name, c in row.items()}

    paths = [path for path in OUT.glob("*.json") if path.stat().st_mtime >= since]
    return {path.stem: list(map(read, json.loads(path.read_text())["rows"])) for path in paths}


def pages():
    return [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def _read(text):
    header, _, *rows = ([c.strip() for c in row[1:-1].split("|")] for row in text.splitlines())
    return header, [dict(zip(header, row, strict=True)) for row in rows]


def recorded():
    """The tables in the docs, likewise, as text."""
    found = (match for page in pages() for match in _IN_A_PAGE.finditer(page.read_text()))
    return {match[1]: _read(match[2])[1] for match in found}


def number_in(text):
    return float(text.split()[0].replace(",", ""))


def publish(tables):
    """Write these in place of the docs' tables of the same names.

    A run of only some of a table's rows leaves the others as they are.
    """

    def rewritten(match):
        name, (header, old) = match[1], _read(match[2])
        if name not in tables:
            return match[0]
        before, now = ({row[header[0]]: row for row in rows} for rows in (old, tables[name]))
        rows = (before | now).values() if now.keys() < before.keys() else tables[name]
        rows = [[row[column] for column in header] for row in rows]
        return f"<!-- table: {name} -->\n{markdown(header, rows)}"

    for page in pages():
        page.write_text(_IN_A_PAGE.sub(rewritten, page.read_text()))
