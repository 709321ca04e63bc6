"""COLMAP's bundle adjustment, set up for a start that is already near the optimum."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pycolmap

from ..linalg.graphs import band_order
from ..options import Options
from ..scene.reconstruction import Reconstruction
from .camera import ColmapCamera, camera_id_of, colmap_camera
from .conversion import colmap_poses, pose_arrays
from .model import CAMERA, IMU, Frame, Image, Model, Rig
from .pycolmap_objects import to_reconstruction
from .records import check_camera

# The Schur complement costs the square of a track's length. It is not formed if the typical
# observation's track is longer than this.
_MAX_SCHUR_TRACK_LENGTH = 50
# If no track spans more images of a path than this, a factorisation beats conjugate gradients.
_MAX_FACTORIZED_SPAN = 200

_MIN_THREADED_RESIDUALS = 5000  # COLMAP leaves problems of ten times this size to one thread.


class Freedom(NamedTuple):
    """What is adjusted beside the points."""

    frames: np.ndarray  # (frames,) bool.
    mounts: np.ndarray  # (mounts,) bool.
    cameras: np.ndarray  # (cameras,) bool: its intrinsics are free, as far as the next three say.
    focal_length: bool
    extra_params: bool
    principal_point: bool
    rotations: bool = True  # Else the frames only move.


class WeightedPriors(NamedTuple):
    """Three positions or more, none of them far off."""

    images: np.ndarray  # (n,) indices.
    xyz: np.ndarray  # (n, 3)
    covariances: np.ndarray  # (n, 3, 3)
    loss_scale: float  # Of Cauchy's loss, in standard deviations.


class Adjustment(NamedTuple):
    model: Reconstruction
    converged: bool


def adjust_by_colmap(
    model: Reconstruction,
    options: Options,
    freedom: Freedom,
    *,
    robust: bool,
    priors: WeightedPriors | None = None,
) -> Adjustment:
    """Raise `ValueError` if Ceres fails, or gives a result that no file could hold."""
    # COLMAP's steps stall far from the origin, as in UTM and ECEF coordinates.
    origin = np.nanmedian(model.centres, axis=0)
    reconstruction = to_reconstruction(_numbered_model(model, origin))
    config = _config(model, freedom, has_priors=priors is not None)
    settings = _settings(options, freedom, robust)
    _choose_linear_solver(settings.ceres, model)
    if priors:
        shifted = priors._replace(xyz=priors.xyz - origin)
        summary = _solve_with_priors(settings, config, reconstruction, shifted, options)
    else:
        summary = pycolmap.create_default_bundle_adjuster(settings, config, reconstruction).solve()
    if not summary.is_solution_usable():
        raise ValueError("--verbose 1 shows Ceres's reason")
    converged = summary.termination_type != pycolmap.BundleAdjustmentTerminationType.NO_CONVERGENCE
    return Adjustment(_with_values_of(model, reconstruction, freedom, origin), converged)


def _placed(model: Reconstruction) -> np.ndarray:
    """Indices of the images that take part."""
    return np.flatnonzero(np.isfinite(model.centres[:, 0]))


def _mounts(model: Reconstruction) -> Iterator[tuple[int, int, int]]:
    """Each mount of those images, with the ids of its rig and of its camera."""
    images = _placed(model)
    mounts, first = np.unique(model.rigs.mount_of_image[images], return_index=True)
    rig_ids = model.rigs.rig_of_mount[mounts] + 1
    camera_ids = model.camera_of_image[images[first]] + 1
    return zip(mounts.tolist(), rig_ids.tolist(), camera_ids.tolist(), strict=True)


def _numbered_model(model: Reconstruction, origin: np.ndarray) -> Model:
    """Each id is the index plus one. A rig whose reference took no image gets an IMU instead."""
    cameras = {}
    rigs: dict[int, Rig] = {}
    for mount, rig_id, camera_id in _mounts(model):
        cameras[camera_id] = colmap_camera(model.cameras[camera_id - 1], camera_id)
        rig = rigs.get(rig_id, Rig((IMU, rig_id)))
        if model.rigs.is_reference[mount]:
            rigs[rig_id] = replace(rig, reference=(CAMERA, camera_id))
        else:
            (pose,) = colmap_poses(model.rigs.cam_from_rig[[mount]], model.rigs.offsets[[mount]])
            rigs[rig_id] = Rig(rig.reference, {**rig.sensor_from_rig, (CAMERA, camera_id): pose})

    placed = _placed(model)
    own = model.frame_of_image[placed]
    poses = colmap_poses(model.rig_from_world[own], model.origins[own] - origin)
    frames: dict[int, Frame] = {}
    images = {}
    for image, frame_id, pose in zip(placed.tolist(), (own + 1).tolist(), poses, strict=True):
        camera_id = int(model.camera_of_image[image]) + 1
        rig_id = int(model.rigs.rig_of_mount[model.rigs.mount_of_image[image]]) + 1
        data = frames[frame_id].data if frame_id in frames else ()
        frames[frame_id] = Frame(rig_id, pose, (*data, ((CAMERA, camera_id), image + 1)))
        images[image + 1] = Image(str(image), camera_id, frame_id, model.keypoints[image])
    observations = model.points.observations + np.array([1, 0], np.uint32)
    points = replace(model.points, xyz=model.points.xyz - origin, observations=observations)
    return Model(cameras, rigs, frames, images, points)


def _config(
    model: Reconstruction, freedom: Freedom, *, has_priors: bool
) -> pycolmap.BundleAdjustmentConfig:
    config = pycolmap.BundleAdjustmentConfig()
    seeing = np.flatnonzero(model.num_observations)
    for image in seeing.tolist():
        config.add_image(image + 1)
    for mount, _, camera_id in _mounts(model):
        if not freedom.cameras[camera_id - 1]:
            config.set_constant_cam_intrinsics(camera_id)
        if not freedom.mounts[mount]:
            sensor = pycolmap.sensor_t(pycolmap.SensorType.CAMERA, camera_id)
            config.set_constant_sensor_from_rig_pose(sensor)
    fixed = np.flatnonzero(~freedom.frames)
    if not (len(fixed) or has_priors):
        if model.is_metric.any() and not np.any(freedom.mounts & model.rigs.is_given):
            fixed = model.frame_of_image[seeing[:1]]  # The rig fixes the scale, so one will do.
        else:
            config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
    for frame in fixed.tolist():
        config.set_constant_rig_from_world_pose(frame + 1)
    return config


def _with_values_of(
    model: Reconstruction, adjusted: pycolmap.Reconstruction, freedom: Freedom, origin: np.ndarray
) -> Reconstruction:
    """Only what was free. Raise `ValueError` for a camera that no file could hold."""
    cameras = list(model.cameras)
    cam_from_rig = model.rigs.cam_from_rig.copy()
    offsets = model.rigs.offsets.copy()
    for mount, rig_id, camera_id in _mounts(model):
        camera = copy(adjusted.camera(camera_id))
        if freedom.mounts[mount]:
            pose = adjusted.rig(rig_id).sensor_from_rig(camera.sensor_id)
            cam_from_rig[[mount]], offsets[[mount]] = pose_arrays([pose])
        camera.camera_id = camera_id_of(cameras[camera_id - 1])
        check_camera(camera)
        cameras[camera_id - 1] = ColmapCamera(camera)

    frames = np.intersect1d(model.frame_of_image[_placed(model)], np.flatnonzero(freedom.frames))
    rig_from_world = model.rig_from_world.copy()
    origins = model.origins.copy()
    poses = [adjusted.frame(frame + 1).rig_from_world for frame in frames.tolist()]
    rig_from_world[frames], origins[frames] = pose_arrays(poses)
    origins[frames] += origin
    # Positions alone are quicker to fetch one by one than through a file.
    positions = (point.xyz for point in map(adjusted.point3D, model.points.ids.tolist()))
    return replace(
        model.with_xyz(np.fromiter(positions, (float, 3), len(model.points)) + origin),
        cameras=cameras,
        rigs=replace(model.rigs, cam_from_rig=cam_from_rig, offsets=offsets),
        rig_from_world=rig_from_world,
        origins=origins,
    )


def _solve_with_priors(
    settings: pycolmap.BundleAdjustmentOptions,
    config: pycolmap.BundleAdjustmentConfig,
    reconstruction: pycolmap.Reconstruction,
    priors: WeightedPriors,
    options: Options,
) -> pycolmap.BundleAdjustmentSummary:
    images = [reconstruction.image(image + 1) for image in priors.images.tolist()]
    pose_priors = [
        pycolmap.PosePrior(
            corr_data_id=image.data_id,
            position=xyz,
            position_covariance=covariance,
            coordinate_system=pycolmap.PosePriorCoordinateSystem.CARTESIAN,
        )
        for image, xyz, covariance in zip(images, priors.xyz, priors.covariances, strict=True)
    ]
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
    settings.constant_rig_from_world_rotation = not freedom.rotations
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


def _choose_linear_solver(
    ceres: pycolmap.CeresBundleAdjustmentOptions, model: Reconstruction
) -> None:
    """COLMAP chooses by the number of images alone, which suits neither long tracks nor videos."""
    solver = ceres.solver_options
    kinds = type(solver.linear_solver_type)
    lengths = model.points.track_lengths
    if lengths @ lengths > _MAX_SCHUR_TRACK_LENGTH * lengths.sum():
        ceres.auto_select_solver_type = False
        solver.linear_solver_type = kinds.ITERATIVE_SCHUR
        # Ceres's usual preconditioner would also visit each two observations of a track.
        solver.preconditioner_type = type(solver.preconditioner_type).JACOBI
    elif (
        num_images := int(model.registered.sum())
    ) > ceres.max_num_images_direct_sparse_cpu_solver:
        tracks = np.r_[0, np.cumsum(lengths[lengths > 0])], model.image_of_observation
        span = band_order(len(model.registered), [tracks])[1]
        if span <= _MAX_FACTORIZED_SPAN:
            ceres.max_num_images_direct_sparse_cpu_solver = num_images
