"""`curve_fit` on NumPy models with no start and no bounds: how often it is right, and how soon.

A fit is right if its chi-squared is no worse than SciPy's from the truth, and natural if it also
has the parameters of that fit. The peer is SciPy's `curve_fit` from its default start, unless
another is given. No fit may take more than a minute.
"""

import functools
import inspect
import runpy
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize

import jaxms
from bench import common, nist, spectra, tables
from bench.everyday import held_out, recorded, tuning, unseen
from bench.everyday.experiment import Experiment

STRONG = 3  # confirmations


class Job(NamedTuple):
    model: Callable
    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray | None
    truth: np.ndarray | None = None
    best: float | None = None  # the lowest chi-squared known, if there is no truth

    @property
    def n(self):
        return len(inspect.signature(self.model).parameters) - 1

    @np.errstate(all="ignore")
    def squares(self, parameters):
        misfit = self.model(self.x, *parameters) - self.y
        return np.sum((misfit / (1 if self.sigma is None else self.sigma)) ** 2)

    def scipys(self):
        return optimize.curve_fit(self.model, self.x, self.y, self.truth, self.sigma, maxfev=10**5)


def everyday(experiments, seed):
    return {
        name: Job(each.model, each.x, *each.measure(seed), np.array(each.truth, float))
        for name, each in experiments.items()
    }


def from_nist(folder, _):
    cases = {path.stem: nist.read(path, np) for path in sorted(folder.glob("*.dat"))}
    return {name: Job(case.model, *case.data, None, case.x) for name, case in cases.items()}


def from_file(path, _):
    found = runpy.run_path(path)["problems"]()
    return {name: Job(*job[:4], best=job[4]) for name, job in found.items()}


