"""Progress on a pseudo-terminal. Each job waits until the test has seen what it expects."""

import os
import select
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import pytest

pty = pytest.importorskip("pty")

PRELUDE = """
import ctypes, signal, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background shell would ignore it.
from roba_colmap.support.progress import activity, progress_bars, steps
def wait():  # Holding the GIL, as pycolmap's bundle adjustment does.
    ctypes.PyDLL(None).getchar()
    time.sleep(0.15)  # Updates that follow faster are skipped.
"""


class Terminal:
    def __init__(self, descriptor, process):
        self.descriptor, self.process, self.text = descriptor, process, ""

    def read(self, until=None):
        """By default, until no process has the terminal open."""
        deadline = time.monotonic() + 180  # The clock ticks on, so a stuck job is never silent.
        with suppress(OSError):
            while until is None or until not in self.text:
                assert time.monotonic() < deadline, self.text
                assert select.select([self.descriptor], [], [], 120)[0], self.text
                if not (data := os.read(self.descriptor, 4096)):
                    break
                self.text += data.decode()
        assert until is None or until in self.text

    def go_on(self):
        self.process.stdin.write(b"\n")

    @property
    def screen(self):
        lines = []
        for line in self.text.split("\n"):
            shown = ""
            for part in line.split("\r"):
                shown = part + shown[len(part) :]
            lines.append(shown.rstrip())
        return "\n".join(lines)


@contextmanager
def on_terminal(program, columns=100, cwd=None):
    import termios

    ours, theirs = pty.openpty()
    if hasattr(termios, "tcsetwinsize"):
        termios.tcsetwinsize(theirs, (24, columns))
    command = [sys.executable, "-c", PRELUDE + program]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": theirs}
    with subprocess.Popen(command, bufsize=0, cwd=cwd, start_new_session=True, **pipes) as process:
        os.close(theirs)
        try:
            yield Terminal(ours, process)
        finally:
            process.kill()
            os.close(ours)


def test_any_stage_shows_a_running_clock_and_leaves_only_the_warnings(work):
    program = """
from roba_colmap.cli import main
from roba_colmap.api import refine
from roba_colmap.support.messages import warn
def color(models, photos, job):
    warn("late")
    with job.stage("new_stage"):
        wait()
        for _ in steps("Loop", range(4)):
            wait()
    return models
refine.color = color
main("refine --input_path reference --database_path database.db --output_path out".split())
"""
    with on_terminal(program, cwd=work) as terminal:
        terminal.read("New stage 0:01")
        terminal.go_on()
        terminal.read("Loop [                ] 0/4")
        terminal.go_on()
        terminal.read("Loop [####            ] 1/4")
        terminal.process.stdin.close()
        terminal.read()
    lines = [line for line in terminal.screen.split("\n") if "compiling" not in line]
    assert lines[0] == "roba-colmap: warning: late" and lines[-1] == ""
    assert all(line.startswith("roba-colmap: warning: ") for line in lines[:-1])


@pytest.mark.parametrize("ending", ["kill", "Ctrl-C"])
def test_the_line_fits_and_is_erased_however_the_job_ends(ending):
    program = """
try:
    with progress_bars(True), activity(200 * "x"):
        wait()
except KeyboardInterrupt:
    pass
"""
    with on_terminal(program, columns=80) as terminal:
        terminal.read("xxx\r")
        if ending == "kill":
            terminal.process.kill()
        else:
            os.killpg(terminal.process.pid, signal.SIGINT)
        terminal.read()
    assert max(map(len, terminal.text.split("\r"))) == 79 and terminal.screen == ""


def test_nothing_is_drawn_unless_it_is_wanted():
    program = """
with progress_bars(False), activity("Unwanted"):
    items = range(3)
    assert steps("Unwanted", items) is items
    with progress_bars(True), activity("Wanted"):
        wait()
"""
    with on_terminal(program) as terminal:
        terminal.read("Wanted")
        terminal.go_on()
        terminal.read()
        assert terminal.process.wait() == 0 and "Unwanted" not in terminal.text
