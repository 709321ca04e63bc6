"""Refining a model, from files or live, with or without its database."""

import numpy as np
import pycolmap
import pytest
from scenes import difference_deg, make_camera, make_scene, merge, perturb, refine, save, write

import roba_colmap
from roba_colmap.io.track_matches import matches_from_tracks
from roba_colmap.linalg.rotations import angles_deg, exp
from roba_colmap.scene.observations import Observations


def centres(model):
    return np.array([model.image(i).projection_center() for i in sorted(model.images)])


def rotations(model):
    return np.array(
        [model.image(i).cam_from_world().rotation.matrix() for i in sorted(model.images)]
    )


def rebuilt(model, cameras, points2D=None, new_id=lambda i: i, skip=()):
    """The poses with other cameras and ids, and with tracks if `points2D` maps the keypoints."""
    new = pycolmap.Reconstruction()
    new.add_camera_with_trivial_rig(cameras)
    for i, image in model.images.items():
        if i not in skip:
            xy = (
                points2D(np.array([p.xy for p in image.points2D])) if points2D else np.empty((0, 2))
            )
            new.add_image_with_trivial_frame(
                pycolmap.Image(image.name, xy, cameras.camera_id, new_id(i)), image.cam_from_world()
            )
    for point in model.points3D.values() if points2D else ():
        new.add_point3D(point.xyz, point.track)
    return new


@pytest.mark.parametrize("database", [None, "database.db"])
@pytest.mark.parametrize("stop_after", ["rotations", "triangulation", "bundle_adjustment"])
def test_frame_scale_ids_and_colours_stay(database, stop_after, work):
    original = pycolmap.Reconstruction(work / "model")
    original.transform(
        pycolmap.Sim3d(37.0, pycolmap.Rotation3d(exp(np.array([1.0, 2, 0.5]))), [4e5, -5e6, 90])
    )
    for point_id, point in original.points3D.items():
        point.color = [point_id % 256, 7, 9]
    write(perturb(pycolmap.Reconstruction(original), 2.0), work / "model")
    report = refine(work, database=database, model="model", output="model", stop_after=stop_after)

    result = pycolmap.Reconstruction(work / "model")
    assert angles_deg(rotations(result), rotations(original)).max() < 0.08  # With no alignment.
    size = np.ptp(centres(original), axis=0).max()
    assert np.abs(centres(result) - centres(original)).max() < size * (
        1e-8 if stop_after == "rotations" else 2e-3
    )
    assert result.camera(1) == original.camera(1)
    for point_id, point in original.points3D.items():
        assert result.point3D(point_id).color.tolist() == point.color.tolist()
        assert result.point3D(point_id).track == point.track
    assert report.reprojection_error_px.before > 10 and report.reprojection_error_px.after < 0.8


def test_an_adjusted_model_gets_a_warning(work):
    refine(work, output="adjusted", stop_after="bundle_adjustment")
    report = refine(
        work, database=None, model="adjusted", method="adam", stop_after="triangulation"
    )
    assert "reprojection error rose" in report.warnings[0]


@pytest.mark.parametrize("keep_centres", [True, False])
def test_a_pose_only_model_is_triangulated_in_its_own_frame(keep_centres, work):
    truth = pycolmap.Reconstruction(work / "reference")
    write(perturb(pycolmap.Reconstruction(truth), 1.0, keep_centres), work / "poses")
    report = refine(work, model="poses", stop_after="triangulation")
    assert report.models[0].num_points > 220 and report.reprojection_error_px.after < 0.7
    assert np.abs(centres(pycolmap.Reconstruction(work / "out")) - centres(truth)).max() < 0.08


def test_a_rotation_only_model_is_positioned(work):
    refine(work, output="averaged", method="colmap")
    assert np.isnan(centres(pycolmap.Reconstruction(work / "averaged"))).all()
    report = refine(work, model="averaged", stop_after="triangulation")
    assert report.models[0].num_points > 220 and report.reprojection_error_px.after < 0.7


def test_joining_by_name_with_other_ids_cameras_and_images(work):
    model = rebuilt(
        perturb(pycolmap.Reconstruction(work / "reference"), 1.0),
        make_camera("PINHOLE", camera_id=0),
        new_id=lambda i: 8 - i,
        skip=[3],
    )
    extra = pycolmap.Rigid3d(pycolmap.Rotation3d(exp(np.array([0.3, 0, 0]))), [1.0, 2, 3])
    model.add_image_with_trivial_frame(pycolmap.Image("extra.jpg", camera_id=0, image_id=50), extra)
    write(model, work / "other")
    report = refine(work, model="other", stop_after="triangulation")
    result = pycolmap.Reconstruction(work / "out")
    assert {i: image.name for i, image in result.images.items()} == {
        i: image.name for i, image in model.images.items()
    }
    assert report.reference.after.mean_l1_deg < 0.05 and report.images[-1].status == "unconstrained"
    assert np.allclose(result.image(50).cam_from_world().matrix(), extra.matrix(), atol=1e-12)


