"""What is known of a stack from the curves that have been fitted: where its fits lie, how to
compute them, and how well a curve is fitted as a rule."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxms._fit.bases import Bases
from jaxms._fit.search import Search
from jaxms._fit.stack import verdicts
from jaxms._fit.stack.backend import StackBackend
from jaxms._fit.stack.best_fits import BestFits
from jaxms._fit.stack.block import Block
from jaxms._fit.stack.library import Library
from jaxms._fit.survey import survey
from jaxms._space.box import finite

# Probes in a set, by the parameters that are searched; and if each curve must compute its own.
_PROBES, _OWN_PROBES = (16, 256, 512, 1024), 256
_REMEMBERED = 2048  # fits
IN_DOUBT, POOR = 3.0, 6.0  # a fit is, from so much surprise on
# The surprises that a noisier pixel may have in its two signs, and the degrees of freedom it needs.
_FAR_NOISIER, _WHITE, _ENOUGH_TO_TELL = 25, 2.5, 20
# In float32: the decades from 1 that leave room for squares; the most that the signal may exceed
# the variance by, or other parameters inflate one's; and the errors by which it may move a fit.
_DECADES, _MOST_IN_FLOAT32, _ROUNDING = 12, 1e5, 0.01


@dataclass(frozen=True, eq=False)
class Stack:
    """What the driver needs of the user's call."""

    count: int
    read: Callable[[np.ndarray], Block]  # the curves of these numbers
    fit_alone: Callable[[Block], tuple[np.ndarray, Search]]  # one curve, as `curve_fit` would
    axes: Callable[[Block], list[np.ndarray]]  # its independent variables
    knows_noise: bool
    may_use_float32: bool


