import json
import os
import shutil
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

import pycolmap
import pytest
from scenes import make_scene, merge, perturb, refine, save, write

from benchmarks import evaluate_merging, evaluate_repairs
from roba_colmap import compare

ROOT = Path(__file__).parents[2]


def python(*arguments, cwd=ROOT, **options):
    result = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, cwd=cwd, **options
    )
    assert result.returncode == 0, result.stderr[-2000:]
    return result.stdout


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_answers_help(example, tmp_path):
    assert python(example, "--help", cwd=tmp_path).startswith("usage:")


def test_post_process(work):
    write(perturb(pycolmap.Reconstruction(work / "model"), 2.0), work / "model")
    assert "px after" in python(ROOT / "examples/post_process.py", work / "model", work / "out")
    assert compare(work / "out", work / "reference").mean_l1_deg < 0.05


def test_compare_with_colmap(work):
    python(ROOT / "examples/compare_with_colmap.py", work / "database.db", work / "out")
    result = json.loads((work / "out" / "comparison.json").read_text())
    assert result["score2"]["residual_px"] < result["score1"]["residual_px"]


@pytest.mark.slow
def test_global_sfm(data, tmp_path):
    photos = sorted((data / "photos" / "Herz-Jesus-P8" / "images").glob("*.jpg"))
    (tmp_path / "images").mkdir()
    for path in photos[:5]:
        shutil.copy(path, tmp_path / "images")
    python(ROOT / "examples/global_sfm.py", tmp_path / "images", tmp_path / "out")
    comparison = compare(tmp_path / "out", data / "scenes" / "Herz-Jesus-P8" / "reference")
    assert comparison.num_images == 5 and comparison.mean_l1_deg < 0.3


@pytest.mark.slow
def test_build_scene(data, tmp_path):
    source = data / "photos" / "Herz-Jesus-P8"
    (tmp_path / "gt_dense_cameras").mkdir()
    (tmp_path / "images").symlink_to(source / "images")
    for path in sorted(source.glob("gt_dense_cameras/*"))[:3]:
        shutil.copy(path, tmp_path / "gt_dense_cameras")
    python("-m", "benchmarks.build_scene", tmp_path, tmp_path / "scene", "--max_image_size", "800")
    errors = refine(tmp_path / "scene").reference.after
    assert errors.num_images == 3 and errors.mean_l1_deg < 0.1


@pytest.mark.slow
def test_evaluate_scenes(work):
    row = python("-m", "benchmarks.evaluate_scenes", work.parent).splitlines()[2].split("|")
    assert row[1].strip() == "work" and float(row[7]) < float(row[3])


@pytest.mark.slow
def test_evaluate_dropped_pairs(work):
    out = python("-m", "benchmarks.evaluate_dropped_pairs", work.parent, "--num_seeds", "1")
    row = out.splitlines()[2].split("|")
    assert row[1].strip() == "work" and float(row[3]) < 1.0


@pytest.mark.slow
def test_evaluate_adding(work):
    out = python("-m", "benchmarks.evaluate_adding", work, "--seeds")
    row = out.splitlines()[2].split("|")
    assert row[3].strip() == "8 of 8" and float(row[4]) < 1.2


@pytest.mark.slow
def test_evaluate_repairs_and_merging(work):
    write(perturb(pycolmap.Reconstruction(work / "model"), 5.0), work / "model")
    counts = Counter()
    evaluate_repairs.repair(work, work / "model", work, counts)
    assert +counts == {"Wrong, but mappable": 1, "Repaired": 1}
    rows = list(evaluate_merging.evaluate(work, work))
    assert [row[2] for row in rows] == ["8 of 8", "8 of 8"]


@pytest.mark.slow
def test_evaluate_priors(work):
    out = python("-m", "benchmarks.evaluate_priors", work, "--num_seeds", "1")
    row = out.splitlines()[2].split("|")
    assert row[1].strip() == "work" and float(row[5].strip(" °")) < 1.0


@pytest.mark.slow
def test_stress(work, tmp_path_factory):
    captures = tmp_path_factory.mktemp("captures")
    cases = tmp_path_factory.mktemp("cases")
    belied = shutil.copytree(work, cases / "belied")
    write(perturb(pycolmap.Reconstruction(work / "reference"), 20.0), belied / "reference")
    command = "-m", "benchmarks.stress", work.parent, captures, "--cases", cases
    command += "--kinds", "shuffled"
    assert python(*command, "--make_only").startswith("2 captures")
    out = python(*command, "--mappers", "global", "--time_limit", "0.01")
    assert "| **Total** | 2 | 0 | 0 | 0 | 0 | 2 |" in out

    out = python(*command, "--mappers", "ours", "global")
    assert out.count("| shuffled | 1 | 1 | 0 | 0 | 0 | 0 |") == 2
    assert out.count("| case belied | 1 | 0 | 0 | 1 | 0 | 0 |") == 2
    assert "| COLMAP, global | 2 |" in out and ": silently wrong (model 0" in out
    verdicts = out.split("Our verdicts")[1].split("Our processor")[0]
    assert verdicts.count("(0.0%) | 1 of 2 |") == 2
    (capture,) = captures.glob("shuffled-*")
    python("-m", "benchmarks.draw_fold", capture, cases / "fold.svg")
    assert "global mapper" in (cases / "fold.svg").read_text()
    # With no time to run, only what was kept can give a result.
    out = python(*command, "--mappers", "global", "--time_limit", "0.01")
    assert "| **Total** | 2 | 1 | 0 | 1 | 0 | 0 |" in out


@pytest.mark.slow
def test_evaluate_simulation():
    out = python(
        "-m", "benchmarks.evaluate_simulation", "--num_runs", "2", "--settings", "Fewer views"
    )
    assert "adam improves on averaging in 2 of 2 runs" in out


@pytest.mark.skipif(sys.platform != "linux", reason="they fork, and cap memory")
@pytest.mark.slow
def test_the_checks_of_reading_and_writing(tmp_path):
    assert " 0 failed" in python(ROOT / "scripts/fuzz_readers.py", "--num_cases", "40")
    save(merge(make_scene(count=4), make_scene(count=3)), tmp_path)
    counts = "--num_kills", "2", "--num_pairs", "1"
    assert "1 pairs" in python(ROOT / "scripts/check_writing.py", tmp_path / "database.db", *counts)


def test_the_wheel_runs_outside_the_checkout_and_is_never_written_to(tmp_path):
    source = shutil.copytree(ROOT / "roba_colmap", tmp_path / "source" / "roba_colmap").parent
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    python("-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, source)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    files = sorted((tmp_path / "site").rglob("*"))
    assert tmp_path / "site" / "roba_colmap" / "py.typed" in files
    environment = os.environ | {
        "PYTHONPATH": str(tmp_path / "site"),
        "PYTHONDONTWRITEBYTECODE": "1",
    }
    program = (
        "from roba_colmap.cli import main as m; print(m.__file__);"
        "m.main(['demo', '--output_path=a']);"
        "m.main(['mapper', '--database_path=a/simulation/database.db', '--output_path=sparse'])"
    )
    out = python("-c", program, cwd=tmp_path, env=environment)
    assert str(tmp_path / "site") in out and "mean, L1" in out
    assert pycolmap.Reconstruction(tmp_path / "sparse" / "0").num_points3D() > 0
    assert sorted((tmp_path / "site").rglob("*")) == files
