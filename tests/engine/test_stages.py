"""A direct call compiles only as much as pays."""

import jax.numpy as jnp
import numpy as np

import jaxms

ENGINE = ("run_plan", "update", "advance")


def ripples(x, shift=0.0):
    return jnp.sum(jnp.sin(3 * x + shift) + 0.1 * x**2)


def wave(x):
    t = np.linspace(0, 2, 20)
    return x[0] * jnp.sin(x[1] * t) - 2 * np.sin(5 * t)


def compiles_the_engine(names):
    return any(part in name for name in names for part in ENGINE)


def test_a_black_box_compiles_nothing(compilations):
    with compilations() as names:
        fun = jaxms.blackbox(lambda x: np.sum(np.sin(3 * x) + 0.1 * x**2))
        found = jaxms.minimize(fun, [(-5, 5)] * 2, compiled=True)
    assert not names
    np.testing.assert_allclose(found.x, -0.51222, atol=1e-4)


def test_the_searches_are_compiled_unless_less_or_more_is_asked_for(compilations):
    def run(**options):
        with compilations() as names:
            found = jaxms.minimize(lambda x: ripples(x) + x[0] ** 4 * 0, [(-5, 5)] * 2, **options)
        np.testing.assert_allclose(found.x, -0.51222, atol=1e-4)
        return names

    first = run(compiled=False)
    assert first and not compiles_the_engine(first)
    assert not run(max_time=4.9)
    assert [name for name in run() if compiles_the_engine([name])] == ["jit(advance_on_devices)"]
    assert any("run_plan" in name for name in run(compiled=True))


def test_a_long_fit_switches_and_resumes_exactly_on_either_side(
    monkeypatch, tmp_path, compilations
):
    monkeypatch.setattr("jaxms._api.solve._POOL_PAYS", (3, 1000))

    def run(**options):
        method = jaxms.Multistart(jaxms.samplers.Uniform(), 10, 6, None)
        return jaxms.least_squares(wave, [(0, 3), (0, 9)], method=method, **options)

    with compilations() as names:
        never = run(compiled=False)
    assert never.nit > 3 and not compiles_the_engine(names)
    with compilations() as names:
        whole = run()
    assert compiles_the_engine(names)
    np.testing.assert_allclose(whole.x, [2, 5])
    switch = int(whole.history.nfev[2])
    for cap in (switch - 5, switch, switch + 5):
        assert run(max_evals=cap, checkpoint=tmp_path / "run").nfev == cap
    resumed = run(checkpoint=tmp_path / "run")
    assert (resumed.nfev, resumed.fun) == (whole.nfev, whole.fun)
    np.testing.assert_array_equal(resumed.runs.x, whole.runs.x)
