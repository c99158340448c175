"""With x64 off, a direct call computes in float64, and nobody else notices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose
from scipy import optimize
from zoo import DECAY, RIPPLES_X, TIMES

import jaxms
from jaxms._base.compat import enable_x64

pytestmark = pytest.mark.filterwarnings("error")
BOX = [(-5, 5)] * 2
DAYS = 2460000 + np.linspace(0, 25, 200)
PEAK = np.exp(-0.5 * ((DAYS - 2460012.37) / 0.8) ** 2)


@pytest.fixture(autouse=True)
def _x64_off():
    with enable_x64(False):
        yield


def as_given(xp, fun):
    return jaxms.blackbox(fun) if xp is np else fun


def ripples(x, xp=jnp):
    return xp.sum(xp.sin(3 * x) + 0.1 * x**2)


both_kinds = pytest.mark.parametrize("xp", [np, jnp], ids=["black box", "JAX"])


@both_kinds
def test_masses_in_kilograms(xp):
    masses = np.array([1.67e-27, 6.64e-27])
    fun = as_given(xp, lambda x: xp.sum((x - masses) ** 2))
    result = jaxms.minimize(fun, [(1e-27, 1e-26)] * 2)
    assert result.x.dtype == np.float64
    assert_allclose(result.x, masses, rtol=1e-6)


@both_kinds
@pytest.mark.parametrize("seed", range(3))
def test_a_large_constant(xp, seed):
    result = jaxms.minimize(as_given(xp, lambda x: 1e8 + ripples(x, xp)), BOX, rng=seed)
    assert_allclose(result.x, RIPPLES_X, atol=2e-4)


@both_kinds
@pytest.mark.parametrize("squares", [True, False], ids=["least_squares", "minimize"])
def test_a_peak_in_julian_days(xp, squares):
    def misfit(p):
        residuals = xp.exp(-0.5 * ((DAYS - p[0]) / 0.8) ** 2) - PEAK
        return residuals if squares else xp.sum(residuals**2)

    solve = jaxms.least_squares if squares else jaxms.minimize
    assert solve(as_given(xp, misfit), x0=[2460012.0]).x[0] == pytest.approx(2460012.37, abs=1e-4)


BINS = np.linspace(0, 10, 1000)


def expected(p, xp):
    return p[0] * xp.exp(-BINS / p[1]) + p[2] * xp.exp(-0.5 * ((BINS - p[3]) / p[4]) ** 2)


@pytest.mark.parametrize(
    "xp, seed", [(jnp, 0), (jnp, 1), (jnp, 2), (np, 3)], ids=lambda p: getattr(p, "__name__", p)
)
def test_a_poisson_likelihood(xp, seed):
    truth = np.array([1e5, 3, 600, 6.2, 0.1])
    counts = np.random.default_rng(seed).poisson(expected(truth, np))

    def deviance(p):
        return np.sign(counts - (mu := expected(p, np))) * np.sqrt(
            2 * (mu - counts + counts * np.log(counts / mu))
        )

    def likelihood(p):
        mu = expected(p, xp)
        return xp.sum(mu - counts * xp.log(mu))

    bounds = [(1e4, 1e6), (0.5, 10), (0, 5000), (0, 10), (0.02, 1)]
    result = jaxms.minimize(as_given(xp, likelihood), bounds, rng=seed)
    best = optimize.least_squares(deviance, truth, x_scale=truth)
    assert np.sum(deviance(result.x) ** 2) / 2 < best.cost + 0.01


def test_float32_is_asked_for_and_not_taken_from_the_bounds():
    assert jaxms.minimize(ripples, jnp.array(BOX, float), x0=jnp.ones(2)).x.dtype == np.float64
    for xp in (np, jnp):
        fun = as_given(xp, lambda x, xp=xp: ripples(x, xp))
        result = jaxms.minimize(fun, BOX, dtype=jnp.float32)
        assert result.x.dtype == np.float32
        assert_allclose(result.x, RIPPLES_X, atol=1e-3)
        fit = jaxms.curve_fit(
            lambda t, a, k, *, xp=xp: a * xp.exp(-k * t), TIMES, DECAY, dtype="float32"
        )
        assert fit[0].dtype == np.float32
        assert_allclose(fit[0], [2, 0.7], rtol=0.02)
    with pytest.raises(TypeError, match="float32, float64 or None"):
        jaxms.minimize(ripples, BOX, dtype=int)


def test_a_start_on_a_limit_may_have_been_rounded():
    result = jaxms.minimize(lambda x: -x[0], [(0, 0.1)], x0=jnp.array([0.1]))
    assert result.x[0] == 0.1


def test_under_a_trace_it_follows_jax():
    def end(centre, **options):
        return jaxms.local_search(lambda x: (x[0] - centre) ** 2, [(-5, 5)], [0.0], **options).x

    assert jax.eval_shape(end, 1.0).dtype == np.float32
    with pytest.raises(ValueError, match="follows JAX"):
        jax.eval_shape(lambda centre: end(centre, dtype=np.float64), 1.0)
    assert jax.grad(lambda centre: end(centre).sum())(1.0) == pytest.approx(1)


def test_the_users_own_code_keeps_its_setting():
    seen = set()

    def note(*_):
        seen.add(jnp.result_type(float).name)

    def box(x):
        assert x.dtype == np.float64
        return note() or ripples(x, np)

    limit = jaxms.Constraint(jaxms.blackbox(box), None, 0)
    jaxms.minimize(jaxms.blackbox(box), BOX, constraints=limit, callback=note, max_evals=300)
    jaxms.minimize(ripples, BOX, callback=note)
    jaxms.curve_fit(lambda t, a, k: note() or a * np.exp(-k * t), TIMES, DECAY)
    note()
    assert seen == {"float32"}


@pytest.mark.parametrize("is_called_first", [True, False])
def test_a_jitted_function_has_its_data_in_either_precision(is_called_first):
    days = DAYS.copy()

    @jax.jit
    def spread(p):
        return jnp.mean((days - p[0]) ** 2)

    if is_called_first:
        spread(np.zeros(1))
    for _ in range(2):
        result = jaxms.minimize(spread, [(2460000, 2460020)])
        assert result.fun == pytest.approx(DAYS.var(), rel=1e-9)
        assert jax.grad(spread)(result.x).dtype == spread(result.x).dtype == np.float32


def by_scan(start, draws):
    def model(t, a, k):
        def step(y, dt):
            return (y * jnp.exp(-k * dt),) * 2

        return a * jax.lax.scan(step, start, jnp.diff(t, prepend=0))[1][:, 0]

    return model


def by_odeint(start, draws):
    return lambda t, a, k: a * odeint(lambda y, _, k: -k * y, start, t, k)[:, 0]


def by_convolution(start, draws):
    def model(t, a, k):
        curve = a * jnp.exp(-k * t)
        return jax.lax.conv(curve[None, None], start[None, None], (1,), "SAME")[0, 0]

    return model


def by_writing(start, draws):
    return lambda t, a, k: a * jnp.exp(-start.at[0].set(k)[0] * t)


def by_draws(start, draws):
    def model(t, a, k):
        return a * jnp.exp(-k * t + jax.random.normal(jax.random.key(0), (4,)).mean() - draws)

    return model


def model_that_needs_float32(make):
    """Each is a * exp(-k * t), for a user who has x64 off."""
    return make(jnp.ones(1), float(jax.random.normal(jax.random.key(0), (4,)).mean()))


SCIPYS = optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), TIMES, DECAY)


@pytest.mark.parametrize("make", [by_scan, by_odeint, by_convolution, by_writing, by_draws])
def test_a_model_that_needs_float32_runs_as_its_user_would_run_it(make):
    popt, pcov = jaxms.curve_fit(model_that_needs_float32(make), TIMES, DECAY, bounds=(0, 9))
    assert_allclose(popt, SCIPYS[0], rtol=1e-4)
    assert_allclose(pcov, SCIPYS[1], rtol=1e-2)


@pytest.mark.parametrize("make", [by_scan, by_draws])
def test_so_it_does_in_the_other_calls(make):
    model = model_that_needs_float32(make)
    result = jaxms.minimize(lambda p: jnp.sum((model(TIMES, *p) - DECAY) ** 2), [(0, 9)] * 2)
    assert_allclose(result.x, SCIPYS[0], rtol=1e-3)
    heights = np.linspace(1, 3, 40)[:, None]
    popt, _ = jaxms.curve_fit_many(model, TIMES, heights * DECAY)
    assert_allclose(popt, SCIPYS[0] * np.c_[heights, np.ones(40)], rtol=1e-3)


def test_a_function_that_calls_back():
    @jax.custom_jvp
    def sine(x):
        kind = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(np.sin, kind, x, vmap_method="expand_dims")

    sine.defjvps(lambda change, _, x: change * jnp.cos(x))
    result = jaxms.minimize(lambda x: jnp.sum(sine(3 * x) + 0.1 * x**2), BOX)
    assert_allclose(result.x, RIPPLES_X, atol=1e-3)


@pytest.mark.parametrize("seed", [1700000000123, -1])
def test_a_seed_beyond_32_bits_gives_the_users_draws(seed):
    def draw():
        return jax.random.normal(jax.random.key(seed), (), jnp.float32)

    result = jaxms.minimize(lambda x: (x[0] - draw()) ** 2, [(-4, 4)])
    assert result.x[0] == pytest.approx(float(draw()), abs=1e-3)


@pytest.mark.parametrize("unit", [1e-22, 1e22])
def test_a_float32_model_in_units_whose_squares_float32_cannot_hold(unit):
    def model(t, a, k):
        return (a * jnp.exp(-k * t)).astype(jnp.float32)

    popt, pcov = jaxms.curve_fit(model, TIMES, unit * DECAY)
    best, cov = optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), TIMES, DECAY)
    assert_allclose(popt / [unit, 1], best, rtol=1e-4)
    assert_allclose(np.sqrt(pcov.diagonal()) / [unit, 1], np.sqrt(cov.diagonal()), rtol=1e-2)


def test_a_jax_model_compiles_no_single_operations_for_a_new_length(compilations):
    """JAX keeps each of those for good, so memory would grow with every length."""

    def model(t, a, k):
        return a * jnp.exp(-k * t)

    jaxms.curve_fit(model, TIMES, DECAY)
    with compilations() as compiled:
        jaxms.curve_fit(model, TIMES[:37], DECAY[:37])
    assert compiled and not any("exp" in name or "multiply" in name for name in compiled)
