"""From a fit's search to its `Result`, and from a stored result back to a search."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxms._base.arrays import Array
from jaxms._base.status import Status
from jaxms._engine.record import Capacity
from jaxms._fit import report, stopping
from jaxms._fit.copies import level_tolerance
from jaxms._fit.descent import Ends
from jaxms._fit.minima import KEPT, Minima
from jaxms._fit.search import Search
from jaxms._fit.state import Record, shortened
from jaxms._objective.blackbox import Halt
from jaxms._objective.evaluation import Inputs, Linearization
from jaxms._objective.outputs import OutputLayout
from jaxms._results.build import in_users_terms, map_points, with_plain_scalars
from jaxms._results.covariance import Statistics, as_fit
from jaxms._results.types import History, Result, Runs
from jaxms._space.layout import Layout

_PLAIN = 1e-6  # a share of a Jacobian, below which plain differences show only noise
_OF_A_FIT = (
    *("residuals", "stderr", "cov", "cov_root", "at_bound", "identifiable", "dof"),
    *("loss", "f_scale", "absolute_sigma"),
)
_TAKEN_UP = 8  # of a stored run's minima, that are searched from again


@dataclass(eq=False)
class Reporter:
    """`outputs()` lays out the residuals, of which so many `rows` count, if that is known."""

    inputs: Inputs
    layout: Layout
    statistics: Statistics
    outputs: Callable[[], OutputLayout | None]
    rows: int | None
    capacity: Capacity
    may_call: bool  # the model, beyond the budget, to tidy the answer of a run that was cut short
    earlier: Result | None = None  # flat, of the run that this one goes on from
    _latest: tuple[Array, Linearization | None] = None, None

    @np.errstate(all="ignore")
    def result(self, search: Search, status: Status) -> Result:
        (x, at_x, idle), whole = self._answer(search, status), search.views.whole
        earlier = self.earlier
        is_careful = search.state.is_done or idle > 0
        self._latest = self._in_precision(x), at_x if is_careful else None
        value = (
            np.inf
            if at_x is None
            else np.fmin(np.sum(whole.noise.loss.applied(at_x.residuals) ** 2), np.inf)
        )
        is_behind = (
            earlier is not None and earlier.fun < value * (1 - 1e-6) - search.state.best.exact
        )
        x, value = (earlier.x, earlier.fun) if earlier is not None and is_behind else (x, value)
        result = self._flat(
            search, x, value, status, idle, 1 if at_x is None else len(at_x.residuals)
        )
        if is_behind:
            result = replace(result, **{name: getattr(earlier, name) for name in _OF_A_FIT})
        elif at_x is not None:
            free = self.inputs._replace(limits=jax.tree.map(lambda a: a[:0], self.inputs.limits))
            outputs = self.outputs() or OutputLayout.of(at_x.residuals)
            result = as_fit(result, self.statistics, free, at_x, outputs, self.rows)
        result = jax.tree.map(self._in_precision, result)
        return with_plain_scalars(in_users_terms(result, self.layout, self.inputs.space))

    def linearized(self, search: Search, x: np.ndarray) -> Linearization:
        """At any point. Unless that is the latest answer, it takes calls beyond the budget."""
        whole, (known, at_x) = search.views.whole, self._latest
        if at_x is not None and np.array_equal(known, x):
            return at_x
        return report.linearization(
            whole, report.slopes_at(whole.unlimited(), search.state.structure, x)
        )

    def _in_precision(self, part: Array) -> np.ndarray:
        part, dtype = np.asarray(part), self.inputs.space.lower.dtype
        return part.astype(
            {"f": dtype, "c": np.result_type(dtype, 1j)}.get(part.dtype.kind, part.dtype)
        )

    def _answer(self, search: Search, status: Status) -> tuple[Array, Linearization | None, int]:
        """The point; the fit there, as far as that is known; and the calls beyond the budget."""
        state, whole = search.state, search.views.whole
        if state.is_done and len(state.slopes.misfits):
            return state.record.minima.x[0], report.linearization(whole, state.slopes), 0
        lowest = whole.lowest if whole.lowest.x is not None else search.views.rough.lowest
        if lowest.x is None:
            return whole.box.clip(np.zeros(len(whole.is_log))), None, 0
        if self.may_call and status not in (Status.RUNNING, Status.INTERRUPTED):
            with contextlib.suppress(Halt):  # `maxfev` has left no calls for it
                free = whole.unlimited()
                x = search.natural(free, lowest.x) if np.isfinite(lowest.value) else lowest.x
                return (
                    x,
                    report.linearization(whole, report.slopes_at(free, state.structure, x)),
                    free.budget.calls,
                )
        if whole.lowest.x is None:
            return lowest.x, None, 0
        fit, slopes = state.best.fit, np.full((len(lowest.x), len(lowest.misfits)), np.nan)
        tolerance = level_tolerance(lowest.value, len(lowest.misfits), state.best.exact)
        if fit.value <= lowest.value + tolerance < np.inf and search.views.rough is whole:
            own = report.Slopes(fit.slopes(state.structure, whole.box), fit.misfits, 0 * fit.x)
            return fit.x, report.linearization(whole, own)._replace(accuracy=_PLAIN), 0
        return (
            lowest.x,
            report.linearization(whole, report.Slopes(slopes, lowest.misfits, 0 * lowest.x)),
            0,
        )

    def _flat(
        self, search: Search, x: Array, value: float, status: Status, idle: int, rows: int
    ) -> Result:
        state, whole, capacity = search.state, search.views.whole, self.capacity
        earlier = self.earlier
        record, minima = state.record, state.record.minima.rows(state.record.minima.hits > 0)
        is_best = minima.value <= value + level_tolerance(
            value, rows, max(state.best.exact, whole.sizes.exact)
        )
        best_hits, xl, funl = minima.hits[is_best].sum(), minima.x.copy(), minima.value.copy()
        if (
            state.is_done and best_hits
        ):  # copies differ by rounding, which must not decide their order
            xl[0], funl = x, np.maximum(funl, value)
            funl[0] = value
        most = capacity.minima or KEPT
        runs = record.runs.rows(slice(capacity.runs))
        history = shortened(record.history, capacity.history or KEPT)
        if status < Status.INTERRUPTED:
            status = Status.TARGET if value <= whole.lowest.target else status
            status = Status.NO_FINITE_VALUE if value == np.inf else status
        idle += earlier.n_idle if earlier else 0
        nit, fun, nfev = history.T
        return jax.tree.map(
            np.asarray,
            Result(
                x=x,
                fun=np.float64(np.nan if status == Status.NO_FINITE_VALUE else value),
                success=status <= Status.MAX_ROUNDS,
                status=np.int32(status),
                nfev=whole.budget.calls,
                njev=whole.budget.gradients,
                nit=record.rounds,
                xl=xl[:most],
                funl=funl[:most],
                hits=minima.hits[:most],
                n_minima=min(len(xl), most),
                runs=Runs(*runs[:5], np.zeros(len(runs.x)), len(runs.x), idle),  # type: ignore[call-arg]
                history=History(nit.astype(int), fun, nfev.astype(int), len(nit)),
                constr_violation=np.nan if len(self.inputs.limits.lower) else 0.0,
                best_hits=best_hits,
                confirmations=stopping.confirmations(state, search.searched) * bool(best_hits),
                unseen=earlier.unseen if earlier else np.nan,
                n_uniform=earlier.n_uniform if earlier else 0,
                n_idle=idle,
                overflow=len(xl) > most
                or record.searches > len(runs.x)
                or record.rounds > len(nit),
                bounds=None,  # type: ignore[arg-type]
            ),
        )


def flat(result: Result) -> Result:
    layout = Layout.of(result.x)

    def joined(tree: Array) -> np.ndarray:
        pairs = zip(jax.tree.leaves(tree), layout.shapes, strict=True)
        parts = [
            np.reshape(a, (*np.shape(a)[: np.ndim(a) - len(s)], int(np.prod(s)))) for a, s in pairs
        ]
        return np.concatenate(parts, axis=-1)

    return map_points(result, joined)


def take_up(search: Search, stored: Result) -> None:
    """Give a new search the record of this flat result, and its best points to begin with."""
    state, whole, runs, history = search.state, search.views.whole, stored.runs, stored.history
    minima = Minima.known(stored.xl.astype(float), stored.funl.astype(float), stored.hits)
    ends = Ends(runs.x0, runs.x, runs.fun, runs.status, runs.nfev, runs.x[:, :0], runs.x[:, :0])
    rounds = np.column_stack([history.nit, history.fun, history.nfev]).astype(float)
    state.record = Record(minima, ends, rounds, len(runs) + stored.overflow, stored.nit)
    if np.isfinite(stored.fun):
        state.given = whole.box.clip(np.vstack([stored.x, stored.xl[:_TAKEN_UP], state.given]))
    whole.budget.calls, whole.budget.gradients = stored.nfev, stored.njev
