"""Times the main jobs on the device that JAX finds, and checks their answers against the CPU's.

It needs no install, and prints each row as it goes. The weightiest rows come first, and none is
begun once the minutes are up. On a CPU the jobs are small.
"""

import contextlib
import functools
import sys
import time
import traceback
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxms
from bench import common, counting, local_peers, speed, tables
from bench.stack_models import TUNING
from jaxms import problems, samplers
from jaxms._base import device
from jaxms._base.compat import enable_x64
from jaxms._fit.stack import compiled

HEADER = ["job", "first s", "later s", "a second", "x optimistix", "as good as a CPU"]
# The CPU solves so many of a job's members again, and this share must be as good on the device.
# Rounding alone sends a few searches into other wells.
CHECKED, ENOUGH = 256, 0.95


class Sizes(NamedTuple):
    searches: tuple[int, ...]
    candidates: int
    problems: int
    curves: tuple[int, ...]
    # What the sweeps try beside the defaults:
    widths: tuple[int, ...]
    lanes: tuple[int, ...]
    slots: tuple[int, ...]
    stack_lanes: tuple[int, ...]


LARGE = Sizes(
    (256, 4096, 65_536),
    10**6,
    1000,
    (20_000, 10**6),
    widths=(32, 2048),
    lanes=(4096, 16_384),
    slots=(256,),
    stack_lanes=(4096,),
)
SMALL = Sizes((256,), 10**4, 16, (300,), widths=(16,), lanes=(8,), slots=(4,), stack_lanes=(128,))


class Job(NamedTuple):
    """`solver(count, dtype)` gives a call that solves the first so many members."""

    kind: str  # jobs of one kind begin with the same members
    name: str
    count: int
    solver: Callable
    score: Callable  # of each member's answer, lower for a better one
    tolerance: float
    peer: Callable | None = None  # as `solver`
    setting: Callable = contextlib.nullcontext  # a context to run it in


def resized(job, how, **sizes):
    setting = functools.partial(counting.as_on, device.device_of(None)._replace(**sizes))
    return job._replace(name=f"{job.name}, {how}", setting=setting)


def _values(problem):
    return lambda x: jax.vmap(problem.fun)(np.reshape(x, (-1, problem.n)))


def one_problem(name, method=None):
    problem = problems.get("hansen")

    def solver(_, dtype):
        options = {"method": method, "dtype": dtype, "progress": False}
        return lambda: jaxms.minimize(problem.fun, problem.bounds, **options).x

    return Job("one", name, 1, solver, _values(problem), 0.01)


def searches(count, lanes=None, jit=False):
    problem, local = problems.get("hartman6"), jaxms.local.BFGS(lanes=lanes)

    def solver(count, dtype):
        def search(starts):
            return jaxms.local_search(problem.fun, problem.bounds, starts, **options).x

        options = {"local": local, "dtype": dtype}
        starts = speed.starts_for(problem, count).astype(dtype)
        return functools.partial(jax.jit(search) if jit else search, starts)

    def peer(count, dtype):
        starts = speed.starts_for(problem, count).astype(dtype)
        return functools.partial(local_peers.optimistix_bfgs(problem), starts)

    name = f"{count:,} searches" + (f" in {lanes:,} lanes" if lanes else "") + " under jit" * jit
    return Job("searches", name, count, solver, _values(problem), 1e-3, None if lanes else peer)


def scoring(count):
    """Each precision draws its own candidates, so the chosen ones are judged beside random ones."""
    problem = problems.get("griewank10")
    values, sampler = _values(problem), samplers.RBF(n_candidates=count, training="two_phase")

    def solver(_, dtype):
        return lambda: jaxms.sample(problem.fun, problem.bounds, sampler=sampler, dtype=dtype)

    def score(x):
        return values(x).mean(keepdims=True) / values(speed.starts_for(problem, 1000)).mean()

    return Job("scoring", f"{count:,} candidates scored", count, solver, score, 0.2)


def batch(count):
    problem = problems.get("hansen")
    shifts = np.random.default_rng(0).uniform(-1, 1, (count, problem.n))

    def solve(shift):
        return jaxms.minimize(lambda x: problem.fun(x - shift), problem.bounds).x - shift

    def solver(count, dtype):
        return functools.partial(jax.jit(jax.vmap(solve)), shifts[:count].astype(dtype))

    return Job("batch", f"{count:,} problems under vmap", count, solver, _values(problem), 0.01)


@functools.cache
def _curves(count):
    """Drawn in parts, since a million in float64 would take gigabytes."""
    parts = enumerate(np.diff([*range(0, count, 20_000), count]))
    draws = (TUNING["peak"].draw(size, 100 + part)[1] for part, size in parts)
    return np.concatenate([curves.astype(np.float32) for curves in draws])