class Knowledge:
    """It begins with whole fits of the first curves of a sample, and sets up the backend.

    The library's fits are moved to the x of the very first.
    """

    def __init__(
        self,
        stack: Stack,
        backend: StackBackend,
        sample: Block,
        fits: np.ndarray,
        pilot: Search,
        random: np.random.Generator,
    ) -> None:
        self.stack, self.backend, self.random = stack, backend, random
        self.first = sample.rows([0])
        whole, scales = pilot.views.rough.unlimited(), pilot.views.scales
        lower, upper = finite(sample.lower.min(axis=0), sample.upper.max(axis=0))
        whole = replace(whole, box=whole.box._replace(lower=lower, upper=upper))
        near = pilot.confined(whole, pilot.state.structure, fits)
        bases = near.box.clip(np.vstack([fits[0], pilot.state.bases]))
        structure = survey(Bases.at(near, bases), whole, scales).exact_within(whole.box)
        if max(len(sample.lower), len(sample.upper)) > 1:  # a disguise has held only for the walls
            structure = structure.plain()
        structure = structure._replace(
            roughness=max(structure.roughness, pilot.state.structure.roughness)
        )
        self.library = library = Library(pilot, whole, structure, fits[0], random)
        self.usual = np.zeros((2, 0))  # the `signs` of fits that have a signal
        self.follows = np.zeros((0, fits.shape[1]))
        if sample.x is not None:
            self.follows = _followers(fits, self._centres(sample.rows(np.arange(len(fits)))))

        backend.structure, backend.walls, backend.is_far = structure, whole.box, whole.is_far
        probes = _PROBES[min(library.is_searched.sum(), len(_PROBES) - 1)]
        backend.probes_a_set = probes if sample.x is None else min(probes, _OWN_PROBES)
        if stack.may_use_float32 and self._suits_float32(pilot, fits[0]):
            backend.dtype = np.float32

    def _suits_float32(self, pilot: Search, fit: np.ndarray) -> bool:
        """Whether it has the range and the digits for the pilot's curve and its fit."""
        best, first = pilot.state.best.fit, self.first
        rows, variance = best.unit_rows()[0], best.value / len(best.misfits)
        inflation = np.linalg.inv(
            rows @ rows.T + 0.1 / _MOST_IN_FLOAT32 * np.eye(len(rows))
        ).diagonal()
        signal = pilot.views.rough.sizes.spread**2 / variance
        is_in_range = (abs(np.log10([variance, *abs(fit[fit != 0])])) < _DECADES).all()
        if not (
            is_in_range
            and max(inflation[rows.any(axis=1)].max(initial=0), signal) < _MOST_IN_FLOAT32
        ):
            return False
        rounding = np.nan_to_num(self.backend.rounding_in_float32(first.x, fit) * first.weights)
        return bool(np.sum(rounding**2) < _ROUNDING**2 * variance)

    def forked(self, random: np.random.Generator) -> "Knowledge":
        """One that learns by itself from here on. Arrays are replaced and never changed, so they
        can be shared."""
        own = copy.copy(self)
        own.backend, own.library = copy.copy(self.backend), copy.copy(self.library)
        own.random = own.library.random = random
        return own

    def _centres(self, block: Block) -> np.ndarray:
        axes = (self.stack.axes(block.rows([i])) for i in range(block.size))
        return np.array([[axis.mean() for axis in own] for own in axes])

    def best_fits(self, block: Block) -> BestFits:
        shifts = np.zeros((block.size, self.follows.shape[1]))
        if self.follows.any():
            shifts = (self._centres(block) - self._centres(self.first)) @ self.follows
        return BestFits(self.backend, self.library, block, shifts, self.stack.knows_noise)

    def _surprises(self, best: BestFits) -> np.ndarray:
        own = verdicts.signs(best.fits, best.baseline)
        usual = self.usual if self.usual.size else np.nan_to_num(own)
        return verdicts.surprise(own, usual, best.baseline)

    def is_poor(self, best: BestFits) -> np.ndarray:
        """Residuals that are only larger than usual, and plainly white, are a noisier pixel."""
        size, correlation = self._surprises(best)
        is_white = (abs(correlation) < _WHITE) & (best.baseline.dof >= _ENOUGH_TO_TELL)
        is_noisier = is_white & (size < _FAR_NOISIER) & (not self.stack.knows_noise)
        return (_together(size, correlation, best) > POOR) & ~is_noisier

    def surprise(self, best: BestFits) -> np.ndarray:
        """In standard deviations, how much worse each curve is fitted than the usual one."""
        size, correlation = self._surprises(best)
        return _together(size, correlation, best)

    def learn(self, best: BestFits) -> None:
        """From fits that are final, or as good as they can be made for now."""
        rows = np.flatnonzero(best.has_signal & ~best.baseline.is_saturated)
        rows = self.random.permutation(rows)[: _REMEMBERED // 2]
        signs = verdicts.signs(best.fits, best.baseline)[:, rows]
        self.usual = np.concatenate([signs, self.usual], axis=1)[:, :_REMEMBERED]
        good = best.in_the_library(rows[self.surprise(best)[rows] < IN_DOUBT])
        self.library.remember(good, _REMEMBERED)

    def learn_anew(self, best: BestFits) -> None:
        """From the sample, in place of what it showed before."""
        self.usual, self.library.known = self.usual[:, :0], self.library.known[:0]
        self.learn(best)
        self.library.learn_symmetries()


def _followers(fits: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Which parameters move with the middle of each axis of x, as a peak's place does when each
    curve is a window of its own. The answer is 1 or 0, of shape (axes, n)."""
    spreads = (fits[:, None] - centres[..., None]).std(axis=0)
    is_best = spreads == spreads.min(axis=0)
    return 1.0 * (is_best & (is_best.cumsum(axis=0) == 1) & (spreads < 0.5 * fits.std(axis=0)))


def _together(size: np.ndarray, correlation: np.ndarray, best: BestFits) -> np.ndarray:
    both = np.maximum(np.maximum(size, correlation), (size + correlation) / np.sqrt(2))
    return np.where(np.isfinite(best.fits.value), both, np.inf)
