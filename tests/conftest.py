import contextlib
import itertools
import os

import jax
import pytest

from jaxms._base import device
from jaxms._base.compat import compile_events, enable_x64

TESTS = os.path.dirname(__file__)
OLDER_EMITTERS = "--xla_cpu_use_fusion_emitters=false"

jax.config.update("jax_enable_x64", True)
# Compiling is most of the suite's time. Subprocesses read the variable.
jax.config.update("jax_disable_most_optimizations", True)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_numpy_rank_promotion", "raise")
if jax.__version_info__ < (0, 11):
    # These compile in half the time. Later releases have dropped them, and abort on the flag.
    os.environ.setdefault("XLA_FLAGS", OLDER_EMITTERS)


def pytest_addoption(parser):
    parser.addoption(
        "--sample",
        action="store_true",
        help="run the slow tests, and one case of every sixth test in each file",
    )


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--sample"):
        return
    kept = {item for item in items if item.get_closest_marker("slow")}
    for _, in_file in itertools.groupby(items, lambda item: item.path):
        one_case_each = {item.originalname: item for item in in_file}
        kept.update(list(one_case_each.values())[::6])
    items[:] = [item for item in items if item in kept]


@pytest.fixture(scope="session", autouse=True)
def _share_compiled_code(tmp_path_factory):
    """Workers and subprocesses share a fresh cache."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [TESTS, os.getenv("PYTHONPATH")]))
    os.environ["MPLBACKEND"] = "agg"


@pytest.fixture
def usual_emitters(monkeypatch):
    """Users' emitters, for a test that runs JAX only in subprocesses: XLA reads its flags once."""
    if os.getenv("XLA_FLAGS") == OLDER_EMITTERS:
        monkeypatch.delenv("XLA_FLAGS")


@pytest.fixture
def cpu_sizes(monkeypatch):
    """For a test that counts on a CPU's narrow rounds or few lanes, so that it passes on a GPU."""
    monkeypatch.setitem(device.BY_PLATFORM, jax.default_backend(), device.CPU)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Run a test in both of JAX's default precisions."""
    with enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def compilations():
    """`with compilations() as names` lists what is lowered inside the block."""

    @contextlib.contextmanager
    def watch():
        names = []
        with compile_events() as events:
            try:
                yield names
            finally:
                names += [name for event, *_, name in events if "jaxpr_to_mlir" in event]

    return watch
