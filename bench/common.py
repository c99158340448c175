"""What the benchmarks share: flags, timing, and runs over many problems."""

import argparse
import csv
import subprocess
import sys
import time

import jax
import numpy as np

import jaxms
from bench.tables import OUT, ROOT
from jaxms import problems

PICTURES = ROOT / "docs" / "pictures"


def parser(description, seeds=None, parts=()):
    """Flags that every benchmark spells the same way."""
    flags = argparse.ArgumentParser(description=description)
    if seeds:
        flags.add_argument("--seeds", type=int, default=seeds)
    if parts:
        flags.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    return flags


def keep_compiled_code():
    """For benchmarks that count calls. One that times a first call must not use it."""
    jax.config.update("jax_compilation_cache_dir", str(OUT / "compiled"))


def keep_evidence(name, right, confirmations):
    """For `bench.evidence`."""
    OUT.mkdir(exist_ok=True)
    np.save(
        OUT / f"evidence {name}.npy", np.array([np.ravel(right), np.ravel(confirmations)], float)
    )


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def best_seconds(call, budget=1.0):
    """The fastest of repeated calls after a first one, which is returned too."""
    first, times = seconds(call), [seconds(call)]
    while sum(times) < budget and len(times) < 20:
        times.append(seconds(call))
    return min(times), first


def in_new_process(module, call):
    """What `module.call` prints as numbers, and that process's peak memory in GB."""
    code = f"import resource, {module} as m; m.{call}; print(resource.getrusage(0).ru_maxrss)"
    # On Linux a process's peak starts at its parent's size, so a small shell stands between.
    command = ["sh", "-c", '"$@"; exit $?', "sh", sys.executable, "-c", code]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    *numbers, peak = map(float, output.split())
    return *numbers, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


class Journal:
    """Rows in a CSV file, each on the disk once added, so that a run takes up where it stopped."""

    def __init__(self, name, key, fields):
        self.path, self.key, self.fields = OUT / f"{name}.csv", key, [*key, *fields]
        OUT.mkdir(exist_ok=True)
        text = self.path.read_text() if self.path.exists() else ""
        # A kill can leave half a line.
        text = text[: text.rfind("\n") + 1] or ",".join(self.fields) + "\n"
        self.path.write_text(text)
        self.rows = {tuple(row[k] for k in key): row for row in csv.DictReader(text.splitlines())}

    def get(self, *key):
        return self.rows.get(tuple(map(str, key)))

    def add(self, *values):
        row = dict(zip(self.fields, map(str, values), strict=True))
        self.rows[tuple(row[k] for k in self.key)] = row
        with self.path.open("a", newline="") as file:
            csv.writer(file, lineterminator="\n").writerow(row.values())


class Suite:
    """Problems behind one switch, padded with fixed variables to a few sizes.

    Compiling takes far longer than solving, and this way it is done once for each size.
    """

    def __init__(self, names):
        self.groups = {}
        for problem in map(problems.get, names):
            self.groups.setdefault(self._size(problem), []).append(problem)
        self.functions = {size: self._switch(group) for size, group in self.groups.items()}

    @staticmethod
    def _size(problem):
        return next((size for size in (4, 8, 16, 40) if problem.n <= size), problem.n)

    @staticmethod
    def _switch(group):
        branches = [lambda x, problem=problem: problem.fun(x[: problem.n]) for problem in group]
        return jax.jit(lambda x, which: jax.lax.switch(which, branches, x))

    def pose(self, problem, bounds):
        """`fun`, `bounds` and `args` for a problem of this suite in the given box."""
        size = self._size(problem)
        padded = np.pad(bounds, ((0, size - problem.n), (0, 0)))
        return self.functions[size], padded, (self.groups[size].index(problem),)


def minimize_seeds(suite, name, seeds, **options):
    """One result a seed, in moved boxes."""
    problem = problems.get(name)
    for seed in range(seeds):
        bounds = problem.moved(seed).bounds
        posed = suite.pose(problem, bounds) if suite else (problem.fun, bounds)
        yield jaxms.minimize(*posed, rng=seed, progress=False, compiled=True, **options)


def first_hit(result, target):
    """The calls at the end of the round that first reached the target."""
    hits = result.history.nfev[result.history.fun <= target]
    return hits[0] if len(hits) else np.inf
