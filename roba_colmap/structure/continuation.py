"""Join the images that were solved anew to the given model that they continue."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..kernels.points import MAX_ERROR_PX
from ..linalg.rotations import angles_deg
from ..scene.constraints import Constraints, Hold
from ..scene.observations import on_keypoints
from ..scene.points import NO_POINTS
from ..scene.reconstruction import Reconstruction, merged
from ..scene.valid_points import without_lone_points
from ..scene.view_graph import ViewGraph
from ..support.messages import warn
from ..support.stages import stage
from .attach import attach
from .facing import REPLACED_DEG
from .graft import with_old_points
from .parts import without_images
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
    if constraints.given is None or constraints.start:
        return models
    with stage("extend", "Joining the given model"):
        if constraints.hold is Hold.FRAME:
            return _overruling(graph, models, constraints)
        old = constraints.given
        parts = [onto_given(model, old) for model in models if _can_join(model, old)]
        for part in parts:
            _check_rotations(graph, part, constraints)
        if constraints.hold is Hold.GUIDE:
            model = _joined(graph, parts, old, Hold.GUIDE)
            if not _misses_points(model, old):
                return [model]
        parts = [_attached(graph, part, old) for part in parts]
        return [_with_old_poses(_joined(graph, parts, old, Hold.FIXED), old)]


def _overruling(
    graph: ViewGraph, models: list[Reconstruction], constraints: Constraints
) -> list[Reconstruction]:
    """One model for each given one, and then those that have no given image."""
    joined = []
    for given in constraints.parts:
        cameras = [given.cameras[source] for source in graph.lenses.source]
        old = replace(models[0], cameras=cameras, keypoints=given.keypoints)
        old = replace(old, rig_from_world=given.rig_from_world, origins=given.origins)
        old = old.keep_images(given.registered, given.points)
        undecided = old.registered & constraints.undecided
        firm = old.keep_images(old.registered & ~undecided, NO_POINTS)
        parts = [
            onto_given(model, firm if _shared_frames(model, firm).sum() > 1 else old)
            for model in models
            if _can_join(model, old)
        ]
        if undecided.any() and parts:
            parts.insert(0, _beside_neighbours(graph, merged(parts), old, undecided))
        model = _joined(graph, parts, on_keypoints(old, graph.keypoints), Hold.FRAME)
        is_lost = ~model.is_placed[model.frame_of_image] & ~undecided
        joined.append(without_images(model, is_lost))
    taken = np.any([model.registered for model in joined], axis=0)
    return joined + [model for model in models if not np.any(model.registered & taken)]


def _beside_neighbours(
    graph: ViewGraph, solved: Reconstruction, old: Reconstruction, images: np.ndarray
) -> Reconstruction:
    """The old images in a mask, which only follow the moves of the other old ones around them.

    A camera that mostly took such images keeps its old calibration too.
    """
    stays = old.rigs.any_in_frame(images) & old.is_placed
    moves = solved.is_placed & old.is_placed & ~stays
    links = graph.frame_pairs[(stays | moves)[graph.frame_pairs].all(axis=1)]
    poses = attach(old.poses, solved.poses, ~stays, links)
    votes = np.bincount(solved.camera_of_image, np.where(images, 1, -1) * old.registered)
    cameras = list(solved.cameras)
    for camera in np.flatnonzero(votes > 0).tolist():
        cameras[camera] = old.cameras[camera]
    model = replace(solved, cameras=cameras, rig_from_world=poses[0], origins=poses[1])
    return model.keep_images(images & stays[old.frame_of_image], NO_POINTS)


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
    graph: ViewGraph, parts: list[Reconstruction], old: Reconstruction, hold: Hold
) -> Reconstruction:
    """The old frames stay where the parts put them, and the rest is fitted to them.

    If they have moved, old observations that no longer fit go, as they would pull them back.
    """
    keypoints = [max(both, key=len) for both in zip(graph.keypoints, old.keypoints, strict=True)]
    model = replace(merged([*parts, replace(old, points=NO_POINTS)]), keypoints=keypoints)
    model, is_old = with_old_points(model, old.points, relinks=hold is Hold.FRAME)
    is_old = is_old[np.repeat(model.points.track_lengths > 1, model.points.track_lengths)]
    model = replace(model, points=model.points.keep_points(model.points.track_lengths > 1))
    model = refit_positions(model, (model if hold is Hold.FRAME else old).is_placed)
    fitting = (is_old & (hold is Hold.FIXED)) | (model.errors_px <= MAX_ERROR_PX)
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
