"""Warnings, and users' text as it is shown to them."""

import logging
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import groupby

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


def natural_key(name: str) -> str:
    """It sorts frame9 before frame10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def stretches(names: Iterable[str], all_names: Iterable[str]) -> str:
    """The first few. A run of three or more among `all_names` is named by its ends."""
    chosen = set(names)
    runs = (
        list(run)
        for is_chosen, run in groupby(sorted(all_names, key=natural_key), chosen.__contains__)
        if is_chosen
    )
    items = [item for run in runs for item in ([run] if len(run) > 2 else ([name] for name in run))]
    shown = [
        run[0] if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in items[:_MAX_NAMES_SHOWN]
    ]
    rest = sum(map(len, items[_MAX_NAMES_SHOWN:]))
    return ", ".join(shown) + (f" and {rest} more" if rest else "")


def warn(message: str) -> None:
    collected = _collected.get()
    if collected is None:
        logger.warning("%s", printable(message))
    elif message not in collected:
        collected.append(message)


def warn_again(held: Iterable[str]) -> None:
    for message in held:
        warn(message)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Hold warnings back until the job has succeeded, so that a failure is one line."""
    with held_warnings() as collected:
        yield collected
    warn_again(collected)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Those of a result that may not be kept. Nobody sees them, unless they are given again."""
    held: list[str] = []
    token = _collected.set(held)
    try:
        yield held
    finally:
        _collected.reset(token)
