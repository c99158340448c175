"""The ways in which `Adaptive` proposes starts, in the unit cube.

`u` holds uniform random numbers, and `free` is 1 for each variable that is not fixed. The constants
were tuned with the method's own.
"""

from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, namespace, select
from jaxms._base.kernels import lowest_first, lowest_in_order
from jaxms._base.linear import solve_positive, squared_distances
from jaxms._base.random import draw
from jaxms._methods.adaptive.samples import Samples
from jaxms._methods.elite import Elite
from jaxms._space.constraints import infeasible_floor

_CANDIDATES = 64  # that the network scores for each hop
# The units' squared width, as a share of the mean squared distance between minima.
_UNIT_WIDTH = 0.3
# Ridge terms: ranks are noisy, and the values of a trend are not.
_NETWORK_RIDGE, _TREND_RIDGE = 0.02, 1e-3
# The minima that a trend needs: so many, and so many more for each variable.
_TREND_MINIMA, _TREND_MINIMA_A_VARIABLE = 6, 0.3


def _ridge(kernel: Array, targets: Array, present: Array, ridge: float) -> Array:
    xp = namespace(kernel)
    kernel = xp.where(present & present[:, None], kernel, 0)
    kernel = kernel + ridge * xp.eye(len(targets), dtype=kernel.dtype)
    return solve_positive(kernel, xp.where(present, targets, 0))


def promising_samples(samples: Samples, elite: Elite, count: int) -> tuple[Array, Array]:
    """The unused samples that are low and far from any lower point, and whether each exists.

    Such a sample probably lies in a basin of its own.
    """
    xp = namespace(samples.points)
    points = xp.concatenate([samples.points, elite.points])
    lower = xp.concatenate([samples.scores, elite.scores]) < samples.scores[:, None]
    gap = xp.where(lower, squared_distances(samples.points, points), np.inf).min(axis=1)
    ahead = lower[:, : len(gap)].astype(np.int32) + (gap > gap[:, None])
    keys, chosen = lowest_first(xp.where(samples.used, np.inf, ahead.sum(axis=1)), count)
    return chosen, xp.isfinite(keys)


def steps(length: Array, u: Array, free: Array) -> Array:
    """Of this length, in random directions."""
    xp = namespace(u)
    direction = xp.log(u / (1 - u)) * free  # close to normal, and cheaper
    return length * direction / xp.sqrt(xp.sum(direction**2, axis=-1, keepdims=True))


class Network(NamedTuple):
    """Gaussian units, of which the first is at the best minimum."""

    centres: Array
    weights: Array
    width: Array  # squared


def network(elite: Elite) -> Network:
    """It is fitted to the ranks of the minima, so it shows the funnel without the ripples."""
    xp = namespace(elite)
    present, index = elite.present, xp.arange(len(elite.scores))
    between = squared_distances(elite.points, elite.points)
    pairs = present & present[:, None] & (index != index[:, None])
    width = _UNIT_WIDTH * xp.where(pairs, between, 0).sum() / xp.maximum(pairs.sum(), 1) + 1e-12
    heights = (index / xp.maximum(present.sum(), 1) - 1).astype(between.dtype)
    weights = _ridge(xp.exp(-between / width), heights, present, _NETWORK_RIDGE)
    return Network(elite.points, weights, width.astype(between.dtype))


def hops(skipped: int, network: Network, key: Array, length: Array, free: Array) -> Array:
    """For each search, the step from the best minimum that ends lowest on the network."""
    xp, (centres, weights, width) = namespace(network, key, length), network
    u = draw(key, free.dtype, skipped, u=(len(length), _CANDIDATES, len(free)))[1]["u"]
    candidates = xp.clip(centres[0] + steps(length[:, None, None], u, free), 0, 1)
    squared = squared_distances(candidates.reshape(-1, len(free)), centres)
    scores = (xp.exp(-squared / width) @ weights).reshape(candidates.shape[:2])
    return xp.take_along_axis(candidates, scores.argmin(axis=1)[:, None, None], axis=1)[:, 0]


def trend(elite: Elite, samples: Samples, free: Array) -> Array:
    """The bottom of a round bowl fitted to the minima; while they are too few, to the best samples.

    Where the values curve downwards, it is the points' centre, weighted towards the best.
    """
    xp, order = namespace(elite), lowest_in_order(samples.scores, len(elite.scores))
    is_early = elite.present.sum() < _TREND_MINIMA + _TREND_MINIMA_A_VARIABLE * free.sum()
    points, scores = select(is_early, (samples.points[order], samples.scores[order]), elite[:2])
    present = scores <= infeasible_floor(scores.dtype)
    count = xp.maximum(present.sum(), 1)
    share = xp.where(present, xp.log((count + 1) / xp.arange(1, len(scores) + 1)), 0)
    centre = (share / share.sum()).astype(points.dtype) @ points
    z = xp.where(present[:, None], points - centre, 0)
    squares = xp.sum(z**2, axis=1)
    radius = xp.sqrt(squares.sum() / count)
    z, bowl, heights = z / radius, squares / radius**2, scores - scores[0]
    # As a kernel, so that the system's size does not grow with the number of variables.
    kernel = 1 + z @ z.T + bowl * bowl[:, None]
    weights = _ridge(kernel, heights / heights[count - 1], present, _TREND_RIDGE)
    curvature, slope = weights @ bowl, weights @ z
    # No further than twice the points' own spread.
    step = -slope / xp.maximum(2 * curvature, 0.5 * xp.sqrt(xp.sum(slope**2)))
    return centre + xp.where(curvature > 0, radius * step, 0)
