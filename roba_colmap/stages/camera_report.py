"""What became of the cameras, and on what evidence."""

import numpy as np

from ..colmap.bearings import camera_ids_of
from ..evaluation.report import BeforeAfter, CalibrationChange, CameraReport, CameraStatus
from ..io.model import CAMERA, Model
from ..solver.graph.lenses import MOUNT
from ..support.messages import listing, warn
from .read import Scene
from .refine import Solution


def camera_reports(scene: Scene, solution: Solution, models: list[Model]) -> list[CameraReport]:
    estimate = solution.refinement.estimate
    lenses = estimate.graph.lenses
    refined = np.any(estimate.calibration.free[:, ~MOUNT], axis=1)
    undetermined = np.bincount(estimate.graph.camera_of_image, estimate.undetermined) > 0
    final = dict(solution.model.cameras)
    turns_deg: dict[int, float] = {}
    for model in reversed(models):
        final.update(model.cameras)
        turns_deg.update(_mount_turns_deg(scene.model, model))
    given_ids = camera_ids_of(scene.model)
    reports = []
    for index, camera_id in enumerate(camera_ids_of(solution.model)):
        camera = final[camera_id]
        given = scene.model.cameras[given_ids[lenses.source[index]]]
        params = BeforeAfter(given.params.tolist(), camera.params.tolist())
        status: CameraStatus = "not_demanded"
        if refined[index] or params.before != params.after:
            status = "refined"
        elif camera.is_spherical() and solution.may_calibrate:
            status = "unsupported"
        elif not (solution.may_calibrate and lenses.refinable[index, ~MOUNT].any()):
            status = "held"
        elif undetermined[index]:
            status = "undetermined"
        reports.append(
            CameraReport(
                camera_id,
                camera.model_name,
                status,
                params,
                model_before=given.model_name,
                split_from=given.camera_id if given.camera_id != camera_id else None,
                mount_turn_deg=turns_deg.get(camera_id),
            )
        )
    return reports


def _mount_turns_deg(given: Model, model: Model) -> dict[int, float]:
    """By the ids of the cameras whose `sensor_from_rig` was known."""
    turns_deg = {}
    for rig_id in given.rigs.keys() & model.rigs.keys():
        for sensor, pose in model.rigs[rig_id].sensor_from_rig.items():
            before = given.rigs[rig_id].sensor_from_rig.get(sensor)
            if sensor[0] == CAMERA and pose is not None and before is not None:
                turns_deg[sensor[1]] = float(np.degrees(pose.rotation.angle_to(before.rotation)))
    return turns_deg


def calibration_changes(solution: Solution, cameras: list[CameraReport]) -> list[CalibrationChange]:
    """With a warning for each that nobody asked for, and that goes beyond a lens's parameters."""
    estimate = solution.refinement.estimate
    changes = []
    for finding in estimate.findings:
        concerned = [cameras[i] for i in np.unique(estimate.graph.camera_of_image[finding.images])]
        camera_ids = [camera.camera_id for camera in concerned]
        change = CalibrationChange(finding.fault, camera_ids, finding.evidence, finding.gain)
        changes.append(change)
        if change.evidence == "held_out" and change.kind != "lens":
            fault, flag = _describe(change, concerned, solution.model)
            warn(
                f"{fault}, which lowers the residuals of unseen matches by "
                f"{change.residual_gain:.0%}; {flag} 0 prevents that"
            )
    return changes


def _describe(
    change: CalibrationChange, cameras: list[CameraReport], model: Model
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
    x, y = (first.params.after[i] for i in model.cameras[first.camera_id].principal_point_idxs())
    done = (
        f"the principal point of {which} is not where it was declared, as after cropping, and "
        f"moves to ({x:.0f}, {y:.0f}){' in the first' * (len(cameras) > 1)}"
    )
    return done, "--refine_principal_point"
