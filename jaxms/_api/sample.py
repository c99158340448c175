"""`sample`: a sampler by itself, to seed other optimisers."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxms._api.keywords import with_hints
from jaxms._api.problem import Request, posed
from jaxms._base.arrays import Array, own_numerics
from jaxms._base.checks import fits_in_memory, instance_of, key_data, positive_int
from jaxms._base.mesh import replicate, to_numpy
from jaxms._base.precision import read_dtype
from jaxms._methods.multistart import drawing
from jaxms._methods.multistart.method import FrozenMultistart, Multistart
from jaxms._methods.multistart.samplers import RBF, Sampler
from jaxms._space.box import Space
from jaxms.local import LBFGS


@with_hints
def sample(
    fun: Callable[..., Any],
    bounds: Any,
    n_points: int = 20,
    args: Any = (),
    *,
    x0: Any = None,
    sampler: Sampler | None = None,
    rng: Any = 0,
    constraints: Any = (),
    mesh: Mesh | None = None,
    dtype: Any = None,
) -> Any:
    """Promising points in the box, in your coordinates, stacked along a first axis.

    They are the starts of the first round of `Multistart(sampler, n_points)`, and cost the
    sampler's `n_train` calls. The default sampler is `RBF()`; the other arguments are those of
    `minimize`; `x0` only gives open limits a shape and a size.
    It works under `jax.jit` and `jax.vmap`.

    Example:
        >>> jaxms.sample(lambda x: jnp.sum(x**2), [(-5, 5)] * 3, 30).shape
        (30, 3)
    """
    sampler, count = RBF() if sampler is None else sampler, positive_int("n_points", n_points)
    instance_of("sampler", sampler, Sampler, "jaxms.samplers.RBF()")
    sampler._check_count("n_points", count)
    method, key = Multistart(sampler, count)._static(), key_data(rng)
    given = fun, bounds, args, x0, "x0", constraints, LBFGS(), mesh
    with posed(Request(*given, numbers=rng, dtype=read_dtype(dtype))) as problem:
        backend, mesh = problem.backend, problem.backend.mesh
        size = 4 * (count + sampler.n_train) * backend.n * backend.dtype.itemsize
        fits_in_memory(size, f"n_points={count:,} from {sampler!r}", "Ask for fewer.")
        space = backend.inputs.space
        space = jax.lax.stop_gradient(space) if problem.traced else replicate(space, mesh)
        training = _training_points(method, space, key)
        scores = backend.scores(training) if sampler.n_train else training[:, 0]
        points = _draw(method, mesh, space, key, training, scores, problem.valid)
    return problem.layout.unflatten(points if problem.traced else np.array(to_numpy(points)))


@functools.partial(jax.jit, static_argnums=0)
@own_numerics
def _training_points(method: FrozenMultistart, space: Space, key: Array) -> Array:
    return drawing.training_points(method.sampler, key, space.box)


@functools.partial(jax.jit, static_argnums=(0, 1))
@own_numerics
def _draw(
    method: FrozenMultistart,
    mesh: Mesh | None,
    space: Space,
    key: Array,
    training: Array,
    scores: Array,
    valid: Array,
) -> Array:
    sampler, box = method.sampler, space.box
    trained = drawing.train(sampler, key, training, scores, box)
    starts = drawing.draw_starts(sampler, trained, key, np.int32(0), method.n_starts, box, mesh)
    return replicate(jnp.where(valid, space.to_user(starts), jnp.nan), mesh)
