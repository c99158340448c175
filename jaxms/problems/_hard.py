"""The hard suite: two halves with the same kinds of landscape, one to tune on and one to report.

Seeded data comes from `RandomState`, whose stream NumPy promises never to change.
"""

from collections.abc import Callable
from math import e, pi

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxms.problems._classic import shekel
from jaxms.problems._clusters import morse, potential
from jaxms.problems._families import griewank_value, rastrigin_value, schwefel
from jaxms.problems._problem import Formula, Problem, cube, safe_sqrt


def _ackley(z: Array) -> Array:
    funnel = 20 - 20 * jnp.exp(-0.2 * safe_sqrt(jnp.mean(z**2)))
    return funnel + e - jnp.exp(jnp.mean(jnp.cos(2 * pi * z)))


def _levy(z: Array) -> Array:
    w = z / 4
    chain = jnp.sum(w[:-1] ** 2 * (1 + 10 * jnp.sin(pi * w[:-1] + 1) ** 2))
    return jnp.sin(pi * w[0]) ** 2 + chain + w[-1] ** 2 * (1 + jnp.sin(2 * pi * w[-1]) ** 2)


# Each is zero at the origin and positive elsewhere. The number is the half-width of its box.
_FUNNELS: dict[str, tuple[Callable[[Array], Array], float]] = {
    "ackley": (_ackley, 15),
    "griewank": (griewank_value, 600),
    "levy": (_levy, 10),
    "rastrigin": (rastrigin_value, 5.12),
}


def _rotate(rotation: Array, vector: Array) -> Array:
    # Not a matrix product, which a GPU would compute at reduced precision.
    return jnp.sum(rotation * vector[..., None, :], axis=-1)


class _Funnel:
    """A funnel that is shifted, rotated and tilted. A class, so that it can be pickled."""

    def __init__(self, kind: str) -> None:
        self.__name__ = kind

    def __call__(self, x: Array, center: Array, rotation: Array, tilt: Array) -> Array:
        shape, _ = _FUNNELS[self.__name__]
        return shape(_rotate(rotation, x - center)) + jnp.sum(tilt * (x - center))


def _two_funnels(x: Array, center: Array, rotation: Array) -> Array:
    bowls = jnp.minimum(jnp.sum((x - center) ** 2), 1 + 0.6 * jnp.sum((x + center) ** 2))
    return bowls + 4 * jnp.sum(jnp.sin(pi * _rotate(rotation, x - center)) ** 2)


def _eggholder(x: Array) -> Array:
    a, b = x[0], x[1] + 47
    return -b * jnp.sin(safe_sqrt(jnp.abs(b + a / 2))) - a * jnp.sin(safe_sqrt(jnp.abs(a - b)))


def _rana(x: Array) -> Array:
    a, b = x[0], x[1] + 1
    plus, minus = safe_sqrt(jnp.abs(b + a)), safe_sqrt(jnp.abs(b - a))
    return a * jnp.cos(plus) * jnp.sin(minus) + b * jnp.sin(plus) * jnp.cos(minus)


def _michalewicz(x: Array) -> Array:
    i = np.arange(1, x.size + 1, dtype=x.dtype)
    return -jnp.sum(jnp.sin(x) * jnp.sin(x**2 * i / pi) ** 20)


def _gallagher(x: Array, centers: Array, axes: Array, heights: Array) -> Array:
    distances = jnp.mean(_rotate(axes, x[None] - centers) ** 2, axis=1)
    return 10 - jnp.max(heights * jnp.exp(-0.5 * distances))


def _sinusoid_misfit(x: Array, times: Array, signal: Array) -> Array:
    amplitude, frequency, phase = x.reshape(-1, 3).T[:, :, None]
    model = jnp.sum(amplitude * jnp.sin(2 * pi * frequency * times[None] + phase), axis=0)
    return jnp.mean((model - signal) ** 2)


def _random_rotation(random: np.random.RandomState, n: int) -> np.ndarray:
    q, r = np.linalg.qr(random.standard_normal((n, n)))
    return q * np.sign(np.diag(r))  # the signs would otherwise depend on the LAPACK build


def _off_center(random: np.random.RandomState, n: int, radius: float) -> np.ndarray:
    return radius * random.uniform(0.25, 0.7, n) * np.sign(random.uniform(-1, 1, n))


