"""The options of `minimize` and `least_squares`, checked once and frozen."""

import math
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxms._base.arrays import count_dtype, namespace
from jaxms._base.checks import instance_of, is_traced, one_of, positive_float, positive_int
from jaxms._base.precision import read_dtype
from jaxms._engine.record import Capacity
from jaxms._engine.state import StopAt
from jaxms._methods.protocol import Method
from jaxms._objective.losses import LOSSES, Loss, OwnLoss
from jaxms._results.covariance import Statistics
from jaxms._space.constraints import infeasible_floor
from jaxms.local._protocol import Solver


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """Each is None where the user left it to jaxms."""

    x0: Any
    rng: Any
    method: Method | None
    local: Solver | None
    constraints: Any
    max_evals: Any
    max_time: float | None
    target: Any
    callback: Callable[..., Any] | None
    progress: bool | None
    checkpoint: str | os.PathLike | None
    mesh: Any
    capacity: Capacity | None
    compiled: bool | None
    dtype: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "dtype", read_dtype(self.dtype))
        if isinstance(self.max_evals, float) and self.max_evals == math.inf:
            object.__setattr__(self, "max_evals", None)
        if self.method is not None:
            instance_of(
                "method", self.method, Method, "jaxms.Adaptive(), Multistart() or Surrogate()"
            )
        if self.capacity is not None:
            instance_of("capacity", self.capacity, Capacity, "jaxms.Capacity(runs=100)")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of one result, not {self.callback!r}.")
        for name in ("progress", "compiled"):
            if (flag := getattr(self, name)) not in (None, True, False):
                raise TypeError(f"{name} must be True, False or None, not {flag!r}.")
        if self.compiled is False and self.mesh is not None:
            raise ValueError("A mesh needs the compiled engine. Leave out compiled=False or mesh.")
        if self.checkpoint is not None and not isinstance(self.checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {self.checkpoint!r}.")
        if self.max_time is not None:
            positive_float("max_time", self.max_time)

    @property
    def seconds(self) -> float:
        return math.inf if self.max_time is None else float(self.max_time)

    @property
    def is_limited(self) -> bool:
        return self.max_evals is not None or math.isfinite(self.seconds)

    def refuse_host_options(self) -> None:
        for name in ("max_time", "callback", "progress", "checkpoint"):
            if getattr(self, name) not in (None, False):
                raise TypeError(
                    f"{name} needs the host, so it cannot be used under jit, vmap or grad. "
                    "Call jaxms directly, or leave it out; max_evals and target work anywhere."
                )

    def stop_at(self, dtype: np.dtype) -> StopAt:
        return StopAt(_read_max_evals(self.max_evals), _read_target(self.target, dtype))


def read_statistics(loss: Any, f_scale: Any, absolute_sigma: Any) -> Statistics:
    if callable(loss):
        loss = OwnLoss.of(loss)
    elif not isinstance(loss, OwnLoss):
        one_of("loss", loss, LOSSES)
    return Statistics(Loss(loss, positive_float("f_scale", f_scale)), bool(absolute_sigma))


def _read_max_evals(max_evals: Any) -> Any:
    most = np.iinfo(count_dtype()).max
    if max_evals is None:
        max_evals = most
    elif not is_traced(max_evals):
        number = max_evals.item() if getattr(max_evals, "shape", None) == () else max_evals
        max_evals = min(positive_int("max_evals", number), most)
    return namespace(max_evals).asarray(max_evals, count_dtype())


def _read_target(target: Any, dtype: np.dtype) -> Any:
    if target is None:
        target = -np.inf
    elif not (isinstance(target, numbers.Real) or getattr(target, "shape", None) == ()):
        raise TypeError(f"target must be a number, not {target!r}.")
    elif not is_traced(target) and math.isnan(target):
        raise ValueError("target is NaN. Give the value to stop at, or None.")
    xp, floor = namespace(target), infeasible_floor(dtype)
    target = xp.asarray(target)
    return xp.where(target >= -floor, xp.minimum(target, floor), -np.inf).astype(dtype)
