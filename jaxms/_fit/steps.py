"""One step of Levenberg-Marquardt on many lanes, in NumPy or under a trace.

The linear parameters are solved for at every point. A step is Kaufman's (1975): by the slopes of
the other parameters, less what the linear ones absorb.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxms._base.arrays import Array, by_precision, may_hold, namespace
from jaxms._base.linear import solve_positive
from jaxms._fit import projection
from jaxms._fit.noise import Noise
from jaxms._fit.objective import Points
from jaxms._fit.structure import Coefficients
from jaxms._space.box import Box

# A column is lost in the others if they leave less than so many times the model's error of it, in
# float32 and float64.
_ROUNDINGS = 30, 1000
_REWEIGHTINGS = 2  # of a solve, where the weights follow the residuals
FIRST_DAMPING = 1e-2
_RIDGE = 1e-6, 1e-14  # keeps a step finite where parameters are redundant
# A search is outclassed if it can hope for less than this share of what it lags the cutoff by.
_HOPELESS = 1e-3
_LAST_DIGITS = 4  # of a parameter, whose effect is rounding


class Projected(NamedTuple):
    """Points with their linear parameters solved for. The misfits are foretold, not evaluated."""

    x: Array
    value: Array
    misfits: Array
    span: list[Array]  # see `projection.Solution`
    weights: Array  # that the span is in, or None

    def lanes(self, index: Array) -> "Projected":
        weights = None if self.weights is None else self.weights[index]
        span = [unit[index] for unit in self.span]
        return Projected(self.x[index], self.value[index], self.misfits[index], span, weights)


def projected(
    curves: Callable[[Points], Array],
    y: Array,
    noise: Noise,
    own: Coefficients | None,
    points: Array,
    weights: Array,
) -> Projected:
    """`weights` are those to begin with, or None."""
    if own is None:
        misfits = curves(Points(points))[0] - y
        weights = None if noise.is_gaussian else noise.weights(misfits)
        return Projected(points, noise.value(misfits), misfits, [], weights)
    basis, rest = own.columns(curves(own.at_corners(points)))
    at_origin = rest - y
    least = by_precision(basis.dtype, *_ROUNDINGS) * float(own.structure.precision)
    if noise.is_gaussian:
        change, misfits, span = projection.solve(basis, at_origin, *own.room, least)
    else:
        change, misfits, span, weights = _reweighted(
            basis, at_origin, noise, own, points, weights, least
        )
    points = own.placed(points, own.origin[:, None] + change)
    if own.pairs:  # a limit on a height is a circle, and the solve knew only a square
        missed = own.of(points) - own.origin[:, None] - change
        if may_hold(abs(missed) > 1e-6 * abs(change).max(axis=0)):
            misfits = misfits + (missed[..., None] * basis).sum(axis=0)
    return Projected(points, noise.value(misfits), misfits, span, weights)


def _reweighted(
    basis: Array,
    at_origin: Array,
    noise: Noise,
    own: Coefficients,
    points: Array,
    weights: Array,
    least: float,
) -> tuple[Array, Array, list[Array], Array]:
    """A `projection.Solution`, and the weights that it is in."""

    def misfits_at(change: Array) -> Array:
        return at_origin + (change[..., None] * basis).sum(axis=0)

    change, used = own.of(points) - own.origin[:, None], weights
    if weights is None:
        change, misfits, _ = projection.solve(basis, at_origin, *own.room, least)
        if noise.counts is not None:
            change = projection.solve(basis, at_origin - noise.lift(misfits), *own.room, least)[0]
        used = noise.weights(misfits_at(change))
    for _ in range(_REWEIGHTINGS - (weights is None)):
        new, _, span = projection.solve(basis * used, at_origin * used, *own.room, least)
        if noise.counts is not None:
            new = new + (1 - noise.reach(misfits_at(change), misfits_at(new))) * (change - new)
        change, misfits = new, misfits_at(new)
        weights, used = used, noise.weights(misfits)
    return change, misfits, span, weights


def normal_equations(noise: Noise, here: Projected, slopes: Array) -> tuple[Array, Array]:
    """J'J and J'r for each lane, from slopes of shape (parameters, lanes, rows)."""
    xp, pull = namespace(slopes), here.misfits
    if here.weights is not None:
        slopes, pull = slopes * here.weights, pull * noise.weights(pull) ** 2 / here.weights
    slopes = projection.without(here.span, slopes).swapaxes(0, 1)
    gram = slopes @ slopes.mT if xp is np else xp.vecdot(slopes[:, None], slopes[:, :, None])
    gradient = xp.vecdot(slopes, pull[:, None])
    return xp.where(xp.isfinite(gram), gram, 0), xp.where(xp.isfinite(gradient), gradient, 0)


class Step(NamedTuple):
    to: Array
    promise: Array  # what it should gain
    hope: Array  # what one with no damping would
    bend: Array  # the damping that would halve it
    blur: Array  # what the rounding of the parameters changes of the value


def sizes_of(at: Array, box: Box, is_log: Array) -> Array:
    """What a step in each parameter is measured by."""
    xp = namespace(at, box)
    return xp.where(box.wide | is_log, xp.where(at == 0, np.inf, abs(at)), box.width / 2)


def step(
    gram: Array,
    gradient: Array,
    damping: Array,
    value: Array,
    at: Array,
    first: Array,
    box: Box,
    is_log: Array,
) -> Step:
    """From `at`, in a search that began at `first`.

    A parameter is damped by its effect, as Marquardt proposed, and also by its size, so that one
    with hardly any effect does not run off.
    """
    xp, (lower, upper), effect = namespace(gram), box.walls(), gram.diagonal(0, -2, -1)
    moves = (effect > 0) & ~(((at <= lower) & (gradient > 0)) | ((at >= upper) & (gradient < 0)))
    unit = xp.where(moves, effect**-0.5, 0)
    gram, gradient = gram * unit[:, None] * unit[:, :, None], gradient * unit
    size = sizes_of(
        xp.where(is_log | (first == 0), at, xp.maximum(abs(at), abs(first))), box, is_log
    )
    size = xp.where((first == 0) & box.wide, np.inf, size)
    metric = 1 + xp.fmin(value[:, None] * (unit / size) ** 2, 1e30)
    added = xp.stack([damping[:, None] * metric, 0 * metric]) + by_precision(at.dtype, *_RIDGE)
    matrices = gram + added[..., None] * xp.eye(gram.shape[-1], dtype=at.dtype)
    change, bare = solve_positive(matrices, xp.stack([-gradient] * 2))
    length, slope = xp.vecdot(change, metric * change), -xp.vecdot(change, gradient)
    to = xp.where(is_log, at * xp.exp(change * unit / at), at + change * unit)
    grain = (_LAST_DIGITS * float(np.finfo(at.dtype).eps) * at) ** 2 * effect
    hope = -xp.vecdot(bare, gradient)
    return Step(
        box.clip(box.wrap(to)), slope + damping * length, hope, slope / length, grain.sum(axis=1)
    )


def verdicts(
    found: Step,
    value: Array,
    last_gain: Array,
    damping: Array,
    tolerance: Array,
    exact: Array,
    cutoff: Array,
) -> tuple[Array, Array]:
    """Which searches have converged, and which are outclassed."""
    enough = tolerance * value + exact + found.blur
    has_converged = ~(namespace(value).fmax(found.hope, last_gain) > enough)
    has_converged |= ~(found.promise > 1e-3 * enough) & (damping > 1)
    return has_converged, ~has_converged & (found.hope < _HOPELESS * (value - cutoff))


def next_damping(damping: Array, fall: Array, found: Step) -> Array:
    xp, share = namespace(fall), fall / found.promise
    relief = xp.where(share > 0.7, 0.1, xp.where(share > 0.25, 0.5, 2.0)).astype(damping.dtype)
    return xp.where(fall > 0, damping * relief, xp.fmax(4 * damping, damping + found.bend))
