"""The mapper in COLMAP's place: its layout, its bundle adjustment and its colours."""

import json
import os
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pycolmap
import pytest
from scenes import make_scene, merge, refine, save, snapshot, sql

import roba_colmap
from roba_colmap import InputError
from roba_colmap.cli.main import main
from roba_colmap.io.model_folder import read_model, write_model


@pytest.fixture(scope="module")
def several(tmp_path_factory):
    scene = merge(make_scene(count=3), make_scene(count=6), make_scene(count=4))
    return save(scene, tmp_path_factory.mktemp("several")) / "database.db"


def sizes(output):
    folders = sorted(path.parent for path in output.glob("**/images.bin"))
    return {
        folder.relative_to(output).as_posix(): pycolmap.Reconstruction(folder).num_images()
        for folder in folders
    }


def test_models_are_numbered_and_none_is_stale_or_lost(several, clean, tmp_path):
    shutil.copytree(clean / "model", tmp_path / "0", ignore=shutil.ignore_patterns("*.json"))
    theirs = snapshot(tmp_path / "0")
    report = roba_colmap.mapper(database_path=several, output_path=tmp_path)
    assert sizes(tmp_path) == {"0": 6, "1": 4, "2": 3, "0/.outdated/0": 8}
    assert (
        snapshot(tmp_path / "0/.outdated/0") == theirs and report.stop_after == "bundle_adjustment"
    )

    (tmp_path / "1/notes.txt").write_text("mine")
    refine(tmp_path, database=None, model=".", output=".", stop_after="triangulation")
    roba_colmap.mapper(database_path=clean / "database.db", output_path=tmp_path)
    kept = {"0": 8, "0-2": 6, "1": 4, "2": 3}  # The replaced model had other images, so it is kept.
    assert sizes(tmp_path) == {"0": 8} | {f"0/.outdated/{name}": n for name, n in kept.items()}
    assert [path.name for path in (tmp_path / "1").iterdir()] == ["notes.txt"]
    assert not (tmp_path / "2").exists()
    assert set(tmp_path.rglob("*.json")) == {
        tmp_path / "report.json",
        tmp_path / "0/.outdated/0-2/report.json",
    }
    assert [m["folder"] for m in json.loads((tmp_path / "report.json").read_text())["models"]] == [
        "0"
    ]


def test_an_earlier_refine_in_the_same_folder_does_not_pass_for_the_result(work):
    roba_colmap.mapper(database_path=work / "database.db", output_path=work / "model")
    assert sizes(work / "model") == {"0": 8, "0/.outdated/model": 8}


