"""An accelerator's sizes and paths, run on a CPU: what is compiled, called and sent."""

import contextlib
import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxms
from bench import counting
from jaxms._base import device
from jaxms._base.compat import enable_x64
from jaxms._fit.stack import driver

HANSEN = jaxms.problems.get("hansen")
T = np.linspace(0, 4, 60)
WORKSPACE = 2**25 * (jax.default_backend() == "gpu")  # what cuBLAS takes for any product


@pytest.fixture
def accelerator():
    with counting.as_on_an_accelerator():
        yield


def decay(t, height, rate, floor, *, xp=jnp):
    return height * xp.exp(-rate * t) + floor


def decays(count, t=T):
    random = np.random.default_rng(0)
    truth = random.uniform([1, 0.5, 0], [3, 3, 1], (count, 3))
    clean = decay(t, *truth.T[..., None], xp=np)
    return clean + 0.02 * random.normal(size=clean.shape), truth


def assert_as_scipy(model, x, y, truth, popt):
    for i in np.linspace(0, len(y) - 1, 20).astype(int):
        theirs, cov = scipy.optimize.curve_fit(model, x if x.ndim == 1 else x[i], y[i], truth[i])
        assert (abs(popt[i] - theirs) < 0.1 * np.sqrt(cov.diagonal())).all()


def in_numpy(t, *parameters):
    return decay(t, *parameters, xp=np)


@pytest.mark.parametrize("where", ["mesh", "accelerator"])
def test_only_what_is_wide_is_compiled(where, compilations):
    options = {"method": jaxms.Adaptive(effort=30, n_starts=64)}
    if where == "mesh":
        options["mesh"] = jax.make_mesh((1,), ("devices",))
    sizes = contextlib.nullcontext() if where == "mesh" else counting.as_on_an_accelerator()
    with sizes, compilations() as names, counting.device_calls() as calls:
        found = jaxms.minimize(lambda x: HANSEN.fun(x) + 0 * x[0], HANSEN.bounds, **options)
    assert HANSEN.solved(found.fun) and found.nit > 2
    assert {call.name for call in calls} == {"probe_batch", "advance_on_devices", "hops"}
    assert len([name for name in names if "lambda" not in name]) <= 3  # that tries an XLA option
    assert len(calls.named("advance_on_devices")) < 2 * (found.nit + 4)


def test_a_long_run_compiles_its_update_and_resumes_exactly_on_either_side(
    accelerator, monkeypatch, tmp_path, compilations
):
    monkeypatch.setattr("jaxms._api.solve._ENGINE_PAYS", (2, 1000))
    monkeypatch.setattr("jaxms._api.solve._FEWEST_ROUNDS", 2)

    def run(**options):
        method = jaxms.Adaptive(n_starts=6)
        return jaxms.minimize(HANSEN.fun, HANSEN.bounds, method=method, **options)

    with compilations() as names:
        whole = run()
    assert HANSEN.solved(whole.fun) and any("update" in name for name in names)
    switch = int(whole.history.nfev[1])
    for cap in (switch - 25, switch, switch + 25):
        assert run(max_evals=cap, checkpoint=tmp_path / "run").nfev == cap
    resumed = run(checkpoint=tmp_path / "run")
    assert (resumed.nfev, resumed.fun) == (whole.nfev, whole.fun)
    np.testing.assert_array_equal(resumed.runs.x, whole.runs.x)


@pytest.mark.parametrize("traced", [False, True])
def test_a_small_budget_is_not_spread_over_a_wide_round(accelerator, traced):
    problem = jaxms.problems.get("hartman6")

    def lowest(rng):
        return jaxms.minimize(problem.fun, problem.bounds, rng=rng, max_evals=800).fun

    assert problem.solved(float((jax.jit(lowest) if traced else lowest)(0)))


def test_a_budget_that_affords_a_wide_round_gets_one(accelerator):
    free, capped = (jaxms.minimize(HANSEN.fun, HANSEN.bounds, max_evals=n) for n in (None, 20_000))
    assert HANSEN.solved(capped.fun) and len(capped.runs) == len(free.runs) >= 256


def test_a_checkpoint_keeps_the_narrow_round_until_the_budget_grows(accelerator, tmp_path):
    run = functools.partial(jaxms.minimize, HANSEN.fun, HANSEN.bounds, checkpoint=tmp_path / "run")
    assert run(max_evals=200).nfev == 200
    assert run(max_evals=400).fun == run(max_evals=400, checkpoint=None).fun
    with pytest.warns(UserWarning, match="width of round"):
        assert HANSEN.solved(run().fun)


def test_multistart_compiles_its_sampler_and_not_the_record(accelerator, compilations):
    with compilations() as names:
        found = jaxms.minimize(HANSEN.fun, HANSEN.bounds, method=jaxms.Multistart(n_starts=21))
    assert HANSEN.solved(found.fun)
    assert any("advance" in name for name in names) and not any("update" in n for n in names)


def test_a_direct_fit_makes_no_more_device_calls_than_on_a_cpu():
    (y,), truth = decays(1)

    def calls():
        with counting.device_calls() as made:
            popt = jaxms.curve_fit(decay, T, y)[0]
        assert_as_scipy(in_numpy, T, y[None], truth, [popt])
        return len(made)

    on_a_cpu = calls()
    with counting.as_on_an_accelerator():
        assert 0 < calls() <= on_a_cpu


def test_a_stack_goes_to_the_device_once_and_most_lanes_work(accelerator, compilations):
    y, truth = decays(20_000)
    with (
        enable_x64(False),
        counting.device_calls() as calls,
        counting.working_lanes() as flags,
        compilations() as names,
    ):
        popt = jaxms.curve_fit_many(decay, T, y)[0]
    assert_as_scipy(in_numpy, T, y, truth, popt)
    assert 4 * y.size < calls.sent < 4 * 4 * y.size
    assert len(flags) > len(y) and np.mean(flags) > 0.6
    # The pilot's curves and slopes; and the stack's scores, searches and errors.
    assert sum("on_each" in name for name in names) == 5


