"""The reprojection errors of a whole model, by its frames' centres. Its points are eliminated."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...kernels.schur import (
    COUPLING,
    CentreArrays,
    Jacobians,
    assemble_tracks,
    linearize_centres,
    multiply_tracks,
    sum_centre_gradients,
)
from ...kernels.triangulation import LANES
from ...optim.parameters import Parameters
from ...optim.term import NUM_SHARES, Linearization
from ...support.threads import run
from ..blocks import Centres
from ..bundle import Bundle


@dataclass(frozen=True)
class ReducedTracks:
    """A `Quadratic` that keeps the observations' Jacobians, and never forms their product."""

    arrays: CentreArrays
    frame_of_view: np.ndarray

    def cliques(self) -> tuple[np.ndarray, np.ndarray]:
        return self.arrays.tracks.offsets, self.frame_of_view[self.arrays.tracks.view_index]

    def work(self) -> tuple[float, float]:
        lengths = np.diff(self.arrays.tracks.offsets)
        return 18.0 * lengths.sum(), 4.5 * np.sum(lengths**2)

    def add_gradient(self, out: np.ndarray) -> None:
        sum_centre_gradients(self.arrays, out)

    def add_product(self, x: np.ndarray, partial: np.ndarray) -> None:
        work = len(self.arrays.tracks.view_index) // 4
        run(multiply_tracks, NUM_SHARES, self.arrays, x, partial, work=work)

    def add_to_band(self, position: np.ndarray, cluster: np.ndarray, band: np.ndarray) -> None:
        lengths = np.diff(self.arrays.tracks.offsets)
        run(
            assemble_tracks,
            len(band),
            self.arrays,
            position,
            band,
            work=0 if band.shape[1] == 3 else int(lengths @ lengths) // 20,
            scratch=lambda: np.empty(lengths.max(), COUPLING),
        )


@dataclass(frozen=True)
class ReprojectionTerm:
    bundle: Bundle  # It has one view for each image.
    frame_of_image: np.ndarray  # (images,)
    offsets: np.ndarray  # (images, 3) from the rig's origin to the camera, in the world.

    def linearize(self, parameters: Parameters) -> Linearization:
        frames = self.frame_of_image
        centres = parameters[Centres].values[frames] + self.offsets
        before = replace(self.bundle, centres=centres)
        tracks = before.tracks

        count = len(tracks.view)
        errors_px = np.empty(count, np.float32)
        jacobians = Jacobians(
            by_centre=np.empty((2 * count, 3), np.float32),
            basis=np.empty((2 * count, 3)),
            residuals=np.empty(2 * count, np.float32),
        )
        args = tracks.arrays, before.views, errors_px, jacobians
        scratch = before.scratch()
        run(
            linearize_centres, len(tracks), *args, work=5 * count, scratch=scratch, batch_size=LANES
        )

        after = before.with_errors(errors_px)
        columns = parameters.columns(Centres)[frames, 0]
        arrays = CentreArrays(tracks.arrays, jacobians, columns, after.sigma_px**-2)
        return Linearization(
            after.cost,
            count,
            ReducedTracks(arrays, frames),
            term_after=lambda _: replace(self, bundle=after),
            weights_are_current=bool(np.all(after.scale_px > 0.7 * before.scale_px)),
        )
