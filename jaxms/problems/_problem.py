"""What a test problem is, and the pieces that all of them are built from."""

import functools
import operator
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxms._space.constraints import Constraint

Box = tuple[tuple[float, float], ...]

_LARGEST_MOVE = 0.15  # of the box's width


@dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimise over a box, and the answer where it is known.

    Attributes:
        name: The lower-case name that `get` knows it by.
        fun: A pure JAX function from a flat vector to a scalar of the same dtype.
        bounds: A (low, high) pair for each variable.
        minimum: The lowest feasible value, or None if it is not known at this size.
        minimizer: One point that attains it, read-only, or None.
        constraints: What a point must satisfy besides the bounds.
        movable: Whether the optimum is at or near the centre, so that `moved` shifts the box.
    """

    name: str
    fun: Callable[[Any], jax.Array] = field(repr=False)
    bounds: Box = field(repr=False)
    minimum: float | None = None
    minimizer: np.ndarray | None = field(default=None, repr=False)
    constraints: tuple[Constraint, ...] = field(default=(), repr=False)
    movable: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        bounds = tuple((float(low), float(high)) for low, high in self.bounds)
        object.__setattr__(self, "bounds", bounds)
        if self.minimizer is not None:
            minimizer = np.array(self.minimizer, dtype=float)
            minimizer.flags.writeable = False  # problems are cached, so every caller shares it
            object.__setattr__(self, "minimizer", minimizer)

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self.bounds)

    def target(self, tolerance: float = 1e-4) -> float:
        """The highest value that counts as solved: `minimum + tolerance * max(1, |minimum|)`."""
        if self.minimum is None:
            raise ValueError(f"The minimum of {self.name} is not known, so no value can be judged.")
        return self.minimum + tolerance * max(1.0, abs(self.minimum))

    def solved(self, value: Any, tolerance: float = 1e-4) -> Any:
        """Whether `value` is at most `target(tolerance)`, elementwise for an array.

        That the point is feasible is for the caller to check.
        """
        reached = np.asarray(value, dtype=float) <= self.target(tolerance)
        return reached if reached.ndim else bool(reached)

    def moved(self, seed: int) -> "Problem":
        """The same function with each variable's limits shifted by up to 15% of their width.

        An optimum at the centre flatters methods that lean to the middle. A problem that is not
        `movable` is returned as it is.
        """
        if not self.movable:
            return self
        low, high = np.transpose(self.bounds)
        random = np.random.RandomState([seed, zlib.crc32(self.name.encode())])
        shift = random.uniform(-_LARGEST_MOVE, _LARGEST_MOVE, self.n) * (high - low)
        low, high = low + shift, high + shift
        if self.minimizer is not None:  # repeated moves could otherwise leave it behind
            low, high = np.minimum(low, self.minimizer), np.maximum(high, self.minimizer)
        return replace(self, bounds=tuple(zip(low, high, strict=True)))


class Formula:
    """`expression(x, *constants)` as a function of a vector of `n` numbers.

    The constants stay in NumPy until a call casts them to x's dtype, so building a problem
    touches no device and float32 stays float32. Unlike a closure, it can be pickled.
    """

    def __init__(self, expression: Callable[..., jax.Array], n: int, *constants: Any) -> None:
        self.expression = expression
        self.n = n
        self.constants = tuple(np.asarray(constant, dtype=float) for constant in constants)
        self.__name__ = expression.__name__.lstrip("_")

    def __call__(self, x: Any) -> jax.Array:
        x = jnp.asarray(x)
        if x.shape != (self.n,):
            raise ValueError(f"{self.__name__} takes a vector of shape ({self.n},), not {x.shape}.")
        if not jnp.issubdtype(x.dtype, jnp.floating):
            x = x.astype(float)
        return _jitted(self.expression)(
            x, *(constant.astype(x.dtype) for constant in self.constants)
        )

    def __repr__(self) -> str:
        return f"<{self.__name__} of {self.n} variables>"


# So that each call of a solver does not trace the expression again.
_jitted = functools.cache(jax.jit)


def cube(low: float, high: float, n: int) -> Box:
    """The same limits for each of `n` variables."""
    return ((low, high),) * n


def check_size(family: str, size: int, smallest: int = 1) -> None:
    """Refuse a size at which a family is not defined."""
    if operator.index(size) < smallest:
        raise ValueError(f"{family} needs a size of at least {smallest}, not {size}.")


def safe_sqrt(square: jax.Array) -> jax.Array:
    """The square root, with a gradient of zero instead of infinity at zero."""
    zero = square == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, square)))
