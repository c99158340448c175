"""Multistart as in Tsoulos, Tzallas and Tsalikakis (Signals, 2022)."""

import copy
import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxms._base.arrays import Array, cast_like, own_numerics, run_if, select
from jaxms._base.checks import freeze_counts, instance_of
from jaxms._base.identity import settings_key
from jaxms._base.mesh import on_devices
from jaxms._base.status import Status
from jaxms._methods.multistart import drawing
from jaxms._methods.multistart.samplers import RBF, Sampler
from jaxms._methods.multistart.stopping import Round, Rule, Variance
from jaxms._methods.protocol import Known, Method, Outcome, Plan, Sizes, empty_plan
from jaxms._space.box import Box
from jaxms.local._protocol import value_tolerance

_KEPT_RUNS, _KEPT_ROUNDS = 4096, 1024


class _State(NamedTuple):
    key: Array
    sampler: drawing.Trained
    trained: Array
    rounds: Array
    best: Array
    ftol: Array
    rule: Any
    stops: Array


@dataclass(frozen=True)
class Multistart(Method):
    """Rounds of local searches from a sampler's points, until a rule stops them.

    Args:
        sampler: one of `jaxms.samplers`, or your own `Sampler`.
        n_starts: searches a round.
        max_rounds: the run ends here at the latest, which counts as a success.
        stop: one of `jaxms.stopping`, your own `Rule`, or None to run all the rounds.
    """

    sampler: Sampler = field(default_factory=RBF)
    n_starts: int = 20
    max_rounds: int = 100
    stop: Rule | None = field(default_factory=Variance)

    def __post_init__(self) -> None:
        freeze_counts(self, "n_starts", "max_rounds")
        instance_of("sampler", self.sampler, Sampler, "jaxms.samplers.RBF()")
        if self.stop is not None:
            instance_of("stop", self.stop, Rule, "jaxms.stopping.Variance()")
        self.sampler._check_count("n_starts", self.n_starts)

    def _static(self) -> "FrozenMultistart":
        sampler, stop = copy.copy(self.sampler), copy.copy(self.stop)
        key = settings_key(sampler), settings_key(stop)
        return FrozenMultistart(sampler, stop, self.n_starts, self.max_rounds, key)

    def _sizes(self) -> Sizes:
        return self._static()._sizes()

    def _init(self, key: Array, n: int, dtype: np.dtype) -> _State:
        return _empty_state(self._static(), n, dtype, jnp.result_type(int))._replace(key=key)


@dataclass(frozen=True)
class FrozenMultistart(Method):
    """`Multistart` as a key to compiled code. A user's sampler or rule may be changed later, or
    be unhashable, so copies are kept, and compared by their settings."""

    sampler: Sampler = field(compare=False)
    stop: Rule | None = field(compare=False)
    n_starts: int
    max_rounds: int
    settings: Any

    def _sizes(self) -> Sizes:
        kept_runs = min(self.n_starts * self.max_rounds, max(self.n_starts, _KEPT_RUNS))
        kept_rounds = min(self.max_rounds, _KEPT_ROUNDS)
        return Sizes(self.sampler.n_train, self.n_starts, False, kept_runs, kept_rounds)

    def _warm_start(self, state: _State, known: Known, box: Box) -> _State:
        best = known.solutions[0]
        return state._replace(rounds=known.rounds, best=best.score, ftol=best.ftol)

    def _update(self, state: _State, outcome: Outcome, box: Box) -> tuple[_State, Array]:
        # Samplers and rules are written in JAX, so they are compiled even if the engine is not.
        return on_devices(None, FrozenMultistart._learned, (self,), state, outcome, box)

    def _plan(self, state: _State, box: Box, mesh: Mesh | None) -> tuple[_State, Plan, Array]:
        return state, *on_devices(mesh, FrozenMultistart._drawn, (self, mesh), state, box)

    def _learned(self, state: _State, outcome: Outcome, box: Box) -> tuple[_State, Array]:
        plan, ends = outcome.plan, outcome.solutions

        def train(key: Array, points: Array, scores: Array) -> Any:
            return cast_like(drawing.train(self.sampler, key, points, scores, box), state.sampler)

        trains = ~state.trained & (plan.n_probes >= self.sampler.n_train)
        data = state.key, plan.probes, outcome.probe_scores
        sampler = run_if(trains, train, state.sampler, *data)
        updated = drawing.learn(self.sampler, sampler, ends.x, ends.score, box)
        sampler = select(plan.is_round, updated, sampler)

        winner = ends[jnp.argmin(ends.score)]
        best, rounds = jnp.minimum(winner.score, state.best), state.rounds + plan.is_round
        ftol = jnp.where(best < state.best, winner.ftol, state.ftol)
        rule = state.rule, state.stops
        if self.stop is not None:
            told = Round(rounds, ends.score, best, value_tolerance(best, ftol + state.ftol))
            rule = select(plan.is_round, self.stop.update(state.rule, told), rule)
        # Starts that a model chose may all lead one way, so only the first to gain is evidence.
        gains = state.best - best > value_tolerance(best, ftol + state.ftol)
        independent = plan.uniform | (gains & (jnp.arange(len(ends)) == jnp.argmin(ends.score)))
        independent &= (ends.x != plan.jobs.starts).any(axis=1)  # or it stood on a plateau
        return _State(
            state.key, sampler, state.trained | trains, rounds, best, ftol, *rule
        ), independent

    def _drawn(self, mesh: Mesh | None, state: _State, box: Box) -> tuple[Plan, Array]:
        free, sampler, count = box.free, self.sampler, self.n_starts
        plan = empty_plan(self._sizes(), len(free), free.dtype)
        starts = drawing.draw_starts(
            sampler, state.sampler, state.key, state.rounds, count, box, mesh
        )
        plan = plan._replace(
            probes=run_if(
                ~state.trained,
                lambda key: drawing.training_points(sampler, key, box),
                box.clip(plan.probes),
                state.key,
            ),
            n_probes=jnp.where(state.trained, 0, sampler.n_train),
            jobs=plan.jobs._replace(starts=starts, count=state.trained * count),
            uniform=jnp.full(count, sampler.uniform),
            is_round=state.trained,
        )
        status = jnp.where(state.rounds >= self.max_rounds, Status.MAX_ROUNDS, Status.RUNNING)
        return plan, jnp.where(state.stops, Status.CONVERGED, status)


@functools.lru_cache(maxsize=64)
def _empty_state(method: FrozenMultistart, n: int, dtype: np.dtype, ints: np.dtype) -> _State:
    """`ints` is only part of the key: a user's state may take JAX's default types."""
    sampler, shape = method.sampler, jax.ShapeDtypeStruct
    data = (
        shape((2,), np.uint32),
        shape((sampler.n_train, n), dtype),
        shape((sampler.n_train,), dtype),
        Box(*[shape((n,), dtype)] * 3),
    )
    init = own_numerics(functools.partial(drawing.train, sampler))
    with jax.ensure_compile_time_eval():
        rule = () if method.stop is None else method.stop.init(dtype)
    return _State(
        key=None,
        sampler=jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(init, *data)),
        trained=np.False_,
        rounds=np.int32(0),
        best=np.array(np.inf, dtype),
        ftol=np.zeros((), dtype),
        rule=jax.tree.map(lambda a: np.asarray(a, jnp.result_type(a)), rule),
        stops=np.False_,
    )
