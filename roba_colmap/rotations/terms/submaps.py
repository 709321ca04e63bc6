"""The reprojection errors within submaps, whose centres and points are eliminated.

A pair cannot see where along its epipolar line a match lies, and a third view can. Only rotations
and lenses are shared between submaps, so no global position is needed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...kernels.intrinsics import PADDED
from ...kernels.submaps import (
    TRACK,
    UNIT,
    SubmapEquations,
    SubmapSums,
    eliminate_centres,
    sum_submap_tracks,
)
from ...linalg.rotations import exp
from ...optim.hessian_blocks import HessianBlocks, Unknowns
from ...optim.parameters import Parameters
from ...optim.term import NUM_SHARES, Linearization
from ...scene.lenses import MOUNT
from ...structure.submaps import Submaps
from ...support.threads import run
from ..blocks import Calibration, Rotations
from .camera_unknowns import has_free_mounts, lens_columns, num_lens_triples, with_mounts

_SUBMAPS_PER_CHUNK = 32  # Their sums take 7 to 28 MB.


@dataclass(frozen=True)
class SubmapTerm:
    submaps: Submaps
    sigma_px: float = 1.0  # The keypoints' noise. Taking the pairs' keeps both terms in balance.

    def linearize(self, parameters: Parameters) -> Linearization:
        graph = parameters[Calibration].graph
        cam_from_world = graph.cam_from_world(parameters[Rotations].rig_from_world)
        model = replace(self.submaps.bundle, graph=graph, cam_from_world=cam_from_world)
        submaps = replace(self.submaps, bundle=model)
        unknowns = _unknowns(submaps, parameters)

        count, size = unknowns.plus.shape
        out, errors_px = _normal_equations(submaps, size, num_lens_triples(parameters))

        model = model.with_errors(errors_px)
        weights = np.full(count, self.sigma_px**-2)
        hessian_blocks = HessianBlocks(unknowns, out.hessians, out.gradients, weights)
        gains = out.centre_gains
        rotations = cam_from_world[submaps.members]
        mounts = parameters.columns(Calibration)[:, MOUNT][submaps.cameras]
        if has_free_mounts(parameters):
            hessian_blocks, gains = with_mounts(
                hessian_blocks, gains, rotations, submaps.lens_slot, mounts
            )

        def term_after(step: np.ndarray) -> SubmapTerm:
            shifts = hessian_blocks.back_substitute(gains, step)
            centres = model.centres.reshape(count, -1, 3) + shifts.reshape(count, -1, 3)
            # The equations hold each submap's first member still, so the submap turns with it.
            turns = step[parameters.columns(Rotations)[unknowns.frames[:, 0]]]
            first_mount = mounts[np.arange(count), submaps.lens_slot[:, 0]]
            turns += np.einsum("gji,gj->gi", rotations[:, 0], step[first_mount])
            moved = replace(model, centres=(centres @ exp(turns)).reshape(-1, 3))
            return replace(self, submaps=replace(submaps, bundle=moved))

        return Linearization(model.cost, len(errors_px), hessian_blocks, term_after)


def _normal_equations(
    submaps: Submaps, num_unknowns: int, num_lens_triples: int
) -> tuple[SubmapEquations, np.ndarray]:
    """Also returns the (observations,) errors in pixels."""
    model = submaps.bundle
    count = len(submaps.members)
    out = SubmapEquations(
        hessians=np.empty((count, num_unknowns, num_unknowns)),
        gradients=np.empty((count, num_unknowns)),
        centre_gains=np.empty((count, 3 * submaps.size, num_unknowns + 1)),
    )
    errors_px = np.empty(len(model.tracks.view), np.float32)
    entries = _entries(submaps, num_unknowns, num_lens_triples)
    num_units = int(entries[:, 0].max()) + 1
    num_shares = max(NUM_SHARES // count, 1)
    room = num_shares * min(count, _SUBMAPS_PER_CHUNK)
    blocks = np.empty((room, num_units, num_units, UNIT, PADDED))
    costs = np.empty((room, submaps.size))
    args = model.tracks.arrays, model.views, submaps.track_offsets, submaps.lens_slot, errors_px
    scratch = model.scratch(TRACK)
    gram = partial(np.empty, (len(entries), len(entries) + 1))
    for first in range(0, count, _SUBMAPS_PER_CHUNK):
        size = min(count - first, _SUBMAPS_PER_CHUNK)
        sums = SubmapSums(first, num_shares, blocks, costs)
        work = 10 * len(errors_px) * size // count
        run(sum_submap_tracks, num_shares * size, *args, sums, work=work, scratch=scratch)
        run(eliminate_centres, size, sums, entries, out, work=size * num_units**2 * 4, scratch=gram)
    return out, errors_px


def _entries(submaps: Submaps, num_unknowns: int, num_lens_triples: int) -> np.ndarray:
    """Where the kernel's units hold the centres and the unknowns. See `eliminate_centres`."""
    num_units = submaps.size + submaps.lens_slot.max() + 1
    entries = np.moveaxis(np.indices((num_units, UNIT), np.uint32), 0, 2)
    members, cameras = entries[: submaps.size], entries[submaps.size :]
    triples = [members[:, :3], members[1:, 3:], cameras[:, :3], cameras[:, 3:]]
    wanted = triples[: 1 + (num_unknowns > 0) + num_lens_triples]
    return np.ascontiguousarray(np.concatenate([each.reshape(-1, 2) for each in wanted]))


def _unknowns(submaps: Submaps, parameters: Parameters) -> Unknowns:
    frames = submaps.bundle.graph.frame_of_image[submaps.members]
    if not any(block.free.any() for block in parameters.blocks):
        frames = frames[:, :1]
    unknowns = Unknowns.differences(parameters.columns(Rotations), frames)
    return unknowns.followed_by(lens_columns(parameters, submaps.cameras))
