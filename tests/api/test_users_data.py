"""Data as users hold them: in tables, with gaps, in few digits, and in SciPy's forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from zoo import DECAY, SQUARE, TIMES, assert_fits_decay, decay, pick, solve, zoo

import jaxms
from jaxms import Bounds
from jaxms._api.problem import Request, read_problem
from jaxms._base.compat import enable_x64

BOX = [(0, 9)] * 2
TABLE = pd.DataFrame({"t": TIMES, "y": DECAY, "site": ["north", "south"] * 20})
EVEN = slice(None, None, 2)
MASKED = np.ma.masked_invalid(np.where(np.arange(40) % 2, np.nan, DECAY))


def on_the_host(p, t, y):
    return decay(p, t, y, np)


@pytest.mark.parametrize(
    "misfit, args",
    [
        (lambda p, d: decay(p, d["t"], d["y"]), TABLE),
        (lambda p, d: decay(p, d.t.values, d["y"].to_numpy()), (TABLE,)),
        (lambda p, d: decay(p, d.loc[:, "t"], d.iloc[:, 1]), (TABLE,)),
        (lambda p, d: decay(p, d[:, 0], d[:, 1]), (TABLE[["t", "y"]],)),
        (decay, (TABLE.t, TABLE.y)),
        (decay, (TABLE.t.astype("Float64"), TABLE.y)),
        (lambda p, t, y: decay(p, t.values, y.values), (TABLE.t, TABLE.y)),
        (jaxms.blackbox(lambda p, d: on_the_host(p, d.t, d.y)), (TABLE,)),
        (decay, [TIMES, DECAY]),
        (lambda p, both: decay(p, *both), [TIMES, DECAY]),
        (lambda p, y: decay(p, TIMES, y), [DECAY]),
        (jaxms.blackbox(on_the_host), [TIMES, DECAY]),
    ],
)
def test_tables_and_lists_in_args(misfit, args):
    assert_fits_decay(jaxms.least_squares(misfit, BOX, args))


def test_rows_of_a_table_can_be_chosen():
    def misfit(p, table):
        north = table[table.site == "north"]
        return decay(p, north.t, north.y)

    assert_fits_decay(jaxms.least_squares(misfit, BOX, (TABLE,)), EVEN)


def test_limits_and_starts_are_paired_by_label():
    lower, upper = pd.Series({"a": 0.5, "b": -1}), pd.Series({"b": 0, "a": 2})
    result = solve("bowl", Bounds(lower, upper), x0=pd.Series({"b": -0.5, "a": 1.5}))
    assert result.x.tolist() == [0.5, 0] and [1.5, -0.5] in result.runs.x0.tolist()
    assert solve("bowl", pd.DataFrame({"low": lower, "high": upper})).x.tolist() == [0.5, 0]
    with pytest.raises(ValueError, match="labels"):
        solve("bowl", Bounds(lower, upper.rename({"b": "c"})))


@pytest.mark.parametrize(
    "misfit, y",
    [
        (decay, MASKED),
        (jaxms.blackbox(on_the_host), MASKED),
        (lambda p, t, y: jnp.where(MASKED.mask, 0, decay(p, t, y)), DECAY),
    ],
)
def test_masked_rows_count_for_nothing(misfit, y):
    assert_fits_decay(jaxms.least_squares(misfit, BOX, (TIMES, y)), EVEN)


def test_masks_that_would_mislead_are_refused():
    with pytest.raises(TypeError, match="masked"):
        jaxms.minimize(lambda p, y: jnp.sum(decay(p, TIMES, y) ** 2), BOX, (MASKED,))
    with pytest.raises(ValueError, match="other rows than before"):
        jaxms.least_squares(jaxms.blackbox(lambda p: np.ma.sqrt(p[0] + 1 - TIMES)), BOX)
    assert (
        not jaxms.least_squares(lambda p, y: p[0] - y / y.max(), BOX, (MASKED,), max_evals=99).fun
        >= 0
    )


def test_nan_in_the_data_is_named_unless_the_objective_skips_it():
    y = np.where(np.isin(np.arange(40), [3, 17]), np.nan, DECAY)
    for misfit, args, name in (
        (decay, (TIMES, y), r"args\[1\]"),
        (lambda p: decay(p, TIMES, y), (), "y"),
        (lambda p, d: decay(p, d.t, d.y), (TABLE.assign(y=y),), r"args\[0\]\['y'\]"),
        (jaxms.blackbox(lambda p: on_the_host(p, TIMES, y)), (), "y"),
    ):
        with pytest.raises(ValueError, match=rf": {name} holds NaN.*rows \(3, 17\).*isfinite"):
            jaxms.least_squares(misfit, BOX, args)
    skipping = jaxms.least_squares(lambda p: jnp.where(np.isnan(y), 0, decay(p, TIMES, y)), BOX)
    assert_fits_decay(skipping, np.isfinite(y))


def rounded(digits):
    return lambda p: np.array([float(f"{v:.{digits}g}") for v in on_the_host(p, TIMES, 0)]) - DECAY


@pytest.mark.parametrize(
    "misfit",
    [
        lambda p: on_the_host(np.float32(p), np.float32(TIMES), np.float32(DECAY)),
        lambda p: on_the_host(np.float32(p), np.float32(TIMES), DECAY),
        lambda p: p[0] * np.exp(-np.float32(p[1] * TIMES)) - DECAY,
        rounded(8),
        rounded(5),
    ],
)
def test_a_black_box_of_few_digits(misfit):
    fit = jaxms.least_squares(jaxms.blackbox(misfit), BOX)
    assert_fits_decay(fit, rtol=1e-3, stderr_rtol=0.05)
    assert len(fit.xl) == 1


def test_a_scalar_black_box_of_few_digits():
    result = jaxms.minimize(jaxms.blackbox(lambda x: 1 + optimize.rosen(np.float32(x))), SQUARE)
    assert_allclose(result.x, 1, atol=5e-3)


def wave(p, xp=jnp):
    return p[0] * xp.exp(1j * p[1] * TIMES)


SIGNAL = wave([2, 3], np) + 0.05 * (np.random.default_rng(1).normal(size=(40, 2)) @ [1, 1j])


def wave_slopes(p):
    return np.c_[wave(p, np) / p[0], 1j * TIMES * wave(p, np)]


@pytest.mark.parametrize(
    "misfit",
    [
        lambda p: wave(p) - SIGNAL,
        jaxms.blackbox(lambda p: wave(p, np) - SIGNAL),
        jaxms.blackbox(lambda p: wave(p, np) - SIGNAL, jac=wave_slopes),
    ],
)
def test_complex_residuals(misfit):
    x, cov = optimize.curve_fit(
        lambda _, *p: wave(p, np).view(float), 0, SIGNAL.view(float), (2, 3)
    )
    fit = jaxms.least_squares(misfit, [(0.1, 9)] * 2)
    assert_allclose([fit.x, fit.stderr], [x, np.sqrt(np.diag(cov))], rtol=1e-5)
    assert_allclose(fit.residuals, wave(fit.x, np) - SIGNAL, atol=1e-12)


DAYS = np.sort(np.random.default_rng(0).uniform(0, 1, 80))


def read_in_float32(fun, args=(), bounds=BOX):
    with enable_x64(False):
        read_problem(Request(fun, bounds, args, dtype=np.dtype(np.float32)))


def phase(p, t):
    return jnp.sin(p[0] * t).sum()


@pytest.mark.parametrize(
    "t",
    [
        2_460_000 + 30 * DAYS,
        2_460_000 + 3000 * DAYS,
        np.float32(2_460_000 + 100 * DAYS),
        (1.7e12 + 1e6 * DAYS).astype(np.int64),
        (1.7e9 + 3600 * DAYS).astype(np.int64),
        1.7e9 + 10 * DAYS,
        1e5 + DAYS,
        np.c_[DAYS, 2_460_000 + 30 * DAYS],
        1e-45 * DAYS,
    ],
)
def test_data_that_float32_destroys_are_named(t):
    with pytest.warns(UserWarning, match=r"of args\[0\]\. .*jax_enable_x64"):
        read_in_float32(phase, (t,))
    with pytest.warns(UserWarning, match="of t\\. "):
        read_in_float32(lambda p: phase(p, t))
    with warnings.catch_warnings(action="error"):
        read_problem(Request(phase, BOX, (t,)))


@pytest.mark.filterwarnings("error")
def test_data_that_it_only_rounds_are_not():
    harmless = [DAYS, 2000 + 24 * DAYS, 293 + DAYS, 6550 + 20 * DAYS, 1e20 * DAYS, 1e-20 * DAYS]
    harmless += [
        np.arange(99),
        2_460_000.0 + np.arange(9),
        np.diff(TIMES),
        np.linspace(0, 1, 10**6),
    ]
    for t in (*harmless, np.exp(-200 * DAYS), 6.02e23, 299_792_458):
        read_in_float32(phase, (t,))
    dates = TABLE.assign(date=2_460_000 + TIMES)
    read_in_float32(lambda p, d: phase(p, d.date - d.date.min()), (dates,))
    with pytest.warns(UserWarning, match=r"args\[0\]\['date'\]"):
        read_in_float32(lambda p, d: phase(p, d.date), (dates,))


def test_in_float64_only_those_that_came_in_32_bits_are():
    with enable_x64(False):
        with warnings.catch_warnings(action="error"):
            read_problem(Request(phase, BOX, (2_460_000 + 30 * DAYS,)))
        with pytest.warns(UserWarning, match="32 bits"):
            read_problem(Request(phase, BOX, (jnp.asarray(2_460_000 + 100 * DAYS),)))


def test_limits_that_float32_destroys_are_named():
    with pytest.warns(UserWarning, match=r"bounds: .* x\[1\] .*jax_enable_x64"):
        read_in_float32(phase, (DAYS,), [(0, 1), (2_460_000.1, 2_460_003.6)])


def test_scipys_habits():
    one = jaxms.minimize(lambda x: (x - 1) ** 2, [(-5, 5)])
    assert one["x"] is one.x and one.get("jac") is None and dict(one)["message"] == one.message
    assert_allclose([one.x, jaxms.minimize(jaxms.blackbox(lambda x: (x - 1) ** 2), [(-5, 5)]).x], 1)
    constraints = [
        {"type": "ineq", "fun": lambda x, least: x[0] - least, "args": (1,)},
        {"type": "eq", "fun": lambda x: x[0] + x[1]},
    ]
    assert_allclose(solve("bowl", constraints=constraints).x, [1, -1], atol=1e-6)


@pytest.mark.parametrize("callback", [lambda xk: xk[0], lambda xk: xk.copy(), lambda xk: 2 * xk])
def test_a_callback_that_expects_a_point(callback):
    with pytest.raises((TypeError, AttributeError), match=r"its \.x") as caught:
        solve("bowl", callback=callback)
    assert "saving" not in str(caught.value.__notes__)


def test_numpys_generators_and_none(tmp_path):
    def starts(rng, **options):
        return jaxms.minimize(zoo, SQUARE, pick("bowl"), rng=rng, **options).runs.x0.tolist()

    generator = np.random.default_rng(0)
    assert starts(generator) == starts(np.random.default_rng(0)) != starts(generator)
    assert starts(None) != starts(None) != starts(np.random.RandomState(0))
    assert starts(None, checkpoint=tmp_path / "run") == starts(None, checkpoint=tmp_path / "run")


def test_numbered_columns_are_columns_and_a_series_has_its_own_methods():
    def misfit(p, d):
        return decay(p, d[0] * d[0].std() / np.std(TIMES, ddof=1), d[1])

    assert_fits_decay(jaxms.least_squares(misfit, BOX, (pd.DataFrame(np.c_[TIMES, DECAY]),)))


def test_rows_that_pandas_would_pair_otherwise_are_refused():
    with pytest.raises(ValueError, match="different orders"):
        jaxms.least_squares(decay, BOX, (TABLE.t, TABLE.y[::-1]))


def test_a_loss_may_be_a_function_under_a_trace_too():
    def cauchy(z):
        return jnp.stack([jnp.log1p(z), 1 / (1 + z), -((1 + z) ** -2)])

    def fit(y):
        return jaxms.least_squares(decay, BOX, (TIMES, y), loss=cauchy, f_scale=0.05).x

    wild = DECAY + (np.arange(40) % 9 == 0)
    theirs = optimize.least_squares(
        on_the_host, (2, 0.7), loss="cauchy", f_scale=0.05, args=(TIMES, wild)
    )
    assert_allclose([fit(wild), jax.jit(fit)(wild)], [theirs.x] * 2, rtol=1e-4)
