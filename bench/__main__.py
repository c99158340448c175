"""The scoreboard: rerun the headline figures, and print each beside the one in the docs.

It fails if a figure is worse by more than its noise.
"""

import argparse
import os
import shlex
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from tqdm import tqdm

from bench import headline, tables


class Job(NamedTuple):
    command: str
    minutes: float  # about, for the bar
    is_timed: bool = False  # then nothing runs beside it


JOBS = {
    "costly": Job("bench.costly --only scores --solvers Surrogate", 7),
    "drawn": Job("bench.adaptive --only drawn", 5),
    "suites": Job("bench.adaptive --only suites", 5),
    "bbob": Job("bench.applied --only bbob", 1),
    "listing": Job("bench.adaptive --only listing", 1),
    "fits": Job("bench.no_hints --only suites", 2, is_timed=True),
    "stacks": Job("bench.stacks --only models --suites 'held out'", 2, is_timed=True),
    "whole": Job("bench.speed --only whole", 9, is_timed=True),
    "first": Job("bench.speed --only first", 2, is_timed=True),
}
# The idle threads of BLAS spin, and would slow the job beside them.
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1"}


def run(jobs):
    """The commands that failed. Each job's output goes to a log in out/."""
    tables.OUT.mkdir(exist_ok=True)
    bar_format = "{percentage:3.0f}%|{bar}| {elapsed}, {desc}"
    with tqdm(total=sum(job.minutes for job in jobs.values()), bar_format=bar_format) as bar:

        def run_one(name):
            job, log = jobs[name], tables.OUT / f"{name}.log"
            bar.set_description_str(name)
            with log.open("w") as file:
                command = [sys.executable, "-m", *shlex.split(job.command)]
                env = os.environ | ({} if job.is_timed else _ONE_THREAD)
                ended = subprocess.run(command, stdout=file, stderr=file, cwd=tables.ROOT, env=env)
            bar.update(job.minutes)
            return [f"python -m {job.command} failed: see {log}"] if ended.returncode else []

        with ThreadPoolExecutor(2) as threads:
            failures = list(threads.map(run_one, [n for n in jobs if not jobs[n].is_timed]))
        failures += map(run_one, [name for name in jobs if jobs[name].is_timed])
    return [line for lines in failures for line in lines]


def _verdict(now, then):
    if not then:
        return "not recorded"
    return "WORSE" if now.is_worse_than(tables.number_in(then)) else ""


def compared(measured, recorded):
    """For each judged figure: its table, row and column, the recorded one, it, and a verdict."""
    lines = []
    for name in sorted(measured.keys() & recorded.keys()):
        if not recorded[name]:
            continue
        first = next(iter(recorded[name][0]))
        before = {row[first]: row for row in recorded[name]}
        for row in measured[name]:
            for column, now in row.items():
                if isinstance(now, tables.Figure) and column in recorded[name][0]:
                    then = before.get(row[first], {}).get(column, "")
                    lines.append([name, row[first], column, then, now.text, _verdict(now, then)])
    return lines


def main():
    flags = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    flags.add_argument("--only", nargs="+", choices=list(JOBS), default=list(JOBS))
    flags.add_argument("--no-run", action="store_true", help="take all the tables in bench/out")
    flags.add_argument("--write", action="store_true", help="then write the tables into the docs")
    flags = flags.parse_args()
    began = 0 if flags.no_run else time.time()
    failures = [] if flags.no_run else run({name: JOBS[name] for name in flags.only})
    measured = tables.measured(since=began)
    lines = compared(measured, tables.recorded())
    print(tables.markdown(["table", "row", "figure", "recorded", "now", ""], lines))
    worse = sum(line[-1] == "WORSE" for line in lines)
    print(
        f"{worse} of {len(lines)} figures are worse by more than their noise.", *failures, sep="\n"
    )
    if flags.write:
        tables.publish(measured)
        tables.publish({"headline": headline.table(tables.recorded())})
    return bool(failures or worse)


if __name__ == "__main__":
    sys.exit(main())
