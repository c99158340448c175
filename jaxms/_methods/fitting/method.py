"""The method for fits: survey the model, search in rounds, and settle on the natural copy.

Its constants were tuned on NIST's regressions and on the tuning halves of the everyday fits and
of the models.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxms._base.arrays import Array, either, namespace, padded
from jaxms._base.random import draw
from jaxms._base.status import Status
from jaxms._methods.elite import Elite
from jaxms._methods.fitting import copies, learning, searching, survey, values
from jaxms._methods.fitting.scales import WARY_REACH, Family, Scales
from jaxms._methods.fitting.state import ELITE, Phase, State
from jaxms._methods.protocol import Hints, Known, Method, Outcome, Plan, Sizes, empty_plan
from jaxms._space.box import Box
from jaxms.local._searches import Solutions

_KEPT_RUNS = _KEPT_ROUNDS = 512
_FEWEST_BASES, _MOST_BASES = 3, 8  # of a survey
_LEAST_KEPT = 0.3  # the share of the best fit's values in a survey's last base
_STEPS_OF_THE_LAST = 1000


@dataclass(frozen=True)
class FitRounds(Method):
    """`is_wary` keeps to the signs and sizes of x0, for a model that may hang elsewhere."""

    width: int
    n: int
    is_wary: bool
    effort: float = 1.0

    def _static(self) -> "FitRounds":
        return FitRounds(self.width, self.n, self.is_wary)

    @property
    def _bases(self) -> int:
        return min(max(self.width // 2, _FEWEST_BASES), _MOST_BASES)

    def _sizes(self) -> Sizes:
        # A sweep has as much room as the tries.
        width, room = self.width, searching.room_for_tries(self.width, self.n)
        probes = max(2 * room, self._bases * survey.size(self.n))
        scratch = 8 * width**2 + (width + len(Family) * self.n) * probes
        kept = max(_KEPT_RUNS, 4 * width)
        steps = searching.STEPS_IF_RESUMED
        return Sizes(probes, width, True, kept, _KEPT_ROUNDS, scratch, steps, self.is_wary)

    def _init(self, key: Array, n: int, dtype: np.dtype) -> State:
        room = searching.room_for_tries(self.width, n)
        return State.empty(key, self.effort, self.width, room, n, dtype)

    def _informed(self, state: State, hints: Hints) -> State:
        return state._replace(scales=Scales.of(hints, self.n, state.copy.dtype))

    def _warm_start(self, state: State, known: Known, box: Box) -> State:
        found = known.solutions[: 4 * ELITE]  # many of them share a value
        elite = state.elite.with_new(Elite(found.x, found.score, found.ftol), box)[0]
        counts = state.counts.replace(searches=known.searches, confirmations=known.confirmations)
        return state._replace(elite=elite, leader=found[0], copy=found.x[0], counts=counts)

    def _answer(self, state: State) -> Solutions:
        return state.leader

    def _update(self, state: State, outcome: Outcome, box: Box) -> tuple[State, Array]:
        def after(phase: Phase, learn: Callable[..., State], state: State, *more: Any) -> State:
            return either(state.is_in(phase), lambda: learn(state, outcome, *more), lambda: state)

        rows = self._bases * survey.size(self.n)
        state = after(Phase.SURVEY, learning.after_survey, state, box, rows, self.is_wary)
        state = after(Phase.SEARCH, learning.after_tries, state)
        state = after(Phase.TIDY, learning.after_tidying, state)
        nobody = np.zeros(self.width, bool)
        state, confirms = either(
            outcome.plan.jobs.count > 0,
            lambda: learning.after_searches(state, outcome, box),
            lambda: (state, nobody),
        )
        has_settled = state.is_in(Phase.SETTLE)
        phase = namespace(state.key).where(has_settled, Phase.DONE.value, Phase.GIVEN.value)
        return state._replace(phase=phase, is_blind=nobody), confirms

    def _plan(self, state: State, box: Box, mesh: Mesh | None) -> tuple[State, Plan, Array]:
        state = state._replace(phase=_next_phase(state, box))
        empty = self._empty(state, box)
        surveyed = functools.partial(self._survey, state, box, empty)
        searched = functools.partial(searching.planned, state, box, empty, self.is_wary)
        state, plan = either(
            state.phase <= Phase.SEARCH.value,
            lambda: either(state.is_in(Phase.SURVEY), surveyed, searched),
            lambda: (state, _finishing(state, box, empty)),
        )
        plan = self._with_fence(plan, state, box) if self.is_wary else plan
        status = state.is_in(Phase.DONE), Status.CONVERGED.value, Status.RUNNING.value
        return state, plan, namespace(state.key).where(*status)

    def _empty(self, state: State, box: Box) -> Plan:
        """A survey reads the residuals as they are. All else solves for the linear parameters."""
        xp, plan = namespace(state.key), empty_plan(self._sizes(), self.n, state.copy.dtype)
        starts = xp.broadcast_to(box.clip(state.copy), plan.jobs.starts.shape)
        linear = xp.broadcast_to(state.roles.linear & ~state.is_in(Phase.SURVEY), starts.shape)
        return plan._replace(jobs=plan.jobs._replace(starts=starts, linear=linear))

    def _survey(self, state: State, box: Box, empty: Plan) -> tuple[State, Plan]:
        state, probes = self.survey_probes(state, box)
        filled = padded(probes, 0, len(empty.probes) - len(probes))
        return state, empty._replace(probes=filled, n_probes=len(probes))

    def survey_probes(self, state: State, box: Box) -> tuple[State, Array]:
        """Around the best fit, as it is and with ever more of its values drawn anew."""
        xp, shape, leader = namespace(state.key), (self._bases, self.n), state.leader
        key, u = draw(state.key, state.copy.dtype, values=(values.UNIFORMS, *shape), kept=shape)
        share = np.linspace(1, _LEAST_KEPT, self._bases)[:, None]
        is_kept = ((u["kept"] < share) | state.roles.linear) & xp.isfinite(leader.score)
        bases = xp.where(is_kept, leader.x, values.drawn(state, box, u["values"], self.is_wary)[1])
        probes = survey.probes(bases, state.roles, state.scales, box, self.is_wary)
        is_tested = state.roles.may_go_far & ~state.roles.is_bent
        return state._replace(key=key), xp.where(is_tested, probes, self.fenced(probes, state, box))

    def fenced(self, points: Array, state: State, box: Box) -> Array:
        if not self.is_wary:
            return points
        return box.clip(namespace(points, state.key).clip(points, *_fence(state, box)))

    def _with_fence(self, plan: Plan, state: State, box: Box) -> Plan:
        """A survey has its own, and the last search has none."""
        xp, jobs = namespace(state.key), plan.jobs
        fenced = self.fenced(plan.probes, state, box)
        fence = xp.where(state.is_in(Phase.SETTLE), jobs.fence, xp.stack(_fence(state, box)))
        probes = xp.where(state.is_in(Phase.SURVEY), plan.probes, fenced)
        return plan._replace(probes=probes, jobs=jobs._replace(fence=fence))


def _next_phase(state: State, box: Box) -> Array:
    xp, counts = namespace(state.key), state.counts
    phase = xp.where(state.is_in(Phase.DONE), Phase.DONE.value, Phase.SETTLE.value)
    phase = xp.where(counts.is_tidy > 0, phase, Phase.TIDY.value)
    phase = xp.where(learning.has_searched_enough(state, box), phase, Phase.SEARCH.value)
    return xp.where(counts.surveys_due > 0, Phase.SURVEY.value, phase)


def _fence(state: State, box: Box) -> tuple[Array, Array]:
    """Within reach of x0 and of the best fit, and with their signs, but for linear parameters."""
    xp, x0, roles = namespace(state.key), state.scales.x0, state.roles
    known = xp.stack([x0, xp.where(xp.isfinite(state.leader.score), state.leader.x, x0)])
    ends = xp.concatenate([known * WARY_REACH, known / WARY_REACH])
    is_free = roles.linear | roles.is_phase | state.scales.is_log | ~box.wide | ~(abs(x0) > 0)
    return xp.where(is_free, -np.inf, ends.min(0)), xp.where(is_free, np.inf, ends.max(0))


def _finishing(state: State, box: Box, empty: Plan) -> Plan:
    xp, size = namespace(state.key), len(empty.probes)
    has_value = xp.isfinite(state.leader.score)

    def proposed() -> tuple[Array, Array]:
        given = state.copy, *state.searched_first(box), state.roles, state.scales, box
        points, is_useful = copies.proposals(*given)
        chosen = xp.argsort(~is_useful, stable=True)[:size]
        return padded(points[chosen], 0, size - len(chosen)), is_useful[chosen].sum()

    is_tidying, settles = (state.is_in(phase) & has_value for phase in (Phase.TIDY, Phase.SETTLE))
    probes, n_probes = either(is_tidying, proposed, lambda: (empty.probes, 0))
    steps = xp.full(len(state.is_blind), _STEPS_OF_THE_LAST)
    best = np.full(len(empty.jobs.best), np.nan, state.copy.dtype)
    jobs = empty.jobs._replace(count=settles.astype(np.int32), steps=steps, best=best)
    return empty._replace(probes=probes, n_probes=n_probes, jobs=jobs)
