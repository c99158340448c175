"""Of the fits that draw one curve, the natural one.

That is the nearest to the user's start. With none, it has positive widths, rates and heights, the
lowest alias, phases within half a turn of 0, and like terms in ascending order.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from jaxms._base.arrays import Array, by_precision, may_hold, namespace
from jaxms._fit import aliases
from jaxms._fit.bases import precision_at
from jaxms._fit.descent import Descent
from jaxms._fit.objective import Points
from jaxms._fit.starts.scales import Scales
from jaxms._fit.structure import Structure
from jaxms._space.box import Box

# Two searches end at one value within this share of it, in float32 and float64; but in float64
# within so many variances.
_LEVEL, _VARIANCES = (1e-4, 3e-6), 0.02
_MARGIN = 1e-4  # a copy is more natural if it has this much less of a penalty
_AN_ALIAS = 40  # the weight of a wave's size, so that a lower alias wins even if it is negative
_BASIN = 8  # steps of a sweep, within which a start has chosen its alias
_LONGEST_TERM, _MOST_PAIRED = 5, 12  # parameters
_MOST_PASSES, _STEPS = 30, 12


def level_tolerance(value: Array, rows: int, exact: Array) -> Array:
    dtype = getattr(value, "dtype", float)
    return by_precision(dtype, _LEVEL[0], min(_LEVEL[1], _VARIANCES / rows)) * value + exact


class Copies:
    """With `has_roots`, exact fits are told apart by their places, as roots of equations are."""

    def __init__(self, structure: Structure, scales: Scales, box: Box, has_roots: bool) -> None:
        self.structure, self.scales, self.box, self.has_roots = structure, scales, box, has_roots
        self.searched = np.flatnonzero(~structure.is_solved)

    def _frequencies(self, x: Array) -> Array:
        """In steps of a sweep."""
        return (
            namespace(x).where(self.structure.is_period, 1 / abs(x), abs(x)) / self.structure.step
        )

    def are_apart(self, others: Array, x: Array, is_exact: Array) -> Array:
        """Whether fits of one curve still count as several: aliases that the limits leave room
        for, and roots."""
        xp, box, are_apart = namespace(others, x), self.box, np.False_
        if may_hold(is_bounded := self.structure.is_wave & ~box.wide):
            own, theirs = (
                xp.sort(xp.where(is_bounded, self._frequencies(part), 0)) for part in (x, others)
            )
            are_apart = (abs(own - theirs) > _BASIN).any(axis=-1)
        if self.has_roots:
            are_apart |= is_exact & ~self.are_together(others, x, 1e-4)
        return are_apart

    def are_together(self, others: Array, x: Array, share: float) -> Array:
        xp, box = namespace(others, x), self.box
        size = xp.where(box.wide, abs(x) + abs(others) + 1e-6 * box.size, box.width)
        return (box.gap(others, x) <= share * size).all(axis=-1)

    def penalty(self, x: Array) -> Array:
        """The natural copy has the least."""
        xp, structure, scales = namespace(x, self.scales), self.structure, self.scales
        x0 = self.scales.x0
        low, high = scales.places[0].min(), scales.places[0].max()
        outside = 0.01 * xp.log1p(xp.maximum(xp.maximum(low - x, x - high), 0) / scales.span[0])
        cost = xp.where(
            structure.is_solved, x < 0, xp.where(structure.is_delay, 0, 2 * (x < 0)) + outside
        )
        if (is_phase := (structure.turn > 0) & ~structure.is_delay).any():
            turns = abs(x) / np.where(is_phase, structure.turn, 1)
            cost = xp.where(is_phase, 3 * (turns > 0.5) + 0.01 * xp.log1p(turns), cost)
        if (is_delay := (structure.turn > 0) & structure.is_delay).any():
            turns = abs(x - scales.middle) / structure.turns_at(x)
            cost = xp.where(is_delay, 0.01 * xp.log1p(turns), cost)
        if may_hold(xp.isfinite(x0)):
            size = xp.where(x0 == 0, 1, abs(x0))
            is_place = abs(x0 - scales.middle) < scales.span[0]
            size = xp.where(is_place, xp.minimum(size, scales.span[0]), size)
            size = xp.where(is_delay, structure.turns_at(x), size)
            cost = xp.where(xp.isfinite(x0), xp.log1p(abs(x - x0) / size), cost)
        if may_hold(structure.is_wave):
            steps = self._frequencies(x)
            is_chosen = abs(steps - self._frequencies(x0)) < _BASIN
            cost = cost + xp.where(structure.is_wave & ~is_chosen, _AN_ALIAS * xp.log1p(steps), 0)
        return cost.sum(axis=-1)

    def differ(self, points: Array, x: Array, share: float) -> Array:
        """By this share of each value; or of the span of x, as a place far from the origin may."""
        size = namespace(x, self.scales).minimum(abs(x), self.scales.span.max())
        return abs(points - x) > share * size

    def gain(self, points: Array, x: Array) -> Array:
        """Above 0 for a point that should take the place of x."""
        xp = namespace(points, x)
        # Between equals, the first value that differs decides, which puts like terms in order.
        differs = self.differ(points, x, 1e-3) & ~self.structure.is_solved
        leads = differs & (differs.cumsum(axis=-1) == 1)
        is_lower = (leads & (points < x)).any(axis=-1) & (differs.sum(axis=-1) > 1)
        in_order = xp.where(is_lower & ~xp.isfinite(self.scales.x0[..., 0]), _MARGIN, -_MARGIN)
        return self.penalty(x) - self.penalty(points) + in_order

    def turned(self, points: Array) -> Array:
        """With each phase nearest to the start's, or to 0, and each delay to the middle of x. The
        height of a phase that is solved for gets the start's sign."""
        xp, structure, x0 = namespace(points, self.box), self.structure, self.scales.x0
        box = self.box
        if not (structure.turn > 0).any():
            return points
        turns, has_height = structure.turns_at(points), structure.height >= 0
        is_height = np.isin(np.arange(len(has_height)), structure.height)
        flips = is_height & ((points < 0) != (x0 < 0)) & (box.clip(-points) == -points)
        points = (
            xp.where(flips, -points, points) + flips[..., structure.height] * has_height * turns / 2
        )
        centres = xp.where(xp.isfinite(x0), x0, self.scales.middle * structure.is_delay)
        first = xp.minimum(xp.maximum(centres - turns / 2, box.lower), box.upper - turns)
        moved = points - turns * ((points - first) // turns)
        return xp.where((structure.turn > 0) & (box.clip(moved) == moved), moved, points)

    def near_the_data(self, points: Array) -> Array:
        """A delay far outside x would turn its wave by many cycles with each step."""
        is_far = self.structure.is_delay & (abs(points - self.scales.middle) > self.scales.span[0])
        return (
            namespace(points).where(is_far, self.turned(points), points)
            if may_hold(is_far)
            else points
        )

    def proposals(self, x: Array, which: np.ndarray | slice = slice(None)) -> Array:
        """Points that may draw the same curve once the linear parameters are solved for, along the
        last axis but one. The changes are the same for any x, and `which` picks some."""
        orders, signs, turns = (part[which] for part in self._changes)
        return (signs * x[..., orders] + turns * self.structure.turns_at(x[..., None, :])).astype(
            x.dtype
        )

    @functools.cached_property
    def _changes(self) -> tuple[np.ndarray, ...]:
        """For each: where the values come from, their signs, and the turns that are added."""
        structure, which, n = self.structure, self.searched, len(self.structure.turn)
        flags, few = np.eye(n, dtype=bool), which[: _MOST_PAIRED * (len(which) <= _MOST_PAIRED)]
        turning = (
            (structure.is_wave | (structure.turn > 0)) & ~structure.is_solved & ~structure.is_delay
        )
        negated = [
            flags[0] & False,
            *flags[which],
            *(flags[i] | flags[j] for i, j in itertools.combinations(few, 2)),
        ]
        negated += [turning, *(turning | flags[few])] if turning.any() else []
        negated += [term & ~structure.is_solved for term in structure.terms()]
        same, plus, none = np.arange(n), np.ones(n), np.zeros(n)
        phases = flags[which[structure.turn[which] > 0]]
        changes = [(same, 1 - 2.0 * own, none) for own in np.unique(negated, axis=0)]
        changes += [(same, plus, own / 2) for own in phases]
        for order in self._exchanges():
            changes.append((order, plus, none))
            # The two widths of a tilted spot trade places with a quarter turn.
            is_pair = np.count_nonzero(order != same) == 2
            own = phases[~(phases & (order != same)).any(axis=1) & is_pair]
            changes += [(order, plus, way * flag / 4) for flag in own for way in (1, -1)]
        return tuple(map(np.array, zip(*changes, strict=True)))

    def _exchanges(self) -> Iterator[np.ndarray]:
        """Of two terms; and of any two runs of parameters, which may be terms with no height."""
        which, terms = self.searched, self._terms()
        pairs = list(itertools.combinations(terms if len(terms) <= _MOST_PAIRED else [], 2))
        pairs = [(one, other) for one, other in pairs if len(one) == len(other)]
        for size in range(1, 1 + _LONGEST_TERM * (len(which) <= _MOST_PAIRED)):
            runs = [which[first : first + size] for first in range(len(which) - size + 1)]
            pairs += [
                (run, other) for i, run in enumerate(runs) for other in runs[i + size :: size]
            ]
        for one, other in sorted({(tuple(a), tuple(b)) for a, b in pairs}):
            order = np.arange(len(self.structure.turn))
            order[[*one, *other]] = *other, *one
            yield order

    def _terms(self) -> list[np.ndarray]:
        return [np.flatnonzero(term & ~self.structure.is_solved) for term in self.structure.terms()]

    def _sorted(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Like terms, in ascending order or in that of the start."""
        terms, x0 = self._terms(), self.scales.x0
        for size in sorted({len(term) for term in terms}):
            own, point = np.array([term for term in terms if len(term) == size]), x.copy()
            order = np.argsort(x[own[:, 0]])
            point[own] = x[own[order[np.argsort(np.argsort(x0[own[:, 0]], stable=True))]]]
            yield point

    def aliases_within_limits(self, x: np.ndarray) -> np.ndarray:
        """Starts for those that the user's limits leave room for."""
        waves = self.structure.is_wave & ~self.box.wide
        found = (
            aliases.on_ticks(x, waves, self.structure, self.scales, way) for way in (True, False)
        )
        points = np.vstack([x, *itertools.chain(*found)])[1:]
        return self._with_phases(points[(self.box.clip(points) == points).all(axis=1)])

    def natural(self, descent: Descent, x: np.ndarray, exact: float) -> np.ndarray:
        """The most natural copy that can be found."""
        objective = descent.objective
        misfits = objective.misfits(Points(x[None]))[0]
        value, rows = objective.noise.value(misfits)[0], misfits.shape[1]
        # A fast alias can be lower by its own rounding.
        blur = 0.0
        if self.structure.is_wave.any():
            blur = (
                precision_at(objective, x[None], misfits + objective.y)[0] * objective.sizes.length
            )
        highest = (
            value
            + level_tolerance(value, rows, exact)
            + blur * (30 * np.sqrt(value / rows) + 10 * blur)
        )

        def holding(points: np.ndarray, values: np.ndarray) -> np.ndarray:
            """The most natural first."""
            points = self.turned(points[values <= highest])
            gains = self.gain(points, x)
            points = points[np.argsort(-gains)[: np.count_nonzero(gains > 0)]]
            return points[objective.values(points) <= highest]

        for _ in range(_MOST_PASSES):
            points = np.vstack([*self._sorted(x), self.proposals(x)])
            # A change that costs little may still turn a height's sign.
            is_useful = (self.gain(self.turned(points), x) > 0) | self._has_odd_height(x)
            points = points[is_useful & (self.box.clip(points) == points).all(axis=1)]
            found = holding(*descent.probe(points)) if len(points) else points
            if len(found) == 0:  # others must follow an alias, or an exchange of two shares
                points = np.vstack(
                    [
                        *aliases.on_ticks(
                            x, self.structure.is_wave, self.structure, self.scales, True
                        ),
                        points[self._is_exchange(points, x)][:3],
                    ]
                )
                points = self.near_the_data(points[(self.box.clip(points) == points).all(axis=1)])
                if len(points) == 0:
                    break
                ends = descent.run(self._with_phases(points), _STEPS, 1e-10, exact, highest, 1e-4)
                if len(found := holding(ends.x, ends.value)) == 0:
                    break
            whole = self._combined(x, found)[None]
            x = (*holding(*descent.probe(whole)), found[0])[0] if len(found) > 1 else found[0]
        return x

    def _has_odd_height(self, x: np.ndarray) -> bool:
        return bool(
            (
                self.structure.is_solved
                & (self.structure.height < 0)
                & (x * np.nan_to_num(self.scales.x0, nan=1) < 0)
            ).any()
        )

    def _is_exchange(self, points: np.ndarray, x: np.ndarray) -> np.ndarray:
        return (
            (np.sort(points) == np.sort(x)).all(axis=1)
            & (self.gain(points, x) > 0)
            & (len(self._terms()) < 2)
        )

    def _with_phases(self, points: np.ndarray) -> np.ndarray:
        """And each with the phases that are not solved for turned by a third, and by two."""
        turns = self.structure.turns_at(points) * ~self.structure.is_solved
        shares = (0, 1 / 3, -1 / 3)[: 3 if turns.any() and self.structure.is_wave.any() else 1]
        return self.box.clip(
            self.turned(np.concatenate([points + share * turns for share in shares]))
        )

    def _combined(self, x: np.ndarray, points: np.ndarray) -> np.ndarray:
        """As many at once as change different parameters."""
        whole, is_used = x, np.zeros(len(x), bool)
        for point in points:
            changes = self.differ(point, x, 1e-6)
            if not (changes & is_used).any():
                whole, is_used = np.where(changes, point, whole), is_used | changes
        return whole
