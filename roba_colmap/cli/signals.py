"""Make Ctrl-C and SIGTERM end the program at once, and without a traceback."""

import _thread
import os
import signal
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

INTERRUPTED = 130  # The exit status after Ctrl-C.
_GRACE_S = 1.0  # For tidying up. The output stays whole even without that.


def end_on_interrupt(announce: Callable[[], object]) -> None:
    """If Ctrl-C has not ended the program after a moment, announce that and end it by force.

    While numba compiles, `KeyboardInterrupt` comes only after LLVM returns, may get lost in one of
    its callbacks, and does not stop another thread that is compiling.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach(), warn_on_full_buffer=False)

    is_interrupted = False

    def watch() -> None:
        nonlocal is_interrupted
        while reader.recv(1) != bytes([signal.SIGINT]):
            pass
        is_interrupted = True
        time.sleep(_GRACE_S)
        with suppress(Exception):
            announce()
        os._exit(INTERRUPTED)

    def report_lost(lost: Any) -> None:
        if not issubclass(lost.exc_type, KeyboardInterrupt):
            sys.__unraisablehook__(lost)

    def report_uncaught(*error: Any) -> None:
        while is_interrupted:  # It is only a consequence, and `watch` is about to end the program.
            time.sleep(_GRACE_S)
        sys.__excepthook__(*error)

    sys.unraisablehook, sys.excepthook = report_lost, report_uncaught
    # With a `threading.Thread` alive, databases would be read through a child process.
    _thread.start_new_thread(watch, ())


def restore_sigterm() -> None:
    """Importing pycolmap installs a handler behind Python's back, which prints a stack trace."""
    with suppress(ValueError, TypeError):  # Not the main thread, or not Python's handler.
        signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM))
