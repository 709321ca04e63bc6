"""Which images were taken at once, and where their cameras sit in their rigs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.rotations import identities


@dataclass(frozen=True)
class Rigs:
    """A mount is a camera's place in a rig. A camera without a rig is one of its own."""

    frame_of_image: np.ndarray  # (images,) int32.
    mount_of_image: np.ndarray  # (images,)
    rig_of_mount: np.ndarray  # (mounts,) labels.
    is_reference: np.ndarray  # (mounts,) bool: it defines its rig's coordinates.
    is_alone: np.ndarray  # (mounts,) bool: its rig has no other sensor.
    cam_from_rig: np.ndarray  # (mounts, 3, 3); NaN if unknown.
    offsets: np.ndarray  # (mounts, 3) camera centres in the rig's frame; NaN if unknown.
    is_given: np.ndarray  # (mounts,) bool: the offset is the user's, and not our estimate.

    @property
    def are_trivial(self) -> bool:
        has_offsets = self.offsets[self.mount_of_image].any()
        return not has_offsets and np.bincount(self.frame_of_image).max() == 1

    @property
    def is_unplaced(self) -> np.ndarray:
        """(images,) bool: its camera's rotation within its rig is unknown."""
        return np.isnan(self.cam_from_rig[self.mount_of_image, 0, 0])

    def offsets_in_world(self, rig_from_world: np.ndarray) -> np.ndarray:
        """(images, 3) from the rig's origin to the camera. Unknown ones are zero."""
        offsets = np.nan_to_num(self.offsets)[self.mount_of_image]
        return np.einsum("nji,nj->ni", rig_from_world[self.frame_of_image], offsets)

    def any_in_frame(self, images: np.ndarray) -> np.ndarray:
        """(frames,) bool: it has an image in this mask."""
        return np.bincount(self.frame_of_image, images) > 0

    def scaled(self, mounts: np.ndarray | bool, factor: float) -> Rigs:
        """The offsets of those in a mask grow by this factor."""
        return replace(self, offsets=self.offsets * np.where(mounts, factor, 1.0).reshape(-1, 1))

    def with_own_rigs(self, images: np.ndarray, labels: np.ndarray) -> Rigs:
        """The images in a mask leave their mounts. Those with one label get a rig together."""
        rig = np.unique(labels[images], return_inverse=True)[1]
        count = int(rig.max(initial=-1)) + 1
        mount_of_image = self.mount_of_image.copy()
        mount_of_image[images] = len(self.offsets) + rig
        all_true = np.ones(count, bool)
        return Rigs(
            frame_of_image=self.frame_of_image,
            mount_of_image=mount_of_image,
            rig_of_mount=np.r_[self.rig_of_mount, self.rig_of_mount.max() + 1 + np.arange(count)],
            is_reference=np.r_[self.is_reference, all_true],
            is_alone=np.r_[self.is_alone, all_true],
            cam_from_rig=np.concatenate([self.cam_from_rig, identities(count)]),
            offsets=np.vstack([self.offsets, np.zeros((count, 3))]),
            is_given=np.r_[self.is_given, all_true],
        )
