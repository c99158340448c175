"""Small functions behind one switch, so that tests share one compilation."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import curve_fit

import jaxms

SQUARE = [(-2, 2), (-2, 2)]
UNIFORM = jaxms.Multistart(jaxms.samplers.Uniform(), n_starts=200, max_rounds=1)
METHODS = {"adaptive": jaxms.Adaptive(), "multistart": jaxms.Multistart()}
HIMMELBLAU_MINIMA = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]
# The lowest point of `ripples`, from SciPy's Brent in one variable.
RIPPLES_X, RIPPLES_FUN = -0.5122140283561128, -1.9463609594621497

FUNCTIONS = {
    "bowl": lambda x: jnp.sum((x - 0.3) ** 2),
    "rosenbrock": lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
    "himmelblau": lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2,
    "ripples": lambda x: jnp.sum(jnp.sin(3 * x) + 0.1 * x**2),
    "unlike_sizes": lambda x: ((x[0] - 3e-6) / 1e-6) ** 2 + ((x[1] - 4e5) / 1e5) ** 2,
    "x_log_x": lambda x: x[0] * jnp.log(x[0]),
    "minus_x": lambda x: -x[0],
    "plane": lambda x: x[0] + x[1],
    "half_nan": lambda x: (jnp.sqrt(x[0]) - 0.5) ** 2,
    "nan": lambda x: x[0] * jnp.nan,
    "kink": lambda x: jnp.abs(x[0]),
    "quartic": lambda x: jnp.sum(x**4),
    "constant": lambda x: 0 * x[0],
    "needle": lambda x: 1 - jnp.exp(-jnp.sum((x - 3) ** 2)),
    "infinite_walls": lambda x: jnp.where(x[0] > 1, -jnp.inf, jnp.where(x[1] > 1, jnp.inf, x @ x)),
    "nan_gradient": lambda x: jnp.sum((x - 1) ** 2) + jnp.where(x[0] > 0, 0 * jnp.sqrt(x[0]), 0),
}


def zoo(x, which, scale, stretch):
    x = x.at[0].divide(stretch)
    # One-variable cases ignore the padding.
    return scale * jax.lax.switch(which, list(FUNCTIONS.values()), jnp.resize(x, 2))


def pick(name, scale=1.0, stretch=1.0):
    """The `args` for `zoo`."""
    return list(FUNCTIONS).index(name), scale, stretch


def solve(name, bounds=SQUARE, scale=1.0, stretch=1.0, **options):
    return jaxms.minimize(zoo, bounds, pick(name, scale, stretch), **options)


def value(name, x):
    return float(FUNCTIONS[name](jnp.resize(jnp.asarray(x), 2)))


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for (path, a), b in zip(jax.tree.leaves_with_path(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, err_msg=jax.tree_util.keystr(path))


TIMES = np.linspace(0, 4, 40)
DECAY = 2 * np.exp(-0.7 * TIMES) + 0.02 * np.random.default_rng(0).normal(size=40)


def decay(p, t, y, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) - y


def assert_fits_decay(fit, rows=slice(None), units=(1, 1), rtol=1e-5, stderr_rtol=1e-3):
    """Against SciPy, started at the truth."""
    x, cov = curve_fit(lambda t, a, k: a * np.exp(-k * t), TIMES[rows], DECAY[rows], (2, 0.7))
    assert fit.success
    np.testing.assert_allclose(fit.x / np.array(units), x, rtol=rtol)
    np.testing.assert_allclose(
        fit.stderr / np.array(units), np.sqrt(np.diag(cov)), rtol=stderr_rtol
    )
