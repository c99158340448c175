"""The default method: keep learning from the minima found, and stop when the evidence is in.

Its constants were tuned on the paper's problems, the tuning kinds of `bench/landscapes.py`, and the
tuning halves of the hard suite and the models.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxms._base.arrays import Array, if_any, namespace, padded, put, select
from jaxms._base.kernels import materialize, running_total
from jaxms._base.mesh import on_devices
from jaxms._base.packed import Packed, number
from jaxms._base.random import draw, kronecker_sequence
from jaxms._base.status import SearchStatus, Status
from jaxms._methods.adaptive import allocation, evidence, redraws, sources
from jaxms._methods.adaptive.allocation import Source
from jaxms._methods.adaptive.evidence import Counts, News
from jaxms._methods.adaptive.samples import Samples
from jaxms._methods.elite import Elite
from jaxms._methods.protocol import Known, Method, Outcome, Plan, Sizes, Tries
from jaxms._space.box import Box
from jaxms._space.cube import Cube, View
from jaxms.local._protocol import value_tolerance
from jaxms.local._searches import INITIAL_RADIUS, Homes, Jobs

# Minima that are remembered, and samples ahead of the first round: enough to fit a trend to.
_ELITE, _FIRST_SAMPLES = 40, 40
_KEPT_SAMPLES = 96
# New samples for each that a search uses up: this share of what such a search costs, within these.
_OF_A_SEARCH, _SAMPLES_A_START = 0.3, (2, 10)
_POLISHED = 3  # a search that will plainly end above so many known minima is cut short
# A hop's length in each variable, as a share of the box: at first, at least and at most.
_FIRST_HOP, _SHORTEST_HOP, _LONGEST_HOP = 0.06, 1e-7, 0.4
# Changes of its logarithm, which balance when about a quarter of the hops fall back or gain.
_LENGTHEN, _SHORTEN = 0.22, -0.08
# A short hop goes at most between these shares of the way to the next best minima, which close in
# near the bottom of a funnel.
_OF_THE_WAY, _NEXT_BEST = (0.33, 1.0), 3
# A scatter's length is from this share of a hop or of that way, to this share of the box in each
# variable, evenly in the logarithm.
_LEAST_SCATTER, _MOST_SCATTER = 0.5, 0.15
# A search that starts so near the best minimum takes a first step of this share of the distance, or
# it would leave the ripple that it was sent to.
_FIRST_STEP = 0.3
# Beside the best minimum, a gain of this share of its depth only polishes it. At a minimum of 0
# such gains never end, though each is large beside the value.
_POLISH = 1e-12
# Searches disagree when this share of them end at values of their own.
_DISAGREEMENT = 0.9
_KEPT_RUNS = _KEPT_ROUNDS = 512


class _Best(Packed):
    score: Array = number(np.inf)
    ftol: Array = number()


class State(NamedTuple):
    key: Array
    effort: Array
    samples: Samples
    elite: Elite  # of the funnel that it is in
    best: _Best  # of the whole run
    hop: Array
    swept: Array  # how far the sweeps have come in their sequence; each seed begins elsewhere
    offset: Array  # where this seed's samples and uniform starts begin in their sequence
    yields: allocation.Yields
    counts: Counts
    # Of the plan under way:
    source: Array  # (searches,) or -1 if the plan is another's
    n_samples: Array  # its probes are so many uniform samples, and then the searches' tries


@dataclass(frozen=True)
class AdaptiveRounds(Method):
    """`Adaptive` with its width settled."""

    width: int
    on_accelerator: bool
    effort: float = 1.0

    def _static(self) -> "AdaptiveRounds":
        return AdaptiveRounds(self.width, self.on_accelerator)

    @property
    def n_samples(self) -> int:
        return max(_KEPT_SAMPLES, 2 * self.width)

    def _sizes(self) -> Sizes:
        width, probes = self.width, self.n_samples + self.width * redraws.MOST_TRIES
        # Searches are compared with each other and with the probes, and so are samples.
        scratch, kept = 8 * width**2 + width * probes, max(_KEPT_RUNS, 4 * width)
        return Sizes(probes, width, True, kept, _KEPT_ROUNDS, scratch, has_homes=True)

    def _init(self, key: Array, n: int, dtype: np.dtype) -> State:
        return State(
            key=key,
            effort=np.array(self.effort, dtype),
            samples=Samples.empty(self.n_samples, n, dtype),
            elite=Elite.empty(_ELITE, n, dtype),
            best=_Best.empty((), dtype),
            hop=np.array(_FIRST_HOP, dtype),
            swept=(key[1] % np.uint32(9973)).astype(np.int32) * 6163 % 9973,
            offset=draw(~key, dtype)[0],
            yields=allocation.Yields.empty((len(Source),), dtype),
            counts=Counts.empty((), np.int32),
            source=np.full(self.width, -1, np.int32),
            n_samples=np.int32(0),
        )

    def _warm_start(self, state: State, known: Known, box: Box) -> State:
        found = known.solutions[: 4 * _ELITE]  # many of them share a value
        elite, is_new, _ = state.elite.with_new(Elite(found.x, found.score, found.ftol), box)
        counts = Counts.of(
            np.int32,
            searches=known.searches,
            rounds=known.rounds,
            distinct=is_new.sum(),
            last_gain=known.last_gain,
            rounds_to_gain=known.last_gain // self.width,
            funnel_gain=known.searches,
            hits=known.confirmations,
            confirmations=known.confirmations,
            funnel_has_hit=known.confirmations > 0,
        )
        return state._replace(elite=elite, best=_leader(elite), counts=counts)

    def cube(self, state: State, box: Box, index: Array) -> Cube:
        """The views of a wide variable take turns, by round and by sample."""
        return Cube.of(box, index % len(View), state.elite.points[0])

    def searches_disagree(self, state: State, left_out: Array) -> Array:
        """Whether hardly two searches, but for so many, have ended at one value."""
        searches, distinct = state.counts.searches - left_out, state.counts.distinct
        return (searches >= evidence.FEWEST_SEARCHES) & (distinct >= _DISAGREEMENT * searches)

    def _update(self, state: State, outcome: Outcome, box: Box) -> tuple[State, Array]:
        state = _with_samples(state, outcome)
        state, news, rank = _with_minima(state, outcome, box)
        counts = evidence.with_round(state.counts, news, outcome.plan.is_round)
        counts, confirms = evidence.with_confirmations(counts, news)
        yields = allocation.credit(state.yields, state.source, outcome.solutions, news.is_new, rank)
        state = state._replace(counts=counts, yields=yields, hop=_adapted_hop(state, news))
        state = state._replace(source=0 * state.source - 1, n_samples=0 * state.n_samples)
        return _afresh_if(evidence.is_funnel_exhausted(counts, box), state, box), confirms

    def _plan(self, state: State, box: Box, mesh: Mesh | None) -> tuple[State, Plan, Array]:
        xp, width, n = namespace(state.key), self.width, len(box.free)
        key, u = draw(
            state.key,
            box.free.dtype,
            probes=(self._sizes().probes, n + 2),
            choices=(width, n + 3),
            starts=(width, n),
        )
        cube = self.cube(state, box, state.counts.rounds)
        in_unit = _in_unit(state, cube)
        has_lower_sample = _has_lower_sample(state)
        # Infeasible samples say nothing of where the wells are, so searches must say more.
        effort = state.effort * (1 + state.samples.share_infeasible())
        done = evidence.is_done(state.counts, effort, box) & ~has_lower_sample
        source, sample = _sources(in_unit, has_lower_sample, box)
        length = _hop_lengths(in_unit, source, u["choices"][:, 0], box.free)
        is_hop = (source == Source.HOP) | (source == Source.SHORT_HOP)
        hop = functools.partial(self._hops, in_unit, length, u, box.free, mesh)
        hops = if_any(is_hop & ~done, hop, u["starts"])
        starts = cube.from_unit(_starts(in_unit, source, length, hops, u["starts"], box))
        # A sample may lie beyond the reach of this round's view.
        starts = xp.where(source[:, None] == Source.SAMPLE, state.samples.points[sample], starts)

        n_samples, begun = self._samples_due(state, source), state.counts.sampled > 0
        count = redraws.counts(source, u["choices"][:, 0], box.free.sum()) * begun
        tries = Tries.of(np.int32, first=n_samples + running_total(count) - count, count=count)
        redrawn = redraws.probes(
            state.elite.points[0], source, length, tries, u, state.swept, cube, box
        )
        probes = self._samples_before(redrawn, n_samples, state, box)

        is_fair = (source == Source.UNIFORM) & ~evidence.is_scouting(state.counts)
        jobs = _jobs(state, source, is_fair, starts, length, box)
        jobs = jobs._replace(count=xp.where(begun, width, 0))
        plan = Plan(probes, n_samples + count.sum(), jobs, tries, is_fair, begun)
        used = put(
            state.samples.used, xp.where(source == Source.SAMPLE, sample, self.n_samples), True
        )
        state = state._replace(
            key=key,
            samples=state.samples._replace(used=used),
            swept=state.swept + (tries.count * (source == Source.SWEEP)).sum(),
            counts=state.counts.replace(
                uniform=state.counts.uniform + (source == Source.UNIFORM).sum()
            ),
            source=source,
            n_samples=n_samples,
        )
        return state, plan, xp.where(done, Status.CONVERGED, Status.RUNNING)

    def _hops(
        self, state: State, length: Array, u: dict[str, Array], free: Array, mesh: Mesh | None
    ) -> Array:
        """Scoring the candidates is the wide part of a plan, so it goes to any device."""
        skipped = sum(part.size for part in u.values())
        given = sources.network(state.elite), state.key, length, free
        if mesh is None and not self.on_accelerator:
            return sources.hops(skipped, *given)
        return on_devices(mesh, sources.hops, (skipped,), *given)

    def _samples_due(self, state: State, source: Array) -> Array:
        xp, room = namespace(source), self.n_samples
        own = state.yields[int(Source.SAMPLE)]
        each = xp.clip(_OF_A_SEARCH * own.calls / (own.searches + self.width), *_SAMPLES_A_START)
        refill = xp.minimum(each * (source == Source.SAMPLE).sum() + 1, room)
        later = xp.where(evidence.is_plain(state.counts), room, refill)
        first = max(_FIRST_SAMPLES, 2 * self.width)
        return xp.where(state.counts.sampled > 0, later, first).astype(np.int32)

    def _samples_before(self, redrawn: Array, count: Array, state: State, box: Box) -> Array:
        index, room = np.arange(len(redrawn))[:, None], self.n_samples
        unit = _evenly(state.offset[0], state.counts.sampled + np.arange(room), box)
        samples = self.cube(state, box, index[:room]).from_unit(unit)
        samples = padded(samples, 0, len(redrawn) - room)
        return namespace(redrawn).where(index < count, samples, redrawn)


def _leader(elite: Elite) -> _Best:
    return _Best.of(elite.scores.dtype, score=elite.scores[0], ftol=elite.ftol[0])


def _with_samples(state: State, outcome: Outcome) -> State:
    count, counts = state.n_samples, state.counts
    samples = state.samples.with_new(outcome.plan.probes, outcome.probe_scores, count)
    counts = counts.replace(
        sampled=counts.sampled + count, informative=counts.informative + samples.untied(count)
    )
    return state._replace(samples=samples, counts=counts)


def _with_minima(state: State, outcome: Outcome, box: Box) -> tuple[State, News, Array]:
    """And each end's rank among the elite."""
    xp, ends = namespace(state.key), outcome.solutions
    score = xp.where(ends.status == SearchStatus.RETURNED, np.inf, ends.score)
    is_beside = box.squared_gap(ends.x, state.elite.points[0]) < evidence.BESIDE**2
    ends = ends.replace(ftol=ends.ftol + _POLISH * is_beside * state.samples.depth(score))
    elite, is_new, rank = state.elite.with_new(Elite(ends.x, score, ends.ftol), box)

    def beats(rival: _Best) -> Array:
        return rival.score - score > value_tolerance(score, rival.ftol + ends.ftol)

    gains = beats(state.best)
    best = select(gains.any(), _leader(elite), state.best)
    hits = score - best.score <= value_tolerance(score, best.ftol + ends.ftol)
    hits &= (ends.status == SearchStatus.CONVERGED) & ~state.samples.on_plateau(ends)
    hits &= evidence.has_tested(outcome.plan.jobs.starts, ends.x, box)
    hits &= ~state.samples.in_noise(ends)
    is_blind = (state.source == Source.UNIFORM) | (state.source == Source.SAMPLE)
    news = News(ends.calls > 0, is_blind, is_new, beats(_leader(state.elite)), gains, hits)
    return state._replace(elite=elite, best=best), news, rank


