"""The matches that a hypothesis predicts across a cut, against those that were found.

Each image's points are split into patches. A patch that is matched on its own side of the cut
should also be matched on the other, if a camera there has it in view from a viewpoint that is no
further away. Where only a duplicate object is matched, and not its surroundings, the hypothesis is
false. Only verified pairs are counted, as the others may never have been tried.

Missing matches as evidence go back to Zach, Irschara and Bischof, "What Can Missing Correspondences
Tell Us About 3D Structure and Motion?", CVPR 2008.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...scene.view_graph import ViewGraph

# A patch has at least this many points, so that a true pair rarely misses all of them.
_MIN_PATCH_POINTS = 8
_MAX_PATCH_GRID = 12
# A patch should be matched from any viewpoint up to this share as far as one that does match it.
_MAX_REACH_SHARE = 0.9
# A missing patch counts less and less beyond this change of viewpoint, which is about 20°.
_TELLING_CHANGE = 0.35
# The prior share of found patches counts as this many patches.
_NUM_PRIOR_PATCHES = 10
# A true join finds about the first share of its patches. One that finds under the second is false.
PRIOR_FOUND_SHARE = 0.85
REFUTED_SHARE = 0.35


@dataclass(frozen=True)
class Patches:
    """What each pair makes of the patches of its two images."""

    pairs: np.ndarray  # (pairs, 2) images.
    # (pairs, 2, patches) the change of viewpoint, which is the baseline over the patch's distance.
    # It is infinite if the other image does not have the patch in view.
    change: np.ndarray
    matched: np.ndarray  # (pairs, 2, patches) bool.

    @staticmethod
    def of(
        graph: ViewGraph, cam_from_world: np.ndarray, centres: np.ndarray, points: np.ndarray
    ) -> Patches:
        """The pairs must agree with the poses. `points` has each keypoint's, or NaN."""
        patch_of_keypoint, xyz = _split_into_patches(graph, points)
        patch = patch_of_keypoint[graph.matched_keypoints()]
        pair = np.repeat(np.arange(len(graph.pairs)), graph.num_matches)
        matched = np.zeros((len(graph.pairs), 2, xyz.shape[1] + 1), bool)  # The last is for -1.
        matched[pair[:, None], [0, 1], patch] = True
        return Patches(
            graph.pairs, _changes(graph, cam_from_world, centres, xyz), matched[..., :-1]
        )

    @cached_property
    def _ends_by_image(self) -> np.ndarray:
        return np.argsort(self.pairs.ravel(), kind="stable")

    @cached_property
    def _matched_at(self) -> np.ndarray:
        """(ends, patches) the change of viewpoint where the patch is matched, and else zero."""
        is_seen = self.matched & np.isfinite(self.change)
        return np.where(is_seen, self.change, 0.0).reshape(2 * len(self.pairs), -1)

    def found_share(self, side: np.ndarray, prior_share: float) -> float:
        """Of the patches that should be matched across the cut around an (images,) mask.

        It is that of the side which misses more. With few such patches it is near the prior.
        """
        crossing = np.diff(side[self.pairs])[:, 0]
        image = self.pairs.ravel()
        is_near = np.bincount(image, crossing.repeat(2), len(side)) > 0

        # Each pair has two ends, and those of one image are reduced together.
        ends = self._ends_by_image[is_near[image[self._ends_by_image]]]
        across = ends[crossing[ends // 2]]
        starts, starts_across = (
            np.flatnonzero(np.diff(image[each], prepend=-1)) for each in (ends, across)
        )
        matched_at = self._matched_at[ends]
        matched_at[crossing[ends // 2]] = 0.0
        reach = np.maximum.reduceat(matched_at, starts)
        nearest = np.minimum.reduceat(self.change[across // 2, across % 2], starts_across)
        found = np.logical_or.reduceat(self.matched[across // 2, across % 2], starts_across)

        # From afar, true pairs miss much too: surfaces look different, or are hidden.
        worth = np.exp(-((nearest / _TELLING_CHANGE) ** 2))
        expected = worth * (nearest <= _MAX_REACH_SHARE * reach)
        num_expected = np.bincount(side[is_near], expected.sum(axis=1), 2)
        num_found = np.bincount(side[is_near], np.sum(expected * found, axis=1), 2)
        prior = _NUM_PRIOR_PATCHES
        return float(np.min((num_found + prior_share * prior) / (num_expected + prior)))


def _split_into_patches(graph: ViewGraph, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(keypoints,) patches or -1, and (images, patches, 3) one point of each, or NaN.

    An image's patches have equally many points: it is cut into columns, and these into rows.
    """
    keypoints = np.flatnonzero(np.isfinite(points[:, 0]))
    image = graph.image_of_keypoints()[keypoints]
    counts = np.bincount(image, minlength=graph.num_images)
    size = np.sqrt(counts / _MIN_PATCH_POINTS).astype(int).clip(1, _MAX_PATCH_GRID)
    x, y = graph.bearings[keypoints, :2].T
    column = (size[image] * _rank_share(image, x)).astype(int)
    row = (size[image] * _rank_share(image * size.max() + column, y)).astype(int)
    patch_of_keypoint = np.full(len(graph.bearings), -1)
    patch_of_keypoint[keypoints] = column * size[image] + row
    xyz = np.full((graph.num_images, size.max() ** 2, 3), np.nan, np.float32)
    xyz[image, patch_of_keypoint[keypoints]] = points[keypoints]
    return patch_of_keypoint, xyz


def _rank_share(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each value from -1 to 1, the share of those with its label that are smaller."""
    counts = np.bincount(labels)
    ranks = np.empty(len(labels))
    ranks[np.argsort(4.0 * labels + values)] = np.arange(len(labels))
    return (ranks - (np.cumsum(counts) - counts)[labels]) / counts[labels]


def _changes(
    graph: ViewGraph, cam_from_world: np.ndarray, centres: np.ndarray, xyz: np.ndarray
) -> np.ndarray:
    """The coordinates come before the patches, so that NumPy works on long rows."""
    other = graph.pairs[:, ::-1]
    centres = centres.astype(np.float32)
    offsets = np.ascontiguousarray((xyz - centres[:, None]).mT)
    baselines = centres[graph.pairs] - centres[other]
    towards = cam_from_world.astype(np.float32)[other] @ (
        offsets[graph.pairs] + baselines[..., None]
    )
    squares = np.sum(towards**2, axis=2) * np.sum(offsets**2, axis=1, dtype=float)[graph.pairs]
    change = np.linalg.norm(baselines, axis=2, keepdims=True) / np.sqrt(np.sqrt(squares) + 1e-30)

    # The angles that an image's keypoints span stand in for the frame of any camera model.
    starts = graph.keypoint_offsets[:-1]
    for axis in (0, 1):
        spanned = np.append(np.arctan2(graph.bearings[:, axis], graph.bearings[:, 2]), np.nan)
        low, high = (each.reduceat(spanned, starts)[other, None] for each in (np.fmin, np.fmax))
        angles_rad = np.arctan2(towards[:, :, axis], towards[:, :, 2])
        change[~((angles_rad >= low) & (angles_rad <= high))] = np.inf
    return change.astype(np.float32)
