"""Read one committed state of a database, without changing it or leaving a file beside it.

pycolmap always writes to a database that it opens. SQLite's plain read-only mode leaves `-wal` and
`-shm` files behind, and its immutable mode ignores both locks and the data in a WAL. So a database
that nobody has open is read without locks, and read again if a writer came meanwhile.
"""

import os
import sqlite3
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path, PurePath
from typing import Any, Protocol, TypeVar
from urllib.parse import quote

from ..errors import InputError
from .folders import trace_of
from .records import blaming
from .sqlite_child import connect
from .sqlite_process import ChildConnection, endangers_locks

Result = TypeVar("Result")

_LOCK_TIMEOUT_S = 2.0
_MAX_NUM_READS = 4


class Connection(Protocol):
    def execute(self, query: str, parameters: Sequence[Any] = (), /) -> Iterator[Any]: ...

    def close(self) -> None: ...


def read_snapshot(path: Path, read: Callable[[Connection], Result]) -> Result:
    """Call `read`, perhaps more than once. Whatever goes wrong in it is blamed on the file."""
    with blaming(path):
        if not path.is_file():
            raise ValueError(
                "a database is a file, not a folder" if path.is_dir() else "no such file"
            )
        if path.stat().st_size == 0:
            raise ValueError("the file is empty, not a COLMAP database")
        if not os.access(path, os.R_OK):
            raise ValueError("no permission to read it")
        try:
            return _read_undisturbed(path.resolve(), read)
        except sqlite3.Error as error:
            if "locked" in str(error):
                raise InputError(f"{path}: the database is locked by another program") from error
            raise InputError(f"{path}: not a readable COLMAP database ({error})") from error


def _read_undisturbed(path: Path, read: Callable[[Connection], Result]) -> Result:
    for _ in range(_MAX_NUM_READS):
        before = _traces_of_writers(path)
        has_locks = False
        try:
            connection, has_locks = _connect(path)
            with closing(connection):
                result = read(connection)
        except (sqlite3.Error, ValueError):  # A read during a write looks like damage.
            if has_locks or _traces_of_writers(path) == before:
                raise
        else:
            if has_locks or _traces_of_writers(path) == before:
                return result
            del result  # Otherwise the next reading would need twice the memory.
    raise ValueError("another program keeps changing the database; wait until it has finished")


def _traces_of_writers(path: Path) -> list[tuple[int, int, int] | None]:
    return [trace_of(Path(f"{path}{suffix}")) for suffix in ("", "-wal", "-shm")]


def _connect(path: Path) -> tuple[Connection, bool]:
    """The connection, and whether its locks keep writers from changing what it sees."""
    wal = _traces_of_writers(path)[1]
    if wal:
        if connection := _attempt(path, "mode=ro&readonly_shm=1"):
            return connection, True
        if wal[1]:
            # Without a -shm file nobody has it open, so its index can live in our memory.
            vfs = "win32-none" if sys.platform == "win32" else "unix-none"
            return _open(path, f"mode=ro&vfs={vfs}", "PRAGMA locking_mode = EXCLUSIVE"), False
    # Without locks, SQLite refuses a file in WAL mode before it creates anything.
    elif connection := _attempt(path, "mode=ro&nolock=1"):
        connection.close()
        return _open(path, "mode=ro"), True
    return _open(path, "immutable=1"), False


def _attempt(path: Path, query: str) -> Connection | None:
    try:
        return _open(path, query)
    except sqlite3.OperationalError as error:
        if "locked" in str(error):
            raise
        # Only a lock, which this attempt may have ignored, tells a live journal from a hot one.
        return _open(path, "mode=ro") if Path(f"{path}-journal").exists() else None


def _open(path: Path, query: str, *pragmas: str) -> Connection:
    uri = f"{sqlite_uri(path)}?{query}"
    connection: Connection = (
        ChildConnection(uri, _LOCK_TIMEOUT_S)
        if endangers_locks(path)
        else connect(uri, _LOCK_TIMEOUT_S)
    )
    try:
        for statement in (*pragmas, "BEGIN", "SELECT count(*) FROM sqlite_master"):
            list(connection.execute(statement))
    except BaseException:
        connection.close()
        raise
    return connection


def sqlite_uri(path: PurePath) -> str:
    """For an absolute path. Unlike `as_uri`, it keeps a Windows share's server within the path,
    as SQLite refuses a URI with a host. Resolving a mapped drive gives such a share."""
    name = path.as_posix()
    if path.drive:
        name = name.replace("//?/UNC/", "//", 1).removeprefix("//?/")
    return f"file://{'' if name.startswith('/') else '/'}{quote(os.fsencode(name), safe='/:')}"


def columns_of(connection: Connection, table: str) -> set[str]:
    """Empty if there is no such table. Versions are no guide to either, as COLMAP resets them."""
    query = (
        "SELECT c.name FROM sqlite_master m, pragma_table_info(m.name) c "
        "WHERE m.name = ? AND m.type = 'table'"
    )
    return {name for (name,) in connection.execute(query, (table,))}
