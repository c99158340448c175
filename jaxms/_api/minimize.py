"""`minimize` and `least_squares`."""

import os
from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh

from jaxms._api.keywords import with_hints
from jaxms._api.options import Options, read_statistics
from jaxms._api.solve import solve
from jaxms._engine.record import Capacity
from jaxms._methods.protocol import Method
from jaxms._results.types import Result
from jaxms.local._protocol import Solver


@with_hints
def minimize(
    fun: Callable[..., Any],
    bounds: Any = None,
    args: Any = (),
    *,
    x0: Any = None,
    rng: Any = 0,
    method: Method | None = None,
    local: Solver | None = None,
    constraints: Any = (),
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    mesh: Mesh | None = None,
    capacity: Capacity | None = None,
    compiled: bool | None = None,
    dtype: Any = None,
) -> Result:
    """Find the global minimum of `fun` in a box, and list the other minima met on the way.

    The call works under `jax.jit` and `jax.vmap`, and `x` and `fun` of its result can be
    differentiated. `max_time`, `callback`, `progress` and `checkpoint` need a direct call.

    Args:
        fun: `fun(x, *args)`, a scalar JAX function, or a `blackbox`.
        bounds: (low, high) pairs, SciPy's `Bounds`, or `Bounds` for pytrees and log scales.
            None or infinity leaves a side open. Scalar limits, or none at all, take the shape of
            `x0`.
        args: data for `fun` and the constraints. New numbers here compile nothing.
        x0: a point, or a stack of them, to search from first. Along an open side it also tells
            the size to look at.
        rng: an int or a JAX key, with which a call repeats itself; a NumPy Generator; or None.
        method: `Adaptive()`, the default; `Multistart(...)`; or `Surrogate()` for costly calls.
        local: a solver from `jaxms.local`; by default BFGS, or LBFGS for many variables.
        constraints: `Constraint`s, or SciPy's `LinearConstraint`s, `NonlinearConstraint`s or dicts.
        max_evals: a hard cap on the points evaluated.
        max_time: a cap on this call's seconds.
        target: stop at a feasible value this low.
        callback: called with the result so far after each round. Raise StopIteration to stop.
        progress: whether to show a progress line; by default on a long, interactive run.
        checkpoint: a file to save the run to. The same call resumes from it.
        mesh: devices to spread the searches over.
        capacity: how many searches, minima and rounds the result keeps.
        compiled: how much a direct call compiles around a JAX objective. By default the local
            searches, and the whole run once it has grown long. True compiles all at once, which
            takes seconds and pays if you make many calls; False only the objective.
            It changes nothing for a black box, or under `jit`, `vmap` and `grad`.
        dtype: float32 or float64. By default a direct call computes in float64, whatever JAX's
            setting, unless `fun` cannot run there or would give other numbers. Under `jit`, `vmap`
            and `grad` it follows JAX.

    Example:
        >>> result = jaxms.minimize(lambda x: jnp.sin(3 * x[0]) + 0.1 * x[0] ** 2, [(-5, 5)])
        >>> round(float(result.x[0]), 3)
        -0.512
    """
    options = Options(
        x0=x0,
        rng=rng,
        method=method,
        local=local,
        constraints=constraints,
        max_evals=max_evals,
        max_time=max_time,
        target=target,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
        mesh=mesh,
        capacity=capacity,
        compiled=compiled,
        dtype=dtype,
    )
    return solve(fun, bounds, args, options)


@with_hints
def least_squares(
    residuals: Callable[..., Any],
    bounds: Any = None,
    args: Any = (),
    *,
    x0: Any = None,
    rng: Any = 0,
    method: Method | None = None,
    local: Solver | None = None,
    constraints: Any = (),
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    mesh: Mesh | None = None,
    capacity: Capacity | None = None,
    compiled: bool | None = None,
    dtype: Any = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    absolute_sigma: bool = False,
) -> Result:
    """Find the global minimum of the sum of squares of `residuals(x, *args)` in a box.

    Unlike SciPy's, the result's `fun` is that sum, with no factor of a half; the vector is
    `residuals`. It also has `stderr` and `cov`, in your coordinates, with the noise estimated
    from the residuals. They are NaN for a parameter that is `at_bound` or not `identifiable`.

    The other arguments are those of `minimize`. The default `local` is `LevenbergMarquardt()`.

    Args:
        loss: "linear", or one of SciPy's robust losses, which give outliers less weight: "soft_l1",
            "huber", "cauchy" or "arctan"; or a function as in SciPy, from m squares z to rho(z) and
            its first two derivatives, of shape (3, m). `fun` is then twice SciPy's `cost`.
        f_scale: the size of a residual from which a robust loss takes it for an outlier.
        absolute_sigma: the residuals are divided by their true uncertainty, so the noise is not
            estimated from them.

    Example:
        >>> t = jnp.linspace(0, 4, 20)
        >>> fit = jaxms.least_squares(lambda w: jnp.sin(w[0] * t) - jnp.sin(7 * t), [(0, 10)])
        >>> round(float(fit.x[0]), 3)
        7.0
    """
    options = Options(
        x0=x0,
        rng=rng,
        method=method,
        local=local,
        constraints=constraints,
        max_evals=max_evals,
        max_time=max_time,
        target=target,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
        mesh=mesh,
        capacity=capacity,
        compiled=compiled,
        dtype=dtype,
    )
    return solve(residuals, bounds, args, options, read_statistics(loss, f_scale, absolute_sigma))
