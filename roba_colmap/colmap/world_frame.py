"""Keep a model's world frame and scale, which neither our costs nor COLMAP's determine."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pycolmap
from scipy.spatial.transform import Rotation

from ..solver.graphs import connected_components, group_indices
from ..solver.rotations import exp, inverse
from .bearings import unproject
from .poses import (
    UNKNOWN_TRANSLATION,
    frame_ids_of,
    get_centres,
    get_rotations,
    sensor_from_rig_poses,
    set_centres,
    set_rotations,
)
from .reconstruction import image_names
from .tracks import Observations

_MAX_POINTS_PER_IMAGE = 500
# If the typical ray misses its point by more, the points are placeholders.
_MAX_MISS_RAD = np.radians(10.0)


def has_world_frame(reconstruction: pycolmap.Reconstruction) -> bool:
    """Whether some frames have real positions, and not NaN or all the same placeholder."""
    centres = get_centres(reconstruction, reconstruction.reg_frame_ids())
    centres = centres[np.isfinite(centres[:, 0])]
    return bool(len(centres) and np.ptp(centres, axis=0).any())


def has_centres(reconstruction: pycolmap.Reconstruction) -> bool:
    """Whether all images have real positions, or in a model with points all that see one."""
    images = [reconstruction.image(i) for i in reconstruction.reg_image_ids()]
    needed = [image for image in images if image.num_points3D] or images
    placed = np.isfinite([image.cam_from_world().translation for image in needed]).all()
    return bool(placed) and has_world_frame(reconstruction)


def has_metric_rig(reconstruction: pycolmap.Reconstruction) -> bool:
    """Whether a known distance within a rig sets the scale."""
    poses = sensor_from_rig_poses(reconstruction)
    return any(np.linalg.norm(pose.translation) > 0.0 for pose in poses)


def _points(reconstruction: pycolmap.Reconstruction, point_ids: list[int]) -> np.ndarray:
    return np.reshape([reconstruction.point3D(i).xyz for i in point_ids], (-1, 3))


def face_points(reconstruction: pycolmap.Reconstruction, image_ids: list[int]) -> None:
    """Turn these images together, about their own centres, until they look at their points.

    The old rotations only give the world frame to within the mean of their errors. The points
    give it exactly. Each centre may be wrong too, so it is eliminated image by image.
    """
    rays, offsets = [], []
    for image in (reconstruction.image(i) for i in image_ids):
        rows = image.get_observation_point2D_idxs()
        seen = [image.point2D(row) for row in rows[:: 1 + len(rows) // _MAX_POINTS_PER_IMAGE]]
        bearings = unproject(image.camera, np.reshape([point.xy for point in seen], (-1, 2)))
        offset = (
            _points(reconstruction, [point.point3D_id for point in seen])
            - image.projection_center()
        )
        usable = np.isfinite(bearings[:, 0]) & (np.linalg.norm(offset, axis=1) > 0.0)
        if usable.sum() >= 6:
            rays.append(bearings[usable] @ image.cam_from_world().rotation.matrix())
            offsets.append(offset[usable])
    if not rays:
        return
    image_of = np.repeat(np.arange(len(rays)), [len(item) for item in rays])
    turn = _fit_turn(np.vstack(rays), np.vstack(offsets), image_of)
    frame_ids = frame_ids_of(reconstruction, image_ids)
    set_rotations(
        reconstruction, frame_ids, get_rotations(reconstruction, frame_ids) @ inverse(turn)
    )


def _fit_turn(rays: np.ndarray, offsets: np.ndarray, image_of: np.ndarray) -> np.ndarray:
    """The rotation G, and a shift for each image, that best make G rays ∥ offsets - shift."""
    turn, starts = np.eye(3), np.flatnonzero(np.diff(image_of, prepend=-1))
    for iteration in range(6):
        distances = np.linalg.norm(offsets, axis=1)[:, None]
        turned = rays @ turn.T
        misses = np.cross(turned, offsets / distances)
        sizes = np.linalg.norm(misses, axis=1)
        if iteration == 0 and not np.median(sizes) < _MAX_MISS_RAD:
            break
        skew = np.cross(np.eye(3), turned[:, None])
        rows = np.concatenate(
            [skew / distances[..., None], -skew @ skew, misses[..., None]], axis=2
        )
        weights = 1.0 / (1.0 + (sizes / (3 * np.median(sizes) + 1e-12)) ** 2)
        gram = np.add.reduceat(inverse(rows) @ (rows * weights[:, None, None]), starts)
        gains = np.linalg.pinv(gram[:, :3, :3]) @ gram[:, :3, 3:]
        reduced = np.sum(gram[:, 3:, 3:] - gram[:, 3:, :3] @ gains, axis=0)
        step = np.linalg.lstsq(reduced[:3, :3], reduced[:3, 3], rcond=1e-9)[0]
        turn = exp(step) @ turn
        offsets = offsets - (gains @ np.append(-step, 1.0))[image_of]
    return turn


def fit_similarity(
    source: np.ndarray, target: np.ndarray, *, rotate: bool, rescale: bool
) -> pycolmap.Sim3d:
    """target_from_source for (n, 3) positions, unmoved by the few that went far astray."""
    weights = 1.0 / (1.0 + _relative_norms(source - np.median(source, axis=0)) ** 2) ** 2
    for _ in range(5):
        source_mean, target_mean = (
            np.average(x, axis=0, weights=weights) for x in (source, target)
        )
        a, b = source - source_mean, target - target_mean
        rotation = Rotation.align_vectors(b, a, weights)[0] if rotate else Rotation.identity()
        spreads = [np.sum(weights[:, None] * x**2) for x in (a, b)]
        scale = np.sqrt(spreads[1] / spreads[0]) if rescale and min(spreads) > 0.0 else 1.0
        weights = 1.0 / (1.0 + _relative_norms(scale * rotation.apply(a) - b) ** 2) ** 2
    translation = target_mean - scale * rotation.apply(source_mean)
    return pycolmap.Sim3d(scale, pycolmap.Rotation3d(rotation.as_quat()), translation)


def _relative_norms(vectors: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(vectors, axis=1)
    return norms / (3 * np.median(norms) + 1e-9 * norms.max() + 1e-100)


@contextmanager
def world_frame_kept(reconstruction: pycolmap.Reconstruction, *, rotate: bool) -> Iterator[None]:
    """After the block, move each connected part back onto its old centres and points."""
    if not has_world_frame(reconstruction):
        yield
        return
    image_ids = list(image_names(reconstruction))
    frame_ids = frame_ids_of(reconstruction, image_ids)
    old_centres = get_centres(reconstruction, frame_ids)
    old_points = {i: point.xyz.copy() for i, point in reconstruction.points3D.items()}
    yield
    seen = Observations.of(reconstruction, image_ids)
    old = np.vstack(
        [old_centres, *(old_points.get(i, UNKNOWN_TRANSLATION) for i in seen.point_ids)]
    )
    new = np.vstack(
        [get_centres(reconstruction, frame_ids), _points(reconstruction, seen.point_ids)]
    )
    frame_of_image = np.searchsorted(
        frame_ids, [reconstruction.image(i).frame_id for i in image_ids]
    )
    edges = np.column_stack([frame_of_image[seen.image], len(frame_ids) + seen.point])
    rescale = not has_metric_rig(reconstruction)
    for members in group_indices(connected_components(len(old), edges)):
        known = members[np.isfinite(old[members, 0])]
        if len(known) < 2:
            continue
        old_from_new = fit_similarity(new[known], old[known], rotate=rotate, rescale=rescale)
        moved, is_frame = old_from_new * new[members], members < len(frame_ids)
        frames = [frame_ids[i] for i in members[is_frame]]
        if rotate:
            turn = old_from_new.rotation.matrix()
            set_rotations(reconstruction, frames, get_rotations(reconstruction, frames) @ turn.T)
        set_centres(reconstruction, frames, moved[is_frame])
        for member, xyz in zip(members[~is_frame], moved[~is_frame], strict=True):
            reconstruction.point3D(seen.point_ids[member - len(frame_ids)]).xyz = xyz
