"""A COLMAP model as its files hold it: everything by its id.

New models are derived with `dataclasses.replace`, and share whatever they leave alone. That
includes pycolmap's cameras and poses, which are therefore copied before any change.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pycolmap

from ..scene.points import NO_POINTS, Points

CAMERA = int(pycolmap.SensorType.CAMERA)
IMU = int(pycolmap.SensorType.IMU)
Sensor = tuple[int, int]  # Type and id.


@dataclass(frozen=True)
class Rig:
    reference: Sensor
    sensor_from_rig: Mapping[Sensor, pycolmap.Rigid3d | None] = field(default_factory=dict)

    @property
    def sensors(self) -> list[Sensor]:
        return [self.reference, *self.sensor_from_rig]


@dataclass(frozen=True)
class Frame:
    rig_id: int
    rig_from_world: pycolmap.Rigid3d | None  # Its translation is NaN before positioning.
    data: tuple[tuple[Sensor, int], ...]  # With the id of the image, or of another datum.


class StoredPosition(NamedTuple):
    """A database's position prior, unchecked. What is damaged is infinite."""

    xyz: np.ndarray  # (3,) metres, or latitude and longitude in degrees and altitude.
    covariance: np.ndarray  # (3, 3) square metres; NaN if absent.
    system: int  # A `pycolmap.PosePriorCoordinateSystem`.


@dataclass(frozen=True)
class Image:
    name: str
    camera_id: int
    frame_id: int
    points2D: np.ndarray  # (n, 2) pixels.
    gravity: np.ndarray | None = None  # (3,) down in the camera frame, as a database stores it.
    position: StoredPosition | None = None


NO_POINTS2D = np.empty((0, 2))


@dataclass(frozen=True)
class Model:
    """Everything by its id. Every image has a frame, and every frame a rig."""

    cameras: Mapping[int, pycolmap.Camera]
    rigs: Mapping[int, Rig]
    frames: Mapping[int, Frame]
    images: Mapping[int, Image]  # By ascending id, which is the order of all arrays over images.
    points: Points = NO_POINTS  # Their observations name the images by id.

    @property
    def names(self) -> dict[int, str]:
        return {image_id: image.name for image_id, image in self.images.items()}

    @property
    def known_sensor_poses(self) -> list[pycolmap.Rigid3d]:
        """Every `sensor_from_rig` with a rotation. Its translation may still be NaN."""
        poses = (pose for rig in self.rigs.values() for pose in rig.sensor_from_rig.values())
        return [pose for pose in poses if pose is not None]

    @property
    def has_translations(self) -> bool:
        """Whether none is missing or NaN, of a frame or within a rig."""
        poses = [frame.rig_from_world for frame in self.frames.values()] + self.known_sensor_poses
        return all(pose is not None and np.isfinite(pose.translation).all() for pose in poses)

    @cached_property
    def image_of_observation(self) -> np.ndarray:
        """(observations,) int32 indices into the images."""
        image_ids = np.array(list(self.images), np.uint32)
        observed_ids = self.points.observations[:, 0]
        largest_id = image_ids.max(initial=0)
        if largest_id > len(observed_ids):  # A table would take longer than the search.
            return np.searchsorted(image_ids, observed_ids).astype(np.int32)
        index_of_id = np.searchsorted(image_ids, np.arange(largest_id + 1)).astype(np.int32)
        return index_of_id[observed_ids]

    @cached_property
    def point2D_offsets(self) -> np.ndarray:
        """(images + 1,) int64: where each image starts if all 2D points are put in a row."""
        return np.cumsum([0, *(len(image.points2D) for image in self.images.values())])

    @property
    def point2D_of_observation(self) -> np.ndarray:
        """(observations,) indices into that row."""
        return self.point2D_offsets[self.image_of_observation] + self.points.observations[:, 1]

    def point_ids(self) -> list[np.ndarray]:
        """For each image, the int64 id of each 2D point's 3D point, or -1."""
        ids = np.full(self.point2D_offsets[-1], -1)
        ids[self.point2D_of_observation] = np.repeat(self.points.ids, self.points.track_lengths)
        return np.split(ids, self.point2D_offsets[1:-1])

    def camera_of(self, image_id: int) -> pycolmap.Camera:
        return self.cameras[self.images[image_id].camera_id]

    def cam_from_rig(self, image_id: int) -> pycolmap.Rigid3d | None:
        image = self.images[image_id]
        rig = self.rigs[self.frames[image.frame_id].rig_id]
        return rig.sensor_from_rig.get((CAMERA, image.camera_id), _IDENTITY)

    def cam_from_world(self, image_id: int) -> pycolmap.Rigid3d:
        cam_from_rig = self.cam_from_rig(image_id)
        rig_from_world = self.frames[self.images[image_id].frame_id].rig_from_world
        assert cam_from_rig is not None and rig_from_world is not None, "the image has no pose"
        return rig_from_world if cam_from_rig is _IDENTITY else cam_from_rig * rig_from_world

    def keep_images(self, image_ids: Iterable[int]) -> Model:
        """These images, with only the frames, rigs and cameras that they need, and no points."""
        images = {i: self.images[i] for i in sorted(image_ids)}
        frames = {}
        for frame_id in sorted({image.frame_id for image in images.values()}):
            frame = self.frames[frame_id]
            data = tuple(item for item in frame.data if item[0][0] != CAMERA or item[1] in images)
            frames[frame_id] = replace(frame, data=data)
        rigs = {i: self.rigs[i] for i in sorted({frame.rig_id for frame in frames.values()})}
        used = {i for rig in rigs.values() for kind, i in rig.sensors if kind == CAMERA}
        return Model({i: self.cameras[i] for i in sorted(used)}, rigs, frames, images)


_IDENTITY = pycolmap.Rigid3d()
