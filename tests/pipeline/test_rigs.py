import itertools

import numpy as np
import pycolmap
import pytest
from rigs import CAM2_FROM_RIG, rig_scene
from scenes import (
    centres_in,
    perturb,
    refine,
    write,
)

from roba_colmap.linalg.rotations import angles_deg


def cam2_from_rig(path):
    model = pycolmap.Reconstruction(path)
    assert (model.num_rigs(), model.num_reg_frames(), model.num_reg_images()) == (1, 6, 12)
    return model.rig(1).sensor_from_rig(model.camera(2).sensor_id)


@pytest.mark.parametrize("method", ["robust", "lm", "adam", "colmap"])
@pytest.mark.parametrize("known", [True, False])
def test_one_rotation_for_each_frame(method, known, tmp_path):
    rig_scene(tmp_path, known)
    report = refine(tmp_path, method=method)
    limit_deg = 0.04 if method == "robust" else 0.2
    found = cam2_from_rig(tmp_path / "out").rotation
    assert np.degrees(found.angle_to(CAM2_FROM_RIG.rotation)) < (1e-6 if known else limit_deg)
    assert report.reference.after.mean_l1_deg < limit_deg


@pytest.mark.parametrize(
    ("known", "stop_after"),
    list(itertools.product([True, False], ["triangulation", "bundle_adjustment"])),
)
def test_rigs_get_positions(known, stop_after, tmp_path):
    scene = rig_scene(tmp_path, known)
    report = refine(tmp_path, stop_after=stop_after)
    assert report.reprojection_error_px.after < 0.75 and report.models[0].num_points > 200
    model = pycolmap.Reconstruction(tmp_path / "out")
    span = np.linalg.norm(model.image(1).projection_center() - model.image(11).projection_center())
    scale = span / np.linalg.norm(scene.centres[0] - scene.centres[10])
    assert np.allclose(
        cam2_from_rig(tmp_path / "out").translation / scale, CAM2_FROM_RIG.translation, atol=0.02
    )
    if known:
        assert scale == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("stop_after", ["triangulation", "bundle_adjustment"])
@pytest.mark.parametrize("offset", [0.5, 0.001, 0.0])
def test_given_offsets_stay_and_a_model_keeps_its_scale(offset, stop_after, tmp_path):
    mount = pycolmap.Rigid3d(CAM2_FROM_RIG.rotation, [offset, 0.0, 0.0])
    scene = rig_scene(tmp_path, known=True, mount=mount)
    report = refine(tmp_path, output="new", stop_after=stop_after)
    assert report.reprojection_error_px.after < 0.7
    assert ["scale is a guess" in each for each in report.warnings] == [True] * (offset == 0.001)

    model = pycolmap.Reconstruction(tmp_path / "new")
    to_truth = pycolmap.estimate_sim3d(centres_in(tmp_path / "new"), scene.centres)
    model.transform(to_truth)
    model.rig(1).set_sensor_from_rig(model.camera(2).sensor_id, mount)
    write(perturb(model, 1.0), tmp_path / "model")
    refine(tmp_path, database=None, model="model", stop_after=stop_after)
    assert np.abs(centres_in(tmp_path / "out") - scene.centres).max() < 0.03
    for name in ("new", "out"):
        assert cam2_from_rig(tmp_path / name).translation.tolist() == [offset, 0.0, 0.0]


def test_cameras_that_share_no_matches_are_positioned_together(tmp_path):
    scene = rig_scene(tmp_path, known=True, connected=False)
    report = refine(tmp_path, stop_after="triangulation")
    assert report.reprojection_error_px.after < 0.7 and report.warnings == []
    span, true_span = (
        np.linalg.norm(c[0] - c[10]) for c in (centres_in(tmp_path / "out"), scene.centres)
    )
    assert span == pytest.approx(true_span, rel=0.1)


def test_a_models_rig_is_kept(tmp_path):
    rig_scene(tmp_path, known=True)
    refine(tmp_path, output="model", stop_after="triangulation")
    write(perturb(pycolmap.Reconstruction(tmp_path / "model"), 2.0), tmp_path / "model")
    report = refine(
        tmp_path, database=None, model="model", stop_after="bundle_adjustment", output_type="TXT"
    )
    assert report.reference.after.mean_l1_deg < 0.04
    assert np.allclose(cam2_from_rig(tmp_path / "out").matrix(), CAM2_FROM_RIG.matrix(), atol=1e-12)
    assert refine(tmp_path, model="out", output="again").warnings == []


def test_a_known_rig_joins_cameras_that_share_no_matches(tmp_path):
    scene = rig_scene(tmp_path, known=True, connected=False)
    assert len(refine(tmp_path).models) == 1
    first, second = (
        pycolmap.Reconstruction(tmp_path / "out").image(i).cam_from_world() for i in (1, 12)
    )
    relative = (second * first.inverse()).rotation.matrix()
    assert angles_deg(relative, scene.cam_from_world[11] @ scene.cam_from_world[0].T) < 0.1


def test_an_unknown_rig_without_overlap_is_split(tmp_path):
    rig_scene(tmp_path, known=False, connected=False)
    report = refine(tmp_path)
    assert [model.num_images for model in report.models] == [6, 6]
    assert "camera 2" in report.warnings[0]


@pytest.mark.parametrize("method", ["robust", "colmap"])
@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("first", [0, 1])
def test_only_one_camera_of_a_rig_is_listed(first, known, method, tmp_path):
    rig_scene(tmp_path, known)
    (tmp_path / "list.txt").write_text("\n".join(f"{i:06d}.jpg" for i in range(first, 12, 2)))
    report = refine(
        tmp_path, method=method, image_list_path=tmp_path / "list.txt", stop_after="triangulation"
    )
    assert report.models[0].num_images == 12 and report.reprojection_error_px.after < 1.0
    assert "cuts frames" in report.warnings[0]


@pytest.mark.parametrize(("rig_id", "is_held"), [(1, True), (2, False)])
def test_a_constant_rig_keeps_its_mounts(rig_id, is_held, tmp_path):
    rig_scene(tmp_path, known=True)
    report = refine(
        tmp_path,
        stop_after="bundle_adjustment",
        refine_sensor_from_rig=True,
        constant_rig_ids=[rig_id],
    )
    change = np.abs(cam2_from_rig(tmp_path / "out").matrix() - CAM2_FROM_RIG.matrix()).max()
    assert (change < 1e-12) == is_held
    assert ("these constant rigs are not in the input: 2" in report.warnings) != is_held
