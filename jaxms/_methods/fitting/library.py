"""The probes for a stack of curves: like the fits that are known, or drawn as for a single fit."""

from collections.abc import Callable

import numpy as np

from jaxms._methods.fitting import copies, survey, values
from jaxms._methods.fitting.method import FitRounds
from jaxms._methods.fitting.survey import Roles
from jaxms._methods.fitting.sweeps import Sweep
from jaxms._methods.protocol import Hints
from jaxms._objective.projection import linear_step, sketch
from jaxms._space.box import Box

_WIDTH, _SURVEYS = 16, 3
# A near probe is a known fit whose values have each moved by about this share of the known ones.
# In this share of them, one value is any of the known ones.
_JITTER, _CROSSED = 0.05, 0.5
# The ranks, as shares, between which values are spread evenly. Chance makes the known ones lumpy.
_KNOTS = np.array([0, 0.005, 0.02, *np.linspace(0.05, 0.95, 16), 0.98, 0.995, 1])
_BEYOND = 0.1  # the share of their range by which such a value may lie outside it
# The odds that a far probe changes no value, one, two or all; and the share that come from a hop.
_CHANGES, _HOPPED = (0.25, 0.45, 0.2, 0.1), 0.3
# Copies draw the same curve to this share of it. They are tried on so many fits.
_SAME_CURVE, _TRIED = 1e-6, 12


