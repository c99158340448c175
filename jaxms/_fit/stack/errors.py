"""The errors of many fits at once, from a QR factorisation of each one's Jacobian."""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, namespace
from jaxms._fit.noise import Noise
from jaxms._fit.projection import orthonormalized
from jaxms._objective.counts import sigma_at

# A column is redundant if the others leave less than this share of it: one that is exact, in
# float32 and float64, and one from differences.
EXACT, DIFFERENCED = (1e-3, 1e-13), 3e-6
# What is left of such a column counts as this. A parameter is undetermined if more than the second
# share of it lies along that direction.
_NOTHING, _ALONG = 1e-30, 1e-4


class Factors(NamedTuple):
    """With a row for each fit."""

    upper: Array  # (fits, n, n) R of the Jacobian with unit columns
    lengths: Array  # (fits, n) of its columns

    @classmethod
    def of(cls, slopes: Array, misfits: Array, noise: Noise) -> "Factors":
        xp = namespace(slopes)
        if noise.counts is not None:  # Fisher's information
            slopes = slopes * (noise.sigma / sigma_at(noise.counts + misfits * noise.sigma))
        size = abs(slopes).max(axis=-1)  # so that no square overflows
        units = xp.where(
            (size > 0)[..., None] & (size < np.inf)[..., None], slopes / size[..., None], 0
        )
        upper = orthonormalized(units, 0 * misfits, 0)[1][:-1].transpose(1, 2, 0)
        lengths = xp.sqrt((upper**2).sum(axis=1))
        return cls(upper / xp.where(lengths > 0, lengths, 1)[:, None], lengths * size.T)

    def covariance(
        self, is_fixed: np.ndarray, least: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """As SciPy reports it: 0 for a fixed parameter, and infinite for an undetermined one."""
        eye = np.eye(self.lengths.shape[1], dtype=bool)
        pivots = self.upper.diagonal(0, 1, 2)
        is_lost = ~(pivots > least)
        upper = np.where(
            eye,
            np.where(is_lost, _NOTHING, pivots)[:, None],
            np.where(is_lost[..., None], 0, self.upper),
        )
        root = np.linalg.inv(np.nan_to_num(upper))
        is_loose = (abs(root) > _ALONG / _NOTHING).any(axis=2) | ~np.isfinite(variance)[:, None]
        root *= (
            ~is_lost[:, None]
            * np.nan_to_num(np.sqrt(variance)[:, None] / self.lengths, posinf=0)[..., None]
        )
        cov = np.where(is_loose[:, None] | is_loose[..., None], np.inf, root @ root.mT)
        return np.where(is_fixed[:, None] | is_fixed[..., None], 0, cov)
