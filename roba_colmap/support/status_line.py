"""The program that keeps one line of a terminal up to date, with a running clock.

It is a process and not a thread because pycolmap holds the GIL through a whole bundle adjustment.
Each line of its input is a start time, a stage and a detail, between tabs. An empty one ends it.
"""

import os
import signal
import sys
import threading
import time

_DELAY_S, _TICK_S = 0.5, 0.2
_DEFAULT_WIDTH = 80


def _width() -> int:
    """One short of the terminal's, as a line that wraps cannot be overwritten."""
    return (os.get_terminal_size(1).columns or _DEFAULT_WIDTH) - 1


def _text(status: str) -> str:
    start, stage, detail = status.split("\t")
    minutes, seconds = divmod(max(0, int(time.time() - float(start))), 60)
    return f"{stage} {minutes}:{seconds:02}  {detail}".rstrip()


def _draw(text: str, old: str) -> None:
    """The cursor goes back to the line's start, so that other output overwrites the line."""
    os.write(1, f"\r{text.ljust(len(old))[: _width()]}\r".encode("ascii", "replace"))


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The job decides when it is over.
    status, shown, ended = "", "", threading.Event()

    def listen() -> None:
        nonlocal status
        while line := sys.stdin.readline().rstrip("\n"):
            status = line
        ended.set()

    threading.Thread(target=listen, daemon=True).start()
    ended.wait(_DELAY_S - _TICK_S)
    while not ended.wait(_TICK_S):
        if status and (text := _text(status)) != shown:
            _draw(text, shown)
            shown = text
    if shown:
        _draw("", shown)


if __name__ == "__main__":
    _serve()
