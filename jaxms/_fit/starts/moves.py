"""A round's starts. Each is the best of some tries, which keep part of a known fit."""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, namespace
from jaxms._base.enums import IntEnum
from jaxms._base.random import golden_sequence
from jaxms._fit.starts.scales import Scales
from jaxms._fit.starts.values import STRETCH, Values
from jaxms._fit.structure import Structure
from jaxms._space.box import Box

# Tries for each search: so many, and so many more for each parameter that is searched.
_TRIES, _TRIES_A_PARAMETER, _MOST_TRIES = 6, 6, 64
# The share of moves that begin from the best fit. The rest take the next best ever more rarely.
_FROM_THE_BEST = 0.65
# How many parameters change together, and how often they are not neighbours.
_SIZES, _SCATTERED = np.array([1, 1, 1, 2, 2, 2, 3, 3, 4]), 0.25
_HOPS = 0.03, 1.5  # a hop changes each value by up to this share of itself, at least and at most
_WHOLE_TERMS = 0.6  # the share of redraws that take one
_GUESSED = 0.25  # the share of later draws that keep the user's guesses, if only some have one
_OF_ONE_FAMILY = 0.7
_ON_PEAKS, _REVIVALS = 48, 64  # tries
# The share of a wave's scans with a new value of another parameter, which may have made up for it.
_WITH_ANOTHER = 0.25
_NEARBY, _TEETH = 24, 96  # tries in a scan beside the best fit: of a place, and of a wave


class Move(IntEnum):
    """Up to the sweep, a search finds anew what it has drawn."""

    BLIND = 0  # draw all
    REDRAW = 1
    PEAKS = 2  # of the spectrum
    SWEEP = 3
    HOP = 4
    EXCHANGE = 5  # two terms may have traded roles
    NEARBY = 6  # past a kink, an edge or a cycle in a gap
    RESUME = 7
    BUILD = 8  # term by term
    REPAIR = 9


_USUAL = np.array([Move.BLIND, Move.REDRAW, Move.HOP, Move.EXCHANGE])
# For few parameters that are searched, and for many, among which a blind start seldom succeeds.
_ODDS, _FEW, _MANY = np.array([[0.25, 0.55, 0.12, 0.08], [0.08, 0.55, 0.12, 0.25]]), 4, 10


class Tries(NamedTuple):
    points: np.ndarray
    families: np.ndarray  # of each value, or -1
    move: Move


def hopped(points: Array, shares: Array, structure: Structure, scales: Scales, box: Box) -> Array:
    """Each value moved by a share of its size."""
    xp, span = namespace(points, shares), scales.span.max()
    size = xp.where(structure.turn > 0, structure.turns_at(points) / 3, abs(points))
    # A place far from the origin moves by the span of x, not by its own size.
    size = xp.where(abs(points - scales.middle) < span, xp.minimum(size, span / 4), size)
    return box.clip(box.wrap(points + shares * xp.minimum(size, box.width / 4)))


