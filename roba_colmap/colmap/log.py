"""COLMAP's log, which goes straight to standard error."""

from collections.abc import Iterator
from contextlib import contextmanager

import pycolmap


@contextmanager
def colmap_log(shown: bool) -> Iterator[None]:
    previous = pycolmap.logging.minloglevel
    pycolmap.logging.minloglevel = int(pycolmap.logging.INFO if shown else pycolmap.logging.FATAL)
    try:
        yield
    finally:
        pycolmap.logging.minloglevel = previous
