"""`output_database_path`."""

import os
from contextlib import closing
from dataclasses import replace

import numpy as np
import pycolmap
import pytest
from scenes import make_camera, make_scene, refine, save, snapshot, sql, with_camera

import roba_colmap
from roba_colmap import OptionError, OutputError
from roba_colmap.io.database import PAIR_ID_BASE
from roba_colmap.linalg.rotations import angles_deg

SCHEMA = "SELECT name, sql FROM sqlite_master ORDER BY name"
PAIRS = "SELECT * FROM two_view_geometries ORDER BY pair_id"


def clean(folder, **arguments):
    return refine(folder, output_database_path=folder / "clean.db", **arguments)


def test_only_the_false_pair_changes(tmp_path):
    scene = make_scene()
    false = scene.pairs[3]._replace(matches=np.column_stack([np.arange(60), np.arange(60)[::-1]]))
    save(replace(scene, pairs=[*scene.pairs[:3], false, *scene.pairs[4:]]), tmp_path)
    before = snapshot(tmp_path)["database.db"]
    (tmp_path / "clean.db-wal").write_bytes(b"left over")
    clean(tmp_path)
    assert snapshot(tmp_path)["database.db"] == before and not (tmp_path / "clean.db-wal").exists()
    old, new = tmp_path / "database.db", tmp_path / "clean.db"
    assert sql(new, SCHEMA) == sql(old, SCHEMA)
    changed = [b for a, b in zip(sql(old, PAIRS), sql(new, PAIRS), strict=True) if a != b]
    assert [row[:2] for row in changed] == [(PAIR_ID_BASE + 5, 0)]


def test_the_pairs_geometry_fits_the_cameras_that_were_found(tmp_path):
    scene = make_scene()
    clean(save(with_camera(scene, make_camera(focal=900.0, prior=False)), tmp_path))
    with closing(pycolmap.Database.open(tmp_path / "clean.db")) as database:
        camera, pair = database.read_camera(1), database.read_two_view_geometry(2, 5)
    assert camera.has_prior_focal_length and camera.focal_length == pytest.approx(600, rel=0.01)
    first, second = scene.cam_from_world[[1, 4]]
    assert angles_deg(pair.cam2_from_cam1.rotation.matrix(), second @ first.T) < 0.2
    step = second @ (scene.centres[1] - scene.centres[4])
    assert pair.cam2_from_cam1.translation @ step > 0.999 * np.linalg.norm(step)
    pixels = (scene.keypoints[i][pair.inlier_matches[:, k]] for k, i in enumerate((1, 4)))
    assert np.median(pycolmap.compute_squared_sampson_error(*pixels, pair.F)) < 1.0


def test_colmap_continues_a_zoomed_model_with_the_copy(tmp_path):
    lenses = [make_camera(focal=focal) for focal in np.linspace(500, 800, 8)]
    save(with_camera(make_scene(camera=lenses), make_camera()), tmp_path)
    roba_colmap.mapper(
        database_path=tmp_path / "database.db",
        output_path=tmp_path / "out",
        output_database_path=tmp_path / "clean.db",
    )
    model = pycolmap.Reconstruction(tmp_path / "out/0")
    assert model.num_cameras() == 8
    again = pycolmap.triangulate_points(model, tmp_path / "clean.db", tmp_path, tmp_path / "again")
    assert again.num_points3D() > 200 and again.compute_mean_reprojection_error() < 1.0


def test_neither_the_input_nor_a_foreign_file_is_written_over(work):
    os.link(work / "database.db", work / "link.db")
    (work / "notes.txt").write_text("mine")
    before = snapshot(work)
    for name in ("database.db", "link.db", "database.db-wal"):
        with pytest.raises(OptionError, match="never written over"):
            refine(work, output_database_path=work / name)
    with pytest.raises(OutputError, match="is not written over"):
        refine(work, output_database_path=work / "notes.txt")
    with pytest.raises(OptionError, match="needs the path of a database"):
        refine(work, database=None, model="model", output_database_path=work / "clean.db")
    assert snapshot(work) == before


def test_a_failure_leaves_the_earlier_copy_whole(work, monkeypatch):
    clean(work)
    before = snapshot(work)["clean.db"]
    fail = lambda connection, *_: connection.execute("DELETE FROM nowhere")  # noqa: E731
    monkeypatch.setattr("roba_colmap.io.database_edits.write_pairs", fail)
    with pytest.raises(OutputError, match="could not be written"):
        clean(work)
    assert snapshot(work)["clean.db"] == before and not list(work.glob(".roba*"))


def test_static_matches_are_gone(data, tmp_path):
    reports = [
        roba_colmap.refine(
            database_path=source,
            output_path=tmp_path / "out",
            output_database_path=tmp_path / name,
            stop_after="rotations",
        )
        for source, name in ((data / "cases/logo/database.db", "a.db"), (tmp_path / "a.db", "b.db"))
    ]
    assert [any("stay put" in text for text in each.warnings) for each in reports] == [True, False]
