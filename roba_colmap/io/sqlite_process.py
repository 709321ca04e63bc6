"""A SQLite connection that lives in a child process. This file is also that child's program.

POSIX locks belong to a process, and closing any descriptor of a file drops them all. SQLite works
around that among its own connections, but pycolmap carries a second copy of SQLite. So reading a
database here while pycolmap has it open would cost that connection its locks, and then its commits.
"""

import marshal
import os
import sqlite3
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import IO, Any

_BYTES_PER_REPLY = 1 << 20
_ERRORS: dict[str, type[Exception]] = {
    "OperationalError": sqlite3.OperationalError,
    "MemoryError": MemoryError,
}


def connect(uri: str, timeout_s: float) -> sqlite3.Connection:
    """In this process."""
    connection = sqlite3.connect(uri, uri=True, timeout=timeout_s, isolation_level=None)
    connection.text_factory = lambda data: data.decode("utf-8", "surrogateescape")
    return connection


def endangers_locks(path: os.PathLike[str]) -> bool:
    """Whether this process has the file open, or another of its threads may open it meanwhile."""
    if sys.platform == "win32":  # There, locks belong to a handle.
        return False
    return _is_open(path) or (threading.active_count() > 1 and _has_interpreter())


def _is_open(path: os.PathLike[str]) -> bool:
    if sys.platform not in ("linux", "darwin") or not os.path.isdir("/dev/fd"):
        return True  # There is no telling.
    file = os.stat(path)
    for descriptor in os.listdir("/dev/fd"):
        with suppress(OSError):
            if os.path.samestat(os.fstat(int(descriptor)), file):
                return True
    return False


def _has_interpreter() -> bool:
    """In a frozen or embedding application, `sys.executable` is that application."""
    return "python" in os.path.basename(sys.executable or "").lower()


class ChildConnection:
    """Has one cursor: a query ends the rows of the one before."""

    def __init__(self, uri: str, timeout_s: float) -> None:
        if not _has_interpreter():
            raise ValueError("this program has it open; close it, or pass the pycolmap.Database")
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", __file__, uri, str(timeout_s)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )

    def execute(self, query: str, parameters: Sequence[Any] = (), /) -> Iterator[Any]:
        return self._rows_from(self._ask((query, tuple(parameters))))

    def close(self) -> None:
        with suppress(OSError), self._process:  # Closing its pipes ends the child.
            pass

    def _rows_from(self, rows: list[Any]) -> Iterator[Any]:
        while rows:
            yield from rows
            rows = self._ask(None)

    def _ask(self, request: object) -> list[Any]:
        assert self._process.stdin and self._process.stdout
        try:
            _send(self._process.stdin, request)
            error, reply = _receive(self._process.stdout)
        except (EOFError, BrokenPipeError):
            raise sqlite3.DatabaseError("the process that was reading it has died") from None
        if error:
            raise _ERRORS.get(error, sqlite3.DatabaseError)(reply)
        return reply


def _send(pipe: IO[bytes], value: Any) -> None:
    data = marshal.dumps(value)
    pipe.writelines([len(data).to_bytes(8, "little"), data])
    pipe.flush()


def _receive(pipe: IO[bytes]) -> Any:
    return marshal.loads(pipe.read(int.from_bytes(pipe.read(8), "little")))


def _some_rows(cursor: sqlite3.Cursor) -> list[Any]:
    rows, size = [], 0
    for row in cursor:
        rows.append(row)
        size += 100 + (len(row[-1]) if isinstance(row[-1], bytes) else 0)  # Blobs come last.
        if size > _BYTES_PER_REPLY:
            break
    return rows


def _serve(uri: str, timeout_s: float) -> None:
    cursor = None
    while True:
        request = _receive(sys.stdin.buffer)
        try:
            cursor = cursor or connect(uri, timeout_s).cursor()
            reply: Any = None, _some_rows(cursor.execute(*request) if request else cursor)
        except (sqlite3.Error, ValueError, MemoryError) as error:
            reply = type(error).__name__, str(error)
        _send(sys.stdout.buffer, reply)


if __name__ == "__main__":
    with suppress(EOFError):
        _serve(sys.argv[1], float(sys.argv[2]))
