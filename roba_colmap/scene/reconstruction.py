"""Cameras, rigs, poses and points, as far as they are known."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..kernels.points import MAX_ERROR_PX
from ..linalg.graphs import group_indices
from ..linalg.poses import Poses
from ..linalg.similarity import Similarity
from .camera import Camera
from .points import NO_POINTS, Points
from .rigs import Rigs


@dataclass(frozen=True)
class Reconstruction:
    """All reconstructions of one job share their images, and differ in which are registered."""

    names: list[str]  # Of the images.
    keypoints: Sequence[np.ndarray]  # For each image, the (n, 2) pixels that the tracks refer to.
    cameras: list[Camera]  # In the order of the view graph's lenses.
    camera_of_image: np.ndarray  # (images,) int32.
    estimated: np.ndarray  # (cameras, 8) bool: what self-calibration has freed. See `lenses.py`.
    rigs: Rigs
    registered: np.ndarray  # (images,) bool.
    rig_from_world: np.ndarray  # (frames, 3, 3); NaN if unknown.
    origins: np.ndarray  # (frames, 3) of the rigs, in the world; NaN if unknown.
    is_metric: np.ndarray  # (frames,) bool: the given offsets within rigs set the scale there.
    points: Points = NO_POINTS  # Only registered images see them.

    @property
    def num_images(self) -> int:
        return len(self.names)

    @property
    def frame_of_image(self) -> np.ndarray:
        return self.rigs.frame_of_image

    @property
    def image_of_observation(self) -> np.ndarray:
        return self.points.observations[:, 0].view(np.int32)

    @cached_property
    def cam_from_world(self) -> np.ndarray:
        """(images, 3, 3)"""
        cam_from_rig = self.rigs.cam_from_rig[self.rigs.mount_of_image]
        return cam_from_rig @ self.rig_from_world[self.frame_of_image]

    @cached_property
    def centres(self) -> np.ndarray:
        """(images, 3) of the cameras; NaN if unknown or not registered."""
        rigs = self.rigs
        known = self.registered & np.isfinite(rigs.offsets[rigs.mount_of_image, 0])
        centres = self.origins[self.frame_of_image] + rigs.offsets_in_world(self.rig_from_world)
        return np.where(known[:, None], centres, np.nan)

    @cached_property
    def num_observations(self) -> np.ndarray:
        """(images,)"""
        return np.bincount(self.image_of_observation, minlength=self.num_images)

    @property
    def poses(self) -> Poses:
        """Of the frames."""
        return Poses(self.rig_from_world, self.origins)

    @property
    def is_placed(self) -> np.ndarray:
        """(frames,) bool: it has a position."""
        return np.isfinite(self.origins[:, 0])

    @property
    def has_rotations(self) -> bool:
        return bool(np.isfinite(self.rig_from_world).all())

    @cached_property
    def has_centres(self) -> bool:
        """They must differ, and be known for all images, or with tracks for all that have one."""
        origins = self.origins[self.is_placed]
        needed = self.centres[self.num_observations > 0 if self.has_tracks else self.registered]
        return bool(np.isfinite(needed).all() and len(origins) and np.ptp(origins, axis=0).any())

    @property
    def has_tracks(self) -> bool:
        return bool(len(self.points.observations))

    @cached_property
    def errors_px(self) -> np.ndarray:
        """(observations,) as COLMAP measures them; NaN behind a camera or without a position."""
        errors_px = np.full(len(self.points.observations), np.nan)
        for rows, camera, in_camera, pixels in self.views(self.points.xyz):
            errors_px[rows] = camera.errors_px(in_camera, pixels)
        return errors_px

    @cached_property
    def point_errors_px(self) -> np.ndarray:
        """(points,) the mean error of each one's track, or -1 if that is unknown."""
        lengths = self.points.track_lengths
        totals = np.bincount(self.points.point_of_observation, self.errors_px, len(lengths))
        return np.where(np.isfinite(totals) & (lengths > 0), totals / np.maximum(lengths, 1), -1.0)

    @property
    def fits_its_points(self) -> np.ndarray:
        """(frames,) bool: most of its observations fit."""
        frames = self.frame_of_image[self.image_of_observation]
        votes = np.where(self.errors_px <= MAX_ERROR_PX, 1, -1)
        return np.bincount(frames, votes, len(self.origins)) > 0

    @property
    def num_fitting(self) -> float:
        """A smooth count of the observations that are within a pixel of their points."""
        return float(np.nansum(1.0 / (1.0 + self.errors_px**2)))

    @property
    def mean_error_px(self) -> float | None:
        """COLMAP's mean reprojection error."""
        known = self.point_errors_px[self.point_errors_px >= 0.0]
        return float(known.mean()) if len(known) else None

    def views(self, xyz: np.ndarray) -> Iterator[tuple[np.ndarray, Camera, np.ndarray, np.ndarray]]:
        """Each image's observations, its camera, their points in that camera, and their keypoints.

        `xyz` is (..., points, 3): one place of each point, or several.
        """
        point = self.points.point_of_observation
        rows_by_image = group_indices(self.image_of_observation)
        for image in np.flatnonzero(self.num_observations).tolist():
            rows = rows_by_image[image]
            offsets = xyz.take(point[rows], axis=-2).reshape(-1, 3) - self.centres[image]
            pixels = self.keypoints[image].take(self.points.observations[rows, 1], axis=0)
            yield rows, self.camera_of(image), offsets @ self.cam_from_world[image].T, pixels

    def camera_of(self, image: int) -> Camera:
        return self.cameras[self.camera_of_image[image]]

    def names_of(self, images: np.ndarray) -> list[str]:
        """Of those in a mask."""
        return [self.names[image] for image in np.flatnonzero(images)]

    def unposed(self) -> Reconstruction:
        """All images, with their cameras and rigs, and nothing else."""
        count = int(self.frame_of_image.max()) + 1
        return replace(
            self,
            registered=np.ones(self.num_images, bool),
            rig_from_world=np.full((count, 3, 3), np.nan),
            origins=np.full((count, 3), np.nan),
            is_metric=np.zeros(count, bool),
            points=NO_POINTS,
        )

    def without_positions(self, images: np.ndarray) -> Reconstruction:
        """The frames of those in a mask lose their positions, but stay in the tracks."""
        frames = self.rigs.any_in_frame(images)
        return replace(self, origins=np.where(frames[:, None], np.nan, self.origins))

    def with_xyz(self, xyz: np.ndarray) -> Reconstruction:
        return replace(self, points=replace(self.points, xyz=xyz))

    def keep_images(self, images: np.ndarray, points: Points) -> Reconstruction:
        """Only those in a mask stay registered, with these points."""
        frames = self.rigs.any_in_frame(images)
        origins = np.where(frames[:, None], self.origins, np.nan)
        is_metric = self.is_metric & frames
        return replace(self, registered=images, origins=origins, is_metric=is_metric, points=points)

    def moved(
        self, new_from_old: Sequence[Similarity], part: np.ndarray | None = None
    ) -> Reconstruction:
        """Each of the (frames,) labels has a similarity. It moves the part's points too.

        The offsets within rigs stay as they are.
        """
        part = np.zeros(len(self.origins), int) if part is None else part
        scales, turns, shifts = map(np.array, zip(*new_from_old, strict=True))

        def apply(xyz: np.ndarray, labels: np.ndarray) -> np.ndarray:
            turned = np.einsum("nij,nj->ni", turns[labels], xyz)
            return scales[labels, None] * turned + shifts[labels]

        # A point without a track goes with the largest part.
        part_of_image = part[self.frame_of_image]
        part_of_point = np.full(
            len(self.points), np.bincount(part_of_image, self.registered).argmax()
        )
        part_of_point[self.points.point_of_observation] = part_of_image[self.image_of_observation]
        return replace(
            self.with_xyz(apply(self.points.xyz, part_of_point)),
            rig_from_world=self.rig_from_world @ turns[part].mT,
            origins=apply(self.origins, part),
        )


def merged(models: Sequence[Reconstruction]) -> Reconstruction:
    """The points are numbered anew. Of a frame or mount that two have, the first one's wins."""
    first = models[0]
    if len(models) == 1:
        return first
    rig_from_world = first.rig_from_world.copy()
    origins = first.origins.copy()
    offsets = first.rigs.offsets.copy()
    for model in reversed(models):
        frames = model.frame_of_image[model.registered]
        mounts = model.rigs.mount_of_image[model.registered]
        rig_from_world[frames] = model.rig_from_world[frames]
        origins[frames] = model.origins[frames]
        offsets[mounts] = model.rigs.offsets[mounts]
    xyz, lengths, observations = (
        np.concatenate([getattr(model.points, name) for model in models])
        for name in ("xyz", "track_lengths", "observations")
    )
    return replace(
        first,
        rigs=replace(first.rigs, offsets=offsets),
        registered=np.any([model.registered for model in models], axis=0),
        rig_from_world=rig_from_world,
        origins=origins,
        is_metric=np.any([model.is_metric for model in models], axis=0),
        points=Points.new(xyz, lengths, observations),
    )
