"""Progress in terminals, notebooks and logs. The tests move the clock, so none waits for it."""

import io
import os
import subprocess
import sys
import threading
from contextlib import redirect_stderr, suppress

import pytest

from roba_colmap.cli.main import main
from roba_colmap.pipeline.job import _explain_delay
from roba_colmap.support import progress
from roba_colmap.support.messages import warn
from roba_colmap.support.progress import activity, progress_bars, steps
from roba_colmap.support.stages import stage

REFINE = "refine --input_path model --database_path database.db --output_path out"


class Terminal(io.StringIO):
    def isatty(self):
        return True


def screen(text):
    """What is left to see once each carriage return has had its effect."""
    lines = []
    for line in text.split("\n"):
        shown = ""
        for part in line.split("\r"):
            shown = part + shown[len(part) :]
        lines.append(shown.rstrip())
    return "\n".join(lines)


@pytest.fixture(autouse=True)
def wait(monkeypatch):
    """A function that moves the clock, which otherwise stands still."""
    waits = []
    monkeypatch.setattr(progress, "monotonic", lambda: sum(waits))
    monkeypatch.delenv("ROBA_COLMAP_LOG_PROGRESS", raising=False)
    return waits.append


def job(wait, wanted=True):
    with progress_bars(wanted), activity("Stage"):
        with activity("Quick"):
            pass
        return [(item, wait(6))[0] for item in steps("Loop", range(4))]


def run_program(program, stderr=subprocess.PIPE, **environment):
    prelude = "from roba_colmap.support.progress import activity, progress_bars\n"
    command = [sys.executable, "-W", "error", "-c", prelude + program]
    return subprocess.run(command, stderr=stderr, env=os.environ | environment, check=True).stderr


def test_a_stage_shows_at_once_and_a_slow_loop_adds_a_bar(wait):
    with redirect_stderr(Terminal()) as terminal, progress_bars(True), activity("Stage"):
        assert screen(terminal.getvalue()) == "Stage"
        for item in steps("Loop", range(4)):
            if item == 2:
                break
            wait(31)
        drawn = terminal.getvalue().split("\r")
        assert any(s.startswith("Stage 1:02  Loop |##") and s.endswith("| 2/4") for s in drawn)
        assert screen(terminal.getvalue()) == "Stage"
        for item in steps("Pairs", iter(range(2))):
            assert screen(terminal.getvalue()) == ["Stage", "Stage 1:03  Pairs 1"][item]
            wait(1)
    assert screen(terminal.getvalue()) == ""


def test_quick_loops_draw_nothing_and_quick_steps_little(wait):
    with redirect_stderr(Terminal()) as terminal, progress_bars(True):
        for _ in range(100):
            for _ in steps("Quick", range(4)):
                wait(0.1)
        assert terminal.getvalue() == ""
        for _ in steps("Slow", range(1000)):
            wait(0.001)
    assert 4 <= terminal.getvalue().count("Slow") <= 6


@pytest.mark.parametrize(("stream", "wanted"), [(Terminal, False), (io.StringIO, True)])
def test_nothing_is_drawn_if_unwanted_or_in_a_log(stream, wanted):
    items = range(3)
    with redirect_stderr(stream()) as output, progress_bars(wanted), activity("Stage"):
        assert steps("Loop", items) is items
    assert output.getvalue() == ""


def test_a_log_gets_a_few_whole_lines_on_request(wait, monkeypatch):
    monkeypatch.setenv("ROBA_COLMAP_LOG_PROGRESS", "1")
    with redirect_stderr(io.StringIO()) as log:
        job(wait, wanted=False)
        job(wait)
    loop, stage, rest = log.getvalue().split("\n")
    assert loop.startswith("Stage 0:12  Loop |") and loop.endswith("| 2/4")
    assert (stage, rest) == ("Stage 0:24", "")


def test_a_loop_that_outlives_its_job_draws_no_more(wait):
    with redirect_stderr(Terminal()) as terminal:
        with pytest.raises(KeyboardInterrupt), progress_bars(True), activity("Stage"):
            loop = iter(steps("Loop", range(4)))
            next(loop)
            wait(1)
            next(loop)
            raise KeyboardInterrupt
        text = terminal.getvalue()
        wait(1)
        assert list(loop) == [2, 3]
    assert "1/4" in text and screen(text) == "" and terminal.getvalue() == text


