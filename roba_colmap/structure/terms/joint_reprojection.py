"""The reprojection errors of a whole model, by its poses, mounts and intrinsics, as in COLMAP.

Its points are eliminated. The noise is taken to be one pixel.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...kernels.adjustment import (
    NUM_UNKNOWNS,
    SIGHT,
    Cameras,
    FittedPoints,
    Problem,
    linearize_tracks,
)
from ...optim.parameters import Block, Parameters
from ...optim.term import Linearization
from ...scene.observations import keypoint_of_observations
from ...scene.reconstruction import Reconstruction
from ...support.threads import run
from ..blocks import FramePoses, Intrinsics, MountPoses
from .reduced_tracks import ReducedTracks, Sparsity


@dataclass(frozen=True)
class JointReprojectionTerm:
    model: Reconstruction  # Only says which frame, mount and camera each image has.
    problem: Problem
    sparsity: Sparsity
    rays: np.ndarray  # (points, 3) from the first view's centre to the point.
    moves: np.ndarray  # (points, 3) by which those still have to follow the last step.

    @staticmethod
    def of(
        model: Reconstruction, parameters: Parameters, loss_scale_px: float
    ) -> JointReprojectionTerm:
        """Each point needs a track. An infinite scale makes Huber's loss least squares."""
        items: dict[type[Block], np.ndarray] = {
            FramePoses: model.frame_of_image,
            MountPoses: model.rigs.mount_of_image,
            Intrinsics: model.camera_of_image,
        }
        columns = np.hstack([parameters.columns(kind)[item] for kind, item in items.items()])
        is_used = np.concatenate([parameters[kind].free.any(axis=0) for kind in items])
        is_used[:3] = True
        offsets = np.r_[0, np.cumsum(model.points.track_lengths)]
        view = np.ascontiguousarray(model.image_of_observation)
        pixels = np.vstack(model.keypoints).take(keypoint_of_observations(model), axis=0)
        unit = parameters[FramePoses].unit
        return JointReprojectionTerm(
            model,
            Problem(
                offsets,
                view,
                pixels.astype(float, copy=False),
                np.flatnonzero(is_used),
                unit,
                loss_scale_px,
            ),
            Sparsity(offsets, view, model.frame_of_image, columns.compress(is_used, axis=1)),
            rays=model.points.xyz - model.centres[view[offsets[:-1]]],
            moves=np.zeros((len(model.points), 3)),
        )

    @property
    def first_views(self) -> np.ndarray:
        return self.problem.view_index[self.problem.offsets[:-1]]

    def xyz(self, parameters: Parameters) -> np.ndarray:
        """(points, 3) in the world, for the parameters of the last linearisation."""
        return self._cameras(parameters).centres[self.first_views] + self.rays

    def linearize(self, parameters: Parameters) -> Linearization:
        count = len(self.rays)
        cameras = self._cameras(parameters)
        points, quadratic = fit_points(self.problem, self.sparsity, cameras, self.rays, self.moves)

        def term_after(step: np.ndarray) -> JointReprojectionTerm:
            if not step.any():
                return replace(self, rays=points.rays, moves=np.zeros((count, 3)))
            moves = -np.einsum("pij,pi->pj", points.whitening, quadratic.absorbed(step))
            shifts = self._cameras(parameters.plus(step)).centres - cameras.centres
            return replace(self, rays=points.rays, moves=moves - shifts[self.first_views])

        return Linearization(
            float(points.costs.sum()), len(self.sparsity.view), quadratic, term_after
        )

    def _cameras(self, parameters: Parameters) -> Cameras:
        model = self.model
        frames, mounts = parameters[FramePoses], parameters[MountPoses]
        intrinsics = parameters[Intrinsics]
        rig_from_world = frames.rotations[model.frame_of_image]
        origins = frames.origins[model.frame_of_image]
        offsets = mounts.origins[model.rigs.mount_of_image]
        return Cameras(
            cam_from_world=mounts.rotations[model.rigs.mount_of_image] @ rig_from_world,
            centres=origins + np.einsum("nji,nj->ni", rig_from_world, offsets),
            rig_from_world=rig_from_world,
            origins=origins,
            kinds=intrinsics.kinds[model.camera_of_image],
            intrinsics=intrinsics.values[model.camera_of_image],
        )


def fit_points(
    problem: Problem, sparsity: Sparsity, cameras: Cameras, rays: np.ndarray, moves: np.ndarray
) -> tuple[FittedPoints, ReducedTracks]:
    """The points at their minima, and the views' normal equations there."""
    count = len(rays)
    points = FittedPoints(np.empty((count, 3)), np.empty(count), np.empty((count, 3, 3)))
    jacobians = sparsity.new_jacobians()
    run(
        linearize_tracks,
        count,
        *(problem, cameras, rays, moves, points, jacobians),
        work=5 * len(sparsity.view),
        scratch=lambda: (np.zeros(sparsity.max_length, SIGHT), np.zeros((2, NUM_UNKNOWNS))),
    )
    return points, ReducedTracks(sparsity, jacobians)
