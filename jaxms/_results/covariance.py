"""The uncertainty of a least-squares fit."""

from dataclasses import replace

import numpy as np

from jaxms._base.arrays import Array, by_precision, namespace
from jaxms._objective.evaluation import Inputs, Linearization
from jaxms._objective.outputs import OutputLayout
from jaxms._results.types import Result


def as_fit(result: Result, inputs: Inputs, at_x: Linearization, outputs: OutputLayout) -> Result:
    """A flat result with its residuals, laid out as `outputs`, and its uncertainty."""
    residuals = outputs.unflatten(at_x.residuals)
    return replace(_with_uncertainty(result, at_x, inputs), residuals=residuals)


def _with_uncertainty(result: Result, at_x: Linearization, inputs: Inputs) -> Result:
    """cov = s^2 (J'J)^-1, where s^2 is the sum of squares per degree of freedom.

    Only directions that no bound or active constraint holds count. A variable gets NaN if it is on
    a bound, or if it moves along a direction that leaves the residuals unchanged.
    """
    xp, x, dtype = namespace(result, at_x, inputs), result.x, result.x.dtype
    at_bound = (x <= inputs.space.lower) | (x >= inputs.space.upper)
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
    if len(at_x.constraints):
        active = xp.logical_or(*inputs.limits.active(at_x.constraints, at_x.normals * width))
        normals = xp.where(active[:, None] & ~at_bound & known, at_x.normals / size, 0)
        allowed -= _projection_onto(xp.where(xp.isfinite(normals), normals, 0))

    missing = max(len(x) - len(jacobian), 0)
    reduced = xp.pad(jacobian / size @ allowed, ((0, missing), (0, 0)))
    _, singular, right = xp.linalg.svd(reduced, full_matrices=False)
    seen = singular > at_x.accuracy * xp.maximum(singular[0], 1)
    spread = xp.where(seen[:, None], right / xp.where(seen, singular, 1)[:, None], 0) / size
    unseen_share = xp.diag(allowed) - xp.where(seen[:, None], right**2, 0).sum(axis=0)
    identifiable = (unseen_share < by_precision(dtype, 1e-4, 1e-8)) & known

    # A row that is 0 whatever x is has been masked, and says nothing of the noise.
    rows = ((at_x.residuals != 0) | (at_x.jacobian != 0).any(axis=1)).sum()
    freedom = (rows - seen.sum()).astype(dtype)
    variance = xp.where(freedom > 0, result.fun / xp.maximum(freedom, 1), np.nan)
    reported = identifiable & ~at_bound
    cov = xp.where(reported[:, None] & reported, variance * (spread.T @ spread), np.nan)
    stderr = xp.sqrt(xp.diag(cov))
    return replace(result, stderr=stderr, cov=cov, at_bound=at_bound, identifiable=identifiable)


def _projection_onto(rows: Array) -> Array:
    xp = namespace(rows)
    lengths = xp.abs(rows).max(axis=1, keepdims=True)
    _, singular, right = xp.linalg.svd(
        rows / xp.where(lengths > 0, lengths, 1), full_matrices=False
    )
    basis = xp.where(singular[:, None] > by_precision(rows.dtype, 1e-5, 1e-10), right, 0)
    return basis.T @ basis