def stack(count, lanes=None):
    model, x, _, noise = TUNING["peak"]

    def solver(some, dtype):
        given = functools.partial(model, xp=jnp), x, _curves(count)[:some]
        return lambda: jaxms.curve_fit_many(*given, compiled=True, dtype=dtype, progress=False)[0]

    def chi_squared(fits):
        return (((model(x, *fits.T[..., None]) - _curves(count)[: len(fits)]) / noise) ** 2).sum(1)

    job = Job("stack", f"a stack of {count:,}", count, solver, chi_squared, 0.1)
    if lanes is None:
        return job
    setting = functools.partial(mock.patch.object, compiled, "_CURVES_A_LANE", count // lanes)
    return job._replace(name=f"{job.name} in {lanes:,} lanes", setting=setting)


def one_fit(count):
    """The first curve of that stack."""
    (model, x, *_), many = TUNING["peak"], stack(count)

    def solver(_, dtype):
        given = functools.partial(model, xp=jnp), x, _curves(count)[0]
        return lambda: jaxms.curve_fit(*given, dtype=dtype, progress=False)[0][None]

    return many._replace(kind="fit", name="curve_fit", count=1, solver=solver)


def jobs(sizes):
    paper = jaxms.Multistart(samplers.RBF(width="shared", training="two_phase"))
    return [
        *map(searches, sizes.searches),
        searches(sizes.searches[-1], jit=True),
        *map(stack, sizes.curves),
        one_fit(sizes.curves[0]),
        one_problem("minimize"),
        one_problem("the paper's Multistart", paper),
        scoring(sizes.candidates),
        batch(sizes.problems),
    ]


def sweeps(sizes):
    return [
        *(searches(sizes.searches[-1], lanes, jit=True) for lanes in sizes.lanes),
        *(stack(sizes.curves[0], lanes) for lanes in sizes.stack_lanes),
        *(
            one_problem(f"minimize, {n:,} a round", jaxms.Adaptive(n_starts=n))
            for n in sizes.widths
        ),
        resized(searches(sizes.searches[-1], jit=True), "a wait each step", steps_a_wait=1),
        resized(stack(sizes.curves[-1]), "in one part", stack_parts=1),
        *(resized(batch(sizes.problems), f"{n:,} at once", slots=n) for n in sizes.slots),
    ]


def timed(call):
    """An answer, and the seconds of the first call and of the fastest later one."""
    answers = []
    later, first = common.best_seconds(lambda: answers.append(np.asarray(call())), 0.3)
    return answers[0], first, later


_cpu_scores = {}


def share_as_good(job, answer):
    """As the CPU's answers in float64, which the jobs of one kind share."""
    with jax.default_device(jax.devices("cpu")[0]):
        if job.kind not in _cpu_scores:
            _cpu_scores[job.kind] = job.score(job.solver(min(job.count, CHECKED), np.float64)())
        scores = job.score(answer[:CHECKED].astype(float))
        return float(np.mean(scores <= _cpu_scores[job.kind] + job.tolerance))


def measure(job, dtype):
    jax.clear_caches()  # or a first call, and a changed setting, would reuse an earlier trace
    with enable_x64(dtype == np.float64), job.setting():
        answer, first, later = timed(job.solver(job.count, dtype))
        lead = timed(job.peer(job.count, dtype))[2] / later if job.peer else np.nan
    return [first, later, job.count / later, lead, share_as_good(job, answer)]


def run(parts, minutes, sizes):
    """The names of the rows that failed. One failure does not cost the rest of the table."""
    end, rows = time.monotonic() + 60 * minutes, []
    print(tables.machine(), tables.markdown(HEADER, []), sep="\n\n", end="", flush=True)
    for make, dtype in map(PARTS.get, parts):
        for job in make(sizes):
            name = f"{job.name}, {dtype.__name__}"
            if time.monotonic() > end:
                print(f"Left out, since the time is up: {name}")
                continue
            try:
                rows.append([name, *measure(job, dtype)])
            except Exception:
                traceback.print_exc()
                rows.append([name, *[np.nan] * 4, 0.0])
            print(tables.line(rows[-1]), end="", flush=True)
    tables.keep("device", HEADER, rows)
    return [row[0] for row in rows if row[-1] < ENOUGH]


PARTS = {
    "float32": (jobs, np.float32),
    "float64": (jobs, np.float64),
    "sweeps": (sweeps, np.float32),
}


def main(arguments=None):
    flags = common.parser(__doc__, parts=PARTS)
    flags.add_argument("--minutes", type=float, default=7)
    flags = flags.parse_args(arguments)
    failed = run(flags.only, flags.minutes, SMALL if jax.default_backend() == "cpu" else LARGE)
    return f"These failed, or were worse than on a CPU: {'; '.join(failed)}" if failed else None


if __name__ == "__main__":
    sys.exit(main())
