"""The verdicts of `mapper` on real captures."""

import numpy as np
import pytest

from benchmarks.captures.capture_files import read_capture, write_capture
from benchmarks.captures.judge import Outcome, judge
from benchmarks.captures.subsets import shuffle
from roba_colmap import mapper
from roba_colmap.evaluation.alignment import aligned_errors_deg
from roba_colmap.io.conversion import read_reconstruction


def map_case(folder, output):
    return mapper(database_path=folder / "database.db", output_path=output)


@pytest.mark.parametrize(
    "name",
    [
        "camera-per-image",
        pytest.param("second-camera", marks=pytest.mark.slow),
        pytest.param("thin-walk", marks=pytest.mark.slow),
    ],
)
def test_the_wrong_images_of_a_weak_capture_are_doubtful(name, data, tmp_path):
    """Rounding decides which wrong model comes out, and so which reason gives it away."""
    report = map_case(data / "cases" / name, tmp_path)
    reference = read_reconstruction(data / "cases" / name / "reference")
    doubts = {image.name: image.reason for image in report.images if image.doubtful}
    wrong = set()
    for entry in report.models:
        model = read_reconstruction(tmp_path / entry.folder)
        truth = reference.cam_from_world[[reference.names.index(each) for each in model.names]]
        wrong.update(model.names_of(aligned_errors_deg(model.cam_from_world, truth) > 3.0))
    assert wrong and wrong <= doubts.keys()
    assert "not sound" in str(report).splitlines()[-1]


def test_a_corridor_that_lies_on_its_twin_is_doubtful(data, tmp_path):
    case = data / "cases" / "twin-corridors"
    report = map_case(case, tmp_path)
    first, second = (
        set(read_reconstruction(case / each).names) for each in ("reference", "reference-second")
    )
    images = [image for image in report.images if image.model is not None]
    assert not any(image.doubtful for image in images if image.name in first)
    reasons = [image.reason for image in images if image.name in second]
    assert len(reasons) > 30 and all("are not matched" in reason for reason in reasons)


def test_duplicate_structure_in_another_order_is_right_and_confirmed(data, tmp_path):
    capture = shuffle(np.random.default_rng(0), read_capture(data / "cases" / "oats"))
    report = map_case(write_capture(tmp_path, capture), tmp_path / "sparse")
    assert judge(tmp_path / "sparse", tmp_path / "reference").outcome is Outcome.RIGHT
    assert [image.verdict for image in report.images] == 23 * ["confirmed"]