def test_of_jobs_that_overlap_only_the_first_draws(wait):
    with redirect_stderr(Terminal()) as terminal:
        with progress_bars(True), activity("First"):
            other = threading.Thread(target=job, args=(wait,))
            other.start()
            other.join()
        assert "Stage" not in terminal.getvalue()
        job(wait)
    assert "Stage" in terminal.getvalue()


def test_only_warnings_and_the_summary_stay_on_the_screen(work, wait, monkeypatch):
    def color(models, photos, job):
        warn("late")
        with stage("new_stage", "New stage"):
            for item in steps("Loop", range(3)):
                wait(1)
                if item == 1:
                    _explain_delay.__wrapped__()
                    assert screen(terminal.getvalue()).endswith("skip this\nNew stage")
        return models

    monkeypatch.chdir(work)
    monkeypatch.setattr("roba_colmap.api.files.color", color)
    with redirect_stderr(Terminal()) as terminal:
        monkeypatch.setattr(sys, "stdout", terminal)
        assert main(REFINE.split()) == 0
    lines = [line for line in screen(terminal.getvalue()).split("\n") if "compiling" not in line]
    assert lines[:2] == ["roba-colmap: warning: late", "Images              8 used, 0 dropped"]


def test_a_failure_stays_one_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with redirect_stderr(Terminal()) as terminal:
        assert main(REFINE.split()) == 1
    line, rest = screen(terminal.getvalue()).split("\n")
    assert "Loading" in terminal.getvalue() and line.startswith("roba-colmap: error: ") and not rest


class Gone(Terminal):
    def write(self, text):
        raise BrokenPipeError


class Binary(io.BytesIO):
    isatty = Terminal.isatty


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("in_logs", ["0", "1"])
@pytest.mark.parametrize("stream", [Gone, Binary, closed, object, lambda: None])
def test_no_job_fails_for_its_standard_error(stream, in_logs, wait, monkeypatch):
    monkeypatch.setenv("ROBA_COLMAP_LOG_PROGRESS", in_logs)
    with redirect_stderr(stream()):
        assert job(wait) == [0, 1, 2, 3]


def on_real_terminal(program, columns, **environment):
    termios = pytest.importorskip("termios")
    if not hasattr(termios, "tcsetwinsize"):
        pytest.skip("it needs Python 3.11")
    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24 if columns else 0, columns))
    run_program(program, theirs, **environment)
    os.set_blocking(ours, False)
    data = b""
    with suppress(BlockingIOError):
        while chunk := os.read(ours, 4096):
            data += chunk
    os.close(theirs)
    os.close(ours)
    return data.decode()


@pytest.mark.parametrize(("columns", "width"), [(40, 39), (0, 79)])
def test_the_line_fits_a_real_terminal_and_leaves_no_global_state(columns, width):
    program = """
import multiprocessing, threading
with progress_bars(True), activity(200 * "x"):
    pass
import tqdm
assert threading.active_count() == 1 and not tqdm.tqdm._instances and tqdm.tqdm.monitor_interval
multiprocessing.set_start_method("spawn")
"""
    text = on_real_terminal(program, columns)
    assert max(map(len, text.split("\r"))) == width and screen(text) == ""


def test_tqdms_own_variables_can_hide_the_line_but_not_fail_the_job():
    program = "with progress_bars(True), activity('Stage'): pass"
    assert on_real_terminal(program, 80, TQDM_DISABLE="1") == ""
    assert screen(on_real_terminal(program, 80, TQDM_POSITION="low", TQDM_NROWS="few")) == ""


def test_a_notebook_without_ipywidgets_gets_text_and_no_warning():
    program = """
import io, sys, types, warnings
class OutStream(io.StringIO):
    __module__ = "ipykernel.iostream"
shell = types.SimpleNamespace(config={"IPKernelApp": {}})
sys.modules["IPython"] = types.SimpleNamespace(get_ipython=lambda: shell)
sys.modules["ipykernel.zmqshell"] = types.SimpleNamespace()
sys.modules["ipywidgets"] = None
warnings.simplefilter("always")
sys.stderr = OutStream()
with progress_bars(True), activity("Stage"):
    sys.__stderr__.write(sys.stderr.getvalue())
"""
    assert screen(run_program(program).decode()) == "Stage"
