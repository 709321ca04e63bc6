"""Put what self-calibration found into a model's cameras and rigs."""

from copy import copy
from dataclasses import replace

import numpy as np
import pycolmap

from ..colmap.bearings import camera_ids_of
from ..colmap.lenses import (
    POLYNOMIAL_MODELS,
    fitted_to_rays,
    is_radial,
    with_lens,
    with_wider_model,
)
from ..colmap.rigs import with_cam_from_rig
from ..io.matches import Matches
from ..io.model import CAMERA, Frame, Model, Rig
from ..solver.estimate import Estimate
from ..solver.graph.lenses import DISTORTION, MOUNT

_NUM_RAYS = 500  # These are enough to fit three parameters.


def with_calibration(model: Model, matches: Matches, estimate: Estimate) -> Model:
    """Afterwards, `camera_ids_of` the model are in the order of the estimate's lenses."""
    model = _with_turned_mounts(_with_split_cameras(model, estimate), estimate)
    calibration = estimate.calibration
    declared = calibration.declared.lenses
    changed = np.any(calibration.free[:, ~MOUNT], axis=1)
    for finding in estimate.findings:
        changed[estimate.graph.camera_of_image[finding.images]] |= finding.fault == "lens_model"
    camera_ids = camera_ids_of(model)
    cameras = dict(model.cameras)
    for index in np.flatnonzero(changed).tolist():
        camera = cameras[camera_ids[index]]
        has_more_terms = declared.exists[index, DISTORTION].sum() > len(camera.extra_params_idxs())
        is_other_kind = declared.perspective[index] != (camera.model_name in POLYNOMIAL_MODELS)
        is_exact = is_radial(camera)
        if is_other_kind or (is_exact and has_more_terms):
            camera = with_wider_model(camera, declared.perspective[index])
        lenses = estimate.graph.lenses
        camera = with_lens(camera, lenses.params[index], lenses.shift_px[index])
        cameras[camera_ids[index]] = (
            camera if is_exact else _fitted(camera, index, matches, estimate)
        )
    return replace(model, cameras=cameras)


def _fitted(
    camera: pycolmap.Camera, index: int, matches: Matches, estimate: Estimate
) -> pycolmap.Camera:
    """A camera that is not radial is fitted to the new bearings, with a wider model if need be."""
    graph = estimate.graph
    images = np.flatnonzero(graph.camera_of_image == index)
    images = images[:: 1 + len(images) // 16]
    offsets = graph.keypoint_offsets
    pixels = np.vstack([matches.keypoints[image] for image in images], dtype=float)
    bearings = np.vstack([graph.bearings[offsets[i] : offsets[i + 1]] for i in images], dtype=float)
    rows = np.flatnonzero(bearings[:, 2] > 0.0)
    rows = rows[:: 1 + len(rows) // _NUM_RAYS]
    if not len(rows):
        return camera
    rays = pixels[rows], bearings[rows], estimate.calibration.free[index]
    camera, error_px = fitted_to_rays(camera, *rays)
    if error_px > estimate.pairs.sigma_px and graph.lenses.replaceable[index]:
        wider, wider_px = fitted_to_rays(
            with_wider_model(camera, graph.lenses.perspective[index]), *rays
        )
        return wider if wider_px < error_px / 2 else camera
    return camera


def _with_split_cameras(model: Model, estimate: Estimate) -> Model:
    """Each new camera gets the next free id, and a rig of its own."""
    graph = estimate.graph
    num_old = len(camera_ids_of(model))
    cameras = dict(model.cameras)
    rigs = dict(model.rigs)
    frames = dict(model.frames)
    images = dict(model.images)
    first_camera_id = max(model.cameras) + 1
    first_rig_id = max(model.rigs) + 1
    for (image_id, image), index in zip(model.images.items(), graph.camera_of_image, strict=True):
        if index >= num_old:
            camera_id = first_camera_id + int(index) - num_old
            rig_id = first_rig_id + int(index) - num_old
            sensor = CAMERA, camera_id
            cameras[camera_id] = copy(model.cameras[image.camera_id])
            cameras[camera_id].camera_id = camera_id
            rigs[rig_id] = Rig(sensor)
            pose = frames[image.frame_id].rig_from_world
            frames[image.frame_id] = Frame(rig_id, pose, ((sensor, image_id),))
            images[image_id] = replace(image, camera_id=camera_id)
    return replace(model, cameras=cameras, rigs=rigs, frames=frames, images=images)


def _with_turned_mounts(model: Model, estimate: Estimate) -> Model:
    """A camera turns about its own centre, so the rig's baselines keep their lengths."""
    calibration = estimate.calibration
    turned = np.flatnonzero(calibration.free[:, MOUNT].any(axis=1))
    camera_ids = camera_ids_of(model)
    turns = {camera_ids[index]: calibration.changes[index, MOUNT] for index in turned}
    poses = {
        (rig_id, camera_id): pycolmap.Rigid3d(pycolmap.Rotation3d(turns[camera_id]), np.zeros(3))
        * pose
        for rig_id, rig in model.rigs.items()
        for (kind, camera_id), pose in rig.sensor_from_rig.items()
        if kind == CAMERA and camera_id in turns and pose is not None
    }
    return with_cam_from_rig(model, poses)
