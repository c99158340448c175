"""Published problems with constraints: eight of the CEC 2006 set and two engineering designs."""

from collections.abc import Callable
from math import inf, pi, sqrt
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxms._space.constraints import Constraint
from jaxms.problems._problem import Box, Formula, Problem, cube


def _g01(x: Array) -> Array:
    return 5 * jnp.sum(x[:4] - x[:4] ** 2) - jnp.sum(x[4:])


def _g01_limits(x: Array) -> Array:
    small, large = x[:3], x[9:12]
    load = 2 * small + large
    return jnp.concatenate(
        [load + jnp.roll(load, 1) - 10, large - 8 * small, large - 2 * x[3:9:2] - x[4:9:2]]
    )


def _g04(x: Array) -> Array:
    x1, _, x3, _, x5 = x
    return 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141


def _g04_limits(x: Array) -> Array:
    x1, x2, x3, x4, x5 = x
    return jnp.stack(
        [
            85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5,
            80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2,
            9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4,
        ]
    )


def _g06(x: Array) -> Array:
    return (x[0] - 10) ** 3 + (x[1] - 20) ** 3


def _g06_limits(x: Array) -> Array:
    a, b = x
    return jnp.stack([100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81])


def _g07(x: Array) -> Array:
    weights = np.array([1, 4, 1, 2, 5, 7, 2, 1], x.dtype)
    centers = np.array([10, 5, 3, 1, 0, 11, 10, 7], x.dtype)
    a, b = x[:2]
    return a**2 + b**2 + a * b - 14 * a - 16 * b + jnp.sum(weights * (x[2:] - centers) ** 2) + 45


def _g07_limits(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    return jnp.stack(
        [
            4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
            10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
            -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
            3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
            5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
            x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
            0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
            -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
        ]
    )


def _g08(x: Array) -> Array:
    a, b = x  # 0 / 0 on the edge a = 0, as published; that edge is infeasible
    return -(jnp.sin(2 * pi * a) ** 3) * jnp.sin(2 * pi * b) / (a**3 * (a + b))


def _g08_limits(x: Array) -> Array:
    a, b = x
    return jnp.stack([a**2 - b + 1, 1 - a + (b - 4) ** 2])


def _g09(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    separable = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    return separable + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7


def _g09_limits(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    return jnp.stack(
        [
            2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
            7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
            23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
            4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
        ]
    )


def _g13(x: Array) -> Array:
    return jnp.exp(jnp.prod(x))


def _g13_limits(x: Array) -> Array:
    x1, x2, x3, x4, x5 = x
    return jnp.stack([jnp.sum(x**2) - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1])


def _g24(x: Array) -> Array:
    return -jnp.sum(x)


def _g24_limits(x: Array) -> Array:
    a, b = x
    return jnp.stack([b - 2 * (a * (a - 2)) ** 2 - 2, b - 4 * ((a - 1) * (a - 3)) ** 2])


def _spring(x: Array) -> Array:
    wire, coil, turns = x
    return (turns + 2) * coil * wire**2


def _spring_limits(x: Array) -> Array:
    wire, coil, turns = x
    deflection = coil**3 * turns / (71785 * wire**4)
    shear = coil * (4 * coil - wire) / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2)
    surge = 140.45 * wire / (coil**2 * turns)
    return jnp.stack([1 - deflection, shear - 1, 1 - surge, (wire + coil) / 1.5 - 1])


def _welded_beam(x: Array) -> Array:
    weld, length, height, width = x
    return 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)


def _welded_beam_limits(x: Array) -> Array:
    weld, length, height, width = x
    load, span, young, rigidity = 6000.0, 14.0, 30e6, 12e6
    radius = jnp.hypot(length, weld + height) / 2
    polar_moment = 2 * sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct = load / (sqrt(2) * weld * length)
    torsion = load * (span + length / 2) * radius / polar_moment
    shear = jnp.sqrt(direct**2 + direct * torsion * length / radius + torsion**2)
    bending = 6 * load * span / (width * height**2)
    deflection = 4 * load * span**3 / (young * height**3 * width)
    buckling = 4.013 * young * height * width**3 / (6 * span**2)
    buckling *= 1 - height / (2 * span) * sqrt(young / (4 * rigidity))
    cost = 0.10471 * weld**2 + 0.04811 * height * width * (14 + length)
    strength = [shear - 13600, bending - 30000, deflection - 0.25, load - buckling]
    return jnp.stack([*strength, weld - width, 0.125 - weld, cost - 5])


def _problem(
    objective: Callable[[Array], Array],
    limits: Callable[[Array], Array],
    box: Box,
    minimum: float,
    minimizer: tuple[float, ...],
    lower: Any = -inf,
    upper: Any = 0.0,
) -> Problem:
    fun = Formula(objective, len(box))
    constraint = Constraint(Formula(limits, len(box)), lower, upper)
    return Problem(fun.__name__, fun, box, minimum, np.array(minimizer), (constraint,))


PROBLEMS = (
    _problem(
        _g01,
        _g01_limits,
        cube(0, 1, 9) + cube(0, 100, 3) + cube(0, 1, 1),
        -15.0,
        (1, 1, 1, 1, 1, 1, 1, 1, 1, 3, 3, 3, 1),
    ),
    _problem(
        _g04,
        _g04_limits,
        ((78, 102), (33, 45), *cube(27, 45, 3)),
        -30665.5386717834,
        (78.0, 33.0, 29.9952560256816, 45.0, 36.7758129057882),
        lower=np.array([0.0, 90.0, 20.0]),
        upper=np.array([92.0, 110.0, 25.0]),
    ),
    _problem(
        _g06, _g06_limits, ((13, 100), (0, 100)), -6961.81387558015, (14.095, 0.84296078921548)
    ),
    _problem(
        _g07,
        _g07_limits,
        cube(-10, 10, 10),
        24.306209068179797,
        (
            2.171996371255,
            2.363682973697,
            8.773925738477,
            5.095984487948,
            0.9906547649639,
            1.430573978936,
            1.321644208162,
            9.828725807886,
            8.280091670098,
            8.375926663921,
        ),
    ),
    _problem(
        _g08, _g08_limits, cube(0, 10, 2), -0.0958250414180358, (1.227971352764, 4.245373366458)
    ),
    _problem(
        _g09,
        _g09_limits,
        cube(-10, 10, 7),
        680.630057374402,
        (
            2.33049937288,
            1.951372372897,
            -0.4775413923889,
            4.365726233656,
            -0.6244869705268,
            1.038131018608,
            1.594226711612,
        ),
    ),
    # CEC 2006 lists 0.0539415, which is reached only by missing the equalities by 1e-4.
    _problem(
        _g13,
        _g13_limits,
        cube(-2.3, 2.3, 2) + cube(-3.2, 3.2, 3),
        0.053949847770272,
        (-1.717143570394, 1.595709690184, 1.827245752927, -0.7636430781841, -0.7636430781841),
        lower=0.0,
    ),
    _problem(
        _g24, _g24_limits, ((0, 3), (0, 4)), -5.508013271595274, (2.329520197478, 3.178493074118)
    ),
    _problem(
        _spring,
        _spring_limits,
        ((0.05, 2), (0.25, 1.3), (2, 15)),
        0.012665232788319417,
        (0.05168906108276, 0.3567177397994, 11.28896575161),
    ),
    _problem(
        _welded_beam,
        _welded_beam_limits,
        ((0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)),
        1.7248523085973646,
        (0.2057296397861, 3.470488665628, 9.036623910358, 0.2057296397861),
    ),
)
