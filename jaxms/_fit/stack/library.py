"""The probes for a stack of curves: like the fits that are known, or drawn as for a single fit."""

import functools

import numpy as np

from jaxms._fit.copies import Copies
from jaxms._fit.descent import Descent
from jaxms._fit.objective import Objective, Points
from jaxms._fit.search import Search
from jaxms._fit.starts.moves import hopped
from jaxms._fit.starts.values import Values
from jaxms._fit.structure import Structure

# A near probe is a known fit whose values have each moved by about this share of the known ones.
# In this share of them, one value is any of the known ones.
_JITTER, _CROSSED = 0.05, 0.5
# The ranks, as shares, between which values are spread evenly. Chance makes the known ones lumpy.
_KNOTS = np.array([0, 0.005, 0.02, *np.linspace(0.05, 0.95, 16), 0.98, 0.995, 1])
_BEYOND = 0.1  # the share of their range by which such a value may lie outside it
# The odds that a far probe changes no value, one, two or all; and the share that come from a hop.
_CHANGES, _HOPPED = (0.25, 0.45, 0.2, 0.1), 0.3
# So many points are looked at for a wave's next minimum, which may lose this share of the signal.
_ALONG_A_COMB, _NEARLY_AS_DEEP = 96, 0.3
# Copies draw the same curve to this share of it. They are tried on so many fits.
_SAME_CURVE, _TRIED = 1e-6, 12


