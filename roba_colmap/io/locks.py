"""Make runs on one folder take turns. The system releases a lock when its process dies."""

import errno
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..support.progress import activity

_WINDOWS_LOCK_FILE = ".roba-colmap.lock"  # Windows cannot lock a folder.
_POLL_S = 0.05
_MAX_NUM_DENIALS = 20


@contextmanager
def writing_alone(folder: Path) -> Iterator[None]:
    """Create the folder, and wait until no other run reads or writes it."""
    while True:
        folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder, shared=False) as held:
            if held:
                yield
                return


@contextmanager
def reading_whole(folder: Path) -> Iterator[None]:
    """Keep writers out, so that all files are of one run. On Windows that would take a file."""
    if sys.platform == "win32" or not os.access(folder, os.R_OK):
        yield
    else:
        with _locked(folder, shared=True):
            yield


def remove_if_empty(folder: Path) -> None:
    if sys.platform == "win32":
        with suppress(OSError):  # It only goes if the run that made it has died.
            (folder / _WINDOWS_LOCK_FILE).unlink()
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def _locked(folder: Path, *, shared: bool) -> Iterator[bool]:
    """Yield False if the run that we waited for has removed what we locked."""
    path = folder / _WINDOWS_LOCK_FILE if sys.platform == "win32" else folder
    try:
        descriptor = _open(path)
    except FileNotFoundError:
        yield False
        return
    try:
        with activity("Waiting for another run on the same folder"):
            _acquire(descriptor, shared)
        yield path.exists() and os.path.samestat(os.fstat(descriptor), path.stat())
    finally:
        _release(descriptor, path)


def _open(path: Path) -> int:
    if sys.platform != "win32":
        return os.open(path, os.O_RDONLY)
    for _ in range(_MAX_NUM_DENIALS):
        with suppress(PermissionError):  # Windows denies access while the file is being deleted.
            return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        time.sleep(_POLL_S)
    return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)


def _acquire(descriptor: int, shared: bool) -> None:
    """Some network file systems have no locks. Writing there must still work."""
    if sys.platform == "win32":
        import msvcrt

        while True:  # The blocking mode of `locking` gives up after ten seconds.
            try:
                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
                return
            except OSError as error:
                if error.errno != errno.EACCES:
                    return
            time.sleep(_POLL_S)
    else:
        import fcntl

        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_SH if shared else fcntl.LOCK_EX)


def _release(descriptor: int, path: Path) -> None:
    if sys.platform == "win32":
        import msvcrt

        with suppress(OSError):
            msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)
        os.close(descriptor)
        with suppress(OSError):  # It stays if a waiting run has it open.
            path.unlink()
    else:
        os.close(descriptor)
