"""A COLMAP model as an immutable value.

Stages derive new models with `dataclasses.replace`, and share whatever they leave alone. That
includes pycolmap's cameras and poses, which are therefore copied before any change.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pycolmap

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


@dataclass(frozen=True)
class Points:
    ids: np.ndarray  # (points,) uint64.
    xyz: np.ndarray  # (points, 3) float64, in the world frame.
    colors: np.ndarray  # (points, 3) uint8.
    errors_px: np.ndarray  # (points,) float64 mean over the track; -1 if unknown.
    track_lengths: np.ndarray  # (points,) int64.
    observations: np.ndarray  # (observations, 2) uint32 image id and point2D index, track by track.

    @staticmethod
    def new(xyz: np.ndarray, track_lengths: np.ndarray, observations: np.ndarray) -> Points:
        """Black points, numbered from 1."""
        count = len(xyz)
        ids = np.arange(1, count + 1, dtype=np.uint64)
        black = np.zeros((count, 3), np.uint8)
        return Points(ids, xyz, black, np.full(count, -1.0), track_lengths, observations)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def point_of_observation(self) -> np.ndarray:
        """(observations,) indices into the points."""
        return np.repeat(np.arange(len(self)), self.track_lengths)

    def keep_points(self, kept: np.ndarray) -> Points:
        """Those in a mask."""
        by_point = self.ids, self.xyz, self.colors, self.errors_px, self.track_lengths
        ids, xyz, colors, errors_px, lengths = (array[kept] for array in by_point)
        observations = self.observations.compress(np.repeat(kept, self.track_lengths), axis=0)
        return Points(ids, xyz, colors, errors_px, lengths, observations)

    def split(self, part: np.ndarray, count: int) -> list[Points]:
        """By (points,) labels from 0 to below `count`, each numbered anew."""
        if count == 1:
            return [Points.new(self.xyz, self.track_lengths, self.observations)]
        order = np.argsort(part, kind="stable")
        stops = np.cumsum(np.bincount(part, None, count))
        rows = np.argsort(np.repeat(part, self.track_lengths), kind="stable")
        row_stops = np.cumsum(np.bincount(part, self.track_lengths, count)).astype(np.int64)
        xyz, lengths = (
            np.split(each[order], stops[:-1]) for each in (self.xyz, self.track_lengths)
        )
        return list(
            map(Points.new, xyz, lengths, np.split(self.observations[rows], row_stops[:-1]))
        )

    def keep_observations(self, kept: np.ndarray) -> Points:
        """Those in a mask. Every point stays, if perhaps with an empty track."""
        lengths = np.bincount(self.point_of_observation[kept], minlength=len(self))
        observations = self.observations.compress(kept, axis=0)
        return replace(self, track_lengths=lengths, observations=observations)


NO_POINTS = Points.new(np.empty((0, 3)), np.empty(0, np.int64), np.empty((0, 2), np.uint32))
NO_POINTS2D = np.empty((0, 2))


@dataclass(frozen=True)
class Model:
    """Everything by its id. Every image has a frame, and every frame a rig."""

    cameras: Mapping[int, pycolmap.Camera]
    rigs: Mapping[int, Rig]
    frames: Mapping[int, Frame]
    images: Mapping[int, Image]  # By ascending id, which is the order of all arrays over images.
    points: Points = NO_POINTS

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

    def with_points2D(self, points2D: Mapping[int, np.ndarray]) -> Model:
        """These images get other 2D points, so the model loses its points."""
        images = {i: replace(self.images[i], points2D=xy) for i, xy in points2D.items()}
        return replace(self, images={**self.images, **images}, points=NO_POINTS)


_IDENTITY = pycolmap.Rigid3d()
