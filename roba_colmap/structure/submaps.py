"""Submaps of images. Each is a small reconstruction, and they are stored as the parts of one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .bundle import Bundle
from .tracks import Tracks


@dataclass(frozen=True)
class Submaps:
    """Submap g has the views from `g * size` on. A smaller one repeats its first image, unseen."""

    bundle: Bundle  # A submap's unit of length is about its points' distance.
    track_offsets: np.ndarray  # (submaps + 1,) int64.
    size: int

    @property
    def members(self) -> np.ndarray:
        """(submaps, size) images."""
        return self.bundle.image_of_view.reshape(-1, self.size)

    @cached_property
    def lens_slot(self) -> np.ndarray:
        """(submaps, size) int32: which of its submap's cameras a member has."""
        cameras = self.bundle.graph.camera_of_image[self.members]
        order = np.argsort(cameras, axis=1)
        is_new = np.diff(np.take_along_axis(cameras, order, axis=1), prepend=-1) > 0
        slot = np.empty(cameras.shape, np.int32)
        np.put_along_axis(slot, order, np.cumsum(is_new, axis=1) - 1, axis=1)
        return slot

    @property
    def cameras(self) -> np.ndarray:
        """(submaps, slots) the camera in each slot. A submap with fewer repeats its first."""
        of_member = self.bundle.graph.camera_of_image[self.members]
        cameras = np.repeat(of_member[:, :1], self.lens_slot.max() + 1, axis=1)
        np.put_along_axis(cameras, self.lens_slot, of_member, axis=1)
        return cameras

    def keep_tracks(self, kept: np.ndarray) -> Submaps:
        """Only those in a (tracks,) mask."""
        tracks = self.bundle.tracks
        submap = np.repeat(np.arange(len(self.members)), np.diff(self.track_offsets))
        rows = tracks.of_observations(kept)
        lengths = tracks.lengths[kept]
        rest = Tracks.of(lengths, tracks.view[rows], tracks.keypoint[rows], submap[kept])
        model = replace(self.bundle, tracks=replace(rest, share=tracks.share[rows]))
        return Submaps(model, np.r_[0, np.cumsum(kept)][self.track_offsets], self.size)
