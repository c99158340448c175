"""Models of the kinds that scientists fit. A seed draws the truth and the noise of each."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._space.bounds import Bounds

_TURN = 2 * np.pi


@dataclass(frozen=True, eq=False)
class Model:
    """A model with simulated data.

    Attributes:
        fun: `fun(x, *args)`: residuals over their uncertainty if `is_fit`, and otherwise a
            negative log-likelihood.
        truth: the parameters that made the data. The best fit lies near them.
    """

    name: str
    fun: Callable[..., Any] = field(repr=False)
    bounds: Bounds = field(repr=False)
    args: tuple[Any, ...] = field(repr=False)
    truth: np.ndarray = field(repr=False)
    is_fit: bool


def _bounds(rows: list[tuple[float, float, str]]) -> Bounds:
    """Each row is two limits and "log", "periodic" or ""."""
    lower, upper, kinds = map(np.array, zip(*rows, strict=True))
    return Bounds(lower * 1.0, upper * 1.0, kinds == "log", periodic=kinds == "periodic")


def _residuals(curve: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(lambda x, t, y, noise: (curve(x, t) - y) / noise)


def _fit(
    name: str, fun: Any, rows: list[Any], truth: Any, t: Any, noise: float, random: Any
) -> Model:
    y = np.asarray(fun(truth, t, np.zeros(len(t)), 1.0), float) + noise * random.normal(size=len(t))
    return Model(name, fun, _bounds(rows), (t, y, noise), truth, True)


def _terms(x: Any, size: int) -> Any:
    """A column for each of a term's parameters, with a row for each term."""
    return x.reshape(-1, size).T[..., None]


@_residuals
def _velocity(x: Any, t: Any) -> Any:
    period, amplitude, eccentricity, periastron, phase = _terms(x[1:], 5)
    mean = _TURN * t[None] / period + phase
    eccentric = mean + eccentricity * jnp.sin(mean)
    for _ in range(3):  # Newton's method on Kepler's equation
        miss = eccentric - eccentricity * jnp.sin(eccentric) - mean
        eccentric -= miss / (1 - eccentricity * jnp.cos(eccentric))
    cos, sin = jnp.cos(eccentric), jnp.sin(eccentric)
    along, across = cos - eccentricity, jnp.sqrt(1 - eccentricity**2) * sin
    swing = (along * jnp.cos(periastron) - across * jnp.sin(periastron)) / (1 - eccentricity * cos)
    return x[0] + jnp.sum(amplitude * (swing + eccentricity * jnp.cos(periastron)), axis=0)


def _planets(random: Any) -> Model:
    """A star's radial velocity, with two planets on Kepler orbits, at 80 uneven dates."""
    orbit = [(2, 500, "log"), (0, 50, ""), (0, 0.7, ""), *[(0, _TURN, "periodic")] * 2]
    periods = np.exp(random.uniform(np.log([3, 40]), np.log([30, 400])))
    others = random.uniform([6, 0.05, 0, 0], [25, 0.4, _TURN, _TURN], (2, 4))
    truth = np.append(random.uniform(-10, 10), np.c_[periods, others])
    t = np.sort(random.uniform(0, 1000, 80))
    return _fit("planets", _velocity, [(-30, 30, ""), *orbit * 2], truth, t, 2.0, random)


@_residuals
def _spectrum(x: Any, t: Any) -> Any:
    height, centre, width = _terms(x[2:], 3)
    z = ((t[None] - centre) / width) ** 2
    shapes = jnp.concatenate([jnp.exp(-z[:3] / 2), 1 / (1 + z[3:])])
    return x[0] + x[1] * t + jnp.sum(height * shapes, axis=0)


def _peaks(random: Any) -> Model:
    """Three Gaussian and three Lorentzian peaks that overlap, on a sloping line."""
    centres = random.permutation(np.linspace(1.5, 8.5, 6) + random.uniform(-0.4, 0.4, 6))
    peaks = np.c_[random.uniform(1, 4, 6), centres, random.uniform(0.2, 0.6, 6)]
    truth = np.append(random.uniform([0, -0.1], [1, 0.1]), peaks)
    rows = [(-2, 2, ""), (-0.5, 0.5, ""), *[(0, 10, ""), (0, 10, ""), (0.05, 2, "")] * 6]
    return _fit("peaks", _spectrum, rows, truth, np.linspace(0, 10, 500), 0.05, random)


