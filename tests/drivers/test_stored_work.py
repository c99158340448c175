"""Nothing that is stored is lost, counted twice or stale, on any kind of disk."""

import errno
import fcntl
import io
import os
import subprocess
import sys
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import rosen
from zoo import SQUARE, assert_same

import jaxms
from jaxms._drivers import study as study_module


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


def test_two_studies_on_one_file_keep_each_others_values(path):
    one, other = (jaxms.AskTell(SQUARE, checkpoint=path) for _ in range(2))
    first, second = one.ask(), other.ask()
    assert (first != second).any()
    other.tell(first, 1.0)
    one.tell(second, 2.0)
    assert one.result.nfev == other.result.nfev == jaxms.load(path).nfev == 2
    assert len(other.pending) == 0


TELLER = """
import sys, jaxms
study = jaxms.AskTell([(-2, 2)] * 2, checkpoint=sys.argv[1])
print(flush=True)
for i in range(30):
    study.tell([1, i / 30], i)
"""


def test_so_do_processes_and_threads(path):
    def tell(row):
        study = jaxms.AskTell(SQUARE, checkpoint=path)
        for i in range(30):
            study.tell([row, i / 30], i)

    with subprocess.Popen([sys.executable, "-c", TELLER, path], stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        with ThreadPoolExecutor(2) as threads:
            list(threads.map(tell, [-1, 0]))
    assert jaxms.load(path).nfev == 90 and os.listdir(path.parent) == [path.name]


def test_a_thread_that_only_looks_loses_nothing(path):
    study = jaxms.AskTell(SQUARE, checkpoint=path)
    with ThreadPoolExecutor(1) as thread:
        telling = thread.submit(lambda: [study.tell([1, i / 60], i) for i in range(60)])
        while not telling.done():
            assert len(study.pending) == 0
            time.sleep(0.002)
    assert len(telling.result()) == jaxms.load(path).nfev == 60


def test_a_second_run_on_a_file_in_use_is_refused(path):
    def run(**options):
        return jaxms.minimize(jaxms.blackbox(rosen), SQUARE, checkpoint=path, **options)

    def intrude(_):
        with pytest.raises(OSError, match="in use by another run"):
            run()
        with ThreadPoolExecutor(1) as thread, pytest.raises(OSError, match="in use"):
            thread.submit(run).result()
        raise StopIteration

    assert run(callback=intrude).status == jaxms.Status.CALLBACK and run().success


def test_a_change_that_cannot_be_saved_is_not_made(path, monkeypatch):
    study = jaxms.AskTell(SQUARE, checkpoint=path)
    x = study.ask(2)
    path.unlink()
    with monkeypatch.context() as disk:
        disk.setattr(os, "fsync", failing(errno.ENOSPC))
        for change in (lambda: study.tell(x[0], 1.0), study.ask, lambda: study.withdraw(x)):
            with pytest.raises(OSError, match="No space"):
                change()
    study.tell(x[0], 1.0)
    assert study.result.nfev == jaxms.load(path).nfev == 1
    assert_same(study.pending, x[1:])


def test_a_tell_copies_no_earlier_value(monkeypatch):
    seen, learn = [], study_module.method.learn
    monkeypatch.setattr(
        study_module.method, "learn", lambda *given: seen.append(given[1].points) or learn(*given)
    )
    points = np.random.default_rng(0).uniform(-2, 2, (500, 2))
    study = jaxms.AskTell(SQUARE)
    study.tell(points, rosen(points.T))
    assert len({id(points.base) for points in seen}) < 12
    assert study.result.fun == rosen(points.T).min()


@pytest.mark.parametrize("limits", [{}, {"max_evals": 150}], ids=["finished", "cut short"])
@pytest.mark.parametrize(
    "changed", [lambda x: rosen(x - 1), lambda x: 2 * rosen(x), lambda x: rosen(x) + 1e-3]
)
def test_a_changed_black_box_is_refused(path, limits, changed):
    jaxms.minimize(jaxms.blackbox(rosen), SQUARE, checkpoint=path, **limits)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another objective"):
        jaxms.minimize(jaxms.blackbox(changed), SQUARE, checkpoint=path)
    assert path.read_bytes() == before


def test_so_it_is_by_surrogate_and_in_a_fit(path):
    data = np.array([0.5, 1.0])
    options = {"method": jaxms.Surrogate(), "max_evals": 4, "checkpoint": path}
    calls = [
        lambda: jaxms.minimize(jaxms.blackbox(lambda x: x @ data), SQUARE, **options),
        lambda: jaxms.least_squares(
            jaxms.blackbox(lambda x: x - data), SQUARE, checkpoint=path.with_name("fit")
        ),
    ]
    for call in calls:
        assert call().fun == call().fun
        data[0] += 0.01
        with pytest.raises(ValueError, match="another objective"):
            call()


def test_a_noisy_black_box_is_still_the_same(path):
    random = np.random.default_rng(0)
    noisy = jaxms.blackbox(lambda x: rosen(x) + 0.1 * random.normal())
    for budget in range(200, 1200, 200):
        assert jaxms.minimize(noisy, SQUARE, checkpoint=path, max_evals=budget).nfev > budget - 20


def like_windows_with_a_reader(monkeypatch):
    answers, replace = [], os.replace

    def sometimes(*paths):
        answers.append(len(answers) % 3 == 2)
        (replace if answers[-1] else failing(errno.EACCES))(*paths)

    monkeypatch.setattr(os, "replace", sometimes)


DISKS = {
    "a reader on Windows": like_windows_with_a_reader,
    "no fsync": lambda patch: patch.setattr(os, "fsync", failing(errno.EINVAL)),
    "no locks": lambda patch: patch.setattr(fcntl, "flock", failing(errno.ENOLCK)),
    "no flock at all": lambda patch: patch.setattr(fcntl, "flock", failing(errno.ENOSYS)),
    "unstable inodes": lambda patch: patch.setattr(os.path, "samestat", lambda *_: False),
}


@pytest.mark.parametrize("disk", DISKS.values(), ids=DISKS)
def test_other_file_systems(path, monkeypatch, disk):
    disk(monkeypatch)
    result = jaxms.minimize(jaxms.blackbox(rosen), SQUARE, checkpoint=path, max_evals=200)
    assert_same(jaxms.load(path), result)
    result.save(path.with_name("result"))
    assert_same(jaxms.load(path.with_name("result")), result)


def test_no_file_that_is_locked_is_written_as_cifs_forbids(path, monkeypatch):
    sizes, flock = [], fcntl.flock
    monkeypatch.setattr(
        fcntl, "flock", lambda fd, how: sizes.append(os.fstat(fd).st_size) or flock(fd, how)
    )
    jaxms.minimize(jaxms.blackbox(rosen), SQUARE, checkpoint=path, max_evals=200)
    assert len(sizes) >= 2 and max(sizes) < 100 < path.stat().st_size


@pytest.mark.parametrize("method", [None, jaxms.Surrogate()], ids=["Adaptive", "Surrogate"])
def test_a_save_that_fails_in_mid_run_ends_nothing(path, monkeypatch, method):
    calls = []

    def simulator(x):
        calls.append(x)
        monkeypatch.undo()
        if len(calls) in (2, 3):
            monkeypatch.setattr(os, "fsync", failing(errno.EIO))
        time.sleep(0.3 * (len(calls) == 2))  # a call that is worth saving
        return rosen(x)

    options = {"method": method, "max_evals": 4, "checkpoint": path}
    with pytest.warns(UserWarning, match="Could not write.*goes on") as told:
        result = jaxms.minimize(jaxms.blackbox(simulator), SQUARE, **options)
    assert len(told) == 1 and jaxms.load(path).nfev == result.nfev == 4


def test_a_file_that_claims_to_be_huge_is_refused_at_once(path):
    jaxms.minimize(jaxms.blackbox(rosen), SQUARE, max_evals=200).save(path)
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(path.with_name("huge"), "w") as new:
        for name in old.namelist():
            new.writestr(name, header.getvalue() if name == "x.npy" else old.read(name))
    with pytest.raises(ValueError, match="claims 800,000,000,000 bytes"):
        jaxms.load(path.with_name("huge"))


def test_a_python_with_no_lzma():
    code = "import sys; sys.modules['lzma'] = sys.modules['_lzma'] = None; import jaxms"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