class Library:
    """`pilot` has searched one curve, whose x is the library's, and found the `first` fit. Its
    `objective` has walls around the limits of all curves."""

    def __init__(
        self,
        pilot: Search,
        objective: Objective,
        structure: Structure,
        first: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        self.pilot, self.objective, self.structure = pilot, objective, structure
        self.random = random
        self.box, self.known, self.kinds = objective.box, first[None], first[None]
        self.is_searched = ~structure.is_solved & (self.box.width > 0)
        self.symmetries, self.flips = np.zeros(0, int), np.zeros((0, len(first)), bool)

    @functools.cached_property
    def teeth(self) -> list[tuple[int, float]]:
        """The waves whose next minimum is nearly as deep as the first fit, as a fringe's is; and
        how far off it lies in frequency."""
        structure, x, found = self.structure, self.kinds[0], []
        descent, flat = Descent(self.objective, structure), self.objective.sizes.spread**2
        for j in np.flatnonzero(structure.is_wave & self.is_searched):
            shifts = structure.step[j] / 3 * np.arange(_ALONG_A_COMB)
            points = np.tile(x, (_ALONG_A_COMB, 1))
            points[:, j] = structure.inverted(j, structure.inverted(j, x[j]) + shifts)
            values = descent.probe(self.box.clip(points))[1]
            is_dip = (values[1:-1] < values[2:]) & (values[1:-1] < values[:-2])
            is_dip &= values[1:-1] - values[0] < _NEARLY_AS_DEEP * (flat - values[0])
            found += [(j, shift) for shift in shifts[1:-1][is_dip][:1]]
        return found

    def add_kind(self, fit: np.ndarray) -> None:
        """One that no probe led to. It is never forgotten."""
        self.kinds = np.concatenate([self.kinds, fit])

    def remember(self, fits: np.ndarray, most: int) -> None:
        known = np.concatenate([fits, self.known])[:most]
        self.known = known if len(known) else self.kinds

    def near(self, count: int, has_known: bool) -> np.ndarray:
        """The known fits if asked for, and as many more as it takes. Values move by rank, which
        keeps their signs and suits any scale."""
        random, (size, n) = self.random, self.known.shape
        known = np.concatenate([self.kinds, self.known])[: count * has_known]
        shape, ordered = (count - len(known), n), np.sort(self.known, axis=0)
        own = self.known.argsort(axis=0).argsort(axis=0)[random.integers(size, size=shape[0])]
        ranks = own + random.normal(0, _JITTER * size + 0.3, shape)
        is_crossed = self._chosen(shape[0], 1) & (random.random((shape[0], 1)) < _CROSSED)
        ranks = np.where(is_crossed, random.uniform(0, size - 1, shape), ranks)
        knots = np.unique((size - 1) * _KNOTS // 1).astype(int)
        more = np.transpose([np.interp(ranks[:, j], knots, ordered[knots, j]) for j in range(n)])
        # Where no fit is known yet, ranks have no room.
        low, high = ordered[[size // 50, -1 - size // 50]]
        anywhere = self.box.clip(low + (high - low) * random.uniform(-_BEYOND, 1 + _BEYOND, shape))
        goes_anywhere = is_crossed & (random.random(shape) < 0.5) & (anywhere * more > 0)
        return random.permutation(np.concatenate([known, np.where(goes_anywhere, anywhere, more)]))

    def far(self, count: int, doubtful: np.ndarray) -> np.ndarray:
        """Known and doubtful fits with some values drawn anew."""
        random, structure, views = self.random, self.structure, self.pilot.views
        n = self.known.shape[1]
        doubtful = np.concatenate([doubtful[np.isfinite(doubtful).all(axis=1)], self.kinds[:1]])
        others = [random.choice(fits, count // 4) for fits in (doubtful, self.kinds)]
        bases = random.choice(np.concatenate([self.near(count, False), *others]), count)
        box = self.pilot.confined(self.objective, structure, self.kinds).box
        values = Values(
            structure, views.scales, box, views.axes, 0 * self.pilot.state.earned, random
        )
        values.best = self.kinds[0]
        drawn, sweep = values.drawn(np.arange(n), count)[1], values.sweep
        # Far beyond the end of its sweep, a wave is an alias.
        ratio = abs(drawn / sweep.at(sweep.count))
        is_alias = structure.is_wave & np.where(structure.is_period, ratio < 1, ratio > 1)
        drawn = np.where(is_alias, sweep.at(random.random((count, n)) * sweep.count), drawn)
        moved = hopped(bases, random.uniform(-0.9, 1.5, (count, n)), structure, views.scales, box)
        drawn = box.clip(np.where(random.random((count, n)) < _HOPPED, moved, drawn))
        changes = self._chosen(count, random.choice([0, 1, 2, n], (count, 1), p=_CHANGES))
        # A new frequency is of no use with the old phase.
        has_new_wave = (changes & structure.is_wave).any(axis=1, keepdims=True)
        changes |= has_new_wave & ((structure.turn > 0) | structure.is_delay)
        return np.where(changes, drawn, bases)

    def _chosen(self, count: int, how_many: int | np.ndarray) -> np.ndarray:
        """Flags for so many of the parameters that are searched, in each of `count` rows."""
        keys = self.random.random((count, len(self.is_searched))) + ~self.is_searched
        return self.is_searched & (keys.argsort(axis=1).argsort(axis=1) < how_many)

    def copies(self, p0: np.ndarray | None = None) -> Copies:
        scales = self.pilot.views.scales
        return Copies(
            self.structure, scales if p0 is None else scales._replace(x0=p0), self.box, False
        )

    def learn_symmetries(self) -> None:
        """Which of the proposals for a copy hold for this model, and which linear parameters they
        negate. They are tried on the least natural of the known fits, and on some others."""
        copies, objective, fits = self.copies(), self.objective, self.known
        worst = np.argsort(-copies.penalty(fits))[: _TRIED // 2]
        fits = fits[np.unique([*worst, *range(min(len(fits), _TRIED // 2))])]
        holding, tried = np.zeros((2, copies.proposals(fits[0]).shape[0]))
        flips = np.zeros((len(tried), fits.shape[1]), bool)
        for fit, curve in zip(fits, objective.curves(Points(fits))[0], strict=True):
            points = copies.proposals(fit)
            is_inside = (self.box.clip(points) == points).all(axis=1)
            is_tried = copies.differ(points, fit, 0.01).any(axis=1) & is_inside
            if is_tried.any():
                found = Descent(objective.of_curve(curve), self.structure).project(points[is_tried])
                own = np.flatnonzero(is_tried)[
                    holds := found.value <= _SAME_CURVE**2 * len(curve) * curve.var()
                ]
                tried, holding[own] = tried + is_tried, holding[own] + 1
                flips[own] = np.isclose(found.x[holds], -fit, 1e-3, 0) & self.structure.is_solved
        # Anything holds for a term that has vanished, so most of the fits must agree.
        new = np.setdiff1d(np.flatnonzero(holding > 0.7 * tried), self.symmetries)
        self.symmetries = np.concatenate([self.symmetries, new])
        self.flips = np.concatenate([self.flips, flips[new]])

    def natural_copies(self, fits: np.ndarray, p0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the fits that seem to have a more natural copy, and those copies."""
        if len(self.symmetries) == 0 or len(fits) == 0:
            return np.zeros(0, int), fits[:0]
        copies, points = self.copies(p0[:, None]), self.copies().proposals(fits, self.symmetries)
        points = copies.turned(np.where(self.flips, -points, points))
        gains = copies.gain(points, fits[:, None]) * (self.box.clip(points) == points).all(axis=2)
        rows = np.flatnonzero(gains.max(axis=1) > 0)
        return rows, points[rows, gains[rows].argmax(axis=1)]
