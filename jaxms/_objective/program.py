"""A traced objective with its constraints: values, derivatives, and the code compiled for them."""

import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp

from jaxms._base.arrays import Array, namespace, own_numerics
from jaxms._base.checks import is_traced
from jaxms._base.mesh import to_numpy
from jaxms._objective.evaluation import Evaluation, Inputs, Linearization, exact_accuracy
from jaxms._objective.losses import Loss
from jaxms._objective.outputs import OutputLayout
from jaxms._objective.rewrite import for_forward_mode, inner_jaxprs, uses, with_waves_stored
from jaxms._space.constraints import Ratings, score_points
from jaxms._space.layout import flatten

# What JAX raises for a direction of differentiation that some operation lacks.
_MODE_ERRORS = (ValueError, TypeError, NotImplementedError)
_USUAL_TRIPS = 100  # a guess, for a loop whose length depends on the data


class Program:
    """The user's functions as pure functions of a flat x and a list of operands.

    The operands are all the data, whether from `args` or closed over. So none is baked into
    compiled code, and all of it can be traced and differentiated.

    Args:
        call: `call(x, operands)` gives the objective's real leaves, then each constraint's values.
        kinds: the shapes and dtypes of x and the operands.
        loss: of a fit, whose scale is the last float of the last operand. None for one value.
        factor: the solver wants a Jacobian's factor, not just a gradient.
        has_one_mode: it can be differentiated only forwards, or only in reverse.
    """

    def __init__(
        self,
        call: Callable[..., list[Array]],
        kinds: tuple[Any, list[Any]],
        output_layout: OutputLayout,
        constraint_shapes: list[tuple[int, ...]],
        loss: str | None,
        factor: bool,
        has_one_mode: bool,
    ) -> None:
        self.has_one_mode = has_one_mode
        self.output_layout, self.constraint_shapes = output_layout, constraint_shapes
        self.squares, self._loss = loss is not None, loss
        self._call, self._wants_factor = call, factor
        self._compiled: dict[Any, Any] = {}
        self.derivative = self._trace_derivative(*kinds)
        self._derivative = with_waves_stored(self.derivative)
        self.bytes_per_point = self.bytes_varying()
        self.jacobian_bytes = (
            self.squares * output_layout.real.size * kinds[0].size * kinds[0].dtype.itemsize
        )
        self.work_per_point = _work(self.derivative.jaxpr)
        self.calls_back = uses(self.derivative.jaxpr, "callback")

    def bytes_varying(self, *operands: int) -> int:
        """An upper estimate of the memory for one evaluation among many: all results that depend
        on x, or on the operands of these numbers."""
        jaxpr, total = self.derivative.jaxpr, 0
        varying = {id(jaxpr.invars[0]), *(id(jaxpr.invars[1:][i]) for i in operands)}
        for equation in jaxpr.eqns:
            if any(id(variable) in varying for variable in equation.invars):
                varying.update(map(id, equation.outvars))
                total += _bytes_made(equation)
        return total

    def compiled(self, function: Callable[..., Any], *static: Any, options: Any = None) -> Any:
        """`function(self, *static, ...)` under jit, kept for as long as this program is.

        A function always comes with the same compiler `options`.
        """
        # In a cycle, a dropped program's code would wait for Python's rare full collection.
        program = weakref.ref(self)

        def bound(*args: Any) -> Any:
            return function(program(), *static, *args)

        key = (function, *static)
        if key not in self._compiled:
            bound.__name__ = function.__name__
            self._compiled[key] = jax.jit(own_numerics(bound), compiler_options=options)
        return self._compiled[key]

    def called(self, function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
        """The same for the engine: part of its trace, or a compiled call that answers in NumPy."""

        def call(*args: Any) -> Any:
            if is_traced(args):
                return function(self, *static, *args)
            return to_numpy(self.compiled(function, *static)(*args))

        return call

    def outputs(self, x: Array, operands: Sequence[Array]) -> tuple[Array, Array]:
        """The objective's flat output, and all the constraints' values, at one point."""
        with _users_precision():
            leaves, count = self._call(x, operands), len(self.output_layout.is_complex)
        output, constraints = (flatten(p, x.dtype) for p in (leaves[:count], leaves[count:]))
        return jnp.asarray(output), jnp.asarray(constraints)

    def loss_of(self, operands: Sequence[Array], dtype: Any) -> Loss:
        floats = namespace(operands[-1]).asarray(operands[-1])
        return Loss(self._loss or "linear", floats[-1].astype(dtype))

    def _value_of(self, output: Array, operands: Sequence[Array]) -> Array:
        if not self.squares:
            return output[0]
        return jnp.sum(self.loss_of(operands, output.dtype).applied(output) ** 2)

    def value(self, x: Array, operands: Sequence[Array]) -> tuple[Array, Array]:
        """The value to minimise and the constraints' values, at one point."""
        output, constraints = self.outputs(x, operands)
        return self._value_of(output, operands), constraints

    def values(self, inputs: Inputs, points: Array) -> tuple[Array, Array]:
        """`value` for rows of points in search coordinates."""
        return jax.vmap(lambda x: self.value(x, inputs.operands))(inputs.space.to_user(points))

    def _differentiated(self, x: Array, operands: Sequence[Array]) -> Sequence[Array]:
        with _users_precision():
            return jax.core.eval_jaxpr(
                self._derivative.jaxpr, self._derivative.consts, x, *operands
            )

    def evaluate(self, inputs: Inputs, point: Array) -> Evaluation:
        """Values and derivatives at one point, in search coordinates."""
        x = inputs.space.to_user(point)
        output, derivative, constraints, normals = self._differentiated(x, inputs.operands)
        derivative, normals = (part * inputs.space.stretch(x) for part in (derivative, normals))
        if not self._wants_factor:
            return Evaluation(output, derivative, None, constraints, normals)
        loss = self.loss_of(inputs.operands, point.dtype)
        if loss.name != "linear":
            output, derivative = loss.applied(output), derivative * loss.slopes(output)[:, None]
        # XLA fuses a sum with what makes its terms, and not a product.
        gradient = 2 * (derivative.T * output).sum(axis=-1)
        factor = jnp.concatenate([derivative, output[:, None]], axis=-1)
        return Evaluation((output**2).sum(), gradient, factor, constraints, normals)

    def linearize(self, x: Array, operands: Sequence[Array]) -> Linearization:
        if self._wants_factor:
            return Linearization(*self._differentiated(x, operands), exact_accuracy(x.dtype))  # type: ignore[call-arg]
        residuals, constraints = self.outputs(x, operands)
        jacobian, normals = first_that_works(
            (forward, jax.jacrev), lambda mode: mode(self.outputs)(x, operands)
        )
        return Linearization(
            residuals, _without_nan(jacobian), constraints, normals, exact_accuracy(x.dtype)
        )

    def rate(self, inputs: Inputs, point: Array) -> Ratings:
        """At one point in search coordinates."""
        value, constraints = self.value(inputs.space.to_user(point), inputs.operands)
        score, violation = score_points(value, constraints, inputs.limits)
        return Ratings.of(value.dtype, value=value, violation=violation, score=score)

    def _trace_derivative(self, x: Any, operands: list[Any]) -> Any:
        def derivative(mode: Callable[..., Any], x: Array, operands: list[Array]) -> list[Array]:
            objective = self.outputs if self._wants_factor else self.value
            slope, output = mode(lambda x: (objective(x, operands)[0],) * 2, has_aux=True)(x)
            slope = _without_nan(slope) if self._wants_factor else slope
            if not self.constraint_shapes:
                return [output, slope, jnp.zeros(0, x.dtype), jnp.zeros((0, len(x)), x.dtype)]
            normals, values = mode(lambda x: (self.outputs(x, operands)[1],) * 2, has_aux=True)(x)
            return [output, slope, values, normals]

        modes = (forward, jax.jacrev) if self._wants_factor else (_reverse, forward)
        trace = jax.make_jaxpr(derivative, static_argnums=0)
        return first_that_works(modes, lambda mode: trace(mode, x, operands))


def _without_nan(jacobian: Array) -> Array:
    """A finite residual with a slope of NaN has come through infinity, as 1 / (1 + c / 0) does,
    and stays where it is."""
    return jnp.where(jnp.isnan(jacobian), 0, jacobian)


def _users_precision() -> Any:
    """The trace has the precision that the user asked for. Ours must not fill in where none was."""
    return jax.default_matmul_precision(None)


def first_that_works(modes: Sequence[Any], differentiate: Callable[[Any], Any]) -> Any:
    """`differentiate(mode)`, in the first of the modes that the function allows."""
    errors = []
    for mode in modes:
        try:
            return differentiate(mode)
        except _MODE_ERRORS as error:
            errors.append(error)
    raise TypeError(
        "JAX cannot differentiate fun or one of the constraints, in reverse or in forward "
        "mode. Wrap it in jaxms.blackbox, which takes finite differences. "
        f"JAX said: {errors[0]}"
    ) from errors[0]


def forward(function: Callable[..., Any], *args: Any, **options: Any) -> Callable[..., Any]:
    """`jax.jacfwd`, in which an infinite slope by one variable spares the others."""
    return jax.jacfwd(for_forward_mode(function), *args, **options)


def _reverse(function: Callable[..., Any], has_aux: Literal[True]) -> Callable[..., Any]:
    """`jax.jacrev`, without its batch axis of size one where the output is a scalar."""

    def derivative(x: Array) -> tuple[Array, Array]:
        output, pull, aux = jax.vjp(function, x, has_aux=has_aux)
        if output.ndim == 0:
            return pull(jnp.ones_like(output))[0], aux
        return jax.vmap(pull)(jnp.eye(len(output), dtype=output.dtype))[0], aux

    return derivative


def _output_bytes(equation: Any) -> int:
    kinds = [variable.aval for variable in equation.outvars if hasattr(variable.aval, "shape")]
    return sum(math.prod(kind.shape) * kind.dtype.itemsize for kind in kinds)


def _bytes_made(equation: Any) -> int:
    inner = (e for jaxpr in inner_jaxprs(equation) for e in jaxpr.eqns)
    return _output_bytes(equation) + sum(map(_bytes_made, inner))


def _work(jaxpr: Any) -> int:
    """The bytes that one evaluation writes, with loops counted as often as they run."""
    total = 0
    for equation in jaxpr.eqns:
        times = (
            _USUAL_TRIPS if equation.primitive.name == "while" else equation.params.get("length", 1)
        )
        total += _output_bytes(equation) + times * sum(map(_work, inner_jaxprs(equation)))
    return total
