import collections
import dataclasses
import errno
import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxms._results import archive as archive_module
from jaxms._results.archive import decode_tree, encode_tree, read, write

ARRAYS = {"x": np.arange(6.0).reshape(2, 3).T, "done": np.array(True), "none": np.zeros((0, 2))}
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and locks")


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "run.ckpt"
    write(path, "result", {"nfev": np.int64(7), "best": np.inf}, ARRAYS)
    return path


def test_round_trip_and_numpy_can_open_it(path):
    np.testing.assert_equal(read(str(path)), ("result", {"nfev": 7, "best": np.inf}, ARRAYS))
    assert os.listdir(path.parent) == [path.name]
    with np.load(path, allow_pickle=False) as file:
        np.testing.assert_array_equal(file["x"], ARRAYS["x"])
        assert json.loads(file["header.json"])["format"] == "jaxms"


def test_dtypes_survive_and_objects_are_refused(path):
    for dtype in (np.float32, np.uint32, jnp.bfloat16, "U3"):
        write(path, "result", {}, {"x": np.ones(2, dtype)})
        np.testing.assert_array_equal(read(path)[2]["x"], np.ones(2, dtype), strict=True)
    with pytest.raises(TypeError, match="can be saved"):
        write(path, "result", {}, {"x": np.array([object()])})


def test_every_cut_is_reported(path):
    whole = path.read_bytes()
    for length in range(0, len(whole), 7):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"run\.ckpt is (empty|cut off)"):
            read(path)


def test_a_wrong_byte_is_reported_or_harmless(path):
    whole, expected = path.read_bytes(), read(path)
    for position, byte in enumerate(whole):
        path.write_bytes(whole[:position] + bytes([byte ^ 0xFF]) + whole[position + 1 :])
        try:
            np.testing.assert_equal(read(path), expected)
        except ValueError as error:
            assert str(path) in str(error)


def test_foreign_and_newer_files(path, monkeypatch):
    np.savez(path.with_name("plain.npz"), x=np.ones(2))
    path.with_name("notes.txt").write_text("hello")
    for name in ("plain.npz", "notes.txt"):
        with pytest.raises(ValueError, match=f"{name} is not a jaxms file"):
            read(path.with_name(name))
    with monkeypatch.context() as patch:
        patch.setattr(archive_module, "FORMAT_VERSION", 99)
        write(path, "result", {}, {})
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        read(path)


def test_a_full_disk_leaves_the_old_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"run\.ckpt: No space.*untouched") as caught:
        write(path, "new", {}, {})
    assert caught.value.errno == errno.ENOSPC
    assert read(path)[0] == "result" and os.listdir(path.parent) == [path.name]


def test_a_missing_folder_or_a_folder_as_the_path(tmp_path):
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        write(tmp_path / "missing" / "run", "result", {}, {})
    with pytest.raises(IsADirectoryError, match="not a regular file"):
        write(tmp_path, "result", {}, {})


@posix_only
def test_kills_leave_the_old_file_and_do_not_pile_up(path):
    script = (
        "import os, sys, numpy; from jaxms._results.archive import write\n"
        "{} = lambda *args, **kwargs: os.kill(os.getpid(), 9)\n"
        "write(sys.argv[1], 'new', dict(), dict(x=numpy.ones(10**5)))"
    )
    for moment in ("numpy.save", "os.replace"):
        child = subprocess.run([sys.executable, "-c", script.format(moment), path])
        assert child.returncode == -signal.SIGKILL
        assert read(path)[0] == "result" and len(os.listdir(path.parent)) == 3
    write(path, "new", {}, {})
    assert read(path)[0] == "new" and os.listdir(path.parent) == [path.name]


@posix_only
def test_concurrent_writers_never_mix(path):
    def write_and_read(number):
        write(path, "result", {"number": number}, {"x": np.full(10**4, number)})
        _, header, arrays = read(path)
        assert (arrays["x"] == header["number"]).all()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write_and_read, range(24)))


def through_json(tree):
    structure, arrays = encode_tree(tree)
    return decode_tree(json.loads(json.dumps(structure)), arrays)


def test_plain_trees_round_trip():
    tree = {"a": [np.ones(2), (np.zeros(()), None)], "b": {1: np.arange(3), 2: ()}, "dict": {}}
    np.testing.assert_equal(through_json(tree), tree)
    assert jax.tree.structure(through_json(tree)) == jax.tree.structure(tree)
    pair = through_json(collections.namedtuple("Pair", "low high")(np.ones(1), None))
    assert repr(pair) == "Pair(low=array([1.]), high=None)"
    assert type(through_json(pair)) is type(pair)


def test_other_nodes_become_dicts():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Layer:
        weight: object
        inner: object

    tree = Layer(np.ones(2), [Layer(np.zeros(1), None)])
    expected = {"weight": np.ones(2), "inner": [{"weight": np.zeros(1), "inner": None}]}
    np.testing.assert_equal(through_json(tree), expected)