def _funnel(kind: str, n: int, seed: int, on_bound: int = 0) -> Problem:
    """A funnel whose lowest point has its first `on_bound` variables on a limit."""
    random = np.random.RandomState(seed)
    _, radius = _FUNNELS[kind]
    center = _off_center(random, n, radius)
    side = np.sign(center) * (np.arange(n) < on_bound)
    center = np.where(side == 0, center, side * radius)
    # The tilt is positive inside the box, so the centre stays lowest, with its bounds active.
    fun = Formula(_Funnel(kind), n, center, _random_rotation(random, n), -side / radius)
    name = f"{'edge' if on_bound else 'rotated'}_{kind}{n}"
    return Problem(name, fun, cube(-radius, radius, n), 0.0, center)


def _funnel_pair(n: int, seed: int) -> Problem:
    """Two rippled bowls on opposite sides of the box, of which the wider is the shallower."""
    random = np.random.RandomState(seed)
    center = _off_center(random, n, 5)
    fun = Formula(_two_funnels, n, center, _random_rotation(random, n))
    return Problem(f"two_funnels{n}", fun, cube(-5, 5, n), 0.0, center)


def _peaks(n: int, count: int, seed: int) -> Problem:
    """The upper envelope of scattered, elongated Gaussians, upside down, after Gallagher."""
    random = np.random.RandomState(seed)
    centers = np.vstack([_off_center(random, n, 5), random.uniform(-4.5, 4.5, (count - 1, n))])
    spread = np.logspace(-0.4, 0.4, n)[:, None]
    axes = [spread * _random_rotation(random, n) for _ in range(count)]
    heights = np.append(10, np.linspace(9, 2, count - 1))
    fun = Formula(_gallagher, n, centers, axes, heights)
    return Problem(f"gallagher{n}", fun, cube(-5, 5, n), 0.0, centers[0])


def _foxholes(seed: int, minimum: float, minimizer: tuple[float, ...]) -> Problem:
    """Thirty scattered Shekel holes. Each pulls on the others, so the minimum is numerical."""
    n = len(minimizer)
    random = np.random.RandomState(seed)
    centers = np.vstack([5 + _off_center(random, n, 5), random.uniform(0.5, 9.5, (29, n))])
    fun = Formula(shekel, n, centers, np.append(0.1, random.uniform(0.2, 0.9, 29)))
    return Problem(f"foxholes{n}", fun, cube(0, 10, n), minimum, np.array(minimizer))


def _sinusoids(*waves: tuple[float, float, float]) -> Problem:
    """Recover each wave's (amplitude, frequency, phase) from 64 exact samples of their sum."""
    times = np.linspace(-0.5, 0.5, 64)
    signal = sum(a * np.sin(2 * pi * frequency * times + phase) for a, frequency, phase in waves)
    box = ((0, 2), (0.5, 10), (-pi, pi)) * len(waves)
    fun = Formula(_sinusoid_misfit, len(box), times, signal)
    return Problem(f"sinusoids{len(box)}", fun, box, 0.0, np.ravel(waves))


def _published(
    name: str,
    expression: Callable[[Array], Array],
    limits: tuple[float, float],
    minimum: float,
    minimizer: tuple[float, ...],
) -> Problem:
    n = len(minimizer)
    return Problem(name, Formula(expression, n), cube(*limits, n), minimum, np.array(minimizer))


TUNING = (
    _funnel("rastrigin", 3, seed=1),
    _funnel("ackley", 10, seed=2),
    _funnel("griewank", 10, seed=3),
    schwefel(4),
    _published("eggholder", _eggholder, (-512, 512), -959.6406627208507, (512.0, 404.2318051138)),
    _peaks(6, count=40, seed=4),
    _published(
        "michalewicz5",
        _michalewicz,
        (0, pi),
        -4.687658179088145,
        (2.202905520173, 1.570796326795, 1.284991570553, 1.923058469866, 1.720469772566),
    ),
    _funnel("levy", 6, seed=5, on_bound=2),
    _sinusoids((1.4, 2.3, 0.8), (0.9, 4.6, -1.9), (0.6, 8.2, 2.2)),
    potential(13),
)

HELD_OUT = (
    _funnel("rastrigin", 4, seed=11),
    _funnel("levy", 8, seed=12),
    _funnel("griewank", 12, seed=13),
    _funnel_pair(3, seed=14),
    _published("rana", _rana, (-500, 500), -500.8021602966643, (-300.3376327388, 500.0)),
    _peaks(10, count=25, seed=15),
    _foxholes(
        16,
        -10.769054175432823,
        (3.24757311323, 7.42678725964, 2.511092455822, 3.647240932082, 7.061102476141),
    ),
    _funnel("ackley", 6, seed=17, on_bound=2),
    _sinusoids((0.8, 1.7, -1.1), (1.5, 3.9, 1.7), (1.1, 6.4, -2.3), (0.7, 9.1, 0.6)),
    morse(11),
)
