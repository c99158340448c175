"""Read and check what every entry point takes, and choose the backend for it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxms._base.arrays import Array
from jaxms._base.checks import instance_of, is_traced
from jaxms._base.compat import enable_x64
from jaxms._base.mesh import read_mesh
from jaxms._engine.backend import Backend
from jaxms._engine.compiled import CompiledBackend
from jaxms._engine.hosted import HostBackend
from jaxms._objective.blackbox import is_blackbox
from jaxms._objective.evaluation import Inputs
from jaxms._objective.host import HostObjective
from jaxms._objective.program import trace
from jaxms._space.bounds import read_bounds
from jaxms._space.constraints import read_constraints, read_limits
from jaxms._space.layout import Layout
from jaxms.local import BFGS, LBFGS, LevenbergMarquardt
from jaxms.local._lagrangian import Lagrangian
from jaxms.local._protocol import Solver

# Above this many variables a dense matrix costs more time than it saves in calls.
_MOST_FOR_BFGS = 64


class Problem(NamedTuple):
    backend: Backend
    layout: Layout
    valid: Array  # false if a traced limit is bad
    traced: bool  # the call stands under jit, vmap or grad


def _in_trace(*trees: Any) -> bool:
    """Whether an input is traced, or the call stands inside `jit` with nothing but constants."""
    return is_traced(trees) or is_traced(jax.lax.stop_gradient(_constant()))


@functools.cache
def _constant() -> Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.False_)


def read_problem(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any,
    constraints: Any,
    local: Solver | None,
    mesh: Any,
    squares: bool,
    others: Any = (),
) -> Problem:
    """`others` are the rest of the call's numbers, any of which may be traced."""
    if not callable(fun):
        raise TypeError(f"{'residuals' if squares else 'fun'} must be a function, not {fun!r}.")
    args = as_args(args)
    layout, space, valid = read_bounds(bounds)
    constraints, mesh, dtype = read_constraints(constraints), read_mesh(mesh), space.lower.dtype
    functions = [constraint.fun for constraint in constraints]
    solver = _choose_solver(local, layout.size, squares)
    traced = _in_trace(space, args, constraints, others)

    def constrained(shapes: list[tuple[int, ...]], operands: list[Array]) -> tuple[Any, ...]:
        limits, in_order = read_limits(constraints, shapes, dtype)
        wrapped = (
            Lagrangian(solver, len(limits.lower), lanes=solver.lanes) if constraints else solver
        )
        return Inputs(space, limits, operands), wrapped, in_order

    if constraints:
        refuse_hidden_calls(solver, "constraints")
    if is_blackbox(fun, functions):
        if traced:
            raise TypeError(
                "A black box runs on the host, so it cannot be used under jit, vmap or grad. "
                "Call jaxms directly, in a Python loop if need be."
            )
        if mesh is not None:
            raise ValueError("mesh cannot spread a black box. Give jaxms.blackbox a map instead.")
        refuse_hidden_calls(solver, "a black box")
        with enable_x64():
            exact = read_bounds(bounds)[1]
        objective = HostObjective(fun, functions, args, layout, space, exact, squares)
        inputs, solver, _ = constrained(objective.constraint_shapes, [])
        return Problem(HostBackend(objective, inputs, solver), layout, valid, False)
    program, operands = trace(
        fun, functions, args, layout, dtype, squares=squares, factor=solver._needs_factor
    )
    inputs, solver, in_order = constrained(program.constraint_shapes, operands)
    backend = CompiledBackend(program, inputs, solver, mesh)
    return Problem(backend, layout, valid & in_order, traced or is_traced(inputs))


def as_args(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is one argument."""
    return args if type(args) is tuple else (args,)


def refuse_hidden_calls(solver: Solver, option: str) -> None:
    if solver._hides_calls:
        raise ValueError(
            f"local={type(solver).__name__}() runs each search in one piece, so it cannot be "
            f"used with {option}. Use jaxms.local.BFGS()."
        )


def _choose_solver(local: Solver | None, n: int, squares: bool) -> Solver:
    if local is None:
        return LevenbergMarquardt() if squares else BFGS() if n <= _MOST_FOR_BFGS else LBFGS()
    instance_of("local", local, Solver, "jaxms.local.BFGS()")
    if local._needs_factor and not squares:
        raise ValueError(
            "local=LevenbergMarquardt() needs residuals. Pass them to jaxms.least_squares."
        )
    return local
