"""`Adaptive` for a function that may be stepped, noisy or rugged.

There, differences mislead, and hardly two searches end at one value. While that is so, runs of an
evolution strategy take turns with the rounds of searches. The constants were tuned on BBOB's
instances 4 to 13.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxms._base.arrays import Array, by_precision, either, namespace, padded, put
from jaxms._base.packed import Packed, number
from jaxms._base.random import draw, normal
from jaxms._base.status import SearchStatus, Status
from jaxms._methods.adaptive.rounds import AdaptiveRounds
from jaxms._methods.adaptive.strategy import Strategy
from jaxms._methods.protocol import Known, Method, Outcome, Plan, Sizes, empty_plan
from jaxms._space.box import Box
from jaxms._space.constraints import infeasible_floor
from jaxms._space.cube import Cube, View

# Above this, the strategy takes too many calls to learn its matrix.
MOST_VARIABLES = 64
# A run of the strategy ends with one search from its best point, which enters it as a minimum.
_SEARCHING, _EVOLVING, _POLISHING = range(3)
# The strategy's calls for each of the searches': when it holds the record, and when they do.
_SHARE_AHEAD, _SHARE_BEHIND = 3.0, 0.3
# Spreads, as shares of the box: at the start, and once a run has settled on one well.
_FIRST_SPREAD, _SETTLED = 0.2, 0.02
# Twice Hansen's population of 4 + 3 ln n, and half as many more in each later run: a larger one
# sees through more ripples.
_POPULATION, _POPULATION_A_LOG, _GROWTH = 8, 6, 1.5
# A run is stuck after so many generations without a gain, and so many more probes a variable.
_STALE, _STALE_A_VARIABLE = 5, 20
# It has converged at this spread, or this relative scatter of values, in float32 and float64.
_XTOL, _FTOL = (1e-6, 1e-12), (1e-6, 1e-11)
_OF_THE_DEPTH = 1e-16  # or at this scatter, which ends a run towards a minimum of 0
# A settled run is given up when it lags the record by this many times its scatter.
_HOPELESS = 30
# Runs without a gain that end the call, at an effort of 1.
_FRUITLESS_RUNS = 2
# A run has come to the record again if it ends within this share of its depth.
_LEVEL = 1e-4
# The last search starts from a point that is all but a minimum.
_POLISH_RADIUS = 1e-3


class _Run(NamedTuple):
    strategy: Strategy
    champion: Array  # its best point
    score: Array  # the champion's
    level: Array  # the lowest median of a generation
    stale: Array  # generations since either of those fell


class _Calls(Packed):
    searches: Array = number()
    strategy: Array = number()


class _State(NamedTuple):
    adaptive: Any
    key: Array
    phase: Array
    run: _Run
    z: Array  # of the generation under way
    void: Array  # searches that say nothing of roughness: they returned, or ended on NaN or a plain
    runs: Array
    fruitless: Array  # runs since the last gain
    ahead: Array  # the strategy made that gain
    noise: Array  # values closer than this count as one
    calls: _Calls


@dataclass(frozen=True)
class Evolving(Method):
    adaptive: AdaptiveRounds

    def _static(self) -> "Evolving":
        return Evolving(self.adaptive._static())

    def _sizes(self) -> Sizes:
        return self.adaptive._sizes()

    def _init(self, key: Array, n: int, dtype: np.dtype) -> _State:
        count, zero = np.int32(0), np.zeros((), dtype)
        return _State(
            adaptive=self.adaptive._init(key, n, dtype),
            key=~key,
            phase=np.int32(_SEARCHING),
            run=_Run(Strategy.empty(n, dtype), np.zeros(n, dtype), zero, zero, count),
            z=np.zeros((self.adaptive.n_samples, n), dtype),
            void=count,
            runs=count,
            fruitless=count,
            ahead=np.False_,
            noise=zero,
            calls=_Calls.empty((), dtype),
        )

    def _warm_start(self, state: _State, known: Known, box: Box) -> _State:
        return state._replace(adaptive=self.adaptive._warm_start(state.adaptive, known, box))

    def _update(self, state: _State, outcome: Outcome, box: Box) -> tuple[_State, Array]:
        xp, polished, end = namespace(state.key), state.phase == _POLISHING, outcome.solutions[0]
        # In noise a champion is a lucky draw. If a search descends from it, those were ripples.
        is_smooth = polished & (end.status == SearchStatus.CONVERGED)
        is_smooth &= end.score < state.run.score
        state = state._replace(noise=xp.where(is_smooth, 0, state.noise))
        ends = outcome.solutions.replace(ftol=outcome.solutions.ftol + state.noise)
        adaptive, independent = self.adaptive._update(
            state.adaptive, outcome._replace(solutions=ends), box
        )
        gained = adaptive.best.score < state.adaptive.best.score
        is_void = adaptive.samples.on_plateau(ends) | ~xp.isfinite(ends.score)
        is_void |= ends.status == SearchStatus.RETURNED
        is_void &= (ends.calls > 0) & outcome.plan.is_round
        fruitless = xp.where(gained, 0, state.fruitless + polished)
        # Among ripples searches work, so runs that keep ending in other wells hand back to them.
        is_elsewhere = end.score - adaptive.best.score > _LEVEL * adaptive.samples.depth(end.score)
        hands_back = is_smooth & is_elsewhere & _is_spent(fruitless, adaptive.effort)
        searched = state._replace(
            adaptive=adaptive,
            void=state.void + is_void.sum(),
            phase=np.int32(_SEARCHING),
            fruitless=fruitless,
            ahead=xp.where(gained, polished, state.ahead & ~hands_back),
        )
        spent = outcome.plan.n_probes + ends.calls.sum()
        searching = state.phase == _SEARCHING
        calls = state.calls.replace(
            searches=state.calls.searches + spent * searching,
            strategy=state.calls.strategy + spent * ~searching,
        )
        evolved = functools.partial(_after_generation, state, outcome, box.free.sum())
        new = either(state.phase == _EVOLVING, evolved, lambda: searched)
        return new._replace(calls=calls), independent

    def _plan(self, state: _State, box: Box, mesh: Mesh | None) -> tuple[_State, Plan, Array]:
        xp = namespace(state.key)
        adaptive, searches, status = self.adaptive._plan(state.adaptive, box, mesh)
        is_first = state.adaptive.counts.sampled == 0
        searches = either(is_first, lambda: _with_special_points(searches, box), lambda: searches)
        is_between = state.phase == _SEARCHING
        share = xp.where(state.ahead, _SHARE_AHEAD, _SHARE_BEHIND)
        begins = is_between & self.adaptive.searches_disagree(state.adaptive, state.void)
        begins &= state.calls.strategy <= share * state.calls.searches
        done = status != Status.RUNNING
        # A best value that no second search has hit may lie on a slope that searches cannot see.
        begins |= is_between & done & (state.runs == 0) & (adaptive.counts.hits <= 1)
        done |= state.ahead & _is_spent(state.fruitless, state.adaptive.effort)
        done &= is_between & ~(begins & (state.runs == 0))

        state = either(begins, functools.partial(self._with_new_run, state, box), lambda: state)
        key, u = draw(state.key, box.free.dtype, z=state.z.shape)
        state = state._replace(key=key, z=normal(u["z"]) * box.free)
        adaptive, plan = either(
            state.phase == _SEARCHING,
            lambda: (adaptive, searches),
            lambda: (state.adaptive, self._own_plan(state, box)),
        )
        status = xp.where(done, Status.CONVERGED, Status.RUNNING)
        return state._replace(adaptive=adaptive), plan, status

    def _cube(self, state: _State, box: Box) -> Cube:
        """It holds still during a run, since only searches change the elite."""
        return self.adaptive.cube(state.adaptive, box, View.NEAR)

    def _with_new_run(self, state: _State, box: Box) -> _State:
        """Around the best of the elite."""
        xp = namespace(state.key)
        size = (
            _POPULATION + _POPULATION_A_LOG * xp.log(xp.maximum(box.free.sum(), 1))
        ) * _GROWTH**state.runs
        size = xp.clip(size, self.adaptive.width, len(state.z)).astype(np.int32)
        best = box.clip(state.adaptive.elite.points[0])
        mean = self._cube(state, box).to_unit(best)
        strategy = Strategy.around(mean, _FIRST_SPREAD * box.free, size)
        run = _Run(strategy, best, np.inf, np.inf, 0)
        return state._replace(phase=np.int32(_EVOLVING), run=run, runs=state.runs + 1)

    def _own_plan(self, state: _State, box: Box) -> Plan:
        """A generation, or the search from the champion."""
        xp = namespace(state.key)
        run, polishes = state.run, state.phase == _POLISHING
        plan = empty_plan(self._sizes(), len(run.champion), run.champion.dtype)
        points = self._cube(state, box).from_unit(run.strategy.points(state.z))
        jobs = plan.jobs._replace(
            starts=xp.broadcast_to(run.champion, plan.jobs.starts.shape),
            radius=xp.full_like(plan.jobs.radius, _POLISH_RADIUS),
            count=polishes.astype(np.int32),
        )
        return plan._replace(
            probes=padded(points, 0, len(plan.probes) - len(points)),
            n_probes=xp.where(polishes, 0, run.strategy.size),
            jobs=jobs,
            is_round=~polishes,
        )


def _is_spent(fruitless: Array, effort: Array) -> Array:
    return fruitless >= _FRUITLESS_RUNS * effort


def _with_special_points(plan: Plan, box: Box) -> Plan:
    """The middle and zero, as the first samples. Zero is where a root or a norm has its cusp, and
    on a rough function nothing may lead to either."""
    xp, centre = namespace(box), Cube.of(box).from_unit(0 * box.free + 0.5)
    zero = box.clip(0 * centre)
    is_new = (zero != centre).any() & ((zero == 0) | (box.free == 0)).all()
    probes = xp.stack([centre, xp.where(is_new, zero, plan.probes[1])])
    return plan._replace(probes=put(plan.probes, np.arange(2), probes))


def _after_generation(state: _State, outcome: Outcome, n_free: Array) -> _State:
    xp = namespace(state.key)
    old, scores = state.run, outcome.probe_scores[: len(state.z)]
    lowest, median = scores.min(), xp.sort(scores)[old.strategy.size // 2]
    run = _Run(
        strategy=old.strategy.updated(state.z, scores, n_free),
        champion=xp.where(lowest < old.score, outcome.plan.probes[scores.argmin()], old.champion),
        score=xp.minimum(lowest, old.score),
        level=xp.minimum(median, old.level),
        stale=xp.where((lowest < old.score) | (median < old.level), 0, old.stale + 1),
    )
    spread, scatter = xp.abs(run.strategy.shape).max(), median - run.score
    settled, lag = spread < _SETTLED, run.score - state.adaptive.best.score
    stuck = run.stale > _STALE + _STALE_A_VARIABLE * n_free / run.strategy.size
    ended = (
        stuck
        | (spread < by_precision(scores.dtype, *_XTOL))
        | (median - lowest <= by_precision(scores.dtype, *_FTOL) * xp.abs(lowest))
        | (settled & (median - lowest <= _OF_THE_DEPTH * state.adaptive.samples.depth(lowest)))
        | (settled & (_HOPELESS * scatter < lag))
    )
    # Lucky draws in noise would pass for gains, and the run would never end.
    in_noise = stuck & settled & (lag < scatter) & (median <= infeasible_floor(scores.dtype))
    return state._replace(
        phase=xp.where(ended, _POLISHING, _EVOLVING),
        run=run,
        noise=xp.where(in_noise, scatter, state.noise),
    )
