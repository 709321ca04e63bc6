"""Changes in numba and faults of the cache cost speed or time, never the run."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import pycolmap  # First, so that any use of zlib by the compiler would abort the process.
import gc, numba, numba.core.compiler, numba.core.cpu, numpy as np, sys, zlib
{change}
from roba_colmap.kernels.compiled import compiling
from roba_colmap.kernels.keypoints import count_matches
out, compressobj = np.zeros(2, int), zlib.compressobj
with compiling(lambda: print("compiling")):
    count_matches(0, 2, np.array([[0, 3], [3, 4]]), np.array([1, 0, 1, 1], bool), out)
assert out.tolist() == [2, 1] and zlib.compressobj is compressobj and gc.isenabled()
"""
OTHER_CACHE_CALLS = """
import numba.core.dispatcher as module
def compile(self, signature, real=module.Dispatcher.compile):
    self._cache.flush()
    assert self._cache.load_overload(signature=signature) is None
    return real(self, signature)
module.Dispatcher.compile = compile
import numba.core.ccallback  # It would miss the name too.
del numba.core.compiler.Compiler
"""
CHANGES = {
    "compiler moved and cache used otherwise": (OTHER_CACHE_CALLS, True),
    "no way to store": ("del numba.core.compiler.CompileResult._reduce", False),
    "options moved": ("del numba.core.cpu.CPUTargetOptions", True),
    "options renamed": ("del numba.core.cpu.CPUTargetOptions.__mro__[1].no_cfunc_wrapper", True),
}
NO_SPACE = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
sys.dont_write_bytecode = True
"""
# Permissions would not stop root.
READ_ONLY = """
def refuse(event, args):
    if event == "os.mkdir" or (event == "open" and args[2] & 3):
        raise PermissionError(13, "Permission denied")
sys.addaudithook(refuse)
"""


def run(cache, change="", **variables):
    """Whether it compiled, and its warnings."""
    result = subprocess.run(
        [sys.executable, "-c", PROGRAM.format(change=change)],
        env=os.environ | {"NUMBA_CACHE_DIR": str(cache)} | variables,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return "compiling" in result.stdout, result.stderr


def files(cache):
    return [path for path in cache.rglob("*") if path.is_file()]


@pytest.mark.parametrize("name", CHANGES)
def test_kernels_run_when_numbas_internals_change(name, tmp_path):
    change, cached = CHANGES[name]
    run(tmp_path, change)
    assert bool(files(tmp_path)) == cached
    assert run(tmp_path, change)[0] != cached


def test_without_the_compiler_a_run_is_refused(work):
    command = ["refine", "--input_path=model", "--output_path=out"]
    result = subprocess.run(
        [sys.executable, "-m", "roba_colmap", *command],
        cwd=work,
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
    )
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert "NUMBA_DISABLE_JIT must be unset" in result.stderr


@pytest.mark.slow
def test_a_damaged_file_is_replaced(tmp_path):
    run(tmp_path)
    (path,) = files(tmp_path)
    content = path.read_bytes()
    middle = len(content) // 2
    flipped = content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]
    for damaged in (content[:middle], flipped):
        path.write_bytes(damaged)
        assert run(tmp_path) == (True, "")
    assert run(tmp_path) == (False, "")


@pytest.mark.skipif(sys.platform == "win32", reason="it needs resource limits")
def test_a_full_disk_gets_one_warning_and_no_file(tmp_path):
    _, warnings = run(tmp_path, NO_SPACE)
    assert warnings.count("\n") == 1 and "cannot store compiled code there" in warnings
    assert files(tmp_path) == []


@pytest.mark.slow
def test_a_read_only_cache_serves_the_processors_that_it_was_made_for(tmp_path):
    run(tmp_path, NUMBA_CPU_NAME="generic")
    assert run(tmp_path, READ_ONLY, NUMBA_CPU_NAME="generic") == (False, "")
    compiled, warnings = run(tmp_path, READ_ONLY)
    assert compiled and "Permission denied" in warnings
