"""Smaller copies of a job, from which it can be solved again.

A copy numbers its images by their content, and knows no order of capture. So what is solved from it
depends on neither names nor ids.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..linalg.graphs import sparsify
from ..linalg.poses import Poses
from ..scene.constraints import Constraints
from ..scene.lenses import Lenses
from ..scene.reconstruction import Reconstruction
from ..scene.view_graph import ViewGraph
from ..structure.tracks import Tracks, build_tracks, covering_tracks
from ..support.ranges import consecutive_ranges
from .consensus import poses_of

# A copy without a third of the tracks differs from the whole by 0.7 of the whole's own error.
NUM_FOLDS = 3


@dataclass(frozen=True)
class Resampler:
    order: np.ndarray  # (images,) the job's image at each index of the copies.
    graph: ViewGraph
    model: Reconstruction  # It has only cameras and rigs.
    constraints: Constraints

    @staticmethod
    def of(
        graph: ViewGraph, model: Reconstruction, constraints: Constraints, degree: int
    ) -> Resampler:
        """The graph is as it was read. Each image keeps about twice `degree` of its pairs."""
        totals = [np.nansum(pixels, dtype=float) for pixels in graph.keypoints]
        order = np.lexsort((graph.sum_by_image(graph.num_matches), totals))
        constant = np.broadcast_to(constraints.constant_cameras, len(model.cameras))
        model, cameras = _renumbered(model, order)
        copy = _sparse_copy(graph, model, order, degree)
        return Resampler(order, copy, model, _for_copy(constraints, order, constant[cameras]))

    def restored(self, values: np.ndarray) -> np.ndarray:
        """An array over the images of a copy, in the job's order."""
        return values[np.argsort(self.order)]

    def restored_poses(self, model: Reconstruction, with_centres: bool) -> Poses:
        return Poses(*map(self.restored, poses_of(model, with_centres)))

    @cached_property
    def tracks(self) -> Tracks:
        return build_tracks(self.graph)

    def sample(
        self, num_tracks: int, left_out: int | None = None, images: np.ndarray | None = None
    ) -> ViewGraph:
        """However the images are cut in two, `num_tracks` cross, or all that do.

        The tracks are dealt into folds, of which the one with this number is left out. With a mask
        of the job's images, the others get no pairs.
        """
        graph = self.graph
        tracks = self.tracks
        kept = covering_tracks(tracks.lengths, tracks.view, graph.num_images, num_tracks)
        if left_out is not None:
            kept &= np.random.default_rng(0).integers(NUM_FOLDS, size=len(kept)) != left_out
        used = np.zeros(len(graph.bearings), bool)
        used[tracks.keypoint] = tracks.of_observations(kept)
        if images is not None:
            graph = graph.select(images[self.order][graph.pairs].all(axis=1))
        return _compact(graph.without_keypoints(~used), self.model)


def _renumbered(model: Reconstruction, order: np.ndarray) -> tuple[Reconstruction, np.ndarray]:
    """Frames and cameras follow their first images. Also returns the old index of each camera."""
    cameras, camera_of_image = _by_first_use(model.camera_of_image[order])
    _, frame_of_image = _by_first_use(model.frame_of_image[order])
    rigs = replace(
        model.rigs, frame_of_image=frame_of_image, mount_of_image=model.rigs.mount_of_image[order]
    )
    renumbered = replace(
        model,
        names=[model.names[image] for image in order],
        keypoints=[np.empty((0, 2))] * len(order),
        cameras=[model.cameras[camera] for camera in cameras],
        camera_of_image=camera_of_image,
        rigs=rigs,
    )
    return renumbered.unposed(), cameras


def _by_first_use(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels in that order, and each item's index into them."""
    values, first, index = np.unique(labels, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return values[order], np.argsort(order)[index].astype(np.int32)


def _sparse_copy(
    graph: ViewGraph, model: Reconstruction, order: np.ndarray, degree: int
) -> ViewGraph:
    """It only serves to chain tracks, so its bearings are zero."""
    new_index = np.argsort(order).astype(np.int32)
    ends = np.sort(new_index[graph.pairs], axis=1)
    rows = np.lexsort(ends.T[::-1])
    rows = rows[graph.num_matches[rows] > 0]
    rows = rows[sparsify(graph.num_images, ends[rows], graph.num_matches[rows], degree)]
    chosen = graph.select(rows)
    matches = chosen.matched_keypoints() - np.repeat(
        graph.keypoint_offsets[chosen.pairs], chosen.num_matches, axis=0
    )
    is_swapped = np.repeat(np.diff(new_index[chosen.pairs])[:, 0] < 0, chosen.num_matches)
    matches[is_swapped] = matches[is_swapped, ::-1]
    pair = np.repeat(np.arange(len(rows)), chosen.num_matches)
    matches = matches[np.argsort(pair * 2**32 + matches[:, 0], kind="stable")]
    keypoints = [graph.keypoints[image] for image in order]
    copy = ViewGraph.of(
        bearings=np.zeros(graph.bearings.shape, np.float32),
        keypoint_offsets=np.cumsum([0, *map(len, keypoints)], dtype=np.int64),
        pairs=np.ascontiguousarray(ends[rows]),
        match_ranges=consecutive_ranges(chosen.num_matches),
        matches=matches.astype(np.uint32),
        camera_of_image=model.camera_of_image,
        lenses=Lenses.of([camera.lens for camera in model.cameras]),
    )
    return replace(copy, keypoints=keypoints, label=graph.label)


def _for_copy(constraints: Constraints, order: np.ndarray, constant: np.ndarray) -> Constraints:
    """What the sensors and the options say, but nothing of a given model."""
    priors = constraints.priors
    return Constraints(
        constant_cameras=constant,
        freed=constraints.freed,
        constant_rigs=constraints.constant_rigs,
        gravity=None if constraints.gravity is None else constraints.gravity[order],
        priors=priors
        and replace(priors, positions=priors.positions.select(order), swapped_xyz=None),
    )


def _compact(graph: ViewGraph, model: Reconstruction) -> ViewGraph:
    """Only its inliers, and the keypoints that those use."""
    graph = graph.select(graph.num_matches > 0)
    matched = graph.matched_keypoints()
    used = np.zeros(len(graph.bearings), bool)
    used[matched] = True
    number = np.r_[0, np.cumsum(used)]
    offsets = number[graph.keypoint_offsets]
    matches = number[matched] - np.repeat(offsets[graph.pairs], graph.num_matches, axis=0)
    by_image = zip(graph.keypoints, np.split(used, graph.keypoint_offsets[1:-1]), strict=True)
    keypoints = [pixels[mask] for pixels, mask in by_image]
    pairs = graph.pairs, consecutive_ranges(graph.num_matches), matches.astype(np.uint32)
    compact = ViewGraph.of_keypoints(model.cameras, model.camera_of_image, keypoints, *pairs)
    return replace(compact, label=graph.label)
