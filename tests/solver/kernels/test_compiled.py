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
from roba_colmap.solver.kernels.laplacian import Terms, sum_gradients
out, compressobj = np.zeros((2, 3)), zlib.compressobj
terms = Terms(np.array([[0, 1]]), np.zeros((1, 3, 3)), np.array([[1.0, 2, 3]]), np.array([2.0]))
with compiling(lambda: None):
    sum_gradients(terms, out)
assert out.tolist() == [[2, 4, 6], [-2, -4, -6]] and zlib.compressobj is compressobj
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