def _adapted_hop(state: State, news: News) -> Array:
    xp, hopped = namespace(news), news.ran & (state.source == Source.HOP)
    change = xp.where(hopped, xp.where(news.leads | ~news.is_new, _LENGTHEN, _SHORTEN), 0)
    hop = state.hop * xp.exp(change.sum() / xp.sqrt(xp.maximum(hopped.sum(), 1)))
    return xp.clip(hop, _SHORTEST_HOP, _LONGEST_HOP)


def _afresh_if(is_due: Array, state: State, box: Box) -> State:
    """With the funnel forgotten, and the samples that would lead back into it."""
    xp, counts = namespace(is_due), state.counts
    further = functools.partial(state.samples.without_those_near, state.elite.points[0], box)
    return state._replace(
        samples=if_any(is_due, further, state.samples),
        elite=state.elite._replace(scores=xp.where(is_due, np.inf, state.elite.scores)),
        hop=xp.where(is_due, _FIRST_HOP, state.hop),
        counts=counts.replace(
            funnel_gain=xp.where(is_due, counts.searches, counts.funnel_gain),
            funnel_has_hit=counts.funnel_has_hit * ~is_due,
        ),
    )


def _in_unit(state: State, cube: Cube) -> State:
    return state._replace(
        samples=state.samples._replace(points=materialize(cube.to_unit(state.samples.points))),
        elite=state.elite._replace(points=materialize(cube.to_unit(state.elite.points))),
    )


