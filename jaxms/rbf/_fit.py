"""The entry points for training: check the input, then run one compiled program."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxms._base.checks import as_key, one_of, positive_int
from jaxms.rbf._clusters import find_centers, find_widths, replace_invalid
from jaxms.rbf._network import Network, as_floats
from jaxms.rbf._refine import by_evolution, by_gradient
from jaxms.rbf._weights import Samples, solve_weights

WIDTHS = ("shared", "cluster")
TRAININGS = ("two_phase", "gradient", "genetic")


def kmeans(x: ArrayLike, n_centers: int, *, rng: Any = 0) -> jax.Array:
    """Find centres that locally minimise sum_i min_j |x_i - c_j|^2.

    Lloyd's iteration from k-means++ seeds. An empty cluster keeps its centre, so centres repeat
    if there are fewer distinct points than centres.

    Args:
        x: points of shape (m, n). Rows with NaN or inf are ignored.
        n_centers: k, at most m.
        rng: an int or a JAX key.

    Returns:
        The centres, of shape (k, n), in the precision of `x`.
    """
    points, n_centers = _check_points(x, n_centers)
    return _kmeans(as_key(rng), points, n_centers)


def fit(
    x: ArrayLike,
    y: ArrayLike,
    n_centers: int = 10,
    *,
    rng: Any = 0,
    width: str = "shared",
    training: str = "gradient",
) -> Network:
    """Fit y(x) = sum_j w_j exp(-|x - c_j|^2 / s_j^2) by least squares.

    Rows with NaN or inf in `x` or `y` are ignored; with none left, the network is zero.

    Args:
        x: points of shape (m, n). The network takes their precision.
        y: values of shape (m,).
        n_centers: the number of units, at most m.
        rng: an int or a JAX key.
        width: how the clusters C_j give the widths.
            "shared": every s^2 is sum_j sqrt(mean over C_j of |x - c_j|), as in the program of
            Tsoulos, Tzallas and Tsalikakis (2022). This depends on the units of `x`.
            "cluster": s_j^2 is the mean over C_j of |x - c_j|^2. A cluster with no extent takes
            the mean of the others.
        training: "two_phase" takes the centres from k-means and the weights from the
            pseudo-inverse of the design matrix. "gradient", the default, goes on to refine the
            centres and widths with Adam, and "genetic" with a genetic algorithm. Neither has a
            larger training error than "two_phase", to rounding.

    Example:
        >>> x = jnp.linspace(0.0, 3.0, 50)[:, None]
        >>> network = jaxms.rbf.fit(x, jnp.sin(x[:, 0]))
        >>> round(float(jaxms.rbf.predict(network, jnp.array([1.0]))), 2)
        0.84
    """
    one_of("width", width, WIDTHS)
    one_of("training", training, TRAININGS)
    points, n_centers = _check_points(x, n_centers)
    values = as_floats("y", y).astype(points.dtype)
    if values.shape != points.shape[:1]:
        raise ValueError(
            f"y must have shape ({len(points)},), one value for each row of x, not {values.shape}."
        )
    return _fit(as_key(rng), points, values, n_centers, width, training)


def _check_points(x: ArrayLike, n_centers: int) -> tuple[jax.Array, int]:
    points, n_centers = as_floats("x", x), positive_int("n_centers", n_centers)
    if points.ndim != 2 or points.shape[1] == 0:
        hint = " For one variable, pass x[:, None]." if points.ndim == 1 else ""
        raise ValueError(f"x must have shape (points, variables), not {points.shape}.{hint}")
    if len(points) < n_centers:
        raise ValueError(
            f"x has fewer points ({len(points)}) than n_centers ({n_centers}). "
            "Give more points, or lower n_centers."
        )
    return points, n_centers


@functools.partial(jax.jit, static_argnames="n_centers")
def _kmeans(key: jax.Array, x: jax.Array, n_centers: int) -> jax.Array:
    valid = jnp.isfinite(x).all(1)
    return find_centers(key, replace_invalid(x, valid), valid.astype(x.dtype), n_centers)[0]


@functools.partial(jax.jit, static_argnames=("n_centers", "width", "training"))
def _fit(
    key: jax.Array, x: jax.Array, y: jax.Array, n_centers: int, width: str, training: str
) -> Network:
    limits = jnp.finfo(x.dtype)
    valid = jnp.isfinite(x).all(1) & jnp.isfinite(y)
    x, y, mask = replace_invalid(x, valid), jnp.where(valid, y, 0), valid.astype(x.dtype)
    # Squared errors must not overflow, nor the reciprocal of the scale be flushed to zero.
    scale = jnp.clip(jnp.abs(y).max(), limits.tiny, 1 / limits.tiny)
    samples = Samples(x, y / scale, mask)

    centers, labels = find_centers(key, x, mask, n_centers)
    widths = find_widths(x, mask, centers, labels, width)
    if training == "gradient":
        network = by_gradient(centers, widths, samples)
    elif training == "genetic":
        network = by_evolution(jax.random.fold_in(key, 1), centers, widths, samples)
    else:
        network, _ = solve_weights(centers, widths, samples)

    # Where the true weights would overflow, a smaller multiple still ranks points correctly.
    largest_scale = limits.max / 2 / jnp.abs(network.weights).sum()
    return network._replace(weights=network.weights * jnp.minimum(scale, largest_scale))
