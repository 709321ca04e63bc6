"""Gather images that were placed one by one into the frames of their rigs.

Each set of images that pairs join has its own origin and unit. The images of one frame tie those
together, and tell the unknown offsets. The known offsets tell the unit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .. import tuning
from ..linalg.graphs import group_indices, group_means
from ..linalg.robust import fit_robustly, robust_weights
from ..problem.normal_equations import multiply
from ..problem.parameters import Parameters
from ..structure.centres import Centres
from ..structure.reconstruction import Reconstruction
from ..terms.reprojection import ReducedTracks, ReprojectionTerm


@dataclass(frozen=True)
class Placement:
    """Where the frames and their cameras stand, in the world."""

    centres: np.ndarray  # (frames, 3) rig origins.
    frame_of_image: np.ndarray  # (images,) int32.
    offsets: np.ndarray  # (images, 3) from the rig's origin to the camera.
    is_given: np.ndarray  # (images,) bool: the offset is the user's, and not our estimate.

    @staticmethod
    def of_images(centres: np.ndarray) -> Placement:
        """Each image is its own frame."""
        frames = np.arange(len(centres), dtype=np.int32)
        return Placement(centres, frames, np.zeros_like(centres), np.ones(len(centres), bool))

    @property
    def camera_centres(self) -> np.ndarray:
        return self.centres[self.frame_of_image] + self.offsets


@dataclass(frozen=True)
class Mounts:
    """Where the cameras sit in their rigs."""

    frame_of_image: np.ndarray  # (images,) int32.
    mount_of_image: np.ndarray  # (images,) indices into `offsets`.
    offsets: np.ndarray  # (mounts, 3) camera centres in the rig's frame; NaN if unknown.
    is_given: np.ndarray  # (mounts,) bool: the offset is the user's, and not our estimate.

    @property
    def are_trivial(self) -> bool:
        return not self.offsets.any() and np.bincount(self.frame_of_image).max() == 1

    def offsets_in_world(self, rig_from_world: np.ndarray) -> np.ndarray:
        """(images, 3). Unknown ones are zero."""
        offsets = np.nan_to_num(self.offsets)[self.mount_of_image]
        return np.einsum("nji,nj->ni", rig_from_world[self.frame_of_image], offsets)

    def place(self, rig_from_world: np.ndarray, camera_centres: np.ndarray) -> Placement:
        """Each frame where its cameras put it on average. Their centres may be NaN."""
        offsets = self.offsets_in_world(rig_from_world)
        known = np.isfinite(camera_centres[:, 0])
        centres = np.zeros((len(rig_from_world), 3))
        origins = np.nan_to_num(camera_centres - offsets)
        centres[self.frame_of_image] = group_means(self.frame_of_image, origins, known)
        return Placement(centres, self.frame_of_image, offsets, self.is_given[self.mount_of_image])


def offsets_fix_scale(
    model: Reconstruction, placement: Placement, offsets: np.ndarray, part: np.ndarray
) -> np.ndarray:
    """(frames,) bool: in their `part`, the observations would visibly move without these offsets.

    `offsets` is (images, 3): all of the placement's, or some of them.
    """
    if not offsets.any():
        return np.zeros(len(part), bool)
    part_of_image = part[placement.frame_of_image]
    alone = Placement.of_images(placement.camera_centres)
    everything = np.ones(offsets.shape, bool)
    parameters = Parameters(Centres(alone.centres, everything, part_of_image, everything[:, 0]))
    linearization = ReprojectionTerm(model, alone.frame_of_image, alone.offsets).linearize(
        parameters
    )
    quadratic = cast(ReducedTracks, linearization.quadratic)
    forces = multiply([quadratic], offsets.ravel()).reshape(-1, 3) / quadratic.arrays.weight
    squares_px = np.bincount(part_of_image, np.vecdot(forces, offsets), len(part))
    counts = np.bincount(part_of_image, model.num_observations, len(part))
    are_visible = squares_px > tuning.MIN_OFFSET_PX**2 * counts

    def spread(positions: np.ndarray) -> np.ndarray:
        gaps = positions - group_means(part_of_image, positions, np.ones(len(positions)))
        return np.bincount(part_of_image, np.vecdot(gaps, gaps), len(part))

    # A rig that turns on the spot could only shrink as a whole, which no observation shows.
    on_the_spot = spread(offsets) > spread(placement.centres[placement.frame_of_image])
    return (are_visible | on_the_spot)[part]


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
    centres = centres.copy()
    placed = np.isfinite(centres[:, 0])
    for images in sorted(group_indices(component), key=len, reverse=True):
        images = images[placed[images]]
        frames = mounts.frame_of_image[images]
        if len(np.unique(frames)) < len(images):
            own = replace(
                mounts, frame_of_image=frames, mount_of_image=mounts.mount_of_image[images]
            )
            offsets, centres[images] = _fit(own, rig_from_world, centres[images], part[images])
            mounts = replace(mounts, offsets=offsets)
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

    def weighted(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        roots = np.repeat(np.sqrt(weights), 3)
        return roots[:, None] * rows.reshape(len(roots), -1), roots * gaps.ravel()

    def fit(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = -np.linalg.lstsq(*weighted(weights), rcond=1e-6)[0]
        return x, np.linalg.norm(rows @ x + gaps, axis=1)

    x, misses = fit_robustly(fit, np.ones(len(others)))

    # Where the offsets drown in the noise, the unit need only keep them there.
    matrix, weighted_gaps = weighted(robust_weights(misses))
    rest = matrix[:, 1:]
    targets = np.column_stack([matrix[:, 0], weighted_gaps])
    follows = np.linalg.lstsq(rest, targets, rcond=1e-6)[0]
    own_effect = np.linalg.norm(targets[:, 0] - rest @ follows[:, 0]) / np.sqrt(len(others))
    deviation = np.median(misses) / (own_effect + 1e-300)
    unit = x[0] if x[0] > deviation > 0 else min(abs(x[0]) + deviation / 10, 1.0) or 1.0
    x[1:] = -follows @ (unit, 1.0)
    offsets = mounts.offsets.copy()
    stop = 1 + 3 * len(unknown)
    offsets[unknown] = x[1:stop].reshape(-1, 3) / unit
    return offsets, (centres + blocks[2] @ x[stop:]) / unit
