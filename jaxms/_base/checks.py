"""Checks of plain options, shared by every entry point."""

import inspect
import math
import numbers
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

_SURE_TO_FIT = 1e8  # bytes. Asking a device for its memory would start it up.
# Kinds that hold no tracer. Telling so by type is far quicker than walking a tree.
PLAIN = {
    np.ndarray,
    np.float32,
    np.float64,
    np.int32,
    np.int64,
    np.bool_,
    float,
    int,
    bool,
    type(None),
}


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be checked or acted on."""
    if type(tree) in PLAIN:
        return False
    kinds = set(map(type, jax.tree.leaves(tree))) - PLAIN
    return bool(kinds) and any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def is_pandas(item: Any) -> bool:
    """Whether it is a Series or a DataFrame, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(item, pandas.Series | pandas.DataFrame)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own line."""
    package, frame, level = os.path.dirname(os.path.dirname(__file__)), inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(package + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_result(message: str) -> None:
    from scipy.optimize import OptimizeWarning  # slow to import

    warn(message, OptimizeWarning)


def positive_int(name: str, value: Any) -> int:
    """`value` as an int; a whole float such as 1e6 is accepted."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number of 1 or more, not {value!r}.")
    if not (math.isfinite(value) and float(value) >= 1 and float(value).is_integer()):
        raise ValueError(f"{name} must be a whole number of 1 or more, not {value!r}.")
    return int(value) if isinstance(value, numbers.Integral) else int(float(value))


def at_most(what: str, count: int, limit: int, remedy: str = "") -> None:
    """One of the limits that the manual states."""
    if count > limit:
        raise ValueError(f"{what} is {count:,}, and the limit is {limit:,}. {remedy}".strip())


def positive_float(name: str, value: Any) -> float:
    """`value` as a float above zero; infinity is accepted."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number above 0, not {value!r}.")
    if not float(value) > 0:
        raise ValueError(f"{name} must be a number above 0, not {value!r}.")
    return float(value)


def freeze_counts(options: Any, *names: str, optional: Sequence[str] = ()) -> None:
    """Check the counts of a frozen dataclass, and store them as ints."""
    given = [name for name in optional if getattr(options, name) is not None]
    for name in (*names, *given):
        object.__setattr__(options, name, positive_int(name, getattr(options, name)))


def one_of(name: str, value: Any, options: Sequence[str]) -> None:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def instance_of(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an object such as {example}, not {value!r}.")


def fits_in_memory(n_bytes: float, what: str, remedy: str, on_host: bool = False) -> None:
    """Refuse a size that would otherwise end in a crash or in the system killing Python."""
    if n_bytes < _SURE_TO_FIT:
        return
    available = (
        None if on_host else (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    )
    if available is None and hasattr(os, "sysconf"):
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if available is not None and n_bytes > available:
        raise ValueError(
            f"{what} would need about {n_bytes / 1e9:,.0f} GB of memory, and the limit is the "
            f"{available / 1e9:,.0f} GB that the {'machine' if on_host else 'device'} has. {remedy}"
        )


def is_unrepeatable(rng: Any) -> bool:
    """Whether each call with this `rng` draws a new seed."""
    kinds = np.random.Generator, np.random.RandomState, np.random.BitGenerator
    return rng is None or isinstance(rng, kinds)


def key_data(rng: Any) -> Any:
    """Two uint32 words from an int, a JAX key of any kind, a NumPy generator, or None."""
    if is_unrepeatable(rng):
        generator = rng if hasattr(rng, "bytes") else np.random.default_rng(rng)
        return np.frombuffer(generator.bytes(8), np.uint32)
    if isinstance(rng, np.random.SeedSequence):
        return rng.generate_state(2)
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool):
        return np.array(divmod(int(rng) % 2**64, 2**32), np.uint32)
    if isinstance(rng, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(rng.dtype, jax.dtypes.prng_key) and rng.shape == ():
            words = jax.random.key_data(rng)
            return words if words.shape == (2,) else jax.random.bits(rng, (2,), np.uint32)
        if rng.dtype == np.uint32 and rng.shape == (2,):
            return rng
        if jax.dtypes.issubdtype(rng.dtype, np.integer) and rng.shape == ():
            if is_traced(rng):
                return jax.random.key_data(jax.random.key(rng, impl="threefry2x32"))
            return key_data(int(rng))
    raise TypeError(
        f"rng must be an int, one JAX key, a NumPy Generator or None, not {rng!r}. "
        "For many seeds, use jax.vmap."
    )


def as_key(rng: Any) -> jax.Array:
    return jax.random.wrap_key_data(key_data(rng), impl="threefry2x32")
