"""The ways in which `Adaptive` proposes starts, in the unit cube.

`u` holds uniform random numbers, and `free` is 1 for each variable that is not fixed. The constants
were tuned with the method's own.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxms._base.arrays import Array, golden_sequence, lowest_first, running_total
from jaxms._base.mesh import collect, deal, device_count, on_each_device, replicate
from jaxms._methods.adaptive.memory import Elite, Samples
from jaxms._space.constraints import infeasible_floor
from jaxms.rbf._network import squared_distances

# The network's candidates lie around this many of the best minima.
_LEADERS = 4
# They lie between this and that share more of the way to a leader's nearest neighbour.
_LEAST_STEP, _MORE_STEP = 0.15, 0.6
# One within this share of the leaders' squared spacing would lead back to a known minimum.
_TOO_NEAR = 0.2
# The units' squared width, as a share of the mean squared distance between minima.
_UNIT_WIDTH = 0.3
# Ridge terms: ranks are noisy, and the values of a trend are not.
_NETWORK_RIDGE, _TREND_RIDGE = 0.02, 1e-3
# A swap moves a variable by at least this share of the box, when it borrows and when it redraws.
_LEAST_BORROWED, _LEAST_REDRAWN = 0.02, 0.025
# A logistic variable times this has about the spread of a standard normal one.
_LOGISTIC_SCALE = 0.6


def _bell(u: Array) -> Array:
    """Close to a standard normal, and cheaper."""
    return _LOGISTIC_SCALE * jnp.log(u / (1 - u))


def _pick(elite: Elite, u: Array, among: int) -> Array:
    """One of the best `among` minima for each number."""
    return elite.points[(u * jnp.minimum(among, elite.present.sum())).astype(jnp.int32)]


def _ridge(kernel: Array, targets: Array, present: Array, ridge: float) -> Array:
    kernel = jnp.where(present & present[:, None], kernel, 0)
    kernel += ridge * jnp.eye(len(targets), dtype=kernel.dtype)
    factor = lax.linalg.cholesky(kernel, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), jnp.where(present, targets, 0))


def promising_samples(samples: Samples, elite: Elite, count: int) -> tuple[Array, Array]:
    """The unused samples that are low and far from any lower point, and whether each exists.

    Such a sample probably lies in a basin of its own.
    """
    points = jnp.concatenate([samples.points, elite.points])
    lower = jnp.concatenate([samples.scores, elite.scores]) < samples.scores[:, None]
    gap = jnp.where(lower, squared_distances(samples.points, points), jnp.inf).min(axis=1)
    ahead = lower[:, : len(gap)].astype(jnp.int32) + (gap > gap[:, None])
    keys, chosen = lowest_first(jnp.where(samples.used, jnp.inf, ahead.sum(axis=1)), count)
    return chosen, jnp.isfinite(keys)


def network(elite: Elite, u: Array, free: Array, mesh: Mesh | None) -> Array:
    """For each search, its lowest candidate on an RBF network fitted to the ranks of the minima.

    That surface shows the funnel without the ripples. `u` has shape (searches, candidates, n + 2).
    """
    present, index = elite.present, jnp.arange(len(elite.scores))
    between = squared_distances(elite.points, elite.points)
    pairs = present & present[:, None] & (index != index[:, None])
    width = _UNIT_WIDTH * jnp.where(pairs, between, 0).sum() / jnp.maximum(pairs.sum(), 1) + 1e-12
    heights = (index / jnp.maximum(present.sum(), 1) - 1).astype(u.dtype)
    weights = _ridge(jnp.exp(-between / width), heights, present, _NETWORK_RIDGE)

    nearest = jnp.where(pairs, between, 1).min(axis=1)[:_LEADERS]
    spacing = jnp.mean(nearest, where=present[:_LEADERS])
    step = (
        jnp.sqrt(spacing / free.sum())
        * (_LEAST_STEP + _MORE_STEP * u[..., 1:2])
        * _bell(u[..., 2:])
        * free
    )
    candidates = jnp.clip(_pick(elite, u[..., 0], _LEADERS) + step, 0, 1)

    def lowest(candidates: Array, model: tuple[Array, ...]) -> Array:
        centers, weights, width, too_near = model
        squared = squared_distances(candidates.reshape(-1, candidates.shape[2]), centers)
        # The lowest point of the network is usually the best minimum itself.
        is_known = (squared < too_near).any(axis=1)
        scores = jnp.where(is_known, jnp.inf, jnp.exp(-squared / width) @ weights)
        scores = scores.reshape(candidates.shape[:2])
        return jnp.take_along_axis(candidates, scores.argmin(axis=1)[:, None, None], axis=1)

    dealt = deal(candidates, device_count(mesh))
    model = elite.points, weights, width, jnp.where(present, _TOO_NEAR * spacing, 0)
    chosen = on_each_device(mesh, lowest, dealt, model)
    return collect(replicate(chosen, mesh), len(u))


def trend(points: Array, scores: Array) -> Array:
    """The bottom of a round bowl fitted to these values, which come best first.

    Where they curve downwards, it is their centre, weighted towards the best.
    """
    present = scores <= infeasible_floor(scores.dtype)
    count = jnp.maximum(present.sum(), 1)
    share = jnp.where(present, jnp.log((count + 1) / jnp.arange(1, len(scores) + 1)), 0)
    centre = (share / share.sum()).astype(points.dtype) @ points
    z = jnp.where(present[:, None], points - centre, 0)
    squares = jnp.sum(z**2, axis=1)
    radius = jnp.sqrt(squares.sum() / count)
    z, bowl, heights = z / radius, squares / radius**2, scores - scores[0]
    # As a kernel, so that the system's size does not grow with the number of variables.
    kernel = 1 + z @ z.T + bowl * bowl[:, None]
    weights = _ridge(kernel, heights / heights[count - 1], present, _TREND_RIDGE)
    curvature, slope = weights @ bowl, weights @ z
    # No further than twice the points' own spread.
    step = -slope / jnp.maximum(2 * curvature, 0.5 * jnp.sqrt(jnp.sum(slope**2)))
    return centre + jnp.where(curvature > 0, radius * step, 0)


def swaps(elite: Elite, size: Array, borrows: Array, u: Array, free: Array) -> Array:
    """The best minimum with a block of `size` variables redrawn, or taken from another minimum.

    Parameters often come in twos and threes, so blocks begin at multiples of their size. `u` has
    shape (searches, tries, n + 2), and the other arrays broadcast against it.
    """
    best, size = elite.points[0], jnp.minimum(size, jnp.maximum(free.sum() - 1, 1))
    block = jnp.floor((jnp.cumsum(free) - 0.5) / size)
    chosen = block == jnp.floor(u[..., :1] * jnp.ceil(free.sum() / size))
    donor = _pick(elite, u[..., 1], len(elite.scores))
    # A try too near the best minimum would win the screening, and only lead back there.
    differs = (chosen & (jnp.abs(donor - best) > _LEAST_BORROWED)).any(axis=2, keepdims=True)
    redrawn = (best + _LEAST_REDRAWN + (1 - 2 * _LEAST_REDRAWN) * u[..., 2:]) % 1
    return jnp.where(chosen, jnp.where(borrows & differs, donor, redrawn), best)


def sweep(u: Array, counts: Array, done: Array, free: Array) -> tuple[Array, Array]:
    """`u` for `swaps`, with an even sequence for each search that has a count; and its new place.

    The variables take turns, and each steps on by the golden ratio. Random redraws would leave
    gaps in which a better well can hide for long.
    """
    stop = done + running_total(counts).astype(jnp.uint32)
    number = (stop - counts.astype(jnp.uint32))[:, None] + jnp.arange(u.shape[1], dtype=jnp.uint32)
    lap, variable = jnp.divmod(number[..., None], jnp.maximum(free.sum(), 1).astype(jnp.uint32))
    which = (variable.astype(u.dtype) + 0.5) / free.sum()
    even = jnp.where(jnp.arange(u.shape[2]) == 0, which, golden_sequence(lap, u.dtype))
    return jnp.where(counts[:, None, None] > 0, even, u), stop[-1]


def exchanges(elite: Elite, u: Array, free: Array) -> Array:
    """The best minimum with two variables exchanged, as when terms of a fit have traded roles."""
    best, place = elite.points[0], jnp.where(free > 0, jnp.cumsum(free) - 1, -1)
    first = jnp.floor(u[..., :1] * free.sum())
    second = (first + 1 + jnp.floor(u[..., 1:2] * (free.sum() - 1))) % free.sum()
    pair = (place == first) | (place == second)
    return jnp.where(pair, jnp.where(pair, best, 0).sum(axis=2, keepdims=True) - best, best)


def hops(centre: Array, length: Array, u: Array, free: Array) -> Array:
    """A step of the given length in a random direction. `u` has shape (searches, 1, n)."""
    direction = _bell(u) * free
    return centre + length * direction * lax.rsqrt(jnp.sum(direction**2, axis=2, keepdims=True))
