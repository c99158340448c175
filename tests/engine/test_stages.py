"""A direct call runs its engine in NumPy, and compiles it only when that pays."""

import jax.numpy as jnp
import numpy as np

import jaxms

HANSEN = jaxms.problems.get("hansen")
ENGINE = ("run_plan", "update", "advance")


def ripples(x, shift=0.0):
    return jnp.sum(jnp.sin(3 * x + shift) + 0.1 * x**2)


def compiles_the_engine(names):
    return any(part in name for name in names for part in ENGINE)


def test_a_black_box_compiles_nothing(compilations):
    with compilations() as names:
        fun = jaxms.blackbox(lambda x: np.sum(np.sin(3 * x) + 0.1 * x**2))
        found = jaxms.minimize(fun, [(-5, 5)] * 2, compiled=True)
    assert not names
    np.testing.assert_allclose(found.x, -0.51222, atol=1e-4)


def test_only_the_objective_is_compiled_unless_more_is_asked_for(compilations):
    def run(**options):
        with compilations() as names:
            found = jaxms.minimize(lambda x: ripples(x) + x[0] ** 4 * 0, [(-5, 5)] * 2, **options)
        np.testing.assert_allclose(found.x, -0.51222, atol=1e-4)
        return names

    first = run()
    assert first and not compiles_the_engine(first)
    assert compiles_the_engine(run(compiled=True))


def test_a_long_run_switches_and_resumes_exactly_on_either_side(
    monkeypatch, tmp_path, compilations
):
    monkeypatch.setattr("jaxms._api.solve._POOL_PAYS", (3, 1000))

    def run(**options):
        return jaxms.minimize(HANSEN.fun, HANSEN.bounds, rng=1, **options)

    with compilations() as names:
        never = run(compiled=False)
    assert never.nit > 3 and not compiles_the_engine(names)
    whole = run()
    assert HANSEN.solved(whole.fun) and whole.nit > 3
    switch = int(whole.history.nfev[2])
    for cap in (switch - 5, switch, switch + 5):
        assert run(max_evals=cap, checkpoint=tmp_path / "run").nfev == cap
    resumed = run(checkpoint=tmp_path / "run")
    assert (resumed.nfev, resumed.fun) == (whole.nfev, whole.fun)
    np.testing.assert_array_equal(resumed.runs.x, whole.runs.x)
