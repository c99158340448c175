"""A JAX objective and its constraints, traced once and kept for later calls."""

import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._base.arrays import Array, own_numerics
from jaxms._base.checks import is_traced
from jaxms._objective.evaluation import (
    Evaluation,
    Inputs,
    Linearization,
    compress,
    exact_accuracy,
    real_output,
)
from jaxms._objective.rewrite import for_forward_mode, inner_jaxprs, with_waves_stored
from jaxms._space.layout import Layout, flatten

_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
# What JAX raises for a direction of differentiation that some operation lacks.
_MODE_ERRORS = (ValueError, TypeError, NotImplementedError)
# Each program owns its compiled code, so this also limits the memory that fresh closures take.
_MAX_PROGRAMS = 64
_programs: OrderedDict[Any, "Program"] = OrderedDict()


class Program:
    """The user's functions as pure functions of a flat x and a list of operands.

    The operands are the arrays that the functions close over, then those in `args`. So no data is
    baked into compiled code, and both kinds can be traced and differentiated.
    """

    def __init__(
        self, call: Callable[..., Any], x: Any, arrays: list[Any], squares: bool, factor: bool
    ) -> None:
        self.squares = squares
        self._compiled: dict[Any, Any] = {}
        self._dtype, self._wants_factor = x.dtype, factor
        try:
            traced, (output, constraints) = jax.make_jaxpr(call, return_shape=True)(x, arrays)
        except _TRACING_ERRORS as error:
            raise TypeError(
                "JAX cannot trace fun or one of the constraints. Write it with jax.numpy and no "
                "Python branch on x or on numbers in args (bind those with functools.partial), "
                f"or wrap it in jaxms.blackbox. JAX said: {str(error).splitlines()[0]}"
            ) from error
        self._jaxpr, self.closed_over = traced.jaxpr, list(traced.consts)
        self.output_layout = Layout.of(output)
        self.constraint_shapes = [part.shape for part in constraints]
        operands = [_abstract(array) for array in self.closed_over] + arrays
        derivative = self._trace_derivative(x, operands)
        self._derivative = with_waves_stored(derivative)
        self.bytes_per_point = _bytes_per_point(derivative.jaxpr)
        self.calls_back = _calls_back(derivative.jaxpr)

    def compiled(self, function: Callable[..., Any], *static: Any) -> Any:
        """`function(self, *static, ...)` under jit, kept for as long as this program is."""

        def bound(*args: Any) -> Any:
            return function(self, *static, *args)

        key = (function, *static)
        if key not in self._compiled:
            bound.__name__ = function.__name__
            self._compiled[key] = jax.jit(own_numerics(bound))
        return self._compiled[key]

    def outputs(self, x: Array, operands: Sequence[Array]) -> tuple[Array, Array]:
        """The objective's flat output, and all the constraints' values, at one point."""
        split = len(self.closed_over)
        leaves = jax.core.eval_jaxpr(self._jaxpr, operands[:split], x, *operands[split:])
        count = len(self.output_layout.shapes)
        output, constraints = (flatten(p, self._dtype) for p in (leaves[:count], leaves[count:]))
        return jnp.asarray(output), jnp.asarray(constraints)

    def value(self, x: Array, operands: Sequence[Array]) -> tuple[Array, Array]:
        """The value to minimise and the constraints' values, at one point."""
        output, constraints = self.outputs(x, operands)
        return jnp.sum(output**2) if self.squares else output[0], constraints

    def values(self, inputs: Inputs, points: Array) -> tuple[Array, Array]:
        """`value` for rows of points in search coordinates."""
        return jax.vmap(lambda x: self.value(x, inputs.operands))(inputs.space.to_user(points))

    def evaluate(self, inputs: Inputs, point: Array) -> Evaluation:
        """Values and derivatives at one point, in search coordinates."""
        space, traced = inputs.space, self._derivative
        x = space.to_user(point)
        output, derivative, constraints, normals = jax.core.eval_jaxpr(
            traced.jaxpr, traced.consts, x, *inputs.operands
        )
        derivative, normals = derivative * space.stretch(x), normals * space.stretch(x)
        if not self._wants_factor:
            return Evaluation(output, derivative, None, constraints, normals)
        gradient = 2 * jnp.sum(output[:, None] * derivative, axis=0)
        # An infinite slope, as of sqrt on its bound, must not spoil the other columns.
        factor = compress(output, jnp.where(jnp.isfinite(gradient), derivative, 0))
        return Evaluation(jnp.sum(output**2), gradient, factor, constraints, normals)

    def linearize(self, x: Array, operands: Sequence[Array]) -> Linearization:
        residuals, constraints = self.outputs(x, operands)
        jacobian, normals = first_that_works(
            (forward, jax.jacrev), lambda mode: mode(self.outputs)(x, operands)
        )
        return Linearization(residuals, jacobian, constraints, normals, exact_accuracy(x.dtype))

    def _trace_derivative(self, x: Any, operands: list[Any]) -> Any:
        def derivative(mode: Callable[..., Any], x: Array, operands: list[Array]) -> list[Array]:
            objective = self.outputs if self._wants_factor else self.value
            slope, output = mode(lambda x: (objective(x, operands)[0],) * 2, has_aux=True)(x)
            if not self.constraint_shapes:
                return [output, slope, jnp.zeros(0, x.dtype), jnp.zeros((0, len(x)), x.dtype)]
            normals, values = mode(lambda x: (self.outputs(x, operands)[1],) * 2, has_aux=True)(x)
            return [output, slope, values, normals]

        modes = (forward, jax.jacrev) if self._wants_factor else (_reverse, forward)
        trace = jax.make_jaxpr(derivative, static_argnums=0)
        return first_that_works(modes, lambda mode: trace(mode, x, operands))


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


