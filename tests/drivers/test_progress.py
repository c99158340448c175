import contextlib
import io
import os
import select
import subprocess
import sys
import time
import types

import pytest

import jaxms
from jaxms._drivers import progress as progress_module
from jaxms._drivers.progress import Progress

termios = pytest.importorskip("termios")
FIGURES = {"best": -176.541793, "minima": 12, "calls": 34567, "fraction": 0.5}


@pytest.fixture(autouse=True)
def _outside_a_notebook(monkeypatch):
    monkeypatch.delitem(sys.modules, "IPython", raising=False)


@contextlib.contextmanager
def terminal(columns=80):
    """Put stderr on a pty, and give a function that reads it until some text appears."""
    reader, writer = os.openpty()
    termios.tcsetwinsize(writer, (24, columns))

    def read_until(text):
        seen = ""
        while text not in seen:
            assert select.select([reader], [], [], 30)[0], f"no {text!r} in {seen!r}"
            seen += os.read(reader, 4096).decode()
        return seen

    with open(reader), open(writer, "w") as stream, contextlib.redirect_stderr(stream):
        yield read_until


def test_appears_by_itself_for_compiling_and_leaves_a_line():
    with terminal() as read_until:
        with Progress(None) as progress:
            progress.compiling()
            read_until("compiling")
            time.sleep(0.25)
            progress.update(**FIGURES)
            read_until("50%")
        final = read_until("\n").split("\r")[-2]
    assert final.startswith("jaxms  best -176.5418  minima 12  calls 34,567  00:")


@pytest.mark.parametrize("mode", [None, False])
def test_a_short_or_muted_run_is_silent_in_a_terminal(monkeypatch, mode):
    monkeypatch.setattr(progress_module, "_DELAY", 1e3)
    with terminal() as read_until:
        with Progress(mode) as progress:
            progress.update(**FIGURES)
        print("end", file=sys.stderr, flush=True)
        assert read_until("\n") == "end\r\n"


@pytest.mark.parametrize("columns", [20, 80])
def test_fits_the_terminal(columns):
    with terminal(columns) as read_until:
        with Progress(True) as progress:
            progress.update(**FIGURES)
        assert max(map(len, read_until("\n").split("\r"))) < columns


def test_no_output_when_not_interactive(capsys):
    with Progress(None) as progress:
        progress.compiling()
    assert capsys.readouterr() == ("", "")


def test_few_lines_when_forced_and_a_final_one_after_an_interrupt(capsys):
    with pytest.raises(KeyboardInterrupt), Progress(True) as progress:
        for _ in range(1000):
            progress.update(**FIGURES)
        raise KeyboardInterrupt
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) < 5 and "34,567" in lines[-1]


def test_a_notebook_is_redrawn_on_stdout(monkeypatch, capsys):
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    with Progress(True) as progress:
        progress.update(**FIGURES)
    out, err = capsys.readouterr()
    assert out.startswith("\rjaxms") and out.count("\n") == 1 and not err


def test_a_closed_or_missing_stream_does_not_end_the_run():
    closed = io.StringIO()
    closed.close()
    for stream in (closed, None):
        with contextlib.redirect_stderr(stream):
            assert jaxms.minimize(jaxms.blackbox(sum), [(0, 1)], progress=True).fun == 0


def test_it_leaves_the_start_method_of_multiprocessing_open():
    code = (
        "import multiprocessing, jaxms\n"
        "jaxms.minimize(jaxms.blackbox(sum), [(0, 1)], progress=True)\n"
        "multiprocessing.set_start_method('spawn')"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
