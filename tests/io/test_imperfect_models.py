"""Models whose files disagree, or whose tracks COLMAP's own stages would fail on."""

import shutil
from dataclasses import replace

import numpy as np
import pycolmap
import pytest
from scenes import difference_deg, perturb, refine, write

import roba_colmap
from roba_colmap.io.conversion import reconstruction_of
from roba_colmap.io.model import CAMERA
from roba_colmap.io.model_binary import binary_files
from roba_colmap.io.model_folder import read_model, write_files, write_model
from roba_colmap.io.model_text_writer import text_files
from roba_colmap.scene.points import Points
from roba_colmap.scene.valid_points import without_points_behind


def with_points(folder, points):
    write_model(folder, replace(read_model(folder), points=points), "BIN")


def colmaps_error_px(folder):
    model = pycolmap.Reconstruction(folder)
    model.update_point_3d_errors()
    return model.compute_mean_reprojection_error()


def as_an_older_tool(model, folder):
    """Write in place, and leave the frames and rigs as they were."""
    for name in ("cameras.bin", "images.bin", "points3D.bin"):
        shutil.copy(write(model, folder.parent / "new") / name, folder)


def test_an_older_tools_adjustment_wins_over_stale_frames(work, clean, caplog):
    write(perturb(pycolmap.Reconstruction(clean / "model"), 0.05), work / "model")
    as_an_older_tool(pycolmap.Reconstruction(clean / "model"), work / "model")
    assert difference_deg(work / "model", clean / "model") < 1e-9
    assert "the images win" in caplog.text


@pytest.mark.parametrize("rigid", [True, False])
def test_stale_frames_of_a_rig(rigid, tmp_path, caplog):
    options = pycolmap.SyntheticDatasetOptions(
        num_rigs=1, num_cameras_per_rig=2, num_frames_per_rig=3, num_points3D=40
    )
    true = pycolmap.synthesize_dataset(options)
    write(true, tmp_path / "model")
    true.transform(pycolmap.Sim3d(3.0, pycolmap.Rotation3d([0.1, 0.2, 0.3]), [1, 2, 3]))
    as_an_older_tool(true, tmp_path / "model")
    expected = {i: image.cam_from_world() for i, image in true.images.items()}
    if not rigid:
        for name in ("rigs.bin", "frames.bin"):
            (tmp_path / "new" / name).unlink()
        loose = perturb(pycolmap.Reconstruction(tmp_path / "new"), 0.1)
        as_an_older_tool(loose, tmp_path / "model")
        expected = {i: image.cam_from_world() for i, image in loose.images.items()}
    model = read_model(tmp_path / "model")
    for i, pose in expected.items():
        assert np.allclose(model.cam_from_world(i).matrix(), pose.matrix(), atol=1e-9)
    assert len(model.frames) == (3 if rigid else 6)
    assert ("a rig of its own" in caplog.text) != rigid


