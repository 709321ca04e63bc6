"""Warnings, and users' text as it is shown to them."""

import logging
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

logger = logging.getLogger("roba_colmap")

_MAX_NAMES_SHOWN = 5
_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def printable(text: str) -> str:
    """Spell out control characters and undecodable bytes, so that no name can drive a terminal."""
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") else char
        for char in text
    )


def listing(names: Sequence[str]) -> str:
    """The first few names."""
    rest = len(names) - _MAX_NAMES_SHOWN
    return ", ".join(names[:_MAX_NAMES_SHOWN]) + (f" and {rest} more" if rest > 0 else "")


def warn(message: str) -> None:
    collected = _collected.get()
    if collected is None:
        logger.warning("%s", printable(message))
    elif message not in collected:
        collected.append(message)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Hold warnings back until the job has succeeded, so that a failure is one line."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
    for message in collected:
        warn(message)
