import json
import os
import subprocess
import sys
import types

import jax
import pytest

import jaxms
from jaxms import _cli
from jaxms._cli import main

MODEL = """
import numpy as np
print("loading")

def loss(x):
    return (x[0] - 1) ** 2 + (x[1] - 20) ** 2

def in_numpy(x):
    return float(np.sum((np.asarray(x) - 2) ** 2))

def broken(x):
    return int("seven")
"""


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(MODEL)
    yield
    jax.config.update("jax_enable_x64", True)


def solve(capsys, flags):
    assert main(["solve", *flags.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_installed_command_solves_hansen():
    command = [sys.executable, "-m", "jaxms", "solve", "hansen", "--method", "multistart"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    for text in ("-176.541793", "gap", "calls", "device", "compile time", "run time"):
        assert text in done.stdout


def test_list(capsys):
    assert main(["list"]) == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines() if line]
    assert set(jaxms.problems.names()) <= set(names)


def test_the_users_function_with_files(capsys, tmp_path):
    flags = "model.py:loss --bounds=-5:5,0:10 --checkpoint run --save result --plot run.png"
    facts = solve(capsys, flags)
    assert facts["x"] == [pytest.approx(1), 10] and facts["success"] and facts["gap"] is None
    assert jaxms.load("result").nfev == jaxms.load("run").nfev == facts["nfev"]
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_a_black_box_in_float32_under_a_limit(capsys):
    flags = "--bounds=0:5,0:5 --blackbox --precision float32 --max-evals 20 --rng 3"
    facts = solve(capsys, f"model.py:in_numpy {flags}")
    assert (facts["nfev"], facts["status"], facts["precision"]) == (20, "max_evals", "float32")
    assert facts["unseen"] is None


@pytest.mark.parametrize(
    "flags, message",
    [
        ("hanson", "hansen"),
        ("model.py", "model.py:loss"),
        ("absent.py:loss --bounds=0:1", "no file absent.py"),
        ("model.py:loss", "--bounds"),
        ("model.py:los --bounds=0:1", "It has: loss, in_numpy"),
        ("model.py:loss --bounds=0:1,2", "'2' is not LOW:HIGH"),
        ("model.py:loss --bounds=0:one", "'one'"),
        ("model.py:loss --bounds=1:0", "low is above high"),
        ("model.py:loss --bounds -5:5", "--flag=-5"),
        ("model.py:loss --bounds=0:1 --save model.py", "your function"),
        ("model.py:in_numpy --bounds=0:1", "--blackbox"),
        ("hansen --bounds=0:1", "shape (2,)"),
        ("hansen --max-evals 0", "max_evals"),
        ("hansen --sampler sobol", "not for --method adaptive"),
        ("hansen --plot nowhere/run.png", "folder"),
        ("hansen --plot run.doc", "png"),
    ],
)
def test_a_mistake_gets_one_line(capsys, flags, message):
    assert main(["solve", *flags.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_an_error_in_the_users_file_keeps_its_traceback():
    with pytest.raises(ValueError, match="seven") as caught:
        main(["solve", "model.py:broken", "--bounds=0:1"])
    assert any(entry.path.name == "model.py" for entry in caught.traceback)


def test_the_cache_is_capped_and_a_users_own_is_left_alone(tmp_path, monkeypatch):
    folder, changed = tmp_path / "jaxms", {}
    folder.mkdir()
    for age, name in enumerate(("new-cache", "old-cache", "notes.txt")):
        (folder / name).write_bytes(bytes(60))
        os.utime(folder / name, (0, 100 - age))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(_cli, "_CACHE_BYTES", 100)
    for own in ("elsewhere", None):
        values = {"jax_compilation_cache_dir": own, "jax_enable_compilation_cache": True}
        config = types.SimpleNamespace(values=values, update=changed.__setitem__)
        monkeypatch.setattr(_cli, "jax", types.SimpleNamespace(config=config))
        _cli._keep_compiled_code()
        assert changed == ({} if own else {"jax_compilation_cache_dir": str(folder)})
    assert sorted(path.name for path in folder.iterdir()) == ["new-cache", "notes.txt"]