def _has_lower_sample(state: State) -> Array:
    """Whether one that no search has started from lies below every minimum, and below the samples
    that searches have started from: those may all have failed."""
    xp, samples, best = namespace(state.key), state.samples, state.best
    tried = xp.where(samples.used, samples.scores, np.inf).min()
    lead = xp.minimum(best.score, tried) - samples.scores
    return ((lead > value_tolerance(samples.scores, best.ftol)) & ~samples.used).any()


def _sources(state: State, has_lower_sample: Array, box: Box) -> tuple[Array, Array]:
    """Each search's source, and the sample that it starts from if that is its source."""
    xp, width, known = namespace(state.key), len(state.source), state.elite.present.sum()
    source = allocation.choose(state.yields, state.counts, known, box.free.sum(), width)
    source = xp.where((np.arange(width) == 0) & has_lower_sample, Source.SAMPLE, source)
    chosen, exists = sources.promising_samples(state.samples, state.elite, width)
    turn = running_total(source == Source.SAMPLE) - 1
    return xp.where((source == Source.SAMPLE) & ~exists[turn], Source.UNIFORM, source), chosen[turn]


def _hop_lengths(state: State, source: Array, u: Array, free: Array) -> Array:
    xp, elite, next_best = namespace(source), state.elite, slice(1, 1 + _NEXT_BEST)
    apart = xp.sum((elite.points[next_best] - elite.points[0]) ** 2, axis=1)
    way = xp.sqrt(xp.where(elite.present[next_best], apart, np.inf).min())
    hop, (nearest, furthest) = state.hop * xp.sqrt(free.sum()), _OF_THE_WAY
    short = xp.minimum(hop, way * nearest * (furthest / nearest) ** u)
    least = _LEAST_SCATTER * xp.minimum(hop, way)
    scatter = least * (_MOST_SCATTER * xp.sqrt(free.sum()) / least) ** u
    return xp.where(source == Source.HOP, hop, xp.where(source == Source.SCATTER, scatter, short))


