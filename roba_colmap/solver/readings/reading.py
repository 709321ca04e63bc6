"""A rough model from some of the pairs, against which all pairs can be tested."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import tuning
from ..estimate import Estimate
from ..graph.view_graph import ViewGraph
from ..linalg.graphs import connected_components
from ..positioning.adjustment import adjust_centres
from ..positioning.baselines import measure_baselines
from ..positioning.centres import fit_centres, normalized
from ..positioning.rays import rays_meet
from ..positioning.rigs import Placement
from ..structure.reconstruction import Reconstruction
from ..structure.tracks import build_tracks

_FAR = 1e9


@dataclass(frozen=True)
class Reading:
    estimate: Estimate  # Of the pairs that it was built from.
    centres: np.ndarray  # (images, 3)
    part: np.ndarray  # (images,) labels. Each part has its own world frame.
    xyz: np.ndarray  # (keypoints, 3) float32: each one's point, or NaN.

    @staticmethod
    def of(estimate: Estimate, whole: ViewGraph) -> Reading:
        """Find the centres that go with these rotations, and the points of the same pairs.

        The points use all that the `whole` graph believes of those pairs.
        """
        inliers = estimate.with_inliers_only(max(estimate.pairs.inlier_px, tuning.MAX_ERROR_PX))
        graph = inliers.graph
        cam_from_world = estimate.cam_from_world
        part = connected_components(graph.num_images, graph.pairs)
        xyz = np.full(graph.bearings.shape, np.nan, np.float32)
        if not len(graph.pairs):
            return Reading(estimate, np.zeros((graph.num_images, 3)), part, xyz)

        links = inliers.select(graph.backbone)
        noise_px = estimate.noise_px
        baselines = measure_baselines(links.graph, cam_from_world, links.fits.baselines, noise_px)
        centres = tuning.SPREAD * normalized(fit_centres(links.graph, baselines, noise_px), part)
        tracks = build_tracks(graph)
        model = Reconstruction.of_images(graph, cam_from_world, tracks)
        model = adjust_centres(model, Placement.of_images(centres)).reconstruction
        # False pairs can drive a centre towards infinity, beyond what single precision holds.
        model = replace(model, centres=np.clip(model.centres, -_FAR, _FAR))
        used = whole.select(np.isin(whole.pair_index, graph.pair_index))
        used = estimate.calibration.applied_to(used)
        tracks = build_tracks(used.keep_matches(rays_meet(used, cam_from_world, model.centres)))
        fits = replace(model, tracks=tracks).triangulate()
        located = fits.errors_px <= tuning.MAX_ERROR_PX
        located &= tracks.of_observations(fits.parallax_rad >= tuning.MIN_PARALLAX_RAD)
        points = np.clip(fits.xyz, -_FAR, _FAR)
        xyz[tracks.keypoint[located]] = tracks.of_observations(points)[located]
        return Reading(estimate, model.centres, part, xyz)

    @property
    def is_located(self) -> np.ndarray:
        """(keypoints,) bool: it has a point."""
        return np.isfinite(self.xyz[:, 0])
