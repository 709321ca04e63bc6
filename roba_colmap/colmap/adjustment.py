"""COLMAP's bundle adjustment, set up for a start that is already near the optimum."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pycolmap

from ..io.model import CAMERA, Model
from ..options import Options
from ..solver import tuning
from ..solver.linalg.graphs import band_order
from ..support.messages import warn
from .point_fit import with_points_at_minimum
from .poses import frame_centres, frame_rotations, with_poses
from .reconstruction import to_reconstruction, with_values_of

_MIN_THREADED_RESIDUALS = 5000  # COLMAP leaves problems of ten times this size to one thread.


class Freedom(NamedTuple):
    """What is adjusted beside the frames' poses and the points. The sets hold camera ids."""

    camera_ids: set[int]  # Their intrinsics are free, as far as the next three say.
    focal_length: bool
    extra_params: bool
    principal_point: bool
    unknown_mounts: set[int]
    given_mounts: set[int]  # Together they keep the length of their offsets.


class WeightedPriors(NamedTuple):
    """Three positions or more, none of them far off."""

    image_ids: list[int]
    xyz: np.ndarray  # (n, 3)
    covariances: np.ndarray  # (n, 3, 3)
    loss_scale: float  # Of Cauchy's loss, in standard deviations.
    holds_rotations: bool


def adjust_jointly(
    model: Model,
    options: Options,
    *,
    robust: bool,
    freedom: Freedom,
    is_metric: bool,
    fixed_frame_ids: Collection[int] = (),
    priors: WeightedPriors | None = None,
) -> Model:
    """If Ceres fails, the model comes back as it was."""
    free_mounts = freedom.unknown_mounts | freedom.given_mounts
    # COLMAP's steps stall far from the origin, as in UTM and ECEF coordinates.
    origin = np.nanmedian(frame_centres(model), axis=0)
    start = _shifted(model, -origin)
    if robust:
        start = with_points_at_minimum(start, options.ba_loss_scale_px)
    reconstruction = to_reconstruction(start)
    config = pycolmap.BundleAdjustmentConfig()
    image_ids = np.unique(model.points.observations[:, 0]).tolist()
    for image_id in image_ids:
        config.add_image(image_id)
    for camera_id, camera in model.cameras.items():
        if camera_id not in freedom.camera_ids:
            config.set_constant_cam_intrinsics(camera_id)
        if camera_id not in free_mounts:
            config.set_constant_sensor_from_rig_pose(camera.sensor_id)
    for frame_id in fixed_frame_ids:
        config.set_constant_rig_from_world_pose(frame_id)
    has_gauge = bool(fixed_frame_ids or priors)
    if is_metric and not (has_gauge or freedom.given_mounts):
        # The rig fixes the scale, so one constant frame will do.
        config.set_constant_rig_from_world_pose(model.images[image_ids[0]].frame_id)
    elif not has_gauge:
        config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
    settings = _settings(options, freedom, robust)
    _choose_linear_solver(settings.ceres, model)
    if priors:
        shifted = priors._replace(xyz=priors.xyz - origin)
        summary = _solve_with_priors(settings, config, reconstruction, shifted, options)
    else:
        summary = pycolmap.create_default_bundle_adjuster(settings, config, reconstruction).solve()
    subject = f"bundle adjustment of the model with {len(model.images)} images"
    if not summary.is_solution_usable():
        warn(f"{subject} failed, so it is written unadjusted; --verbose 1 shows Ceres's reason")
        return model
    if summary.termination_type == pycolmap.BundleAdjustmentTerminationType.NO_CONVERGENCE:
        warn(
            f"{subject} did not converge within --ba_max_num_iterations "
            f"{options.ba_max_num_iterations}"
        )
    if is_metric and not has_gauge:
        _restore_baselines(reconstruction, model, freedom.given_mounts)
    try:
        adjusted = _shifted(with_values_of(model, reconstruction), origin)
    except ValueError as error:
        warn(f"{subject} failed, so it is written unadjusted: {error}")
        return model
    # What was fixed comes from the input, as COLMAP normalises quaternions on the way.
    adjusted = replace(
        adjusted, frames={**adjusted.frames, **{i: model.frames[i] for i in fixed_frame_ids}}
    )
    return adjusted if free_mounts else replace(adjusted, rigs=model.rigs)


def _restore_baselines(
    reconstruction: pycolmap.Reconstruction, given: Model, camera_ids: set[int]
) -> None:
    """Scale the whole, until these cameras' offsets within their rigs add up as they did."""
    offsets = [
        (pose.translation, reconstruction.rig(rig_id).sensor_from_rig(camera.sensor_id).translation)
        for camera in (given.cameras[i] for i in camera_ids & given.cameras.keys())
        for rig_id, rig in given.rigs.items()
        if (pose := rig.sensor_from_rig.get((CAMERA, camera.camera_id))) is not None
    ]
    if offsets:
        before, after = np.linalg.norm(offsets, axis=2).sum(axis=0)
        reconstruction.transform(pycolmap.Sim3d(before / after, pycolmap.Rotation3d(), np.zeros(3)))