def _abstract(array: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _bytes_per_point(jaxpr: Any) -> int:
    """An upper estimate of the memory for one evaluation: all results that depend on x."""
    varying, total = {id(jaxpr.invars[0])}, 0
    for equation in jaxpr.eqns:
        if any(id(variable) in varying for variable in equation.invars):
            varying.update(map(id, equation.outvars))
            total += _bytes_made(equation)
    return total


def _bytes_made(equation: Any) -> int:
    kinds = [variable.aval for variable in equation.outvars if hasattr(variable.aval, "shape")]
    total = sum(math.prod(kind.shape) * kind.dtype.itemsize for kind in kinds)
    return total + sum(_bytes_made(e) for inner in inner_jaxprs(equation) for e in inner.eqns)


def _calls_back(jaxpr: Any) -> bool:
    is_callback = any("callback" in equation.primitive.name for equation in jaxpr.eqns)
    return is_callback or any(
        map(_calls_back, (inner for e in jaxpr.eqns for inner in inner_jaxprs(e)))
    )


class _Identity:
    """A cache key for something unhashable, which it keeps alive so that its id stays its own."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.item is self.item


def _cache_key(item: Any) -> Any:
    try:
        hash(item)
    except TypeError:
        return _Identity(item)
    return item


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf of `args` is data. Flags, strings and functions select a program instead."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array) or type(leaf) in (int, float, complex)


def trace(
    fun: Callable[..., Any],
    constraints: Sequence[Callable[..., Any]],
    args: tuple[Any, ...],
    layout: Layout,
    dtype: np.dtype,
    *,
    squares: bool,
    factor: bool,
) -> tuple[Program, list[Array]]:
    """The program for these functions, from the cache where possible, and its operands."""
    leaves, structure = jax.tree.flatten((fun, list(constraints), args))
    # A pandas column is data too.
    leaves = [leaf.to_numpy() if hasattr(leaf, "to_numpy") else leaf for leaf in leaves]
    arrays = [leaf for leaf in leaves if is_numeric(leaf)]
    static = [None if is_numeric(leaf) else leaf for leaf in leaves]
    kinds = [_abstract(array) for array in arrays]

    def call(x: Array, arrays: list[Array]) -> tuple[Any, list[Array]]:
        supply = iter(arrays)
        fun, constraints, args = jax.tree.unflatten(
            structure, [next(supply) if leaf is None else leaf for leaf in static]
        )
        output = fun(layout.unflatten(x), *args)
        real_output("residuals" if squares else "fun", output, scalar=not squares)
        try:
            values = [constraint(layout.unflatten(x), *args) for constraint in constraints]
        except TypeError as error:
            error.add_note("Each jaxms.Constraint is called as fun(x, *args), like the objective.")
            raise
        for i, value in enumerate(values):
            real_output(f"constraints[{i}]", value, scalar=False)
        return output, [v if hasattr(v, "shape") else flatten(v, dtype) for v in values]

    options = (layout, dtype, squares, factor, jax.dtypes.canonicalize_dtype(float))
    key = (structure, tuple(map(_cache_key, static)), tuple(kinds), options)
    program = _programs.pop(key, None) or Program(
        call, jax.ShapeDtypeStruct((layout.size,), dtype), kinds, squares, factor
    )
    if not is_traced(program.closed_over):
        _programs[key] = program
        if len(_programs) > _MAX_PROGRAMS:
            _programs.popitem(last=False)
    return program, program.closed_over + arrays
