"""Runs under `vmap` share a pool, and costly objectives the cores; each ends as it would alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from zoo import RIPPLES_FUN, pick, solve, zoo

import jaxms
from jaxms import Status
from jaxms._api.problem import Request, read_problem
from jaxms._base import device
from jaxms._engine import compiled

BOX = [(-5, 5)] * 2


def test_more_runs_than_slots_in_a_batch_of_batches(monkeypatch):
    monkeypatch.setitem(device.BY_PLATFORM, jax.default_backend(), device.CPU._replace(slots=4))
    scales, seeds = np.array([1.0, 2.0, 3.0]), np.arange(5)

    def run(scale, seed):
        return jaxms.minimize(zoo, BOX, pick("ripples", scale), rng=seed, target=-5.0)

    batch = jax.vmap(jax.vmap(run, (None, 0)), (0, None))(scales, seeds)
    assert (batch.status[:2] == Status.CONVERGED).all() and (batch.status[2] == Status.TARGET).all()
    assert_allclose(batch.fun[:2], np.outer(scales[:2], np.full(5, RIPPLES_FUN)))
    alone = np.array([run(2.0, seed).history.nfev[0] for seed in seeds])
    assert_allclose(batch.history.nfev[1, :, 0], alone, rtol=0.1)


def test_a_batch_past_the_memory_is_refused_at_once():
    def fit(scale):
        return jaxms.least_squares(lambda p: scale * p[0] - np.zeros(10**6), [(0, 1)]).x

    with pytest.raises(ValueError, match=r"batch of 10,000,000 runs.*Make it smaller"):
        jax.eval_shape(jax.vmap(fit), jax.ShapeDtypeStruct((10**7,), float))


@pytest.mark.usefixtures("cpu_sizes")
def test_pools_on_threads_end_where_one_does_and_keep_the_limits(monkeypatch, tmp_path):
    one = solve("ripples", BOX)
    monkeypatch.setattr(compiled, "_WORK_WORTH_A_THREAD", 0)
    monkeypatch.setattr(compiled, "cores_per_device", lambda: 2)
    assert (
        read_problem(Request(zoo, BOX, pick("bowl"))).backend.direct_pool(4, 99, True).threads == 4
    )
    for budget in (1, 45, 203):
        assert solve("ripples", BOX, max_evals=budget, checkpoint=tmp_path / "run").nfev == budget
    several, resumed = (solve("ripples", BOX, checkpoint=path) for path in (None, tmp_path / "run"))
    assert several.fun == pytest.approx(one.fun) and several.nfev == resumed.nfev
    assert solve("ripples", BOX, target=-1.9).status == Status.TARGET


def test_the_objectives_products_keep_the_users_precision():
    def products(precision):
        def run(matrix):
            return jaxms.local_search(
                lambda x: jnp.dot(matrix, x, precision=precision).sum(), BOX, [0, 0]
            ).nfev

        text = jax.jit(run).lower(np.ones((7, 2))).as_text()
        return [
            "HIGHEST" in line
            for line in text.splitlines()
            if "dot_general" in line and "7x2x" in line
        ]

    assert set(products(None)) == {False} and set(products("highest")) == {True}
