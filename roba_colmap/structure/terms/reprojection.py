"""The reprojection errors of a whole model, by its frames' centres. Its points are eliminated."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...kernels.centres import linearize_centres
from ...kernels.triangulation import LANES
from ...optim.parameters import Parameters
from ...optim.term import Linearization
from ...support.threads import run
from ..blocks import Centres
from ..bundle import Bundle
from .reduced_tracks import ReducedTracks, Sparsity


@dataclass(frozen=True)
class ReprojectionTerm:
    bundle: Bundle  # It has one view for each image.
    frame_of_image: np.ndarray  # (images,)
    offsets: np.ndarray  # (images, 3) from the rig's origin to the camera, in the world.
    sparsity: Sparsity | None = None  # From the last step.

    def linearize(self, parameters: Parameters) -> Linearization:
        frames = self.frame_of_image
        centres = parameters[Centres].values[frames] + self.offsets
        before = replace(self.bundle, centres=centres)
        tracks = before.tracks

        count = len(tracks.view)
        errors_px = np.empty(count, np.float32)
        columns = parameters.columns(Centres)[frames]
        sparsity = self.sparsity or Sparsity(tracks.offsets, tracks.view, frames, columns)
        jacobians = sparsity.new_jacobians()
        args = tracks.arrays, before.views, errors_px, jacobians
        scratch = before.scratch()
        run(
            linearize_centres, len(tracks), *args, work=5 * count, scratch=scratch, batch_size=LANES
        )

        after = before.with_errors(errors_px)
        return Linearization(
            after.cost,
            count,
            ReducedTracks(sparsity, jacobians, after.sigma_px**-2),
            term_after=lambda _: replace(self, bundle=after, sparsity=sparsity),
            weights_are_current=bool(np.all(after.scale_px > 0.7 * before.scale_px)),
        )
