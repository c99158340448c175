"""The search for a fit's best minimum: rounds of starts and descents, until nothing is left.

A round depends only on the `State` and the seed, so one that is cut short can be taken up again.
"""

import itertools
from dataclasses import replace

import numpy as np

from jaxms._base.status import SearchStatus
from jaxms._fit import aliases, report, settling, stopping
from jaxms._fit.bases import Bases, first_bases, precision_at
from jaxms._fit.copies import Copies, level_tolerance
from jaxms._fit.descent import Descent, Ends
from jaxms._fit.diagnosis import Diagnosis
from jaxms._fit.objective import Objective, Points
from jaxms._fit.starts.moves import Move, Moves, Tries
from jaxms._fit.starts.scales import REACH, Family
from jaxms._fit.starts.terms import ODD, Terms
from jaxms._fit.starts.values import Sweep, Values
from jaxms._fit.state import State
from jaxms._fit.structure import MANY_TERMS, Structure
from jaxms._fit.survey import survey, without_false_edges
from jaxms._fit.views import Views

# The searches of a round, if they cost little more than one, and otherwise. With more parameters
# than so many there are fewer.
_WIDTH, _NARROW, _AT_FULL_WIDTH = 16, 4, 12
# A round waits for its slowest search, so it gives each few steps, and one for each parameter.
_STEPS, _STEPS_IF_RESUMED = 16, 60
# A search ends when this share of its value is left to gain, and at most so many variances.
_TOLERANCE, _VARIANCES = 1e-7, 1e-3
_OUTCLASSING = 3  # a search that will plainly end above so many known minima is cut short
_KNOWN = 8  # fits, that moves begin from
# A gain of less than this share, and so many variances, does not renew the patience.
_SMALL_GAIN = 1e-4, 0.3
_SUBSETS, _NUMBERS_IN_SUBSETS = 128, 2**20  # at most, for a robust fit
_FADING = 0.8  # a round, of what the families have earned
_ROUGHEST = 1e-6  # a fit at which the model seems rougher is a wild one
# With differences of a model that is less exact than this, searches stall so many variances apart.
_SMOOTH, _STALLS = 1e-9, 0.2
# One build after another: its way, and whether it keeps the shape of the best fit's terms.
_BUILDS = (1, False), (1, False), (-1, False), (1, True), (0, False)
_A_LEAP = 0.7  # a repair that leaves less than this share of a misfit puts off the next build
# A repair counts as so many searches; or if a term's shape is odd, as fewer.
_A_REPAIR = 8, 2
# A repair is descended whole if it comes within so many variances of the best fit, or this share
# of one that is a plain misfit.
_PROMISING = 30, 0.2
# A fit near x0 that explains less than this share of the data's variance shows x0 to be no guide.
_EXPLAINED = 0.1
_GROSS = 0.2  # a misfit that leaves this share of it is not trusted, however many searches agree


