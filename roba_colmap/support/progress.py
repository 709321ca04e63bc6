"""Show what a job is doing, on one line of standard error, if that is a terminal."""

import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import IO, TypeVar

from . import status_line
from .interpreter import command_for, has_interpreter

Item = TypeVar("Item")

_UPDATE_S = 0.1
_BAR_WIDTH = 16


@dataclass
class _Status:
    pipe: IO[bytes]
    stages: list[tuple[float, str]]  # Start times and labels, the innermost last.
    details: dict[object, str] = field(default_factory=dict)  # Of the running loops, likewise.

    def send(self) -> None:
        start, label = self.stages[-1]
        _write(self.pipe, f"{start}\t{label}\t{next(reversed(self.details.values()), '')}")


_status: ContextVar[_Status | None] = ContextVar("progress", default=None)
_terminal = threading.Lock()  # Of jobs that overlap, the first has the line.


def _write(pipe: IO[bytes], line: str) -> None:
    with suppress(OSError, ValueError):  # No job fails because its terminal has gone.
        pipe.write(f"{line}\n".encode("ascii", "replace"))


def _start_drawing() -> subprocess.Popen[bytes] | None:
    with suppress(AttributeError, OSError, ValueError):  # Standard error may be any object.
        if sys.stderr.isatty() and has_interpreter():
            return subprocess.Popen(
                command_for(status_line),
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=sys.stderr.fileno(),
                stderr=subprocess.DEVNULL,
            )
    return None


@contextmanager
def progress_bars(wanted: bool) -> Iterator[None]:
    """The line appears once the block has taken half a second, and is erased at its end."""
    with ExitStack() as stack:
        if wanted and _terminal.acquire(blocking=False):
            stack.callback(_terminal.release)
            if (process := _start_drawing()) and process.stdin:
                stack.enter_context(process)
                stack.callback(_write, process.stdin, "")
                status = _Status(process.stdin, [(time.time(), "Working")])
                stack.callback(_status.reset, _status.set(status))
                status.send()
        yield


@contextmanager
def activity(label: str) -> Iterator[None]:
    """Show this label and the time since the block began."""
    if (status := _status.get()) is None:
        yield
        return
    status.stages.append((time.time(), label))
    status.send()
    try:
        yield
    finally:
        status.stages.pop()
        status.send()


def steps(label: str, items: Iterable[Item], total: int | None = None) -> Iterable[Item]:
    """The items, counted beside the current activity."""
    if (status := _status.get()) is None:
        return items
    if total is None and isinstance(items, Sized):
        total = len(items)
    return _counted(status, label, items, total)


def _counted(
    status: _Status, label: str, items: Iterable[Item], total: int | None
) -> Iterator[Item]:
    loop, due = object(), 0.0
    try:
        for done, item in enumerate(items):
            if (now := time.monotonic()) >= due:
                due = now + _UPDATE_S
                status.details[loop] = f"{label} {_bar(done, total) if total else done}"
                status.send()
            yield item
    finally:
        status.details.pop(loop, None)
        status.send()


def _bar(done: int, total: int) -> str:
    return f"[{'#' * (_BAR_WIDTH * done // total):<{_BAR_WIDTH}}] {done}/{total}"
