"""Tracks, and the views that see them. Submaps and whole models are both this one value.

It holds no points. They follow from the rest, and every kernel that needs them triangulates anew.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..kernels.points import PointFits, triangulate_tracks, update_medians
from ..kernels.triangulation import BATCH, LANES, SLOT, Views
from ..linalg.robust import SIGMA_PER_MEDIAN_LENGTH
from ..scene.observations import Observations
from ..scene.reconstruction import Reconstruction
from ..scene.view_graph import ViewGraph
from ..support.threads import run
from .tracks import Tracks

# The loss scale of an observation is this many times its view's median error.
_POINT_CUTOFF_RATIO = 3.0
# A whole view loses weight once its median error is this many times the noise.
_VIEW_CUTOFF_RATIO = 3.0
# A view's median error is taken to be this angle until it is measured.
_FIRST_MEDIAN_RAD = np.radians(0.35)


@dataclass(frozen=True)
class Bundle:
    """A view is an image at a centre. An image has one view in each submap that it belongs to."""

    graph: ViewGraph  # Only its images, lenses and bearings matter.
    cam_from_world: np.ndarray  # (images, 3, 3)
    tracks: Tracks
    image_of_view: np.ndarray  # (views,) int32.
    centres: np.ndarray  # (views, 3)
    median_px: np.ndarray  # (views,) each one's soft median reprojection error.

    @staticmethod
    def of_images(graph: ViewGraph, cam_from_world: np.ndarray, tracks: Tracks) -> Bundle:
        """A whole model, whose centres and errors are not known yet."""
        centres = np.zeros((graph.num_images, 3))
        images = np.arange(graph.num_images, dtype=np.int32)
        median_px = _FIRST_MEDIAN_RAD * graph.arrays.lenses[:, 0]
        return Bundle(graph, cam_from_world, tracks, images, centres, median_px)

    @staticmethod
    def of_model(model: Reconstruction) -> Bundle:
        """Its own tracks, at its own centres."""
        seen = Observations.of(model)
        graph = ViewGraph.of_keypoints(model.cameras, model.camera_of_image, seen.keypoints)
        tracks = Tracks.of(model.points.track_lengths, model.image_of_observation, seen.place)
        return replace(Bundle.of_images(graph, model.cam_from_world, tracks), centres=model.centres)

    @cached_property
    def num_observations(self) -> np.ndarray:
        """(views,) int64."""
        counts = np.zeros(len(self.centres), np.int64)
        counts[: len(self.tracks.counts_by_view)] = self.tracks.counts_by_view
        return counts

    @cached_property
    def noise_px(self) -> float:
        """A typical view's median error."""
        return float(np.median(self.median_px[self.num_observations > 0]))

    @property
    def sigma_px(self) -> float:
        return SIGMA_PER_MEDIAN_LENGTH * self.noise_px

    @property
    def scale_px(self) -> np.ndarray:
        """(views,) of the loss. It follows a view's own errors, so a misplaced one can return."""
        return _POINT_CUTOFF_RATIO * np.maximum(self.median_px, self.noise_px)

    @property
    def cost(self) -> float:
        """The negative log-likelihood of the observations."""
        return float(self.num_observations @ np.log(self.median_px))

    @property
    def views(self) -> Views:
        """The views as kernels take them. One whose errors stand out gets less weight."""
        cutoff_px = _VIEW_CUTOFF_RATIO * self.noise_px
        excess = np.maximum(self.median_px / cutoff_px, 1.0)
        return Views(
            image=self.image_of_view,
            centres=np.ascontiguousarray(self.centres),
            scale_px=self.scale_px,
            weights=excess**-4.0,
            noise_px=self.noise_px,
            cam_from_world=self.cam_from_world,
            lenses=self.graph.arrays.lenses,
            bearings=self.graph.bearings,
        )

    def scratch(self, *records: np.dtype) -> Callable[[], tuple[np.ndarray, ...]]:
        """Make one thread's room for a batch of tracks, and for these further records."""
        num_slots = int(self.tracks.lengths.max(initial=1))
        return lambda: (
            np.zeros(1, BATCH),
            np.zeros(num_slots, SLOT),
            *(np.zeros(1, record) for record in records),
        )

    def keep_usable(self, views: np.ndarray) -> tuple[Tracks, np.ndarray, np.ndarray]:
        """`Tracks.keep` for the observations that have a bearing, from the views in a mask."""
        has_bearing = np.isfinite(self.graph.bearings[:, 0])
        return self.tracks.keep(views[self.tracks.view] & has_bearing[self.tracks.keypoint])

    def with_errors(self, errors_px: np.ndarray) -> Bundle:
        """Update the views' medians from (observations,) errors."""
        median_px = self.median_px.copy()
        totals = np.empty_like(median_px)
        update_medians(self.tracks.view, errors_px, self.num_observations, totals, median_px)
        return replace(self, median_px=median_px)

    def triangulate(self, guess: np.ndarray | None = None) -> PointFits:
        """Find the points. A (tracks, 3) guess is the start wherever it fits better than ours."""
        count = len(self.tracks)
        size = len(self.tracks.view)
        xyz = np.full((count, 3), np.nan) if guess is None else guess.copy()
        fits = PointFits(xyz, np.empty(count), np.empty(size, np.float32))
        args = self.tracks.arrays, self.views, fits
        run(
            triangulate_tracks,
            count,
            *args,
            work=5 * size,
            scratch=self.scratch(),
            batch_size=LANES,
        )
        return fits

    def rays(self, observations: np.ndarray) -> np.ndarray:
        """(n, 3) the unit directions of these observations, in the world."""
        images = self.image_of_view[self.tracks.view[observations]]
        bearings = self.graph.bearings[self.tracks.keypoint[observations]].astype(float)
        bearings /= np.linalg.norm(bearings, axis=1, keepdims=True)
        return np.einsum("nji,nj->ni", self.cam_from_world[images], bearings)
