"""The ways in which `Adaptive` proposes starts. Each gives one for every search of a round.

Points are in the unit cube, and `u` holds uniform random numbers.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxms._arrays import Array, lowest_first
from jaxms._constraint import infeasible_floor
from jaxms._mesh import collect, deal, device_count, on_each_device, replicate
from jaxms._methods.memory import Elite, Samples
from jaxms.rbf._network import squared_distances


def _normal(u: Array) -> Array:
    """Close to a standard normal, and cheaper."""
    return 0.6 * jnp.log(u / (1 - u))


def _pick(elite: Elite, u: Array, among: Array) -> Array:
    """One of the best `among` minima for each number; a lower number picks a better one."""
    return elite.points[(u * jnp.minimum(among, elite.present.sum())).astype(jnp.int32)]


def _fold(points: Array) -> Array:
    return jnp.clip(points, 0, 1)


def promising_samples(k, samples: Samples, elite: Elite, count: int) -> tuple[Array, Array]:
    """The unused samples that are low, and far from any lower point; and whether each is usable."""
    points = jnp.concatenate([samples.points, elite.points])
    lower = jnp.concatenate([samples.scores, elite.scores]) < samples.scores[:, None]
    gap = jnp.where(lower, squared_distances(samples.points, points), jnp.inf).min(axis=1)
    rank = lower[:, : len(gap)].sum(axis=1) + k.gapw * (gap > gap[:, None]).sum(axis=1)
    keys, chosen = lowest_first(jnp.where(samples.used, jnp.inf, rank), count)
    return chosen, jnp.isfinite(keys)


def _ridge(kernel: Array, targets: Array, present: Array, ridge: Array) -> Array:
    kernel = jnp.where(present & present[:, None], kernel, 0)
    kernel += ridge * jnp.eye(len(targets), dtype=kernel.dtype)
    factor = lax.linalg.cholesky(kernel, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), jnp.where(present, targets, 0))


def network(k, elite: Elite, u: Array, free: Array, mesh: Mesh | None) -> Array:
    """The lowest candidates of an RBF network fitted to the ranks of the minima.

    That surface shows the funnel without the ripples. `u` has shape (searches, candidates, n + 2).
    """
    present, size = elite.present, len(elite.scores)
    index, count = jnp.arange(size), elite.present.sum()
    between = squared_distances(elite.points, elite.points)
    pairs = present & present[:, None] & (index != index[:, None])
    nearest = jnp.where(pairs, between, 1).min(axis=1)
    typical = jnp.where(pairs, between, 0).sum() / jnp.maximum(pairs.sum(), 1) + 1e-12
    width = k.netw * typical
    heights = (index / jnp.maximum(count, 1) - 1).astype(u.dtype)
    weights = _ridge(jnp.exp(-between / width), heights, present, k.ridge)

    leaders = present & (index < k.netbase)
    spacing = jnp.where(leaders, nearest, 0).sum() / jnp.maximum(leaders.sum(), 1)
    step = k.netspread * jnp.sqrt(spacing / free.sum()) * (0.3 + 1.2 * u[..., 1:2])
    candidates = _fold(_pick(elite, u[..., 0], k.netbase) + step * _normal(u[..., 2:])) * free

    def lowest(candidates: Array, model: tuple[Array, ...]) -> Array:
        centers, present, weights, width, spacing = model
        squared = squared_distances(candidates.reshape(-1, len(free)), centers)
        scores = jnp.exp(-squared / width) @ weights
        known = (present & (squared < k.netnear**2 * spacing)).any(axis=1)
        best = jnp.where(known, jnp.inf, scores).reshape(candidates.shape[:2]).argmin(axis=1)
        return jnp.take_along_axis(candidates, best[:, None, None], axis=1)[:, 0]

    model = elite.points, present, weights, width, spacing
    chosen = on_each_device(mesh, lowest, deal(candidates, device_count(mesh)), model)
    return collect(replicate(chosen, mesh), len(u))


def trend(k, elite: Elite, free: Array) -> Array:
    """The bottom of a bowl fitted to the values of the minima."""
    present = elite.scores <= infeasible_floor(free.dtype)
    count = jnp.maximum(present.sum(), 1)
    share = jnp.where(present, jnp.log((count + 1) / (jnp.arange(len(present)) + 1)), 0)
    centre = (share / jnp.maximum(share.sum(), 1e-9)).astype(free.dtype) @ elite.points
    z = jnp.where(present[:, None], elite.points - centre, 0)
    radius = jnp.sqrt(jnp.sum(z**2) / count)
    z /= radius
    squares, heights = z**2, elite.scores - elite.scores[0]
    bowl = squares.sum(axis=1)
    kernel = 1 + z @ z.T + bowl * bowl[:, None] + k.diag * squares @ squares.T
    weights = _ridge(kernel, heights / heights[count - 1], present, 1e-3)
    mean_curvature = weights @ bowl
    curvature = jnp.maximum(mean_curvature + k.diag * weights @ squares, 0.2 * mean_curvature)
    step = -0.5 * (weights @ z) / curvature
    step *= jnp.minimum(1, 2 / jnp.sqrt(jnp.sum(step**2)))
    return centre + jnp.where(mean_curvature > 0, radius * step, 0)


def swaps(k, elite: Elite, slot: Array, u: Array, free: Array) -> Array:
    """A good minimum with a block of one to three variables redrawn, or taken from another.

    `slot` has shape (searches, 4), and `u` (searches, tries, n + 2).
    """
    base = _pick(elite, slot[:, 0] ** 3, k.base)[:, None]
    size = jnp.minimum(1 + jnp.floor(3 * slot[:, 1] ** 1.3), jnp.maximum(free.sum() - 1, 1))
    size = size[:, None, None]
    block = jnp.floor((jnp.cumsum(free) - 0.5) / size)
    chosen = block == jnp.floor(u[..., :1] * jnp.ceil(free.sum() / size))
    donor = _pick(elite, u[..., 1], len(elite.scores))
    redrawn = (base + 0.05 + 0.9 * u[..., 2:]) % 1
    borrows = (slot[:, 2, None, None] > k.ownp) & (
        chosen & (jnp.abs(donor - base) > 0.02)
    ).any(axis=2, keepdims=True)
    return jnp.where(chosen, jnp.where(borrows, donor, redrawn), base)


def hops(k, elite: Elite, slot: Array, u: Array, free: Array, length: Array) -> Array:
    """Steps of one length from a good minimum, in random directions."""
    base = _pick(elite, slot[:, 0] ** 3, k.base)[:, None]
    direction = _normal(u[..., 2:]) * free
    difference = _pick(elite, u[..., 0], 12) - _pick(elite, u[..., 1], 12)
    direction = jnp.where(slot[:, 2, None, None] < k.de, difference + 1e-6 * direction, direction)
    direction *= lax.rsqrt(jnp.sum(direction**2, axis=2, keepdims=True))
    return _fold(base + length[:, None, None] * direction)
