"""The objective as a surface, fitted to calls in the unit cube."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._base.arrays import Array, own_numerics
from jaxms.rbf import Surface, fit_surface, surface_spread, surface_values

# Values are fitted as they are, or as a root or a logarithm of their height above the lowest.
_POWERS = 1.0, 0.5, 0.0
# That height counts from below the lowest, by the gap to this quantile.
_OFFSET_QUANTILE = 0.25
# A gradient enters as values this share of the surface's own scale away.
_SLOPE_STEP = 1e-3
# A missed constraint costs so many spreads of the values, for each spread of its own. The surface
# aims this far inside, since it is only roughly right.
_PENALTY, _MARGIN = 1e3, 1e-5
# Arrays are padded to a power of 2 from this on, so that few sizes are compiled.
_FEWEST_ROWS = 64


class Calls(NamedTuple):
    """All that has been evaluated, a row for each call."""

    points: np.ndarray  # (count, n)
    scores: np.ndarray
    outputs: np.ndarray  # (count, k) the value or the residuals, then the constraints
    slopes: np.ndarray | None  # (count, k, n)
    is_fit: bool
    limits: np.ndarray  # (2, constraints)


class Model(NamedTuple):
    """A surface in the coordinates `(point - centre) @ to_local`."""

    surface: Surface
    bounds: Surface | None  # of the constraints
    centre: Array
    to_local: Array
    base: Array  # the residuals that a fit's surface is added to; None for a single value
    limits: Array


def fit_model(calls: Calls, centre: np.ndarray, metric: np.ndarray, most: int) -> Model:
    """A model of the `most` rows nearest to `centre`, with distances measured after `metric`."""
    n, n_own = len(centre), calls.outputs.shape[1] - calls.limits.shape[1]
    distance = np.linalg.norm((calls.points - centre) @ metric, axis=1)
    near = np.argsort(distance)[: most if calls.slopes is None else max(most // 2, 1)]
    points, outputs = (
        calls.points[near],
        _with_failures_filled(calls.outputs[near], calls.is_fit, n_own),
    )
    to_local = metric / (
        np.median(distance[near][distance[near] > 0]) if distance[near].any() else 0.1
    )
    if calls.slopes is not None:
        sloped = near[np.isfinite(calls.slopes[near]).all(axis=(1, 2))][: (most - len(near)) // n]
        reach = np.linalg.norm((points[: len(sloped) + 1] - centre) @ to_local, axis=1).max()
        steps = _SLOPE_STEP * max(reach, _SLOPE_STEP) * np.linalg.inv(to_local)
        beside = calls.outputs[sloped, None] + (calls.slopes[sloped] @ steps.T).swapaxes(1, 2)
        points = np.concatenate([points, (calls.points[sloped, None] + steps).reshape(-1, n)])
        outputs = np.concatenate([outputs, beside.reshape(-1, outputs.shape[1])])
    size = max(2 ** int(np.ceil(np.log2(len(points)))), _FEWEST_ROWS)

    def fitted(alternatives: np.ndarray, bonus: np.ndarray) -> Surface:
        padding = 0, size - len(points)
        x, y = (
            np.pad((points - centre) @ to_local, (padding, (0, 0))),
            np.pad(alternatives, ((0, 0), padding, (0, 0))),
        )
        return fit_surface(x, y, np.arange(size) < len(points), bonus)

    own, constraints, base, bounds, limits = (
        outputs[:, :n_own],
        outputs[:, n_own:],
        None,
        None,
        calls.limits,
    )
    if calls.is_fit:
        own = _few_columns(own, size) / (np.abs(own - own[0]).max() or 1)
        surface, base = fitted((own - own[0])[None], np.zeros(1)), own[0]
    else:
        surface = fitted(*_warped(own[:, 0]))
    if constraints.size:
        spread = np.where(np.ptp(constraints, axis=0) > 0, np.ptp(constraints, axis=0), 1)
        bounds = fitted(((constraints - constraints[0]) / spread)[None], np.zeros(1))
        limits = (limits - constraints[0]) / spread
        limits += np.where(limits[0] < limits[1], _MARGIN, 0) * np.array([[1], [-1]])
    return Model(surface, bounds, centre, to_local, base, limits)


def _with_failures_filled(outputs: np.ndarray, is_fit: bool, n_own: int) -> np.ndarray:
    """A failed call counts as the worst one, so that the surface leads away from it."""
    works = np.isfinite(outputs).all(axis=1)
    if not works.any():
        return np.zeros_like(outputs)
    own = outputs[works, :n_own]
    worst = outputs[works][np.argmax(np.abs(own).sum(axis=1) if is_fit else own[:, 0])]
    return np.where(works[:, None], outputs, worst)


def _few_columns(residuals: np.ndarray, most: int) -> np.ndarray:
    """The same lengths of all mixtures of the rows, in no more than so many columns."""
    if residuals.shape[1] <= most:
        return residuals
    return np.pad(np.linalg.qr(residuals.T, mode="r").T, ((0, 0), (0, most - len(residuals))))


def _warped(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values in each form, from 0 to 1, and the log-likelihood of each change."""
    gaps = values / 2 - values.min() / 2
    gaps = gaps / (gaps.max() or 1)
    heights = gaps + (np.quantile(gaps[gaps > 0], _OFFSET_QUANTILE) if gaps.any() else 1)
    forms = np.array([heights**power / power if power else np.log(heights) for power in _POWERS])
    spread = np.where(np.ptp(forms, axis=1) > 0, np.ptp(forms, axis=1), 1)
    bonus = (np.array(_POWERS) - 1) * np.log(heights).sum() - len(values) * np.log(spread)
    return ((forms - forms.min(axis=1, keepdims=True)) / spread[:, None])[..., None], bonus


