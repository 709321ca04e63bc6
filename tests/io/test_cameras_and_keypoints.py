"""Cameras and keypoints of different copies of the images, and lists that cut a rig."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pycolmap
import pytest
from scenes import difference_deg, make_camera, make_scene, perturb, refine, save, sql, write

from roba_colmap import InputError
from roba_colmap.io.model_folder import read_model
from roba_colmap.io.quarter_turns import turn_camera, turn_direction, turn_pixels
from roba_colmap.io.simulated import write_database
from roba_colmap.linalg.rotations import exp


def turned(model, turns):
    """The model of copies that were turned clockwise, by quarters, with a camera for each."""
    result = pycolmap.Reconstruction()
    for (i, image), turn in zip(model.images.items(), turns, strict=True):
        old, roll = model.camera_of(i), exp(np.array([0, 0, turn * np.pi / 2]))
        size = np.roll([old.width, old.height], turn)
        camera = pycolmap.Camera.create_from_model_name(i, old.model_name, 600.0, *size)
        result.add_camera_with_trivial_rig(camera)
        xy = (image.points2D - [500, 400]) @ roll[:2, :2].T + size / 2
        pose = pycolmap.Rigid3d(pycolmap.Rotation3d(roll), np.zeros(3)) * model.cam_from_world(i)
        result.add_image_with_trivial_frame(pycolmap.Image(image.name, xy, i, i), pose)
    return result


@pytest.mark.parametrize("known", ["centres", "rotations", "keypoints"])
@pytest.mark.parametrize("turns", [[1] * 8, [3] * 8, [0, 1, 3, 0, 0, 3, 1, 1]], ids=str)
def test_upright_copies_of_portrait_photographs(turns, known, work):
    model = read_model(work / ("model" if known == "keypoints" else "reference"))
    truth = turned(model, [2, *turns[1:]] if known == "keypoints" else turns)
    write(truth, work / "truth")
    for frame in truth.frames.values() if known == "rotations" else ():
        frame.rig_from_world = pycolmap.Rigid3d(frame.rig_from_world.rotation, np.zeros(3))
    write(perturb(truth, 1.0), work / "upright")
    report = refine(work, model="upright", reference_path=None)
    assert "turned copies" in report.warnings[0]
    assert difference_deg(work / "out", work / "truth") < 0.1


def test_a_turn_that_the_poses_do_not_show_is_refused(tmp_path):
    save(make_scene("forward"), tmp_path)
    write(turned(read_model(tmp_path / "reference"), [1] * 8), tmp_path / "upright")
    with pytest.raises(InputError, match=r"width and height are swapped .* 000000.jpg"):
        refine(tmp_path, model="upright")


@pytest.mark.parametrize("turns", [1, 2, 3])
@pytest.mark.parametrize("name", ["OPENCV", "THIN_PRISM_FISHEYE", "SIMPLE_RADIAL"])
def test_a_turned_camera_sees_the_turned_rays(name, turns):
    camera = make_camera(name)
    spread = np.where(camera.params > 0, 30.0, 0.01)
    camera.params = camera.params + np.random.default_rng(0).normal(size=len(spread)) * spread
    ray = np.array([0.4, -0.25, 1.0])
    pixel = turn_pixels(camera.img_from_cam(ray[None]), camera, turns)[0]
    seen = turn_camera(camera, turns).img_from_cam(turn_direction(ray, turns))
    assert seen == pytest.approx(pixel)


@pytest.mark.parametrize(
    ("factor", "database", "tracks"),
    [
        (2.0, None, True),
        (0.25, None, True),
        (1.2, "database.db", True),
        (2.0, "database.db", False),
    ],
)
def test_cameras_rescaled_without_their_observations(factor, database, tracks, work):
    model = perturb(pycolmap.Reconstruction(work / "model"), 1.0)
    model.camera(1).rescale(factor)
    for point_id in () if tracks else model.point3D_ids():
        model.delete_point3D(point_id)
    write(model, work / "model")
    with pytest.raises(InputError, match="model: camera 1 was rescaled by a factor of") as caught:
        refine(work, database=database, model="model")
    assert f"factor of {factor:g}," in str(caught.value)


def test_a_database_whose_cameras_are_of_another_size(tmp_path):
    scene = make_scene()
    for name, factor in (("small.db", 0.5), ("large.db", 2.0)):
        camera = make_camera()
        camera.rescale(factor)
        write_database(tmp_path / name, replace(scene, cameras=[camera] * 8))
    with pytest.raises(InputError, match=r"small.db: camera 1 is 500 x 400 pixels, but .* span"):
        refine(tmp_path, database="small.db")
    assert "smaller copies" in refine(tmp_path, database="large.db").warnings[0]


@pytest.mark.parametrize("kind", ["plane", "panorama", "outliers", "wrong lens"])
def test_other_features_of_the_same_scene_are_accepted(kind, tmp_path):
    """The model's tracks and the database's matches share no keypoint here."""
    rng = np.random.default_rng(1)
    points = rng.uniform([-4, -3, 4], [4, 3, 10], (2, 200, 3))
    points[0, :, 2] = 7.0 if kind == "plane" else points[0, :, 2]
    lens = make_camera("SIMPLE_RADIAL", extra=[-0.15 if kind == "wrong lens" else 0.0])
    motion = "panorama" if kind == "panorama" else "arc"
    first, second = (
        make_scene(motion, camera=lens, points=xyz, outliers=0.35 * (kind == "outliers") * index)
        for index, xyz in enumerate(points)
    )
    model = pycolmap.Reconstruction(save(second, tmp_path) / "reference")
    model.camera(1).params = [600, 500, 400, 0]
    tracks = [pycolmap.Track() for _ in points[0]]
    for i, xy in enumerate(first.keypoints, start=1):
        model.image(i).points2D = pycolmap.Point2DList(list(map(pycolmap.Point2D, xy)))
        projected = lens.img_from_cam(model.image(i).cam_from_world() * points[0])
        gaps = np.nan_to_num(np.linalg.norm(xy[:, None] - projected, axis=2), nan=1e9)
        for index, point in enumerate(gaps.argmin(axis=1)):
            tracks[point].add_element(i, index)
    for xyz, track in zip(points[0], tracks, strict=True):
        model.add_point3D(xyz, track)
    write(model, tmp_path / "model")
    assert refine(tmp_path, model="model", method="colmap").pair_counts.used > 20


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("left_out", [[3], [2, 4, 5], [0, 2, 4, 6, 8], [1, 3, 5, 7, 9]], ids=str)
def test_colmap_takes_back_the_model_of_a_list_that_cuts_frames(left_out, known, tmp_path):
    options = pycolmap.SyntheticDatasetOptions(
        num_rigs=1, num_cameras_per_rig=2, num_frames_per_rig=5, num_points3D=60
    )
    pycolmap.set_random_seed(0)
    with closing(pycolmap.Database.open(tmp_path / "database.db")) as database:
        truth = pycolmap.synthesize_dataset(options, database)
    write(truth, tmp_path / "reference")
    if not known:
        sql(tmp_path / "database.db", "UPDATE rig_sensors SET sensor_from_rig = NULL")
    images = sorted(truth.images.values(), key=lambda image: (image.frame_id, image.camera_id))
    listed = [image for index, image in enumerate(images) if index not in left_out]
    (tmp_path / "list.txt").write_text("\n".join(image.name for image in listed))
    report = refine(tmp_path, image_list_path=tmp_path / "list.txt", stop_after="triangulation")
    assert "cuts frames" in report.warnings[0] and report.reference.after.max_l1_deg < 0.01

    model = pycolmap.Reconstruction(tmp_path / "out")
    again = pycolmap.triangulate_points(model, tmp_path / "database.db", tmp_path, tmp_path / "out")
    assert again.num_reg_images() == 2 * len({image.frame_id for image in listed})
    assert again.num_points3D() == 60
