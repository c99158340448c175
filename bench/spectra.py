"""Crowded spectra: 5, 10 or 20 overlapping peaks of one shape, drawn anew for each seed.

Half of the shapes are held out: for scoring the fitter, not for tuning it.
"""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bench.everyday.experiment import Experiment

PEAKS = 5, 10, 20
_POINTS_A_PEAK = 50
# The gaps between neighbours, and the peaks' heights, in a usual peak's full width and height.
_GAPS, _HEIGHTS = (0.8, 2.5), (0.25, 1.5)
_WIDTHS = 0.7, 1.3


class Spectroscopy(NamedTuple):
    """`usual` gives a peak's parameters from its height, centre, full width and a number from 0
    to 1. `background` has the coefficients of a polynomial in x."""

    shape: Callable
    usual: Callable
    first: float  # x
    width: float
    height: float
    background: tuple
    noise: float | Callable

    def model(self, peaks):
        own = list(inspect.signature(self.shape).parameters)[1:]
        names = [f"b{power}" for power in range(len(self.background))]
        begins = range(len(names), len(names) + peaks * len(own), len(own))
        names += [f"{name}{peak}" for peak in range(peaks) for name in own]

        def model(x, *p):
            background = sum(b * x**power for power, b in enumerate(p[: begins.start]))
            return background + sum(self.shape(x, *p[i : i + len(own)]) for i in begins)

        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        model.__signature__ = inspect.Signature([inspect.Parameter(n, kind) for n in ("x", *names)])
        return model

    def draw(self, peaks, seed):
        random = np.random.default_rng([seed, peaks, *self.shape.__name__.encode()])
        centres = self.first + self.width * (2 + random.uniform(*_GAPS, peaks).cumsum())
        heights = self.height * random.uniform(*_HEIGHTS, peaks)
        widths = self.width * random.uniform(*_WIDTHS, peaks)
        truth = np.transpose(self.usual(heights, centres, widths, random.random(peaks)))
        x = np.linspace(self.first, centres[-1] + 3.5 * self.width, _POINTS_A_PEAK * (peaks + 1))
        return Experiment(self.model(peaks), x, (*self.background, *truth.ravel()), self.noise)


def gaussian(nm, height, centre, sigma):
    return height * np.exp(-0.5 * ((nm - centre) / sigma) ** 2)


def lorentzian(wavenumber, area, centre, fwhm):
    return 2 * area / np.pi * fwhm / (4 * (wavenumber - centre) ** 2 + fwhm**2)


def split_gaussian(kev, height, centre, left, right):
    return gaussian(kev, height, centre, np.where(kev < centre, left, right))


def pseudo_voigt(two_theta, height, centre, fwhm, eta):
    u = (2 * (two_theta - centre) / fwhm) ** 2
    return height * (eta / (1 + u) + (1 - eta) * np.exp(-np.log(2) * u))


def tailing(minutes, area, retention, sigma, tau):
    """An exponentially modified Gaussian."""
    z = (minutes - retention) / sigma
    return (
        area / tau * np.exp(sigma / tau * (sigma / tau / 2 - z) + special.log_ndtr(z - sigma / tau))
    )


def dip(hertz, depth, centre, width):
    return -depth / np.cosh((hertz - centre) / width) ** 2


def voigt(ev, area, centre, sigma, gamma):
    return area * special.voigt_profile(ev - centre, abs(sigma), abs(gamma))


def log_normal(metres, height, mode, spread):
    return height * np.exp(-0.5 * (np.log(metres / mode) / spread) ** 2)


def phased(ppm, height, centre, width, phase):
    u = (ppm - centre) / width
    return height * (np.cos(phase) + u * np.sin(phase)) / (1 + u**2)


def flat_topped(pixel, height, centre, width, power):
    return height * np.exp(-(abs((pixel - centre) / width) ** power))


TUNING = {
    "emission": Spectroscopy(
        gaussian, lambda h, c, w, _: (h, c, w / 2.355), 420, 6, 900, (120,), noise=12
    ),
    "Raman": Spectroscopy(
        lorentzian, lambda h, c, w, _: (h * w * np.pi / 2, c, w), 950, 14, 1, (0.6, -2e-4), 0.01
    ),
    "gamma rays": Spectroscopy(
        split_gaussian,
        lambda h, c, w, u: (h, c, w * (0.45 + 0.15 * u), w * (0.4 - 0.15 * u)),
        *(640, 1.8, 8000, (300,), np.sqrt),
    ),
    "powder": Spectroscopy(
        pseudo_voigt, lambda h, c, w, u: (h, c, w, 0.2 + 0.6 * u), 28, 0.15, 2e4, (800,), np.sqrt
    ),
    "chromatogram": Spectroscopy(
        tailing,
        lambda h, c, w, u: (h * w, c, w / 3, w * (0.2 + 0.3 * u)),
        *(3.5, 0.12, 45, (1.5, 0.3), 0.2),
    ),
}
HELD_OUT = {
    "photoelectrons": Spectroscopy(
        voigt,
        lambda h, c, w, u: (h * w, c, w * (0.2 + 0.15 * u), w * (0.3 - 0.15 * u)),
        280,
        0.9,
        5e4,
        (2000,),
        np.sqrt,
    ),
    "particle sizes": Spectroscopy(
        log_normal, lambda h, c, w, _: (h, c, w / c / 2.355), 2e-7, 1.2e-8, 3e9, (1e8,), 3e7
    ),
    "NMR": Spectroscopy(
        phased, lambda h, c, w, u: (h, c, w / 2, 0.8 * u - 0.4), 3.2, 0.004, 6e5, (0,), 4e3
    ),
    "gel": Spectroscopy(
        flat_topped, lambda h, c, w, u: (h, c, w / 1.8, 1.6 + 1.4 * u), 100, 14, 120, (20, 0.01), 1
    ),
    "absorption": Spectroscopy(
        dip, lambda h, c, w, _: (h, c, w / 1.763), 2.8e9, 4e6, 0.02, (1,), noise=3e-4
    ),
}


def experiments(kinds, peaks, seed):
    return {f"{name}, {count}": kinds[name].draw(count, seed) for name in kinds for count in peaks}
