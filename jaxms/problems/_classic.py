"""The paper's problems that come in one size only."""

from collections.abc import Callable, Sequence
from math import pi
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxms.problems._problem import Box, Formula, Problem, cube

_HARTMAN_DEPTHS = (1, 1.2, 3, 3.2)
_HARTMAN3_STEEPNESS = ((3, 10, 30), (0.1, 10, 35), (3, 10, 30), (0.1, 10, 35))
_HARTMAN3_CENTERS = (
    (0.3689, 0.117, 0.2673),
    (0.4699, 0.4387, 0.747),
    (0.1091, 0.8732, 0.5547),
    (0.03815, 0.5743, 0.8828),
)
_HARTMAN6_STEEPNESS = (
    (10, 3, 17, 3.5, 1.7, 8),
    (0.05, 10, 17, 0.1, 8, 14),
    (3, 3.5, 1.7, 10, 17, 8),
    (17, 8, 0.05, 10, 0.1, 14),
)
_HARTMAN6_CENTERS = (
    (0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886),
    (0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991),
    (0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650),
    (0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381),
)
_SHEKEL_CENTERS = (
    (4, 4, 4, 4),
    (1, 1, 1, 1),
    (8, 8, 8, 8),
    (6, 6, 6, 6),
    (3, 7, 3, 7),
    (2, 9, 2, 9),
    (5, 5, 3, 3),
    (8, 1, 8, 1),
    (6, 2, 6, 2),
    (7, 3.6, 7, 3.6),
)
_SHEKEL_OFFSETS = (0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5)


def _bf1(x: Array) -> Array:
    a, b = x
    return a**2 + 2 * b**2 - 0.3 * jnp.cos(3 * pi * a) - 0.4 * jnp.cos(4 * pi * b) + 0.7


def _bf2(x: Array) -> Array:
    a, b = x
    return a**2 + 2 * b**2 - 0.3 * jnp.cos(3 * pi * a) * jnp.cos(4 * pi * b) + 0.3


def _branin(x: Array) -> Array:
    a, b = x
    valley = b - 5.1 / (4 * pi**2) * a**2 + 5 / pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * pi)) * jnp.cos(a) + 10


def _camel(x: Array) -> Array:
    a, b = x
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


def _easom(x: Array) -> Array:
    return -jnp.cos(x[0]) * jnp.cos(x[1]) * jnp.exp(-jnp.sum((x - pi) ** 2))


def _hansen(x: Array) -> Array:
    i = np.arange(1, 6, dtype=x.dtype)
    return jnp.sum(i * jnp.cos(x[0] * (i - 1) + i)) * jnp.sum(i * jnp.cos(x[1] * (i + 1) + i))


def _hartman(x: Array, steepness: Array, centers: Array, depths: Array) -> Array:
    return -jnp.sum(depths * jnp.exp(-jnp.sum(steepness * (x[None] - centers) ** 2, axis=1)))


def _rastrigin(x: Array) -> Array:
    return jnp.sum(x**2 - jnp.cos(18 * x))


def shekel(x: Array, centers: Array, offsets: Array) -> Array:
    """A hole of depth 1 / offset at each centre."""
    return -jnp.sum(1 / (jnp.sum((x[None] - centers) ** 2, axis=1) + offsets))


def _problem(
    name: str,
    expression: Callable[..., Array],
    box: Box,
    minimum: float,
    minimizer: Sequence[float],
    *constants: Any,
    movable: bool = False,
) -> Problem:
    fun = Formula(expression, len(box), *constants)
    return Problem(name, fun, box, minimum, np.array(minimizer), movable=movable)


def _shekel_problem(holes: int, minimum: float, minimizer: Sequence[float]) -> Problem:
    constants = _SHEKEL_CENTERS[:holes], _SHEKEL_OFFSETS[:holes]
    return _problem(f"shekel{holes}", shekel, cube(0, 10, 4), minimum, minimizer, *constants)


PROBLEMS = (
    _problem("bf1", _bf1, cube(-100, 100, 2), 0.0, (0, 0), movable=True),
    _problem("bf2", _bf2, cube(-50, 50, 2), 0.0, (0, 0), movable=True),
    _problem("branin", _branin, ((-5, 10), (0, 15)), 5 / (4 * pi), (pi, 2.275)),
    _problem(
        "camel", _camel, cube(-5, 5, 2), -1.0316284534898774, (0.08984201310032, -0.7126564030207)
    ),
    _problem("easom", _easom, cube(-100, 100, 2), -1.0, (pi, pi), movable=True),
    _problem(
        "hansen", _hansen, cube(-10, 10, 2), -176.5417931367456, (-1.306707703621, -1.42512842832)
    ),
    _problem(
        "hartman3",
        _hartman,
        cube(0, 1, 3),
        -3.862782147820755,
        (0.1146143385897, 0.5556488499719, 0.8525469535209),
        _HARTMAN3_STEEPNESS,
        _HARTMAN3_CENTERS,
        _HARTMAN_DEPTHS,
    ),
    _problem(
        "hartman6",
        _hartman,
        cube(0, 1, 6),
        -3.322368011415515,
        (
            0.2016895110067,
            0.1500106918235,
            0.4768739742219,
            0.2753324304941,
            0.3116516166001,
            0.6573005340656,
        ),
        _HARTMAN6_STEEPNESS,
        _HARTMAN6_CENTERS,
        _HARTMAN_DEPTHS,
    ),
    _problem("rastrigin", _rastrigin, cube(-1, 1, 2), -2.0, (0, 0), movable=True),
    _shekel_problem(
        5, -10.153199679058227, (4.00003715282, 4.000133276592, 4.00003715282, 4.000133276592)
    ),
    _shekel_problem(
        7, -10.40294056681866, (4.000572916186, 4.000689366185, 3.999489708859, 3.999606158859)
    ),
    _shekel_problem(
        10, -10.536409816692041, (4.000746531592, 4.000592934139, 3.99966339804, 3.999509800587)
    ),
)