def renumbered(points, kind):
    image_ids, index = points.observations.T
    if kind == "features":
        index = 3 * index + 1
    elif kind == "within range":
        index = index // 2
    elif kind == "some images":
        index = np.where(image_ids == 3, index // 2, index)
    else:
        image_ids = image_ids - 1
    return replace(points, observations=np.column_stack([image_ids, index]))


@pytest.mark.parametrize("output_type", ["BIN", "TXT"])
@pytest.mark.parametrize("kind", ["features", "within range", "some images", "image ids"])
def test_tracks_in_another_tools_numbering(kind, output_type, clean, tmp_path, caplog):
    model = read_model(clean / "model")
    write_files(tmp_path, model, output_type)
    files = text_files if output_type == "TXT" else binary_files
    chunks = files(replace(model, points=renumbered(model.points, kind)))["points3D"]
    (tmp_path / f"points3D.{output_type.lower()}").write_bytes(b"".join(chunks))
    read = read_model(tmp_path)
    assert np.array_equal(np.concatenate(read.point_ids()), np.concatenate(model.point_ids()))
    assert len(caplog.messages) == 1 and "taken from images." in caplog.text


def test_right_tracks_win_over_images_that_name_the_wrong_points(work, caplog):
    model = read_model(work / "model")
    shifted = replace(model, points=replace(model.points, ids=model.points.ids + 1))
    (work / "model/images.bin").write_bytes(b"".join(binary_files(shifted)["images"]))
    assert np.array_equal(read_model(work / "model").points.observations, model.points.observations)
    assert not caplog.messages


def test_points_with_under_two_views_are_dropped_and_counted(work):
    points = read_model(work / "model").points
    place = np.arange(len(points.observations)) - np.repeat(
        np.cumsum(points.track_lengths) - points.track_lengths, points.track_lengths
    )
    allowed = np.r_[0, 1, 1, np.full(len(points) - 3, 99)]
    with_points(
        work / "model", points.keep_observations(place < allowed[points.point_of_observation])
    )
    report = refine(work, database=None, model="model", stop_after="bundle_adjustment")
    assert report.warnings[0] == "3 points that fewer than two images see are dropped"
    assert set(pycolmap.Reconstruction(work / "out").points3D) == set(points.ids[3:].tolist())


def test_a_networks_export_with_one_view_for_each_point(work):
    model = read_model(work / "model")
    points = model.points
    xyz = points.xyz[points.point_of_observation]
    camera = pycolmap.Camera.create_from_model_name(1, "PINHOLE", 600.0, 1000, 800)
    images = {i: replace(im, points2D=im.points2D[::-1].round()) for i, im in model.images.items()}
    lone = Points.new(xyz, np.ones(len(xyz), np.int64), points.observations)
    write_model(
        work / "model", replace(model, cameras={1: camera}, images=images, points=lone), "BIN"
    )
    with pycolmap.Database.open(work / "database.db") as database:
        guess = pycolmap.Camera.create_from_model_name(1, "SIMPLE_RADIAL", 1200.0, 1000, 800)
        database.update_camera(guess)
    report = refine(work, model="model", stop_after="triangulation")
    assert report.warnings == [f"{len(xyz)} points that fewer than two images see are dropped"]
    assert report.reference.after.mean_l1_deg < 0.05 and report.models[0].num_points > 200


def test_with_a_database_tracks_that_give_no_pairs_are_no_obstacle(work):
    model = read_model(work / "model")
    few = model.points.keep_points(np.arange(len(model.points)) < 12)
    camera = pycolmap.Camera.create_from_model_name(1, "SIMPLE_PINHOLE", 600.0, 1000, 700)
    images = {
        i: replace(im, points2D=np.vstack([im.points2D, [1, 1]])) for i, im in model.images.items()
    }
    write_model(
        work / "model", replace(model, cameras={1: camera}, images=images, points=few), "BIN"
    )
    report = refine(work, model="model")
    assert "by way of its own cameras" in report.warnings[0]
    assert report.pair_counts.used == 28 and report.reference.after.mean_l1_deg < 0.1


def behind_the_first_camera(model, count):
    xyz = model.points.xyz.copy()
    xyz[:count] = 2 * model.cam_from_world(1).tgt_origin_in_src() - xyz[:count]
    return replace(model, points=replace(model.points, xyz=xyz))


@pytest.mark.parametrize("stop_after", ["rotations", "triangulation"])
def test_observations_behind_a_camera_are_dropped_and_counted(stop_after, work):
    model = behind_the_first_camera(read_model(work / "model"), 3)
    write_model(work / "model", model, "BIN")
    seen = zip(model.points.observations[:, 0], model.points.point_of_observation, strict=True)
    count = sum((model.cam_from_world(i) * model.points.xyz[k])[2] <= 0 for i, k in seen)
    report = refine(work, model="model", stop_after=stop_after)
    assert report.warnings[0].startswith(f"{count} observations of points behind") and count > 5
    assert colmaps_error_px(work / "model") > 1e100
    assert colmaps_error_px(work / "out") == pytest.approx(report.reprojection_error_px.after)


def test_points_that_end_up_behind_a_camera_are_not_written(work, monkeypatch):
    def align(graph, models, constraints):
        xyz = models[0].points.xyz.copy()
        xyz[0] = 2 * models[0].centres[0] - xyz[0]
        return [models[0].with_xyz(xyz)]

    monkeypatch.setattr("roba_colmap.pipeline.reconstruct.align", align)
    report = refine(work, stop_after="triangulation")
    assert "behind their cameras" in report.warnings[0] and colmaps_error_px(work / "out") < 1.0


def test_a_view_that_faces_away_keeps_its_tracks(clean):
    model = read_model(clean / "model")
    about_turn = pycolmap.Rigid3d(pycolmap.Rotation3d([0.0, np.pi, 0.0]), np.zeros(3))
    frame = replace(model.frames[2], rig_from_world=about_turn * model.cam_from_world(2))
    flipped = reconstruction_of(replace(model, frames={**model.frames, 2: frame}))
    assert frame.data == (((CAMERA, 1), 2),) and np.mean(flipped.point_errors_px < 0) > 0.5
    assert without_points_behind(flipped) is flipped


def test_a_live_reconstruction_is_not_said_to_lose_points(work):
    model = pycolmap.Reconstruction(work / "model")
    model.point3D(min(model.points3D)).xyz = -100 * model.image(1).viewing_direction()
    count = model.num_points3D()
    assert roba_colmap.refine_rotations(model).warnings == [] and model.num_points3D() == count
