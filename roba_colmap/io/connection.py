"""Open a database for reading, without changing it or leaving a file beside it.

pycolmap always writes to a database that it opens. SQLite's plain read-only mode leaves `-wal` and
`-shm` files behind, and its immutable mode ignores both locks and the data in a WAL.
"""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from ..errors import InputError
from .names import decode
from .records import blaming

_LOCK_TIMEOUT_S = 2.0


@contextmanager
def open_database(path: Path) -> Iterator[sqlite3.Connection]:
    """One consistent snapshot. Whatever goes wrong in the block is blamed on the file."""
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
            with closing(_connect(path.resolve())) as connection:
                yield connection
        except sqlite3.Error as error:
            if "locked" in str(error):
                raise InputError(f"{path}: the database is locked by another program") from error
            raise InputError(f"{path}: not a readable COLMAP database ({error})") from error


def _connect(path: Path) -> sqlite3.Connection:
    wal = Path(f"{path}-wal")
    if wal.exists():
        connection = _attempt(path, "mode=ro&readonly_shm=1")
        if connection is None and wal.stat().st_size:
            # Without a -shm file nobody has it open, so its index can live in our memory.
            vfs = "win32-none" if os.name == "nt" else "unix-none"
            return _open(path, f"mode=ro&vfs={vfs}", "PRAGMA locking_mode = EXCLUSIVE")
    else:
        # Without locks, SQLite refuses a file in WAL mode before it creates anything.
        connection = _attempt(path, "mode=ro&nolock=1")
        if connection is not None:
            connection.close()
            return _open(path, "mode=ro")
    return connection or _open(path, "immutable=1")


def _attempt(path: Path, query: str) -> sqlite3.Connection | None:
    try:
        return _open(path, query)
    except sqlite3.OperationalError as error:
        if "locked" in str(error):
            raise
        # Only a lock, which this attempt may have ignored, tells a live journal from a hot one.
        return _open(path, "mode=ro") if Path(f"{path}-journal").exists() else None


def _open(path: Path, query: str, *pragmas: str) -> sqlite3.Connection:
    uri = f"{path.as_uri()}?{query}"
    connection = sqlite3.connect(uri, uri=True, timeout=_LOCK_TIMEOUT_S, isolation_level=None)
    connection.text_factory = decode
    try:
        for statement in (*pragmas, "BEGIN", "SELECT count(*) FROM sqlite_master"):
            connection.execute(statement).fetchall()
    except BaseException:
        connection.close()
        raise
    return connection


def columns_of(connection: sqlite3.Connection, table: str) -> set[str]:
    """Empty if there is no such table. Versions are no guide to either, as COLMAP resets them."""
    query = (
        "SELECT c.name FROM sqlite_master m, pragma_table_info(m.name) c "
        "WHERE m.name = ? AND m.type = 'table'"
    )
    return {name for (name,) in connection.execute(query, (table,))}
