"""The samples that `Adaptive` remembers, in search coordinates."""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, concatenate, namespace, take
from jaxms._base.kernels import ranks
from jaxms._space.box import Box
from jaxms._space.constraints import infeasible_floor
from jaxms.local._protocol import slack, value_tolerance
from jaxms.local._searches import Solutions

# A value is noisy if its error is this share of its distance from most samples' values.
_NOISY = 1e-3


class Samples(NamedTuple):
    """The latest uniform samples, newest first. An empty slot scores infinity."""

    points: Array
    scores: Array
    used: Array

    @classmethod
    def empty(cls, count: int, n: int, dtype: np.dtype) -> "Samples":
        return cls(np.zeros((count, n), dtype), np.full(count, np.inf, dtype), np.ones(count, bool))

    def on_plateau(self, ends: Solutions) -> Array:
        """Whether two samples or more are level with each of these."""
        xp, gaps = namespace(self.scores), abs(self.scores - ends.score[:, None])
        spread = xp.where(xp.isfinite(gaps), gaps, 0).max(axis=1)
        tolerance = value_tolerance(ends.score, slack(ends.score, spread))
        return (gaps <= tolerance[:, None]).sum(axis=1) > 1

    def in_noise(self, ends: Solutions) -> Array:
        """Whether each of these knows its value so roughly that agreeing shows little."""
        is_known = self.scores <= infeasible_floor(self.scores.dtype)
        is_blurred = _NOISY * abs(self.scores - ends.score[:, None]) < ends.ftol[:, None]
        return 2 * (is_blurred & is_known).sum(axis=1) > is_known.sum()

    def depth(self, scores: Array) -> Array:
        """How far each of these lies below the next feasible sample, or 0."""
        xp, rises = namespace(scores), self.scores - scores[..., None]
        is_above = (rises > 0) & (self.scores <= infeasible_floor(self.scores.dtype))
        return xp.where(is_above.any(axis=-1), xp.where(is_above, rises, np.inf).min(axis=-1), 0)

    def share_infeasible(self) -> Array:
        xp, dtype = namespace(self.scores), self.scores.dtype
        is_known = xp.isfinite(self.scores)
        count = (is_known & (self.scores > infeasible_floor(dtype))).sum()
        return (count / xp.maximum(is_known.sum(), 1)).astype(dtype)

    def untied(self, count: Array) -> Array:
        """How many of the newest `count` have a finite value that no other has."""
        xp = namespace(self.scores)
        alone = (self.scores == self.scores[:, None]).sum(axis=1) == 1
        return (alone & xp.isfinite(self.scores) & (xp.arange(len(alone)) < count)).sum()

    def without_those_near(self, point: Array, box: Box) -> "Samples":
        """Less the nearer half of them."""
        xp = namespace(self.scores)
        is_known = xp.isfinite(self.scores)
        gaps = xp.where(is_known, box.squared_gap(self.points, point), np.inf)
        is_near = 2 * ranks(gaps) < is_known.sum()
        return Samples(self.points, xp.where(is_near, np.inf, self.scores), self.used | is_near)

    def with_new(self, points: Array, scores: Array, count: Array) -> "Samples":
        """The first `count` of these take the place of the oldest."""
        xp = namespace(self.scores)
        size = len(self.scores)
        new = Samples(points[:size], scores[:size], ~xp.isfinite(scores[:size]))
        index = xp.arange(size)
        return take(concatenate(new, self), xp.where(index < count, index, index - count + size))
