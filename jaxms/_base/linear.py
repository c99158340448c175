"""Linear algebra that never raises: what cannot be computed comes back as NaN."""

import jax
import numpy as np
from jax import lax

from jaxms._base.arrays import Array, namespace

# So many equations are solved in plain arithmetic, which fuses, and not by a library's kernels.
_UNROLLED = 6


def solve_positive(matrix: Array, vector: Array) -> Array:
    """`matrix^-1 vector`, for one positive definite matrix or a stack of them."""
    if namespace(matrix, vector) is not np:
        if 0 < vector.shape[-1] <= _UNROLLED:
            return _by_elimination(matrix, vector)
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), vector[..., None])[..., 0]
    try:
        return np.linalg.solve(matrix, vector[..., None])[..., 0]
    except np.linalg.LinAlgError:
        if matrix.ndim == 2:
            return np.full_like(vector, np.nan)
        return np.array([solve_positive(*pair) for pair in zip(matrix, vector, strict=True)])


def _by_elimination(matrix: Array, vector: Array) -> Array:
    count = vector.shape[-1]
    rows = [[matrix[..., i, j] for j in range(count)] + [vector[..., i]] for i in range(count)]
    for i in range(count):
        pivot = jax.numpy.where(rows[i][i] > 0, rows[i][i], np.nan)
        rows[i] = [entry / pivot for entry in rows[i]]
        for other in (row for j, row in enumerate(rows) if j != i):
            other[i + 1 :] = [a - other[i] * b for a, b in zip(other, rows[i], strict=True)][
                i + 1 :
            ]
    return jax.numpy.stack([row[-1] for row in rows], axis=-1)


def squared_distances(a: Array, b: Array) -> Array:
    """|a_i - b_j|^2, of shape (m, k), for `a` of (m, n) and `b` of (k, n).

    A non-finite point spoils only its own row or column.
    """
    xp = np if isinstance(a, np.ndarray) and isinstance(b, np.ndarray) else jax.numpy
    # |a|^2 - 2 a.b + |b|^2 cancels far from the origin, so move the origin to the middle of b.
    finite = xp.isfinite(b)
    count = xp.maximum(finite.astype(b.dtype).sum(0, keepdims=True), 1)
    origin = xp.where(finite, b, 0).sum(0, keepdims=True) / count
    if xp is np:
        a, b = a - origin, b - origin
        products = a @ b.T
    else:  # full precision is not a GPU's default for float32
        a, b = (points - lax.stop_gradient(origin) for points in (a, b))
        products = xp.matmul(a, b.T, precision=lax.Precision.HIGHEST)
    return xp.maximum((a * a).sum(1)[:, None] - 2 * products + (b * b).sum(1)[None, :], 0)
