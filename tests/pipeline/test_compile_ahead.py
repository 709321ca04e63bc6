"""On a first run, helper processes compile kernels for the job."""

import os
import subprocess
import sys
from contextlib import nullcontext

import pytest

from roba_colmap import Options
from roba_colmap.kernels import cache
from roba_colmap.kernels.compiled import all_caches
from roba_colmap.pipeline import compile_ahead
from roba_colmap.pipeline.warm_up import PARTS

# One small kernel stands in for the submaps' large ones, in the job and in its helper.
CALL = (
    "import numpy as np; from roba_colmap.kernels.keypoints import count_matches; "
    "out = np.zeros(1, int); count_matches(0, 1, np.array([[0, 2]]), np.ones(2, bool), out); "
    "assert out[0] == 2"
)
JOB = """
import sys
from roba_colmap import Options
from roba_colmap.kernels.compiled import compiling
from roba_colmap.pipeline import compile_ahead

compile_ahead.num_cores = lambda: 2
compile_ahead.PARTS["submaps"] = compile_ahead.PARTS["submaps"]._replace(
    kernels=("keypoints.count_matches",)
)
compile_ahead._PROGRAM = sys.argv[1]
with compiling(lambda: print("compiling")), compile_ahead.compiling_ahead(Options(), "rotations"):
    exec(sys.argv[2])
"""


@pytest.mark.parametrize(
    ("helper", "job_compiles"),
    [(f"{CALL}; import time; time.sleep(600)", False), ("raise SystemExit(1)", True)],
    ids=["delivers and lingers", "fails"],
)
@pytest.mark.slow
def test_a_job_waits_for_its_helper_but_does_not_depend_on_it(helper, job_compiles, tmp_path):
    result = subprocess.run(
        [sys.executable, "-c", JOB, helper, CALL],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stderr
    assert ("compiling" in result.stdout) == job_compiles


def test_the_helpers_program_runs_from_any_folder(tmp_path):
    (tmp_path / "numpy.py").write_text("raise ImportError")
    command = [sys.executable, "-c", compile_ahead._PROGRAM, "baselines", *filter(None, sys.path)]
    subprocess.run(command, cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("options", "stop_after", "expected"),
    [
        ({}, "triangulation", [["submaps", "positions"], ["pairs", "baselines"]]),
        (
            {"num_threads": 2},
            "bundle_adjustment",
            [["submaps", "baselines", "positions", "adjustment"]],
        ),
        ({"num_threads": 2}, "rotations", [["submaps", "baselines"]]),
        ({"num_threads": 2, "use_triplets": False}, "triangulation", [["baselines", "positions"]]),
        ({"method": "adam"}, "rotations", [["pairs"]]),
        ({"num_threads": 1}, "triangulation", []),
    ],
)
def test_helpers_compile_only_what_is_needed_and_missing(
    options, stop_after, expected, tmp_path, monkeypatch
):
    started = []

    def helper(names):
        started.append(names)
        return nullcontext()

    monkeypatch.setattr(compile_ahead, "_helper", helper)
    monkeypatch.setattr(compile_ahead, "num_cores", lambda: 3)
    monkeypatch.setattr(cache, "FOLDERS", [tmp_path])
    for _ in range(2):
        with compile_ahead.compiling_ahead(Options(**options), stop_after):
            assert started == expected
        for name in all_caches():
            (tmp_path / f"{name}-0.kernel").touch()


def test_the_parts_name_real_kernels():
    assert {name for part in PARTS.values() for name in part.kernels} <= all_caches().keys()
