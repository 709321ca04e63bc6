"""A rough model from some of the pairs, against which all pairs can be tested."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...kernels.points import MAX_ERROR_PX, MIN_PARALLAX_RAD
from ...linalg.poses import Poses, fit_poses
from ...rotations.estimate import Estimate
from ...scene.view_graph import ViewGraph
from ...structure.bundle import Bundle
from ...structure.centre_adjustment import adjust_centres
from ...structure.first_centres import first_centres
from ...structure.positions import inliers_for_points
from ...structure.rays import rays_meet
from ...structure.rigs import Placement
from ...structure.tracks import build_tracks

_FAR = 1e9


@dataclass(frozen=True)
class Hypothesis:
    estimate: Estimate  # Of the pairs that it was built from.
    centres: np.ndarray  # (images, 3)
    part: np.ndarray  # (images,) labels. Each part has its own world frame.
    xyz: np.ndarray  # (keypoints, 3) float32: each one's point, or NaN.

    @staticmethod
    def of(estimate: Estimate, whole: ViewGraph) -> Hypothesis:
        """Find the centres that go with these rotations, and the points of the same pairs.

        The points use all the `whole` graph's inliers of those pairs.
        """
        cam_from_world = estimate.cam_from_world
        graph = inliers_for_points(estimate.fitted_graph, cam_from_world)
        xyz = np.full(graph.bearings.shape, np.nan, np.float32)
        if not len(graph.pairs):
            alone = np.arange(graph.num_images)
            return Hypothesis(estimate, np.zeros((graph.num_images, 3)), alone, xyz)

        centres, part, *_ = first_centres(graph, cam_from_world)
        tracks = build_tracks(graph)
        model = Bundle.of_images(graph, cam_from_world, tracks)
        model = adjust_centres(model, Placement.of_images(centres)).bundle
        # False pairs can drive a centre towards infinity, beyond what single precision holds.
        model = replace(model, centres=np.clip(model.centres, -_FAR, _FAR))
        used = whole.select(np.isin(whole.pair_index, graph.pair_index))
        used = estimate.calibration.applied_to(used)
        tracks = build_tracks(used.keep_matches(rays_meet(used, cam_from_world, model.centres)))
        fits = replace(model, tracks=tracks).triangulate()
        located = fits.errors_px <= MAX_ERROR_PX
        located &= tracks.of_observations(fits.parallax_rad >= MIN_PARALLAX_RAD)
        points = np.clip(fits.xyz, -_FAR, _FAR)
        xyz[tracks.keypoint[located]] = tracks.of_observations(points)[located]
        return Hypothesis(estimate, model.centres, part, xyz)

    def with_images_from(
        self, local: Hypothesis, images: np.ndarray, pair: np.ndarray
    ) -> Hypothesis:
        """Those in a mask go where another hypothesis has them, relative to their surroundings.

        That is its part which has the (2,) pair's other image. Each image must be a frame.
        """
        graph = self.estimate.graph
        anchor = pair[~images[pair]][0]
        is_joined = local.part == local.part[anchor]
        around = np.flatnonzero(is_joined & ~images & (self.part == self.part[anchor]))
        own, other = (Poses(each.estimate.cam_from_world, each.centres) for each in (self, local))
        own_from_other = fit_poses(other.select(around), own.select(around))

        rig_from_world = self.estimate.rig_from_world.copy()
        frames = graph.frame_of_image[images]
        rig_from_world[frames] = local.estimate.rig_from_world[frames] @ own_from_other.rotation.T
        centres = np.where(images[:, None], own_from_other.apply(local.centres), self.centres)
        labels = np.where(is_joined, self.part[anchor], self.part.max() + 1 + local.part)
        keypoints = images[graph.image_of_keypoints()]
        xyz = self.xyz.copy()
        xyz[keypoints] = np.clip(own_from_other.apply(local.xyz[keypoints]), -_FAR, _FAR)
        return Hypothesis(
            replace(self.estimate, rig_from_world=rig_from_world),
            np.clip(centres, -_FAR, _FAR),
            np.where(images, labels, self.part),
            xyz,
        )
