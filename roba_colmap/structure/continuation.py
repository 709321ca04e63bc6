"""Join the images that were solved anew to the given model that they continue."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..kernels.points import MAX_ERROR_PX
from ..linalg.rotations import angles_deg
from ..scene.constraints import Constraints, Hold
from ..scene.points import NO_POINTS
from ..scene.reconstruction import Reconstruction, merged
from ..scene.valid_points import without_lone_points
from ..scene.view_graph import ViewGraph
from ..support.messages import warn
from ..support.stages import stage
from .attach import attach
from .facing import REPLACED_DEG
from .graft import with_old_points
from .positions import refit_positions
from .rays import most_rays_meet
from .world_frame import onto_given


def reject_contradicted_pairs(graph: ViewGraph, old: Reconstruction) -> ViewGraph:
    """Where the old points vouch for both poses, a pair's rays must meet."""
    between = np.all(old.num_observations[graph.pairs] > 0, axis=1)
    if not between.any():
        return graph
    false = between.copy()
    false[between] = ~most_rays_meet(graph.select(between), old.cam_from_world, old.centres)
    return graph if false.all() else graph.rejecting(false, "contradicted")


def join_given(
    graph: ViewGraph, models: list[Reconstruction], constraints: Constraints
) -> list[Reconstruction]:
    """One model, with all old images and points, and the new ones that matches join to them.

    The new solution has seen more matches, so its poses of the old images are the better start. The
    old poses stay if they are fixed, or if the old points contradict the new ones.
    """
    old = constraints.continued
    if old is None:
        return models
    with stage("extend", "Joining the given model"):
        parts = [onto_given(model, old) for model in models if _can_join(model, old)]
        for part in parts:
            _check_rotations(graph, part, constraints)
        if constraints.hold is Hold.GUIDE:
            model = _joined(graph, parts, old, is_moved=True)
            if not _misses_points(model, old):
                return [model]
        parts = [_attached(graph, part, old) for part in parts]
        return [_with_old_poses(_joined(graph, parts, old, is_moved=False), old)]


def _shared_frames(model: Reconstruction, old: Reconstruction) -> np.ndarray:
    return model.rigs.any_in_frame(model.registered) & old.is_placed


def _can_join(model: Reconstruction, old: Reconstruction) -> bool:
    """Whether enough old frames are in it to give it the old world frame."""
    origins = old.origins[_shared_frames(model, old)]
    if not len(origins):
        return False
    if len(model.points) and not model.is_metric.any() and not np.ptp(origins, axis=0).any():
        warn("some new images are matched to the model from one place only, which gives no scale")
        return False
    return True


def _check_rotations(graph: ViewGraph, model: Reconstruction, constraints: Constraints) -> None:
    old = constraints.continued
    assert old
    shared = _shared_frames(model, old)
    gap_deg = np.median(angles_deg(model.rig_from_world[shared], old.rig_from_world[shared]))
    if not len(old.points) and gap_deg > REPLACED_DEG:
        raise InputError(
            f"{constraints.given_label}: its rotations are typically {gap_deg:.0f} deg from "
            f"what the matches in {graph.label} say; mend it with roba-colmap refine first"
        )


def _attached(graph: ViewGraph, model: Reconstruction, old: Reconstruction) -> Reconstruction:
    """An aligned model, bent so that its old frames have their old poses."""
    links = graph.frame_pairs[model.registered[graph.pairs].all(axis=1)]
    stays = old.is_placed | ~model.is_placed
    poses = attach(model.poses, _with_old_poses(model, old).poses, stays, links)
    return replace(model, rig_from_world=poses.rig_from_world, origins=poses.centres)


def _joined(
    graph: ViewGraph, parts: list[Reconstruction], old: Reconstruction, *, is_moved: bool
) -> Reconstruction:
    """The old frames stay where the parts put them, and the rest is fitted to them.

    If they have moved, old observations that no longer fit go, as they would pull them back.
    """
    model = replace(merged([*parts, replace(old, points=NO_POINTS)]), keypoints=graph.keypoints)
    model, is_old = with_old_points(model, old.points)
    model = refit_positions(model, old.is_placed)
    fitting = (is_old & (not is_moved)) | (model.errors_px <= MAX_ERROR_PX)
    model = replace(model, points=model.points.keep_observations(fitting))
    return without_lone_points(model, quiet=True)


def _misses_points(model: Reconstruction, old: Reconstruction) -> bool:
    """Whether an old image fits under half as many of the old points as it did."""
    points = model.points.keep_points(np.isin(model.points.ids, old.points.ids))
    counts = _fitting_observations(replace(model, points=points))
    return bool(np.any(2 * counts < _fitting_observations(old)))


def _fitting_observations(model: Reconstruction) -> np.ndarray:
    """(images,) counts."""
    return np.bincount(
        model.image_of_observation, model.errors_px <= MAX_ERROR_PX, model.num_images
    )


def _with_old_poses(model: Reconstruction, old: Reconstruction) -> Reconstruction:
    """Exactly."""
    is_old = old.is_placed
    return replace(
        model,
        rig_from_world=np.where(is_old[:, None, None], old.rig_from_world, model.rig_from_world),
        origins=np.where(is_old[:, None], old.origins, model.origins),
    )
