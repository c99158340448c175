"""Three CPU devices give what one gives, with counts that do not divide by three."""

import tempfile

import jax
import numpy as np

import jaxms

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
mesh = jax.make_mesh((3, 1), ("a", "b"))
problem = jaxms.problems.get("hansen")
call = problem.fun, problem.bounds

starts = np.random.default_rng(0).uniform(-10, 10, (1000, 2))
one, three = (jaxms.local_search(*call, starts, mesh=m) for m in (None, mesh))
assert np.isclose(one.x, three.x, atol=1e-6).all(axis=1).mean() >= 0.99

sampler = jaxms.samplers.RBF(n_candidates=250_000)
one, three = (jaxms.sample(*call, 7, sampler=sampler, mesh=m) for m in (None, mesh))
np.testing.assert_allclose(one, three)

method = jaxms.Adaptive(n_starts=7)
with tempfile.TemporaryDirectory() as folder:
    for budget in (1, 70, 101, 203):
        options = {"max_evals": budget, "checkpoint": f"{folder}/run"}
        assert jaxms.minimize(*call, method=method, mesh=mesh, **options).nfev == budget
    resumed = jaxms.minimize(*call, method=method, mesh=mesh, checkpoint=f"{folder}/run")
whole = jaxms.minimize(*call, method=method, mesh=mesh)
assert problem.solved(whole.fun) and (resumed.nfev, resumed.fun) == (whole.nfev, whole.fun)

method = jaxms.Multistart(jaxms.samplers.Uniform(), n_starts=50)
with jax.set_mesh(mesh):
    traced = jax.jit(lambda cap: jaxms.minimize(*call, method=method, mesh=mesh, max_evals=cap))(
        333
    )
assert traced.nfev == 333 and traced.status == jaxms.Status.MAX_EVALS

t, rates = np.linspace(0, 4, 30), np.linspace(0.3, 3, 2000)
y = 3 * np.exp(-rates[:, None] * t) + 1e-2 * np.random.default_rng(0).normal(size=(2000, 30))
popt, _ = jaxms.curve_fit_many(lambda t, a, k: a * jax.numpy.exp(-k * t), t, y, mesh=mesh)
np.testing.assert_allclose(popt[:, 1], rates, rtol=0.03)

batch = jax.vmap(
    lambda seed: jaxms.minimize(*call, rng=seed, mesh=mesh, capacity=jaxms.Capacity(9, 9, 9))
)
found = batch(np.arange(7))
assert problem.solved(found.fun).sum() >= 6 and len(set(found.nfev.tolist())) > 3
