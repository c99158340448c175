"""The search for a fit under `jit` and `vmap`: rounds of one shape, in one compiled loop.

The model's structure is surveyed while it is traced, and so is part of the program.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxms._base.arrays import Array, by_precision, cast_like, put
from jaxms._base.device import Device
from jaxms._base.status import SearchStatus, Status
from jaxms._engine.pool import repeat
from jaxms._engine.state import StopAt
from jaxms._fit import patterns, stopping
from jaxms._fit.copies import Copies, level_tolerance
from jaxms._fit.lanes import RUNNING, Lanes, Problem, by_lane, stepped
from jaxms._fit.minima import SAME_CURVE, sketch
from jaxms._fit.starts.fixed import Tries
from jaxms._fit.starts.scales import Scales
from jaxms._results.types import History, Result, Runs

WIDTH, _KNOWN = 8, 16  # searches in a round, unless the user says; and minima that are kept
_STEPS, _TOLERANCE = 20, (1e-7, 1e-12)
_SMALL_GAIN = 1e-4
_MOST_TIDYINGS = 30


class Shape(NamedTuple):
    """All that is fixed about a search."""

    width: int
    capacity: tuple[int, int, int]  # searches, minima, rounds
    device: Device
    is_complex: bool
    has_roots: bool  # see `Copies`
    is_polish: bool  # it only descends from its starts


class Given(NamedTuple):
    key: Array
    effort: Array
    exact: Array
    scales: Scales
    step: Array  # of the `Structure`


class _Minima(NamedTuple):
    """As on the host, but with an infinite value in an empty place."""

    x: Array
    value: Array
    blur: Array
    counts: Array  # (minima, 3): hits; those of them that were blind; and that were drawn in part
    sketch: Array
    autocorrelation: Array


class _State(NamedTuple):
    key: Array
    minima: _Minima
    runs: Array  # rows of x0, x, the value, the status and the calls
    history: Array  # rows of the value and the calls
    rounds: Array
    calls: Array
    gradients: Array
    idle: Array  # searches since the last gain
    swept_at_gain: Array
    status: Array


def search(
    problem: Problem, shape: Shape, given: Given, x0: Array, stop_at: StopAt, valid: Array
) -> Result:
    """A flat result with no bounds and no errors. `x0` has a row for each start."""
    own = _Search(
        problem._replace(structure=problem.structure._replace(step=given.step)),
        shape,
        given,
        x0,
        stop_at,
    )
    state = lax.while_loop(
        lambda state: state.status == Status.RUNNING, own.round, own.first(valid)
    )
    return own.result(state if shape.is_polish else own.tidied(state))


class _Search:
    def __init__(
        self, problem: Problem, shape: Shape, given: Given, x0: Array, stop_at: StopAt
    ) -> None:
        structure, box, self.dtype = problem.structure, problem.box, problem.box.lower.dtype
        self.problem, self.shape, self.given = problem, shape, given
        self.x0, self.stop_at = x0, stop_at
        self.n, self.k = len(box.lower), np.count_nonzero(~structure.is_solved)
        self.rows = jax.eval_shape(
            problem.project, x0[:1] if len(x0) else box.lower[None]
        ).misfits.shape[1]
        self.copies = Copies(structure, given.scales, box, shape.has_roots)
        self.tries = Tries(structure, given.scales, box, shape.width, shape.is_complex)
        self.cost = max(int(structure.is_solved.sum() + structure.has_rest), 1)  # of a projection

    def first(self, valid: Array) -> _State:
        (runs, minima, rounds) = self.shape.capacity
        count = jnp.zeros((), self.stop_at.max_evals.dtype)
        kept = max(minima, _KNOWN)

        def full(value: float, *shape: int) -> Array:
            return jnp.full(shape, value, self.dtype)

        x = jnp.broadcast_to(self.problem.box.clip(full(1, self.n)), (kept, self.n))
        empty = _Minima(
            x,
            full(np.inf, kept),
            full(0, kept),
            full(0, kept, 3),
            sketch(full(0, kept, 1)),
            full(0, kept),
        )
        lists = full(np.inf, runs, 2 * self.n + 3), full(np.nan, rounds, 2)
        status = jnp.where(valid, Status.RUNNING, Status.INVALID_INPUT).astype(np.int32)
        counts = count, count, count, count, count
        return _State(jnp.asarray(self.given.key), empty, *lists, *counts, status)

    def _starts(self, state: _State, left: Array) -> tuple[Array, Array, Array, Array, Array]:
        """As `_tries`, with the best of each search's; and the calls that those took."""
        width, minima, key = self.shape.width, state.minima, state.key
        number, is_blind = state.rounds * width + np.arange(width), jnp.ones(width, bool)
        starts, is_new, calls = jnp.broadcast_to(minima.x[0], (width, self.n)), is_blind, 0 * left
        if not self.shape.is_polish:
            known = (minima.value < np.inf).sum()
            key, tries, is_blind, is_new = self.tries.drawn(key, state.rounds, minima.x, known)
            found = self.problem.project(tries.reshape(-1, self.n))
            paid = jnp.minimum(left // (2 * self.cost * width), self.tries.each)
            values = jnp.where(
                np.arange(self.tries.each) < paid, found.value.reshape(width, -1), np.inf
            )
            starts, calls = tries[np.arange(width), values.argmin(axis=1)], paid * width * self.cost
            # The last lane goes on with a best fit that no search has come to the end of.
            resumes = (
                (np.arange(width) == width - 1)
                & (minima.counts[0, 0] == 0)
                & (minima.value[0] < np.inf)
            )
            starts = jnp.where(resumes[:, None], minima.x[0], self.copies.near_the_data(starts))
            is_blind, is_new = is_blind & ~resumes, is_new & ~resumes
        if len(self.x0):
            own = jnp.asarray(self.x0)[jnp.minimum(number, len(self.x0) - 1)]
            is_given = (number < len(self.x0)) & jnp.isfinite(own).all(axis=1)
            starts, is_blind = jnp.where(is_given[:, None], own, starts), is_blind | is_given
        return key, starts, is_blind, is_new, calls

    def _descended(self, starts: Array, cutoff: Array, left: Array) -> tuple[Lanes, Array]:
        """And the steps of each."""
        problem, tolerance = self.problem, by_precision(self.dtype, *_TOLERANCE)
        most = _STEPS * (5 if self.shape.is_polish else 1) + self.k

        def moves(lanes: Lanes, taken: Array) -> Array:
            is_running = (lanes.status == RUNNING) & (taken < most)
            return is_running & ((taken.sum() + is_running.cumsum()) * (self.cost + 1) <= left)

        def step(carry: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
            new = stepped(problem, carry[0], tolerance, self.given.exact, cutoff)
            return by_lane(moving := moves(*carry), new, carry[0]), carry[1] + moving

        first = (
            Lanes.begun(starts, problem.structure, self.rows),
            jnp.zeros(len(starts), left.dtype),
        )
        return repeat(
            lambda carry: moves(*carry).any(), step, first, self.shape.device, jnp, len(starts)
        )

    def _tolerance(self, value: Array, blur: Array) -> Array:
        """A fast alias can be lower by its own rounding."""
        return (
            level_tolerance(value, self.rows, self.given.exact) + 30 * blur + jnp.sqrt(value * blur)
        )

    def _merged(self, old: _Minima, new: _Minima) -> _Minima:
        """Of two copies, the more natural one stays."""
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), old, new)
        # A row may yield to another within its own rounding, which for a wild fit is any amount.
        tolerance, index = self._tolerance(both.value, both.blur)[:, None], np.arange(len(both.x))
        gaps = jnp.square(both.sketch - both.sketch[:, None]).sum(axis=-1)
        is_same = (abs(both.value - both.value[:, None]) <= tolerance) & (
            gaps <= SAME_CURVE * tolerance
        )
        is_same &= ~self.copies.are_apart(both.x, both.x[:, None], both.value[:, None] <= tolerance)
        rank = self.copies.penalty(both.x) + 1e-4 * jnp.nan_to_num(
            jnp.tanh((both.value - both.value[:, None]) / tolerance)
        )
        chosen = jnp.where(
            is_same | (index == index[:, None]), jnp.nan_to_num(rank, nan=1e30, posinf=1e30), np.inf
        ).argmin(axis=1)
        counts = ((chosen == index[:, None])[..., None] * both.counts).sum(axis=1)
        both = both._replace(value=jnp.where(chosen == index, both.value, np.inf), counts=counts)
        order = jnp.argsort(both.value)[: len(old.x)]
        return jax.tree.map(lambda part: part[order], both)

    def round(self, state: _State) -> _State:
        old, left, width = state.minima, self.stop_at.max_evals - state.calls, self.shape.width
        key, starts, is_blind, is_new, calls = self._starts(state, left)
        lanes, taken = self._descended(starts, old.value[1], left - calls)
        has_moved = (
            (lanes.x != starts) | self.problem.structure.is_solved | (self.problem.box.width == 0)
        ).all(axis=1)
        is_hit = lanes.status == SearchStatus.CONVERGED
        misfits = self.problem.noise.loss.applied(lanes.misfits)
        counts = jnp.stack(
            [is_hit, is_hit & has_moved & is_blind, is_hit & has_moved & is_new], axis=1
        )
        found = (
            lanes.x,
            lanes.value,
            lanes.step.blur,
            counts.astype(self.dtype),
            sketch(lanes.misfits),
        )
        minima = self._merged(old, _Minima(*found, jax.vmap(patterns.autocorrelation)(misfits)))

        status = jnp.where(lanes.status == RUNNING, SearchStatus.MAX_STEPS, lanes.status)
        value = jnp.where(taken > 0, jnp.minimum(lanes.value, np.finfo(self.dtype).max), np.inf)
        runs = jnp.vstack([state.runs, jnp.column_stack([starts, lanes.x, value, status, taken])])
        calls, best = state.calls + calls + taken.sum() * (self.cost + 1), minima.value[0]
        is_news = best * (1 + _SMALL_GAIN) + self._tolerance(best, minima.blur[0]) < old.value[0]
        new = _State(
            key=key,
            minima=minima,
            runs=runs[jnp.argsort(runs[:, -3])[: len(state.runs)]],
            history=put(
                state.history,
                jnp.minimum(state.rounds, len(state.history) - 1),
                jnp.array([best, calls]),
            ),
            rounds=state.rounds + 1,
            calls=calls,
            gradients=state.gradients + taken.sum(),
            idle=jnp.where(is_news, 0, state.idle + width),
            swept_at_gain=jnp.where(is_news, state.rounds, state.swept_at_gain),
            status=state.status,
        )
        is_spent = self.stop_at.max_evals - calls < self.cost + 1
        status = jnp.where(
            self._has_searched_enough(new),
            Status.CONVERGED,
            jnp.where(is_spent | (taken.sum() == 0), Status.MAX_EVALS, Status.RUNNING),
        )
        return cast_like(
            new._replace(status=jnp.where(best <= self.stop_at.target, Status.TARGET, status)),
            state,
        )

    def _has_pattern(self, minima: _Minima) -> Array:
        is_exact = minima.value[0] <= self._tolerance(0 * minima.value[0], minima.blur[0])
        return ~is_exact & (minima.autocorrelation[0] * self.rows**0.5 > patterns.CORRELATED)

    def _has_searched_enough(self, state: _State) -> Array:
        minima, has_begun_all = state.minima, state.rounds * self.shape.width >= len(self.x0)
        if self.shape.is_polish:
            return has_begun_all
        is_white, agreeing = ~self._has_pattern(minima), minima.counts[0, 1]
        is_misfit = ~is_white & (minima.autocorrelation[0] > patterns.MISFIT)
        patience = stopping.patience(self.k, agreeing, is_misfit, minima.value[0] < np.inf)
        patience = jnp.where(
            is_white & (agreeing >= stopping.STRONG_EVIDENCE), self.shape.width, patience
        )
        has_swept = self.tries.have_swept(state.rounds - 1 - state.swept_at_gain)
        has_swept |= minima.value[0] == np.inf
        return has_begun_all & has_swept & (state.idle >= patience * self.given.effort)

    def tidied(self, state: _State) -> _State:
        """With the natural copy of the best fit. Those calls are not counted."""
        minima, copies, box = state.minima, self.copies, self.problem.box
        highest = minima.value[0] + self._tolerance(minima.value[0], minima.blur[0])

        def tidy(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, _, passes = carry
            found = self.problem.project(box.clip(copies.proposals(x)))
            points = copies.turned(found.x)
            gains = jnp.where(found.value <= highest, jnp.nan_to_num(copies.gain(points, x)), 0)
            return (
                jnp.where(gains.max() > 0, points[gains.argmax()], x),
                gains.max() > 0,
                passes + 1,
            )

        first = minima.x[0], highest < np.inf, jnp.int32(0)
        x = lax.while_loop(lambda carry: carry[1] & (carry[2] < _MOST_TIDYINGS), tidy, first)[0]
        return state._replace(minima=minima._replace(x=put(minima.x, 0, x)))

    def result(self, state: _State) -> Result:
        minima, (_, most, kept), n = state.minima, self.shape.capacity, self.n
        best = state.minima.value[0]
        is_listed = (minima.counts[:, 0] > 0) & (minima.value < np.inf)
        order = jnp.argsort(~is_listed, stable=True)[:most]
        is_real, has_run = is_listed[order], state.runs[:, -3] < np.inf
        runs, count = jnp.where(has_run[:, None], state.runs, np.nan), state.rounds.dtype
        ends, taken = jnp.where(has_run, runs[:, -2], RUNNING), jnp.where(has_run, runs[:, -1], 0)
        zero, rounds = 0 * state.calls, np.arange(1, kept + 1)
        rounds = jnp.where(
            rounds <= state.rounds, jnp.where(rounds == kept, state.rounds, rounds), 0
        )
        status = jnp.where(
            (best == np.inf) & (state.status < Status.INTERRUPTED),
            Status.NO_FINITE_VALUE,
            state.status,
        )
        is_best = minima.value <= best + self._tolerance(best, minima.blur[0])
        confirmations = jnp.where(self._has_pattern(minima) & (self.k > 0), 0, minima.counts[0, 2])
        return Result(
            x=minima.x[0],
            fun=jnp.where(state.status == Status.INVALID_INPUT, np.nan, best),
            success=status <= Status.MAX_ROUNDS,
            status=status.astype(np.int32),
            nfev=state.calls,
            njev=state.gradients,
            nit=state.rounds,
            xl=jnp.where(is_real[:, None], minima.x[order], np.nan),
            funl=jnp.where(is_real, minima.value[order], np.inf),
            hits=(minima.counts[order, 0] * is_real).astype(count),
            n_minima=is_real.sum(),
            runs=Runs(
                runs[:, :n],
                runs[:, n:-3],
                runs[:, -3],
                ends.astype(np.int32),
                taken.astype(np.int32),
                0 * runs[:, -3],
                has_run.sum(),
                zero,
            ),
            history=History(
                rounds,
                state.history[:, 0],
                jnp.nan_to_num(state.history[:, 1]).astype(count),
                jnp.minimum(state.rounds, kept),
            ),
            constr_violation=jnp.zeros((), self.dtype),
            best_hits=(is_best * is_listed * minima.counts[:, 0]).sum().astype(count),
            confirmations=(confirmations * is_listed[0]).astype(count),
            unseen=jnp.full((), np.nan, self.dtype),
            n_uniform=zero,
            n_idle=zero,
            overflow=(is_listed.sum() > most)
            | (state.rounds * self.shape.width > len(runs))
            | (state.rounds > kept),
            bounds=None,  # type: ignore[arg-type]
        )
