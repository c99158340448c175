"""What a fit leaves unexplained, and how much each of its terms is needed."""

from typing import NamedTuple

import numpy as np

from jaxms._fit import patterns
from jaxms._fit.descent import Descent
from jaxms._fit.objective import Objective
from jaxms._fit.starts.spectrum import Axes
from jaxms._fit.steps import Projected
from jaxms._fit.structure import MANY_TERMS, Coefficients, Structure
from jaxms._space.box import Box

_NEEDED = 36  # variances that the fit would lose without a term
# A parameter is idle if its size changes the curve by less than this share of the noise; and loose
# if it is less than this share of its error.
_IDLE, _LOOSE = 3e-3, 0.5
_ENOUGH_TO_TELL = 15  # degrees of freedom
# Residuals alone are exact within so many times the model's error of what a parameter does.
_ROUNDINGS = 300
_BLURS = 30  # times what the model's error does to a value, within which two are level


class Linearized(NamedTuple):
    """A fit with a row for each parameter: its column if it is solved for, and else its slope."""

    x: np.ndarray
    value: float
    misfits: np.ndarray
    rows: np.ndarray

    @classmethod
    def unknown(cls, x: np.ndarray) -> "Linearized":
        return cls(x, np.float64(np.inf), np.zeros(1), np.zeros((len(x), 1)))

    def moved(self, descent: Descent, x: np.ndarray, misfits: np.ndarray) -> "Linearized":
        """To where this descent has ended. The rows of what it held stay as they are."""
        objective, own = descent.objective, descent.coefficients
        value = descent.objective.noise.value(misfits)
        rows = self.rows + np.zeros_like(misfits)
        if own is not None:
            rows[own.which] = own.columns(objective.curves(own.at_corners(x[None])))[0][:, 0]
        if len(descent.searched):
            here = Projected(x[None], value, misfits[None], [], None)
            rows[descent.searched] = descent.slopes(here, descent.first_differences(x[None]))[0][
                :, 0
            ]
        return Linearized(x, value, misfits, np.where(np.isfinite(rows), rows, 0))

    def slopes(self, structure: Structure, box: Box) -> np.ndarray:
        """By the parameters themselves."""
        if not structure.is_disguised:
            return self.rows
        own, rows = Coefficients(structure, box), self.rows.copy()
        rows[own.which] = own.slopes(self.x[None], rows[own.which, None])[:, 0]
        return rows

    def unit_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """And their lengths."""
        size = abs(self.rows).max(axis=1, keepdims=True)
        rows = self.rows / np.where(size > 0, size, 1)
        length = np.linalg.norm(rows, axis=1, keepdims=True)
        return rows / np.maximum(length, 1), (size * length)[:, 0]

    def span(self) -> np.ndarray:
        """Orthonormal rows, for all that the fit could absorb by moving a little."""
        rows = self.unit_rows()[0]
        rows = rows[rows.any(axis=1)]
        sizes, directions = np.linalg.eigh(rows @ rows.T)
        return (directions[:, sizes > 1e-10] / sizes[sizes > 1e-10] ** 0.5).T @ rows

    def heights(self, own: Coefficients) -> np.ndarray:
        """The length of what each column adds to the curve, with its sign."""
        heights = np.zeros(len(self.x))
        heights[own.which] = own.of(self.x[None])[:, 0] * self.unit_rows()[1][own.which]
        return np.nan_to_num(heights)

    def effects(self, descent: Descent) -> np.ndarray:
        """What its own size of each searched parameter does to the curve, in units of the noise."""
        structure, box = descent.structure, descent.objective.box
        sizes = np.where(box.wide & (self.x != 0), abs(self.x), box.width)
        effects = self.unit_rows()[1] * np.where(
            structure.turn > 0, structure.turns_at(self.x), sizes
        )
        is_searched = np.isin(np.arange(len(self.x)), descent.searched) & ~structure.is_edge
        return np.where(is_searched, effects / np.sqrt(self.value / len(self.misfits)), np.inf)

    def inverse(self) -> np.ndarray:
        """Of the unit rows' triangular factor. Its rows' lengths are the parameters' errors."""
        rows = self.unit_rows()[0]
        return np.linalg.inv(np.linalg.qr(np.vstack([rows.T, 1e-13 * np.eye(len(rows))]), "r"))

    def worth(self, own: Coefficients, terms: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """What the fit would lose without each term, once the others had made up for it."""
        heights = self.heights(own)
        parts = (np.linalg.lstsq(inverse[term], heights[term], 1e-15)[0] for term in terms)
        return np.array([part @ part for part in parts])


def _rounding(objective: Objective, structure: Structure, fit: Linearized) -> float:
    """What the model's own errors may change of the fit's value."""
    (length, _, exact), box, precision = objective.sizes, objective.box, structure.precision
    error = structure.roughness * (length or np.sqrt(fit.value))
    if not length:  # residuals alone, whose data are about as long as what a parameter does
        effects = np.sort(fit.unit_rows()[1] * np.where(box.wide, abs(fit.x), box.width))
        length = effects[effects > 0][: (np.count_nonzero(effects) + 1) // 2].max(initial=0)
        exact = (min(_ROUNDINGS * precision, 10 * precision + 1e-6) * length) ** 2
    return exact + _BLURS * max(error, precision * length) * np.sqrt(fit.value / len(fit.misfits))


class Diagnosis(NamedTuple):
    fit: Linearized
    exact: float  # a value that is only rounding
    has_pattern: bool  # in the residuals
    is_misfit: bool  # and a plain one
    is_explained: bool  # nothing is left to find: the residuals are noise, and each term is needed
    worth: np.ndarray  # of each term
    peaks: np.ndarray  # frequencies that a wave may have
    is_idle: np.ndarray  # of each parameter

    @classmethod
    def unknown(cls, n: int) -> "Diagnosis":
        none = np.zeros(0)
        return cls(
            Linearized.unknown(np.zeros(n)), 0.0, False, False, False, none, none, np.zeros(n, bool)
        )

    @property
    def is_exact(self) -> bool:
        return bool(self.fit.value <= self.exact)

    @classmethod
    def of(cls, descent: Descent, axes: Axes, x: np.ndarray, misfits: np.ndarray) -> "Diagnosis":
        objective, structure, own = descent.objective, descent.structure, descent.coefficients
        fit, noise = Linearized.unknown(x).moved(descent, x, misfits), objective.noise
        terms = structure.terms()
        exact = _rounding(objective, structure, fit)
        series = axes.in_order(noise.loss.applied(noise.residuals(misfits)))
        has_pattern = fit.value > exact and patterns.has_pattern(series)
        is_misfit = has_pattern and patterns.autocorrelation(series) > patterns.MISFIT
        inverse, effects = fit.inverse(), fit.effects(descent)
        worth = fit.worth(own, terms, inverse) if own is not None and len(terms) else np.zeros(0)
        whole = (objective.sizes.spread**2 or np.inf) - fit.value
        dof = len(misfits) - len(x)
        is_needed = min([whole, *worth]) * dof > _NEEDED * fit.value
        # A fit on a plateau or in an endless valley is often the limit of a better one elsewhere.
        is_needed &= (
            len(terms) >= MANY_TERMS or (effects > _LOOSE * np.linalg.norm(inverse, axis=1)).all()
        )
        is_explained = fit.value <= exact or (
            not has_pattern
            and dof >= _ENOUGH_TO_TELL
            and is_needed
            and not patterns.hints_at_one(series)
        )
        peaks = np.zeros(0)
        if structure.is_wave.any():
            peaks = axes.peaks(misfits)
            if own is not None:  # and those that its waves have taken, or should have
                waves = structure.changes[structure.is_wave].any(axis=0)[own.which]
                bare = axes.peaks(misfits - (own.of(x[None])[:, 0] * waves) @ fit.rows[own.which])
                peaks = np.ravel(list(zip(peaks[:3], bare, strict=False)))
        flags = bool(has_pattern), bool(is_misfit), bool(is_explained)
        return cls(fit, exact, *flags, worth, peaks, ~(effects > _IDLE))