class Search:
    """`kept` is how many searches and rounds the record must have room for."""

    def __init__(
        self, views: Views, key: np.ndarray, effort: float, width: int | None, kept: int = 0
    ) -> None:
        self.views, self.key, self.effort, self.kept = views, key, effort, kept
        self.width = width or (_WIDTH if views.rough.model.is_batched else _NARROW)
        self.state = State.first(views.x0, views.rough.model.precision, views.is_confined)
        self.random = np.random.default_rng(key)

    def run(self) -> State:
        while not self.state.is_done:
            self.round()
        return self.state

    @np.errstate(all="ignore")
    def round(self) -> None:
        state, whole = self.state, self.views.whole
        self.random = np.random.default_rng([*self.key, state.record.rounds])
        if len(state.given):
            ends = self._descend(
                Descent(self._confined(), state.structure), state.given, _STEPS_IF_RESUMED
            )
            self._enter(
                ends, np.full(len(ends.x), Move.BLIND if state.surveys == 0 else Move.RESUME)
            )
            state.given = state.given[:0]
        elif self._has_searched_enough():
            self._settle()
        else:
            if state.is_survey_due:
                self.survey()
            terms = state.structure.terms()
            # A round of moves costs as much as many repairs, the more the more terms there are.
            period = 2 + len(terms) ** 2 // 12
            if len(terms) >= MANY_TERMS and (state.builds == 0 or state.record.rounds % period):
                self._by_terms(terms)
            else:
                self._by_moves(terms)
            if state.idle >= self.width and not state.is_polished:
                self._polish()
        state.record = state.record.with_round(whole.lowest.value, whole.budget.calls, self.kept)

    @property
    def searched(self) -> int:
        return np.count_nonzero(~self.state.structure.is_solved & (self.views.rough.box.width > 0))

    def _has_searched_enough(self) -> bool:
        state, rough = self.state, self.views.rough
        lap = Sweep.of(state.structure, self.views.scales, rough.box).stretches.sum()
        is_gross = (
            state.best.is_misfit and state.best.fit.value > _GROSS * rough.sizes.spread**2 > 0
        )
        if not stopping.has_searched_enough(
            state, self.searched, lap, self.effort, is_gross or self._has_roots
        ):
            return False
        if state.is_confined and state.best.fit.value > (1 - _EXPLAINED) * rough.sizes.spread**2:
            state.is_confined, state.is_survey_due, state.idle = False, True, 0
            state.bases = state.bases[:0]
            return False
        return True

    @property
    def _has_roots(self) -> bool:
        """Residuals that vanish may be equations, whose every root is wanted."""
        return self.views.rough.sizes.length == 0 and self.state.best.is_exact

    def _confined(self) -> Objective:
        return self.confined(self.views.rough, self.state.structure, self.state.minima.x[:1])

    def confined(self, objective: Objective, structure: Structure, fits: np.ndarray) -> Objective:
        """Within reach of x0 and of these fits, and with their signs, where that is called for."""
        if not self.state.is_confined:
            return objective
        box, x0 = objective.box, self.views.scales.x0
        ends = np.concatenate([np.vstack([x0, fits]) * factor for factor in (REACH, 1 / REACH)])
        is_free = structure.is_solved | (structure.turn > 0) | ~box.wide | (x0 == 0)
        lower, upper = np.where(is_free, box[:2], box.clip(np.array([ends.min(0), ends.max(0)])))
        return replace(objective, box=box._replace(lower=lower, upper=upper))

    def copies(self) -> Copies:
        state, views = self.state, self.views
        return Copies(state.structure, views.scales, views.whole.box, views.rough.sizes.length == 0)

    def _values(self, objective: Objective) -> Values:
        state, views = self.state, self.views
        values = Values(
            state.structure, views.scales, objective.box, views.axes, state.earned, self.random
        )
        if len(state.minima.x):
            values.beside(state.best.fit.x, state.best.fit.misfits)
        values.peaks = state.best.peaks
        return values

    @np.errstate(all="ignore")
    def survey(self) -> None:
        """Around the best fit, and points at which most parameters have an effect."""
        state, views, objective = self.state, self.views, self._confined()
        if len(state.bases) == 0:
            values, every = self._values(objective), np.arange(len(objective.is_log))
            state.bases = first_bases(
                objective, views.scales, lambda count: values.drawn(every, count)[1], self.random
            )
        bases = objective.box.clip(np.vstack([state.minima.x[:1], state.bases]))
        if len(bases):
            bases = bases[: None if objective.model.is_batched else 3]
            found = survey(Bases.at(objective, bases), views.rough, views.scales)
            state.structure = state.structure.updated(found)
            state.is_survey_due, state.surveys = False, state.surveys + 1
            if len(state.minima.x):
                self._diagnose(state.minima.x[0])
            elif state.structure.is_wave.any():
                state.best = state.best._replace(peaks=views.axes.peaks(objective.y * np.ones(1)))

    def _diagnose(self, x: np.ndarray, misfits: np.ndarray | None = None) -> None:
        state, rough = self.state, self.views.rough
        misfits = rough.misfits(Points(x[None]))[0, 0] if misfits is None else misfits
        if not rough.model.has_slopes:
            roughness = precision_at(rough, x[None], misfits[None] + rough.y)[0]
            roughness = min(roughness, _ROUGHEST) if rough.sizes.length else roughness
            roughness = max(roughness, state.structure.precision)
            state.structure = state.structure._replace(roughness=np.float64(roughness))
        if state.structure.is_edge.any():
            near = Bases(rough, x[None], misfits[None] + rough.y, state.structure.roughness[None])
            state.structure = without_false_edges(near, state.structure, self.views.scales)
        state.best = Diagnosis.of(Descent(rough, state.structure), self.views.axes, x, misfits)

    def _descend(
        self, descent: Descent, starts: np.ndarray, steps: int, cutoff: float = np.inf
    ) -> Ends:
        tolerance = min(_TOLERANCE, _VARIANCES / np.size(descent.objective.y))
        return descent.run(starts, steps, tolerance, self.state.best.exact, cutoff)

    def _by_moves(self, terms: np.ndarray) -> None:
        state, minima, objective = self.state, self.state.minima, self._confined()
        blank = objective.box.clip(np.vstack([state.bases, np.ones(len(objective.is_log))])[0])
        moves = Moves(self._values(objective), minima.x[:_KNOWN], terms, blank)
        descent, k, turn = Descent(objective, state.structure), self.searched, state.record.rounds
        width = min(self.width, max(self.width * _AT_FULL_WIDTH // max(k, 1), 2))
        tries: list[Tries] = []
        if k and len(minima.x):
            tries += moves.nearby(turn, max(width // 6, 1)) + moves.on_peaks(turn, 1 + width // 16)
            if not state.best.is_explained or self._has_roots:
                tries += moves.revived(state.best.is_idle, width // 6)
                tries += (swept := moves.swept(state.swept, max(width // 4, 1)))
                state.swept += len(swept)
            tries += moves.resumed(minima.x[:_OUTCLASSING][minima.is_cut_off[:_OUTCLASSING]][:1])
        tries += moves.usual(turn * width, max(width - len(tries), 2) if k else 3)

        points, scores = descent.probe(np.concatenate([own.points for own in tries]))
        edges = itertools.pairwise(np.cumsum([0, *(len(own.points) for own in tries)]))
        chosen = [first + scores[first:end].argmin() for first, end in edges]
        families = np.concatenate([own.families for own in tries])[chosen, :, None]
        state.earned = _FADING * state.earned + (families == np.arange(len(Family))).mean(axis=0)
        cutoff = minima.value[_OUTCLASSING - 1] if len(minima.x) >= _OUTCLASSING else np.inf
        ends = self._descend(
            descent, self.copies().near_the_data(points[chosen]), _STEPS + k, cutoff
        )
        self._enter(ends, np.array([own.move for own in tries]))
        if state.minima.is_cut_off[:1].any():
            ends = self._descend(descent, state.minima.x[:1], _STEPS_IF_RESUMED)
            self._enter(ends, np.array([Move.RESUME]))

    def _by_terms(self, terms: np.ndarray) -> None:
        """A fit is built from nothing, and then repaired for as long as that gains."""
        state, best, objective = self.state, self.state.best, self._confined()
        # A build costs a few repairs, and is the likelier to mend a plain misfit.
        has_given_up = state.builds == 0 or state.repairs > len(terms) // 4 + 8 * (
            not best.is_misfit
        )
        is_build = len(state.minima.x) == 0 or (has_given_up and not best.is_explained)
        values, descent = self._values(objective), Descent(objective, state.structure)
        placing = Terms(objective, values, terms)
        if (
            not is_build
            and state.repairs == 1
            and not best.is_explained
            and len(starts := placing.exchanged(best.fit))
        ):
            ends = self._descend(descent, starts, _STEPS, best.fit.value)
            state.repairs = 0 if self._enter(ends, np.full(len(starts), Move.EXCHANGE)) else 2
            return
        if is_build:
            way, is_alike = _BUILDS[state.builds % len(_BUILDS)]
            if is_alike and len(state.minima.x):
                placing.keep_in_shape(best.fit)
            fit = placing.built(np.vstack([state.minima.x[:1], state.bases])[0], way)
            state.builds, state.repairs = state.builds + 1, 0
        else:
            fit = placing.repaired(best.fit, best.worth, not best.has_pattern)
            state.repairs += 1
        margin = _PROMISING[1] if best.is_misfit else _PROMISING[0] / len(fit.misfits)
        if is_build or fit.value < best.fit.value * (1 + margin):
            ends = self._descend(descent, placing.settled(fit), 2 * _STEPS, best.fit.value)
        else:
            ends = descent.ended(fit.x[None], fit.misfits[None], SearchStatus.OUTCLASSED)
        is_odd = best.is_explained and placing.oddness(best.fit).max() > ODD
        state.idle += _A_REPAIR[int(is_odd)] - 1
        has_gained = self._enter(ends, np.array([Move.BUILD if is_build else Move.REPAIR]))
        if has_gained and (not best.is_misfit or ends.value[0] < _A_LEAP * best.fit.value):
            state.repairs = 0

    def _by_aliases(self) -> bool:
        """Whether one of the best fit's has brought a gain that counts."""
        descent, best = Descent(self.views.rough, self.state.structure), self.state.best.fit
        teeth = aliases.teeth(descent, self.views.scales, best.x, best.value)[: self.width]
        starts = np.vstack([teeth, self.copies().aliases_within_limits(best.x)])
        moves = np.full(len(starts), Move.NEARBY)
        return len(starts) > 0 and self._enter(self._descend(descent, starts, _STEPS), moves)

    def _by_subsets(self) -> bool:
        """The same, of its linear parameters solved for on a few rows, which may hold no outlier
        (Rousseeuw, 1984). Under a loss that is not convex, those have many minima too."""
        descent, best = Descent(self.views.rough, self.state.structure), self.state.best.fit
        if descent.coefficients is None or self.views.rough.noise.loss.is_convex:
            return False
        rows, solved = len(best.misfits), len(descent.coefficients.which)
        count = int(np.clip(_NUMBERS_IN_SUBSETS // (rows * solved), 16, _SUBSETS))
        weights = self.random.permuted(
            np.tile(1.0 * (np.arange(rows) < solved), (count, 1)), axis=1
        )
        found = descent.project(np.tile(best.x, (count, 1)), weights)
        starts = found.x[np.argsort(found.value)[:_NARROW]]
        return self._enter(
            self._descend(descent, starts, _STEPS_IF_RESUMED), np.full(len(starts), Move.REDRAW)
        )

    def _enter(self, ends: Ends, moves: np.ndarray) -> bool:
        """Whether the ends have brought a gain that counts."""
        state, views, rows = self.state, self.views, ends.misfits.shape[1]
        before, lowest = state.minima.value[:1].min(initial=np.inf), ends.value.argmin()
        gain = before - (value := ends.value[lowest])
        if has_gained := gain > level_tolerance(value, rows, state.best.exact):
            self._diagnose(ends.x[lowest], ends.misfits[lowest])
            if views.rough is not views.whole:
                views.whole.values(ends.x[[lowest]])
        # Searches that agree on a flat line have left its other parameters where they began.
        box, structure = views.rough.box, state.structure
        is_idle = (ends.x == ends.x0) & (ends.x > box.lower) & (ends.x < box.upper)
        has_moved = ~(is_idle & ~structure.is_solved & ~structure.is_edge).any(axis=1)
        # Nor is a plateau or a saddle a minimum.
        is_stuck = ~has_moved & (ends.status == SearchStatus.CONVERGED)
        is_stuck &= (ends.value > 1.001 * min(before, value)) | (state.surveys == 0)
        counted = ends._replace(status=np.where(is_stuck, SearchStatus.STALLED, ends.status))
        is_new = (has_moved & (moves <= Move.SWEEP)) | (moves >= Move.BUILD)
        is_blind = is_new & np.isin(moves, (Move.BLIND, Move.BUILD))
        is_rough = structure.roughness > _SMOOTH and not views.rough.model.has_slopes
        level = state.best.exact + is_rough * min(before, value, 1e300) * _STALLS / max(rows, 40)
        state.minima = state.minima.with_ends(counted, is_blind, is_new, self.copies(), level)
        if views.rough is views.whole:
            state.record = state.record.with_runs(ends, self.kept)._replace(minima=state.minima)
        state.idle += np.count_nonzero(moves != Move.RESUME)
        state.is_polished &= views.rough is views.whole or not has_gained
        if not (has_gained and gain > min(_SMALL_GAIN[0], _SMALL_GAIN[1] / rows) * value):
            return False
        state.idle, state.swept_at_gain = 0, state.swept
        is_crowd = len(state.best.worth) >= MANY_TERMS and not structure.is_wave.any()
        is_unsure = structure.is_unseen.any()
        is_unsure |= state.surveys < 2 and not (state.best.is_explained or is_crowd)
        state.is_survey_due = state.surveys < (stopping.MOST_SURVEYS if is_unsure else 1)
        return True

    def _polish(self) -> None:
        """The view's best minima, on the whole data."""
        state, whole = self.state, self.views.whole
        starts = settling.rivals(state.minima, len(state.best.fit.misfits))
        descent = Descent(whole, state.structure)
        for start in (*starts, *(self.views.x0[:1] if state.record.searches == 0 else ())):
            ends = self._descend(descent, start[None], _STEPS_IF_RESUMED)
            flags = np.zeros(1, bool)
            minima = state.record.minima.with_ends(
                ends, flags, flags, self.copies(), whole.sizes.exact
            )
            state.record = state.record.with_runs(ends, self.kept)._replace(minima=minima)
        state.is_polished = True

    def _settle(self) -> None:
        """The last digits of the best fit, the natural copies, and the Jacobian."""
        state, whole = self.state, self.views.whole
        if len(state.minima.x) and self.views.rough.model.doubted(state.minima.x[0]):
            whole.model.is_batched, whole.lowest.value = False, np.inf
            first = State.first(self.views.x0, whole.model.precision, state.is_confined)
            first.record = first.record._replace(rounds=state.record.rounds)
            vars(state).update(vars(first))
            return
        if len(state.minima.x) and state.structure.is_wave.any() and self._by_aliases():
            return
        if len(state.minima.x) and self._by_subsets():
            return
        if not state.is_polished:
            self._polish()
        if len((minima := state.record.minima).x):
            exact = max(whole.sizes.exact, state.best.exact)
            minima = settling.settled(whole, self.copies(), minima, exact)
            state.record = state.record._replace(minima=minima)
            state.slopes = report.slopes_at(whole, state.structure, minima.x[0])
        state.is_done = True

    def natural(self, objective: Objective, x: np.ndarray) -> np.ndarray:
        exact = max(objective.sizes.exact, self.state.best.exact)
        return self.copies().natural(Descent(objective, self.state.structure), x, exact)
