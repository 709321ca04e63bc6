"""Models whose rotations or intrinsics cannot be trusted."""

import numpy as np
import pycolmap
import pytest
from scenes import (
    centre_errors,
    centres_in,
    make_camera,
    make_drive,
    make_scene,
    refine,
    rotations_in,
    save,
    with_camera,
    write,
)

from roba_colmap.linalg.rotations import angles_deg, exp

HALF_TURNS = exp(np.pi * np.eye(3))
FAULTS = {
    "flipped view": (lambda i, r: HALF_TURNS[1] @ r if i == 3 else r, [3]),
    "upside down": (lambda i, r: HALF_TURNS[2] @ r if i == 3 else r, [3]),
    "several views": (lambda i, r: r @ HALF_TURNS[0] if i in (0, 5, 6) else r, [0, 5, 6]),
    "OpenGL axes": (lambda i, r: HALF_TURNS[0] @ r, range(8)),
    "placeholders": (lambda i, r: exp(np.array([1.0, 2.0, 0.0])), range(8)),
    "heading": (lambda i, r: r @ exp(np.radians([0.0, 5.0, 0.0])), []),
}


def spoil(source, target, change, keep_centres=True):
    model = pycolmap.Reconstruction(source)
    for index, frame_id in enumerate(sorted(model.frames)):
        pose = model.frame(frame_id).rig_from_world
        rotation = change(index, pose.rotation.matrix())
        translation = -rotation @ pose.tgt_origin_in_src() if keep_centres else pose.translation
        model.frame(frame_id).rig_from_world = pycolmap.Rigid3d(
            pycolmap.Rotation3d(rotation), translation
        )
    return write(model, target)


def assert_restored(result, original, max_deg=0.15, max_distance=0.02):
    """With no alignment."""
    assert angles_deg(rotations_in(result), rotations_in(original)).max() < max_deg
    assert np.abs(centres_in(result) - centres_in(original)).max() < max_distance


@pytest.mark.parametrize("stop_after", ["rotations", "triangulation"])
@pytest.mark.parametrize(("source", "database"), [("reference", "database.db"), ("model", None)])
@pytest.mark.parametrize("fault", FAULTS)
def test_bad_rotations_are_replaced_and_named(fault, source, database, stop_after, work):
    change, replaced = FAULTS[fault]
    bad = spoil(work / source, work / "bad", change)
    report = refine(work, model=bad, database=database, stop_after=stop_after)
    assert_restored(work / "out", work / source)
    assert [i for i, image in enumerate(report.images) if image.replaced] == list(replaced)
    assert (
        ("Rotations replaced" in str(report))
        == any("replaced" in each for each in report.warnings)
        == bool(replaced)
    )
    assert report.convergence[0] == report.residual_px.before


@pytest.mark.parametrize(("source", "database"), [("reference", "database.db"), ("model", None)])
def test_a_flipped_view_gets_its_centre_back_too(source, database, work):
    bad = spoil(work / source, work / "bad", FAULTS["flipped view"][0], keep_centres=False)
    refine(work, model=bad, database=database, stop_after="triangulation")
    assert_restored(work / "out", work / source)


@pytest.mark.parametrize("source", ["reference", "model"])
def test_a_misplaced_view_is_put_back(source, work):
    model = pycolmap.Reconstruction(work / source)
    model.frame(4).rig_from_world = model.frame(4).rig_from_world * pycolmap.Rigid3d(
        pycolmap.Rotation3d(), [9.0, 4.0, -30.0]
    )
    report = refine(work, model=write(model, work / "bad"), stop_after="triangulation")
    assert_restored(work / "out", work / source)
    assert report.warnings == []


def test_good_centres_take_the_drift_out_of_a_video(tmp_path):
    scene = make_drive(120, reach=2, density=8, noise_px=1.0)
    refine(save(scene, tmp_path), output="free", stop_after="triangulation")
    refine(tmp_path, model="reference", stop_after="triangulation")
    errors = np.linalg.norm(centres_in(tmp_path / "out") - scene.centres, axis=1)
    assert errors.mean() < 0.5 * centre_errors(tmp_path / "free", scene.centres).mean()


def test_a_roll_that_nothing_determines_is_called_a_guess(tmp_path):
    save(make_drive(20), tmp_path)
    bad = spoil(tmp_path / "reference", tmp_path / "bad", FAULTS["placeholders"][0])
    assert "roll about their path is a guess" in refine(tmp_path, model=bad).warnings[0]


def test_a_view_that_is_upside_down_on_a_straight_drive(tmp_path):
    """It fits its epipolar lines, but with the points behind it."""
    save(make_drive(20), tmp_path)
    report = refine(
        tmp_path, model=spoil(tmp_path / "reference", tmp_path / "bad", FAULTS["upside down"][0])
    )
    assert report.images[3].replaced
    assert_restored(tmp_path / "out", tmp_path / "reference")


@pytest.mark.parametrize("turn_deg", [0.0, 60.0])
def test_a_straight_path_leaves_the_roll_to_the_old_rotations(turn_deg, tmp_path):
    save(make_drive(20, turn_deg=turn_deg), tmp_path)
    yaw, roll = exp(np.radians([[0.0, 5.0, 0.0], [0.0, 0.0, 4.0]]))
    refine(
        tmp_path, model=spoil(tmp_path / "reference", tmp_path / "bad", lambda i, r: r @ roll @ yaw)
    )
    expected = spoil(
        tmp_path / "reference", tmp_path / "expected", lambda i, r: r if turn_deg else r @ roll
    )
    assert_restored(tmp_path / "out", expected, max_deg=0.3, max_distance=1e-9)


def test_noisy_centres_do_not_turn_good_rotations(tmp_path):
    scene = make_drive(20)
    scene.centres[:] += np.random.default_rng(0).normal(0, 0.3, (20, 3))
    refine(save(scene, tmp_path), model="reference")
    assert_restored(tmp_path / "out", tmp_path / "reference")


@pytest.mark.parametrize(("focal", "warns"), [(600.0, False), (660.0, True)])
def test_poor_intrinsics_get_a_warning(focal, warns, tmp_path):
    save(with_camera(make_scene(), make_camera(focal=focal)), tmp_path)
    report = refine(tmp_path, model="reference")
    assert any("--refine_intrinsics 1" in warning for warning in report.warnings) == warns
    assert report.cameras[0].params.after[0] == focal
    held = refine(tmp_path, model="reference", refine_intrinsics=False)
    assert ["calibration that stay fixed" in text for text in held.warnings] == [True] * warns
