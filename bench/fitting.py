"""`curve_fit` beside SciPy's, and `confidence_intervals` beside lmfit's."""

import re
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import scipy

import jaxms
from bench import common, tables


def pytest_collection_modifyitems(items):
    """This module is also the plugin that puts our function into SciPy's tests."""
    common.keep_compiled_code()
    for item in items:
        item.module.curve_fit = jaxms.curve_fit


def scipys_tests(_):
    tests = "scipy.optimize.tests.test_minpack::TestCurveFit"
    options = ["-p", "bench.fitting", "-p", "no:cacheprovider", "-q", "--tb=line", "-rf"]
    command = [sys.executable, "-m", "pytest", "--pyargs", tests, *options]
    report = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False).stdout
    print(report)
    failed = re.findall(r"^FAILED \S+::(\w+)", report, re.M)
    row = [scipy.__version__, re.search(r"(\d+) passed", report)[1], ", ".join(failed)]
    tables.keep("scipys-tests", ["SciPy", "passed", "failed"], [row])


TIMES = np.linspace(1, 10, 100)
TRUTH = np.array([3.0, 2.0, -5.0, 10.0])


def two_decays(p, y, xp=jnp):
    return p[0] * xp.exp(-TIMES / p[1]) + p[2] * xp.exp(-TIMES / p[3]) - y


def intervals(flags):
    import lmfit

    bounds, covered, gaps, seconds = [(0, 20), (0.3, 5), (-20, 0), (5, 60)], [], [], []
    for seed in range(flags.seeds):
        y = two_decays(TRUTH, 0, np) + 0.05 * np.random.default_rng(seed).normal(size=len(TIMES))
        fit = jaxms.least_squares(two_decays, bounds, (y,), rng=seed)
        began = time.perf_counter()
        found = jaxms.confidence_intervals(two_decays, fit, (y,))
        ours = time.perf_counter() - began
        covered.append((found.lower <= TRUTH) & (found.upper >= TRUTH))
        if not 0 < seed <= 10:  # the first compiles
            continue
        start = lmfit.create_params(**dict(zip("abcd", fit.x, strict=True)))
        peer = lmfit.Minimizer(
            lambda p, y=y: two_decays([p[k].value for k in "abcd"], y, np), start
        )
        best, began = peer.minimize(), time.perf_counter()
        theirs = lmfit.conf_interval(peer, best, sigmas=[0.95])
        seconds.append([ours, time.perf_counter() - began])
        ends = np.array([[theirs[k][i][1] for k in "abcd"] for i in (0, -1)])
        gaps.append(np.abs(ends - [found.lower, found.upper]) / (found.upper - found.lower))
    ours, theirs = 1e3 * np.median(seconds, axis=0)
    row = [tables.rate(covered), float(np.max(gaps)), ours, theirs, theirs / ours]
    header = ["coverage at 0.95", "largest gap to lmfit, in widths", "ms", "lmfit's ms", "ratio"]
    tables.keep("intervals", ["model", *header], [["two decays", *row]])


PARTS = {part.__name__: part for part in (scipys_tests, intervals)}

if __name__ == "__main__":
    flags = common.parser(__doc__, seeds=300, parts=PARTS).parse_args()
    common.keep_compiled_code()
    for name in flags.only:
        PARTS[name](flags)
