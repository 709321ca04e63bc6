"""A SQLite connection that lives in a child process.

POSIX locks belong to a process, and closing any descriptor of a file drops them all. SQLite works
around that among its own connections, but pycolmap carries a second copy of SQLite. So reading a
database here while pycolmap has it open would cost that connection its locks, and then its commits.
"""

import os
import sqlite3
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from io import BufferedIOBase
from typing import Any, cast

from ..support.interpreter import command_for, has_interpreter
from . import sqlite_child

_ERRORS: dict[str, type[Exception]] = {
    "OperationalError": sqlite3.OperationalError,
    "MemoryError": MemoryError,
}


def endangers_locks(path: os.PathLike[str]) -> bool:
    """Whether this process has the file open, or another of its threads may open it meanwhile."""
    if sys.platform == "win32":  # There, locks belong to a handle.
        return False
    return _is_open(path) or (threading.active_count() > 1 and has_interpreter())


def _is_open(path: os.PathLike[str]) -> bool:
    if sys.platform not in ("linux", "darwin") or not os.path.isdir("/dev/fd"):
        return True  # The open files cannot be listed, so we assume that it is among them.
    file = os.stat(path)
    for descriptor in os.listdir("/dev/fd"):
        with suppress(OSError):
            if os.path.samestat(os.fstat(int(descriptor)), file):
                return True
    return False


class ChildConnection:
    """Has one cursor: a query ends the rows of the one before."""

    def __init__(self, uri: str, timeout_s: float) -> None:
        if not has_interpreter():
            raise ValueError("this program has it open; close it, or pass the pycolmap.Database")
        self._process = subprocess.Popen(
            [*command_for(sqlite_child), uri, str(timeout_s)],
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
            rows = self._ask(())

    def _ask(self, request: tuple[Any, ...]) -> list[Any]:
        try:
            sqlite_child.send(cast(BufferedIOBase, self._process.stdin), request)
            error, reply = sqlite_child.receive(cast(BufferedIOBase, self._process.stdout))
        except (EOFError, BrokenPipeError):
            raise sqlite3.DatabaseError("the process that was reading it has died") from None
        if error:
            raise _ERRORS.get(error, sqlite3.DatabaseError)(reply)
        return reply
