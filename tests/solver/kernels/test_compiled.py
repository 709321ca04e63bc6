"""A numba whose undocumented parts have changed costs speed or the cache, never the run."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import pycolmap  # First, so that any use of zlib by the compiler would abort the process.
import numba, numba.core.cpu, numpy as np, sys, zlib
{change}
from roba_colmap.solver.kernels.compiled import compiling
from roba_colmap.solver.kernels.keypoints import count_matches
out, compressobj = np.zeros(2, int), zlib.compressobj
with compiling(lambda: None):
    count_matches(0, 2, np.array([[0, 3], [3, 4]]), np.array([1, 0, 1, 1], bool), out)
assert out.tolist() == [2, 1] and zlib.compressobj is compressobj
"""
CHANGES = {
    "nothing": ("", True),
    "no cache setting": ("del numba.config", False),
    "options moved": ("del numba.core.cpu.CPUTargetOptions", True),
    "options renamed": ("del numba.core.cpu.CPUTargetOptions.__mro__[1].no_cfunc_wrapper", True),
}


@pytest.mark.parametrize("name", CHANGES)
def test_kernels_run_when_numbas_internals_change(name, tmp_path):
    change, cached = CHANGES[name]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run(
        [sys.executable, "-c", PROGRAM.format(change=change)], env=environment, check=True
    )
    assert bool(list(tmp_path.rglob("*.nbc"))) == cached
