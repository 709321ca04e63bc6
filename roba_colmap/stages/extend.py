"""Add the new images of a solution to the model that is continued."""

from dataclasses import replace

import numpy as np

from ..colmap.anchoring import refitted
from ..colmap.graft import with_old_points
from ..colmap.parts import merged, moved, unknown_mounts, with_scaled_mounts
from ..colmap.poses import frame_centres, frame_of_image, frame_rotations, with_poses
from ..colmap.reprojection import observation_errors_px, with_current_errors
from ..colmap.valid_points import without_lone_points
from ..errors import InputError
from ..io.model import Model
from ..solver import tuning
from ..solver.linalg.rotations import angles_deg
from ..solver.positioning.attach import Poses, attach, fit_poses
from ..support.messages import warn
from .existing import Existing
from .frame_change import consistent_id_pairs
from .job import Job
from .position import Positioned
from .read import Scene
from .refine import Solution


def extend(scene: Scene, solution: Solution, positioned: Positioned, job: Job) -> Positioned:
    """One model, with all old images and points, and the new ones that matches join to them.

    The solution has seen more matches, so its poses of the old images are the better start. The
    old poses stay if they are fixed, or if the old points contradict the new ones.
    """
    existing = scene.existing
    if existing is None:
        return positioned
    with job.stage("extend"):
        old = existing.model
        metric = positioned.metric_frame_ids
        aligned = (_aligned(model, existing, scene, metric) for model in positioned.models)
        parts = [model for model in aligned if model is not None]
        model = None if existing.is_fixed else _joined(parts, old, is_moved=True)
        if model is None or _misses_points(model, old):
            pairs = consistent_id_pairs(scene, solution)
            model = _joined([_attached(part, old, pairs) for part in parts], old, is_moved=False)
            model = _with_old_poses(model, old)
        return replace(positioned, models=[with_current_errors(model)])


def _poses(model: Model) -> Poses:
    return Poses(frame_rotations(model), frame_centres(model))


def old_frames(model: Model, old: Model) -> np.ndarray:
    """(frames,) bool."""
    return np.isin(sorted(model.frames), list(old.frames))


def _aligned(
    model: Model, existing: Existing, scene: Scene, metric_frame_ids: set[int]
) -> Model | None:
    """In the old world frame. None if too few old frames are in it to give that."""
    old = existing.model
    is_old = old_frames(model, old)
    if not is_old.any():
        return None
    target = _poses(_with_old_poses(model, old)).select(is_old)
    is_metric = not metric_frame_ids.isdisjoint(model.frames)
    if len(model.points) and not is_metric and not np.ptp(target.centres, axis=0).any():
        warn("some new images are matched to the model from one place only, which gives no scale")
        return None
    model = _onto(target, model, is_old, scene, is_metric)
    gap_deg = np.median(angles_deg(frame_rotations(model)[is_old], target.rig_from_world))
    if not len(old.points) and gap_deg > tuning.REPLACED_DEG:
        raise InputError(
            f"{existing.source}: its rotations are typically {gap_deg:.0f} deg from what the "
            f"matches in {scene.source} say; mend it with roba-colmap refine first"
        )
    return model


def _onto(target: Poses, model: Model, is_old: np.ndarray, scene: Scene, is_metric: bool) -> Model:
    fit = fit_poses(_poses(model).select(is_old), target, rescale=not is_metric)
    model = moved(model, np.zeros(len(is_old), int), [fit])
    return with_scaled_mounts(model, unknown_mounts(scene.model), fit.scale)


def _attached(model: Model, old: Model, image_id_pairs: np.ndarray) -> Model:
    """An aligned model, bent so that its old frames have their old poses."""
    image_ids = list(model.images)
    own = image_id_pairs[np.isin(image_id_pairs, image_ids).all(axis=1)]
    links = frame_of_image(model)[np.searchsorted(image_ids, own)]
    target = _poses(_with_old_poses(model, old))
    return with_poses(model, *attach(_poses(model), target, old_frames(model, old), links))


def _joined(parts: list[Model], old: Model, *, is_moved: bool) -> Model:
    """The old frames stay where the parts put them, and the rest is fitted to them.

    If they have moved, old observations that no longer fit go, as they would pull them back.
    """
    model = merged([*parts, old.with_points2D({})])
    model, is_old = with_old_points(model, old.points)
    model = refitted(model, old_frames(model, old))
    fitting = (is_old & (not is_moved)) | (observation_errors_px(model) <= tuning.MAX_ERROR_PX)
    model = replace(model, points=model.points.keep_observations(fitting))
    return without_lone_points(model, quiet=True)


def fitting_observations(model: Model) -> np.ndarray:
    """(images,) counts."""
    fitting = observation_errors_px(model) <= tuning.MAX_ERROR_PX
    return np.bincount(model.image_of_observation, fitting, len(model.images))


def _misses_points(model: Model, old: Model) -> bool:
    """Whether an old image fits under half as many of the old points as it did."""
    points = model.points.keep_points(np.isin(model.points.ids, old.points.ids))
    counts = fitting_observations(replace(model, points=points))
    rows = np.searchsorted(list(model.images), list(old.images))
    return bool(np.any(2 * counts[rows] < fitting_observations(old)))


def _with_old_poses(model: Model, old: Model) -> Model:
    """Exactly, for the frames that both have."""
    frames = {
        i: replace(frame, rig_from_world=old.frames[i].rig_from_world) if i in old.frames else frame
        for i, frame in model.frames.items()
    }
    return replace(model, frames=frames)


def in_old_frame(model: Model, existing: Existing, scene: Scene, is_metric: bool) -> Model:
    """Undo the drift of the world frame in bundle adjustment."""
    if existing.is_fixed:
        return model
    old = existing.model
    return _onto(_poses(old), model, old_frames(model, old), scene, is_metric)
