"""The distinct ends of a fit's searches. Copies of a fit, which draw one curve, are one."""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, namespace
from jaxms._base.status import SearchStatus
from jaxms._fit.copies import Copies, level_tolerance
from jaxms._fit.descent import Ends

KEPT = 512
_SKETCH = 16  # numbers
_SAME_PLACE = 1e-7  # a share of each value, or of its box
SAME_CURVE = 30  # times the tolerance of their values, that the curves of one minimum may differ by


def sketch(misfits: Array) -> Array:
    """A few sums with random signs, which about keep distances (Charikar and others, 2002)."""
    xp, (count, rows) = namespace(misfits), misfits.shape
    signs = np.sign(np.sin(np.arange(1.0, rows + 1) ** 2)).astype(misfits.dtype)
    signed = xp.concatenate(
        [misfits * signs, xp.zeros((count, -rows % _SKETCH), misfits.dtype)], axis=1
    )
    return signed.reshape(count, -1, _SKETCH).sum(axis=1)


class Minima(NamedTuple):
    """The best first."""

    x: np.ndarray
    value: np.ndarray
    hits: np.ndarray  # searches that converged there
    blind: np.ndarray  # those of them whose starts owe nothing to a known fit
    redrawn: np.ndarray  # and those of which some part does not
    is_cut_off: np.ndarray  # all ran out of steps
    sketch: np.ndarray  # of the misfits, or NaN

    @classmethod
    def known(cls, x: np.ndarray, value: np.ndarray, hits: np.ndarray) -> "Minima":
        return cls(x, value, hits, 0 * hits, 0 * hits, hits < 0, np.full((len(x), _SKETCH), np.nan))

    @classmethod
    def empty(cls, n: int) -> "Minima":
        return cls.known(np.zeros((0, n)), np.zeros(0), np.zeros(0, int))

    def rows(self, index: np.ndarray | slice) -> "Minima":
        return Minima(*(part[index] for part in self))

    def with_best(self, x: np.ndarray, value: float, status: int) -> "Minima":
        """After a last search from it."""
        own = Minima(*(part.copy() for part in self))
        own.x[0], own.value[0] = x, value
        own.hits[0] = max(own.hits[0], status == SearchStatus.CONVERGED)
        return own

    def with_ends(
        self, ends: Ends, is_blind: np.ndarray, is_redrawn: np.ndarray, copies: Copies, exact: float
    ) -> "Minima":
        """Of two copies, the more natural one stays."""
        counts = (
            1 * (ends.status == SearchStatus.CONVERGED) * f for f in (1, is_blind, is_redrawn)
        )
        is_cut_off = ends.status == SearchStatus.MAX_STEPS
        new = Minima(ends.x, ends.value, *counts, is_cut_off, sketch(ends.misfits))  # type: ignore[call-arg]
        both = Minima(
            *map(np.concatenate, zip(self, new.rows(np.isfinite(new.value)), strict=True))
        )
        is_kept, penalty = np.ones(len(both.x), bool), copies.penalty(both.x)
        tolerances = level_tolerance(both.value, ends.misfits.shape[1], exact)
        for i in range(len(self.x), len(both.x)):
            for j in _same(both, i, is_kept, tolerances[i], copies, exact)[:1]:
                for part in (both.hits, both.blind, both.redrawn):
                    part[j] += part[i]
                lead = penalty[j] - penalty[i]
                if lead > 1e-3 or (lead > -1e-3 and both.value[i] < both.value[j]):
                    both.x[j], both.value[j], penalty[j] = both.x[i], both.value[i], penalty[i]
                is_kept[i], both.is_cut_off[j] = False, both.is_cut_off[j] & both.is_cut_off[i]
        both = both.rows(is_kept)
        return both.rows(np.argsort(both.value, stable=True)[:KEPT])


def _same(
    minima: Minima, i: int, is_kept: np.ndarray, tolerance: float, copies: Copies, exact: float
) -> np.ndarray:
    """The rows before this one that are the same minimum."""
    x, value = minima.x, minima.value
    if copies.has_roots:  # their values are rounding, which differs from root to root
        is_there = copies.are_together(x[:i], x[i], _SAME_PLACE) & is_kept[:i]
        if is_there.any():
            return np.flatnonzero(is_there)
    level = np.flatnonzero((abs(value[:i] - value[i]) <= tolerance) & is_kept[:i])
    if len(level) == 0:
        return level
    distances = np.square(minima.sketch[level] - minima.sketch[i]).sum(axis=1)
    is_other = (distances > SAME_CURVE * tolerance) | copies.are_apart(
        x[level], x[i], value[i] <= exact
    )
    return level[~is_other]