def in_parts(monkeypatch, cores, y):
    monkeypatch.setattr(driver, "cores_per_device", lambda: cores)
    monkeypatch.setattr(driver, "_LOOKED_AT", 64)
    with counting.as_on_an_accelerator(chunk=256 * len(T)), enable_x64(False):
        return jaxms.curve_fit_many(decay, T, y).result


def test_the_parts_of_a_stack_give_the_same_fits_on_any_number_of_cores(monkeypatch):
    """Some parts meet a kind of curve that the sample lacked, and some need float64."""
    y, truth = decays(2500)
    odd = np.arange(1000, 1020)
    odd_truth = np.tile([[-0.01, -1.5, 9], [3e4, 2, 0]], (10, 1))
    y[odd] += in_numpy(T, *odd_truth.T[..., None]) - in_numpy(T, *truth[odd].T[..., None])
    truth[odd] = odd_truth
    alone, shared = (in_parts(monkeypatch, cores, y) for cores in (1, 4))
    assert shared.success.all()
    assert_as_scipy(in_numpy, T, y, truth, shared.x)
    assert_as_scipy(in_numpy, T, y[odd], truth[odd], shared.x[odd])
    np.testing.assert_array_equal(shared.x, alone.x)
    np.testing.assert_array_equal(shared.cov, alone.cov)


def test_whole_fits_of_the_parts_run_under_the_callers_settings():
    (y, _), seen = decays(2500), set()
    y[1500::100] += np.sin(9 * T)

    def model(t, height, rate, floor):
        seen.add((threading.current_thread(), jax.config.jax_default_matmul_precision))
        return decay(t, height, rate, floor)

    with (
        counting.as_on_an_accelerator(chunk=256 * len(T)),
        jax.default_matmul_precision("highest"),
        pytest.warns(scipy.optimize.OptimizeWarning, match="10 POOR_FIT"),
    ):
        jaxms.curve_fit_many(model, T, y)
    assert seen == {(threading.current_thread(), "highest")}


def test_an_error_in_one_part_ends_the_others_and_keeps_what_is_done(monkeypatch):
    (y, truth), fit_chunk = decays(2500), driver.StackDriver._fit_chunk

    def interrupted(self, numbers, block):
        if 768 < numbers[0] < 1100:
            raise KeyboardInterrupt
        fit_chunk(self, numbers, block)

    monkeypatch.setattr(driver.StackDriver, "_fit_chunk", interrupted)
    threads = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt) as caught:
        in_parts(monkeypatch, 2, y)
    assert set(threading.enumerate()) <= threads
    done = caught.value.result.success
    assert done[:256].all() and not done[1024:1280].all() and not done[-100:].all()
    assert_as_scipy(in_numpy, T, y[done], truth[done], caught.value.result.x[done])


def test_curves_with_their_own_x_are_scored_together(accelerator):
    t = T + np.random.default_rng(1).uniform(0, 0.05, (600, len(T)))
    y, truth = decays(len(t), t)
    with counting.device_calls() as calls:
        popt = jaxms.curve_fit_many(decay, t, y)[0]
    assert_as_scipy(in_numpy, t, y, truth, popt)
    assert 0 < len(calls.named("on_each")) < len(y) / 8


def test_lanes_follow_the_memory_that_the_model_needs():
    def blurred(t, height, rate, width, *, xp=jnp):
        response = xp.exp(-(((t[:, None] - t) / width) ** 2))
        return response / response.sum(axis=1, keepdims=True) @ (height * xp.exp(-rate * t))

    random, room = np.random.default_rng(2), device.ACCELERATOR.stack_room // 2**8
    truth = random.uniform([1, 0.8, 0.3], [2, 1.2, 0.5], (40, 3))
    y = np.array([blurred(T, *own, xp=np) for own in truth]) + 0.002 * random.normal(size=(40, 60))
    with counting.as_on_an_accelerator(stack_room=room), counting.device_calls() as calls:
        popt = jaxms.curve_fit_many(blurred, T, y, bounds=(0.1, 5))[0]
    assert_as_scipy(lambda *given: blurred(*given, xp=np), T, y, truth, popt)
    assert counting.scratch_bytes(calls.named("on_each")) < room + WORKSPACE


def test_so_do_the_probes_that_long_curves_are_scored_with():
    t, room = np.linspace(0, 4, 3000), device.ACCELERATOR.stack_room // 2**6
    y, truth = decays(3, t)
    with counting.as_on_an_accelerator(stack_room=room), counting.device_calls() as calls:
        popt = jaxms.curve_fit_many(decay, t, y)[0]
    assert_as_scipy(in_numpy, t, y, truth, popt)
    assert counting.scratch_bytes(calls.named("on_each")) < room + WORKSPACE


def test_a_long_fit_needs_no_cpu_backend(monkeypatch):
    """As with JAX_PLATFORMS=cuda."""

    def only_the_default(function):
        def asked(backend=None):
            if backend is not None:
                raise RuntimeError(f"Unknown backend {backend}")
            return function()

        return asked

    for name in ("local_device_count", "device_count", "devices"):
        monkeypatch.setattr(jax, name, only_the_default(getattr(jax, name)))
    t = np.linspace(0, 4, 20_000)
    y, truth = decays(1, t)
    with counting.as_on_an_accelerator():
        assert_as_scipy(in_numpy, t, y, truth, [jaxms.curve_fit(decay, t, y[0])[0]])
