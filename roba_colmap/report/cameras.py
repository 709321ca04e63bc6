"""What became of the cameras, and on what evidence."""

import numpy as np

from ..io.source import Source
from ..linalg.rotations import angles_deg
from ..scene.camera import Camera
from ..scene.diagnostics import Diagnostics
from ..scene.lenses import MOUNT, Lenses
from ..scene.reconstruction import Reconstruction
from ..support.messages import listing, warn
from .format import BeforeAfter, CalibrationChange, CameraReport, CameraStatus


def camera_reports(
    source: Source,
    lenses: Lenses,
    models: list[Reconstruction],
    diagnostics: Diagnostics,
    *,
    may_calibrate: bool,
) -> list[CameraReport]:
    camera_ids = source.camera_ids(models[0])
    owners = _owners(models)
    turns_deg = _mount_turns_deg(source.reconstruction, models)
    refined = np.any(models[0].estimated[:, ~MOUNT], axis=1)
    reports = []
    for index, camera_id in enumerate(camera_ids):
        camera = models[owners[index]].cameras[index]
        origin = lenses.source[index]
        given = source.reconstruction.cameras[origin]
        params = BeforeAfter(given.params.tolist(), camera.params.tolist())
        status: CameraStatus = "not_demanded"
        if refined[index] or params.before != params.after:
            status = "refined"
        elif may_calibrate and not camera.lens.exists.any():
            status = "unsupported"
        elif not (may_calibrate and lenses.refinable[index, ~MOUNT].any()):
            status = "held"
        elif diagnostics.undetermined[index]:
            status = "undetermined"
        reports.append(
            CameraReport(
                camera_id,
                camera.model_name,
                status,
                params,
                model_before=given.model_name,
                split_from=camera_ids[origin] if origin != index else None,
                mount_turn_deg=turns_deg.get(index),
            )
        )
    return reports


def _owners(models: list[Reconstruction]) -> np.ndarray:
    """(cameras,) the first model with one of its images, or else the first of all."""
    owners = np.zeros(len(models[0].cameras), int)
    for number, model in reversed(list(enumerate(models))):
        owners[model.camera_of_image[model.registered]] = number
    return owners


def _mount_turns_deg(given: Reconstruction, models: list[Reconstruction]) -> dict[int, float]:
    """By the cameras whose rotation within their rig was known."""
    mounts = given.rigs.mount_of_image
    was_known = ~given.rigs.is_reference[mounts] & ~given.rigs.is_unplaced
    turns_deg = {}
    for model in reversed(models):
        images = np.flatnonzero(was_known & model.registered)
        for image in images[np.unique(mounts[images], return_index=True)[1]]:
            before, after = (each.rigs.cam_from_rig[mounts[image]] for each in (given, model))
            turns_deg[int(model.camera_of_image[image])] = float(angles_deg(before, after))
    return turns_deg


def calibration_changes(
    models: list[Reconstruction], diagnostics: Diagnostics, cameras: list[CameraReport]
) -> list[CalibrationChange]:
    """With a warning for each that nobody asked for, and that goes beyond a lens's parameters."""
    owners = _owners(models)
    changes = []
    for finding in diagnostics.findings:
        indices = np.unique(models[0].camera_of_image[finding.images])
        concerned = [cameras[index] for index in indices]
        camera_ids = [camera.camera_id for camera in concerned]
        change = CalibrationChange(finding.fault, camera_ids, finding.evidence, finding.gain)
        changes.append(change)
        if change.evidence in ("held_out", "second_try") and change.kind != "lens":
            fault, flag = _describe(
                change, concerned, models[owners[indices[0]]].cameras[indices[0]]
            )
            why = f"which lowers the residuals of unseen matches by {change.residual_gain:.0%}"
            if change.evidence == "second_try":
                why = "as a second try did better with that"
            warn(f"{fault}, {why}; {flag} 0 prevents that")
    return changes


def _describe(
    change: CalibrationChange, cameras: list[CameraReport], first_camera: Camera
) -> tuple[str, str]:
    """What was done, and the flag that governs it."""
    which = f"camera {listing([str(each.camera_id) for each in cameras if not each.split_from])}"
    if change.kind == "mount":
        turn_deg = max(each.mount_turn_deg or 0.0 for each in cameras)
        done = f"{which} is not mounted as its rig says, and is turned by up to {turn_deg:.2f} deg"
        return done, "--refine_sensor_from_rig"
    if change.kind == "zoom":
        focal_px = [each.params.after[0] for each in cameras]
        done = (
            f"{which} zoomed, so each of its images gets a camera of its own, with focal lengths "
            f"from {min(focal_px):.0f} to {max(focal_px):.0f} px"
        )
        return done, "--refine_intrinsics"
    first = cameras[0]
    if change.kind == "lens_model":
        done = f"{which} does not fit {first.model_before}, and becomes {first.model}"
        return done, "--refine_extra_params"
    x, y = first_camera.principal_point_px
    done = (
        f"the principal point of {which} is not where it was declared, as after cropping, and "
        f"moves to ({x:.0f}, {y:.0f}){' in the first' * (len(cameras) > 1)}"
    )
    return done, "--refine_principal_point"
