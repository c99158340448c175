"""How many digits a black box has, which sets the step of its finite differences.

As in Moré and Wild's "Estimating computational noise" (2011), high differences along a short line
lose the function and keep the noise.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxms._base.arrays import Array
from jaxms._base.packed import Packed, number
from jaxms._objective.differences import size_at
from jaxms._space.box import Box

LINE_POINTS, _ORDER = 6, 4
# Spacings, as shares of each variable's size. The next is tried while most values are tied. The
# first already crosses float32's rounding, and the last that of three or four printed digits.
_SPACINGS = 1e-7, 1e-5, 1e-3
# A constraint whose noise is missed cannot be met, so its line is longer.
_LONG_LINE = 12
MOST_CALLS_FOR_CONSTRAINTS = len(_SPACINGS) * _LONG_LINE
_ROUNDED = 1e-14  # of its value, which `Limits` allows for already
# Relative noise below this is float64's own, after some cancellation.
_EXACT = 1e-11
# Above this a function is rough, and left to the evolution strategy: for one value, for residuals.
_ROUGH = 1e-5, 1e-2
# So many lines may be tied throughout before the function is taken for flat or stepped.
_MOST_TIED_LINES = 6
# The noise in a value is given as this many standard deviations.
_DEVIATIONS = 6


class Noise(Packed):
    """Checkpoints store this row, so its order is fixed."""

    relative: Array = number()  # 0 for an exact function
    deviation: Array = number()  # of each output
    score: Array = number(np.nan)  # of the best point when it was measured
    tied_lines: Array = number(0, int)

    @property
    def is_present(self) -> bool:
        return bool(self.relative > 0)

    def is_due(self, score: float) -> bool:
        """At first, and for a noisy function whenever the best value has changed its size."""
        if np.isnan(self.score):
            return True
        is_open = self.is_present or 0 < self.tied_lines < _MOST_TIED_LINES
        return bool(is_open and float(self.score) - float(score) > min(abs(self.score), abs(score)))

    def line(
        self, centre: np.ndarray, units: np.ndarray, box: Box, count: int = LINE_POINTS
    ) -> np.ndarray:
        """Points that are equally spaced to the last bit, inside the box."""
        size = size_at(centre, units)
        grain = np.spacing(2 * np.maximum(np.abs(centre), size))
        uneven = 1 + 0.3 * np.cos(np.arange(len(centre)))
        step = np.ceil(_SPACINGS[self.tied_lines % len(_SPACINGS)] * uneven * size / grain) * grain
        step = np.where(box.upper - centre > centre - box.lower, step, -step)
        points = np.round(centre / grain) * grain + np.arange(1, count + 1)[:, None] * step
        return box.clip(points.astype(centre.dtype))

    def measured(self, outputs: np.ndarray, score: float, squares: bool) -> "Noise":
        """What the outputs along `line` show, at a best point of this score."""
        nothing = Noise.of(float, score=score)
        if not np.isfinite(outputs).all():
            return Noise.of(
                float,
                score=score,
                tied_lines=len(_SPACINGS) * (1 + self.tied_lines // len(_SPACINGS)),
            )
        changes = np.diff(outputs, axis=0)
        moving = changes.any(axis=0)
        is_last = (self.tied_lines + 1) % len(_SPACINGS) == 0
        if not moving.any() or (not is_last and np.mean(changes[:, moving] != 0) < 0.5):
            return Noise.of(
                float, score=score if is_last else np.nan, tied_lines=self.tied_lines + 1
            )
        deviation = _rms(_deviations(outputs[:, moving]))
        spacing = _SPACINGS[self.tied_lines % len(_SPACINGS)]
        size = max(_rms(outputs[:, moving]), _rms(changes[:, moving]) / spacing)
        if not _EXACT < deviation / size < _ROUGH[squares]:
            return nothing
        return nothing.replace(relative=deviation / size, deviation=deviation)

    def in_value(self, values: np.ndarray, rows: int, squares: bool) -> np.ndarray | None:
        if not self.is_present:
            return None
        if squares:
            noise = self.deviation * (2 * np.sqrt(values) + rows * self.deviation)
        else:
            noise = np.maximum(self.deviation, self.relative * abs(values))
        return np.where(np.isfinite(values), _DEVIATIONS * noise, 0)


def noise_of_constraints(
    call: Callable[[np.ndarray], np.ndarray], centre: np.ndarray, units: np.ndarray, box: Box
) -> np.ndarray:
    """For each, the share of the variables' sizes that is lost in its noise; 0 if it is exact."""
    found: Array = np.nan
    for lines, spacing in enumerate(_SPACINGS):
        values = call(Noise.of(float, tied_lines=lines).line(centre, units, box, _LONG_LINE))
        changes = np.diff(values, axis=0)
        deviations = _deviations(values)
        deviations *= deviations > _ROUNDED * abs(values).max(axis=0)
        shares = _DEVIATIONS * deviations * spacing / abs(changes).mean(axis=0)
        found = np.where(np.isnan(found) & ((changes != 0).mean(axis=0) > 0.5), shares, found)
        if not np.isnan(found).any():
            break
    return np.where(found < _ROUGH[True], found, 0)


def _deviations(outputs: np.ndarray) -> np.ndarray:
    high = np.diff(outputs, _ORDER, axis=0)
    return np.sqrt(np.mean(high**2, axis=0) / math.comb(2 * _ORDER, _ORDER))


def _rms(array: np.ndarray) -> float:
    return np.sqrt(np.mean(array**2))
