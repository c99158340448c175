"""SciPy's robust losses, as a change of the residuals that leaves a plain sum of squares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxms._base.arrays import Array, namespace

# Of z = (residual / scale)^2 > 0: rho(z) / z, then rho' and rho''.
_LOSSES: dict[str, Callable[[Any, Array], tuple[Array, Array, Array]]] = {
    "linear": lambda xp, z: (1 + 0 * z, 1 + 0 * z, 0 * z),
    "soft_l1": lambda xp, z: (2 / (1 + xp.sqrt(1 + z)), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5),
    "huber": lambda xp, z: _huber(xp.maximum(z, 1), z > 1),
    "cauchy": lambda xp, z: (xp.log1p(z) / z, 1 / (1 + z), -((1 + z) ** -2.0)),
    "arctan": lambda xp, z: (xp.arctan(z) / z, 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2),
}
LOSSES = tuple(_LOSSES)
# Below this z, every loss is the square to rounding.
_TINY = 1e-16


def _huber(z: Array, is_far: Array) -> tuple[Array, Array, Array]:
    return (2 * z**0.5 - 1) / z, z**-0.5, -0.5 * z**-1.5 * is_far


class OwnLoss(str):
    """The name of a user's loss, which carries it. A file keeps only the name."""

    NAME = "callable"
    function: Callable[[Array], Array]

    @classmethod
    def of(cls, function: Callable[[Array], Array]) -> "OwnLoss":
        name = cls(cls.NAME)
        name.function = function
        return name

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (self.NAME,)

    def terms(self, xp: Any, z: Array) -> tuple[Array, Array, Array]:
        flat = xp.concatenate([xp.zeros(1, z.dtype), z.ravel()])
        rho = xp.asarray(self.function(flat), z.dtype)
        if rho.shape != (3, len(flat)):
            raise ValueError(
                "The return value of `loss` callable has wrong shape. For m values of z it must "
                "be (3, m): rho(z), and its first and second derivatives."
            )
        value, first, second = (row.reshape(z.shape) for row in rho[:, 1:])
        # Near 0 a formula such as sqrt(1 + z) - 1 has no digits left.
        is_near = z < np.finfo(z.dtype).eps ** 0.5
        return xp.where(is_near, first, (value - rho[0, 0]) / z), first, second


class Loss(NamedTuple):
    """A fit minimises scale^2 times the sum of rho((residual / scale)^2)."""

    name: str = "linear"
    scale: Any = 1.0

    @property
    def as_given(self) -> Any:
        return self.name.function if isinstance(self.name, OwnLoss) else self.name

    @property
    def is_convex(self) -> bool:
        """As far as that is known."""
        return self.name in ("linear", "soft_l1", "huber")

    def applied(self, residuals: Array) -> Array:
        """Residuals whose squares are the terms of that sum."""
        return residuals if self.name == "linear" else residuals * self._terms(residuals)[0] ** 0.5

    def slopes(self, residuals: Array) -> Array:
        """The derivative of `applied`."""
        if self.name == "linear":
            return namespace(residuals).ones_like(residuals)
        ratio, first, _, _ = self._terms(residuals)
        return first / ratio**0.5

    def weights(self, residuals: Array) -> Array:
        """Residuals times these have squares with the same slopes as the terms."""
        return self._terms(residuals)[1] ** 0.5

    def influence(self, residuals: Array) -> tuple[Array, Array]:
        """Half the derivative of each term by its residual, and the derivative of that."""
        _, first, second, z = self._terms(residuals)
        return residuals * first, first + 2 * z * second

    def _terms(self, residuals: Array) -> tuple[Array, ...]:
        xp = namespace(residuals, self.scale)
        z = 0 * residuals if self.name == "linear" else (residuals / self.scale) ** 2
        z = xp.maximum(z, np.asarray(_TINY, residuals.dtype))
        terms = self.name.terms if isinstance(self.name, OwnLoss) else _LOSSES[self.name]
        return *terms(xp, z), z
