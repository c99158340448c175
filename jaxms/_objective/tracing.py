"""Tracing the user's functions at each call, and finding the program that does the same."""

import functools
import inspect
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._base.arrays import Array
from jaxms._base.checks import is_pandas
from jaxms._base.identity import ByIdentity
from jaxms._objective import tables
from jaxms._objective.conversions import forget_copies_in, traced_apart
from jaxms._objective.indexing import check_indices
from jaxms._objective.losses import Loss, OwnLoss
from jaxms._objective.outputs import OutputLayout, check_output, real_parts
from jaxms._objective.program import Program
from jaxms._objective.rewrite import uses
from jaxms._objective.roughness import is_rough
from jaxms._objective.trace_key import TraceKey, with_data_as_inputs
from jaxms._space.layout import Layout, flatten

_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
# What a function raises when it gets its arguments in a form that it does not expect.
MISREADINGS = (TypeError, ValueError, IndexError, KeyError, AttributeError)
# Each program owns its compiled code, so this limits the memory that it takes.
_MAX_PROGRAMS = 64
_programs: OrderedDict[Any, "_Known"] = OrderedDict()


class _Known(NamedTuple):
    program: Program
    rules: list[Any]
    derivative: TraceKey | None


class Traced(NamedTuple):
    program: Program
    operands: list[Array]
    data: list[Any]  # the arrays among them as they were given
    is_rough: bool
    jaxpr: Any

    @property
    def dtype(self) -> np.dtype:
        return self.jaxpr.invars[0].aval.dtype


def ways_to_pass(fun: Callable[..., Any], args: Any) -> list[tuple[Any, ...]]:
    """As in SciPy, anything but a tuple is one argument. A list may be several, too."""
    if type(args) is not list:
        return [args if type(args) is tuple else (args,)]
    ways = [(args,), tuple(args)]
    return [way for way in ways if _accepts(fun, way)] or ways[:1]


def _accepts(fun: Callable[..., Any], args: tuple[Any, ...]) -> bool:
    try:
        inspect.signature(fun).bind(None, *args)
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True


def trace(
    fun: Callable[..., Any],
    constraints: Sequence[Callable[..., Any]],
    args: tuple[Any, ...],
    layout: Layout,
    dtype: np.dtype,
    *,
    loss: Loss | None,
    factor: bool,
) -> Traced:
    """`loss` is None unless `fun` gives residuals."""
    leaves, structure = jax.tree.flatten((fun, list(constraints), args))
    tables.check_alignment("Two pandas objects in args", leaves)
    leaves = [_Static(tables.stand_in(leaf)) if is_pandas(leaf) else leaf for leaf in leaves]
    return _trace(structure, layout, dtype, loss, factor, leaves)


class _Static(NamedTuple):
    item: Any


