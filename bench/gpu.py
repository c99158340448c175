"""What XLA's GPU compiler makes of jaxms, on a machine with no GPU: kernels, waits and memory.

    pip install ".[bench]" jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12

Nothing is run or autotuned, so these are counts and not times. A step of a small problem is bound
by launching kernels and by waiting for the host, which a loop does unless its length is fixed.
"""

import os
import re
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxms
from bench import common, tables
from bench.stack_models import TUNING
from jaxms import problems
from jaxms._engine.stack import compiled, searching
from jaxms._engine.stack.block import Block, Gauge
from jaxms._objective.losses import Loss
from jaxms._objective.tracing import trace
from jaxms._space.layout import Layout

A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 40 * 2**30,
    "memory_bandwidth": 1555 * 10**9,
    "clock_rate_ghz": 1.41,
}
NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}


def hartman(key, mesh):
    problem = problems.get("hartman6")
    return jaxms.minimize(problem.fun, problem.bounds, rng=key, mesh=mesh)


def small_fit(key, mesh):
    t = np.linspace(0, 4, 50)
    y = np.exp(-0.5 * t) * np.cos(3 * t) + 0.1 * jax.random.normal(key, t.shape)

    def misfit(p):
        return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t) - y

    return jaxms.least_squares(misfit, [(0, 9)] * 3, rng=key, mesh=mesh)


def large_fit(key, mesh):
    t = np.linspace(0, 4, 200)
    return jaxms.least_squares(
        lambda w: jnp.sin(jnp.outer(t, w)).sum(axis=1) - t, [(0, 9)] * 40, rng=key, mesh=mesh
    )


def in_a_batch(solve):
    def batch(key, mesh):
        found = jax.vmap(solve, (0, None))(jax.random.split(key, 1000), mesh)
        return found.x, found.fun, found.stderr

    return batch


def stack(key, mesh):
    """The steps of a stack's searches that the device takes between two looks by the host."""
    model, x, *_ = TUNING["peak"]
    lanes, n, single = 2**14, 4, np.float32
    program, operands, *_ = trace(
        lambda p: model(x, *p, xp=jnp),
        [],
        (),
        Layout.of(np.ones(n)),
        np.dtype(single),
        loss=Loss(),
        factor=True,
    )
    y, limits = jax.random.normal(key, (2, lanes, len(x))), jax.random.normal(key, (2, lanes, n))
    own = (
        Block(*y, *limits, None, None),
        searching.begun(np.ones((n, lanes), single), np.zeros(lanes)),
    )
    own = jax.tree.map(
        lambda part: (
            part[None] ^ (key[0] == 0)
            if part.dtype == bool
            else (part[None] + key[0]).astype(part.dtype)
        ),
        own,
    )
    shared = operands, Gauge(*abs(limits[:, 0]), None), None
    return compiled.on_each(program, mesh, compiled.advance, (False, 8), own, shared)


def peer(key, mesh):
    from bench.local_peers import optimistix_bfgs

    return optimistix_bfgs(problems.get("hartman6"))(jax.random.uniform(key, (256, 6)))


CASES = {
    "optimistix": peer,
    "minimize": hartman,
    "fit-of-3": small_fit,
    "fit-of-40": large_fit,
    "1000-minimize": in_a_batch(hartman),
    "1000-fits": in_a_batch(small_fit),
    "stack": stack,
}


@dataclass
class Loop:
    """The entry of a program, or a loop in it. Branches count as part of what holds them."""

    length: int | None = None  # if it is fixed
    kernels: int = 0
    libraries: set = field(default_factory=set)
    inner: list = field(default_factory=list)
    names: str = ""  # of the JAX operations behind its kernels

    def all(self):
        return [self, *(loop for inner in self.inner for loop in inner.all())]


def read_loops(hlo):
    bodies, entry = {}, None
    for line in hlo.splitlines():
        if head := re.match(r"(ENTRY )?%(\S+) \(", line):
            lines = bodies[head[2]] = []
            entry = head[2] if head[1] else entry
        elif bodies and (operation := re.search(r" = .*?[\])}] ([a-z][\w-]*)\(", line)):
            lines.append((operation[1], line))

    def add(loop, computation):
        for operation, line in bodies[computation]:
            called = re.findall(r"%([\w.-]+)", line.partition("), ")[2].partition("metadata")[0])
            if operation == "while":
                length = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                loop.inner.append(Loop(length and int(length[1])))
            if operation in ("while", "call", "conditional"):
                for name in filter(bodies.__contains__, called):
                    add(loop.inner[-1] if operation == "while" else loop, name)
            elif operation not in NO_KERNEL and not operation.endswith("-done"):
                loop.kernels += 1
                loop.names += "".join(re.findall(r'op_name="(.*?)"', line))
                loop.libraries.update(re.findall(r'custom_call_target="(.*?)"', line))
        return loop

    return add(Loop(), entry)


def compile_for_gpu(case):
    """The compiled program, and the CPU seconds of tracing and compiling it."""
    info = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = (
        f"gpu_device_info {{ {info} cuda_compute_capability {{ major: 8 minor: 0 }} }} "
        'platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-40GB"'
    )
    card = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    mesh = Mesh(card.devices, "gpu")
    key = jax.ShapeDtypeStruct((2,), np.uint32, sharding=NamedSharding(mesh, PartitionSpec()))
    before = sum(os.times()[:4])
    program = jax.jit(lambda key: case(key, mesh)).lower(key).compile()
    return program, sum(os.times()[:4]) - before


def main():
    flags = common.parser(__doc__, parts=CASES)
    flags.add_argument("--dump", action="store_true", help="keep each optimised program in out/")
    flags = flags.parse_args()
    jax.config.update("jax_platforms", "cpu")  # the CUDA plugin only compiles
    jax.config.update("jax_enable_x64", False)
    compile_for_gpu(lambda key, mesh: key + 1)  # so that no case pays for starting up
    rows = []
    for name in flags.only:
        program, seconds = compile_for_gpu(CASES[name])
        loops = read_loops(program.as_text()).all()
        steps = [loop for loop in loops[1:] if "search_step" in loop.names] or loops[1:]
        step = max(steps, key=lambda loop: loop.kernels)
        rows.append(
            [
                name,
                step.kernels,
                len(step.inner),
                ", ".join(sorted(step.libraries)),
                step.length or 1,
                sum(loop.kernels for loop in loops[1:]) - step.kernels,
                program.memory_analysis().temp_size_in_bytes / 1e6,
                seconds,
            ]
        )
        if flags.dump:
            tables.OUT.mkdir(exist_ok=True)
            (tables.OUT / f"{name}.hlo").write_text(program.as_text())
    header = ["case", "kernels a step", "loops in it", "library calls in it", "steps a wait"]
    tables.keep("gpu", [*header, "kernels between", "scratch MB", "CPU s to compile"], rows)


if __name__ == "__main__":
    main()
