"""What is known of a stack from the curves that have been fitted: where its fits lie, how to
compute them, and how well a curve is fitted as a rule."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxms._drivers.stack import gauging, verdicts
from jaxms._drivers.stack.rivalry import Rivalry
from jaxms._engine.stack.backend import StackBackend
from jaxms._engine.stack.block import Block
from jaxms._methods.fitting.library import Library
from jaxms._methods.protocol import Hints
from jaxms._space.box import Space

# Probes in a set, by the parameters that are searched; and if each curve must compute its own.
_PROBES, _OWN_PROBES = (16, 256, 512, 1024), 256
_REMEMBERED = 2048  # fits
IN_DOUBT, POOR = 3.0, 6.0  # a fit is, from so much surprise on
# The surprises that a noisier pixel may have in its two signs, and the degrees of freedom it needs.
_FAR_NOISIER, _WHITE, _ENOUGH_TO_TELL = 25, 2.5, 20


@dataclass(frozen=True, eq=False)
class Stack:
    """What the driver needs of the user's call."""

    count: int
    read: Callable[[np.ndarray], Block]  # the curves of these numbers
    fit_alone: Callable[[Block], np.ndarray]  # one curve's parameters, by the method for fits
    axes: Callable[[Block], list[np.ndarray]]  # its independent variables
    periodic: np.ndarray | None
    is_complex: bool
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
        random: np.random.Generator,
    ) -> None:
        self.stack, self.backend, self.random = stack, backend, random
        self.first = first = sample.rows([0])
        p0 = first.p0[np.isfinite(first.p0).all(axis=1)]
        space = Space.between(sample.lower.min(0), sample.upper.max(0), None, stack.periodic)
        box = (space.sized_by(p0) if len(p0) else space).box
        hints = Hints(stack.axes(first), abs(first.y[0]), None, None, stack.is_complex, p0, None)
        is_wary = len(p0) > 0 and not backend.is_batched
        self._curves = functools.partial(_curves, backend, first)
        self.library = library = Library(self._curves, fits[0], hints, box, is_wary, random)
        self.usual = np.zeros((2, 0))  # the `signs` of fits that have a signal
        self.follows = np.zeros((0, fits.shape[1]))
        if sample.x is not None:
            self.follows = gauging.followers(fits, self._centres(sample.rows(np.arange(len(fits)))))

        backend.linear = tuple(library.roles.linear.tolist())
        probes = _PROBES[min(len(library.searched), len(_PROBES) - 1)]
        backend.probes_a_set = probes if sample.x is None else min(probes, _OWN_PROBES)
        backend.gauge = gauging.gauge_of(self._curves, fits[:1], box)
        if stack.may_use_float32 and gauging.suits_float32(backend, first, fits[0], box):
            backend.dtype = np.float32

    def forked(self, random: np.random.Generator) -> "Knowledge":
        """One that learns by itself from here on. Arrays are replaced and never changed, so they
        can be shared; and `_curves`, which keeps the first backend, serves only the sample."""
        own = copy.copy(self)
        own.backend, own.library = copy.copy(self.backend), copy.copy(self.library)
        own.random = own.library.random = random
        return own

    def _centres(self, block: Block) -> np.ndarray:
        axes = (self.stack.axes(block.rows([i])) for i in range(block.size))
        return np.array([[axis.mean() for axis in own] for own in axes])

    def rivalry(self, block: Block) -> Rivalry:
        shifts = np.zeros((block.size, self.follows.shape[1]))
        if self.follows.any():
            shifts = (self._centres(block) - self._centres(self.first)) @ self.follows
        return Rivalry(self.backend, self.library, block, shifts, self.stack.knows_noise)

    def _surprises(self, rivalry: Rivalry) -> np.ndarray:
        own = verdicts.signs(rivalry.fits, rivalry.baseline)
        usual = self.usual if self.usual.size else np.nan_to_num(own)
        return verdicts.surprise(own, usual, rivalry.baseline)

    def is_poor(self, rivalry: Rivalry) -> np.ndarray:
        """Residuals that are only larger than usual, and plainly white, are a noisier pixel."""
        size, likeness = self._surprises(rivalry)
        is_white = (abs(likeness) < _WHITE) & (rivalry.baseline.dof >= _ENOUGH_TO_TELL)
        is_noisier = is_white & (size < _FAR_NOISIER) & (not self.stack.knows_noise)
        return (_together(size, likeness, rivalry) > POOR) & ~is_noisier

    def surprise(self, rivalry: Rivalry) -> np.ndarray:
        """In standard deviations, how much worse each curve is fitted than the usual one."""
        size, likeness = self._surprises(rivalry)
        return _together(size, likeness, rivalry)

    def learn(self, rivalry: Rivalry) -> None:
        """From fits that are final, or as good as they can be made for now."""
        rows = np.flatnonzero(rivalry.has_signal & ~rivalry.baseline.is_saturated)
        rows = self.random.permutation(rows)[: _REMEMBERED // 2]
        signs = verdicts.signs(rivalry.fits, rivalry.baseline)[:, rows]
        self.usual = np.concatenate([signs, self.usual], axis=1)[:, :_REMEMBERED]
        good = rivalry.in_the_library(rows[self.surprise(rivalry)[rows] < IN_DOUBT])
        self.library.remember(good, _REMEMBERED)

    def learn_anew(self, rivalry: Rivalry) -> None:
        """From the sample, in place of what it showed before."""
        self.usual, self.library.known = self.usual[:, :0], self.library.known[:0]
        self.learn(rivalry)
        self.library.learn_symmetries()
        rivalry.regauge(gauging.gauge_of(self._curves, self.library.known, self.library.box))


def _curves(backend: StackBackend, first: Block, points: np.ndarray) -> np.ndarray:
    return np.where(first.weights > 0, backend.curves(first.x, points), 0)


def _together(size: np.ndarray, likeness: np.ndarray, rivalry: Rivalry) -> np.ndarray:
    both = np.maximum(np.maximum(size, likeness), (size + likeness) / np.sqrt(2))
    return np.where(np.isfinite(rivalry.fits.value), both, np.inf)