def test_only_the_models_and_the_report_are_listed(several, clean, tmp_path):
    for number in "0123":
        shutil.copytree(clean / "reference", tmp_path / number)
        (tmp_path / number / "project.ini").write_text(number)
    (tmp_path / "project.ini").write_text("of global_mapper")
    roba_colmap.mapper(database_path=several, output_path=tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["0", "1", "2", "report.json"]
    projects = {path.parent: path.read_text() for path in tmp_path.rglob("project.ini")}
    kept = {**{number: number for number in "0123"}, "model": "of global_mapper"}
    assert projects == {tmp_path / "0/.outdated" / name: text for name, text in kept.items()}


def test_what_an_earlier_release_left_is_tidied(work):
    out = work / "sparse"
    roba_colmap.mapper(database_path=work / "database.db", output_path=out)
    theirs = snapshot(shutil.copytree(work / "reference", out / "outdated/0"))
    (out / "0/project.ini").write_text("stale")
    report = roba_colmap.mapper(database_path=work / "database.db", output_path=out)
    assert sorted(os.listdir(out)) == ["0", "report.json"] and len(report.warnings) == 2
    assert snapshot(out / "0/.outdated/0") == theirs
    assert list(out.rglob("project.ini")) == [out / "0/.outdated/0-2/project.ini"]


def test_a_project_file_stays_where_it_is_not_stale(work, monkeypatch):
    monkeypatch.chdir(work)
    shutil.copytree("reference", "sparse/0")
    paths = [work / folder / "project.ini" for folder in (".", "model", "sparse/0")]
    for path in paths:
        path.write_text("database_path=database.db\noutput_path=sparse\n")
    refine(work, output=".")
    refine(work, model="model", output="model")
    assert main(["mapper", "--project_path", "sparse/0/project.ini"]) == 0
    assert all(path.is_file() for path in paths)
    refine(work, output="model")
    assert not paths[1].exists() and (work / "model/.outdated/model/project.ini").is_file()


def stems(folder):
    return {path.stem for path in folder.iterdir()} - {"report"}


@pytest.mark.parametrize("output_type", ["BIN", "TXT"])
def test_an_old_colmap_gets_no_rig_files(output_type, work):
    old = {"cameras", "images", "points3D"}
    arguments = {"stop_after": "triangulation", "output_type": output_type}
    refine(work, **arguments)
    assert stems(work / "out") == old | {"rigs", "frames"}
    sql(work / "database.db", "DROP TABLE rigs; DROP TABLE rig_sensors; DROP TABLE frames;")
    refine(work, **arguments)
    assert stems(work / "out") == old
    assert roba_colmap.compare(work / "out", work / "model").max_l1_deg < 1e-6
    refine(work, database=None, model="out", output="again", **arguments)
    assert stems(work / "again") == old


@pytest.mark.parametrize("ids", ["rigs", "frames"])
def test_rig_files_that_say_something_are_written_for_an_old_colmap_too(ids, work):
    model = read_model(work / "model")
    if ids == "rigs":
        frames = {i: replace(frame, rig_id=7) for i, frame in model.frames.items()}
        model = replace(model, rigs={7: model.rigs[1]}, frames=frames)
    else:
        images = {i: replace(image, frame_id=i + 20) for i, image in model.images.items()}
        model = replace(model, images=images, frames={i + 20: f for i, f in model.frames.items()})
    write_model(work / "model", model, "BIN")
    sql(work / "database.db", "DROP TABLE rigs")
    refine(work, model="model")
    assert getattr(read_model(work / "out"), ids).keys() == getattr(model, ids).keys()


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--Mapper.multiple_models 0", [6]),
        ("--Mapper.min_model_size=4", [6, 4]),
        ("--min_model_size 9", [6]),
    ],
)
def test_flags_that_choose_models(flags, expected, several, tmp_path):
    assert (
        main(["mapper", f"--database_path={several}", f"--output_path={tmp_path}", *flags.split()])
        == 0
    )
    assert list(sizes(tmp_path).values()) == expected


@pytest.mark.parametrize("limit", [{"ba_max_num_iterations": 1}, {"ba_function_tolerance": 0.9}])
def test_the_limits_reach_bundle_adjustment(limit, work):
    arguments = {"method": "adam", "max_num_iterations": 1, "stop_after": "bundle_adjustment"}
    refine(work, output="free", **arguments)
    refine(work, **arguments, **limit)
    assert roba_colmap.compare(work / "out", work / "free").max_l1_deg > 1e-4


def test_an_adjustment_that_does_not_converge_says_so(work):
    arguments = {"stop_after": "bundle_adjustment", "ba_function_tolerance": 1e-6}
    assert refine(work, **arguments).warnings == []
    assert refine(work, **arguments, ba_max_num_iterations=1).warnings == [
        "bundle adjustment of the model with 8 images did not converge within "
        "--ba_max_num_iterations 1"
    ]


def test_an_adjustment_that_ends_with_an_impossible_camera_is_not_kept(work, monkeypatch):
    create = pycolmap.create_default_bundle_adjuster

    def with_a_mirrored_camera(settings, config, reconstruction):
        summary = create(settings, config, reconstruction).solve()
        reconstruction.camera(1).focal_length *= -1
        return SimpleNamespace(solve=lambda: summary)

    monkeypatch.setattr(pycolmap, "create_default_bundle_adjuster", with_a_mirrored_camera)
    (warning,) = refine(work, stop_after="bundle_adjustment", ba_solver="colmap").warnings
    assert "written unadjusted: camera 1 has an impossible focal length" in warning
    assert read_model(work / "out").cameras[1].mean_focal_length() > 0


