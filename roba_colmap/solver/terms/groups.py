"""The reprojection errors within groups of images, whose centres and points are private unknowns.

A pair cannot see where along its epipolar line a match lies, and a third view can. Only rotations
and lenses are shared between groups, so no global position is needed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...support.threads import run
from ..graph.blocks import Calibration, Rotations
from ..graph.lenses import MOUNT
from ..kernels.groups import (
    TRACK,
    UNIT,
    GroupEquations,
    GroupSums,
    eliminate_centres,
    sum_group_tracks,
)
from ..kernels.intrinsics import PADDED
from ..linalg.rotations import exp
from ..problem.parameters import Parameters
from ..problem.summands import Summands, Unknowns
from ..problem.term import NUM_SHARES, Linearization
from ..structure.groups import Groups
from .camera_unknowns import has_free_mounts, lens_columns, num_lens_triples, with_mounts

_GROUPS_PER_CHUNK = 32  # Their sums take 7 to 28 MB.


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
        out, errors_px = _normal_equations(groups, size, num_lens_triples(parameters))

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


def _normal_equations(
    groups: Groups, num_unknowns: int, num_lens_triples: int
) -> tuple[GroupEquations, np.ndarray]:
    """Also returns the (observations,) errors in pixels."""
    model = groups.reconstruction
    count = len(groups.members)
    out = GroupEquations(
        hessians=np.empty((count, num_unknowns, num_unknowns)),
        gradients=np.empty((count, num_unknowns)),
        centre_gains=np.empty((count, 3 * groups.size, num_unknowns + 1)),
    )
    errors_px = np.empty(len(model.tracks.view), np.float32)
    entries = _entries(groups, num_unknowns, num_lens_triples)
    num_units = int(entries[:, 0].max()) + 1
    num_shares = max(NUM_SHARES // count, 1)
    room = num_shares * min(count, _GROUPS_PER_CHUNK)
    blocks = np.empty((room, num_units, num_units, UNIT, PADDED))
    costs = np.empty((room, groups.size))
    args = model.tracks.arrays, model.views, groups.track_offsets, groups.lens_slot, errors_px
    scratch = model.scratch(TRACK)
    gram = partial(np.empty, (len(entries), len(entries) + 1))
    for first in range(0, count, _GROUPS_PER_CHUNK):
        size = min(count - first, _GROUPS_PER_CHUNK)
        sums = GroupSums(first, num_shares, blocks, costs)
        work = 10 * len(errors_px) * size // count
        run(sum_group_tracks, num_shares * size, *args, sums, work=work, scratch=scratch)
        run(eliminate_centres, size, sums, entries, out, work=size * num_units**2 * 4, scratch=gram)
    return out, errors_px


def _entries(groups: Groups, num_unknowns: int, num_lens_triples: int) -> np.ndarray:
    """Where the kernel's units hold the centres and the unknowns. See `eliminate_centres`."""
    num_units = groups.size + groups.lens_slot.max() + 1
    entries = np.moveaxis(np.indices((num_units, UNIT), np.uint32), 0, 2)
    members, cameras = entries[: groups.size], entries[groups.size :]
    triples = [members[:, :3], members[1:, 3:], cameras[:, :3], cameras[:, 3:]]
    wanted = triples[: 1 + (num_unknowns > 0) + num_lens_triples]
    return np.ascontiguousarray(np.concatenate([each.reshape(-1, 2) for each in wanted]))


def _unknowns(groups: Groups, parameters: Parameters) -> Unknowns:
    frames = groups.reconstruction.graph.frame_of_image[groups.members]
    if not any(block.free.any() for block in parameters.blocks):
        frames = frames[:, :1]
    unknowns = Unknowns.differences(parameters.columns(Rotations), frames)
    return unknowns.followed_by(lens_columns(parameters, groups.cameras))
