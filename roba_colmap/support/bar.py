"""One tqdm bar that a job reuses for all its stages and loops."""

import os
import threading
import warnings
from contextlib import suppress
from typing import Any, TextIO

from tqdm import TqdmWarning
from tqdm.std import TqdmDefaultWriteLock

with warnings.catch_warnings():
    # A notebook without ipywidgets gets a text bar, which is no reason for a warning.
    warnings.simplefilter("ignore", TqdmWarning)
    from tqdm.auto import tqdm

_DEFAULT_WIDTH = 80


class _Tqdm(tqdm):
    monitor_interval = 0  # The monitor is a thread that would outlive the job.
    # This is the threading half of the lock that the caller's bars take. Creating the other half
    # would fix the start method of multiprocessing for good.
    _lock = TqdmDefaultWriteLock.th_lock or threading.RLock()

    def refresh(self, *args: Any, **kwargs: Any) -> None:
        """Only `Bar` draws, as tqdm would flash an empty bar at every reset."""


class _Output:
    """Takes tqdm's text to a stream, which may fail at any time without harm to the job."""

    def __init__(self, stream: TextIO, is_log: bool) -> None:
        self.encoding = getattr(stream, "encoding", None)
        self._stream = stream
        self._is_log = is_log
        self._pending = ""

    def write(self, text: str) -> None:
        self._pending += text

    def flush(self) -> None:
        text = self._pending.strip() if self._is_log else self._pending
        self._pending = ""
        with suppress(Exception):
            if text:
                # From the line's start, other output overwrites the bar instead of following it.
                self._stream.write(text + ("\n" if self._is_log else "\r"))
            self._stream.flush()


class Bar:
    """A line of a terminal, a widget or line of a notebook, or ever new lines of a log."""

    def __init__(self, stream: TextIO, is_log: bool) -> None:
        self._stream = stream
        self._output = _Output(stream, is_log)
        # Elsewhere, tqdm puts the bar below those that the caller has open.
        position = 0 if is_log else None
        self._tqdm = _Tqdm(
            file=self._output, leave=False, delay=0, position=position, bar_format="{desc}"
        )

    def draw(self, text: str, done: int | None = None, total: int | None = None) -> None:
        bar = self._tqdm
        if bar.disable:  # The user has set TQDM_DISABLE.
            return
        with bar.get_lock():
            if total != bar.total:
                bar.ncols = None  # Otherwise a reset leaves a widget without a total narrow.
                bar.reset(total)
                bar.total = total  # A reset takes None to mean the old total.
            bar.n = done or 0
            bar.ncols = self._width()
            bar.desc = text[: bar.ncols]  # Older versions of tqdm only cut a line with a bar.
            if total:
                bar.bar_format = "{desc} |{bar}| {n_fmt}/{total_fmt}"
            else:
                bar.bar_format = "{desc}" if done is None else "{desc} {n_fmt}"
            bar.display()
        # A notebook sends its output from a thread, which must be done before COLMAP takes the GIL.
        self._output.flush()

    def close(self) -> None:
        self._tqdm.total = None  # Otherwise the widget of an unfinished loop would stay, in red.
        self._tqdm.close()
        self._output.flush()

    def _width(self) -> int:
        """One short of the terminal's, as a line that wraps cannot be overwritten."""
        columns = 0  # Some terminals report this too, and tqdm would then draw nothing.
        with suppress(AttributeError, OSError, ValueError):
            columns = os.get_terminal_size(self._stream.fileno()).columns
        return (columns or _DEFAULT_WIDTH) - 1
