"""NumPy models for the tests of `curve_fit`, and a check against SciPy's fit from the truth."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize

GAPS = np.isin(np.arange(40), [0, 7, 8, 21])


def decay(t, a, k, xp=np):
    return a * xp.exp(-k * t)


def numpy_decay(t, a, k):
    return decay(t, a, k)


def assert_as_scipy(fit, model, x, y, truth, **options):
    best, cov = optimize.curve_fit(model, x, y, truth, **options)
    errors = np.sqrt(np.diag(cov))
    assert_allclose((fit[0] - best) / errors, 0, atol=1e-2)
    assert_allclose(np.sqrt(np.diag(fit[1])), errors, rtol=2e-3)


def line(f, height, centre, width, floor):
    return height / (1 + ((f - centre) / width) ** 2) + floor