@_residuals
def _ringing(x: Any, t: Any) -> Any:
    amplitude, decay, frequency, phase = _terms(x, 4)
    waves = jnp.exp(-decay * t[None]) * jnp.cos(_TURN * frequency * t[None] + phase)
    return jnp.sum(amplitude * waves, axis=0)


def _sinusoids(random: Any) -> Model:
    """Three damped sinusoids, with frequencies up to Nyquist's."""
    truth = random.uniform([0.5, 0.002, 0.02, 0], [2, 0.015, 0.48, _TURN], (3, 4)).ravel()
    rows = [(0, 5, ""), (0, 0.1, ""), (0, 0.5, ""), (0, _TURN, "periodic")] * 3
    return _fit("sinusoids", _ringing, rows, truth, np.arange(400.0), 0.1, random)


@_residuals
def _sweep(x: Any, t: Any) -> Any:
    amplitude, centre, width, frequency, rate, phase = x
    angle = _TURN * (frequency + rate * (t - 0.5) / 2) * (t - 0.5) + phase
    return amplitude * jnp.exp(-(((t - centre) / width) ** 2)) * jnp.cos(angle)


def _chirp(random: Any) -> Model:
    """A pulse whose frequency drifts."""
    truth = random.uniform([1, 0.3, 0.1, 20, -30, 0], [2, 0.7, 0.3, 50, 30, _TURN])
    rows = [
        (0, 5, ""),
        (0, 1, ""),
        (0.02, 1, "log"),
        (0, 70, ""),
        (-60, 60, ""),
        (0, _TURN, "periodic"),
    ]
    return _fit("chirp", _sweep, rows, truth, np.linspace(0, 1, 300), 0.3, random)


@_residuals
def _relaxation(x: Any, t: Any) -> Any:
    amplitude, rate = x[1:].reshape(2, -1, 1)
    return x[0] + jnp.sum(amplitude * jnp.exp(-rate * t[None]), axis=0)


def _decays(random: Any) -> Model:
    """Three exponential decays over five decades of time."""
    rates = 10 ** (np.array([-1.5, 0, 1.5]) + random.uniform(-0.4, 0.4, 3))
    truth = np.concatenate([[0.1], random.uniform(0.5, 2, 3), rates])
    rows = [(-1, 1, ""), *[(-5, 5, "")] * 3, *[(1e-4, 1e4, "log")] * 3]
    return _fit("decays", _relaxation, rows, truth, np.logspace(-3, 2.5, 120), 0.02, random)


@jax.jit
def _mixture_likelihood(x: Any, points: Any) -> Any:
    mean_x, mean_y, size_x, size_y, correlation, logit = _terms(x, 6)
    a, b = (points[None, :, 0] - mean_x) / size_x, (points[None, :, 1] - mean_y) / size_y
    squeeze = 1 - correlation**2
    density = -(a**2 - 2 * correlation * a * b + b**2) / (2 * squeeze)
    density += jax.nn.log_softmax(logit, 0) - jnp.log(_TURN * size_x * size_y * jnp.sqrt(squeeze))
    return -jax.nn.logsumexp(density, axis=0).sum()


