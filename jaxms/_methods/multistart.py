"""Multistart as in Tsoulos, Tzallas and Tsalikakis (Signals, 2022)."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxms._arrays import Array, run_if, select
from jaxms._checks import freeze_counts, instance_of
from jaxms._methods.protocol import Feedback, Method, Plan, Sizes, empty_plan
from jaxms._space import Box
from jaxms._status import Status
from jaxms.samplers import RBF, _Sampler
from jaxms.stopping import Variance


class _State(NamedTuple):
    key: Array
    model: Any
    trained: Array
    rounds: Array
    best: Array
    slack: Array
    rule: Any


@dataclass(frozen=True)
class Multistart(Method):
    """Rounds of local searches from a sampler's points, until a rule stops them.

    Args:
        sampler: one of `jaxms.samplers`.
        n_starts: searches a round.
        max_rounds: the run ends here at the latest, which counts as a success.
        stop: one of `jaxms.stopping`, or None to run all the rounds.
    """

    sampler: _Sampler = field(default_factory=RBF)
    n_starts: int = 20
    max_rounds: int = 100
    stop: Variance | None = field(default_factory=Variance)

    def __post_init__(self) -> None:
        freeze_counts(self, "n_starts", "max_rounds")
        instance_of("sampler", self.sampler, _Sampler, "jaxms.samplers.RBF()")
        if self.stop is not None:
            instance_of("stop", self.stop, Variance, "jaxms.stopping.Variance()")
        self.sampler._check_count("n_starts", self.n_starts)

    def _sizes(self) -> Sizes:
        kept_runs = min(self.n_starts * self.max_rounds, max(self.n_starts, 4096))
        probes = self.sampler._training_size()
        return Sizes(probes, self.n_starts, 0, kept_runs, min(self.max_rounds, 1024))

    def _init(self, key: Array, n: int, dtype: np.dtype) -> _State:
        return _State(
            key=key,
            model=self.sampler._blank(n, dtype),
            trained=np.bool_(self.sampler._training_size() == 0),
            rounds=np.int32(0),
            best=np.array(np.inf, dtype),
            slack=np.zeros((), dtype),
            rule=self.stop._init(dtype) if self.stop else (),
        )

    def _learn(self, state: _State, feedback: Feedback, box: Box) -> _State:
        plan, ends, model = feedback.plan, feedback.ends, state.model
        if self.sampler._training_size():
            data = state.key, box.to_unit(plan.probes), feedback.probe_scores
            model = run_if(plan.n_probes > 0, self.sampler._train, model, *data)
        winner = jnp.argmin(ends.score)
        best = jnp.minimum(ends.score[winner], state.best)
        slack = jnp.where(best < state.best, ends.slack[winner], state.slack)
        rule = state.rule
        if self.stop:
            rule = select(plan.is_round, self.stop._update(rule, best, slack + state.slack), rule)
        trained, rounds = state.trained | (plan.n_probes > 0), state.rounds + plan.is_round
        return _State(state.key, model, trained, rounds, best, slack, rule)

    def _plan(self, state: _State, box: Box, mesh: Mesh | None) -> tuple[_State, Plan, Array]:
        free, sizes = box.free, self._sizes()
        plan = empty_plan(sizes, len(free), free.dtype)
        starts = self.sampler._draw(state.model, state.key, state.rounds, self.n_starts, free, mesh)
        count = jnp.where(state.trained, self.n_starts, 0)
        plan = plan._replace(
            probes=run_if(
                ~state.trained,
                lambda key: box.from_unit(self.sampler._training_points(key, free)),
                plan.probes + box.lower,
                state.key,
            ),
            n_probes=jnp.where(state.trained, 0, sizes.probes),
            jobs=plan.jobs._replace(starts=box.from_unit(starts), count=count),
            fair=jnp.full(self.n_starts, self.sampler._fair),
            is_round=state.trained,
        )
        status = jnp.where(state.rounds >= self.max_rounds, Status.MAX_ROUNDS, Status.RUNNING)
        if self.stop:
            status = jnp.where(self.stop._fires(state.rule), Status.CONVERGED, status)
        return state, plan, status
