"""Read and check what every entry point takes, and choose the backend for it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxms._api.data_checks import warn_of_rounded_data, warn_of_rounded_limits
from jaxms._base.arrays import Array
from jaxms._base.checks import at_most, instance_of, is_traced
from jaxms._base.masks import with_masks_shown
from jaxms._base.mesh import own_mesh, read_mesh
from jaxms._base.precision import DOUBLE, as_the_user, computing_in
from jaxms._engine.backend import Backend
from jaxms._engine.compiled import CompiledBackend
from jaxms._engine.hosted import HostBackend
from jaxms._objective.blackbox import BlackBox, is_blackbox
from jaxms._objective.evaluation import Inputs
from jaxms._objective.host import HostObjective
from jaxms._objective.losses import Loss, OwnLoss
from jaxms._objective.outputs import check_output
from jaxms._objective.precision import first_choice, in_best_precision
from jaxms._objective.tracing import MISREADINGS, Traced, trace, ways_to_pass
from jaxms._space.bounds import labels_of, read_bounds, sides
from jaxms._space.box import Space
from jaxms._space.constraints import Constraint, read_constraints, read_limits
from jaxms._space.layout import Layout
from jaxms._space.points import read_points, readings
from jaxms.local import BFGS, LBFGS, LevenbergMarquardt
from jaxms.local._lagrangian import Lagrangian
from jaxms.local._protocol import Solver
from jaxms.local._trust_region import TrustRegion

# Above this many variables a dense matrix costs more time than it saves in calls.
_MOST_FOR_BFGS = 64
# Variables and constraints of a black box, likewise.
_MOST_FOR_A_TRUST_REGION = 100
_MOST_PARAMETERS = 5000


@dataclass(frozen=True, eq=False)
class Request:
    """A problem as the user stated it."""

    fun: Callable[..., Any]
    bounds: Any
    args: Any = ()
    points: Any = None
    points_name: str = "x0"  # or "starts", which do not set the sizes of wide variables
    constraints: Any = ()
    local: Solver | None = None
    mesh: Any = None
    loss: Loss | None = None  # of a fit
    on_host: bool = False  # call even a JAX function from Python
    numbers: Any = ()  # the rest of the call's, any of which may be traced
    dtype: np.dtype | None = None


class Problem(NamedTuple):
    backend: Backend
    layout: Layout
    points: Array  # (count, n) in search coordinates
    inside: Array  # (count,) false for a traced point outside the box
    valid: Array  # false if a traced limit is bad
    traced: bool  # the call stands under jit, vmap or grad
    args: tuple[Any, ...]
    data: list[Any]  # the arrays that a JAX objective uses


@contextlib.contextmanager
def posed(request: Request) -> Iterator[Problem]:
    """The problem, in a block that computes in its precision and on its mesh."""
    with own_mesh(request.mesh):
        problem = read_problem(request)
        with computing_in(problem.backend.dtype):
            yield problem


def read_problem(request: Request) -> Problem:
    """Where the input can be read in several ways, the first that the objective accepts."""
    fun, is_starts = request.fun, request.points_name == "starts"
    if not callable(fun):
        raise TypeError(f"{_name(request)} must be a function, not {fun!r}.")
    points = readings(request.points_name, request.bounds, request.points, is_starts)
    passings = ways_to_pass(fun.fun if isinstance(fun, BlackBox) else fun, request.args)
    passings = [with_masks_shown(args) for args in passings]
    errors = []
    for point in points:
        for args in passings:
            try:
                return _read(
                    request, point, args, is_in_doubt=point is not None and len(points) > 1
                )
            except MISREADINGS as error:
                errors.append(error)
    raise errors[0]


def _read(request: Request, point: Any, args: tuple[Any, ...], is_in_doubt: bool) -> Problem:
    constraints, mesh = read_constraints(request.constraints), read_mesh(request.mesh)
    functions = [constraint.fun for constraint in constraints]
    given = sides(request.bounds)[:2], request.points, args, constraints, request.numbers
    traced = in_trace(*given)
    dtype = first_choice(request.dtype, traced)
    layout, exact, _ = read_bounds(request.bounds, point, dtype if is_traced(given[:2]) else DOUBLE)
    if request.loss is not None:
        check_parameter_count(layout.size)
    solver = _choose_solver(request.local, layout.size, request.loss is not None)
    if constraints:
        refuse_hidden_calls(solver, "constraints")
    space, points, inside, valid = _placed(request, point, dtype)

    def trace_in(dtype: np.dtype) -> Traced:
        options = {"loss": request.loss, "factor": solver._needs_factor}
        return trace(request.fun, functions, args, layout, dtype, **options)  # type: ignore[arg-type]

    backend: Backend
    # A loss in SciPy's style is NumPy code.
    is_hosted = request.loss is not None and isinstance(request.loss.name, OwnLoss) and not traced
    if is_hosted or request.on_host or is_blackbox(request.fun, functions):
        _check_blackbox(traced, mesh, solver)
        if is_in_doubt:
            x = layout.unflatten(space.to_user(points[0]).astype(float))
            with as_the_user():
                check_output(_name(request), request.fun(x, *args))
        host = HostObjective(request.fun, functions, args, layout, space, exact, request.loss)
        count = sum(shape[0] for shape in host.constraint_shapes)
        is_small = count and layout.size + count <= _MOST_FOR_A_TRUST_REGION
        if is_small and request.local is None and request.loss is None:
            solver = TrustRegion(count)
        inputs, solver, _ = _constrained(constraints, host.constraint_shapes, space, [], solver)
        with computing_in(dtype):
            backend, data = HostBackend(host, inputs, solver), []
    else:
        found = in_best_precision(trace_in, request.dtype, traced)
        if found.dtype != dtype:
            space, points, inside, valid = _placed(request, point, found.dtype)
        data, shapes = found.data, found.program.constraint_shapes
        warn_of_rounded_data(request.fun, args, data, found.dtype)
        inputs, solver, in_order = _constrained(constraints, shapes, space, found.operands, solver)
        with computing_in(found.dtype):
            backend = CompiledBackend(found.program, inputs, solver, mesh, found.is_rough)
        valid = valid & in_order
    if backend.dtype != exact.lower.dtype and not is_traced(exact):
        warn_of_rounded_limits(layout, exact)
    return Problem(backend, layout, points, inside, valid, traced or is_traced(inputs), args, data)


def _placed(request: Request, point: Any, dtype: np.dtype) -> tuple[Space, Array, Array, Array]:
    """The space and the points in it; which of those are inside; whether the limits are valid."""
    layout, space, valid = read_bounds(request.bounds, point, dtype)
    points, inside = np.zeros((0, layout.size), dtype), np.ones(0, bool)
    if request.points is not None:
        name, labels = request.points_name, labels_of(request.bounds)
        points, inside = read_points(name, request.points, layout, space, labels)
        space = space.sized_by(points) if name == "x0" else space
    return space, points, inside, valid


def check_parameter_count(count: int) -> None:
    remedy = "Its covariance alone would be too large. Give the sum of squares to jaxms.minimize."
    at_most("The number of parameters of a fit", count, _MOST_PARAMETERS, remedy)


def _name(request: Request) -> str:
    return "residuals" if request.loss else "fun"


def _constrained(
    constraints: Sequence[Constraint],
    shapes: Sequence[tuple[int, ...]],
    space: Space,
    operands: list[Array],
    solver: Solver,
) -> tuple[Inputs, Solver, Array]:
    """The problem's numbers, a solver that keeps the constraints, and whether those are valid."""
    limits, in_order = read_limits(constraints, shapes, space.lower.dtype)
    if constraints:
        solver = Lagrangian(solver, len(limits.lower), lanes=solver.lanes)
    return Inputs(space, limits, operands), solver, in_order


def _check_blackbox(traced: bool, mesh: Any, solver: Solver) -> None:
    if traced:
        raise TypeError(
            "A black box, or Surrogate, runs on the host, so it cannot be used under jit, vmap or "
            "grad. "
            "Call jaxms directly, in a Python loop if need be."
        )
    if mesh is not None:
        raise ValueError("mesh cannot spread calls on the host. Give jaxms.blackbox a map instead.")
    refuse_hidden_calls(solver, "a black box")


# It gives a tracer only inside a transformation. Unlike an operation it starts up no device, which
# a NumPy model must not have to wait for.
_as_it_is = jax.custom_jvp(lambda x: x)
_as_it_is.defjvps(lambda change, *_: change)


def in_trace(*trees: Any) -> bool:
    """Whether an input is traced, or the call stands inside `jit` with nothing but constants."""
    zero = np.float32(0)
    return is_traced(trees) or (is_traced(_as_it_is(zero)) and is_traced(jax.device_put(zero)))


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
