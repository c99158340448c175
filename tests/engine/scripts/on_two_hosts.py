"""One of two processes that share a run. It expects a network with nothing but loopback."""

import sys

import jax

import jaxms
from jaxms._results import archive

folder, process = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    "127.0.0.1:45678",
    num_processes=2,
    process_id=process,
    cluster_detection_method="deactivate",
    coordinator_bind_address="127.0.0.1:45678",
    initialization_timeout=120,
)
if process == 1:
    archive.write, write = None, archive.write  # only process 0 may checkpoint

problem = jaxms.problems.get("hansen")
options = {"mesh": jax.sharding.Mesh(jax.devices(), "hosts"), "checkpoint": f"{folder}/checkpoint"}
assert jaxms.minimize(problem.fun, problem.bounds, max_evals=300, **options).nfev == 300


def stop_one(result):
    if process == 1:
        raise StopIteration


stopped = jaxms.minimize(problem.fun, problem.bounds, callback=stop_one, **options)
assert stopped.status == jaxms.Status.CALLBACK
result = jaxms.minimize(problem.fun, problem.bounds, progress=process == 0, **options)

if process == 1:
    archive.write = write
result.save(f"{folder}/{process}")
