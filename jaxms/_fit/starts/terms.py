"""Fits of many terms, such as a spectrum's peaks: one term at a time is placed on what is left."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxms._base.linear import solve_positive
from jaxms._fit import patterns
from jaxms._fit.descent import Descent
from jaxms._fit.diagnosis import Linearized
from jaxms._fit.noise import Noise
from jaxms._fit.objective import Lowest, Objective
from jaxms._fit.starts.values import Values
from jaxms._fit.structure import MANY_TERMS, Coefficients

_CANDIDATES, _FOR_THE_FIRST = 128, 512
# A candidate is judged by what the others could not absorb of it, and this share of the rest.
_RIDGE = 0.02
_NEIGHBOURS = 3  # the terms that move with one
_STEPS, _STEPS_OF_A_BUILD, _TOLERANCE = 10, 4, 1e-3
# Of the logarithm of a candidate's values, about those of a like term. A first fit of one term to
# a crowd is too wide, so they lean to the smaller.
_SPREAD, _LEAN = 0.4, -0.3
_SIGN_KEPT = 0.7  # the share of repairs
# The weight of a misfit that the missing terms may yet explain; and the share of the terms that are
# placed with it.
_LACKING, _FROM_ONE_SIDE = 0.2, 0.4
ODD = 1.3  # see `oddness`
_PAIRS, _EXCHANGES = 64, 8  # of terms that are tried, and searched from
_SHAKEN = 5  # searches
# A term can do the work of two, or of a neighbour's flank, by taking an odd shape. So this share of
# the repairs keeps its values near those of its like: within so many median deviations, or this
# share of what makes another curve of it.
_IN_SHAPE, _DEVIATIONS, _OF_THE_REACH = 0.7, 2.5, 0.4


class OneSided(NamedTuple):
    """A loss for a fit that still lacks terms, which will all add to the curve on one `side`."""

    side: int
    name: str = "one-sided"
    is_convex: bool = True

    def weights(self, misfits: np.ndarray) -> np.ndarray:
        return np.where(misfits * self.side > 0, 1, _LACKING)

    def applied(self, misfits: np.ndarray) -> np.ndarray:
        return misfits * self.weights(misfits)


class Terms:
    """`terms` has a row of flags for each. It serves for one build or repair."""

    def __init__(self, objective: Objective, values: Values, terms: np.ndarray) -> None:
        self.objective, self.values, self.terms = objective, values, terms
        self.structure, self.random = values.structure, values.random
        self.coefficients = Coefficients(self.structure, objective.box)
        self.own = [np.flatnonzero(term & ~self.structure.is_solved) for term in terms]
        self.common = ~terms.any(axis=0)
        self.signs, self.box = np.zeros(terms.shape[1], int), objective.box
        self.has_moved, self.given = self.common, objective

    def keep_signs(self, fit: Linearized) -> None:
        """To that which most heights of this fit have."""
        is_alone = (self.terms & self.structure.is_solved).sum(axis=1) == 1
        is_height = self.terms[is_alone].any(axis=0) & (self.structure.factor < 0)
        sign = np.sign(np.sign(fit.heights(self.coefficients)[~self.common]).sum())
        self.signs = int(sign) * is_height

    def settled(self, fit: Linearized) -> np.ndarray:
        """A start for a descent of all its terms. Free signs would let two of them cancel."""
        descent = Descent(self.objective, self.structure, None, self.signs)
        return (
            descent.run(fit.x[None], _STEPS, _TOLERANCE / 10).x if self.signs.any() else fit.x[None]
        )

    def built(self, x: np.ndarray, way: int) -> Linearized:
        """From nothing but the values of the parameters that no term owns.

        Least squares would lift the background into a crowd of peaks, and bend the first terms to
        draw its gaps. So those are fitted from below; or as the `way` is 1, -1 or 0, from the side
        that the data stand out from, from the other, or from neither.
        """
        present = np.zeros(len(self.terms), bool)
        background = self.common & self.structure.is_solved
        fit = self._descended(self._emptied(Linearized.unknown(x), ~present), background, 0)
        side = way * patterns.side(self.values.axes.in_order(fit.misfits))
        side *= not self.structure.is_wave.any()
        if side:
            self._from_one_side(side)
            fit = self._descended(fit, background, _STEPS_OF_A_BUILD)
        for count, term in enumerate(self.random.permutation(len(self.terms)), 1):
            fit, present[term] = self._placed(fit, present, term, _STEPS_OF_A_BUILD), True
            if count == 1 and side:
                self.keep_signs(fit)
            if count >= _FROM_ONE_SIDE * len(self.terms):
                self._from_one_side(0)
        return fit

    def repaired(self, fit: Linearized, worth: np.ndarray, is_white: bool) -> Linearized:
        """Beginning with a term that is hardly missed, or whose shape is odd."""
        random, oddness = self.random, self.oddness(fit)
        by_worth = random.random() < (0.7 if oddness.max() < 1 else 0.3)
        suspects = np.argsort(worth if by_worth else -oddness)
        suspect = suspects[min(random.geometric(0.4), len(suspects)) - 1]
        if random.random() < _SIGN_KEPT:
            self.keep_signs(fit)
        if random.random() > _IN_SHAPE:
            return self._repaired(fit, suspect, is_white)
        self.keep_in_shape(fit)
        fit, self.box = self._repaired(fit, suspect, is_white), self.objective.box
        return self._descended(fit, self.has_moved, _STEPS)

    def exchanged(self, fit: Linearized) -> np.ndarray:
        """Starts with the values of two terms exchanged, if their shapes differ: a Gaussian may
        have taken a Lorentzian's peak."""
        pairs = [(a, b) for a, b in itertools.combinations(self.own, 2) if len(a) == len(b)]
        points = np.tile(fit.x, (len(pairs), 1))
        for point, (one, other) in zip(points, pairs, strict=True):
            point[one], point[other] = fit.x[other], fit.x[one]
        points = self.objective.box.clip(self.random.permutation(points)[:_PAIRS])
        if len(points) == 0:
            return points
        points, values = Descent(self.objective, self.structure).probe(points)
        order = np.argsort(values)
        return points[order[~np.isclose(values[order], fit.value, 1e-4, 0)][:_EXCHANGES]]

    def oddness(self, fit: Linearized) -> np.ndarray:
        """Of each term: above 1 if its shape is unlike that of its like."""
        centre, room = self._usual(fit)
        return (self.terms * np.nan_to_num(abs(fit.x - centre) / room)).max(axis=1)

    def keep_in_shape(self, fit: Linearized) -> None:
        (centre, room), box = self._usual(fit), self.objective.box
        lower, upper = box.clip(np.array([centre - room, centre + room]))
        self.box = box._replace(
            lower=np.where(room < np.inf, lower, box.lower),
            upper=np.where(room < np.inf, upper, box.upper),
        )

    def _usual(self, fit: Linearized) -> tuple[np.ndarray, np.ndarray]:
        """Each value's median among like terms, and how far from it they lie. A place and a wave
        may lie anywhere."""
        centre, room, structure = fit.x.copy(), np.full(len(fit.x), np.inf), self.structure
        for own in {len(own): i for i, own in enumerate(self.own)}.values():
            like, reach, place = self._like(fit, np.ones(len(self.terms), bool), own)
            if len(like) >= MANY_TERMS:
                which = np.array([part for part in self.own if len(part) == like.shape[1]])
                centre[which] = median = np.median(like, axis=0)
                deviation = np.median(abs(like - median), axis=0)
                room[which] = np.fmax(
                    _DEVIATIONS * deviation, _OF_THE_REACH * np.fmin(reach, abs(median))
                )
                room[which[:, place]] = np.inf
        is_free = structure.is_wave | structure.is_delay | (structure.turn > 0) | ~(room > 0)
        return centre, np.where(is_free, np.inf, room)

    def _repaired(self, fit: Linearized, suspect: int, is_white: bool) -> Linearized:
        random, count, shapes = self.random, len(self.terms), self._shapes(fit)
        nearness = shapes @ shapes[suspect] * (np.arange(count) != suspect)
        if random.random() < (0.5 if is_white else 0.15):
            return self._shaken(fit, shapes, np.append(suspect, np.argsort(-nearness)[:2]))
        if random.random() < 0.6:  # the others are taken from beside a misfit
            in_order = self.values.axes.in_order
            place = patterns.poor_points(in_order(fit.misfits), 1, random)[0]
            nearness = np.array([in_order(own)[0, place] for own in shapes])
        present = ~np.isin(
            np.arange(count), [suspect, *np.argsort(-nearness)[: random.integers(3)]]
        )
        if random.random() < 0.5:  # and those that are odd, which may be making up for each other
            worst = np.argsort(-(oddness := self.oddness(fit)))[: _NEIGHBOURS + 1]
            present[worst[oddness[worst] > ODD]] = False
        around = self._around(shapes, present, np.flatnonzero(~present))
        if self.signs.any() and random.random() < 0.5:
            heights = fit.heights(self.coefficients) * ~self.common
            self._from_one_side(np.sign(heights @ fit.unit_rows()[0].sum(axis=1)))
        fit = self._descended(self._emptied(fit, ~present), around, 2 * random.integers(3))
        for term in np.flatnonzero(~present):
            if np.count_nonzero(~present) == 1:
                self._from_one_side(0)
            fit, present[term] = self._placed(fit, present, term, _STEPS), True
        return fit

    def _from_one_side(self, side: int) -> None:
        """Its values are not the fit's, so it has a `Lowest` of its own."""
        one_sided = replace(self.given, noise=Noise(OneSided(side)), lowest=Lowest())  # type: ignore[arg-type]
        self.objective = one_sided if side else self.given

    def _shaken(self, fit: Linearized, shapes: np.ndarray, some: np.ndarray) -> Linearized:
        """These terms begin again with the usual shape, near their places."""
        starts, present = np.repeat(fit.x[None], _SHAKEN, axis=0), np.ones(len(self.terms), bool)
        for term in some:
            like, reach, place = self._like(fit, present, term)
            centre = np.where(
                np.arange(len(reach)) == place, fit.x[self.own[term]], np.median(like, axis=0)
            )
            starts[:, self.own[term]] = centre + self.random.normal(
                0, 0.3, (_SHAKEN, len(reach))
            ) * np.fmin(reach, abs(centre))
        free = self._around(shapes, present, some)
        return self._descended(fit, free, 2 * _STEPS, self.objective.box.clip(starts))

    def _like(
        self, fit: Linearized, present: np.ndarray, term: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """The values of the terms that seem to be like this one; the usual change of each that
        makes another curve of a term; and the one in which they differ most, as by their places."""
        like = [t for t in np.flatnonzero(present) if len(self.own[t]) == len(self.own[term])]
        if not like:
            return np.zeros((0, len(self.own[term]))), np.zeros(0), 0
        own, lengths = np.array([self.own[t] for t in like]), fit.unit_rows()[1]
        sizes = np.linalg.norm(self.terms[like] * fit.heights(self.coefficients), axis=1)
        reach = np.median(np.nan_to_num(sizes[:, None] / lengths[own]), axis=0)
        differences = np.median(abs(fit.x[own] - np.median(fit.x[own], axis=0)), axis=0)
        return fit.x[own], reach, int(np.nan_to_num(differences / reach).argmax())

    def _emptied(self, fit: Linearized, terms: np.ndarray) -> Linearized:
        own, gone = self.coefficients, self.terms[terms].any(axis=0)
        x = own.placed(
            fit.x[None], np.where(gone[own.which, None], own.origin[:, None], own.of(fit.x[None]))
        )[0]
        return fit._replace(x=x, rows=np.where(gone[:, None], 0, fit.rows))

    def _shapes(self, fit: Linearized) -> np.ndarray:
        """Where each term acts, as unit vectors."""
        shapes = (self.terms & self.structure.is_solved) @ fit.unit_rows()[0] ** 2
        return np.sqrt(shapes / np.maximum(shapes.sum(axis=1, keepdims=True), 1e-300))

    def _around(self, shapes: np.ndarray, present: np.ndarray, some: np.ndarray) -> np.ndarray:
        """The parameters of the terms that overlap these the most, and those that no term owns."""
        nearest = np.argsort(-shapes[some] @ (shapes.T * present), axis=1)[:, :_NEIGHBOURS]
        return self.common | self.terms[nearest[present[nearest]]].any(axis=0)

    def _descended(
        self, fit: Linearized, free: np.ndarray, steps: int, starts: np.ndarray | None = None
    ) -> Linearized:
        descent = Descent(replace(self.objective, box=self.box), self.structure, free, self.signs)
        starts = fit.x[None] if starts is None else starts
        starts = np.where(free, self.box.clip(starts), starts)
        self.has_moved = self.has_moved | free
        ends = descent.run(starts, steps, _TOLERANCE / len(self.terms))
        best = ends.value.argmin()
        return fit.moved(descent, ends.x[best], ends.misfits[best])

    def _candidates(self, fit: Linearized, present: np.ndarray, term: int) -> np.ndarray:
        """Drawn afresh, or like another term but for its place."""
        values, own, random, structure = self.values, self.own[term], self.random, self.structure
        like, _, place = self._like(fit, present, term)
        values.beside(fit.x, fit.misfits, structure.is_wave[own].any())
        count = _CANDIDATES if len(like) > 1 else _FOR_THE_FIRST
        drawn = values.drawn(own, count)[1]
        if len(like):
            alike = drawn[: count * 3 // 4]
            usual = random.choice(
                np.vstack([like, [np.median(like, axis=0)] * len(like)]), len(alike)
            )
            usual *= np.exp(random.normal(_LEAN, _SPREAD, usual.shape))
            # With few to compare, any of its values may be the place.
            places = random.integers(len(own), size=len(alike))
            places = np.where(random.random(len(alike)) < 2 / len(like), places, place)
            usual[np.arange(len(alike)), places] = values.places_like(like[0, places])
            has_role = (structure.is_wave | structure.is_delay | (structure.turn > 0))[own]
            alike[:] = np.where(has_role | np.isnan(usual), alike, usual)
        points = np.repeat(fit.x[None], count, axis=0)
        points[:, own] = self.box.of(own).clip(drawn)
        return points

    def _placed(self, fit: Linearized, present: np.ndarray, term: int, steps: int) -> Linearized:
        points = self._candidates(fit, present, term)
        alone = Descent(self.objective, self.structure, self.terms[term], self.signs)
        own = alone.coefficients
        assert own is not None
        if isinstance(self.objective.noise.loss, OneSided):
            points, values = alone.probe(points)
            points = points[[values.argmin()]]
        basis = own.columns(self.objective.curves(own.at_corners(points)))[0].swapaxes(0, 1)
        basis = basis / abs(basis).max(axis=-1, keepdims=True)
        span = fit.span()
        absorbed = (basis.reshape(-1, span.shape[1]) @ span.T).reshape(*basis.shape[:2], -1)
        gram = (1 + _RIDGE) * (basis @ basis.mT) - absorbed @ absorbed.mT
        pull = absorbed @ (span @ fit.misfits) - basis @ fit.misfits
        heights = solve_positive(gram + 1e-9 * np.eye(len(own.which)), pull)
        is_allowed = np.where(heights.T > 0, own.room[1] > 0, own.room[0] < 0).all(axis=0)
        best = np.nan_to_num(np.vecdot(heights, pull) * is_allowed).argmax()
        shapes = self._shapes(fit)
        shapes[term] = np.sqrt(np.nan_to_num(basis[best] ** 2).sum(axis=0))
        free = self.terms[term] | self._around(shapes, present, np.array([term]))
        return self._descended(fit, free, steps, points[[best]])
