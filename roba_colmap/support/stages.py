"""Name the stages of a job, for the progress line and for the report's times."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .progress import activity

_seconds: ContextVar[dict[str, float] | None] = ContextVar("seconds", default=None)


@contextmanager
def collect_seconds() -> Iterator[dict[str, float]]:
    """By the name of each stage that runs inside the block."""
    seconds: dict[str, float] = {}
    token = _seconds.set(seconds)
    try:
        yield seconds
    finally:
        _seconds.reset(token)


@contextmanager
def stage(name: str, label: str) -> Iterator[None]:
    """Also a decorator. The stages within a stage count as part of it."""
    seconds = _seconds.get()
    start = time.perf_counter()
    with activity(label), collect_seconds():
        yield
    if seconds is not None:
        seconds[name] = seconds.get(name, 0.0) + time.perf_counter() - start
