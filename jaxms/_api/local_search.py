"""`local_search`: the pool by itself, from starts that the user gives."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxms._api.keywords import with_hints
from jaxms._api.problem import Request, posed
from jaxms._base.arrays import Array
from jaxms._base.checks import fits_in_memory
from jaxms._base.precision import read_dtype
from jaxms._base.status import SearchStatus
from jaxms._engine.compiled import search_from
from jaxms._engine.state import PoolConfig
from jaxms._objective.evaluation import Inputs
from jaxms._objective.implicit import with_derivatives
from jaxms._objective.program import Program
from jaxms._results.build import build_runs
from jaxms._results.types import Runs
from jaxms.local._protocol import Solver


@with_hints
def local_search(
    fun: Callable[..., Any],
    bounds: Any,
    starts: Any,
    args: Any = (),
    *,
    local: Solver | None = None,
    mesh: Mesh | None = None,
    dtype: Any = None,
) -> Runs:
    """Run one bounded local search from each start, all in one compiled batch.

    `starts` is one point or a stack along a first axis, and the result keeps its order. The other
    arguments are those of `minimize`. It works under `jax.jit` and `jax.vmap`, and each search's
    `x` and `fun` can be differentiated.

    Example:
        >>> runs = jaxms.local_search(lambda x: jnp.cos(x[0]), [(-5, 5)], [[-1.0], [2.0]])
        >>> [round(float(x), 3) for x in runs.x[:, 0]]
        [-3.142, 3.142]
    """
    if starts is None:
        raise ValueError("starts holds no points. Give at least one.")
    given = fun, bounds, args, starts, "starts"
    with posed(Request(*given, local=local, mesh=mesh, dtype=read_dtype(dtype))) as problem:
        backend, layout, inputs = problem.backend, problem.layout, problem.backend.inputs
        points = problem.points
        size = 6 * len(points) * (layout.size + 3) * backend.dtype.itemsize
        fits_in_memory(size, f"{len(points):,} starts", "Search from them in several calls.")
        if problem.traced:
            search = backend.traceable()[0].compiled(_search_traced, backend.pool(len(points), 1))
            runs = search(inputs, points, problem.inside & problem.valid)
        else:
            ends, idle = backend.search(points)
            runs = build_runs(points, ends, len(points), idle, inputs.space)
    return replace(runs, x0=layout.unflatten(runs.x0), x=layout.unflatten(runs.x))


def _search_traced(
    program: Program, pool: PoolConfig, inputs: Inputs, starts: Array, valid: Array
) -> Runs:
    fixed, starts = jax.lax.stop_gradient((inputs, starts))
    found, idle = search_from(program, pool, fixed, starts, jnp.where(valid.any(), len(starts), 0))
    runs = build_runs(starts, found, len(starts), idle, fixed.space)
    status = jnp.where(valid, runs.status, SearchStatus.INVALID_INPUT)
    value = jnp.where(valid, runs.fun, jnp.nan)
    # The NaN derivative of a failed search would spoil the others' in reverse mode, even if the
    # user masks it. So it is taken at another's end, and dropped.
    usable = jnp.isfinite(value) & (status != SearchStatus.NOT_FINITE)
    ends = jnp.where(usable[:, None], runs.x, runs.x[usable.argmax()])
    x, fun = jax.vmap(functools.partial(with_derivatives, program, inputs))(ends, value)
    x, fun = jnp.where(usable[:, None], x, runs.x), jnp.where(usable, fun, value)
    return replace(runs, x=x, fun=fun, status=status)
