"""Constraints as users state them, and the one order in which points are ranked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxms._base.arrays import Array, by_precision, namespace
from jaxms._base.checks import is_traced, positive_float
from jaxms._base.packed import Packed, number
from jaxms._space.box import Box
from jaxms._space.layout import flatten

# `Limits.share` in float32 and float64. A search can step inside an inequality, but an equality is
# met only as well as it is computed.
_OF_AN_INEQUALITY, _OF_AN_EQUALITY = (1e-6, 1e-14), (1e-5, 1e-9)
# A small limit of an equality may be a difference of large terms, such as two dates. It is then met
# to this share of itself, or to this share of the usual tolerance; but not if its `share` is this
# large, as in float32 or in noise.
_OF_THE_LIMIT, _TIGHTEST, _NOISY = 1e-6, 1e-3, 1e-8
# A variable near zero counts as one of this size does, as a share of its box.
_SMALLEST_SIZE = 0.01


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Constraint:
    """The requirement `lower <= fun(x, *args) <= upper`.

    `fun` may return an array; the limits broadcast against it. Equal limits make an equality,
    and None or infinity leaves that side open. A point is feasible when it misses by no more than
    the last digits of x can mend, whatever the units; or by at most `tol`, if that is given.
    """

    fun: Callable[..., Any] = field(metadata={"static": True})
    lower: Any
    upper: Any
    tol: float | None = field(default=None, kw_only=True, metadata={"static": True})


class Limits(NamedTuple):
    """The limits of all constraints, in one row."""

    lower: Array
    upper: Array
    tolerance: Array  # for any point
    share: Array  # of the variables' sizes, by which a point with known slopes may be off besides

    def near(self, point: Array, normals: Array, box: Box) -> "Limits":
        """With each constraint's tolerance at this point, on its own scale. All have lanes last.

        A variable counts for no more than its distance from a bound, where a slope may be infinite.
        """
        xp, (lower, upper) = namespace(self, point, normals), box.walls()
        size = xp.abs(point) + xp.where(box.wide, 0, _SMALLEST_SIZE * box.width)
        size = xp.minimum(size, xp.minimum(point - lower, upper - point))
        shift = self.share[:, None] * size + 4 * float(np.finfo(point.dtype).eps) * xp.abs(point)
        terms = xp.where(xp.isfinite(normals), xp.abs(normals) * shift, 0)
        allowed = (self.share > 0) * terms.sum(axis=1)
        is_difference = (self.lower == self.upper) & (self.lower != 0) & (self.share < _NOISY)
        capped = xp.clip(_OF_THE_LIMIT * xp.abs(self.lower), _TIGHTEST * allowed, allowed)
        return self._replace(tolerance=self.tolerance + xp.where(is_difference, capped, allowed))

    def by_row(self) -> "Limits":
        """From lanes last."""
        return Limits._make(part.T for part in self)

    def excess(self, values: Array) -> Array:
        """By how much each value misses its limits; NaN misses infinitely."""
        xp = namespace(self, values)
        miss = xp.abs(values - xp.clip(values, self.lower, self.upper))
        return xp.where(xp.isnan(miss), xp.inf, miss)

    def active(self, values: Array, normals: Array) -> tuple[Array, Array]:
        """Which values rest on their lower limit, and which on their upper.

        `normals` are slopes per width of the box. A search ends within a share of that width.
        """
        xp = namespace(self, values, normals)
        slope = xp.where(xp.isfinite(normals), xp.abs(normals), 0).max(axis=1)
        margin = self.tolerance + by_precision(values.dtype, 3e-5, 1e-7) * slope
        return values <= self.lower + margin, values >= self.upper - margin


class Ratings(Packed):
    """What is known of points without their derivatives."""

    value: Array = number(np.nan)
    violation: Array = number(np.inf)
    score: Array = number(np.inf)


def infeasible_floor(dtype: Any) -> float:
    """Every infeasible point scores above this, and no feasible one does."""
    return float(np.finfo(dtype).max) / 4


def score_points(value: Array, constraints: Array, limits: Limits) -> tuple[Array, Array]:
    """Each point's score and largest violation. `constraints` has one row a point.

    The score is one number to sort by: the value of a feasible point, then infeasible points by
    their violation, then +inf for whatever is not finite.
    """
    xp = namespace(value, constraints, *limits)
    score = xp.where(xp.isfinite(value), value, xp.inf)
    if limits.lower.shape[-1] == 0:
        return score, xp.zeros_like(value)
    excess = limits.excess(constraints)
    violation, info = excess.max(axis=-1), np.finfo(value.dtype)
    floor = infeasible_floor(value.dtype)
    size = xp.log2(xp.maximum(violation, info.tiny)) / info.maxexp
    feasible = (excess <= limits.tolerance).all(axis=-1)
    ranked = xp.where(feasible, xp.minimum(score, floor), floor * (2.5 + size))
    return xp.where(xp.isfinite(value), ranked, xp.inf), violation


def _times_matrix(matrix: Array, x: Any, *args: Any) -> Array:
    flat = flatten(x, jax.tree.leaves(x)[0].dtype)
    if matrix.shape[1] != len(flat):
        raise ValueError(
            f"constraints: a LinearConstraint has {matrix.shape[1]} columns for {len(flat)} "
            "variables. Give it one column a variable."
        )
    return (matrix.astype(flat.dtype) * flat[None]).sum(axis=1)


def _without_args(fun: Callable[..., Any], x: Any, *args: Any) -> Any:
    return fun(x)


def _with_own_args(fun: Callable[..., Any], own: tuple[Any, ...], x: Any, *args: Any) -> Any:
    return fun(x, *own)


def _from_scipys_dict(name: str, item: dict[str, Any]) -> Constraint:
    """As in SciPy, it has its own `args`, and "ineq" means that `fun` is at least 0."""
    kind = str(item.get("type")).lower()
    if kind not in ("eq", "ineq") or not callable(item.get("fun")):
        raise ValueError(
            f'{name} is {item!r}. A dict needs a "type" of "eq" or "ineq", and a function "fun".'
        )
    own = item.get("args", ())
    own = tuple(own) if isinstance(own, tuple | list) else (own,)
    fun = jax.tree_util.Partial(_with_own_args, item["fun"], own)
    return Constraint(fun, 0, 0 if kind == "eq" else np.inf)


def read_constraints(constraints: Any) -> list[Constraint]:
    """One constraint or several, ours or SciPy's, as a list of ours."""
    given = constraints if isinstance(constraints, list | tuple) else [constraints]
    found = []
    for i, item in enumerate([] if constraints is None else given):
        if isinstance(item, dict):
            item = _from_scipys_dict(f"constraints[{i}]", item)
        elif hasattr(item, "lb") and hasattr(item, "A"):
            matrix = item.A.toarray() if hasattr(item.A, "toarray") else np.atleast_2d(item.A)
            item = Constraint(jax.tree_util.Partial(_times_matrix, matrix), item.lb, item.ub)
        elif hasattr(item, "lb") and hasattr(item, "fun"):
            item = Constraint(jax.tree_util.Partial(_without_args, item.fun), item.lb, item.ub)
        if not isinstance(item, Constraint) or not callable(item.fun):
            raise TypeError(
                f"constraints[{i}] is {item!r}. Use jaxms.Constraint(fun, lower, upper), or "
                "SciPy's LinearConstraint, NonlinearConstraint or dict."
            )
        found.append(item)
    return found