@pytest.mark.parametrize("points", ["same order", "others", "none"])
@pytest.mark.parametrize("kind", ["rescaled", "undistorted"])
def test_another_image_geometry_is_detected(kind, points, tmp_path):
    source = make_camera("SIMPLE_RADIAL", extra=(-0.1,))
    save(make_scene(camera=source), tmp_path)
    refine(tmp_path, output="model", stop_after="triangulation")
    target = pycolmap.undistort_camera(pycolmap.UndistortCameraOptions(), source)
    if kind == "rescaled":
        target = make_camera("SIMPLE_RADIAL", extra=(-0.1,))
        target.rescale(0.5)
    target.camera_id = 1

    def move(xy):
        moved = target.img_from_cam(source.cam_ray_from_img(xy))
        return moved if points == "same order" else np.vstack([moved, [[5.0, 5.0]]])

    model = rebuilt(
        pycolmap.Reconstruction(tmp_path / "model"), target, None if points == "none" else move
    )
    write(perturb(model, 1.0), tmp_path / "model")
    report = refine(tmp_path, model="model", stop_after="triangulation")
    assert "undistorted or rescaled" in report.warnings[0]
    assert report.reference.after.mean_l1_deg < 0.05 and report.reprojection_error_px.after < 0.8
    assert report.cameras[0].params.after == target.params.tolist()


def test_each_component_of_a_model_stays_in_place(tmp_path):
    save(merge(make_scene(), make_scene(count=5, seed=1), make_scene(count=1)), tmp_path)
    refine(tmp_path, model="reference", output="model", stop_after="triangulation")
    original = pycolmap.Reconstruction(tmp_path / "model")
    write(perturb(pycolmap.Reconstruction(original), 2.0), tmp_path / "model")
    report = refine(tmp_path, database=None, model="model", stop_after="bundle_adjustment")
    result = pycolmap.Reconstruction(tmp_path / "out")
    errors = angles_deg(rotations(result), rotations(original))
    assert errors[:13].max() < 0.1 and errors[13] == pytest.approx(2.0)
    assert np.abs(centres(result) - centres(original)).max() < 0.02
    assert report.images[13].status == "unconstrained"


def test_long_tracks_give_a_bounded_number_of_whole_pairs():
    image, point = np.divmod(np.arange(600 * 40), 40)
    seen = Observations(600, 40, image, point, np.zeros((len(image), 2)), None)
    matches = matches_from_tracks(seen, list(range(600)), 15)
    assert 600 < len(matches.pairs) < 30 * 600
    assert np.all(np.diff(matches.ranges) == 40) and np.array_equal(*matches.indices.T)


@pytest.mark.parametrize("with_database", [True, False])
def test_a_live_reconstruction_changes_in_place(with_database, work):
    model = perturb(pycolmap.Reconstruction(work / "model"), 2.0)
    before, level = centres(model), pycolmap.logging.minloglevel
    report = roba_colmap.refine_rotations(model, work / "database.db" if with_database else None)
    assert difference_deg(write(model, work / "live"), work / "reference") < 0.08
    assert np.allclose(centres(model), before) and pycolmap.logging.minloglevel == level
    assert report.residual_px.after < 0.4 < report.residual_px.before


def test_a_live_reconstruction_without_poses():
    with pytest.raises(roba_colmap.InputError, match="rotation averaging first"):
        roba_colmap.refine_rotations(pycolmap.Reconstruction())


@pytest.mark.parametrize("name", ["model", "reference"])
def test_an_unplaced_image_and_an_idle_rig_change_nothing(name, work):
    model = pycolmap.Reconstruction(work / name)
    before = centres(model)
    nowhere = pycolmap.Rigid3d(pycolmap.Rotation3d(), [np.nan] * 3)
    model.add_image_with_trivial_frame(
        pycolmap.Image("extra.jpg", camera_id=1, image_id=50), nowhere
    )
    model.add_camera_with_trivial_rig(make_camera(camera_id=7))
    model.rig(7).add_sensor(pycolmap.sensor_t(pycolmap.SensorType.IMU, 1), None)
    refine(work, model=write(model, work / "odd"), stop_after="triangulation")
    result = pycolmap.Reconstruction(work / "out")
    assert np.abs(centres(result)[:8] - before).max() < 0.01 * np.ptp(before)
    assert result.rig(7) == model.rig(7) and result.num_reg_images() == 9
