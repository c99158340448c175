"""Many devices, many hosts, and CUDA. Devices are set at start-up, so scripts do the work."""

import functools
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jaxms
from bench.counting import as_on_an_accelerator

SCRIPTS = Path(__file__).parent / "scripts"
PRIVATE_NETWORK = ["unshare", "--net", "--map-root-user"]


@pytest.mark.slow
def test_three_devices():
    done = subprocess.run(
        [sys.executable, SCRIPTS / "on_a_mesh.py"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_two_processes_on_loopback(tmp_path):
    probe = [*PRIVATE_NETWORK, "ip", "link", "set", "lo", "up"]
    if not shutil.which("unshare") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs a network namespace of its own")
    both = 'ip link set lo up && { "$@" 1 & "$@" 0 && wait $!; }'
    script = [sys.executable, SCRIPTS / "on_two_hosts.py", tmp_path]
    command = [*PRIVATE_NETWORK, "sh", "-c", both, "sh", *script]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    first, second, stored = (jaxms.load(tmp_path / name) for name in ("0", "1", "checkpoint"))
    assert first.nfev == second.nfev == stored.nfev > 300
    assert first.fun == second.fun == pytest.approx(-176.541793)


def residuals(x):
    return jnp.sin(3 * x) + 0.1 * x


def fun(x):
    return jnp.sum(residuals(x) ** 2)


@pytest.mark.slow
def test_members_run_in_step_as_on_a_gpu_give_the_same_answers():
    def batch():
        solve = functools.partial(jaxms.minimize, fun, [(-5, 5)] * 2, method=jaxms.Adaptive(1, 4))
        return jax.vmap(lambda rng, most: solve(rng=rng, max_evals=most))(seeds, caps)

    seeds, caps = jnp.arange(3), jnp.array([10**6, 70, 0])
    in_turn = batch()
    with as_on_an_accelerator():
        in_step = batch()
    assert in_step.status.tolist() == in_turn.status.tolist()
    assert in_step.nfev[1:].tolist() == [70, 0] and in_step.fun[0] < 1e-12 > in_turn.fun[0]


BOX = jaxms.Bounds(np.full(3, -5), 5)
CALLS = {
    "minimize": lambda key: jaxms.minimize(fun, BOX, rng=key, dtype=np.float32).x,
    "least_squares": lambda key: jaxms.least_squares(residuals, BOX, rng=key, dtype=np.float32).cov,
    "sample": lambda key: jaxms.sample(fun, BOX, rng=key, dtype=np.float32),
}


@pytest.mark.parametrize("name", CALLS)
def test_lowered_for_cuda_with_no_host_callback_and_full_precision(name):
    unchecked = ["cusolver_geqrf_ffi", "cusolver_gesvdj_ffi", "cusolver_potrf_ffi"]
    checks = [jax.export.DisabledSafetyCheck.custom_call(target) for target in unchecked]
    export = jax.export.export(jax.jit(CALLS[name]), platforms=["cuda"], disabled_checks=checks)
    with as_on_an_accelerator():
        text = export(jax.random.key(0)).mlir_module()
    assert "stablehlo.while" in text and (name in ("sample", "least_squares") or "x256xf32" in text)
    for host_word in ("callback", "infeed", "outfeed", "stablehlo.send", "lapack"):
        assert host_word not in "".join(line for line in text.splitlines() if line[:4] != "#loc")
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
