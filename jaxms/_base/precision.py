"""Computing in float64 whatever JAX's setting, and keeping that from the user's own code."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxms._base.compat import enable_x64

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)

_users_x64: contextvars.ContextVar[bool | None] = contextvars.ContextVar("x64", default=None)


def is_x64() -> bool:
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]


def users_x64() -> bool:
    """JAX's setting as the user's own code has it."""
    kept = _users_x64.get()
    return is_x64() if kept is None else kept


@contextlib.contextmanager
def _setting(x64: bool, users: bool | None) -> Iterator[None]:
    token = _users_x64.set(users)
    try:
        with enable_x64(x64):
            yield
    finally:
        _users_x64.reset(token)


def computing_in(dtype: Any) -> contextlib.AbstractContextManager[None]:
    """For this thread only. Float32 runs under the user's own setting."""
    users = users_x64()
    return _setting(users or dtype == DOUBLE, users)


def as_the_user() -> contextlib.AbstractContextManager[None]:
    """For a black box or a callback, which may use JAX itself."""
    return _setting(users_x64(), None)


def read_dtype(dtype: Any) -> np.dtype | None:
    if dtype is None:
        return None
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (SINGLE, DOUBLE):
            return np.dtype(dtype)
    raise TypeError(f"dtype must be float32, float64 or None, not {dtype!r}.")
