"""From a model to a `pycolmap.Reconstruction`, and back.

pycolmap passes points one at a time, each at the cost of several Python calls. So they travel
through binary files in a temporary folder, which both sides read and write in bulk.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import numpy as np
import pycolmap

from ..errors import InputError, OutputError
from ..scene.observations import are_same_keypoints
from .model import Frame, Model, Rig, Sensor
from .model_folder import read_model, write_files
from .names import encode, name_of
from .records import check_camera


def to_reconstruction(model: Model) -> pycolmap.Reconstruction:
    """Every frame must have a pose."""
    with _temporary_folder() as folder:
        write_files(folder, model, "BIN")
        return pycolmap.Reconstruction(folder)


def from_reconstruction(reconstruction: pycolmap.Reconstruction) -> Model:
    """Its registered images. Raise `ValueError` for what no file could hold."""
    if not isinstance(reconstruction, pycolmap.Reconstruction):
        raise InputError(
            f"expected a pycolmap.Reconstruction, not a {type(reconstruction).__name__}"
        )
    _check(reconstruction)
    with _temporary_folder() as folder:
        reconstruction.write_binary(folder)
        try:
            return read_model(folder)
        except InputError as error:
            cause = str(error).partition(": ")[2]
            if "cut short" in cause or "damaged" in cause:  # COLMAP's writers ignore a full disk.
                raise OSError("it was not written in full") from error
            raise ValueError(cause) from error


def update_reconstruction(
    reconstruction: pycolmap.Reconstruction, model: Model, given: Model
) -> None:
    """Give it the poses, intrinsics and changed mounts of a model. `given` was made from it."""
    for camera_id, camera in model.cameras.items():
        reconstruction.camera(camera_id).params = camera.params
    for rig_id, rig in model.rigs.items():
        for sensor, pose in rig.sensor_from_rig.items():
            if pose is not given.rigs[rig_id].sensor_from_rig[sensor]:
                reconstruction.rig(rig_id).set_sensor_from_rig(_sensor(sensor), pose)
    for frame_id, frame in model.frames.items():
        reconstruction.frame(frame_id).rig_from_world = frame.rig_from_world


def replace_points(reconstruction: pycolmap.Reconstruction, model: Model) -> None:
    """Give it the tracks of a model of its images, and the keypoints that those refer to."""
    for point_id in list(reconstruction.point3D_ids()):
        reconstruction.delete_point3D(point_id)
    for image_id, image in model.images.items():
        own = reconstruction.image(image_id)
        pixels = np.array([point.xy for point in own.points2D]).reshape(-1, 2)
        if not are_same_keypoints(pixels, image.points2D):
            own.points2D = pycolmap.Point2DList(map(pycolmap.Point2D, image.points2D.tolist()))
    elements = (pycolmap.TrackElement(*each) for each in model.points.observations.tolist())
    for xyz, length in zip(model.points.xyz, model.points.track_lengths.tolist(), strict=True):
        reconstruction.add_point3D(xyz, pycolmap.Track(list(islice(elements, length))))


@contextmanager
def _temporary_folder() -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="roba-colmap-") as folder:
            yield Path(folder)
    except OSError as error:
        raise OutputError(
            f"cannot pass the model through a temporary folder ({error.strerror or error}); "
            "is the disk full? The variable TMPDIR chooses another place"
        ) from error


def _check(reconstruction: pycolmap.Reconstruction) -> None:
    images = [reconstruction.image(i) for i in reconstruction.reg_image_ids()]
    if not images:
        raise ValueError("no image has a pose; run rotation averaging first")
    for image in images:
        camera = image.camera
        if not (image.is_ref_in_frame() or image.frame.rig.has_sensor_from_rig(camera.sensor_id)):
            raise ValueError(
                f"camera {image.camera_id} has no sensor_from_rig; run rotation averaging first"
            )
        check_camera(camera)
        if not np.linalg.norm(image.cam_from_world().rotation.quat) > 1e-6:
            raise ValueError(f"image {name_of(image)} has a zero or NaN quaternion")


def write_images(database: pycolmap.Database, model: Model, keypoints: list[np.ndarray]) -> None:
    """Fill an empty database with everything but pairs, under the model's ids."""
    for _, camera in sorted(model.cameras.items()):
        database.write_camera(camera, use_camera_id=True)
    for rig_id, rig in sorted(model.rigs.items()):
        database.write_rig(_rig(rig_id, rig), use_rig_id=True)
    for frame_id, frame in sorted(model.frames.items()):
        database.write_frame(_frame(frame_id, frame), use_frame_id=True)
    for (image_id, image), pixels in zip(model.images.items(), keypoints, strict=True):
        # pybind11 passes bytes on unchanged, which keeps names that are not UTF-8.
        built = pycolmap.Image(encode(image.name), camera_id=image.camera_id, image_id=image_id)
        built.frame_id = image.frame_id
        database.write_image(built, use_image_id=True)
        database.write_keypoints(image_id, np.asarray(pixels, np.float32))


def _sensor(sensor: Sensor) -> pycolmap.sensor_t:
    return pycolmap.sensor_t(pycolmap.SensorType(sensor[0]), sensor[1])


def _rig(rig_id: int, rig: Rig) -> pycolmap.Rig:
    built = pycolmap.Rig(rig_id=rig_id)
    built.add_ref_sensor(_sensor(rig.reference))
    for sensor, pose in rig.sensor_from_rig.items():
        built.add_sensor(_sensor(sensor), pose)
    return built


def _frame(frame_id: int, frame: Frame) -> pycolmap.Frame:
    built = pycolmap.Frame()
    built.frame_id = frame_id
    built.rig_id = frame.rig_id
    for sensor, data_id in frame.data:
        built.add_data_id(pycolmap.data_t(_sensor(sensor), data_id))
    return built
