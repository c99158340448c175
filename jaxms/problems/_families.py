"""Problems that come in any size. Each is cached, so asking again compiles nothing."""

from functools import cache
from math import pi

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxms.problems._problem import Formula, Problem, check_size, cube, safe_sqrt

# The lowest point of one term of each separable sum.
_TEST2N_ARGMIN, _TEST2N_MIN = -2.903534027771177, -39.16616570377141
_SCHWEFEL_ARGMIN, _SCHWEFEL_MIN = 420.96874635998205, -418.9828872724337


def _weighted_squares(x: Array, weights: Array) -> Array:
    return jnp.sum(weights * x**2)


def _cosine_mixture(x: Array) -> Array:
    return jnp.sum(x**2 - 0.1 * jnp.cos(5 * pi * x))


def _exponential(x: Array) -> Array:
    return -jnp.exp(-0.5 * jnp.sum(x**2))


def griewank_value(x: Array, divisor: Array | float = 4000.0) -> Array:
    roots = np.sqrt(np.arange(1, x.size + 1)).astype(x.dtype)
    return 1 + jnp.sum(x**2) / divisor - jnp.prod(jnp.cos(x / roots))


def rastrigin_value(x: Array) -> Array:
    # 20 sin^2(pi x) is 10 - 10 cos(2 pi x) without the cancellation near the minimum.
    return jnp.sum(x**2 + 20 * jnp.sin(pi * x) ** 2)


def _rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _schwefel(x: Array) -> Array:
    return -jnp.sum(x * jnp.sin(safe_sqrt(jnp.abs(x))))


def _sinu(x: Array) -> Array:
    angle = x - pi / 6
    return -(2.5 * jnp.prod(jnp.sin(angle)) + jnp.prod(jnp.sin(5 * angle)))


def _test2n(x: Array) -> Array:
    return 0.5 * jnp.sum(x**4 - 16 * x**2 + 5 * x)


def _test30n(x: Array) -> Array:
    middle = jnp.sum((x[1:-1] - 1) ** 2 * (1 + jnp.sin(3 * pi * x[2:]) ** 2))
    last = (x[-1] - 1) ** 2 * (1 + jnp.sin(2 * pi * x[-1]) ** 2)
    return 0.1 * jnp.sin(3 * pi * x[0]) ** 2 * middle + last


def _centered(family: str, fun: Formula, radius: float, minimum: float) -> Problem:
    box = cube(-radius, radius, fun.n)
    return Problem(f"{family}{fun.n}", fun, box, minimum, np.zeros(fun.n), movable=True)


@cache
def cigar(n: int) -> Problem:
    """A quadratic with one direction a million times flatter than the rest."""
    check_size("cigar", n)
    weights = np.where(np.arange(n) == 0, 1, 1e6)
    return _centered("cigar", Formula(_weighted_squares, n, weights), 100, 0.0)


@cache
def cm(n: int) -> Problem:
    """The cosine mixture: a bowl with ripples in each variable."""
    check_size("cm", n)
    return _centered("cm", Formula(_cosine_mixture, n), 1, -n / 10)


@cache
def discus(n: int) -> Problem:
    """A quadratic with one direction a million times steeper than the rest."""
    check_size("discus", n)
    weights = np.where(np.arange(n) == 0, 1e6, 1)
    return _centered("discus", Formula(_weighted_squares, n, weights), 100, 0.0)


@cache
def exp(n: int) -> Problem:
    """One Gaussian well, nearly flat at a typical point when n is large."""
    check_size("exp", n)
    return _centered("exp", Formula(_exponential, n), 1, -1.0)


@cache
def griewank(n: int) -> Problem:
    """A shallow bowl under a product of cosines. At n = 2 it is the paper's steeper variant."""
    check_size("griewank", n)
    divisor, radius = (200, 100) if n == 2 else (4000, 600)
    return _centered("griewank", Formula(griewank_value, n, divisor), radius, 0.0)


@cache
def highelliptic(n: int) -> Problem:
    """A quadratic whose curvatures span six decades evenly."""
    check_size("highelliptic", n, 2)
    return _centered("highelliptic", Formula(_weighted_squares, n, np.logspace(0, 6, n)), 100, 0.0)


@cache
def rastrigin(n: int) -> Problem:
    """The usual Rastrigin function. The paper's variant is `get("rastrigin")`, with no size."""
    check_size("rastrigin", n)
    return _centered("rastrigin", Formula(rastrigin_value, n), 5.12, 0.0)


@cache
def rosenbrock(n: int) -> Problem:
    """A narrow curved valley."""
    check_size("rosenbrock", n, 2)
    fun = Formula(_rosenbrock, n)
    return Problem(f"rosenbrock{n}", fun, cube(-30, 30, n), 0.0, np.ones(n), movable=True)


@cache
def schwefel(n: int) -> Problem:
    """A separable sum whose best and second-best minima lie on opposite sides of the box."""
    check_size("schwefel", n)
    fun, minimizer = Formula(_schwefel, n), np.full(n, _SCHWEFEL_ARGMIN)
    return Problem(f"schwefel{n}", fun, cube(-500, 500, n), n * _SCHWEFEL_MIN, minimizer)


@cache
def sinu(n: int) -> Problem:
    """Two products of sines, nearly flat at a typical point when n is large."""
    check_size("sinu", n)
    return Problem(f"sinu{n}", Formula(_sinu, n), cube(0, pi, n), -3.5, np.full(n, 2 * pi / 3))


@cache
def test2n(n: int) -> Problem:
    """A separable quartic with 2^n minima, also known as Styblinski-Tang."""
    check_size("test2n", n)
    fun, minimizer = Formula(_test2n, n), np.full(n, _TEST2N_ARGMIN)
    return Problem(f"test2n{n}", fun, cube(-5, 5, n), n * _TEST2N_MIN, minimizer)


@cache
def test30n(n: int) -> Problem:
    """Rippled squares whose minimum is attained on many hyperplanes."""
    check_size("test30n", n, 3)
    return Problem(f"test30n{n}", Formula(_test30n, n), cube(-10, 10, n), 0.0, np.ones(n))


# Otherwise pytest collects these two from any test module that imports them.
test2n.__test__ = test30n.__test__ = False  # type: ignore[attr-defined]
