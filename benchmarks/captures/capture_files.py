"""A capture as a folder: `database.db`, and the true poses as the model `reference`."""

import shutil
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pycolmap

from benchmarks.captures.capture import MIN_NUM_MATCHES, NO_MATCHES, Capture, Pair, Photo
from roba_colmap.io.assembly import assemble
from roba_colmap.io.log import colmap_log
from roba_colmap.io.model import CAMERA, Frame, Model, Rig
from roba_colmap.io.model_folder import write_model
from roba_colmap.io.pycolmap_objects import write_images
from roba_colmap.io.records import ImageRecord, Records


def read_capture(folder: Path) -> Capture:
    """The images that the reference has, in the order of their names, without pose priors."""
    reference = pycolmap.Reconstruction(folder / "reference")
    poses = {image.name: image.cam_from_world() for image in reference.images.values()}
    with tempfile.TemporaryDirectory() as work:
        # COLMAP writes to every database that it opens.
        copy = shutil.copyfile(folder / "database.db", Path(work, "database.db"))
        with closing(pycolmap.Database.open(copy)) as database:
            rigs = _read_rigs(database)
            frames = [frame for frame in database.read_all_frames() if frame.rig_id in rigs]
            frame_of = {data.id: frame.frame_id for frame in frames for data in frame.data_ids}
            images = sorted(database.read_all_images(), key=lambda image: image.name)
            images = [image for image in images if image.name in poses]
            photos = [
                Photo(
                    image.name,
                    database.read_camera(image.camera_id),
                    poses[image.name].rotation.matrix(),
                    np.array(poses[image.name].inverse().translation),
                    database.read_keypoints(image.image_id)[:, :2].astype(float),
                    frame_of.get(image.image_id),
                )
                for image in images
            ]
            pairs = _read_pairs(database, [image.image_id for image in images])
    return Capture(photos, pairs, rigs)


def _read_rigs(database: pycolmap.Database) -> dict[int, Rig]:
    return {
        rig.rig_id: Rig(
            (CAMERA, rig.ref_sensor_id.id),
            {
                (CAMERA, sensor.id): None if pose is None else pycolmap.Rigid3d(pose.matrix())
                for sensor, pose in rig.non_ref_sensors.items()
            },
        )
        for rig in database.read_all_rigs()
        if rig.num_sensors() > 1
    }


def _read_pairs(database: pycolmap.Database, image_ids: list[int]) -> dict[tuple[int, int], Pair]:
    """One by one, as pycolmap's bulk readers pass over the pairs that were tried in vain."""
    pairs = {}
    for i, first in enumerate(image_ids):
        for j, second in enumerate(image_ids[i + 1 :], start=i + 1):
            has_matches = database.exists_matches(first, second)
            if has_matches or database.exists_two_view_geometry(first, second):
                geometry = database.read_two_view_geometry(first, second)
                raw = database.read_matches(first, second) if has_matches else None
                pairs[i, j] = Pair(geometry.inlier_matches.copy() if raw is None else raw, geometry)
    return pairs


def write_capture(folder: Path, capture: Capture) -> Path:
    """Verify the pairs that have no geometry, and write into a folder without a database."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "database.db").touch(exist_ok=False)
    with (
        colmap_log(False),
        closing(pycolmap.Database.open(folder / "database.db")) as database,
        pycolmap.DatabaseTransaction(database),
    ):
        write_images(database, _declared(capture), [photo.keypoints for photo in capture.photos])
        for (i, j), pair in sorted(capture.pairs.items()):
            matches, geometry = _as_recorded(pair, capture.photos[i], capture.photos[j])
            database.write_matches(i + 1, j + 1, matches)
            database.write_two_view_geometry(i + 1, j + 1, geometry)
    write_model(folder / "reference", _truth(capture), "BIN")
    return folder


def _as_recorded(
    pair: Pair, first: Photo, second: Photo
) -> tuple[np.ndarray, pycolmap.TwoViewGeometry]:
    """As COLMAP's matcher does, leave each step's result empty if that step failed."""
    if len(pair.matches) < MIN_NUM_MATCHES:
        return NO_MATCHES, pycolmap.TwoViewGeometry()
    matches = np.ascontiguousarray(pair.matches, np.uint32)
    geometry = pair.geometry
    if geometry is None:
        options = pycolmap.TwoViewGeometryOptions()
        options.ransac.random_seed = 0
        geometry = pycolmap.estimate_two_view_geometry(
            first.camera, first.keypoints, second.camera, second.keypoints, matches, options
        )
    failed = len(geometry.inlier_matches) < MIN_NUM_MATCHES
    return matches, pycolmap.TwoViewGeometry() if failed else geometry


def _declared(capture: Capture) -> Model:
    """What the database knows: cameras, rigs and frames, but no poses."""
    records = Records(rigs=dict(capture.rigs))
    rig_of = {sensor: rig_id for rig_id, rig in capture.rigs.items() for sensor in rig.sensors}
    for image_id, photo in enumerate(capture.photos, start=1):
        sensor = CAMERA, photo.camera.camera_id
        records.cameras[photo.camera.camera_id] = photo.camera
        records.images[image_id] = ImageRecord(photo.name, photo.camera.camera_id)
        if photo.frame_id is not None:
            known = records.frames.get(photo.frame_id)
            data = (*(known.data if known else ()), (sensor, image_id))
            records.frames[photo.frame_id] = Frame(rig_of[sensor], None, data)
    return assemble(records)


def _truth(capture: Capture) -> Model:
    """Only its poses are true: its cameras are the declared ones."""
    records = Records()
    for image_id, photo in enumerate(capture.photos, start=1):
        rotation = photo.cam_from_world
        pose = pycolmap.Rigid3d(pycolmap.Rotation3d(rotation), -rotation @ photo.centre)
        records.cameras[photo.camera.camera_id] = photo.camera
        records.images[image_id] = ImageRecord(photo.name, photo.camera.camera_id, pose)
    return assemble(records)
