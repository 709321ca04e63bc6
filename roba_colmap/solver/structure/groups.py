"""Groups of images. Each is a small reconstruction, and they are stored as the parts of one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .reconstruction import Reconstruction


@dataclass(frozen=True)
class Groups:
    """Group g has the views from `g * size` on. A smaller group repeats its first image, unseen."""

    reconstruction: Reconstruction  # A group's unit of length is about its points' distance.
    track_offsets: np.ndarray  # (groups + 1,) int64.
    lens_slot: np.ndarray  # (groups, size) int32: which of its group's cameras a member has.

    @property
    def size(self) -> int:
        return self.lens_slot.shape[1]

    @property
    def members(self) -> np.ndarray:
        """(groups, size) images."""
        return self.reconstruction.image_of_view.reshape(-1, self.size)

    @property
    def cameras(self) -> np.ndarray:
        """(groups, slots) the camera in each slot. A group with fewer repeats its first."""
        of_member = self.reconstruction.graph.camera_of_image[self.members]
        cameras = np.repeat(of_member[:, :1], self.lens_slot.max() + 1, axis=1)
        np.put_along_axis(cameras, self.lens_slot, of_member, axis=1)
        return cameras

    def log_residuals(self) -> np.ndarray:
        """(cameras,) the mean logarithm of their views' median errors, or 0 without any."""
        model = self.reconstruction
        seeing = model.num_observations > 0
        cameras = model.graph.camera_of_image[model.image_of_view[seeing]]
        count = len(model.graph.lenses.params)
        totals = np.bincount(cameras, np.log(model.median_px[seeing]), count)
        return totals / np.maximum(np.bincount(cameras, minlength=count), 1)
