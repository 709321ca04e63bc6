"""Gather images that were placed one by one into the frames of their rigs.

Each set of images that pairs join has its own origin and unit. The images of one frame tie those
together, and tell the unknown offsets. The known offsets tell the unit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..linalg.graphs import group_indices, group_means
from ..linalg.robust import fit_robustly, robust_weights
from ..optim.normal_equations import multiply
from ..optim.parameters import Parameters
from ..scene.reconstruction import Reconstruction
from ..scene.rigs import Rigs
from ..support.messages import warn
from .blocks import Centres
from .bundle import Bundle
from .terms.reduced_tracks import ReducedTracks
from .terms.reprojection import ReprojectionTerm

# Offsets within rigs fix the scale if leaving them out would move the observations by this much.
_MIN_OFFSET_PX = 1.0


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

    @staticmethod
    def of_rigs(rigs: Rigs, rig_from_world: np.ndarray, camera_centres: np.ndarray) -> Placement:
        """Each frame where its cameras put it on average. Their centres may be NaN."""
        frames = rigs.frame_of_image
        offsets = rigs.offsets_in_world(rig_from_world)
        known = np.isfinite(camera_centres[:, 0])
        centres = np.zeros((len(rig_from_world), 3))
        centres[frames] = group_means(frames, np.nan_to_num(camera_centres - offsets), known)
        return Placement(centres, frames, offsets, rigs.is_given[rigs.mount_of_image])

    @property
    def camera_centres(self) -> np.ndarray:
        return self.centres[self.frame_of_image] + self.offsets


def offsets_fix_scale(
    model: Bundle, placement: Placement, offsets: np.ndarray, part: np.ndarray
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
    forces = multiply([quadratic], offsets.ravel()).reshape(-1, 3) / quadratic.weight
    squares_px = np.bincount(part_of_image, np.vecdot(forces, offsets), len(part))
    counts = np.bincount(part_of_image, model.num_observations, len(part))
    are_visible = squares_px > _MIN_OFFSET_PX**2 * counts

    def spread(positions: np.ndarray) -> np.ndarray:
        gaps = positions - group_means(part_of_image, positions, np.ones(len(positions)))
        return np.bincount(part_of_image, np.vecdot(gaps, gaps), len(part))

    # A rig that turns on the spot could only shrink as a whole, which no observation shows.
    on_the_spot = spread(offsets) > spread(placement.centres[placement.frame_of_image])
    return (are_visible | on_the_spot)[part]


def assemble_rigs(
    rigs: Rigs,
    rig_from_world: np.ndarray,
    centres: np.ndarray,
    part: np.ndarray,
    component: np.ndarray,
) -> tuple[Rigs, np.ndarray]:
    """The rigs with the offsets that could be found, and (images, 3) centres in their unit.

    `part` labels the images that pairs join, and `component` those that pairs and frames join.
    """
    centres = centres.copy()
    placed = np.isfinite(centres[:, 0])
    for images in sorted(group_indices(component), key=len, reverse=True):
        images = images[placed[images]]
        frames = rigs.frame_of_image[images]
        if len(np.unique(frames)) < len(images):
            own = replace(rigs, frame_of_image=frames, mount_of_image=rigs.mount_of_image[images])
            offsets, centres[images] = _fit(own, rig_from_world, centres[images], part[images])
            rigs = replace(rigs, offsets=offsets)
    return rigs, centres


def _fit(
    rigs: Rigs, rig_from_world: np.ndarray, centres: np.ndarray, part: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Every image of a frame must put its origin at the same place. That is linear."""
    _, part, sizes = np.unique(part, return_inverse=True, return_counts=True)
    _, first, frame = np.unique(rigs.frame_of_image, return_index=True, return_inverse=True)
    unknown = np.intersect1d(np.flatnonzero(np.isnan(rigs.offsets[:, 0])), rigs.mount_of_image)

    # The unknowns: the known offsets' unit, the other offsets, each lesser part's shift and growth.
    mounted = rigs.mount_of_image[:, None] == unknown
    lesser = part[:, None] == np.delete(np.arange(len(sizes)), sizes.argmax())
    similarity = np.dstack([np.tile(np.eye(3), (len(centres), 1, 1)), centres])
    blocks = [
        -rigs.offsets_in_world(rig_from_world)[:, :, None],
        -np.einsum("nji,nk->nikj", rig_from_world[rigs.frame_of_image], mounted),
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
    offsets = rigs.offsets.copy()
    stop = 1 + 3 * len(unknown)
    offsets[unknown] = x[1:stop].reshape(-1, 3) / unit
    return offsets, (centres + blocks[2] @ x[stop:]) / unit


def with_all_offsets(model: Reconstruction) -> Reconstruction:
    """A camera whose offset is still unknown is put at the origin of its rig."""
    rigs = model.rigs
    unknown = np.isnan(rigs.offsets[rigs.mount_of_image, 0])
    for camera in np.unique(model.camera_of_image[unknown]):
        warn(f"{model.cameras[camera]} sees no point, so it is put at the origin of its rig")
    return replace(model, rigs=replace(rigs, offsets=np.nan_to_num(rigs.offsets)))
