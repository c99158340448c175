"""The uncertainty of a least-squares fit."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from jaxms._base.arrays import Array, by_precision, namespace, own_numerics
from jaxms._objective.evaluation import Inputs, Linearization
from jaxms._objective.losses import Loss
from jaxms._objective.outputs import OutputLayout
from jaxms._results.types import Result

# Pairs are for float32 and float64. A variable is identifiable if less than this share of it lies
# in directions that the residuals do not see, and constraints are parallel to within this.
_UNSEEN_SHARE, _PARALLEL = (1e-4, 1e-8), (1e-5, 1e-10)
# Quantiles of a standard normal, over which a loss is averaged.
_NORMAL = 1000


class Statistics(NamedTuple):
    """What the user has said about the noise."""

    loss: Loss = Loss()
    absolute_sigma: bool = False

    def __str__(self) -> str:
        """Checkpoints store this text."""
        return f"{self.loss.name} {self.loss.scale} {self.absolute_sigma}"


def as_fit(
    result: Result,
    statistics: Statistics,
    inputs: Inputs,
    at_x: Linearization,
    outputs: OutputLayout,
    rows: Array,
) -> Result:
    """A flat result with its residuals, laid out as `outputs`, and its uncertainty.

    `rows` is how many of them count, or None if only they themselves can tell.
    """
    xp = namespace(result, at_x, inputs)
    fixed = at_x if xp is np else jax.lax.stop_gradient(at_x)
    root, active, at_bound, identifiable, rank = _unit_root(result, fixed, inputs)
    unit_cov = root @ root.T
    if xp is not np:
        kept = at_x.jacobian, xp.where(active[:, None], at_x.normals, 0)
        unit_cov = _following(unit_cov, *(xp.where(at_bound, 0, part) for part in kept))
    rows, reported = _rows(at_x, outputs) if rows is None else rows, identifiable & ~at_bound
    variance = noise_variance(statistics, at_x.residuals, rows, rank)[0]
    root = xp.where(reported[:, None], root * xp.sqrt(variance), np.nan)
    cov = root @ root.T if xp is np else unit_cov * variance
    cov = xp.where(reported[:, None] & reported, cov, np.nan)
    # Searches that agree on a curve with loose parameters, such as a flat line, show nothing.
    is_determined = (identifiable | at_bound).all()
    return replace(
        result,
        confirmations=(result.confirmations if result.confirmations is not None else 0)
        * is_determined,
        residuals=outputs.unflatten(at_x.residuals),
        # An error may be a number although its square is not.
        stderr=np.hypot.reduce(root, axis=1, initial=0) if xp is np else xp.sqrt(xp.diag(cov)),
        cov=cov,
        cov_root=root if xp is np else jax.lax.stop_gradient(root),
        at_bound=at_bound,
        identifiable=identifiable,
        dof=rows - rank,
        loss=statistics.loss.name,
        f_scale=xp.asarray(statistics.loss.scale, cov.dtype),
        absolute_sigma=xp.asarray(statistics.absolute_sigma),
    )


def noise_variance(
    statistics: Statistics, residuals: Array, rows: Array, rank: Array
) -> tuple[Array, Array]:
    """What multiplies (J'J)^-1, and the mean curvature of the loss, which is 1 for plain squares.

    It is the sum of squares per degree of freedom, or 1 with `absolute_sigma`. For a robust loss it
    is Huber's sandwich: the mean squared influence over the squared mean curvature.
    """
    xp, dtype, loss = namespace(residuals, rows, rank), residuals.dtype, statistics.loss
    if statistics.absolute_sigma:
        normal = ndtri((np.arange(_NORMAL) + 0.5) / _NORMAL)
        pull, bend = loss.influence(normal / normal.std())
        variance, mean = (pull**2).mean() / bend.mean() ** 2, bend.mean()
        return xp.asarray(variance, dtype), xp.asarray(mean, dtype)
    rows, rank = (xp.asarray(count, dtype) for count in (rows, rank))
    (pull, bend), blank = loss.influence(residuals), len(residuals) - rows
    mean = (bend.sum() - blank) / rows
    # Huber's correction for few data.
    correction = 1 + rank / rows * (((bend**2).sum() - blank) / rows / mean**2 - 1)
    variance = correction**2 * (pull**2).sum() / (rows - rank) / mean**2
    return xp.where((rows > rank) & (mean > 0), variance, np.nan).astype(dtype), mean


def _rows(at_x: Linearization, outputs: OutputLayout) -> Array:
    """The rows that count. Those that are 0 whatever x is have been masked, perhaps by hand.

    A single one is rather a curve that is pinned at its origin, which SciPy counts.
    """
    blank = ((at_x.residuals == 0) & (at_x.jacobian[: len(at_x.residuals)] == 0).all(axis=1)).sum()
    return len(at_x.residuals) - blank * (outputs.is_masked | (blank > 1))


def _unit_root(result: Result, at_x: Linearization, inputs: Inputs) -> tuple[Array, ...]:
    """A root of (J'J)^-1; the active constraints; which variables are on a bound, and which
    identifiable; and the rank of J.

    Only directions that no bound or active constraint holds count. A variable is not identifiable
    if it moves along a direction that leaves the residuals unchanged.
    """
    xp, x, dtype = namespace(result, at_x, inputs), result.x, result.x.dtype
    at_bound = inputs.space.holds(x)
    jacobian = xp.where(at_bound, 0, at_x.jacobian)
    known = xp.isfinite(jacobian).all() & xp.isfinite(result.fun)
    jacobian = xp.where(known, jacobian, 0)
    # Unit columns make the rank, and the digits that are kept, independent of the units.
    size = xp.abs(jacobian).max(axis=0)
    # A variable that only a constraint ties to the residuals counts as the strongest does.
    width = inputs.space.scale_at(x)
    borrowed = (size * width).max() / xp.where(width > 0, width, 1)
    size = xp.where(size > 0, size, xp.where(borrowed > 0, borrowed, 1))
    size *= xp.maximum(xp.sqrt(((jacobian / size) ** 2).sum(axis=0)), 1)

    allowed = xp.diag(xp.where(at_bound, 0, 1).astype(dtype))
    active = xp.logical_or(*inputs.limits.active(at_x.constraints, at_x.normals * width))
    if len(active):
        normals = xp.where(active[:, None] & ~at_bound & known, at_x.normals / size, 0)
        allowed -= _projection_onto(xp.where(xp.isfinite(normals), normals, 0))

    missing = max(len(x) - len(jacobian), 0)
    reduced = xp.pad(jacobian / size @ allowed, ((0, missing), (0, 0)))
    _, singular, right = xp.linalg.svd(reduced, full_matrices=False)
    seen = singular > at_x.accuracy * xp.maximum(singular[0], 1)
    spread = xp.where(seen[:, None], right / xp.where(seen, singular, 1)[:, None], 0) / size
    unseen_share = xp.diag(allowed) - xp.where(seen[:, None], right**2, 0).sum(axis=0)
    identifiable = (unseen_share < by_precision(dtype, *_UNSEEN_SHARE)) & known

    return spread.T, active, at_bound, identifiable, seen.sum()


@jax.custom_jvp
def _following(unit_cov: Array, jacobian: Array, normals: Array) -> Array:
    """It has the derivative of an inverse. That of the SVD fails where singular values repeat."""
    return unit_cov


@_following.defjvp
@own_numerics
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (cov, jacobian, normals), (_, d_jacobian, d_normals) = primals, tangents
    gain = cov @ jacobian.T
    half = gain @ d_jacobian
    if len(normals):
        inverse = jax.numpy.linalg.pinv(normals)
        half += (inverse - gain @ (jacobian @ inverse)) @ d_normals
    half = half @ cov
    return cov, -half - half.T


def _projection_onto(rows: Array) -> Array:
    xp = namespace(rows)
    lengths = xp.abs(rows).max(axis=1, keepdims=True)
    _, singular, right = xp.linalg.svd(
        rows / xp.where(lengths > 0, lengths, 1), full_matrices=False
    )
    basis = xp.where(singular[:, None] > by_precision(rows.dtype, *_PARALLEL), right, 0)
    return basis.T @ basis