def timed(call):
    """Its answer or None, its seconds, and whether it warned."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        began = time.perf_counter()
        try:
            answer = call()
        except (RuntimeError, IndexError, ValueError):
            answer = None
        seconds = time.perf_counter() - began
    return answer, seconds, any(w.category is optimize.OptimizeWarning for w in caught)


class Trial(NamedTuple):
    right: bool
    natural: float
    confirmations: int
    warned: bool
    seconds: float
    scipys_seconds: float
    peer_right: float
    peers_seconds: float


def trial(job, seed, peer, **options):
    best, exact, theirs = job.best, None, np.nan
    if job.truth is not None:
        (exact, cov), theirs, _ = timed(job.scipys)
        best = job.squares(exact)
    limit = best * (1 + 1e-5) + 1e-20 * np.sum(job.y**2) * (job.sigma is None)
    given = job.model, job.x, job.y
    fit, ours, warned = timed(
        lambda: jaxms.curve_fit(*given, sigma=job.sigma, rng=seed, progress=False, **options)
    )
    right = fit is not None and job.squares(fit[0]) <= limit
    natural = np.nan
    if exact is not None:
        natural = right and np.allclose(fit[0], exact, 1e-3, np.sqrt(np.diag(cov)))
    found, seconds, _ = timed(lambda: peer(*given, job.n, job.sigma, seed))
    others = found is not None and job.squares(found[0]) <= limit, seconds
    confirmations = 0 if fit is None else fit.result.confirmations
    return Trial(right, natural, confirmations, warned or fit is None, ours, theirs, *others)


def summary(trials):
    found = Trial(*np.array(trials, float).T)
    wrong = found.right == 0

    def mean(times):
        known = times[np.isfinite(times)]
        return common.geometric_mean(known) if len(known) else np.nan

    return [
        tables.rate(found.right),
        float(found.natural.mean()),
        int((wrong & (found.confirmations >= STRONG)).sum()),
        tables.faults((wrong & (found.warned == 0)).sum()),
        float(np.mean(found.warned[~wrong])) if found.right.any() else np.nan,
        1e3 * mean(found.seconds),
        tables.time_ratio(mean(found.seconds / found.scipys_seconds)),
        float(found.peer_right.mean()),
        1e3 * mean(found.peers_seconds),
        tables.time_ratio(mean(found.seconds / found.peers_seconds)),
    ]


def suites(flags):
    sources = {
        "everyday, tuning half": functools.partial(everyday, tuning.EXPERIMENTS),
        "everyday, held out": functools.partial(everyday, held_out.EXPERIMENTS),
        "everyday, unseen": functools.partial(everyday, unseen.EXPERIMENTS),
        "everyday, as recorded": functools.partial(everyday, recorded.EXPERIMENTS),
    }
    sources |= {"NIST": functools.partial(from_nist, flags.nist)} if flags.nist else {}
    sources |= {path.stem: functools.partial(from_file, path) for path in flags.more}
    _score(sources, flags)


def crowded(flags):
    def jobs(kinds, seed):
        return everyday(spectra.experiments(kinds, flags.peaks, seed), seed)

    halves = {"spectra, tuning half": spectra.TUNING, "spectra, held out": spectra.HELD_OUT}
    _score({name: functools.partial(jobs, kinds) for name, kinds in halves.items()}, flags)


def good_start(flags):
    """Spectra of 4 and 8 peaks from within 0.2% of the truth, against SciPy from the same."""
    rows = []
    for count in (4, 8):
        found = []
        for seed in range(flags.first_seed, flags.first_seed + flags.seeds):
            for job in everyday(
                spectra.experiments(spectra.HELD_OUT, [count], seed), seed
            ).values():
                p0 = job.truth * np.random.default_rng(seed).uniform(0.998, 1.002, job.n)
                (ours, seconds, _), (theirs, others, _) = (
                    timed(functools.partial(fit, job.model, job.x, job.y, p0, job.sigma))
                    for fit in (jaxms.curve_fit, optimize.curve_fit)
                )
                if theirs is not None:
                    right = job.squares(ours[0]) <= job.squares(theirs[0]) * (1 + 1e-5)
                    found.append([right, seconds, seconds / others])
        right, seconds, ratios = np.transpose(found)
        ms, ratio = 1e3 * common.geometric_mean(seconds), common.geometric_mean(ratios)
        rows.append([count, tables.rate(right), ms, ratio])
    tables.keep(
        "no-hints-good-start", ["peaks", "right", "ms", "x SciPy from the same start"], rows
    )


def _score(sources, flags):
    """Each source gives a seed's jobs."""
    peer = _peer(flags.peer)
    options = {"vectorized": False if flags.plain else None, "max_time": 60}
    header = ["right", "natural", "wrong, strong evidence", "wrong, no warning", "right, warned"]
    header += ["ms", "x SciPy from the truth", "peer right", "peer's ms", "x peer"]
    totals, variant = {}, "-plain" * flags.plain + "-peer" * bool(flags.peer)
    for suite, jobs in sources.items():
        if flags.suites and not any(part in suite for part in flags.suites):
            continue
        trials = {}
        for seed in range(flags.first_seed, flags.first_seed + flags.seeds):
            for label, job in jobs(seed).items():
                trials.setdefault(label, []).append(trial(job, seed, peer, **options))
        rows = [[label, *summary(own)] for label, own in trials.items()]
        tables.keep(f"no-hints{variant} by fit, {suite}", ["fit", *header], rows)
        every = [each for own in trials.values() for each in own]
        totals.setdefault(suite.partition(",")[0], []).append([suite, *summary(every)])
        found = Trial(*zip(*every, strict=True))
        common.keep_evidence(f"no hints, {suite}", found.right, found.confirmations)
    for source, rows in totals.items():
        tables.keep(f"no-hints{variant} {source}", ["suite", *header], rows)


def _scipys_default(model, x, y, n, sigma, seed=None):
    return optimize.curve_fit(model, x, y, np.ones(n), sigma)


def _peer(path):
    return _scipys_default if path is None else runpy.run_path(str(path))["curve_fit"]


def count_compilations():
    """A list that gets an entry for each."""
    found = []

    def note(event, *_, **__):
        found.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    return found


def ringing(t, height, decay, frequency):
    return height * np.exp(-decay * t) * np.sin(frequency * t)


