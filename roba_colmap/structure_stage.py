"""From refined rotations to the models that are written."""

from dataclasses import replace

import numpy as np
import pycolmap

from .colmap.matches import Matches
from .colmap.poses import frame_ids_of, get_centres, set_centres
from .colmap.reconstruction import build_reconstruction, image_names, to_records
from .colmap.rigs import zero_unknown_offsets
from .colmap.scene import Scene
from .colmap.structure import adjust, delete_points, position, triangulate
from .colmap.world_frame import has_centres, has_metric_rig, world_frame_kept
from .messages import listing, warn
from .options import Stage
from .rotation_stage import Refinement
from .runtime import Job
from .solver.assessment import find_inliers
from .solver.graphs import group_indices
from .solver.ranges import consecutive_ranges


def build_models(
    scene: Scene, refinement: Refinement, stop_after: Stage, job: Job
) -> list[pycolmap.Reconstruction]:
    """The input model, or a model for each of a database's components, largest first."""
    if scene.from_model:
        if stop_after != "rotations":
            _finish_model(scene, refinement, stop_after, job)
        return [scene.reconstruction]

    graph = refinement.graph
    component = graph.component_of_frame[graph.frame_of_image]
    matched = set(component[graph.pairs[:, 0]].tolist())
    groups = [images for label, images in enumerate(group_indices(component)) if label in matched]
    inliers = None if stop_after == "rotations" else _inliers(scene, refinement)
    models = []
    for images in sorted(groups, key=len, reverse=True):
        if inliers is None:
            with job.stage("write"):
                image_ids = [scene.matches.image_ids[i] for i in images]
                models.append(build_reconstruction(to_records(scene.reconstruction, image_ids)))
        else:
            own, panorama = inliers.keep_images(images.tolist()), _is_panorama(refinement, images)
            models.append(_finish_component(scene, own, panorama, stop_after, job))
    return models


def _inliers(scene: Scene, refinement: Refinement) -> Matches:
    estimate = refinement.solution.estimate
    is_inlier, counts = find_inliers(estimate, estimate.inlier_px)
    indices = scene.matches.indices[is_inlier]
    return replace(scene.matches, indices=indices, ranges=consecutive_ranges(counts)).keep_pairs(
        counts > 0
    )


def _is_panorama(refinement: Refinement, images: np.ndarray) -> bool:
    estimate = refinement.solution.estimate
    pairs = estimate.consistent & np.isin(estimate.graph.pairs[:, 0], images)
    return bool(pairs.any() and estimate.fits.concentric[pairs].all())


def _with_keypoints(scene: Scene, inliers: Matches) -> pycolmap.Reconstruction:
    source = scene.reconstruction
    records = to_records(source, inliers.image_ids, keep_unused=scene.from_model)
    if source.num_points3D():
        warn(f"the model's {source.num_points3D()} points have no tracks, and are replaced")
    for image_id, keypoints in zip(inliers.image_ids, inliers.keypoints, strict=True):
        own = [] if len(keypoints) else [point.xy for point in source.image(image_id).points2D]
        records.images[image_id].points2D = np.array(own) if own else keypoints
    return build_reconstruction(records)


def _finish_component(
    scene: Scene, inliers: Matches, panorama: bool, stop_after: Stage, job: Job
) -> pycolmap.Reconstruction:
    with job.stage("triangulate"):
        model = _with_keypoints(scene, inliers)
        free_rigs = not has_metric_rig(model)
        blind = _place(model, inliers, panorama, job)
        for frame_id in blind if model.num_points3D() else ():
            model.deregister_frame(frame_id)
    if stop_after == "bundle_adjustment":
        with job.stage("bundle_adjustment"):
            intrinsics = job.options.refine_intrinsics != 0
            adjust(model, job.options, "poses", robust=True, intrinsics=intrinsics, rigs=free_rigs)
    return model


def _finish_model(scene: Scene, refinement: Refinement, stop_after: Stage, job: Job) -> None:
    model, options = scene.reconstruction, job.options
    own_points = bool(model.compute_num_observations())
    panorama = _is_panorama(refinement, np.arange(refinement.graph.num_images))
    with job.stage("triangulate"):
        inliers = None if own_points else _inliers(scene, refinement)
        if inliers is not None:
            scene.reconstruction = model = _with_keypoints(scene, inliers)
        with world_frame_kept(model, rotate=False):
            _refit(model, inliers, panorama, job)
    if stop_after == "bundle_adjustment" and model.num_points3D():
        with job.stage("bundle_adjustment"), world_frame_kept(model, rotate=own_points):
            intrinsics = options.refine_intrinsics == 1
            adjust(model, options, "poses", robust=not own_points, intrinsics=intrinsics)


def _refit(
    model: pycolmap.Reconstruction, inliers: Matches | None, panorama: bool, job: Job
) -> None:
    """Fit a model's positions, and its own points or else new ones from the `inliers`."""
    if not has_centres(model):
        blind = set(_place(model, inliers, panorama, job))
        names = [name for i, name in image_names(model).items() if model.image(i).frame_id in blind]
        if names and model.num_points3D():
            warn(f"these images see no point, so they get no new position: {listing(names)}")
    elif inliers is None:
        adjust(model, job.options, "positions", robust=False)
    elif panorama:
        _explain_no_points(model, panorama)
    else:
        triangulate(model, inliers, job.options, placed=True)
        if not model.num_points3D():
            warn("no points were triangulated: do the model's centres fit the matches?")


def _place(
    model: pycolmap.Reconstruction, inliers: Matches | None, panorama: bool, job: Job
) -> list[int]:
    """Find positions from nothing, and return the frames that see no point and so have none."""
    frame_ids = frame_ids_of(model, model.reg_image_ids())
    if panorama:
        set_centres(model, frame_ids, np.zeros((len(frame_ids), 3)))
        zero_unknown_offsets(model)
        delete_points(model)
        _explain_no_points(model, panorama)
        return []
    old_centres = dict(zip(frame_ids, get_centres(model, frame_ids), strict=True))
    if inliers is None:
        position(model, job.options)
    else:
        triangulate(model, inliers, job.options, placed=False)
    if not model.num_points3D():
        _explain_no_points(model, panorama)
    else:
        for camera_id in zero_unknown_offsets(model):
            warn(f"camera {camera_id} sees no point, so it is placed at the origin of its rig")
    seeing = {model.image(i).frame_id for i in model.reg_image_ids() if model.image(i).num_points3D}
    blind = [frame_id for frame_id in frame_ids if frame_id not in seeing]
    set_centres(model, blind, np.reshape([old_centres[i] for i in blind], (-1, 3)))
    return blind


def _explain_no_points(model: pycolmap.Reconstruction, panorama: bool) -> None:
    cause = "are a panorama, taken from one place" if panorama else "have too little parallax"
    warn(
        f"no points were triangulated, as the {model.num_reg_images()} images {cause}; "
        "their rotations are written"
    )
