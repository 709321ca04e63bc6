"""Show what a job is doing on standard error: in a terminal, a notebook or, on request, a log."""

import os
import sys
import threading
from collections.abc import Iterable, Iterator, Sized
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from time import monotonic
from typing import TYPE_CHECKING, TextIO, TypeVar

if TYPE_CHECKING:
    from .bar import Bar

Item = TypeVar("Item")

_DELAY_S = 0.5  # Most loops end sooner, and their bars would only flicker.
_UPDATE_S = 0.1
_LOG_UPDATE_S = 10.0


class _Display:
    def __init__(self, stream: TextIO, is_log: bool) -> None:
        self.is_log = is_log
        self.stages = [("Working", monotonic())]  # Labels and start times, the innermost last.
        self._stream = stream
        self._bar: Bar | None = None
        self._ended = False

    def show_stage(self) -> None:
        """The name has no clock, which would stand still while COLMAP holds the GIL."""
        if not self.is_log:
            self._draw(self.stages[-1][0])

    def show_time(self, loop: str = "", done: int | None = None, total: int | None = None) -> None:
        stage, start = self.stages[-1]
        minutes, seconds = divmod(round(monotonic() - start), 60)
        self._draw(f"{stage} {minutes}:{seconds:02}  {loop}".rstrip(), done, total)

    def erase(self) -> None:
        bar = self._bar
        self._bar = None
        if bar is not None:
            with suppress(Exception):
                bar.close()

    def end(self) -> None:
        """A traceback may keep a loop alive beyond this, and it must not draw again."""
        self._ended = True
        self.erase()

    def _draw(self, text: str, done: int | None = None, total: int | None = None) -> None:
        if self._ended:
            return
        try:
            if self._bar is None:
                from .bar import Bar  # Importing tqdm would slow `--help` down.

                self._bar = Bar(self._stream, self.is_log)
            self._bar.draw(text, done, total)
        except Exception:  # No job fails for its bar, as it would for a bad TQDM_* variable.
            self.end()


_display: ContextVar[_Display | None] = ContextVar("progress", default=None)
_line = threading.Lock()  # Of jobs that overlap, the first has the line.


def _open_display() -> _Display | None:
    stream = sys.stderr
    with suppress(Exception):  # Standard error may be closed, None or any other object.
        # A notebook's stream is no terminal, but it can redraw a line as well.
        if type(stream).__module__.startswith("ipykernel.") or stream.isatty():
            return _Display(stream, is_log=False)
    if os.environ.get("ROBA_COLMAP_LOG_PROGRESS") == "1":
        return _Display(stream, is_log=True)
    return None


@contextmanager
def progress_bars(wanted: bool) -> Iterator[None]:
    """Let the block's activities and steps draw a line, which is erased at its end."""
    with ExitStack() as stack:
        if wanted and (display := _open_display()) and _line.acquire(blocking=False):
            stack.callback(_line.release)
            stack.callback(display.end)
            stack.callback(_display.reset, _display.set(display))
        yield


@contextmanager
def activity(label: str) -> Iterator[None]:
    """Show this label at once, as nothing can be drawn later if the block holds the GIL.

    A log cannot take a line back, so it gets one afterwards, and only if the block was slow.
    """
    if (display := _display.get()) is None:
        yield
        return
    start = monotonic()
    display.stages.append((label, start))
    try:
        display.show_stage()
        yield
        if display.is_log and monotonic() - start >= _DELAY_S:
            display.show_time()
    finally:
        display.stages.pop()
        display.show_stage()


@contextmanager
def bars_hidden() -> Iterator[None]:
    """Free the line for a message that cannot wait until the job has ended."""
    if (display := _display.get()) is None:
        yield
        return
    display.erase()
    yield
    display.show_stage()


def steps(label: str, items: Iterable[Item], total: int | None = None) -> Iterable[Item]:
    """The items, with a bar beside the current activity once they have taken half a second."""
    if (display := _display.get()) is None:
        return items
    if total is None and isinstance(items, Sized):
        total = len(items)
    return _counted(display, label, items, total)


def _counted(
    display: _Display, label: str, items: Iterable[Item], total: int | None
) -> Iterator[Item]:
    due = monotonic() + (_LOG_UPDATE_S if display.is_log else _DELAY_S)
    shown = False
    try:
        for done, item in enumerate(items):
            if (now := monotonic()) >= due:
                due = now + (_LOG_UPDATE_S if display.is_log else _UPDATE_S)
                shown = True
                display.show_time(label, done, total)
            yield item
    finally:
        if shown:
            display.show_stage()
