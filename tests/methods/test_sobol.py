import jax
import numpy as np
import pytest
from scipy.stats import kstest, qmc

from jaxms._methods.multistart.sobol import _primitive_polynomials, sobol


def points(seed=0, first=0, count=256, n=10, dtype="float64"):
    with jax.numpy_dtype_promotion("strict"):
        return np.asarray(sobol(jax.random.key(seed), first, count, n, dtype))


def test_primitive_polynomials():
    assert list(_primitive_polynomials(4)) == [0b10011, 0b11001]
    for degree in range(1, 13):
        totient = np.sum(np.gcd(np.arange(1, 2**degree), 2**degree - 1) == 1)
        assert len(_primitive_polynomials(degree)) == totient // degree


def test_every_axis_of_every_block_is_stratified(dtype):
    for first in (0, 768, 2**30):
        x = points(first=first, n=2000, dtype=dtype)
        assert x.dtype == dtype
        assert (np.sort(np.floor(256 * x), axis=0) == np.arange(256)[:, None]).all()


def test_the_first_two_axes_form_a_net():
    x = points()
    for rows in 2 ** np.arange(9):
        assert len(np.unique(np.floor(x[:, :2] * [rows, 256 // rows]), axis=0)) == 256


def test_the_key_fixes_one_sequence():
    np.testing.assert_array_equal(points(first=100)[:156], points()[100:])
    assert not np.isin(points(seed=1), points()).any()


def test_each_point_is_uniform_over_keys():
    keys = jax.random.split(jax.random.key(0), 1000)
    x = np.asarray(jax.vmap(lambda key: sobol(key, 0, 2, 2, "float64"))(keys))
    assert all(kstest(column, "uniform").pvalue > 1e-3 for column in x.reshape(-1, 4).T)


@pytest.mark.parametrize("n", [2, 10, 30])
def test_discrepancy_is_near_scipy_and_below_uniform(n):
    def mean_discrepancy(draw):
        return np.mean([qmc.discrepancy(draw(seed)) for seed in range(5)])

    ours = mean_discrepancy(lambda seed: points(seed, n=n))
    assert ours < 1.5 * mean_discrepancy(lambda seed: qmc.Sobol(n, seed=seed).random(256))
    assert ours < 0.9 * mean_discrepancy(lambda seed: np.random.default_rng(seed).random((256, n)))
