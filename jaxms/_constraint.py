"""Constraints as users state them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Constraint:
    """The requirement `lower <= fun(x, *args) <= upper`."""

    fun: Callable[..., Any]
    lower: Any
    upper: Any
