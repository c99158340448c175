"""What XLA's GPU compiler makes of jaxms, on a machine with no GPU: kernels, waits and memory.

    pip install ".[bench]" jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12

Nothing is run or autotuned, so these are counts and not times. A step of a small problem is bound
by launching kernels and by waiting for the host, which a loop does unless its length is fixed.
"""

import functools
import os
import re
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxms
from bench import common, counting, tables
from bench.stack_models import TUNING
from jaxms import problems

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


def default_call():
    """On a problem that takes more than one round, so that the network scores hops too."""
    problem = problems.get("hartman6")
    method = jaxms.Adaptive(effort=30)
    jaxms.minimize(problem.fun, problem.bounds, method=method, dtype=np.float32, progress=False)


def stack():
    model, x, *_ = peak = TUNING["peak"]
    y = peak.draw(20_000, 100)[1]
    jaxms.curve_fit_many(functools.partial(model, xp=jnp), x, y, progress=False)


def peer(key, mesh):
    from bench.local_peers import optimistix_bfgs

    return optimistix_bfgs(problems.get("hartman6"))(jax.random.uniform(key, (256, 6)))


def traced(case):
    """A case as one program of a key."""
    key = np.zeros(2, np.uint32)
    return lambda mesh: [counting.Call("", jax.jit(lambda key: case(key, mesh)), (key,), False)]


def direct(call):
    """The programs that a direct call compiles, found by making it with an accelerator's sizes."""

    def programs(_):
        with counting.as_on_an_accelerator(), counting.device_calls() as calls:
            call()
        return calls.programs()

    return programs


CASES = {
    "optimistix": traced(peer),
    "minimize": direct(default_call),
    "minimize-under-jit": traced(hartman),
    "fit-of-3": traced(small_fit),
    "fit-of-40": traced(large_fit),
    "1000-minimize": traced(in_a_batch(hartman)),
    "1000-fits": traced(in_a_batch(small_fit)),
    "stack": direct(stack),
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


def a100():
    info = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = (
        f"gpu_device_info {{ {info} cuda_compute_capability {{ major: 8 minor: 0 }} }} "
        'platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-40GB"'
    )
    card = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return Mesh(card.devices, "gpu")


def compile_for_gpu(case):
    """The compiled programs, and the CPU seconds of tracing and compiling them."""
    mesh = a100()
    there, programs = NamedSharding(mesh, PartitionSpec()), case(mesh)
    jax.clear_caches()
    before = sum(os.times()[:4])
    return [program.compiled(there) for program in programs], sum(os.times()[:4]) - before


def main():
    flags = common.parser(__doc__, parts=CASES)
    flags.add_argument("--dump", action="store_true", help="keep each optimised program in out/")
    flags = flags.parse_args()
    jax.config.update("jax_platforms", "cpu")  # the CUDA plugin only compiles
    jax.config.update("jax_enable_x64", False)
    compile_for_gpu(traced(lambda key, mesh: key + 1))  # so that no case pays for starting up
    rows = []
    for name in flags.only:
        programs, seconds = compile_for_gpu(CASES[name])
        program = max(programs, key=lambda each: len(each.as_text()))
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
