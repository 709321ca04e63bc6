"""What `mapper` makes of weak captures, and its verdicts on them."""

from unittest import mock

import numpy as np
import pytest
from scenes import make_scene, save

from benchmarks.captures.capture_files import read_capture, write_capture
from benchmarks.captures.judge import Outcome, count_images, judge
from benchmarks.captures.subsets import shuffle
from benchmarks.captures.wrong_cameras import bent_rig
from roba_colmap import compare, mapper
from roba_colmap.io.conversion import read_reconstruction


def map_case(folder, output):
    return mapper(database_path=folder / "database.db", output_path=output)


def focal_lengths_px(report):
    return sorted({round(camera.params.after[0], 6) for camera in report.cameras})


def assert_right(report, case, output):
    assert judge(output, case / "reference").outcome is Outcome.RIGHT
    assert report.is_sound and all(image.model is not None for image in report.images)


def test_frames_with_a_guessed_camera_each_share_one_and_keep_their_ids(data, tmp_path):
    case = data / "cases" / "camera-per-image"
    report = map_case(case, tmp_path)
    assert_right(report, case, tmp_path)
    assert len(report.cameras) == 29
    assert focal_lengths_px(report) == [pytest.approx(738, rel=0.02)]


def test_a_second_try_finds_the_focal_lengths_of_a_forward_walk(data, tmp_path):
    case = data / "cases" / "second-camera"
    report = map_case(case, tmp_path)
    assert judge(tmp_path, case / "reference").outcome is Outcome.RIGHT
    assert focal_lengths_px(report) == pytest.approx([369, 738], rel=0.05)
    assert "lens" in [change.kind for change in report.calibration_changes]


def test_the_sequence_unfolds_a_row_of_alike_houses(data, tmp_path):
    case = data / "cases" / "street"
    assert_right(map_case(case, tmp_path), case, tmp_path)


def test_a_right_calibration_of_a_straight_drive_stays(data, tmp_path):
    for camera in map_case(data / "cases" / "straight-stereo", tmp_path).cameras:
        assert camera.params.after[:2] == pytest.approx([960, 960], rel=0.05)


def test_a_surveyed_fisheye_stays_one_camera(data, tmp_path):
    case = data / "cases" / "calibrated-fisheye"
    assert len(map_case(case, tmp_path).cameras) == 1
    assert compare(tmp_path / "0", case / "reference").mean_l1_deg < 0.07


@pytest.mark.parametrize(
    ("name", "focal_px"),
    [("tripod-panorama", 1500), ("handheld-panorama", 1500), ("still-camera", 768)],
)
def test_no_baseline_gives_no_points(name, focal_px, data, tmp_path):
    case = data / "cases" / name
    report = map_case(case, tmp_path)
    assert [model.num_points for model in report.models] == [0]
    assert compare(tmp_path / "0", case / "reference").mean_l1_deg < 0.3
    assert focal_lengths_px(report) == [pytest.approx(focal_px, rel=0.02)]


@pytest.mark.slow
def test_a_thin_walk_gets_a_lens_that_is_sold_and_names_its_wrong_images(data, tmp_path):
    case = data / "cases" / "thin-walk"
    report = map_case(case, tmp_path)
    named = {image.name for image in report.images if image.doubtful}
    counts = count_images(tmp_path, case / "reference", named)
    assert counts["wrong"] == counts["wrong named"]
    focal_px, _, _, k = report.cameras[0].params.after
    assert k * (512 / focal_px) ** 2 < 0.04  # The pincushion at the side of the image.


@pytest.mark.slow
def test_two_alike_corridors_are_two_models(data, tmp_path):
    """The frame before the second one is in neither reference. Its weak join may stay, if named."""
    case = data / "cases" / "twin-corridors"
    report = map_case(case, tmp_path)
    assert report.is_sound
    weakly_joined = {image.name for image in report.images if image.doubtful} & {"frame_0130.jpg"}
    for model, reference in (("0", "reference"), ("1", "reference-second")):
        errors = compare(tmp_path / model, case / reference)
        assert set(errors.only_in_model1) <= weakly_joined and errors.mean_l1_deg < 0.5


