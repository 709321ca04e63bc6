"""Gather images that were placed one by one into the frames of their rigs.

Each set of images that pairs join has its own origin and unit. The images of one frame tie those
together, and tell the unknown offsets. The known offsets tell the unit.
"""

from dataclasses import dataclass

import numpy as np

from .. import tuning
from ..linalg.graphs import group_indices, group_means
from .adjustment import Placement


@dataclass(frozen=True)
class Mounts:
    """Where the cameras sit in their rigs."""

    frame_of_image: np.ndarray  # (images,) int32.
    mount_of_image: np.ndarray  # (images,) indices into `offsets`.
    offsets: np.ndarray  # (mounts, 3) camera centres in the rig's frame; NaN if unknown.

    @property
    def are_trivial(self) -> bool:
        return not self.offsets.any() and np.bincount(self.frame_of_image).max() == 1

    def offsets_in_world(self, rig_from_world: np.ndarray) -> np.ndarray:
        """(images, 3). Unknown ones are zero."""
        offsets = np.nan_to_num(self.offsets)[self.mount_of_image]
        return np.einsum("nji,nj->ni", rig_from_world[self.frame_of_image], offsets)

    def place(self, rig_from_world: np.ndarray, camera_centres: np.ndarray) -> Placement:
        """Each frame where its cameras put it on average. Their centres may be NaN."""
        offsets, known = self.offsets_in_world(rig_from_world), np.isfinite(camera_centres[:, 0])
        centres = np.zeros((len(rig_from_world), 3))
        origins = np.nan_to_num(camera_centres - offsets)
        centres[self.frame_of_image] = group_means(self.frame_of_image, origins, known)
        return Placement(centres, self.frame_of_image, offsets)


def assemble_rigs(
    mounts: Mounts,
    rig_from_world: np.ndarray,
    centres: np.ndarray,
    part: np.ndarray,
    component: np.ndarray,
) -> tuple[Mounts, np.ndarray]:
    """The mounts with the offsets that could be found, and (images, 3) centres in their unit.

    `part` labels the images that pairs join, and `component` those that pairs and frames join.
    """
    centres, placed = centres.copy(), np.isfinite(centres[:, 0])
    for images in sorted(group_indices(component), key=len, reverse=True):
        images = images[placed[images]]
        frames = mounts.frame_of_image[images]
        if len(np.unique(frames)) < len(images):
            own = Mounts(frames, mounts.mount_of_image[images], mounts.offsets)
            offsets, centres[images] = _fit(own, rig_from_world, centres[images], part[images])
            mounts = Mounts(mounts.frame_of_image, mounts.mount_of_image, offsets)
    return mounts, centres


def _fit(
    mounts: Mounts, rig_from_world: np.ndarray, centres: np.ndarray, part: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Every image of a frame must put its origin at the same place. That is linear."""
    _, part, sizes = np.unique(part, return_inverse=True, return_counts=True)
    _, first, frame = np.unique(mounts.frame_of_image, return_index=True, return_inverse=True)
    unknown = np.intersect1d(np.flatnonzero(np.isnan(mounts.offsets[:, 0])), mounts.mount_of_image)

    # The unknowns: the known offsets' unit, the other offsets, each lesser part's shift and growth.
    mounted = mounts.mount_of_image[:, None] == unknown
    lesser = part[:, None] == np.delete(np.arange(len(sizes)), sizes.argmax())
    similarity = np.dstack([np.tile(np.eye(3), (len(centres), 1, 1)), centres])
    blocks = [
        -mounts.offsets_in_world(rig_from_world)[:, :, None],
        -np.einsum("nji,nk->nikj", rig_from_world[mounts.frame_of_image], mounted),
        np.einsum("nij,nk->nikj", similarity, lesser),
    ]
    blocks = [block.reshape(len(centres), 3, -1) for block in blocks]
    others = np.flatnonzero(first[frame] != np.arange(len(frame)))
    rows, gaps = (
        each[others] - each[first[frame[others]]] for each in (np.dstack(blocks), centres)
    )

    weights = np.ones(len(others))
    for _ in range(tuning.NUM_RIG_ITERATIONS):
        weighted = (rows * weights[:, None, None]).reshape(-1, rows.shape[2])
        x = np.linalg.lstsq(weighted, -(gaps * weights[:, None]).ravel(), rcond=1e-6)[0]
        misses = np.linalg.norm(rows @ x + gaps, axis=1)
        weights = 1.0 / np.hypot(1.0, misses / (2 * np.median(misses) + 1e-12))

    # Where the offsets drown in the noise, the unit need only keep them there.
    rest, targets = (
        weighted[:, 1:],
        np.column_stack([weighted[:, 0], (gaps * weights[:, None]).ravel()]),
    )
    follows = np.linalg.lstsq(rest, targets, rcond=1e-6)[0]
    own_effect = np.linalg.norm(targets[:, 0] - rest @ follows[:, 0]) / np.sqrt(len(others))
    deviation = np.median(misses) / (own_effect + 1e-300)
    unit = x[0] if x[0] > deviation > 0 else min(abs(x[0]) + deviation / 10, 1.0) or 1.0
    x[1:] = -follows @ (unit, 1.0)
    offsets, stop = mounts.offsets.copy(), 1 + 3 * len(unknown)
    offsets[unknown] = x[1:stop].reshape(-1, 3) / unit
    return offsets, (centres + blocks[2] @ x[stop:]) / unit
