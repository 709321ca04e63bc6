"""A model's cameras as seen from above. Its world has no fixed up, so that is found from them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..io.pose_files.image_poses import ImagePoses
from ..linalg.similarity import Similarity
from ..scene.reconstruction import Reconstruction

# A straight path leaves the roll about it open, so this weak prior prefers upright cameras.
_UPRIGHT_WEIGHT = 0.01
# The images count as portraits that are stored on their side if that fits this many times better.
_SIDEWAYS_EVIDENCE = 3.0
_FAR = 3.0  # A stray camera counts as at most this many median distances away.


@dataclass(frozen=True)
class Overhead:
    """In a right-handed frame with z up and x along the centres' longest extent, if any."""

    names: list[str]
    centres: np.ndarray | None  # (images, 3), NaN where unknown. None unless some differ.
    directions: np.ndarray  # (images, 3) unit optical axes.
    view_from_world: Similarity


def from_above(model: Reconstruction, gravity: Mapping[str, np.ndarray]) -> Overhead:
    """`gravity` has, by image name, measured directions in the camera frame, or NaN."""
    images = model.registered
    return _overhead(
        model.names_of(images), model.cam_from_world[images], model.centres[images], gravity
    )


def poses_from_above(poses: ImagePoses) -> Overhead:
    posed = poses.select(np.flatnonzero(poses.is_posed))
    return _overhead(posed.names, posed.cam_from_world, posed.centres, {})


def _overhead(
    names: list[str], rotations: np.ndarray, centres: np.ndarray, gravity: Mapping[str, np.ndarray]
) -> Overhead:
    known = np.isfinite(centres).all(axis=1)
    placed = bool(known.any() and np.ptp(centres[known], axis=0).any())
    middle = np.median(centres[known], axis=0) if placed else np.zeros(3)
    centres = centres - middle
    spread = _spread(centres[known]) if placed else np.zeros((3, 3))

    readings = np.array([gravity.get(name, np.full(3, np.nan)) for name in names])
    down = np.nansum(np.einsum("nij,ni->nj", rotations, readings), axis=0)
    down = down / np.linalg.norm(down) if down.any() else _likely_down(rotations, spread)

    level = np.linalg.svd(down[None])[2][1:]  # (2, 3), spanning the horizontal plane.
    along = spread if placed else rotations[:, 0].T @ rotations[:, 0]
    right = np.linalg.eigh(level @ along @ level.T)[1][:, -1] @ level
    view_from_world = np.array([right, np.cross(right, down), -down])
    directions = rotations[:, 2] @ view_from_world.T
    if directions[:, 1].sum() < 0.0:  # Let the cameras face up the page.
        view_from_world[:2] *= -1.0
        directions[:, :2] *= -1.0
    similarity = Similarity(1.0, view_from_world, -view_from_world @ middle)
    return Overhead(names, centres @ view_from_world.T if placed else None, directions, similarity)


def _spread(offsets: np.ndarray) -> np.ndarray:
    """Their (3, 3) second moment, with a trace of one."""
    distances = np.linalg.norm(offsets, axis=1, keepdims=True)
    limit = _FAR * np.median(distances[distances > 0.0])
    offsets = offsets / np.maximum(distances, limit)
    return offsets.T @ offsets / np.sum(offsets**2)


def _likely_down(rotations: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Cameras tend to move on a level, and to keep one edge of the image level."""
    x, y, z = rotations.swapaxes(0, 1)
    candidates = []
    for level, downward in ((x, y), (y, x)):
        upright = _UPRIGHT_WEIGHT * (np.eye(3) - downward.T @ downward / len(z))
        down = np.linalg.eigh(spread + level.T @ level / len(z) + upright)[1][:, 0]
        misfit = down @ spread @ down + np.mean((level @ down) ** 2)
        # Cameras look down more often than up.
        candidates.append((misfit, np.copysign(1.0, np.sum((downward + z) @ down)) * down))
    (misfit, landscape), (sideways_misfit, portrait) = candidates
    return portrait if _SIDEWAYS_EVIDENCE * sideways_misfit + 1e-3 < misfit else landscape