def _solve_with_priors(
    settings: pycolmap.BundleAdjustmentOptions,
    config: pycolmap.BundleAdjustmentConfig,
    reconstruction: pycolmap.Reconstruction,
    priors: WeightedPriors,
    options: Options,
) -> pycolmap.BundleAdjustmentSummary:
    images = [reconstruction.image(i) for i in priors.image_ids]
    pose_priors = [
        pycolmap.PosePrior(
            corr_data_id=image.data_id,
            position=xyz,
            position_covariance=covariance,
            coordinate_system=pycolmap.PosePriorCoordinateSystem.CARTESIAN,
        )
        for image, xyz, covariance in zip(images, priors.xyz, priors.covariances, strict=True)
    ]
    settings.constant_rig_from_world_rotation = priors.holds_rotations
    prior_settings = pycolmap.PosePriorBundleAdjustmentOptions()
    prior_settings.ceres.prior_position_loss_function_type = pycolmap.LossFunctionType.CAUCHY
    prior_settings.ceres.prior_position_loss_scale = priors.loss_scale
    # COLMAP first aligns the model again. With every prior an inlier, that hardly moves it.
    prior_settings.alignment_ransac.max_error = 1e6
    prior_settings.alignment_ransac.random_seed = options.random_seed

    def spread() -> float:
        return float(np.linalg.norm(np.std([i.projection_center() for i in images], axis=0)))

    before = spread()
    adjuster = pycolmap.create_pose_prior_bundle_adjuster(
        settings, prior_settings, config, pose_priors, reconstruction
    )
    growth = spread() / before
    summary = adjuster.solve()
    # That alignment also scales the rigs, whose offsets must stay as they were given.
    reconstruction.transform(pycolmap.Sim3d(1 / growth, pycolmap.Rotation3d(), np.zeros(3)))
    return summary


def _settings(options: Options, freedom: Freedom, robust: bool) -> pycolmap.BundleAdjustmentOptions:
    settings = pycolmap.GlobalMapperOptions().get_bundle_adjustment()
    settings.min_track_length = 2
    settings.refine_sensor_from_rig = True
    settings.refine_focal_length = freedom.focal_length
    settings.refine_extra_params = freedom.extra_params
    settings.refine_principal_point = freedom.principal_point
    ceres = settings.ceres
    solver = settings.ceres.solver_options
    ceres.use_gpu = False
    ceres.auto_select_solver_type = True
    ceres.min_num_residuals_for_cpu_multi_threading = _MIN_THREADED_RESIDUALS
    ceres.loss_function_scale = options.ba_loss_scale_px
    if not robust:
        ceres.loss_function_type = pycolmap.LossFunctionType.TRIVIAL
    # Near the optimum, COLMAP's damping only costs steps. With still less, a video's steps fail.
    solver.initial_trust_region_radius = 1e6
    solver.num_threads = options.num_threads
    solver.function_tolerance = options.ba_function_tolerance
    solver.max_num_iterations = options.ba_max_num_iterations
    return settings


def _choose_linear_solver(ceres: pycolmap.CeresBundleAdjustmentOptions, model: Model) -> None:
    """COLMAP chooses by the number of images alone, which suits neither long tracks nor videos."""
    solver = ceres.solver_options
    kinds = type(solver.linear_solver_type)
    lengths = model.points.track_lengths
    if lengths @ lengths > tuning.MAX_SCHUR_TRACK_LENGTH * lengths.sum():
        ceres.auto_select_solver_type = False
        solver.linear_solver_type = kinds.ITERATIVE_SCHUR
        # Ceres's usual preconditioner would also visit each two observations of a track.
        solver.preconditioner_type = type(solver.preconditioner_type).JACOBI
    elif len(model.images) > ceres.max_num_images_direct_sparse_cpu_solver:
        tracks = np.r_[0, np.cumsum(lengths[lengths > 0])], model.image_of_observation
        span = band_order(len(model.images), [tracks])[1]
        if span <= tuning.MAX_FACTORIZED_SPAN:
            ceres.max_num_images_direct_sparse_cpu_solver = len(model.images)


def _shifted(model: Model, shift: np.ndarray) -> Model:
    model = replace(model, points=replace(model.points, xyz=model.points.xyz + shift))
    return with_poses(model, frame_rotations(model), frame_centres(model) + shift)
