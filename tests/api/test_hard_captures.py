"""Real captures with duplicate structure, weak bridges or a loop to close."""

import shutil

import numpy as np
import pytest
from scenes import difference_deg, refine

from benchmarks.captures.capture_files import read_capture, write_capture
from benchmarks.captures.judge import Outcome, judge
from benchmarks.captures.subsets import shuffle
from roba_colmap import compare, mapper


def run(folder, output):
    report = mapper(database_path=folder / "database.db", output_path=output)
    return report, judge(output, folder / "reference")


@pytest.mark.parametrize("name", ["books", "oats"])
@pytest.mark.slow
def test_duplicate_structure_in_any_order(name, data, tmp_path):
    capture = shuffle(np.random.default_rng(0), read_capture(data / "cases" / name))
    _, verdict = run(write_capture(tmp_path, capture), tmp_path / "sparse")
    assert verdict.outcome is Outcome.RIGHT, verdict.reason


@pytest.mark.parametrize("name", ["logo", "unrelated-scenes", "pairwise-forward", "long-lens"])
def test_false_and_odd_matches(name, data, tmp_path):
    _, verdict = run(data / "cases" / name, tmp_path)
    assert verdict.outcome is Outcome.RIGHT, verdict.reason


@pytest.mark.parametrize(
    ("name", "num_registered_by_colmap"),
    [("sparse-orbit-a", 8), ("sparse-orbit-b", 2), ("sparse-building", 16)],
)
@pytest.mark.slow
def test_sparse_captures_hide_no_error(name, num_registered_by_colmap, data, tmp_path):
    report, verdict = run(data / "cases" / name, tmp_path)
    assert verdict.outcome is not Outcome.SILENTLY_WRONG, verdict.reason
    trusted = [image for image in report.images if image.model is not None and not image.doubtful]
    assert len(trusted) >= num_registered_by_colmap


@pytest.mark.parametrize("name", ["sparse-orbit-a", "sparse-orbit-b", "sparse-building"])
@pytest.mark.slow
def test_a_good_model_of_a_sparse_capture_survives_in_place(name, data, tmp_path):
    case = data / "cases" / name
    model = shutil.copytree(case / "reference", tmp_path / "model", copy_function=shutil.copyfile)
    model.chmod(0o755)
    refine(case, model=model, output=model, stop_after="triangulation")
    assert difference_deg(model, case / "reference") < 3.0


@pytest.mark.slow
def test_a_loop_is_closed(data, tmp_path):
    scene = data / "scenes" / "south-building"
    run(scene, tmp_path)
    assert compare(tmp_path / "0", scene / "reference").mean_l1_deg < 0.04


@pytest.mark.parametrize(
    ("name", "kind", "max_error_deg"),
    [
        ("cropped", "principal_point", 0.08),
        ("zoom", "zoom", 0.21),
        ("stale-calibration", "lens", 0.04),
    ],
)
def test_wrong_cameras_are_mended(name, kind, max_error_deg, data, tmp_path):
    report = refine(data / "cases" / name, output=tmp_path)
    assert report.calibration_changes[-1].kind == kind
    assert report.reference.after.mean_l1_deg < max_error_deg