@pytest.mark.slow
def test_a_ring_is_closed(data, tmp_path):
    case = data / "cases" / "open-ring"
    map_case(case, tmp_path)
    centres = compare(tmp_path / "0", case / "reference").positions
    assert centres.num_images == 32 and centres.max < 0.1 * centres.spread


def test_the_stray_frames_of_a_fisheye_rig_are_resected(data, tmp_path):
    case = data / "cases" / "fisheye-rig"
    assert_right(map_case(case, tmp_path), case, tmp_path)
    assert count_images(tmp_path, case / "reference", set())["wrong"] == 0


def test_a_lens_that_one_photograph_leaves_open_calls_for_no_second_try(data, tmp_path):
    with mock.patch("roba_colmap.verification.hypotheses._restarted") as restarted:
        report = map_case(data / "scenes" / "reichstag", tmp_path)
    assert not (report.is_sound or restarted.called)


def test_a_second_try_frees_a_mount_that_self_calibration_has_missed(tmp_path):
    write_capture(tmp_path, bent_rig(np.random.default_rng(0), num_frames=8, turn_deg=3.0))
    with mock.patch("roba_colmap.calibration.model_selection._is_promising", return_value=False):
        report = map_case(tmp_path, tmp_path / "sparse")
    assert report.is_sound and report.cameras[1].mount_turn_deg == pytest.approx(3.0, abs=0.05)
    assert ("mount", "second_try") in [(c.kind, c.evidence) for c in report.calibration_changes]


@pytest.mark.slow
def test_the_scale_survives_a_turn_on_the_spot(data, tmp_path):
    map_case(data / "cases" / "turn-on-the-spot", tmp_path)
    model = read_reconstruction(tmp_path / "0")
    steps = np.linalg.norm(np.diff(model.centres[np.argsort(model.names)], axis=0), axis=1)
    assert 1 / 1.5 < np.median(steps[40:52]) / np.median(steps[:15]) < 1.5


def test_a_drive_stays_whole_and_keeps_its_speed_where_no_points_carry_the_scale(data, tmp_path):
    report = map_case(data / "cases" / "long-drive", tmp_path)
    assert [model.num_images for model in report.models] == [250]
    assert any("from a steady speed" in text for text in report.warnings)
    model = read_reconstruction(tmp_path / "0")
    steps = np.linalg.norm(np.diff(model.centres[np.argsort(model.names)], axis=0), axis=1)
    assert 1 / 1.3 < np.median(steps[180:190]) / np.median(steps[160:170]) < 1.3


def test_an_image_that_false_pairs_outvote_is_registered_against_the_points(tmp_path):
    scene = make_scene()
    rng = np.random.default_rng(0)
    for pair in scene.pairs:
        if pair.image2 == 7 and pair.image1 < 5:
            pair.matches[:, 1] = rng.permutation(pair.matches[:, 1])
    scene.pairs[:] = [
        pair._replace(matches=pair.matches[:20]) if pair.image2 == 7 and pair.image1 < 5 else pair
        for pair in scene.pairs
    ]
    assert_right(map_case(save(scene, tmp_path), tmp_path / "out"), tmp_path, tmp_path / "out")
    with mock.patch("roba_colmap.structure.resection.MIN_POSE_INLIERS", 10**6):
        assert map_case(tmp_path, tmp_path / "without").models[0].num_images == 7


def test_duplicate_structure_in_another_order_is_right_and_confirmed(data, tmp_path):
    capture = shuffle(np.random.default_rng(0), read_capture(data / "cases" / "oats"))
    report = map_case(write_capture(tmp_path, capture), tmp_path / "sparse")
    assert judge(tmp_path / "sparse", tmp_path / "reference").outcome is Outcome.RIGHT
    assert [image.verdict for image in report.images] == 23 * ["confirmed"]


def test_a_loop_whose_scale_few_points_carry_is_in_shape_before_adjustment(
    write_hard_capture, tmp_path
):
    """From centres that have not converged, it ends 46 % off."""
    write_hard_capture(tmp_path, "thinned-images", "malaga-loop", seed=400)
    map_case(tmp_path, tmp_path / "out")
    assert judge(tmp_path / "out", tmp_path / "reference").outcome is Outcome.RIGHT