class Library:
    """`curves(points)` gives the model's rows at the x of `hints`. `first` is a fit of one curve.
    All is in the user's coordinates."""

    def __init__(
        self,
        curves: Callable[[np.ndarray], np.ndarray],
        first: np.ndarray,
        hints: Hints,
        box: Box,
        is_wary: bool,
        random: np.random.Generator,
    ) -> None:
        self.curves, self.box, self.random, n = curves, box, random, len(first)
        self.method = FitRounds(_WIDTH, n, is_wary)
        key = random.integers(2**32, size=2, dtype=np.uint32)
        self.state = self.method._informed(self.method._init(key, n, first.dtype), hints)
        self.known = self.kinds = first[None]
        self.symmetries, self.flips = np.zeros(0, int), np.zeros((0, n), bool)
        self._survey(first)

    @property
    def roles(self) -> Roles:
        return self.state.roles

    @property
    def searched(self) -> np.ndarray:
        return np.flatnonzero(self.state.is_searched(self.box))

    def _survey(self, fit: np.ndarray) -> None:
        method, box = self.method, self.box
        state = self.state._replace(leader=self.state.leader.replace(x=fit, score=0), copy=fit)
        for _ in range(_SURVEYS):
            state, probes = method.survey_probes(state, box)
            sketches = sketch(self.curves(probes), len(fit))
            roles = survey.learned(state.roles, probes, sketches, state.scales, box, method.is_wary)
            state = state._replace(roles=roles)
        self.state = state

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
        random, shape = self.random, (count, self.known.shape[1])
        doubtful = np.concatenate([doubtful[np.isfinite(doubtful).all(axis=1)], self.kinds[:1]])
        others = [random.choice(fits, count // 4) for fits in (doubtful, self.kinds)]
        bases = np.concatenate([self.near(count, False), *others])
        bases = random.choice(bases, count)
        u = random.uniform(1e-9, 1, (values.UNIFORMS, *shape))
        drawn = values.drawn(self.state, self.box, u, self.method.is_wary)[1]
        # Far beyond the end of its sweep, a wave is an alias.
        sweep, given = (
            Sweep.of(self.roles, self.state.scales, self.box),
            (self.roles, self.state.scales, self.box),
        )
        ratio = abs(drawn / sweep.at(1.0, *given))
        is_alias = (sweep.count > 0) & np.where(self.roles.is_period, ratio < 1, ratio > 1)
        drawn = np.where(is_alias, self.box.clip(sweep.at(u[1], *given)), drawn)
        hopped = values.hopped(bases, random.uniform(-0.9, 1.5, shape), self.state, self.box)
        drawn = np.where(random.random(shape) < _HOPPED, self.box.clip(hopped), drawn)
        changes = self._chosen(count, random.choice([0, 1, 2, shape[1]], (count, 1), p=_CHANGES))
        # A new frequency is of no use with the old phase.
        has_new_wave = (changes & (self.roles.step > 0)).any(axis=1, keepdims=True)
        changes |= has_new_wave & (self.roles.is_phase | self.roles.is_delay)
        return self.method.fenced(np.where(changes, drawn, bases), self.state, self.box)

    def _chosen(self, count: int, how_many: int | np.ndarray) -> np.ndarray:
        """Flags for so many of the parameters that are searched, in each of `count` rows."""
        is_searched = self.state.is_searched(self.box)
        keys = self.random.random((count, len(is_searched))) + ~is_searched
        return is_searched & (keys.argsort(axis=1).argsort(axis=1) < how_many)

    def learn_symmetries(self) -> None:
        """Which of the proposals for a copy hold for this model, and which linear parameters they
        negate. They are tried on the oddest of the known fits, and on some others."""
        fits = self.known
        oddest = np.argsort(-copies.oddness(fits, self.roles, self.state.scales))
        fits = fits[np.unique([*oddest[: _TRIED // 2], *range(min(len(fits), _TRIED // 2))])]
        points, is_useful = self._proposals(fits, self.state.scales.x0, None)
        is_useful &= ~np.isclose(points, fits[:, None], 0.01, 0).all(axis=2)
        is_useful[:, self.symmetries] = False
        owner, number = np.nonzero(is_useful)
        if len(owner) == 0:
            return
        wanted = self.curves(fits)[owner]
        points = self._projected(points[owner, number], wanted)
        gap = np.linalg.norm(self.curves(points) - wanted, axis=1)
        holds = gap <= _SAME_CURVE * np.linalg.norm(wanted - wanted.mean(1, keepdims=True), axis=1)
        flips = np.isclose(points, -fits[owner], 1e-3, 0) & self.roles.linear
        # Anything holds for a term that has vanished, so most of the fits must agree.
        holds &= (np.bincount(number, holds) > 0.7 * np.bincount(number))[number]
        new, first = np.unique(number[holds], return_index=True)
        self.symmetries = np.concatenate([self.symmetries, new])
        self.flips = np.concatenate([self.flips, flips[holds][first]])

    def _projected(self, points: np.ndarray, y: np.ndarray) -> np.ndarray:
        """With the linear parameters that come closest to `y`."""
        moves = np.diag(np.median(abs(self.known), axis=0) + 1e-300)[self.roles.linear]
        moved = points[:, None] + np.concatenate([0 * points[:1], moves])
        curves = self.curves(moved.reshape(-1, points.shape[1])).reshape(*moved.shape[:2], -1)
        return (
            points
            + linear_step(curves[:, 1:] - curves[:, :1], curves[:, 0] - y, -np.inf, np.inf) @ moves
        )

    def _proposals(self, fits: np.ndarray, p0: np.ndarray, numbers: np.ndarray | None) -> tuple:
        order, scales = self.state.searched_first(self.box), self.state.scales._replace(x0=p0)
        return copies.proposals(fits, *order, self.roles, scales, self.box, numbers)

    def natural_copies(self, fits: np.ndarray, p0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the fits that seem to have a more natural copy, and those copies."""
        if len(self.symmetries) == 0 or len(fits) == 0:
            return np.zeros(0, int), fits[:0]
        fits, p0 = np.asfortranarray(fits), np.asfortranarray(p0)  # NumPy's inner loops are long
        points, is_useful = self._proposals(fits, p0[:, None], self.symmetries)
        points = np.where(self.flips, -points, points)
        gains = np.where(is_useful, self.gain(points, fits[:, None], p0[:, None]), 0)
        rows = np.flatnonzero(gains.max(axis=1) > 0)
        return rows, points[rows, gains[rows].argmax(axis=1)]

    def gain(self, points: np.ndarray, fits: np.ndarray, p0: np.ndarray) -> np.ndarray:
        """Above 0 where a point is more natural than its fit."""
        return copies.is_more_natural(points, fits, self.roles, self.state.scales._replace(x0=p0))
