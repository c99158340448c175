"""Samplers and stopping rules that users write."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from zoo import RIPPLES_FUN, assert_same, pick, solve, zoo

import jaxms
from jaxms import Multistart, Status
from jaxms.samplers import Sampler
from jaxms.stopping import Rule

BOX = [(-5, 5)] * 2


@dataclasses.dataclass
class Fixed(Sampler):
    place: float

    def sample(self, state, draw):
        return jnp.full(draw.shape, self.place)


class NearTheBest(Sampler):
    n_train = 30

    def init(self, key, points, values):
        return points[values.argmin()]

    def update(self, state, points, values):
        return points[values.argmin()]

    def sample(self, state, draw):
        return state + 0.2 * jax.random.normal(draw.key, draw.shape, draw.dtype)


class Hits(Rule):
    def __init__(self, wanted):
        self.wanted = wanted

    def init(self, dtype):
        return 0

    def update(self, state, round):
        hits = state + (round.values <= round.best + round.tolerance).sum()
        return hits, hits >= self.wanted


def test_a_sampler_chooses_the_starts_and_may_be_changed_between_calls():
    sampler = Fixed(0.25)
    method = Multistart(sampler, 3, 1)
    assert (solve("bowl", BOX, method=method).runs.x0 == -2.5).all()
    sampler.place = 7.0  # outside the cube
    assert (solve("bowl", BOX, method=method).runs.x0 == 5).all()
    assert (jaxms.sample(zoo, BOX, 2, pick("bowl"), sampler=sampler) == 5).all()


def test_a_rule_stops_the_run(dtype):
    result = solve("bowl", BOX, method=Multistart(Fixed(0.25), 3, stop=Hits(10)), dtype=dtype)
    assert (result.nit, result.best_hits, result.status) == (4, 12, Status.CONVERGED)


def test_plugins_learn_resume_and_run_under_vmap(tmp_path, compilations):
    def run(wanted=60, **options):
        return solve("ripples", BOX, method=Multistart(NearTheBest(), stop=Hits(wanted)), **options)

    whole = run()
    assert whole.fun == pytest.approx(RIPPLES_FUN) and np.isnan(whole.unseen)
    assert whole.nfev == 30 + whole.runs.nfev.sum()
    with compilations() as compiled:
        run(rng=1)
    assert compiled == []
    run(max_evals=400, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match=r"wanted=60.*wanted=61"):
        run(61, checkpoint=tmp_path / "run")
    assert_same(run(checkpoint=tmp_path / "run").history, whole.history)
    assert_allclose(jax.vmap(lambda seed: run(rng=seed).fun)(jnp.arange(2)), RIPPLES_FUN)


def test_mistakes_are_named():
    class Short(Sampler):
        def sample(self, state, draw):
            return jnp.zeros(2)

    with pytest.raises(ValueError, match=r"Short.sample returned shape \(2,\)"):
        solve("bowl", method=Multistart(Short()))
    with pytest.raises(NotImplementedError, match=r"sample\(state, draw\)"):
        solve("bowl", method=Multistart(Sampler()))
    with pytest.raises(NotImplementedError, match=r"update\(state, round\)"):
        solve("bowl", method=Multistart(Fixed(0.5), stop=Rule()))
