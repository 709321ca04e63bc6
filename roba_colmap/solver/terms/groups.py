"""The reprojection errors within groups of images, whose centres and points are private unknowns.

A pair cannot see where along its epipolar line a match lies, and a third view can. Only rotations
and lenses are shared between groups, so no global position is needed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...support.threads import run
from ..graph.blocks import Calibration, Rotations
from ..graph.lenses import MOUNT
from ..kernels.groups import GROUP, GroupEquations, linearize_groups
from ..linalg.rotations import exp
from ..problem.parameters import Parameters
from ..problem.summands import Summands, Unknowns
from ..problem.term import Linearization
from ..structure.groups import Groups
from .camera_unknowns import has_free_mounts, lens_columns, num_lens_triples, with_mounts


@dataclass(frozen=True)
class GroupTerm:
    groups: Groups
    sigma_px: float = 1.0  # The keypoints' noise. Taking the pairs' keeps both terms in balance.

    def linearize(self, parameters: Parameters) -> Linearization:
        graph = parameters[Calibration].graph
        cam_from_world = graph.cam_from_world(parameters[Rotations].rig_from_world)
        model = replace(self.groups.reconstruction, graph=graph, cam_from_world=cam_from_world)
        groups = replace(self.groups, reconstruction=model)
        unknowns = _unknowns(groups, parameters)

        count, size = unknowns.plus.shape
        out = GroupEquations(
            hessians=np.empty((count, size, size)),
            gradients=np.empty((count, size)),
            centre_gains=np.empty((count, 3 * groups.size, size + 1)),
        )
        errors_px = np.empty(len(model.tracks.view), np.float32)
        args = model.tracks.arrays, model.views, groups.track_offsets, groups.lens_slot
        scratch = model.scratch(GROUP)
        run(
            linearize_groups,
            count,
            *args,
            num_lens_triples(parameters),
            errors_px,
            out,
            work=10 * len(errors_px),
            scratch=scratch,
        )

        model = model.with_errors(errors_px)
        weights = np.full(count, self.sigma_px**-2)
        summands = Summands(unknowns, out.hessians, out.gradients, weights)
        gains = out.centre_gains
        rotations = cam_from_world[groups.members]
        mounts = parameters.columns(Calibration)[:, MOUNT][groups.cameras]
        if has_free_mounts(parameters):
            summands, gains = with_mounts(summands, gains, rotations, groups.lens_slot, mounts)

        def term_after(step: np.ndarray) -> GroupTerm:
            shifts = summands.back_substitute(gains, step)
            centres = model.centres.reshape(count, -1, 3) + shifts.reshape(count, -1, 3)
            # The equations hold each group's first member still, so the group turns with it.
            turns = step[parameters.columns(Rotations)[unknowns.frames[:, 0]]]
            first_mount = mounts[np.arange(count), groups.lens_slot[:, 0]]
            turns += np.einsum("gji,gj->gi", rotations[:, 0], step[first_mount])
            moved = replace(model, centres=(centres @ exp(turns)).reshape(-1, 3))
            return replace(self, groups=replace(groups, reconstruction=moved))

        return Linearization(model.cost, len(errors_px), summands, term_after)


def _unknowns(groups: Groups, parameters: Parameters) -> Unknowns:
    frames = groups.reconstruction.graph.frame_of_image[groups.members]
    if not any(block.free.any() for block in parameters.blocks):
        frames = frames[:, :1]
    unknowns = Unknowns.differences(parameters.columns(Rotations), frames)
    return unknowns.followed_by(lens_columns(parameters, groups.cameras))
