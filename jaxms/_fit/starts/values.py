"""New values for a fit's parameters: by what the survey has shown of each, or from the families."""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, namespace
from jaxms._fit import patterns
from jaxms._fit.starts import scales as families
from jaxms._fit.starts.scales import REACH, UNIFORMS, Family, Scales
from jaxms._fit.starts.spectrum import Axes
from jaxms._fit.structure import Structure
from jaxms._space.box import Box

# What a family's odds gain if it gives all the starts of a round, against first odds of about 1.
_LEARNING = 4.8
# The shares of a wave's draws that lie within its sweep, and of those, on a peak of the spectrum.
_IN_THE_SWEEP, _ON_A_PEAK = 0.7, 0.4
# With x so many spans from 0, this share of the draws are those of a feature.
_FAR, _A_FEATURE = 30, 0.2
_AT_A_PLACE = 0.8  # the share of a delay's draws
# Steps of a sweep for each gap in the span of x, which reach a little past Nyquist's frequency.
_STEPS_A_GAP, _FEWEST_STEPS, _MOST_STEPS = 2.5, 100, 20_000
# Uneven x tell apart far higher frequencies than as many even ones, but not without end.
_GAPS_A_ROW = 12
STRETCH = 256  # steps of a sweep, that one search starts from the best of
_POOR_PLACES, _AT_A_MISFIT = 64, 0.7
# A peak's frequency in what a parameter may count: cycles, radians or half cycles.
_UNITS = {False: (1, 1, 2 * np.pi, 2 * np.pi, np.pi, 0.5), True: (1, 1, 1, 1, 2 * np.pi, 0.5)}


