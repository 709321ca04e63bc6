"""Ctrl-C and SIGTERM end the program and its helpers, without a traceback."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals")

# The job behaves as numba can, and would never end by itself. Nor would its helper, which shares
# the program's standard output, so that this stays open while either lives.
PROGRAM = """
import ctypes, subprocess, sys, time
from roba_colmap.cli import main

def wait():
    print("waiting", flush=True)
    time.sleep(600)

def job(**_):
    from roba_colmap.pipeline import compile_ahead
    subprocess.DEVNULL = None
    compile_ahead._PROGRAM = "import time; time.sleep(600)"
    with compile_ahead._helper(["pairs"]):
        {job}

real = main.import_module
def import_module(*names):
    module = real(*names)
    module.run_mapper = job
    return module

main.import_module = import_module
sys.argv[1:] = ["mapper", "--database_path=db", "--output_path=out"]
main.run()
"""
LOSES_IT = "ctypes.CFUNCTYPE(None)(wait)(); "


def stopped(command, number, stream="stdout", **environment):
    """Its status and standard error, if it gets this signal after its first line."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, *command],
        env=os.environ | environment,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **pipes,
    ) as process:
        try:
            getattr(process, stream).readline()
            process.send_signal(number)
            _, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    return process.returncode, errors


@pytest.mark.parametrize("job", [f"{LOSES_IT}time.sleep(600)", f"{LOSES_IT}time.sleep(0.1); 1 / 0"])
@pytest.mark.slow
def test_an_interrupt_that_gets_lost(job):
    found = stopped(["-c", PROGRAM.format(job=job)], signal.SIGINT)
    assert found == (130, "roba-colmap: error: interrupted\n")


def test_sigterm():
    assert stopped(["-c", PROGRAM.format(job="wait()")], signal.SIGTERM) == (-signal.SIGTERM, "")


@pytest.mark.slow
def test_a_first_run_after_interrupted_ones(work):
    command = ["-m", "roba_colmap", "mapper", f"--database_path={work}/database.db"]
    command.append(f"--output_path={work}/out")
    cache = {"NUMBA_CACHE_DIR": str(work / "cache")}
    interrupted = 130, "roba-colmap: error: interrupted\n"
    assert stopped(command, signal.SIGINT, "stderr", **cache) == interrupted
    assert stopped(command, signal.SIGTERM, "stderr", **cache) == (-signal.SIGTERM, "")
    subprocess.run([sys.executable, *command], env=os.environ | cache, check=True)