class Moves:
    """`known` holds fits, the best first."""

    def __init__(
        self, values: Values, known: np.ndarray, terms: np.ndarray, blank: np.ndarray
    ) -> None:
        structure, self.random = values.structure, values.random
        self.values, self.known, self.blank = values, known, blank
        self.which = np.flatnonzero(~structure.is_solved & (values.box.width > 0))
        self.terms = terms[:, self.which]
        self.tries = min(_TRIES + _TRIES_A_PARAMETER * len(self.which), _MOST_TRIES)
        self.waves = np.flatnonzero(structure.is_wave)

    def usual(self, first: int, count: int) -> list[Tries]:
        """Unlike random draws, the golden sequence keeps even a few close to their shares."""
        k, (few, many) = len(self.which), _ODDS.cumsum(axis=1)[:, :-1]
        limits = few + (many - few) * np.clip((k - _FEW) / (_MANY - _FEW), 0, 1)
        moves = _USUAL[limits.searchsorted(golden_sequence(first + np.arange(count), float))]
        moves = np.where(
            (moves == Move.EXCHANGE) & (k < 3 - (len(self.terms) > 1)), Move.REDRAW, moves
        ) * bool(k and len(self.known))
        # With many tries, the one that is most like the known fit wins, and leads back to it.
        shares = np.where(moves == Move.BLIND, 1, 3 * self.random.random(count) ** 2)
        counts = np.where(
            moves < Move.HOP, 1 + (1 + self.tries * shares) * (k > 0), 1 + 2 * (moves == Move.HOP)
        ).astype(int)
        # A plateau can outscore the slopes of a narrow basin in every search. So with one or two
        # parameters, some searches choose among the tries of one family alone.
        edges = counts.cumsum()
        is_kept = self.random.random(count) < _OF_ONE_FAMILY / max(k, 1) ** 2
        is_kept &= self.values.box.wide[self.which].any()  # in a box, nearly all would be uniform
        like = np.where(
            is_kept.repeat(counts), (edges - counts).repeat(counts), np.arange(edges[-1])
        )
        families, drawn = self.values.drawn(self.which, edges[-1], like)
        return [
            self._made(Move(move), families[end - size : end], drawn[end - size : end])
            for move, size, end in zip(moves, counts, edges, strict=True)
        ]

    def _base(self) -> np.ndarray:
        if len(self.known) == 0:
            return self.blank
        return self.known[(self.random.geometric(_FROM_THE_BEST) - 1) % len(self.known)]

    def _made(self, move: Move, families: np.ndarray, drawn: np.ndarray) -> Tries:
        points = np.repeat(self._base()[None], len(drawn), axis=0)
        own = np.full(points.shape, -1)
        if move == Move.HOP:
            reach = _HOPS[0] * (_HOPS[1] / _HOPS[0]) ** self.random.random()
            shares, values = reach * self.random.uniform(-1, 1, points.shape), self.values
            points = hopped(points, shares, values.structure, values.scales, values.box)
        elif move == Move.EXCHANGE:
            points[:, self.which] = points[:, self.which[self._exchanged()]]
        else:
            chosen = self._some() if move == Move.REDRAW else np.ones(len(self.which), bool)
            move = Move.BLIND if chosen.all() else move
            points[:, self.which[chosen]] = drawn[:, chosen]
            own[:, self.which[chosen]] = families[:, chosen]
            guess = self.values.scales.x0
            if 0 < np.isnan(guess).sum() < len(guess) and (
                len(self.known) == 0 or self.random.random() < _GUESSED
            ):
                points = self.values.box.clip(np.where(np.isnan(guess), points, guess))
                own[:, ~np.isnan(guess)] = -1
        return Tries(points, own, move)

    def _size(self, most: int) -> int:
        return int(np.clip(_SIZES[self.random.integers(len(_SIZES))], 1, max(most, 1)))

    def _some(self) -> np.ndarray:
        random, k = self.random, len(self.which)
        if len(self.terms) > 1 and random.random() < _WHOLE_TERMS:
            return self.terms[random.integers(len(self.terms))]
        size, chosen = self._size(k - 1), np.zeros(k, bool)
        first = random.integers(k - size + 1)
        is_scattered = size > 1 and random.random() < _SCATTERED
        chosen[first : first + size - is_scattered] = True
        chosen[random.integers(k)] |= is_scattered
        return chosen

    def _exchanged(self) -> np.ndarray:
        random, order, k = self.random, np.arange(len(self.which)), len(self.which)
        if len(self.terms) > 1 and random.random() < _WHOLE_TERMS:
            one, other = map(np.flatnonzero, random.permutation(self.terms)[:2])
            one, other = one[: len(other)], other[: len(one)]
        else:
            size = self._size(k // 2)
            firsts = size * random.permutation(k // size)[:2] + random.integers(2) * (k % size)
            one, other = firsts[:, None] + np.arange(size)
        order[one], order[other] = other, one
        return order

    def _is_place(self, points: np.ndarray) -> np.ndarray:
        places = self.values.scales.places
        return (
            (points[..., None] > places.min(axis=1)) & (points[..., None] < places.max(axis=1))
        ).any(axis=-1)

    def _along(self, j: int, values: np.ndarray, move: Move) -> Tries:
        """The best fit with one parameter scanned. Phases and delays turn at random with a wave."""
        points, structure = np.repeat(self.known[:1], len(values), axis=0), self.values.structure
        points[:, j] = values
        turning = (structure.is_delay | (structure.turn > 0)) & ~structure.is_solved
        turning &= (structure.changes == structure.changes[j]).all(axis=1)
        if structure.is_wave[j] and turning.any():
            points[:, turning] = self.values.drawn(np.flatnonzero(turning), len(points))[1]
        others = np.setdiff1d(self.which, np.flatnonzero(turning | structure.is_wave))
        if structure.is_wave[j] and len(others) and self.random.random() < _WITH_ANOTHER:
            other = self.random.choice(others, 1)
            points[:, other] = self.values.drawn(other, 1)[1]
        return Tries(self.values.box.clip(points), np.full(points.shape, -1), move)

    def revived(self, is_idle: np.ndarray, searches: int) -> list[Tries]:
        """The best fit with new values for the parameters that do nothing in it."""
        which, found = np.flatnonzero(is_idle), []
        for _ in range(searches * is_idle.any()):
            points = np.repeat(self.known[:1], _REVIVALS, axis=0)
            families = np.full(points.shape, -1)
            families[:, which], points[:, which] = self.values.drawn(which, _REVIVALS)
            found.append(Tries(points, families, Move.REDRAW))
        return found

    def resumed(self, points: np.ndarray) -> list[Tries]:
        return [Tries(own[None], np.full((1, len(own)), -1), Move.RESUME) for own in points]

    def on_peaks(self, turn: int, searches: int) -> list[Tries]:
        waves = np.resize(
            np.roll(self.waves, turn), searches * bool(len(self.waves) and len(self.values.peaks))
        )
        return [self._along(j, self.values.on_peaks(j, _ON_PEAKS), Move.PEAKS) for j in waves]

    def swept(self, done: int, searches: int) -> list[Tries]:
        """The next stretches of a lap through each wave's frequencies, after so many stretches."""
        sweep, found = self.values.sweep, []
        lap = [(j, own) for j in self.waves for own in range(sweep.stretches[j])]
        for j, own in (lap[(done + i) % len(lap)] for i in range(min(searches, len(lap)))):
            steps = np.arange(own * STRETCH, min((own + 1) * STRETCH, sweep.count[j]))
            sizes = sweep.at(steps[:, None] + self.random.random())[:, j]
            found.append(
                self._along(j, self.values.signed(j, sizes, self.random.random()), Move.SWEEP)
            )
        return found

    def nearby(self, turn: int, searches: int) -> list[Tries]:
        """Beside the best fit, where a wave, a kink or an edge may have its next minima."""
        values, random, best, found = self.values, self.random, self.known[0], []
        structure, gap = values.structure, values.scales.gap.min()
        is_place = self._is_place(best) & ~structure.is_delay & (structure.turn == 0)
        which = np.intersect1d(self.which, np.flatnonzero(is_place | structure.is_wave))
        if structure.is_edge.any():
            moves = random.normal(size=(searches, 4 * _NEARBY, len(best))) * structure.is_edge
            moves *= np.where(is_place, gap, abs(best) / 300) * 30 ** random.random(
                (*moves.shape[:2], 1)
            )
            return [
                Tries(values.box.clip(best + own), np.full(own.shape, -1), Move.NEARBY)
                for own in moves
            ]
        for j in np.roll(which, -turn * searches)[:searches]:
            if structure.is_wave[j]:
                steps = np.arange(3, _TEETH // 2)
                shifts = structure.step[j] * np.append(steps, -steps)
                tried = structure.inverted(j, structure.inverted(j, best[j]) + shifts)
                tried = tried[(tried * best[j] > 0) & (abs(np.log(tried / best[j])) < 0.3)]
            else:
                places = np.unique(
                    values.scales.places[abs(values.scales.places - best[j]).min(axis=1).argmin()]
                )
                middles, own = (places[1:] + places[:-1]) / 2, places.searchsorted(best[j]) - 1
                away = abs(np.arange(len(middles)) - own)
                tried = middles[(away > 0) & (away <= _NEARBY // 2)]
            found += [self._along(j, tried, Move.NEARBY)] if len(tried) else []
        return found