def _mixture(random: Any) -> Model:
    """Five Gaussians in the plane, by the likelihood of 400 points."""
    angles = _TURN * (np.arange(5) + random.uniform(-0.3, 0.3, 5)) / 5
    means = random.uniform(2.5, 6, (5, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    parts = np.c_[means, random.uniform([0.5, 0.5, -0.6, -0.7], [1.3, 1.3, 0.6, 0.7], (5, 4))]
    own = parts[random.choice(5, 400, p=np.exp(parts[:, 5]) / np.exp(parts[:, 5]).sum())]
    a, b = random.normal(size=(2, 400))
    points = own[:, :2] + own[:, 2:4] * np.c_[a, own[:, 4] * a + np.sqrt(1 - own[:, 4] ** 2) * b]
    rows = [*[(-10, 10, "")] * 2, *[(0.2, 5, "log")] * 2, (-0.9, 0.9, ""), (-3, 3, "")] * 5
    return Model("mixture", _mixture_likelihood, _bounds(rows), (points,), parts.ravel(), False)


def _kernel(x: Any, t: Any, xp: Any) -> Any:
    amplitude, coherence, period, smoothness, noise = x
    lag = t[:, None] - t[None]
    exponent = (lag / coherence) ** 2 / 2 + 2 * (xp.sin(np.pi * lag / period) / smoothness) ** 2
    return amplitude**2 * xp.exp(-exponent) + noise**2 * xp.eye(len(t))


@jax.jit
def _process_likelihood(x: Any, t: Any, y: Any) -> Any:
    factor = jnp.linalg.cholesky(_kernel(x, t, jnp))
    white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
    return white @ white / 2 + jnp.log(jnp.diag(factor)).sum()


def _process(random: Any) -> Model:
    """A quasi-periodic Gaussian process, by the marginal likelihood of 100 points."""
    truth = random.uniform([1, 30, 4, 0.6, 0.1], [2, 80, 15, 1.5, 0.3])
    t = np.sort(random.uniform(0, 100, 100))
    y = np.linalg.cholesky(_kernel(truth, t, np)) @ random.normal(size=100)
    rows = [(0.1, 10), (5, 500), (1, 50), (0.1, 5), (0.01, 3)]
    bounds = _bounds([(*row, "log") for row in rows])
    return Model("process", _process_likelihood, bounds, (t, y), truth, False)


_READINGS = np.array([0.5, 1, 2, 4, 7, 10, 15, 20, 30, 45, 60.0])


@jax.jit
def _pathway(x: Any) -> Any:
    """The active receptor and its active target, at the times of the readings."""
    import diffrax

    def slopes(_: Any, y: Any, k: Any) -> Any:
        free, bound, active, target = y
        binding = k[0] * free - k[1] * bound
        switch = k[2] * bound - k[3] * active
        turnover = k[5] * active * (1 - target) - k[6] * target
        return jnp.stack([-binding, binding - switch, switch - k[4] * active, turnover])

    with jax.numpy_rank_promotion("allow"):
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(slopes),
            diffrax.Kvaerno3(),
            0.0,
            _READINGS[-1],
            1e-6,
            jnp.array([1, 0, 0, 0], x.dtype),
            10 ** x[:7],
            saveat=diffrax.SaveAt(ts=jnp.asarray(_READINGS, x.dtype)),
            stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-8),
            adjoint=diffrax.ForwardMode(),
            max_steps=600,
            throw=False,
        )
    return path.ys[:, 2:]


@jax.jit
def _pathway_likelihood(x: Any, y: Any) -> Any:
    noise = 10 ** x[None, 7:]
    return jnp.sum(((_pathway(x) - y) / noise) ** 2 / 2 + jnp.log(noise))


def _signalling(random: Any) -> Model:
    """A stiff signalling pathway, with rates and noise levels in log10. It needs diffrax."""
    truth = np.array([-0.3, 2, 2, -1, -1, 0, -0.7, -2, -1.7]) + random.uniform(-0.3, 0.3, 9)
    y = np.asarray(_pathway(truth)) + 10 ** truth[7:] * random.normal(size=(len(_READINGS), 2))
    return Model("signalling", _pathway_likelihood, _bounds([(-5, 5, "")] * 9), (y,), truth, False)


_MAKERS = {
    "planets": _planets,
    "peaks": _peaks,
    "mixture": _mixture,
    "decays": _decays,
    "sinusoids": _sinusoids,
    "process": _process,
    "chirp": _chirp,
    "signalling": _signalling,
}
MODELS = tuple(_MAKERS)
MODELS_TUNING, MODELS_HELD_OUT = MODELS[:4], MODELS[4:]


def model(name: str, seed: int = 0) -> Model:
    """One of `MODELS`, with the truth and the data that this seed draws."""
    if name not in _MAKERS:
        raise ValueError(f"There is no model named {name!r}. Choose from {', '.join(MODELS)}.")
    return _MAKERS[name](np.random.RandomState([seed, MODELS.index(name)]))
