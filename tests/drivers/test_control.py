"""Watching and stopping a run."""

import math
import types

import jax
import numpy as np
import pytest
from scipy.optimize import rosen
from zoo import METHODS, SQUARE, solve, value

import jaxms
from jaxms import Status
from jaxms._drivers import host, supervisor


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
@pytest.mark.usefixtures("cpu_sizes")
def test_the_callback_sees_each_round_and_can_stop(method):
    seen = []
    whole = solve("ripples", callback=seen.append, method=method)
    assert [result.nit for result in seen] == list(range(1, whole.nit + 1))
    assert [result.nfev for result in seen] == whole.history.nfev.tolist()

    def stop(*, intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    cut = solve("ripples", callback=stop, method=method)
    assert (cut.status, cut.nit, cut.success) == (Status.CALLBACK, 2, False)
    assert cut.fun == seen[1].fun == pytest.approx(value("ripples", cut.x))


@pytest.mark.usefixtures("cpu_sizes")
def test_ctrl_c_leaves_the_best_result_on_the_exception():
    def press(result):
        if result.nit == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        solve("ripples", callback=press)
    result = caught.value.result
    assert result.status == Status.INTERRUPTED and result.fun == solve("ripples").history.fun[2]
    assert "sys.last_value.result" in caught.value.__notes__[0]


@pytest.mark.usefixtures("cpu_sizes")
def test_max_time_cuts_into_one_long_round(monkeypatch):
    # On this clock each reading takes 10 ms, whatever the machine does.
    readings = iter(np.arange(0, 1e3, 0.01))
    clock = types.SimpleNamespace(monotonic=lambda: next(readings))
    for module in (host, supervisor, jaxms._api.call):
        monkeypatch.setattr(module, "time", clock)
    method = jaxms.Multistart(jaxms.samplers.Uniform(), n_starts=20_000, max_rounds=1)
    result = solve("rosenbrock", method=method, max_time=0.05)
    assert result.status == Status.MAX_TIME and 0 < len(result.runs) < 20_000
    assert next(readings) < 0.15 and result.fun == pytest.approx(value("rosenbrock", result.x))


def test_max_time_always_leaves_a_valid_point():
    endless = {"method": jaxms.Adaptive(math.inf), "max_time": 1e-9}
    result = solve("rosenbrock", **endless)
    assert result.status == Status.MAX_TIME and np.isfinite(result.fun)
    result = jaxms.minimize(jaxms.blackbox(rosen), SQUARE, **endless)
    assert (result.status, result.nfev, result.fun) == (Status.MAX_TIME, 1, rosen(result.x))


def test_progress_is_silent_off_a_terminal_unless_asked_for(capsys):
    solve("ripples")
    assert capsys.readouterr() == ("", "")
    result = solve("ripples", progress=True)
    last = capsys.readouterr().err.splitlines()[-1]
    assert f"best {result.fun:.7g}  minima {len(result.xl)}  calls {result.nfev:,}" in last


def test_the_library_leaves_jaxs_configuration_alone():
    before = dict(jax.config.values)
    solve("bowl")
    assert dict(jax.config.values) == before
