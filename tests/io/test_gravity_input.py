"""Gravity from a database's pose priors, by image."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pycolmap
import pytest
from scenes import refine, sql

import roba_colmap
from roba_colmap import InputError, OptionError, Options
from roba_colmap.api.files import read
from roba_colmap.io.inputs import Inputs
from roba_colmap.io.model import Model
from roba_colmap.io.model_folder import read_model, write_model
from roba_colmap.pipeline.job import running

READINGS = {
    1: [0, 9.81, 1],
    2: [0, 1, 0],
    3: [np.nan] * 3,
    4: [0, 0, 0],
    5: [0, 0, 1],
    8: [3, 4, 0],
}
MEASURED = {1: np.divide([0, 9.81, 1], np.hypot(9.81, 1)), 5: [0, 0, 1], 8: [0.6, 0.8, 0]}


def store(path, readings, sensor_type=0):
    insert = (
        "INSERT INTO pose_priors (corr_data_id, corr_sensor_id, corr_sensor_type, gravity, "
        "coordinate_system) VALUES (?, 1, ?, ?, -1)"
    )
    for image_id, reading in readings.items():
        sql(path, insert, image_id, sensor_type, np.array(reading, float).tobytes())


def read_gravity(database, model=None, image_list=None, use_gravity=True):
    with running(Options(use_gravity=use_gravity)) as job:
        return read(Inputs.of(database, model, None, image_list), job.options)[1].gravity


def expected(image_ids):
    return pytest.approx(np.array([MEASURED.get(i, [np.nan] * 3) for i in image_ids]), nan_ok=True)


def test_measured_gravity_follows_its_images(work, caplog):
    path = work / "database.db"
    store(path, READINGS | {99: [1, 2, 3]})
    store(path, {6: [1, 2, 3]}, sensor_type=1)
    assert read_gravity(path, use_gravity=False) is None and not caplog.messages
    assert read_gravity(path) == expected(range(1, 9))
    assert "1 images is only their EXIF orientation" in caplog.text

    (work / "list.txt").write_text("000007.jpg\n000004.jpg\n000005.jpg")
    assert read_gravity(path, image_list=work / "list.txt") == expected([5, 6, 8])
    model = read_model(work / "reference")
    names = [*(f"{i:06d}.jpg" for i in range(7, 0, -1)), "other.jpg"]
    images = {i: replace(image, name=names[i - 1]) for i, image in model.images.items()}
    write_model(work / "renamed", replace(model, images=images), "BIN")
    assert read_gravity(path, work / "renamed") == expected([8, 7, 6, 5, 4, 3, 2, 0])
    with closing(pycolmap.Database.open(path)) as database:
        assert read_gravity(database) == expected(range(1, 9))


def test_gravity_turns_with_an_upright_copy(work):
    store(work / "database.db", {1: [0.8, 0.6, 0]})
    model = read_model(work / "model")
    camera = pycolmap.Camera.create_from_model_name(1, "SIMPLE_PINHOLE", 600.0, 800, 1000)
    clockwise = {i: im.points2D[:, ::-1] * [-1, 1] + [800, 0] for i, im in model.images.items()}
    images = {i: replace(model.images[i], points2D=xy) for i, xy in clockwise.items()}
    write_model(work / "model", Model({1: camera}, model.rigs, model.frames, images), "BIN")
    assert read_gravity(work / "database.db", work / "model")[0] == pytest.approx([-0.6, 0.8, 0])


def test_only_exif_orientations_leave_no_gravity(work, caplog):
    store(work / "database.db", {1: [0, 1, 0], 2: [-1, 0, 0]})
    assert read_gravity(work / "database.db") is None and "without gravity" in caplog.text


@pytest.mark.parametrize(
    "change", ["", "DROP TABLE pose_priors", "ALTER TABLE pose_priors DROP gravity"]
)
def test_a_database_without_gravity(change, work):
    store(work / "database.db", {1: [np.nan] * 3})
    sql(work / "database.db", change)
    for model in (None, "model"):
        with pytest.raises(InputError, match=r"database\.db: it has no gravity"):
            refine(work, model=model, use_gravity=True)


def test_where_gravity_cannot_be_used(work):
    with pytest.raises(OptionError, match="needs a database"):
        refine(work, database=None, model="model", use_gravity=True)
    with pytest.raises(OptionError, match="needs method robust"):
        Options(use_gravity=True, method="lm")
    with pytest.raises(OptionError, match="solve_rotations does not have"):
        roba_colmap.solve_rotations([], [], [], [], Options(use_gravity=True))


def test_real_gravity_points_one_way_in_the_world(data):
    scene = data / "scenes/theta-flat"
    model = read_model(scene / "reference")
    gravity = read_gravity(scene / "database.db", scene / "reference")
    rotations = [model.cam_from_world(i).rotation.matrix() for i in model.images]
    down = np.einsum("nij,ni->nj", rotations, gravity)
    assert (
        len(down) == 11 and np.degrees(np.linalg.norm(down - down.mean(axis=0), axis=1)).max() < 1
    )
