"""The results that users hold. All are pytrees, so they pass through `jit` and `vmap`."""

import os
from dataclasses import dataclass, field, fields
from typing import Any

import jax
import numpy as np

from jaxms._base.arrays import Array
from jaxms._base.status import MESSAGES, SearchStatus, Status
from jaxms._results import display, saving, summary
from jaxms._space.bounds import Bounds


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """Local searches, one along the first axis of each field.

    Attributes:
        x0, x: where each began, and the best point that it saw. Both have the bounds' structure.
        fun, constr_violation: the value at `x`, and how far `x` misses a constraint.
        status: why it ended, as a `SearchStatus`.
        nfev: the points that it evaluated.
        count: how many entries are real. Under a trace, the rest are padding.
        n_idle: evaluations in lanes that had nothing to do, in all. They are not in `nfev`.
    """

    x0: Any
    x: Any
    fun: Array
    status: Array
    nfev: Array
    constr_violation: Array
    count: Array
    n_idle: Array

    @property
    def success(self) -> Array:
        """Whether each search converged."""
        return self.status == SearchStatus.CONVERGED

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each search."""
        return display.runs_table(self).to_dataframe()

    def __len__(self) -> int:
        return len(self.fun)

    def __repr__(self) -> str:
        return display.runs_text(self)

    def _repr_html_(self) -> str | None:
        return display.runs_html(self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class History:
    """The best value (`fun`) and the calls so far (`nfev`) after each round (`nit`).

    Under a trace, only the first `count` entries are real.
    """

    nit: Array
    fun: Array
    nfev: Array
    count: Array

    def __len__(self) -> int:
        return len(self.fun)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of `minimize` or `least_squares`.

    Called directly, it holds NumPy arrays. Under a trace the lists are padded to their
    `Capacity`, and `n_minima`, `runs.count` and `history.count` say how many entries are real.

    Attributes:
        x, fun: the best point seen, in the structure of the bounds, and its value.
        success: the run stopped by its own rule or at `target`, with a finite, feasible answer.
        status: why it ended, as a `Status`. `message` says so in words.
        nfev, njev: the points evaluated, and how many of them with a gradient.
        nit: the rounds.
        xl, funl, hits: the distinct local minima, best first, and the searches that ended at each.
        n_minima: how many of those there are.
        runs: the local searches, best first.
        history: the best value and the calls by round.
        constr_violation: the most by which `x` misses a constraint.
        best_hits: how many searches converged to the best value.
        confirmations: those of them whose starts owe nothing to another such search, less some
            for chance: the measure of how far to trust the result. None in a file of format
            version 1.
        unseen: a cautious estimate of the share of the box that leads to minima not yet seen, from
            the `n_uniform` converged searches whose starts were uniform. NaN if there were none.
        n_idle: evaluations in lanes that had nothing to do. They are not in `nfev`.
        overflow: some list was full, and its worst entries were dropped.
        bounds: the box that was searched.
        residuals, stderr, cov, at_bound, identifiable: from `least_squares`, and otherwise None.
        cov_root: a matrix R with `cov` = R R'. It keeps the digits that `cov` loses where
            parameters all but cancel, as on x far from 0.
        dof: of a fit, the residuals less the parameters that they determine.
        loss, f_scale, absolute_sigma: of a fit, as they were given.
        labels: the variables' names where `x` is a plain vector that has some, and otherwise None.
    """

    x: Any
    fun: Array
    success: Array
    status: Array
    nfev: Array
    njev: Array
    nit: Array
    xl: Any
    funl: Array
    hits: Array
    n_minima: Array
    runs: Runs
    history: History
    constr_violation: Array
    best_hits: Array
    unseen: Array
    n_uniform: Array
    n_idle: Array
    overflow: Array
    bounds: Bounds
    residuals: Any = None
    stderr: Any = None
    cov: Array | None = None
    at_bound: Any = None
    identifiable: Any = None
    confirmations: Array | None = None
    dof: Array | None = None
    f_scale: Array | None = None
    absolute_sigma: Array | None = None
    cov_root: Array | None = None
    loss: str | None = field(default=None, metadata={"static": True})
    labels: tuple[str, ...] | None = field(default=None, metadata={"static": True})

    @property
    def message(self) -> Any:
        """Why the run ended, and what to do about a failure. An array of them for a batch."""
        messages = np.array([MESSAGES[status] for status in Status], object)
        return messages[np.asarray(self.status)]

    @property
    def cost(self) -> Array:
        """SciPy's name for half of a fit's `fun`."""
        if self.loss is None and self.residuals is None:
            raise AttributeError("Only the result of a fit has a cost. The value is .fun")
        return self.fun / 2

    @property
    def names(self) -> list[str]:
        """The variables' names, in the order of the rows of `cov`."""
        return list(self.labels or display.columns(self.x, np.ndim(self.fun)))

    def keys(self) -> list[str]:
        """The names that `result[name]` takes, as in SciPy."""
        return [*(part.name for part in fields(self)), "message", "names"]

    def get(self, name: str, default: Any = None) -> Any:
        return getattr(self, name) if name in self else default

    def __contains__(self, name: object) -> bool:
        return name in self.keys()

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError(
                "A Result is not a point, and is indexed only by name. Use its .x, in a callback "
                "too. For one member of a batch, use jax.tree.map(lambda a: a[i], result)."
            )
        if name not in self:
            raise KeyError(name)
        return getattr(self, name)

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each minimum; for a batch, a row for each member."""
        return display.result_table(self).to_dataframe()

    def save(self, path: str | os.PathLike) -> None:
        """Write a file that `jaxms.load` opens, without the objective and without pickle."""
        saving.save(self, path)

    def __repr__(self) -> str:
        return summary.result_text(self)

    def _repr_html_(self) -> str | None:
        return summary.result_html(self)