def test_an_adjustment_that_fails_says_so_and_changes_nothing(work, monkeypatch):
    create = pycolmap.create_default_bundle_adjuster

    def with_a_broken_point(settings, config, reconstruction):
        next(iter(reconstruction.points3D.values())).xyz = np.full(3, np.nan)
        return create(settings, config, reconstruction)

    monkeypatch.setattr(pycolmap, "create_default_bundle_adjuster", with_a_broken_point)
    (warning,) = refine(work, stop_after="bundle_adjustment", ba_solver="colmap").warnings
    assert "failed, so it is written unadjusted" in warning
    monkeypatch.setattr(
        "roba_colmap.pipeline.reconstruct.bundle_adjust", lambda _, models, *__: models
    )
    refine(work, output="plain", stop_after="bundle_adjustment")
    assert np.allclose(read_model(work / "out").points.xyz, read_model(work / "plain").points.xyz)


def paint(folder, index, scale=1.0):
    """Red grows to the right, green downwards, and blue with the index."""
    y, x = (np.mgrid[: int(800 * scale), : int(1000 * scale)] + 0.5) / scale
    photo = np.dstack([x / 4, y / 4, np.full_like(x, 30 * index)]).round().astype(np.uint8)
    folder.mkdir(exist_ok=True)
    pycolmap.Bitmap.from_array(photo).write(folder / "photo.png")
    (folder / "photo.png").rename(folder / f"{index:06d}.jpg")


def test_colours_are_the_mean_over_the_photographs_that_can_be_read(work):
    for index, scale in ((0, 1.0), (2, 0.25), (7, 0.5)):
        paint(work / "photos", index, scale)
    (work / "photos/000003.jpg").write_text("no photograph")
    pycolmap.Bitmap.from_array(np.zeros((10, 8, 3), np.uint8)).write(work / "photos/000004.jpg")
    given = read_model(work / "model")
    given.points.colors[:] = 77
    first = given.points.point_of_observation == 0
    points = given.points.keep_observations(
        ~first | np.isin(given.points.observations[:, 0], [4, 5])
    )
    write_model(work / "model", replace(given, points=points), "BIN")

    report = refine(work, model="model", image_path=work / "photos")
    assert [warning.partition("no colours from ")[2] for warning in report.warnings] == [
        "000001.jpg, 000005.jpg, 000006.jpg, as they are missing",
        "000003.jpg, as they cannot be read",
        "000004.jpg, as they have another shape than their cameras",
    ]
    model = pycolmap.Reconstruction(work / "out")
    assert model.point3D(int(points.ids[0])).color.tolist() == [77] * 3
    for point in model.points3D.values():
        track = [e for e in point.track.elements if e.image_id in (1, 3, 8)]
        pixels = [(model.image(e.image_id).point2D(e.point2D_idx).xy, e.image_id) for e in track]
        seen = [
            [*xy / 4, 30 * (i - 1)] for xy, i in pixels if np.all(abs(xy - [500, 400]) < [500, 400])
        ]
        assert point.color == pytest.approx(np.mean(seen or [[77] * 3], axis=0), abs=1.5)


def test_a_missing_folder_of_photographs_is_found_before_the_work(work):
    with pytest.raises(InputError, match="nowhere: no such folder"):
        refine(work, database="missing.db", image_path=work / "nowhere")


def test_real_photographs_are_coloured_and_undistorted(data, tmp_path):
    scene, photos = data / "scenes/Herz-Jesus-P8", data / "photos/Herz-Jesus-P8/images"
    report = roba_colmap.mapper(
        database_path=scene / "database.db",
        image_path=photos,
        output_path=tmp_path / "sparse",
        reference_path=scene / "reference",
    )
    ours, theirs = (pycolmap.Reconstruction(tmp_path / "sparse/0") for _ in range(2))
    theirs.extract_colors_for_all_images(photos)
    colors = np.array([[m.point3D(i).color for i in ours.points3D] for m in (ours, theirs)], int)
    assert np.abs(colors[0] - colors[1]).max() <= 1 and colors[0].std() > 20
    assert report.warnings == [] and ours.num_reg_images() == 8

    dense, small = tmp_path / "dense", pycolmap.UndistortCameraOptions(max_image_size=200)
    pycolmap.undistort_images(
        dense, tmp_path / "sparse/0", photos, image_names=["0000.jpg"], undistort_options=small
    )
    assert (dense / "images/0000.jpg").is_file() and (dense / "sparse/points3D.bin").is_file()


def test_two_real_components(data, tmp_path):
    database = data / "cases/two-components/database.db"
    roba_colmap.mapper(database_path=database, output_path=tmp_path)
    assert sizes(tmp_path) == {"0": 8, "1": 5}
