"""A function is traced at each call, and compiled only if it does something new."""

import dataclasses
import gc
import types
import weakref

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from zoo import DECAY, TIMES, assert_fits_decay, decay

import jaxms
from jaxms._api.problem import Request, read_problem
from jaxms._base.compat import enable_x64
from jaxms._objective import tracing

LINE = [(-5, 5)]
CENTRE = 1.0


@dataclasses.dataclass
class Settings:
    centre: float


def program(fun, *args):
    return read_problem(Request(fun, LINE, args)).backend.program


@pytest.mark.parametrize("kind", [Settings, types.SimpleNamespace])
@pytest.mark.parametrize("number", [int, float, np.float64, np.atleast_1d])
def test_an_object_in_args_may_change(kind, number):
    def fun(x, settings):
        return jnp.sum((x - settings.centre) ** 2)

    settings = kind(centre=number(1))
    assert_allclose(jaxms.minimize(fun, LINE, (settings,)).x, 1)
    settings.centre = number(3)
    assert_allclose(jaxms.minimize(fun, LINE, (settings,)).x, 3)


def test_a_global_or_an_array_may_change(monkeypatch, compilations, dtype):
    shift = np.zeros(1)

    def fun(x):
        return jnp.sum((x - CENTRE - shift) ** 2)

    assert_allclose(jaxms.minimize(fun, LINE, dtype=dtype).x, 1, rtol=1e-5)
    monkeypatch.setitem(globals(), "CENTRE", 3.0)
    with compilations() as compiled:
        assert_allclose(jaxms.minimize(fun, LINE, dtype=dtype).x, 3, rtol=1e-5)
        shift += 1
        assert_allclose(jaxms.minimize(fun, LINE, dtype=dtype).x, 4, rtol=1e-5)
    assert compiled == []


def test_a_loop_of_new_lambdas_compiles_once(compilations):
    def fit(scale):
        y = scale * DECAY
        return jaxms.least_squares(lambda p: decay(p, TIMES, y), [(0, 9)] * 2)

    fit(1)
    with compilations() as compiled:
        assert_fits_decay(fit(3), units=(3, 1))
    assert compiled == []


def with_rule(slope):
    fun = jax.custom_jvp(lambda x: x)
    fun.defjvp(lambda x, dx: (x[0], slope * dx[0]))
    return lambda x: fun(x[0])


def rate(k):
    def fun(x):
        term = diffrax.ODETerm(lambda t, y, _: -k * x * y)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.1, jnp.ones(1)).ys[0, 0]

    return fun


def printing(sink):
    return lambda x: jax.debug.callback(sink.append, x) or x[0]


SAME_AND_OTHER = {
    "exponent": lambda k: lambda x: jnp.abs(x[0]) ** (k + 0.5),
    "constants alone": lambda k: lambda x: x[0] * jnp.exp(1.0 * k),
    "loop body": lambda k: lambda x: jax.lax.fori_loop(0, 3, lambda _, a: a * k, x[0]),
    "data in a jitted function": lambda k: jax.jit(lambda x: (x * np.full(3, k)).sum()),
    "a rule of JAX's": lambda k: lambda x: jax.nn.softplus(x[0]) ** k,
    "a rule of one's own": with_rule,
    "an ODE": rate,
    "a callback": lambda k, sinks=([], [], [], []): printing(sinks[k]),
}


@pytest.mark.parametrize("make", SAME_AND_OTHER.values(), ids=SAME_AND_OTHER)
def test_programs_are_shared_only_when_they_do_the_same(make):
    first = program(make(2))
    assert program(make(2)) is first
    assert program(make(3)) is not first


def falling(t, height, rate):
    return height * jnp.exp(-rate * t)


CALLS = {
    "minimize": lambda: jaxms.minimize(lambda x: jnp.cos(x[0]), LINE),
    "curve_fit": lambda: jaxms.curve_fit(falling, TIMES, DECAY),
    "curve_fit_many": lambda: jaxms.curve_fit_many(falling, TIMES, np.tile(DECAY, (40, 1))),
    "a compiled stack": lambda: jaxms.curve_fit_many(falling, TIMES, [DECAY] * 40, compiled=True),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_dropped_program_is_freed_at_once(call, monkeypatch, request):
    """The collector does not see the size of compiled code, and would let hundreds pile up."""
    kept = type(tracing._programs)()
    monkeypatch.setattr(tracing, "_programs", kept)
    request.addfinalizer(gc.enable)
    gc.disable()
    call()
    programs = [weakref.ref(known.program) for known in kept.values()]
    kept.clear()
    assert programs and not any(alive() for alive in programs)


def test_an_array_that_only_a_rule_reads_may_change():
    weights, scaled = np.ones(1), jax.custom_vjp(lambda x: x)
    scaled.defvjp(lambda x: (x, None), lambda _, change: (change * weights,))
    first = program(lambda x: scaled(x)[0])
    weights[:] = 5
    assert program(lambda x: scaled(x)[0]) is not first


def test_a_jitted_function_is_traced_once():
    traces = []
    fun = jax.jit(lambda x: traces.append(1) or jnp.sum(x**2))
    assert program(fun) is program(fun) and len(traces) == 1


def test_x64_may_be_turned_on_after_a_fit():
    t, y = TIMES.copy(), DECAY.copy()

    def misfit(p):
        return decay(p, t, y)

    with enable_x64(False):
        assert jaxms.least_squares(misfit, [(0, 9)] * 2, dtype=np.float32).x.dtype == np.float32
    assert_fits_decay(jaxms.least_squares(misfit, [(0, 9)] * 2))


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x[0] ** 2 + x[1] ** 2,
        lambda x: x[-2],
        lambda x: jnp.exp(x)[1],
        jax.jit(lambda x: x[0] + x[1]),
        lambda x: x[np.array([0, 1])].sum(),
        lambda x: jnp.sum((x[1:] - x[:-1] ** 2) ** 2),
    ],
)
@pytest.mark.parametrize("bounds", [LINE, optimize.Bounds(-5, 5)])
def test_too_few_limits(fun, bounds):
    with pytest.raises(ValueError, match="too few limits"):
        jaxms.minimize(fun, bounds)


def test_reads_that_are_meant_to_miss_are_left_alone():
    def fun(x):
        return x[0] + x[1:].sum() + x.at[5].get(mode="fill", fill_value=2.0)

    assert (
        program(fun).value(jnp.ones(1), read_problem(Request(fun, LINE)).backend.inputs.operands)[0]
        == 3
    )
