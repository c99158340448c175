"""Hard problems that are drawn anew for each seed, each with its minimum planted in it.

A method can be tuned to the few problems of a fixed suite. Here it meets no problem twice, and the
held-out kinds took no part in tuning.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np

from jaxms.problems import Problem, _hard
from jaxms.problems._classic import shekel
from jaxms.problems._problem import Formula, cube, safe_sqrt


def _planted(expression, box, planted, *constants):
    fun = Formula(expression, len(planted), *constants)
    return Problem(expression.__name__, fun, box, float(fun(planted)), planted)


def _moved(shape, radius, turns=True):
    """A kind made from `shape(z)`, which is lowest at zero, by shifting and rotating it."""

    def expression(x, centre, rotation):
        return shape(jnp.sum(rotation * (x - centre), axis=1))

    def kind(n, seed):
        random = np.random.RandomState(seed)
        centre = _hard._off_center(random, n, radius)
        rotation = _hard._random_rotation(random, n) if turns else np.eye(n)
        return _planted(expression, cube(-radius, radius, n), centre, centre, rotation)

    return kind


def _fitted(model, box, draw_inputs):
    """A kind made from `model(parameters, inputs)`, whose data are to be explained."""

    def misfit(x, inputs, outputs):
        return jnp.mean((model(x, inputs) - outputs) ** 2)

    def kind(n, seed):
        random, limits = np.random.RandomState(seed), np.resize(box, (n, 2))
        truth = limits[:, 0] + np.ptp(limits, axis=1) * random.uniform(0.1, 0.9, n)
        inputs = draw_inputs(random, n)
        return _planted(misfit, tuple(map(tuple, limits)), truth, inputs, model(truth, inputs))

    return kind


def _holes(expression, count, draw_sizes):
    """A kind with scattered holes, of which the first is the deepest."""

    def kind(n, seed):
        random = np.random.RandomState(seed)
        centres = random.uniform(0.5, 9.5, (count, n))
        return _planted(expression, cube(0, 10, n), centres[0], centres, draw_sizes(random, count))

    return kind


def _grid(random, n):
    return np.linspace(-0.5, 0.5, 64)


def _wells(x, centres, depths):
    return -jnp.sum(depths * jnp.exp(-40 * jnp.sum((x - centres) ** 2, axis=1)))


def _langermann(x, centres, depths):
    squares = jnp.sum((x - centres) ** 2, axis=1)
    return -jnp.max(depths * jnp.exp(-squares / np.pi) * jnp.cos(np.pi * squares))


def _depths(random, count):
    return np.append(1, random.uniform(0.2, 0.8, count - 1))


def _tang(z):
    z = z - 2.903534027771177
    return jnp.sum(z**4 - 16 * z**2 + 5 * z) / 2


def _schwefel(z):
    z = (z + 920.968746) % 1000 - 500
    return -jnp.sum(z * jnp.sin(safe_sqrt(jnp.abs(z))))


def _salomon(z):
    radius = safe_sqrt(jnp.sum(z**2))
    return 1 - jnp.cos(2 * np.pi * radius) + 0.1 * radius


def _schaffer(z):
    squares = z[1:] ** 2 + z[:-1] ** 2
    return jnp.sum((jnp.sin(safe_sqrt(squares)) ** 2 - 0.5) / (1 + 0.001 * squares) ** 2 + 0.5)


def _whitley(z):
    valley = 100 * ((z[:, None] + 1) ** 2 - z - 1) ** 2 + z**2
    return jnp.sum(valley**2 / 4000 - jnp.cos(valley) + 1)


def _pinter(z):
    i, before, after = np.arange(1, len(z) + 1), jnp.roll(z, 1), jnp.roll(z, -1)
    a = before * jnp.sin(z) + jnp.sin(after)
    b = before**2 - 2 * z + 3 * after - jnp.cos(z) + 1
    return jnp.sum(i * (z**2 + 20 * jnp.sin(a) ** 2 + jnp.log10(1 + i * b**2)))


def _waves(x, t):
    height, frequency, phase = x.reshape(-1, 3).T[:, :, None]
    return jnp.sum(height * jnp.sin(2 * np.pi * frequency * t + phase), axis=0)


def _lines(x, t):
    height, place, width = x.reshape(-1, 3).T[:, :, None]
    return jnp.sum(height / (1 + ((t - place) / width) ** 2), axis=0)


def _modulated(x, t):
    return x[0] * jnp.sin(2 * np.pi * x[1] * t + x[2] * jnp.sin(2 * np.pi * x[3] * t))


def _fletcher(x, matrices):
    return jnp.sum(matrices[0] * jnp.sin(x) + matrices[1] * jnp.cos(x), axis=1)


def _distances(x, is_measured):
    points = x.reshape(-1, 2)
    return is_measured * safe_sqrt(jnp.sum((points[:, None] - points) ** 2, axis=2))


def _network(x, inputs):
    weights = x.reshape(-1, 4)
    hidden = jnp.tanh(jnp.sum(inputs[:, None] * weights[:, :2], axis=2) + weights[:, 2])
    return jnp.sum(hidden * weights[:, 3], axis=1)


def _intensities(x, rows):
    return jnp.sum(rows * x, axis=1) ** 2


def _arm(x, lengths):
    """Where every second joint of a plane arm lies."""
    angles = jnp.cumsum(x)
    return jnp.cumsum(lengths * jnp.stack([jnp.cos(angles), jnp.sin(angles)]), axis=1)[:, 1::2]


def _normal(shape_of):
    return lambda random, n: random.standard_normal(shape_of(n))


def _pairs(random, n):
    return random.uniform(size=(n // 2, n // 2)) < 0.3


_TURN = (-np.pi, np.pi)
_RASTRIGIN, _ACKLEY, _GRIEWANK, _LEVY = (
    _moved(*_hard._FUNNELS[name]) for name in ("rastrigin", "ackley", "griewank", "levy")
)
_FOXHOLES = _holes(shekel, 30, lambda random, m: np.append(0.1, random.uniform(0.2, 0.9, m - 1)))
_WAVES = _fitted(_waves, ((0.3, 2), (0.5, 10), _TURN), _grid)

# Each kind, and its sizes.
_TUNING = {
    "rastrigin": (_RASTRIGIN, 3, 4),
    "separable rastrigin": (_moved(*_hard._FUNNELS["rastrigin"], turns=False), 8),
    "ackley": (_ACKLEY, 8, 16),
    "griewank": (_GRIEWANK, 4, 12),
    "levy": (_LEVY, 8),
    "tang": (_moved(_tang, 6), 6),
    "schwefel": (_moved(_schwefel, 500, turns=False), 6),
    "salomon": (_moved(_salomon, 20), 3),
    "two funnels": (_hard._funnel_pair, 3),
    "gallagher": (lambda n, seed: _hard._peaks(n, 30, seed), 4, 8),
    "foxholes": (_FOXHOLES, 3, 5),
    "wells in a plain": (_holes(_wells, 4, _depths), 3),
    "waves": (_WAVES, 6, 12),
    "fletcher": (_fitted(_fletcher, [_TURN], _normal(lambda n: (2, n, n))), 8),
    "distances": (_fitted(_distances, [(0, 10)], _pairs), 16),
}
_HELD_OUT = {
    "langermann": (_holes(_langermann, 5, _depths), 2, 3),
    "schaffer": (_moved(_schaffer, 30), 2, 3),
    "whitley": (_moved(_whitley, 5, turns=False), 2, 4),
    "pinter": (_moved(_pinter, 10, turns=False), 6, 12),
    "lines": (_fitted(_lines, ((0.3, 2), (-0.5, 0.5), (0.005, 0.05)), _grid), 9, 15),
    "modulated": (_fitted(_modulated, ((0.3, 2), (1, 12), (0, 5), (0.5, 4)), _grid), 4),
    "network": (_fitted(_network, [(-3, 3)], _normal(lambda n: (40, 2))), 12),
    "intensities": (_fitted(_intensities, [(-2, 2)], _normal(lambda n: (2 * n, n))), 16),
    "arm": (_fitted(_arm, [_TURN], lambda random, n: random.uniform(0.5, 2, n)), 12),
}


def _by_name(kinds):
    return {
        f"{name} {n}": partial(kind, n) for name, (kind, *sizes) in kinds.items() for n in sizes
    }


# From a name to a function that makes the problem of a seed.
TUNING, HELD_OUT = _by_name(_TUNING), _by_name(_HELD_OUT)
