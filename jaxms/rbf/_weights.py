"""The second phase of training: output weights by linear least squares."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxms.rbf._network import Network, activations, matmul


class Samples(NamedTuple):
    """Finite training data with y of order 1. Where `mask` is 0, y is 0 and the row is ignored."""

    x: jax.Array
    y: jax.Array
    mask: jax.Array


def solve_weights(
    centers: jax.Array, widths: jax.Array, samples: Samples
) -> tuple[Network, jax.Array]:
    """The network with w = pinv(design) y, and its sum of squared errors.

    The weights are held constant under differentiation. That gives the exact gradient of the
    error, which is stationary in them, and avoids the derivative of a near-singular SVD.
    """
    design = activations(centers, widths, samples.x) * samples.mask[:, None]
    u, singular, vt = jnp.linalg.svd(jax.lax.stop_gradient(design), full_matrices=False)
    m, k = design.shape
    limits = jnp.finfo(design.dtype)
    # The usual cut, m * eps, discards much of what wide units can express in float32. The floor
    # keeps the weights finite when units are so narrow that the whole design underflows.
    cut = jnp.maximum(singular[0] * limits.eps * max(k, math.sqrt(m)), math.sqrt(limits.tiny))
    weights = matmul(matmul(samples.y, u) / jnp.where(singular > cut, singular, jnp.inf), vt)
    error = jnp.square(matmul(design, weights) - samples.y).sum()
    return Network(centers, widths, weights), error