def read_limits(
    constraints: Sequence[Constraint], shapes: Sequence[tuple[int, ...]], dtype: np.dtype
) -> tuple[Limits, Array]:
    """The limits for constraints of these shapes, and whether traced ones are valid."""
    lowers, uppers, tolerances, shares = [], [], [], []
    for i, (constraint, shape) in enumerate(zip(constraints, shapes, strict=True)):
        xp = namespace(constraint)
        try:
            lower, upper = (
                xp.broadcast_to(xp.asarray(open_ if side is None else side, dtype), shape or (1,))
                for side, open_ in ((constraint.lower, -np.inf), (constraint.upper, np.inf))
            )
        except ValueError as error:
            raise ValueError(
                f"constraints[{i}] returns shape {shape}, which its limits do not match. "
                "Give scalar limits, or limits of that shape."
            ) from error
        if not is_traced(constraint) and not _in_order(lower, upper):
            raise ValueError(
                f"constraints[{i}] has limits {constraint.lower} and {constraint.upper}, which "
                "nothing can meet. Lower must not be above upper, and neither may be NaN."
            )
        tol = constraint.tol
        tol = 0 if tol is None else positive_float(f"constraints[{i}].tol", tol)
        size = xp.maximum(*(xp.where(xp.isinf(side), 0, xp.abs(side)) for side in (lower, upper)))
        share = (by_precision(dtype, *of) for of in (_OF_AN_INEQUALITY, _OF_AN_EQUALITY))
        lowers.append(lower)
        uppers.append(upper)
        tolerances.append(tol + 4 * float(np.finfo(dtype).eps) * size)
        shares.append(xp.where(lower < upper, *share) * (constraint.tol is None))
    limits = Limits(*(flatten(part, dtype) for part in (lowers, uppers, tolerances, shares)))
    return limits, _in_order(limits.lower, limits.upper)


def _in_order(lower: Array, upper: Array) -> Array:
    return ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all()
