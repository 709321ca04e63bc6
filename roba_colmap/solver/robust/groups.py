"""The groups' part of a descent. Each has its own centres and points, which are eliminated.

A pair cannot see where along its epipolar line a match lies, and a third view can. Only rotations
and lenses are shared between groups, so no global position is needed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...support.progress import steps
from ...support.threads import run
from .. import tuning
from ..kernels.groups import GROUP, GroupArrays, GroupEquations, GroupFits, linearize_groups
from ..linalg.linear import Terms
from ..linalg.rotations import exp
from ..view_graph import ViewGraph


@dataclass(frozen=True)
class Groups:
    arrays: GroupArrays
    fits: GroupFits
    noise_px: float  # A typical member's median reprojection error.
    pair_shares: np.ndarray  # (pairs,) what is left of each pair's weight beside the groups.

    @property
    def is_member(self) -> np.ndarray:
        """(groups, size) bool: False for the places that only fill up a smaller group."""
        members = self.arrays.members
        return (members != members[:, :1]) | (np.arange(members.shape[1]) == 0)

    def log_residuals(self, graph: ViewGraph) -> np.ndarray:
        """(cameras,) the mean logarithm of their members' median errors; 0 without any."""
        counted = self.is_member
        cameras, count = (
            graph.camera_of_image[self.arrays.members[counted]],
            len(graph.lenses.params),
        )
        totals = np.bincount(cameras, np.log(self.fits.median_px[counted]), count)
        return totals / np.maximum(np.bincount(cameras, minlength=count), 1)


class GroupLinearization:
    """The groups' normal equations, in buffers that every iteration reuses."""

    def __init__(
        self, graph: ViewGraph, groups: Groups, lenses: bool = False, rotations: bool = True
    ) -> None:
        members, lens_slot = groups.arrays.members, groups.arrays.lens_slot
        count, size = members.shape
        nodes = graph.frame_of_image[members if rotations else members[:, :1]]
        if lenses:
            cameras = np.repeat(graph.camera_of_image[members[:, :1]], lens_slot.max() + 1, axis=1)
            np.put_along_axis(cameras, lens_slot, graph.camera_of_image[members], axis=1)
            nodes = np.hstack([nodes, graph.num_frames + cameras])
        d = 3 * (nodes.shape[1] - 1)
        hessians, gradients = np.empty((count, d, d)), np.empty((count, d))
        self._out = GroupEquations(hessians, gradients, np.empty((count, 3 * size, d + 1)))
        self.terms = Terms(np.ascontiguousarray(nodes), hessians, gradients, np.ones(count), size)

    def update(self, groups: Groups, graph: ViewGraph, cam_from_world: np.ndarray) -> Groups:
        """Linearise at these rotations, and return the groups with their new medians."""
        fits = groups.fits._replace(median_px=groups.fits.median_px.copy())
        arrays = groups.arrays
        args = arrays, graph.bearings, graph.arrays.lenses, cam_from_world, groups.noise_px, fits
        count, work = len(arrays.members), arrays.keypoints.size
        run(linearize_groups, count, *args, self._out, work=work, scratch=GROUP)
        return replace(
            groups, fits=fits, noise_px=float(np.median(fits.median_px[groups.is_member]))
        )

    def move(self, groups: Groups, step: np.ndarray) -> Groups:
        """Move the centres to their optimum after a (nodes, 3) step of the frames and lenses."""
        by_node, size = step[self.terms.nodes], self.terms.num_frames
        by_node[:, 1:size] = by_node[:, :1] - by_node[:, 1:size]
        unknowns = by_node[:, 1:].reshape(len(by_node), -1)
        gains = self._out.centre_gains
        shifts = np.einsum("gij,gj->gi", gains[:, :, :-1], unknowns) + gains[:, :, -1]
        centres = (groups.fits.centres + shifts.reshape(-1, size, 3)) @ exp(by_node[:, 0])
        return replace(groups, fits=groups.fits._replace(centres=centres))


def fit_centres(groups: Groups, graph: ViewGraph, cam_from_world: np.ndarray) -> Groups:
    """With the rotations and lenses fixed."""
    linearization = GroupLinearization(graph, groups, rotations=False)
    no_step = np.zeros((graph.num_frames, 3))
    for _ in steps("Placing groups", range(tuning.NUM_CENTRE_ITERATIONS)):
        groups = linearization.move(linearization.update(groups, graph, cam_from_world), no_step)
    return groups
