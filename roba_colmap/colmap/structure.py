"""Positions and points for given rotations, by COLMAP's own stages."""

from typing import Literal

import numpy as np
import pycolmap

from ..io.matches import Matches
from ..io.model import Model
from ..options import Options
from ..support.messages import listing, warn
from ..support.progress import steps
from .averaging import global_mapper_options
from .reconstruction import from_reconstruction, to_reconstruction
from .tracks import tracks_from_matches
from .world_frame import in_world_frame_of

_MAX_ERROR_PX, _MAX_ANGLE_DEG = 4.0, 2.0  # As in COLMAP's mappers.
_ROUGH_ANGLE_DEG = 10.0


def fit_structure(
    model: Model,
    inliers: Matches | None,
    options: Options,
    *,
    placed: bool,
    panorama: bool,
    keep_images: bool,
) -> Model:
    """Fit the positions, and the model's own points or else new ones from the `inliers`."""
    reconstruction = to_reconstruction(model)
    if not placed:
        blind = _place(reconstruction, inliers, panorama, options)
        names = [image.name for image in model.images.values() if image.frame_id in blind]
        if names and reconstruction.num_points3D() and keep_images:
            warn(f"these images see no point, so they get no new position: {listing(names)}")
        for frame_id in blind if reconstruction.num_points3D() and not keep_images else ():
            reconstruction.deregister_frame(frame_id)
    elif inliers is None:
        adjust(reconstruction, options, "positions", robust=False)
    elif panorama:
        _explain_no_points(reconstruction, panorama)
    else:
        triangulate(reconstruction, inliers, options, placed=True)
        if not reconstruction.num_points3D():
            warn("no points were triangulated: do the model's centres fit the matches?")
    return in_world_frame_of(model, from_reconstruction(reconstruction), rotate=False)


def adjust_jointly(
    model: Model,
    options: Options,
    *,
    own_points: bool,
    intrinsics: bool,
    rigs: bool,
    keep_world_frame: bool,
) -> Model:
    reconstruction = to_reconstruction(model)
    adjust(
        reconstruction, options, "poses", robust=not own_points, intrinsics=intrinsics, rigs=rigs
    )
    adjusted = from_reconstruction(reconstruction)
    return in_world_frame_of(model, adjusted, rotate=own_points) if keep_world_frame else adjusted


def _place(
    model: pycolmap.Reconstruction, inliers: Matches | None, panorama: bool, options: Options
) -> set[int]:
    """Find positions from nothing, and return the frames that see no point and so have none."""
    old = {i: model.frame(i).rig_from_world.translation.copy() for i in model.reg_frame_ids()}
    if panorama:
        old = dict.fromkeys(old, np.zeros(3))
        delete_points(model)
    elif inliers is None:
        position(model, options)
    else:
        triangulate(model, inliers, options, placed=False)
    if not model.num_points3D():
        _explain_no_points(model, panorama)
    for rig in model.rigs.values() if panorama or model.num_points3D() else ():
        for sensor, pose in dict(rig.non_ref_sensors).items():
            if pose is not None and np.isnan(pose.translation).any():
                rig.set_sensor_from_rig(sensor, pycolmap.Rigid3d(pose.rotation, np.zeros(3)))
                if not panorama:
                    warn(f"camera {sensor.id} sees no point, so it is put at the origin of its rig")
    seeing = {model.image(i).frame_id for i in model.reg_image_ids() if model.image(i).num_points3D}
    for frame_id in old.keys() - seeing:
        frame = model.frame(frame_id)
        frame.rig_from_world = pycolmap.Rigid3d(frame.rig_from_world.rotation, old[frame_id])
    return old.keys() - seeing


def _explain_no_points(model: pycolmap.Reconstruction, panorama: bool) -> None:
    cause = "are a panorama, taken from one place" if panorama else "have too little parallax"
    warn(
        f"no points were triangulated, as the {model.num_reg_images()} images {cause}; "
        "their rotations are written"
    )


def _sensor_poses(reconstruction: pycolmap.Reconstruction) -> list[pycolmap.Rigid3d]:
    poses = (pose for rig in reconstruction.rigs.values() for pose in rig.non_ref_sensors.values())
    return [pose for pose in poses if pose is not None]


def _has_metric_rig(reconstruction: pycolmap.Reconstruction) -> bool:
    return any(np.linalg.norm(pose.translation) > 0.0 for pose in _sensor_poses(reconstruction))


