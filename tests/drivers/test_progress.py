import contextlib
import io
import os
import select
import sys
import threading
import types

import pytest

from jaxms._drivers import progress as progress_module
from jaxms._drivers.progress import Progress

termios = pytest.importorskip("termios")
FIGURES = {"best": -176.541793, "minima": 12, "calls": 34567, "fraction": 0.5}


@pytest.fixture(autouse=True)
def quick_redraws(monkeypatch):
    monkeypatch.setattr(progress_module, "_REDRAW_INTERVAL", 0.01)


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


def is_drawing():
    return any(thread.name == "jaxms-progress" for thread in threading.enumerate())


def test_appears_by_itself_while_the_main_thread_is_blocked(monkeypatch):
    monkeypatch.setattr(progress_module, "_DELAY", 0.02)
    with terminal() as read_until:
        with Progress(None) as progress:
            with progress.compiling():
                read_until("compiling")
            progress.update(**FIGURES)
            read_until("#-")
        final = read_until("\n").split("\r")[-2]
    assert final.startswith("jaxms  best -176.5418  minima 12  calls 34,567  0:")
    assert not is_drawing()


@pytest.mark.parametrize("mode", [None, False])
def test_a_short_or_muted_run_is_silent_in_a_terminal(monkeypatch, mode):
    monkeypatch.setattr(progress_module, "_DELAY", 1e3)
    with terminal() as read_until:
        with Progress(mode) as progress:
            progress.update(**FIGURES)
        print("end", file=sys.stderr, flush=True)
        assert read_until("\n") == "end\r\n"


@pytest.mark.parametrize("columns", [20, 50, 60, 80])
def test_fits_the_terminal(columns):
    with terminal(columns) as read_until:
        with Progress(True) as progress:
            progress.update(**FIGURES)
            seen = read_until("-176.5418")
        seen += read_until("\n")
    assert max(map(len, seen.split("\r"))) < columns


def test_no_output_and_no_thread_when_not_interactive(capsys):
    with Progress(None) as progress, progress.compiling():
        assert not is_drawing()
    assert capsys.readouterr() == ("", "")


def test_plain_lines_when_forced_and_a_final_line_after_an_interrupt(capsys):
    with pytest.raises(KeyboardInterrupt), Progress(True) as progress:
        for _ in range(1000):
            progress.update(**FIGURES)
        raise KeyboardInterrupt
    log = capsys.readouterr().err
    assert "\r" not in log and log.count("\n") < 5
    assert "34,567" in log.splitlines()[-1]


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
        with contextlib.redirect_stderr(stream), Progress(True) as progress:
            progress.update(**FIGURES)
