"""Spreading work over devices. With no mesh there is one device, and the same code runs.

What differs between devices has a leading axis with one entry a device. The rest is replicated.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxms._base.arrays import Array, namespace, take
from jaxms._base.checks import instance_of, is_traced
from jaxms._base.compat import without_autotuning

T = TypeVar("T")


def read_mesh(mesh: Any) -> Mesh | None:
    """The user's mesh, with axes whose sharding is left to the compiler."""
    if mesh is None:
        return None
    instance_of("mesh", mesh, Mesh, 'jax.sharding.Mesh(jax.devices(), "devices")')
    processes = {device.process_index for device in mesh.devices.flat}
    if processes not in ({jax.process_index()}, set(range(jax.process_count()))):
        # The others would wait for ever for those that are left out.
        raise ValueError(
            f"mesh has devices of the processes {sorted(processes)}, of {jax.process_count()}. "
            "Give every process's devices, or only this one's."
        )
    return Mesh(mesh.devices, mesh.axis_names)


def own_mesh(mesh: Any) -> contextlib.AbstractContextManager[Any]:
    """Set `jax.set_mesh` aside for a call that has a mesh: its axes may be of another type."""
    if mesh is None or jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def spans_hosts(mesh: Mesh | None) -> bool:
    return mesh is not None and mesh.is_multi_process


def on_each_device(mesh: Mesh | None, function: Callable[..., T], own: Any, shared: Any) -> T:
    """`function(own[d], shared)` on each device d, stacked."""

    def local(own: Any, shared: Any) -> T:
        return take(function(take(own, 0), shared), None)

    if mesh is None:
        return local(own, shared)
    each, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    spread = jax.shard_map(
        local, mesh=mesh, in_specs=(each, whole), out_specs=each, check_vma=False
    )
    return spread(own, shared)


def on_devices(mesh: Mesh | None, function: Callable[..., T], static: Any, *args: Any) -> T:
    """`function(*static, *args)`: part of a trace, or a compiled call that answers in NumPy."""
    if is_traced(args):
        return function(*static, *args)
    return to_numpy(_jitted(function, static)(*replicate(args, mesh)))


@functools.lru_cache(maxsize=128)
def _jitted(function: Callable[..., Any], static: Any) -> Any:
    return jax.jit(functools.partial(function, *static), compiler_options=without_autotuning())


def deal(rows: Array, devices: int) -> Array:
    """Row j goes to device j mod `devices`. The last row is repeated to fill up."""
    each, missing = -(-len(rows) // devices), -len(rows) % devices
    padded = namespace(rows).concatenate([rows, *[rows[-1:]] * missing]) if missing else rows
    return padded.reshape(each, devices, *rows.shape[1:]).swapaxes(0, 1)


def collect(dealt: Array, count: int) -> Array:
    """The inverse of `deal`."""
    return dealt.swapaxes(0, 1).reshape(dealt.shape[0] * dealt.shape[1], *dealt.shape[2:])[:count]


def repeated(tree: T, count: int) -> T:
    """A NumPy tree with a leading axis of so many copies."""
    return jax.tree.map(lambda a: np.broadcast_to(a, (count, *a.shape)), tree)


def split(tree: T, mesh: Mesh | None) -> T:
    """Keep each entry of the leading axis on its own device."""
    return tree if mesh is None else _place(tree, mesh, PartitionSpec(mesh.axis_names))


def replicate(tree: T, mesh: Mesh | None) -> T:
    return tree if mesh is None else _place(tree, mesh, PartitionSpec())


def _place(tree: T, mesh: Mesh, spec: PartitionSpec) -> T:
    sharding = NamedSharding(mesh, spec)

    def place(leaf: Array) -> Array:
        if isinstance(leaf, jax.core.Tracer):
            return jax.lax.with_sharding_constraint(leaf, sharding)
        if isinstance(leaf, jax.Array) and not spans_hosts(mesh):
            return jax.device_put(leaf, sharding)
        whole = to_numpy(leaf)
        return jax.make_array_from_callback(whole.shape, sharding, lambda index: whole[index])

    return jax.tree.map(place, tree)


def to_numpy(tree: T) -> T:
    """Whole arrays on this host. Across hosts, every process must make the same call."""

    def fetch(leaf: Array) -> np.ndarray:
        if getattr(leaf, "is_fully_addressable", True) or leaf.is_fully_replicated:
            return np.asarray(leaf)
        return multihost_utils.process_allgather(leaf, tiled=True)

    # Fetched in turn, each would cost a GPU's host half a millisecond.
    return jax.tree.map(fetch, jax.copy_to_host_async(tree))


def own_part(leaf: Array) -> np.ndarray:
    """The array, or across hosts one device's part of it, without waiting for any other."""
    is_spread = isinstance(leaf, jax.Array) and not leaf.is_fully_addressable
    return np.asarray(leaf.addressable_data(0) if is_spread else leaf)


def highest_of_hosts(numbers: Sequence[float], mesh: Mesh | None) -> Sequence[float]:
    """Each number's maximum over the processes, so that all of them take the same decision."""
    if not spans_hosts(mesh):
        return numbers
    return multihost_utils.process_allgather(np.array(numbers, np.float32)).max(axis=0).tolist()