def triangulate(
    reconstruction: pycolmap.Reconstruction, inliers: Matches, options: Options, *, placed: bool
) -> None:
    """Fit positions and points to a model with rotations and keypoints, and centres if `placed`."""
    mapper = global_mapper_options(options).mapper
    tracks = tracks_from_matches(inliers)
    if not placed:
        for elements in tracks:
            track = pycolmap.Track()
            for image, keypoint in elements.tolist():
                track.add_element(inliers.image_ids[image], keypoint)
            reconstruction.add_point3D(np.zeros(3), track)
        if not position(reconstruction, options):
            return

    triangulation = mapper.get_retriangulation()
    triangulation.ignore_two_view_tracks = all(len(elements) > 2 for elements in tracks)
    # COLMAP skips cameras that it finds bogus, but these have already explained their matches.
    triangulation.min_focal_length_ratio, triangulation.max_focal_length_ratio = 1e-9, 1e9
    triangulation.max_extra_param = 1e9
    correspondences = _correspondence_graph(inliers)
    # Given centres may be rough, so a first round with them is only there to improve them.
    for max_angle_deg in (_ROUGH_ANGLE_DEG, _MAX_ANGLE_DEG) if placed else (_MAX_ANGLE_DEG,):
        delete_points(reconstruction)
        manager = pycolmap.ObservationManager(reconstruction, correspondences)
        triangulator = pycolmap.IncrementalTriangulator(correspondences, reconstruction, manager)
        triangulation.create_max_angle_error = triangulation.continue_max_angle_error = (
            max_angle_deg
        )
        for image_id in steps("Triangulating", inliers.image_ids):
            triangulator.triangulate_image(triangulation, image_id)
        triangulator.complete_all_tracks(triangulation)
        triangulator.merge_all_tracks(triangulation)
        for tolerance in steps("Adjusting", (3.0, 1.0)):
            adjust(reconstruction, options, "positions", robust=True)
            manager.filter_all_points3D(tolerance * _MAX_ERROR_PX, mapper.min_tri_angle_deg)


def delete_points(reconstruction: pycolmap.Reconstruction) -> None:
    for point_id in reconstruction.point3D_ids():
        reconstruction.delete_point3D(point_id)


def position(reconstruction: pycolmap.Reconstruction, options: Options) -> bool:
    """Place frames and points from the tracks alone. False, and no points, if that fails."""
    mapper = global_mapper_options(options).mapper
    positioning = mapper.get_global_positioning()
    positioning.min_num_view_per_track, positioning.use_gpu = 2, False
    poses = _sensor_poses(reconstruction)
    positioning.refine_sensor_from_rig = any(np.isnan(pose.translation).any() for pose in poses)
    metric = _has_metric_rig(reconstruction)
    if reconstruction.num_points3D() and pycolmap.run_global_positioning(
        positioning, pycolmap.PoseGraph(), reconstruction
    ):
        manager = pycolmap.ObservationManager(reconstruction)
        manager.filter_points3D_with_large_reprojection_error(
            2 * mapper.max_angular_reproj_error_deg,
            reconstruction.point3D_ids(),
            pycolmap.ReprojectionErrorType.ANGULAR,
        )
        manager.filter_points3D_with_small_triangulation_angle(
            mapper.min_tri_angle_deg, reconstruction.point3D_ids()
        )
        if reconstruction.num_points3D():
            reconstruction.normalize(fixed_scale=metric, use_images=False)
            adjust(reconstruction, options, "positions", robust=True)
            return True
    delete_points(reconstruction)
    return False


def _correspondence_graph(matches: Matches) -> pycolmap.CorrespondenceGraph:
    graph = pycolmap.CorrespondenceGraph()
    for image_id, keypoints in zip(matches.image_ids, matches.keypoints, strict=True):
        graph.add_image(image_id, len(keypoints))
    geometry = pycolmap.TwoViewGeometry()
    for (first, second), (start, stop) in zip(
        matches.pairs.tolist(), matches.ranges.tolist(), strict=True
    ):
        geometry.inlier_matches = matches.indices[start:stop]
        graph.add_two_view_geometry(matches.image_ids[first], matches.image_ids[second], geometry)
    graph.finalize()
    return graph


def adjust(
    reconstruction: pycolmap.Reconstruction,
    options: Options,
    unknowns: Literal["positions", "poses"],
    *,
    robust: bool,
    intrinsics: bool = False,
    rigs: bool = False,
) -> None:
    """Bundle adjustment of the points and the `unknowns`, by Huber's loss or least squares."""
    adjustment = global_mapper_options(options).mapper.get_bundle_adjustment()
    adjustment.constant_rig_from_world_rotation = unknowns == "positions"
    adjustment.refine_focal_length = adjustment.refine_extra_params = intrinsics
    adjustment.refine_sensor_from_rig = rigs
    adjustment.min_track_length = 2
    adjustment.ceres.use_gpu, adjustment.ceres.auto_select_solver_type = False, True
    if not robust:
        adjustment.ceres.loss_function_type = pycolmap.LossFunctionType.TRIVIAL
    config = pycolmap.BundleAdjustmentConfig()
    for image_id in sorted(reconstruction.reg_image_ids()):
        if reconstruction.image(image_id).num_points3D:
            config.add_image(image_id)
    if len(config.images) < 2:
        return
    if (
        _has_metric_rig(reconstruction) and not rigs
    ):  # Holding a second frame would fight its scale.
        config.set_constant_rig_from_world_pose(reconstruction.image(min(config.images)).frame_id)
    else:
        config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
    pycolmap.create_default_bundle_adjuster(adjustment, config, reconstruction).solve()
