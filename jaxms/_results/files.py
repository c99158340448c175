"""Replacing a file so that neither a crash nor another writer can spoil it."""

import contextlib
import errno
import os
import shutil
import time
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import filelock

_WAIT = 60.0  # seconds, for another writer
# Windows refuses to replace a file while a reader has it open. These are the pauses, in seconds.
_PAUSES = 0.01, 0.03, 0.1, 0.3, 1, 1, 1, 1
_UNSUPPORTED = errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP


def _beside(path: str, ending: str) -> str:
    """A fixed name, so that each writer reuses what a killed one left behind."""
    folder, name = os.path.split(path)
    return os.path.join(folder, f".{name[:50]}.{zlib.crc32(os.fsencode(name)):08x}.{ending}")


@contextlib.contextmanager
def locked(path: str | os.PathLike, wait: float, is_nested: bool = False) -> Iterator[None]:
    """Sole use of the file, after a wait of up to so many seconds. A killed holder frees it.

    If `is_nested`, this thread may hold it already.
    """
    name = _beside(os.path.realpath(path), "lock")
    lock = filelock.FileLock(name, is_singleton=True)
    try:
        if lock.is_locked and not is_nested:
            raise filelock.Timeout(name)
        if os.path.isdir(os.path.dirname(name)):  # or filelock would make it
            lock.acquire(wait, poll_interval=0.005)
    except filelock.Timeout:
        raise OSError(
            errno.EBUSY,
            f"{os.fspath(path)} is in use by another run, and is untouched. Wait for that, or give "
            f"another path. If there is no such run, delete {name}.",
        ) from None
    except OSError:  # a folder that is only read, or a cluster's disk that has no locks
        pass
    try:
        yield
    finally:
        if lock.lock_counter == 1:
            with contextlib.suppress(OSError):
                os.remove(name)
        lock.release()


@contextlib.contextmanager
def replacing(given: str | os.PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of this one once it is complete and on the disk."""
    path = os.path.realpath(given)
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError(errno.EISDIR if os.path.isdir(path) else errno.EINVAL, "not a regular file")
    temporary = _beside(path, "tmp")
    with locked(path, _WAIT, is_nested=True):
        try:
            # It may be a link, which must not be followed.
            with contextlib.suppress(FileNotFoundError):
                os.remove(temporary)
            with open(temporary, "xb") as file:
                yield file
                file.flush()
                _sync(file.fileno())
            with contextlib.suppress(OSError):
                shutil.copymode(path, temporary)
            _replace(temporary, path)
        except BaseException:
            with contextlib.suppress(OSError):
                os.remove(temporary)
            raise
    # Make the rename survive a power cut, where the system can.
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        descriptor = os.open(os.path.dirname(path), os.O_RDONLY)
        stack.callback(os.close, descriptor)
        os.fsync(descriptor)


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def _replace(source: str, target: str) -> None:
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    os.replace(source, target)
