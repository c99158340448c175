"""The default method: keep learning from the minima found, and stop when nothing more is gained."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxms._arrays import Array, draw, running_total, select
from jaxms._checks import freeze_counts, positive_float
from jaxms._methods import sources, knobs
from jaxms._methods.memory import Elite, Samples
from jaxms._methods.protocol import Feedback, Method, Plan, Sizes
from jaxms._space import Box
from jaxms._status import Status
from jaxms.local._pool import Jobs
from jaxms.local._protocol import DEFAULT_REACH, value_tolerance

UNIFORM, SAMPLE, NETWORK, TREND, SWAP, HOP = range(6)
_ELITE, _TRIES, _CANDIDATES = 40, 10, 64


class _State(NamedTuple):
    key: Array
    samples: Samples
    elite: Elite
    source: Array
    fresh: Array
    best: Array
    hop: Array
    credit: Array
    counts: Array
    knobs: Array


class _Counts(NamedTuple):
    sampled: Array
    searches: Array
    distinct: Array
    last_gain: Array
    funnel_began: Array
    funnel_gain: Array
    returns: Array
    far_returns: Array


@dataclass(frozen=True)
class Adaptive(Method):
    effort: float = 1.0
    n_starts: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "effort", positive_float("effort", self.effort))
        freeze_counts(self, optional=("n_starts",))

    def _for_device(self, cpu: bool, devices: int) -> "Adaptive":
        return replace(self, n_starts=self.n_starts or devices * (4 if cpu else 256))

    def _stops_by_itself(self) -> bool:
        return math.isfinite(self.effort)

    @property
    def _width(self) -> int:
        assert self.n_starts is not None
        return self.n_starts

    @property
    def _n_samples(self) -> int:
        return max(128, 2 * self._width)

    def _sizes(self) -> Sizes:
        width = self._width
        return Sizes(self._n_samples + width * _TRIES, width, _TRIES, max(512, 16 * width), 512)

    def _init(self, key: Array, n: int, dtype: np.dtype) -> _State:
        return _State(
            key=key,
            samples=Samples.blank(self._n_samples, n, dtype),
            elite=Elite.blank(_ELITE, n, dtype),
            source=np.zeros(self._width, np.int32),
            fresh=np.int32(0),
            best=np.array([np.inf, 0], dtype),
            hop=np.array(knobs.K["sigma0"], dtype),
            credit=np.zeros((2, 6), dtype),
            counts=np.zeros(len(_Counts._fields), np.int32),
            knobs=knobs.vector(dtype),
        )

    def _learn(self, state: _State, feedback: Feedback, box: Box) -> _State:
        k = knobs.Knobs(state.knobs)
        plan, ends, old = feedback.plan, feedback.ends, _Counts(*state.counts)
        samples = state.samples.with_new(box.to_unit(plan.probes), feedback.probe_scores, state.fresh)
        found = Elite(box.to_unit(ends.x), ends.score, ends.slack)
        elite, is_new, rank = state.elite.with_new(found)
        ran = ends.calls > 0
        searches = old.searches + ran.sum()

        def beats(score: Array, slack: Array) -> Array:
            return score - ends.score > value_tolerance(ends.score, slack + ends.slack)

        gains = beats(*state.best)
        leads = beats(state.elite.scores[0], state.elite.slack[0])
        best = select(gains.any(), jnp.stack([elite.scores[0], elite.slack[0]]), state.best)
        at_best = ends.score - best[0] <= value_tolerance(best[0], best[1] + ends.slack)

        hopped = ran & (state.source == HOP)
        change = jnp.where(hopped, jnp.where(~is_new | leads, jnp.log(k.up), jnp.log(k.down)), 0)
        hop = state.hop * jnp.exp(change.sum() / jnp.sqrt(jnp.maximum(hopped.sum(), 1)))
        own = ran & (state.source == jnp.arange(6)[:, None])
        reward = (is_new & (rank < k.top)) / (1 + rank)
        credit = state.credit * k.decay ** (ran.sum() > 0) + jnp.stack([(own * reward).sum(axis=1), own.sum(axis=1)])

        funnel_gain = jnp.where(leads.any(), searches, old.funnel_gain)
        exhausted = searches - funnel_gain > k.epoch + k.epoch_n * box.free.sum() + 2 * self._width
        counts = _Counts(
            sampled=old.sampled + state.fresh,
            searches=searches,
            distinct=old.distinct + is_new.sum(),
            last_gain=jnp.where(gains.any(), searches, old.last_gain),
            funnel_began=jnp.where(exhausted, searches, old.funnel_began),
            funnel_gain=jnp.where(exhausted, searches, funnel_gain),
            returns=jnp.where(gains.any(), 0, old.returns) + at_best.sum(),
            far_returns=jnp.where(gains.any(), 0, old.far_returns) + (at_best & (state.source <= SAMPLE)).sum(),
        )
        return state._replace(
            samples=samples,
            elite=elite._replace(scores=jnp.where(exhausted, jnp.inf, elite.scores)),
            fresh=0 * state.fresh,
            best=best,
            hop=jnp.where(exhausted, k.sigma0, jnp.clip(hop, 1e-7, 0.4)),
            credit=credit,
            counts=jnp.stack(counts),
        )

    def _plan(self, state: _State, box: Box, mesh: Mesh | None) -> tuple[_State, Plan, Array]:
        k = knobs.Knobs(state.knobs)
        free, width, counts = box.free, self._width, _Counts(*state.counts)
        samples, elite, n, size = state.samples, state.elite, len(free), self._n_samples
        key, u = draw(
            state.key,
            free.dtype,
            samples=(size, n),
            slot=(width, 4),
            tries=(width, _TRIES, n + 2),
            candidates=(width, _CANDIDATES, n + 2),
        )
        begun = counts.sampled > 0
        lowest = jnp.minimum(samples.scores.min(), state.best[0])
        flat = begun & ((samples.scores == lowest).sum() > size // 8)
        flat &= ~(state.best[0] < samples.scores.min())

        known = elite.present.sum()
        weights = jnp.stack([k.w0, k.w1, k.w2, k.w3, k.w4, k.w5])
        rate = (state.credit[0] + 0.2) / (state.credit[1] + 2)
        weights *= jnp.where(known >= np.array([0, 0, 3, 4, 1, 1]), rate**k.bandit, 0)
        turn = ((counts.searches + jnp.arange(width)).astype(jnp.uint32) * np.uint32(2654435769)).astype(free.dtype) / 2.0**32
        source = (turn[:, None] * weights.sum() > jnp.cumsum(weights)[:-1]).sum(axis=1)

        chosen, usable = sources.promising_samples(k, samples, elite, width)
        place = running_total(source == SAMPLE) - 1
        source = jnp.where((source == SAMPLE) & ~usable[place], UNIFORM, source)
        chosen = chosen[place]
        taken = jnp.where(source == SAMPLE, chosen, size)
        samples = samples._replace(used=samples.used.at[taken].set(True, mode="drop"))

        length = state.hop * jnp.sqrt(free.sum()) * jnp.exp(k.spreadlog * (u["slot"][:, 3] - 0.5))
        bottom = sources.trend(k, elite, free)
        visited = (elite.present & (jnp.sum((elite.points - bottom) ** 2, axis=1) < (k.tn * length[:, None]) ** 2)).any(axis=1)
        jitter = (visited | (running_total(source == TREND) > 1))[:, None, None] * state.hop * 2 * (u["tries"][..., 2:] - 0.5)
        proposals = [
            u["tries"][..., 2:],
            samples.points[chosen][:, None],
            sources.network(k, elite, u["candidates"], free, mesh)[:, None],
            bottom + jitter,
            sources.swaps(k, elite, u["slot"], u["tries"], free),
            sources.hops(k, elite, u["slot"], u["tries"], free, length),
        ]
        tries = proposals[0]
        for number, proposal in enumerate(proposals[1:], 1):
            tries = jnp.where((source == number)[:, None, None] & jnp.isfinite(proposal), proposal, tries)

        n_tries = jnp.stack([0, 0, 0, k.t_trend, k.t_swap, k.t_hop]).astype(jnp.int32)[source]
        n_tries = jnp.where(n_tries > 1, n_tries, 0)
        fresh = jnp.where(flat, size, k.fresh * (source == SAMPLE).sum() + 1)
        fresh = jnp.where(begun, jnp.minimum(fresh, size), jnp.maximum(k.first, width)).astype(jnp.int32)
        stop = fresh + running_total(n_tries)
        index = (stop - n_tries)[:, None] + jnp.arange(_TRIES)
        index = jnp.where(index < stop[:, None], index, -1)
        probes = jnp.pad(u["samples"], ((0, width * _TRIES), (0, 0)))
        probes = probes.at[jnp.where(index < 0, len(probes), index)].set(tries, mode="drop")

        fair = source == UNIFORM
        jobs = Jobs(
            starts=box.from_unit(tries[:, 0]),
            reach=jnp.where(fair, k.reach_f, jnp.where(source == SAMPLE, k.reach_s, k.reach_l * length)),
            cutoff=jnp.where(fair, jnp.inf, elite.scores[k.cut.astype(jnp.int32)]),
            count=jnp.where(begun, width, 0),
        )
        plan = Plan(box.from_unit(probes), stop[-1], jobs, index, fair, begun)

        patience = jnp.minimum(k.a + k.b * (counts.distinct - 1), k.cap + k.c * counts.last_gain)
        done = counts.searches - counts.last_gain >= self.effort * jnp.maximum(patience, 1)
        done &= ~flat | (counts.sampled >= self.effort * 3000)
        state = state._replace(key=key, samples=samples, source=source, fresh=fresh)
        return state, plan, jnp.where(done, Status.CONVERGED, Status.RUNNING)