def _is_data(leaf: Any) -> bool:
    """Flags, strings and other objects are passed as they are."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array) or type(leaf) in (int, float, complex)


def _trace(
    structure: Any,
    layout: Layout,
    dtype: np.dtype,
    loss: Loss | None,
    factor: bool,
    leaves: list[Any],
) -> Traced:
    data, squares = [leaf for leaf in leaves if _is_data(leaf)], loss is not None
    arrays, masks = [_as_operand(array) for array in data], _masks(data, squares)
    layouts, kind = [], loss.name if loss else None

    def call(x: Array, arrays: list[Array], masks: dict[int, Array]) -> list[Array]:
        def supplied(arrays: list[Array]) -> Any:
            supply = iter(arrays)
            given = (next(supply) if _is_data(leaf) else leaf for leaf in leaves)
            return structure.unflatten(a.item if isinstance(a, _Static) else a for a in given)

        fun, constraints, args = supplied(arrays)
        output = fun(layout.unflatten(x), *args)
        check_output("residuals" if squares else "fun", output)
        if masks:
            holed = [
                jnp.where(masks[i], jnp.nan, a) if i in masks else a for i, a in enumerate(arrays)
            ]
            fun, _, holed_args = supplied(holed)
            output = _without_masked_rows(output, fun(layout.unflatten(x), *holed_args))
        layouts.append(OutputLayout.of(output, bool(masks)))
        return real_parts(output) + _constraint_values(constraints, layout, x, args)

    x = jax.ShapeDtypeStruct((layout.size,), dtype)
    try:
        kinds = list(map(_kind, arrays))
        # A new function each time, or JAX would hand back its first trace.
        closed = traced_apart(lambda: jax.make_jaxpr(lambda *a: call(*a))(x, kinds, masks))
    except _TRACING_ERRORS as error:
        raise TypeError(
            "JAX cannot trace fun or one of the constraints. Write it with jax.numpy and no "
            "Python branch on x or on numbers in args (bind those with functools.partial), pass "
            "pandas objects and masked arrays in args, "
            f"or wrap it in jaxms.blackbox. JAX said: {str(error).splitlines()[0]}"
        ) from error
    except ValueError as error:
        if "masked arrays are not supported" in str(error):
            raise TypeError("Pass masked arrays in args, which leaves their gaps out.") from None
        raise
    except TypeError as error:
        if "required positional argument" in str(error):
            error.add_note("If that is your objective: it gets all the variables in one array, x.")
        raise
    jaxpr, closed_over, floats = with_data_as_inputs(closed)
    operands = [*closed_over, *arrays, *masks.values()]
    operands.append(
        np.array(floats + ([loss.scale] if loss else []), jax.dtypes.canonicalize_dtype(float))
    )

    def build() -> Program:
        check_indices(jaxpr, operands[:-1], layout.shapes)
        call = functools.partial(_evaluate, jaxpr, tuple(number.dtype for number in floats))
        shapes = [atom.aval.shape for atom in jaxpr.outvars[len(layouts[0].is_complex) :]]
        kinds, has_one_mode = (x, list(map(_kind, operands))), uses(jaxpr, "while", "custom_vjp")
        program = Program(call, kinds, layouts[0], shapes, kind, factor, has_one_mode)
        forget_copies_in(program.derivative)  # its rules may have read arrays too
        return program

    # A user's loss may read values that have changed.
    options = (
        layouts[0],
        ByIdentity(kind) if isinstance(kind, OwnLoss) else kind,
        factor,
        operands[-1].dtype,
    )
    program = _known_program(TraceKey(jaxpr), options, build)
    return Traced(program, operands, closed_over + data, is_rough(closed.jaxpr), jaxpr)


def _known_program(key: TraceKey, options: Any, build: Callable[[], Program]) -> Program:
    known = _programs.pop((key, options), None)
    if known is None or known.rules != key.rules:
        program = build()
        # Only what rules give can show whether they are the same. It is read now, before the
        # arrays in it can change.
        derivative = TraceKey(program.derivative) if key.rules else None
        is_same = known is not None and known.derivative == derivative
        known = _Known(known.program if known and is_same else program, key.rules, derivative)
    _programs[key, options] = known
    if len(_programs) > _MAX_PROGRAMS:
        _programs.popitem(last=False)
    return known.program


def _evaluate(jaxpr: Any, dtypes: tuple[Any, ...], x: Array, operands: list[Array]) -> list[Array]:
    """The floats from the function's own text share the last operand."""
    floats = [jax.lax.index_in_dim(operands[-1], i, keepdims=False) for i in range(len(dtypes))]
    floats = [number.astype(dtype) for number, dtype in zip(floats, dtypes, strict=True)]
    return jax.core.eval_jaxpr(jaxpr, (), x, *operands[:-1], *floats)


def _constraint_values(
    constraints: list[Callable[..., Any]], layout: Layout, x: Array, args: tuple[Any, ...]
) -> list[Array]:
    try:
        values = [constraint(layout.unflatten(x), *args) for constraint in constraints]
    except TypeError as error:
        error.add_note("Each jaxms.Constraint is called as fun(x, *args), like the objective.")
        raise
    for i, value in enumerate(values):
        check_output(f"constraints[{i}]", value)
    return [value if hasattr(value, "shape") else flatten(value, x.dtype) for value in values]


def _as_operand(array: Any) -> Any:
    if np.ma.isMaskedArray(array):  # any entry that is known keeps the arithmetic finite
        return array.filled(array.compressed()[0] if array.count() else 0)
    if isinstance(array, np.ndarray):  # JAX may know the array itself under another x64 setting
        return array.view()
    is_huge = type(array) is int and abs(array) > np.iinfo(jnp.result_type(int)).max
    return float(array) if is_huge else array


def _masks(data: list[Any], squares: bool) -> dict[int, np.ndarray]:
    masks = {i: np.ma.getmaskarray(array) for i, array in enumerate(data) if np.ma.is_masked(array)}
    if masks and not squares:
        raise TypeError(
            "args holds masked values, and JAX would ignore the mask. Leave those rows out, or "
            "give residuals to jaxms.least_squares, which skips them."
        )
    return masks


def _without_masked_rows(output: Any, holed: Any) -> Any:
    """`holed` had NaN for each masked entry, so it is NaN in the rows that depend on one."""
    masked = jax.tree.map(lambda a, b: jnp.isnan(b) & ~jnp.isnan(a), output, holed)
    is_left = jnp.stack([(~jnp.isnan(leaf)).any() for leaf in jax.tree.leaves(holed)]).any()
    blank = jnp.where(is_left, 0, jnp.nan)
    return jax.tree.map(lambda rows, a: jnp.where(rows, blank, a), masked, output)


def _kind(array: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
