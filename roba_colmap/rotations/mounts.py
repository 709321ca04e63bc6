"""Find the rotations of cameras within their rigs, where a database lacks them."""

from dataclasses import replace

import numpy as np

from ..linalg.graphs import group_indices
from ..linalg.rotations import geodesic_average
from ..scene.reconstruction import Reconstruction
from ..scene.rigs import Rigs
from ..support.messages import warn


def place_cameras(
    model: Reconstruction, cam_from_world: np.ndarray, component: np.ndarray
) -> Reconstruction:
    """Average each unknown `cam_from_rig` over the frames, from images solved one by one.

    Two images only tell their relative rotation within one `component`. A camera that never
    shares one with its rig becomes a rig of its own. The model has no poses yet.
    """
    rigs = model.rigs
    # A camera may be tied to the reference only through another.
    while samples := _sample_rotations(rigs, cam_from_world, component):
        cam_from_rig = rigs.cam_from_rig.copy()
        for mount, each in samples.items():
            cam_from_rig[mount] = geodesic_average(np.array(each), power=1)
        rigs = replace(rigs, cam_from_rig=cam_from_rig)

    leaves = rigs.is_unplaced
    if not leaves.any():
        return replace(model, rigs=rigs)
    is_matched = np.bincount(component)[component] > 1
    for camera in np.unique(model.camera_of_image[leaves & is_matched]):
        warn(f"no matches tie {model.cameras[camera]} to its rig, so it becomes a rig of its own")
    frames = np.where(leaves, len(model.origins) + np.arange(len(leaves)), rigs.frame_of_image)
    frames = np.unique(frames, return_inverse=True)[1].astype(np.int32)
    rigs = replace(rigs.with_own_rigs(leaves, model.camera_of_image), frame_of_image=frames)
    return replace(model, rigs=rigs).unposed()


def _sample_rotations(
    rigs: Rigs, cam_from_world: np.ndarray, component: np.ndarray
) -> dict[int, list[np.ndarray]]:
    """By unplaced mount, a cam_from_rig from each placed image in the same frame."""
    is_unplaced = rigs.is_unplaced
    by_frame = group_indices(rigs.frame_of_image)
    samples: dict[int, list[np.ndarray]] = {}
    for image in np.flatnonzero(is_unplaced):
        for other in by_frame[rigs.frame_of_image[image]]:
            if not is_unplaced[other] and component[image] == component[other]:
                rig_from_world = (
                    rigs.cam_from_rig[rigs.mount_of_image[other]].T @ cam_from_world[other]
                )
                samples.setdefault(rigs.mount_of_image[image], []).append(
                    cam_from_world[image] @ rig_from_world.T
                )
    return samples
