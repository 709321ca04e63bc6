"""The program that answers a `ChildConnection`'s queries. It imports little, to start quickly."""

import marshal
import sqlite3
import sys
from io import BufferedIOBase

_BYTES_PER_REPLY = 1 << 20


def connect(uri: str, timeout_s: float) -> sqlite3.Connection:
    connection = sqlite3.connect(uri, uri=True, timeout=timeout_s, isolation_level=None)
    connection.text_factory = lambda data: data.decode("utf-8", "surrogateescape")
    return connection


def send(pipe: BufferedIOBase, message: tuple) -> None:
    data = marshal.dumps(message)
    pipe.writelines([len(data).to_bytes(8, "little"), data])
    pipe.flush()


def receive(pipe: BufferedIOBase) -> tuple:
    """Raise `EOFError` once the other side has gone."""
    return marshal.loads(pipe.read(int.from_bytes(pipe.read(8), "little")))


def _some_rows(cursor: sqlite3.Cursor) -> list[tuple]:
    rows = []
    size = 0
    for row in cursor:
        rows.append(row)
        size += 100 + (len(row[-1]) if isinstance(row[-1], bytes) else 0)  # Blobs come last.
        if size > _BYTES_PER_REPLY:
            break
    return rows


def _serve(uri: str, timeout_s: float) -> None:
    """A request is a query and its parameters, or empty for more rows. A reply is the name of an
    error and its message, or None and rows."""
    cursor = None
    with open(0, "rb") as requests, open(1, "wb") as replies:
        while requests.peek(1):
            request = receive(requests)
            try:
                cursor = cursor or connect(uri, timeout_s).cursor()
                send(replies, (None, _some_rows(cursor.execute(*request) if request else cursor)))
            except (sqlite3.Error, ValueError, MemoryError) as error:
                send(replies, (type(error).__name__, str(error)))


if __name__ == "__main__":
    _serve(sys.argv[1], float(sys.argv[2]))
