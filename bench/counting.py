"""An accelerator's sizes and paths on a CPU: counts of device calls, bytes and working lanes."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxms
from bench import common, tables
from bench.stack_models import TUNING
from jaxms._base import device, mesh
from jaxms._base.compat import enable_x64
from jaxms._engine import pool
from jaxms._objective.program import Program


def as_on(kind):
    """Gives JAX's default device the sizes and paths of this `Device`."""
    return mock.patch.dict(device.BY_PLATFORM, {jax.default_backend(): kind})


def as_on_an_accelerator(**sizes):
    return as_on(device.ACCELERATOR._replace(**sizes))


class Call(NamedTuple):
    name: str
    function: Callable
    args: tuple
    x64: bool

    def compiled(self, sharding=None):
        def kind(a):
            return jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a), sharding=sharding)

        with enable_x64(self.x64):
            return self.function.lower(*jax.tree.map(kind, self.args)).compile()


class Calls(list):
    sent = 0  # bytes

    def programs(self):
        """One call of each."""
        return list({call.function: call for call in self}.values())

    def named(self, name):
        return Calls(call for call in self if call.name == name)


@contextlib.contextmanager
def device_calls():
    """A list of the calls of jaxms's compiled programs, and the bytes that it has sent."""
    calls = Calls()

    def sending(function):
        def send(*args, **options):
            leaves = jax.tree.leaves(args)
            calls.sent += sum(a.nbytes for a in leaves if isinstance(a, np.ndarray | np.generic))
            return function(*args, **options)

        return send

    def watching(jit):
        def watched(*given, **options):
            jitted, name = jit(*given, **options), next(filter(callable, given)).__name__

            def call(*args):
                calls.append(Call(name, jitted, args, jax.config.jax_enable_x64))
                return sending(jitted)(*args)

            return call

        return watched

    with (
        mock.patch.object(Program, "compiled", watching(Program.compiled)),
        mock.patch.object(mesh, "_jitted", watching(mesh._jitted)),
        mock.patch.object(jax, "device_put", sending(jax.device_put)),
    ):
        yield calls


@contextlib.contextmanager
def working_lanes():
    """A list with a flag for each lane of each compiled step: whether it had a search under way."""
    flags, recorded = [], pool.recorded

    def watched(queue, ends, ended, cost):
        if isinstance(cost, jax.core.Tracer):
            jax.debug.callback(lambda cost: flags.extend(np.asarray(cost) > 0), cost)
        return recorded(queue, ends, ended, cost)

    jax.clear_caches()  # earlier traces do not count, and later calls must not
    with mock.patch.object(pool, "recorded", watched):
        yield flags
    jax.effects_barrier()
    jax.clear_caches()


def scratch_bytes(calls):
    """The most working memory that XLA plans for any of these calls."""
    return max(call.compiled().memory_analysis().temp_size_in_bytes for call in calls.programs())


def stack_row(name, model, x, y):
    with as_on_an_accelerator(), device_calls() as calls, working_lanes() as flags:
        jaxms.curve_fit_many(model, x, y, compiled=True, progress=False)
    data = 4 * (y.size + x.size)
    return [name, len(calls), calls.sent / data, np.mean(flags), scratch_bytes(calls) / 1e6]


def main():
    common.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", False)
    rows = []
    for name, model in TUNING.items():
        given = functools.partial(model[0], xp=jnp), model[1], model.draw(20_000, 101)[1]
        rows.append(stack_row(name, *given))
    header = ["20,000 curves", "device calls", "x the data sent", "lanes that work", "scratch MB"]
    tables.keep("counting", header, rows)


if __name__ == "__main__":
    main()
