"""COLMAP's log, which goes straight to standard error."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import pycolmap

# The level is the whole process's, and jobs in several threads may end in any order.
_lock = threading.Lock()
_running_levels: list[int] = []
_callers_level = 0


@contextmanager
def colmap_log(shown: bool) -> Iterator[None]:
    """While jobs overlap, it is shown if any of them wants it."""
    global _callers_level
    level = int(pycolmap.logging.INFO if shown else pycolmap.logging.FATAL)
    with _lock:
        if not _running_levels:
            _callers_level = pycolmap.logging.minloglevel
        _running_levels.append(level)
        pycolmap.logging.minloglevel = min(_running_levels)
    try:
        yield
    finally:
        with _lock:
            _running_levels.remove(level)
            pycolmap.logging.minloglevel = min(_running_levels, default=_callers_level)