def _evenly(offset: Array, index: Array, box: Box) -> Array:
    """Uniform points in the unit cube. Random ones would leave gaps for a small well to hide in."""
    return kronecker_sequence(offset + index.astype(np.uint32), len(box.free), box.free.dtype)


def _starts(state: State, source: Array, length: Array, hops: Array, u: Array, box: Box) -> Array:
    """Uniform, but for the trend's and the hops. A sample's and a redraw's are replaced later."""
    xp, kind, free = namespace(source), source[:, None], box.free

    def near_bottom() -> Array:
        bottom = sources.trend(state.elite, state.samples, free)
        is_repeat = running_total(source == Source.TREND) > 1
        return bottom + sources.steps((length * is_repeat)[:, None], u, free)

    starts = xp.where(kind == Source.TREND, if_any(kind == Source.TREND, near_bottom, u), hops)
    # A fit fails where all values are equal, or none is feasible.
    starts = xp.where(xp.isfinite(starts), starts, u)
    turn = state.counts.uniform + running_total(source == Source.UNIFORM)
    uniform = _evenly(state.offset[1], turn, box)
    return xp.where(kind == Source.UNIFORM, uniform, starts).astype(free.dtype)


def _jobs(
    state: State, source: Array, is_fair: Array, starts: Array, length: Array, box: Box
) -> Jobs:
    """A fair start runs to its end, and a sample's may run on to the best minimum."""
    xp, elite = namespace(source), state.elite
    apart = box.squared_gap(elite.points[1:], elite.points[0])
    spacing = xp.where(elite.present[1:], apart, np.inf).min()
    spacing = xp.where(is_fair | (source == Source.SAMPLE), 0, spacing)
    is_near = (source == Source.HOP) | (source == Source.SHORT_HOP) | (source == Source.SCATTER)
    radius = xp.where(is_near & (length > 0), _FIRST_STEP * length, np.inf)
    return Jobs(
        starts=starts,
        radius=xp.minimum(radius, INITIAL_RADIUS).astype(starts.dtype),
        cutoff=xp.where(is_fair, np.inf, elite.scores[_POLISHED - 1]),
        best=xp.full(len(source), elite.scores[0]),
        count=len(source),
        homes=Homes.of(starts.dtype, x=elite.points[0], spacing=spacing),
    )
