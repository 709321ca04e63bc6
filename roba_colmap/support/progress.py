"""Progress bars for long loops, drawn on standard error if that is a terminal."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

_wanted = ContextVar("progress", default=False)


@contextmanager
def progress_bars(wanted: bool) -> Iterator[None]:
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def steps(label: str, items: Iterable[Item], total: int | None = None) -> Iterable[Item]:
    """The items, with a bar once they have taken half a second."""
    if not _wanted.get():
        return items
    return tqdm(items, desc=label, total=total, leave=False, delay=0.5, disable=None)