def _height(model: Model, local: Array) -> Array:
    values = surface_values(model.surface, local)
    return values[:, 0] if model.base is None else jnp.sum((model.base + values) ** 2, axis=1)


def _merit(model: Model, local: Array) -> Array:
    if model.bounds is None:
        return _height(model, local)
    values = surface_values(model.bounds, local)
    miss = jnp.abs(values - jnp.clip(values, *model.limits))
    return _height(model, local) + jnp.sum(_PENALTY * miss**2 / (miss + _MARGIN), axis=1)


def in_ball(w: Array, centre: Array, axes: Array) -> Array:
    """Any vector as a point in the ellipsoid with these axes, and in the cube."""
    xp = np if isinstance(w, np.ndarray) else jnp
    return xp.clip(centre + w / xp.sqrt(1 + xp.sum(w * w, axis=-1, keepdims=True)) @ axes, 0, 1)


@jax.jit
@own_numerics
def merit_in_ball(w: Array, model: Model, axes: Array) -> Array:
    """What the searches on the surface minimise."""
    return _merit(model, (in_ball(w, model.centre, axes)[None] - model.centre) @ model.to_local)[0]


@jax.jit
@own_numerics
def rate(model: Model, points: Array) -> tuple[Array, Array]:
    """Each point's merit, with the centre's as 0, and its standard error."""
    local = (jnp.concatenate([model.centre[None], points]) - model.centre) @ model.to_local
    merit, spread = _merit(model, local), surface_spread(model.surface, local)
    if model.base is not None:
        # An error in the residuals adds to their squares on average, and is seldom along them.
        spread *= 2 * jnp.sqrt(_height(model, local) / len(model.centre))
    return merit[1:] - merit[0], spread[1:]


@jax.jit
@own_numerics
def curvature(model: Model) -> Array:
    """The Hessian at the centre, by differences over a good part of the surface's scale."""
    n, step = len(model.centre), 0.3
    slopes = jax.vmap(jax.grad(lambda local: _height(model, local[None])[0]))
    hessian = slopes(step * jnp.eye(n)) - slopes(-step * jnp.eye(n))
    return hessian + hessian.T