class Sweep(NamedTuple):
    """Each wave's frequency from `first` on, in `count` steps."""

    first: Array
    step: Array
    count: Array
    is_period: np.ndarray

    @classmethod
    def of(cls, structure: Structure, scales: Scales, box: Box) -> "Sweep":
        xp, step, is_period = namespace(scales, box), structure.step, structure.is_period
        least, most = abs(box.clip(0 * box.size)), xp.maximum(abs(box.lower), abs(box.upper))
        first = xp.where(is_period, 1 / most, least)
        room = (xp.where(is_period, 1 / least, most) - first) / step
        gaps = xp.minimum((scales.span / scales.gap).max(), _GAPS_A_ROW * scales.places.shape[1])
        # With no phase to adjust, a wave far from the origin of x takes that much finer steps.
        has_phase = (structure.changes.sum(axis=1) > 1) | (
            structure.is_delay | (structure.turn > 0)
        ).any()
        # The place of an envelope is one too. The step then suits the span of x.
        has_company = ((structure.changes @ structure.changes.T) & ~structure.is_solved).sum(
            axis=1
        ) > 1
        has_phase = has_phase | (has_company & (abs(xp.log10(step * scales.span[0]) + 0.5) < 1.5))
        usual = xp.maximum(
            _STEPS_A_GAP * gaps * xp.where(has_phase, 1, scales.farness), _FEWEST_STEPS
        )
        # Whoever gives a box may well be looking beyond Nyquist's frequency.
        count = xp.where(box.wide | (room > _MOST_STEPS), xp.minimum(usual, room), room)
        count = xp.where(step > 0, xp.ceil(xp.minimum(count, _MOST_STEPS)), 0)
        return cls(first, step, count.astype(np.int32), is_period)

    @property
    def stretches(self) -> Array:
        return -(-self.count // STRETCH)

    def at(self, steps: Array) -> Array:
        """Each wave's own value, after so many steps."""
        frequency = self.first + self.step * steps
        return namespace(frequency).where(self.is_period, 1 / frequency, frequency)


def by_role(
    values: Array,
    u: Array,
    structure: Structure,
    sweep: Sweep,
    scales: Scales,
    box: Box,
    is_complex: bool,
) -> tuple[Array, Array]:
    """Values from the families, with most of those replaced of which a survey knows more; and
    which those are. `u` is of shape (3, ..., n)."""
    xp, (choice, share, side), places = namespace(values), u, scales.places[0]
    is_wave, is_phase = sweep.step > 0, (structure.turn > 0) & ~structure.is_delay
    turn = structure.turn.astype(values.dtype)
    phase = xp.clip(-turn / 2, box.lower, box.upper - turn) + share * turn
    wave = signed(sweep.at(share**2 * sweep.count), side, box.lower, box.upper, is_complex)
    own = xp.where(
        is_wave, wave, xp.where(is_phase, phase, places[(share * len(places)).astype(np.int32)])
    )
    # Far beyond its sweep and the gaps, a wave is an alias whose phase has lost its digits.
    frequency, x0 = (xp.where(sweep.is_period, 1 / abs(v), abs(v)) for v in (values, scales.x0))
    reach = xp.fmax(xp.maximum(sweep.first + sweep.step * sweep.count, 20 / scales.gap.min()), x0)
    odds = xp.where(box.wide & (frequency > REACH * reach), 1, _IN_THE_SWEEP)
    odds = xp.where(is_wave, odds, is_phase + _AT_A_PLACE * structure.is_delay)
    is_used = (choice < odds) & (box.clip(own) == own)
    return xp.where(is_used, own, values).astype(values.dtype), is_used


def signed(sizes: Array, side: Array, lower: Array, upper: Array, is_complex: bool) -> Array:
    """A complex wave differs from its negative."""
    is_negative = (upper <= 0) | ((side < 0.5) & is_complex & (lower < 0))
    return namespace(sizes, is_negative).where(is_negative, -sizes, sizes)


class Values:
    """For one round. `earned` is the share of good starts that each family has given."""

    def __init__(
        self,
        structure: Structure,
        scales: Scales,
        box: Box,
        axes: Axes,
        earned: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        self.structure, self.scales, self.box, self.axes = structure, scales, box, axes
        self.sweep, self.random = Sweep.of(structure, scales, box), random
        odds = families.first_odds(box)
        # Far from the origin of x, little shows of a model until a parameter is a place.
        odds[:, [Family.PLACE, Family.MISFIT]] *= 1 + np.log10(scales.farness).clip(0, 2)
        self.odds = odds * (1 + _LEARNING * earned / (odds + 0.5))
        self.best, self.poor, self.peaks = np.ones(1), scales.places, np.zeros(0)

    def beside(self, x: np.ndarray, misfits: np.ndarray, wants_peaks: Array = False) -> None:
        """From now on, with regard to this fit."""
        axes, is_searched = self.axes, ~self.structure.is_solved
        series = self.axes.in_order(misfits)
        self.best = x[is_searched] if is_searched.any() else x
        self.peaks = axes.peaks(misfits) if wants_peaks else self.peaks
        points = patterns.poor_points(series, _POOR_PLACES, self.random)
        if own := [axis for axis in axes.axes if len(axis) > 1][: len(self.scales.gap)]:
            own = own if axes.order is None else [axis[axes.order] for axis in own]
            self.poor = np.array([a[points * len(a) // series.shape[1]] for a in own], float)

    def drawn(
        self, which: np.ndarray, count: int, like: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The families, or -1, and the values of these parameters, as (count, parameters). Each row
        may take its families from the row that it is `like`."""
        u, box = self.random.random((UNIFORMS + 3, count, len(which))), self.box.of(which)
        u[0] = u[0] if like is None else u[0, like]
        structure = self.structure
        scales = self.scales._replace(x0=self.scales.x0[which], is_log=self.scales.is_log[which])
        kinds, values = families.drawn(
            scales, self.odds[which], u[:UNIFORMS], box, self.best, self.poor
        )
        if len(which) > 2:  # a sibling may be among the new values too
            others = self.random.permuted(values, axis=1) * 3 ** self.random.uniform(
                -1, 1, values.shape
            )
            is_used = (kinds == Family.SIBLING) & (u[-1] < 0.6) & (box.clip(others) == others)
            values = np.where(is_used, others, values)
        is_plain = ~(structure.is_wave | (structure.turn > 0) | structure.is_solved)[which]
        if scales.farness > _FAR and is_plain.sum() > 2:
            own = self._features(count, is_plain)
            is_used = (
                is_plain & (self.random.random((count, 1)) < _A_FEATURE) & (box.clip(own) == own)
            )
            kinds, values = np.where(is_used, -1, kinds), np.where(is_used, own, values)
        if (structure.is_wave | structure.is_delay | (structure.turn > 0))[which].any():
            roles = structure._replace(
                turn=structure.turn[which], is_delay=structure.is_delay[which]
            )
            sweep = Sweep(*(part[which] for part in self.sweep))
            values, has_role = by_role(
                values, u[UNIFORMS:], roles, sweep, scales, box, self.axes.is_complex
            )
            kinds[has_role] = -1
            for i in np.flatnonzero(sweep.count * len(self.peaks)):
                is_used = has_role[:, i] & (self.random.random(count) < _ON_A_PEAK)
                values[is_used, i] = self.on_peaks(which[i], is_used.sum())
        return kinds, box.clip(values)

    def _features(self, count: int, is_plain: np.ndarray) -> np.ndarray:
        """Rows with one place, and else values that all give one width: as lengths, as rates or as
        quality factors. Drawn apart, they would seldom make a feature that shows."""
        scales, random, k = self.scales, self.random, len(is_plain)
        widths = scales.gap[0] * (scales.span[0] / scales.gap[0]) ** random.random((count, 1))
        widths = widths * 2 ** random.uniform(-1, 1, (count, k))
        values = np.choose(
            random.integers(3, size=(count, 1)), [widths, 1 / widths, scales.far[0] / widths]
        )
        places = self.places_like(np.full(count, scales.middle))
        values[np.arange(count), random.choice(np.flatnonzero(is_plain), count)] = places
        return values

    def places_like(self, values: np.ndarray) -> np.ndarray:
        """For each value, a place on the axis that it lies nearest to, or NaN if far from all."""
        random, places, count = self.random, self.scales.places, len(values)
        away = abs(values[:, None] - places.mean(axis=1)) / self.scales.span
        poor, anywhere = (
            part[away.argmin(axis=1), random.integers(part.shape[1], size=count)]
            for part in (self.poor, places)
        )
        found = np.where(random.random(count) < _AT_A_MISFIT, poor, anywhere)
        return np.where(away.min(axis=1) < 1, found, np.nan)

    def on_peaks(self, j: int, count: int) -> np.ndarray:
        """Values of this wave near the peaks of the spectrum."""
        (rank, shift, side), is_period = self.random.random((3, count)), self.structure.is_period[j]
        peaks = self.peaks[(rank**2 * len(self.peaks)).astype(int)]
        peaks = (peaks + (shift - 0.5) / 4 / self.scales.span[0]) * self.random.choice(
            _UNITS[is_period], count
        )
        return self.signed(j, self.structure.inverted(j, peaks), side)

    def signed(self, j: int, sizes: np.ndarray, side: Array) -> np.ndarray:
        return signed(sizes, side, self.box.lower[j], self.box.upper[j], self.axes.is_complex)
