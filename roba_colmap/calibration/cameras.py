"""Put what self-calibration found into a reconstruction's cameras and rigs."""

from dataclasses import replace

import numpy as np

from ..rotations.estimate import Estimate
from ..scene.camera import Camera
from ..scene.lenses import MOUNT, Lens
from ..scene.reconstruction import Reconstruction

_NUM_RAYS = 500  # These are enough to fit three parameters.


def with_calibration(model: Reconstruction, estimate: Estimate) -> Reconstruction:
    """A camera that is split off gets a rig of its own. One that turns does so about its centre."""
    graph = estimate.graph
    lenses = graph.lenses
    changed = np.any(estimate.calibration.free[:, ~MOUNT], axis=1)
    for finding in estimate.findings:
        changed[graph.camera_of_image[finding.images]] |= finding.fault == "lens_model"
    cameras = [model.cameras[source] for source in lenses.source]
    for index in np.flatnonzero(changed).tolist():
        lens = Lens(lenses.params[index], lenses.perspective[index], lenses.exists[index])
        camera = cameras[index].with_lens(lens, lenses.shift_px[index])
        cameras[index] = camera if cameras[index].is_radial else _fitted(camera, index, estimate)

    cam_from_rig = model.rigs.cam_from_rig.copy()
    cam_from_rig[model.rigs.mount_of_image] = graph.cam_from_rig
    rigs = replace(model.rigs, cam_from_rig=cam_from_rig)
    return replace(
        model,
        cameras=cameras,
        camera_of_image=graph.camera_of_image,
        estimated=estimate.calibration.free,
        rigs=rigs.with_own_rigs(graph.camera_of_image >= len(model.cameras), graph.camera_of_image),
    )


def _fitted(camera: Camera, index: int, estimate: Estimate) -> Camera:
    """A camera that is not radial is fitted to the new bearings, with a wider model if need be."""
    graph = estimate.graph
    images = np.flatnonzero(graph.camera_of_image == index)
    images = images[:: 1 + len(images) // 16].tolist()
    offsets = graph.keypoint_offsets
    pixels = np.vstack([graph.keypoints[image] for image in images], dtype=float)
    bearings = np.vstack([graph.bearings[offsets[i] : offsets[i + 1]] for i in images], dtype=float)
    rows = np.flatnonzero(bearings[:, 2] > 0.0)
    rows = rows[:: 1 + len(rows) // _NUM_RAYS]
    if not len(rows):
        return camera
    tolerance_px = estimate.pairs.sigma_px if graph.lenses.replaceable[index] else np.inf
    free = estimate.calibration.free[index]
    return camera.fitted_to_rays(pixels[rows], bearings[rows], free, tolerance_px)
