"""After `roba-colmap compile`, no run compiles."""

import os
import re
import subprocess
import sys
from pathlib import Path

import roba_colmap
from roba_colmap.cli.main import main
from roba_colmap.kernels.cache import KernelCache
from roba_colmap.kernels.compiled import all_caches

TESTS = Path(__file__).parents[1]
# In a new process, where a kernel's files are those that this process has asked for.
PROGRAM = """
from pathlib import Path
import pycolmap, roba_colmap
from roba_colmap.cli.main import main
from roba_colmap.kernels.compiled import all_caches
from roba_colmap.pipeline.warm_up import PARTS, warm_up
from scenes import *
from gravity import with_gravity
from rigs import rig_scene

def built():
    return {path.name for cache in all_caches().values() for path in cache.files}

assert main(["compile"]) == 0
before = built()
warm_up(list(PARTS))
for method in ("robust", "lm", "adam", "colmap"):
    refine(Path(), method=method, stop_after="triangulation")
refine(Path(), database=None, model="model", stop_after="bundle_adjustment")
refine(Path(), model="reference", stop_after="triangulation")
roba_colmap.compare("model", "text", database_path="database.db")
roba_colmap.refine_rotations(pycolmap.Reconstruction("model"))
with_gravity(make_drive(), Path("drive"))
refine(Path("drive"), use_gravity=True, stop_after="triangulation")
refine(save(make_scene(count=2), Path("pair")), stop_after="triangulation")
for known in (False, True):
    folder = Path(f"rig-{known}")
    folder.mkdir()
    rig_scene(folder, known)
    refine(folder, stop_after="triangulation")
assert built() == before, built() - before
"""


def test_it_builds_every_kernel_for_every_type_that_jobs_pass(work):
    """If this fails for a new kernel, add a job that reaches it to `api/compile.py`."""
    package = Path(roba_colmap.__file__).parent
    source = "".join(path.read_text("utf-8") for path in package.rglob("*.py"))
    count = len(re.findall(r"^@kernel$", source, re.MULTILINE))
    paths = os.pathsep.join(map(str, (package.parent, TESTS)))
    result = subprocess.run(
        [sys.executable, "-c", PROGRAM],
        cwd=work,
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.startswith(f"{count} kernels are ready in "), result.stderr


def test_it_names_a_kernel_that_it_missed_and_fails_if_it_cannot_store_one(monkeypatch, capsys):
    missed = KernelCache("new.kernel")
    caches = all_caches() | {"new.kernel": missed}
    monkeypatch.setattr("roba_colmap.api.compile.all_caches", lambda: caches)
    assert main(["compile"]) == 0 and "may compile: new.kernel" in capsys.readouterr().err
    missed.failure = "no space"
    assert main(["compile"]) == 1 and "error: no space" in capsys.readouterr().err


def test_it_fails_at_once_if_the_cache_cannot_be_written(tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setattr("roba_colmap.kernels.cache.FOLDERS", [tmp_path / "file" / "cache"])
    monkeypatch.delattr("roba_colmap.api.compile._run_jobs")
    assert main(["compile"]) == 1 and "cannot store compiled code" in capsys.readouterr().err