TIMES = np.sort(np.random.default_rng(0).uniform(0, 4, 60))
FIRST = {"the README's": Experiment(ringing, TIMES, (2, 0.5, 25), 0.1)} | tuning.EXPERIMENTS


def first_fit(name, peer):
    job, compiled = everyday(FIRST, 0)[name], count_compilations()
    given = job.model, job.x, job.y
    if peer is None:
        print(timed(lambda: jaxms.curve_fit(*given, sigma=job.sigma))[1], len(compiled))
    else:
        peer = _peer(peer)
        print(timed(lambda: peer(*given, job.n, job.sigma))[1], 0)


def first_black_box():
    compiled, fun = count_compilations(), jaxms.blackbox(lambda x: np.sum(np.sin(3 * x) + x**2))
    print(timed(lambda: jaxms.minimize(fun, [(-5, 5)] * 2))[1], len(compiled))


def first(flags):
    """Each in a new process, after the imports."""
    run, rows = functools.partial(common.in_new_process, "bench.no_hints"), []
    for name in FIRST:
        ours, compiled, _ = run(f"first_fit({name!r}, None)")
        theirs = run(f"first_fit({name!r}, {str(flags.peer)!r})")[0] if flags.peer else np.nan
        rows.append([name, ours, int(compiled), ours / theirs])
    _, seconds, compiled, ratios = zip(*rows, strict=True)
    mean = common.geometric_mean
    rows.append([f"curve_fit, {len(FIRST)} models", mean(seconds), sum(compiled), mean(ratios)])
    seconds, compiled, _ = run("first_black_box()")
    rows.append(["minimize of a black box", seconds, int(compiled), ""])
    header = ["first call", "seconds", "compilations", "x peer"]
    tables.keep("no-hints-first by fit", header, rows[:-2])
    tables.keep("no-hints-first", header, rows[-2:])


def line(x, offset, height, centre, width):
    return offset + height * np.exp(-0.5 * ((x - centre) / width) ** 2)


def one_line(seed):
    random, x = np.random.default_rng(seed), np.linspace(400, 700, 10**6)
    truth = np.array([10, 4, random.uniform(410, 690), 3e-4 * 10 ** random.uniform(0.3, 1.5)])
    job = Job(line, x, line(x, *truth) + random.normal(size=len(x)), None, truth)
    found = trial(job, 0, peer=lambda *_: None)
    print(int(found.right), found.seconds, found.scipys_seconds)


def long(flags):
    """One line, 2 to 30 points wide, in a million points."""
    seeds = range(flags.first_seed, flags.first_seed + flags.seeds)
    runs = [common.in_new_process("bench.no_hints", f"one_line({seed})") for seed in seeds]
    right, ours, theirs, peak = np.transpose(runs)
    row = [tables.rate(right), np.median(ours), np.median(ours / theirs), max(ours / theirs)]
    header = ["data", "right", "seconds", "x SciPy from the truth", "at most", "peak GB"]
    tables.keep("no-hints-long", header, [["a million points", *row, peak.max()]])


PARTS = {part.__name__: part for part in (suites, crowded, good_start, first, long)}

if __name__ == "__main__":
    flags = common.parser(__doc__, seeds=10, parts=PARTS)
    flags.add_argument("--first-seed", type=int, default=200, help="tuning used those below 200")
    flags.add_argument("--suites", nargs="+", help="only those whose names hold one of these")
    flags.add_argument("--peaks", type=int, nargs="+", default=spectra.PEAKS, help="in a spectrum")
    flags.add_argument("--nist", type=Path, help="the folder of NIST's .dat files")
    flags.add_argument("--plain", action="store_true", help="call the models one point at a time")
    flags.add_argument(
        "--more",
        type=Path,
        nargs="+",
        default=[],
        help="a Python file whose problems() maps names to (model, x, y, sigma, best chi-squared)",
    )
    flags.add_argument(
        "--peer",
        type=Path,
        help="a Python file whose curve_fit(f, x, y, n, sigma, seed) returns the parameters first",
    )
    flags = flags.parse_args()
    for name in flags.only:
        PARTS[name](flags)
