"""What a job has read, under COLMAP's ids. It gives the results those ids back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pycolmap

from ..scene.camera import Camera
from ..scene.reconstruction import Reconstruction
from .assembly import reassemble
from .camera import ColmapCamera, colmap_camera
from .conversion import camera_ids_of, colmap_poses, mounts_of, reconstruction_of
from .matches import Matches
from .model import CAMERA, Frame, Model, Rig


@dataclass(frozen=True)
class Source:
    model: Model  # All the job's images, with any poses and points that they came with.
    reconstruction: Reconstruction  # The same, in arrays.
    matches: Matches
    label: Path  # Where the matches came from.
    given: Model | None = None  # A result keeps all its rigs and cameras, even idle ones.
    # By image id, other cameras than the model's, in whose pixels the keypoints still are.
    keypoint_cameras: Mapping[int, pycolmap.Camera] | None = None
    declared_cameras: list[Camera] | None = None  # Where those are not the model's own.
    num_position_priors: int = 0
    num_images_only_in_database: int = 0

    @staticmethod
    def of(model: Model, matches: Matches, label: Path) -> "Source":
        return Source(model, reconstruction_of(model), matches, label)

    @property
    def declared(self) -> Reconstruction:
        """What a mapper would start from."""
        model = self.reconstruction.unposed()
        return replace(model, cameras=self.declared_cameras or model.cameras)

    @cached_property
    def _image_ids(self) -> np.ndarray:
        return np.array(list(self.model.images), np.uint32)

    @cached_property
    def _camera_ids(self) -> list[int]:
        return camera_ids_of(self.model)

    @cached_property
    def _mounts(self) -> list[tuple[int, int]]:
        return mounts_of(self.model)

    def cameras_of_keypoints(self) -> tuple[list[Camera], np.ndarray]:
        """The `keypoint_cameras`, and the (images,) index of each image's."""
        assert self.keypoint_cameras
        any_camera = next(iter(self.keypoint_cameras.values()))
        cameras = [self.keypoint_cameras.get(i, any_camera) for i in self.model.images]
        used = [camera.camera_id for camera in cameras]
        _, first_use, index = np.unique(used, return_index=True, return_inverse=True)
        return [ColmapCamera(cameras[image]) for image in first_use], index.astype(np.int32)

    def camera_ids(self, result: Reconstruction) -> list[int]:
        """Those that self-calibration has split off get the next free ones."""
        first_free = max(self.model.cameras) + 1
        num_new = len(result.cameras) - len(self._camera_ids)
        return [*self._camera_ids, *range(first_free, first_free + num_new)]

    def model_of(self, result: Reconstruction) -> Model:
        """With the registered images. What the job has left alone comes back bit for bit."""
        images = np.flatnonzero(result.registered)
        model = self._with_own_rigs(self._with_mounts(result), result)
        whole, model = model, model.keep_images(self._image_ids[images].tolist())
        if self.given:
            rigs = {i: whole.rigs[i] for i in sorted({*model.rigs, *self.given.rigs})}
            cameras = {i: whole.cameras[i] for i in sorted({*model.cameras, *self.given.cameras})}
            model = replace(model, rigs=rigs, cameras=cameras)
        model = self._with_poses(self._with_cameras(model, result), result)

        observations = result.points.observations.copy()
        observations[:, 0] = self._image_ids[result.image_of_observation]
        points = replace(result.points, errors_px=result.point_errors_px, observations=observations)
        by_id = zip(model.images.items(), images.tolist(), strict=True)
        seen = {i: replace(image, points2D=result.keypoints[index]) for (i, image), index in by_id}
        return replace(model, images=seen, points=points)

    def _with_mounts(self, result: Reconstruction) -> Model:
        before = self.reconstruction.rigs
        count = len(self._mounts)
        rotations = result.rigs.cam_from_rig[:count]
        offsets = result.rigs.offsets[:count]
        changed = _differ(rotations, before.cam_from_rig) | _differ(offsets, before.offsets)
        changed = np.flatnonzero(changed & np.isfinite(rotations[:, 0, 0]))
        rigs = dict(self.model.rigs)
        for mount, pose in zip(
            changed, colmap_poses(rotations[changed], offsets[changed]), strict=True
        ):
            rig_id, camera_id = self._mounts[mount]
            poses = {**rigs[rig_id].sensor_from_rig, (CAMERA, camera_id): pose}
            rigs[rig_id] = replace(rigs[rig_id], sensor_from_rig=poses)
        return replace(self.model, rigs=rigs)

    def _with_own_rigs(self, model: Model, result: Reconstruction) -> Model:
        """Cameras that nothing has tied to their rigs leave them."""
        before = self.reconstruction
        has_left = before.rigs.is_unplaced & result.rigs.is_reference[result.rigs.mount_of_image]
        if not has_left.any():
            return model
        gone = {(CAMERA, self._camera_ids[camera]) for camera in before.camera_of_image[has_left]}
        rigs = {
            i: Rig(rig.reference, {s: p for s, p in rig.sensor_from_rig.items() if s not in gone})
            for i, rig in model.rigs.items()
        }
        return reassemble(model, rigs)

    def _with_cameras(self, model: Model, result: Reconstruction) -> Model:
        """A camera that was split off gets a rig of its own."""
        cameras = dict(model.cameras)
        rigs = dict(model.rigs)
        frames = dict(model.frames)
        images = dict(model.images)
        camera_ids = self.camera_ids(result)
        first_rig_id = max(*self.model.rigs, *model.rigs) + 1
        indices = result.camera_of_image[result.registered].tolist()
        for index in set(indices):
            cameras[camera_ids[index]] = colmap_camera(result.cameras[index], camera_ids[index])
        for (image_id, image), index in zip(model.images.items(), indices, strict=True):
            if index >= len(self._camera_ids):
                sensor = CAMERA, camera_ids[index]
                rig_id = first_rig_id + index - len(self._camera_ids)
                rigs[rig_id] = Rig(sensor)
                frames[image.frame_id] = Frame(rig_id, None, ((sensor, image_id),))
                images[image_id] = replace(image, camera_id=camera_ids[index])
        split = Model(cameras, rigs, frames, images)
        return split if self.given else split.keep_images(images)

    def _with_poses(self, model: Model, result: Reconstruction) -> Model:
        before = self.reconstruction
        new, old = (each.frame_of_image[result.registered] for each in (result, before))
        rotations = result.rig_from_world[new]
        origins = result.origins[new]
        moved = _differ(rotations, before.rig_from_world[old]) | _differ(
            origins, before.origins[old]
        )
        frames = dict(model.frames)
        poses = colmap_poses(rotations, origins)
        for image, pose, has_moved in zip(model.images.values(), poses, moved, strict=True):
            frame = frames[image.frame_id]
            if has_moved or frame.rig_from_world is None:
                frames[image.frame_id] = Frame(frame.rig_id, pose, frame.data)
        return replace(model, frames=frames)


def _differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(n,) bool for (n, ...) arrays, in which NaN equals NaN."""
    same = (first == second) | (np.isnan(first) & np.isnan(second))
    return ~same.reshape(len(same), -1).all(axis=1)
