"""A sampler at work in a box: its training points, its first state, and its starts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxms._base.arrays import Array
from jaxms._base.checks import as_key
from jaxms._methods.multistart.samplers import Draw, Sampler, uniform_points
from jaxms._space.box import Box
from jaxms._space.cube import Cube, View

# A sampler is asked for by name, so it gets the box as given, unless that is this many times a
# variable's size: a number that can hardly mean anything but "no limit".
_NO_LIMIT = 1e9


class Trained(NamedTuple):
    state: Any  # the sampler's own
    view: Array  # of wide variables: the one that gave the best training point


def training_points(sampler: Sampler, key: Array, box: Box) -> Array:
    # Rounds count from 0, so none repeats these numbers.
    key, count = jax.random.fold_in(as_key(key), np.uint32(2**32 - 1)), sampler.n_train
    return _cube(box, _both_views(count)).from_unit(uniform_points(key, count, box.free))


def train(sampler: Sampler, key: Array, points: Array, scores: Array, box: Box) -> Trained:
    view = jnp.asarray(_both_views(len(scores) + 1))[jnp.append(scores, jnp.inf).argmin(), 0]
    return Trained(sampler.init(as_key(key), _cube(box, view).to_unit(points), scores), view)


def learn(sampler: Sampler, old: Trained, points: Array, scores: Array, box: Box) -> Trained:
    return old._replace(
        state=sampler.update(old.state, _cube(box, old.view).to_unit(points), scores)
    )


def draw_starts(
    sampler: Sampler,
    trained: Trained,
    key: Array,
    round: Array,
    count: int,
    box: Box,
    mesh: Mesh | None,
) -> Array:
    key, free = jax.random.fold_in(as_key(key), round), box.free
    draw = Draw(key, (count, len(free)), free.dtype, round, free, mesh)
    points = jnp.asarray(sampler.sample(trained.state, draw))
    if points.shape != draw.shape:
        raise ValueError(
            f"{type(sampler).__name__}.sample returned shape {points.shape}. It must return "
            f"draw.shape, which is {draw.shape}."
        )
    view = _both_views(count) if sampler.uniform else trained.view
    return _cube(box, view).from_unit(points.astype(free.dtype))


def _both_views(count: int) -> Array:
    return np.resize(np.array([View.DECADES, View.FAR], np.int32), (count, 1))


def _cube(box: Box, view: Array) -> Cube:
    size = jnp.where(box.width / _NO_LIMIT >= box.size, box.size, 0)
    return Cube.of(box._replace(size=size), view)
