"""The default method: keep learning from the minima found, and stop when nothing more is gained.

Its constants were tuned on the paper's problems, the tuning half of the hard suite, and more
problems of the same kinds.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxms._base.arrays import Array, draw, lowest_in_order, running_total, select
from jaxms._base.checks import freeze_counts, positive_float
from jaxms._base.packed import Packed, number
from jaxms._base.status import Status
from jaxms._methods.adaptive import allocation, sources, stopping
from jaxms._methods.adaptive.allocation import Source
from jaxms._methods.adaptive.evolving import MOST_VARIABLES, Evolving
from jaxms._methods.adaptive.memory import Elite, Samples
from jaxms._methods.adaptive.stopping import Counts
from jaxms._methods.protocol import Hardware, Known, Method, Outcome, Plan, Sizes
from jaxms._space.box import Box
from jaxms._space.cube import Cube, View
from jaxms.local._protocol import value_tolerance
from jaxms.local._searches import INITIAL_RADIUS, Jobs

# Minima that are remembered, and samples ahead of the first round: enough to fit a trend to.
_ELITE, _FIRST_SAMPLES = 40, 40
# Samples that are remembered, and new ones for each that a search uses up.
_KEPT_SAMPLES, _SAMPLES_A_START = 96, 3
# Probes that screen one swap or exchange: the fewest, and one more for so many variables.
_FEWEST_TRIES, _VARIABLES_A_TRY, _MOST_TRIES = 9, 6, 16
_BORROWING = 0.4  # the share of swaps that take from another minimum
_CANDIDATES = 64  # that the network scores for each search
# A hop's length in each variable, as a share of the box: at first, at least and at most.
_FIRST_HOP, _SHORTEST_HOP, _LONGEST_HOP = 0.06, 1e-7, 0.4
# Changes of its logarithm, which balance when about a quarter of the hops fall back or gain.
_LENGTHEN, _SHORTEN = 0.22, -0.08
# A search from a hop begins with this share of the hop, so that it stays in the well it lands in.
_RADIUS_A_HOP = 0.2
# The minima that a trend needs: so many, and so many more for each variable.
_TREND_MINIMA, _TREND_MINIMA_A_VARIABLE = 6, 0.3
# Searches without a gain after which a funnel is given up, likewise.
_FUNNEL_PATIENCE, _FUNNEL_PATIENCE_A_VARIABLE = 40, 3
# A round of S searches counts as this times sqrt(S), so a CPU's 4 count in full.
_WIDE_ROUND_WORTH = 2
# Searches disagree when this share of them end at values of their own.
_DISAGREEMENT = 0.9
# Searches a round for each device. A GPU's is a guess: none has been measured.
_CPU_STARTS, _GPU_STARTS = 4, 256
_KEPT_RUNS = _KEPT_ROUNDS = 512


class _Best(Packed):
    score: Array = number(np.inf)
    ftol: Array = number()


class _State(NamedTuple):
    key: Array
    effort: Array
    weights: Array  # (sources,)
    polished: Array
    samples: Samples
    elite: Elite
    best: _Best
    hop: Array
    swept: Array  # how far redraws of one variable have come in their sequence
    yields: allocation.Yields
    counts: Counts
    # Of the plan under way:
    source: Array  # (searches,)
    fresh: Array  # its first probes, which are uniform samples


@dataclass(frozen=True)
class Adaptive(Method):
    """Starts searches where the minima found so far suggest, and stops when that gains no more.

    On a black box with no `jac` whose searches disagree, as on steps or in noise, it also runs an
    evolution strategy.

    Args:
        effort: scales how long it goes on without a gain. It changes nothing else, so a higher
            effort never gives a worse answer. At `math.inf` only a limit stops it.
        n_starts: searches a round; by default 4 for each CPU device and 256 for each GPU, and 4
            for a black box. Wider rounds take more calls, and fewer rounds.
    """

    effort: float = 1.0
    n_starts: int | None = None

    _weights: ClassVar[tuple[float, ...]] = allocation.WEIGHTS
    # A search that will plainly end above this many known minima is cut short.
    _polished: ClassVar[int] = 5

    def __post_init__(self) -> None:
        object.__setattr__(self, "effort", positive_float("effort", self.effort))
        freeze_counts(self, optional=("n_starts",))

    def _resolved(self, hardware: Hardware) -> "Adaptive":
        usual = hardware.devices * (_CPU_STARTS if hardware.cpu else _GPU_STARTS)
        return replace(self, n_starts=self.n_starts or usual)

    def _engaged(self, hardware: Hardware, n: int) -> Method:
        return Evolving(self) if hardware.differenced and n <= MOST_VARIABLES else self

    def _static(self) -> "Adaptive":
        return Adaptive(n_starts=self.n_starts)

    def _stops_by_itself(self) -> bool:
        return math.isfinite(self.effort)

    @property
    def _width(self) -> int:
        assert self.n_starts is not None
        return self.n_starts

    @property
    def _n_samples(self) -> int:
        return max(_KEPT_SAMPLES, 2 * self._width)

    def _sizes(self) -> Sizes:
        width, probes = self._width, self._n_samples + self._width * _MOST_TRIES
        # Searches are compared with each other, and so are samples.
        return Sizes(
            probes, width, _MOST_TRIES, max(_KEPT_RUNS, 16 * width), _KEPT_ROUNDS, 8 * width**2
        )

    def _init(self, key: Array, n: int, dtype: np.dtype) -> _State:
        return _State(
            key=key,
            effort=np.array(self.effort, dtype),
            weights=np.array(self._weights, dtype),
            polished=np.int32(self._polished),
            samples=Samples.empty(self._n_samples, n, dtype),
            elite=Elite.empty(_ELITE, n, dtype),
            best=_Best.empty((), dtype),
            hop=np.array(_FIRST_HOP, dtype),
            swept=key[1] % np.uint32(9973),
            yields=allocation.Yields.empty((len(Source),), dtype),
            counts=Counts.empty((), np.int32),
            source=np.full(self._width, -1, np.int32),
            fresh=np.int32(0),
        )

    def _warm_start(self, state: _State, known: Known, box: Box) -> _State:
        found = known.solutions[: 4 * _ELITE]  # many of them share a value
        elite, is_new, _ = state.elite.with_new(Elite(found.x, found.score, found.ftol), box)
        counts = Counts.of(
            np.int32,
            searches=known.searches,
            clock=known.searches,
            distinct=is_new.sum(),
            last_gain=known.last_gain,
            funnel_gain=known.searches,
        )
        return state._replace(elite=elite, best=_leader(elite), counts=counts)

    def _cube(self, state: _State, box: Box, index: Array) -> Cube:
        """The views of a wide variable take turns, by round and by sample."""
        return Cube.of(box, index % len(View), state.elite.points[0])

    def _searches_disagree(self, state: _State, left_out: Array) -> Array:
        """Whether hardly two searches, but for so many, have ended at one value."""
        counts = state.counts
        searches = counts.searches - left_out
        return (searches >= stopping.FEWEST_SEARCHES) & (
            counts.distinct >= _DISAGREEMENT * searches
        )

    def _without_plan(self, state: _State) -> _State:
        """The state to learn from searches that none of its sources proposed."""
        return state._replace(source=jnp.full_like(state.source, -1))

    def _update(self, state: _State, outcome: Outcome, box: Box) -> _State:
        ends, old, probes = outcome.solutions, state.counts, outcome.plan.probes
        elite, is_new, rank = state.elite.with_new(Elite(ends.x, ends.score, ends.ftol), box)
        samples = state.samples.with_new(probes, outcome.probe_scores, state.fresh)
        ran = (ends.calls > 0).sum() * outcome.plan.is_round  # x0 says little about the box
        clock = old.clock + jnp.minimum(ran, _WIDE_ROUND_WORTH * jnp.sqrt(ran)).astype(jnp.int32)

        def beats(score: Array, ftol: Array) -> Array:
            return score - ends.score > value_tolerance(ends.score, ftol + ends.ftol)

        gained = beats(state.best.score, state.best.ftol).any()
        leads = beats(state.elite.scores[0], state.elite.ftol[0])
        best = select(gained, _leader(elite), state.best)

        hopped = (ends.calls > 0) & (state.source == Source.HOP)
        change = jnp.where(hopped, jnp.where(leads | ~is_new, _LENGTHEN, _SHORTEN), 0)
        hop = state.hop * jnp.exp(change.sum() / jnp.sqrt(jnp.maximum(hopped.sum(), 1)))

        funnel_gain = jnp.where(leads.any(), clock, old.funnel_gain)
        exhausted = (
            clock - funnel_gain > _FUNNEL_PATIENCE + _FUNNEL_PATIENCE_A_VARIABLE * box.free.sum()
        )
        counts = Counts.of(
            np.int32,
            sampled=old.sampled + state.fresh,
            informative=old.informative + samples.untied(state.fresh),
            searches=old.searches + ran,
            clock=clock,
            distinct=old.distinct + is_new.sum(),
            last_gain=jnp.where(gained, clock, old.last_gain),
            funnel_gain=jnp.where(exhausted, clock, funnel_gain),
            last_news=jnp.where(is_new.any(), clock, old.last_news),
        )
        return state._replace(
            samples=samples,
            elite=elite._replace(scores=jnp.where(exhausted, jnp.inf, elite.scores)),
            best=best,
            hop=jnp.where(exhausted, _FIRST_HOP, jnp.clip(hop, _SHORTEST_HOP, _LONGEST_HOP)),
            yields=allocation.credit(state.yields, state.source, ends.calls, is_new, rank),
            counts=counts,
            fresh=0 * state.fresh,
        )

    def _plan(self, state: _State, box: Box, mesh: Mesh | None) -> tuple[_State, Plan, Array]:
        free, width, size = box.free, self._width, self._n_samples
        counts, cube = state.counts, self._cube(state, box, state.counts.searches // width)
        samples = state.samples._replace(points=cube.to_unit(state.samples.points))
        elite = state.elite._replace(points=cube.to_unit(state.elite.points))
        key, u = draw(
            state.key,
            free.dtype,
            samples=(size, len(free)),
            tries=(width, _MOST_TRIES, len(free) + 2),
            borrows=(width, 1, 1),
            candidates=(width, _CANDIDATES, len(free) + 2),
        )
        weights, known = state.weights, elite.present.sum()
        source = allocation.choose(state.yields, weights, known, free.sum(), counts.searches, width)

        chosen, exists = sources.promising_samples(samples, elite, width)
        place = running_total(source == Source.SAMPLE) - 1
        source = jnp.where((source == Source.SAMPLE) & ~exists[place], Source.UNIFORM, source)
        is_sample, is_uniform = source == Source.SAMPLE, source == Source.UNIFORM
        used = samples.used.at[jnp.where(is_sample, chosen[place], size)].set(True, mode="drop")
        n_tries = jnp.minimum(_FEWEST_TRIES + free.sum() // _VARIABLES_A_TRY, _MOST_TRIES).astype(
            jnp.int32
        )
        sweeps = (source == Source.SWAP_ONE) & (u["borrows"][:, 0, 0] >= _BORROWING)
        u["tries"], swept = sources.sweep(u["tries"], sweeps * n_tries, state.swept, free)
        tries = _propose(
            state._replace(samples=samples, elite=elite),
            source,
            samples.points[chosen[place]],
            u,
            free,
            mesh,
        )

        begun = counts.sampled > 0
        fresh = jnp.where(
            stopping.is_plain(counts),
            size,
            jnp.minimum(_SAMPLES_A_START * is_sample.sum() + 1, size),
        )
        fresh = jnp.where(begun, fresh, max(_FIRST_SAMPLES, 2 * width))
        tries = cube.from_unit(tries)
        new_samples = self._cube(state, box, np.arange(size)[:, None]).from_unit(u["samples"])
        probes, n_probes, places = _line_up(
            new_samples, fresh, tries, jnp.where(source >= Source.SWAP_ONE, n_tries, 0)
        )
        is_near = (source >= Source.NETWORK) & (source <= Source.HOP)
        cutoff = elite.scores.at[state.polished - 1].get(mode="fill", fill_value=np.inf)
        jobs = Jobs(
            starts=tries[:, 0],
            radius=jnp.where(
                is_near, _RADIUS_A_HOP * state.hop * jnp.sqrt(free.sum()), INITIAL_RADIUS
            ),
            cutoff=jnp.where(is_uniform, jnp.inf, cutoff),
            count=jnp.where(begun, width, 0),
        )
        plan = Plan(box.clip(probes), n_probes, jobs, places, is_uniform, begun)

        done = stopping.is_done(counts, state.effort, box)
        state = state._replace(
            key=key,
            samples=state.samples._replace(used=used),
            swept=swept,
            source=source,
            fresh=fresh,
        )
        return state, plan, jnp.where(done, Status.CONVERGED, Status.RUNNING)


def _leader(elite: Elite) -> _Best:
    return _Best.of(elite.scores.dtype, score=elite.scores[0], ftol=elite.ftol[0])


def _propose(
    state: _State, source: Array, sample: Array, u: dict[str, Array], free: Array, mesh: Mesh | None
) -> Array:
    """Each search's tries, from its own source. Only swaps and exchanges use more than one."""
    samples, elite, counts = state.samples, state.elite, state.counts
    uniform, kind = u["tries"][:, :1, 2:], source[:, None, None]

    # Until there are enough minima to show a trend, the best samples stand in.
    order = lowest_in_order(samples.scores, _ELITE)
    is_early = elite.present.sum() < _TREND_MINIMA + _TREND_MINIMA_A_VARIABLE * free.sum()
    bottom = sources.trend(
        *select(
            is_early, (samples.points[order], samples.scores[order]), (elite.points, elite.scores)
        )
    )
    is_repeat = (running_total(source == Source.TREND) > 1) | (counts.last_news < counts.clock)
    centre = jnp.where(kind == Source.HOP, elite.points[0], bottom)
    length = state.hop * jnp.sqrt(free.sum()) * ((kind == Source.HOP) | is_repeat[:, None, None])

    block = (kind - Source.SWAP_ONE + 1).astype(free.dtype)
    tries = jnp.select(
        [
            kind == Source.UNIFORM,
            kind == Source.SAMPLE,
            kind == Source.NETWORK,
            kind <= Source.HOP,
            kind < Source.EXCHANGE,
        ],
        [
            uniform,
            sample[:, None],
            sources.network(elite, u["candidates"], free, mesh),
            sources.hops(centre, length, uniform, free),
            sources.swaps(elite, block, u["borrows"] < _BORROWING, u["tries"], free),
        ],
        sources.exchanges(elite, u["tries"], free),
    )
    # A fit fails where all values are equal, or none is feasible.
    return jnp.where(jnp.isfinite(tries), tries, uniform).astype(free.dtype)


def _line_up(
    samples: Array, n_samples: Array, tries: Array, n_tries: Array
) -> tuple[Array, Array, Array]:
    """The wanted samples and tries in one row with no gaps, its length, and each try's place."""
    stop = n_samples + running_total(n_tries)
    places = (stop - n_tries)[:, None] + jnp.arange(tries.shape[1])
    wanted = places < stop[:, None]
    row = jnp.pad(samples, ((0, wanted.size), (0, 0)))
    row = row.at[jnp.where(wanted, places, len(row))].set(tries, mode="drop")
    return row, stop[-1], jnp.where(wanted, places, -1)
