"""A fit under `jit` and `vmap`, for the driver in `traced.py`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxms._base.arrays import Array
from jaxms._base.checks import fits_in_memory
from jaxms._drivers.batch import Starts
from jaxms._fit import traced
from jaxms._fit.lanes import Problem
from jaxms._fit.noise import Noise
from jaxms._fit.objective import Points
from jaxms._fit.structure import Static
from jaxms._fit.views import Setting
from jaxms._objective.evaluation import Inputs
from jaxms._objective.losses import Loss
from jaxms._objective.program import Program
from jaxms._results.types import Result

_POINTS_AT_ONCE = 256  # of a round's tries, about


class FitSearch(NamedTuple):
    """The `method_state` of its starts is a `traced.Given`."""

    shape: traced.Shape
    static: Static
    log: tuple[bool, ...]
    mesh: Mesh | None

    def one(self, program: Program, inputs: Inputs, starts: Starts) -> Result:
        operands = inputs.operands

        def curves(points: Points) -> Array:
            return jax.vmap(jax.vmap(lambda x: program.outputs(x, operands)[0]))(points.whole())

        def slopes(points: Array) -> Array:
            return jax.vmap(lambda x: program.linearize(x, operands).jacobian.T, 0, 1)(points)

        loss = program.loss_of(operands, inputs.space.lower.dtype)
        setting = Setting.of(inputs.space, starts.x0, Loss())
        problem = Problem(
            curves, slopes, 0, Noise(loss), self.static.structure, setting.box, np.array(self.log)
        )
        return traced.search(problem, self.shape, starts.method_state, setting.x0, *starts[2:])

    def many(self, program: Program, count: int, given: tuple[Inputs, Starts], axes: Any) -> Result:
        """In turn, a few at a time: those that go together wait for the slowest."""
        device, size = self.shape.device, _POINTS_AT_ONCE * program.bytes_per_point
        fits_in_memory(
            count * 3 * program.jacobian_bytes,
            f"A batch of {count:,} runs",
            "Make it smaller, as with jax.lax.map(..., batch_size=...).",
        )
        at_once = 1 if device.is_cpu else int(np.clip(device.room // size, 1, device.slots))
        turns = -(-count // at_once)

        def member(number: Array) -> Result:
            def pick(axis: int | None, leaf: Any) -> Any:
                return leaf if axis is None else leaf.at[number].get(mode="clip")

            return self.one(program, *jax.tree.map(pick, axes, given, is_leaf=lambda a: a is None))

        if at_once == 1:
            return lax.map(member, jnp.arange(count))
        numbers = jnp.arange(turns * -(-count // turns)).reshape(turns, -1)
        found = lax.map(jax.vmap(member), numbers)
        return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], found)

    def flat(self, found: Result, inputs: Inputs, starts: Starts) -> Result:
        return found
