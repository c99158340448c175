"""What differs between the releases of JAX that jaxms supports."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax

_collectors: list[list[Any]] = []


def enable_x64(enabled: bool = True) -> contextlib.AbstractContextManager[Any]:
    """Turn x64 on or off in this thread only."""
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(enabled)
    from jax import experimental

    return experimental.enable_x64(enabled)  # type: ignore[attr-defined]


@contextlib.contextmanager
def compile_events() -> Iterator[list[tuple[str, float, float, Any]]]:
    """A list that collects each tracing, lowering and compiling: event, start, end, function."""
    _listen_once()
    events: list[tuple[str, float, float, Any]] = []
    _collectors.append(events)
    try:
        yield events
    finally:
        _collectors.pop()


@functools.cache
def _listen_once() -> None:
    """Older releases cannot remove a listener."""

    def note(event: str, start_time: float, end_time: float, **details: Any) -> None:
        for events in _collectors if "/compile/" in event else ():
            events.append((event, start_time, end_time, details.get("fun_name")))

    jax.monitoring.register_event_time_span_listener(note)


def lighter_compiling() -> dict[str, Any]:
    """A CPU's options for many small kernels, which gain little from optimising."""
    if jax.config.values["jax_disable_most_optimizations"]:
        return {}
    return _known(xla_backend_optimization_level=1, xla_cpu_use_fusion_emitters=False)


def without_autotuning() -> dict[str, Any]:
    """A GPU's options likewise. Timing several forms of each kernel doubles the compiling, and
    without that cuBLAS chooses better than Triton does."""
    if jax.default_backend() != "gpu":
        return {}
    return _known(xla_gpu_autotune_level=0, xla_gpu_enable_triton_gemm=False)


def _known(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if _knows_compiler_option(name, value)}


@functools.cache
def _knows_compiler_option(name: str, value: Any) -> bool:
    """XLA's options come and go."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
