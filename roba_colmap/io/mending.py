"""A model's files say some things twice. Where they disagree, believe what fits the points."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pycolmap

from ..scene.points import Points
from ..support.messages import listing, warn
from ..support.ranges import consecutive_ranges
from .assembly import assemble
from .model import CAMERA, Model, Rig
from .records import Records

_POSE_TOLERANCE = 1e-4  # Text files with six digits agree this well.
_MIN_RENUMBERED_SHARE = 0.01  # Fewer disagreeing track elements are damage, not a numbering.
_MAX_NUM_SAMPLES = 50_000


def with_fitting_tracks(records: Records, folder: Path, suffix: str) -> Records:
    """Exporters such as OpenMVG number a track's elements in their own way, while each 2D point
    names the right 3D point. COLMAP believes the tracks."""
    points = records.points
    if not len(points.observations):
        return records
    image_ids = np.array(sorted(records.images))
    claims = [records.images[i].point3D_ids for i in image_ids.tolist()]
    counts = np.array([len(ids) for ids in claims])
    claimed = np.concatenate(claims)
    image = np.searchsorted(image_ids[:-1], points.observations[:, 0])
    exists = (image_ids[image] == points.observations[:, 0]) & (counts[image] > 0)
    in_range = exists & (points.observations[:, 1] < counts[image])
    rows = consecutive_ranges(counts)[image, 0] + points.observations[:, 1]
    owners = np.repeat(points.ids.astype(np.int64), points.track_lengths)
    num_confirmed = np.count_nonzero(claimed[rows[in_range]] == owners[in_range])
    if num_confirmed >= (1 - _MIN_RENUMBERED_SHARE) * np.count_nonzero(claimed != -1):
        return records

    named = _tracks_named_by_images(points, image_ids, counts, claimed)
    if len(named.observations) <= max(num_confirmed, np.count_nonzero(exists) / 2):
        return records
    if np.array_equal(exists, in_range):  # Both numberings are possible, so the fit decides.
        poses = {i: image.cam_from_world for i, image in records.images.items()}
        if _misfit_rad(records, points, poses) < _misfit_rad(records, named, poses):
            return records
    warn(
        f"{folder}: the tracks in points3D{suffix} are numbered unlike the 2D points, "
        f"so they are taken from images{suffix}"
    )
    return replace(records, points=named)


def _tracks_named_by_images(
    points: Points, image_ids: np.ndarray, counts: np.ndarray, claimed: np.ndarray
) -> Points:
    ids = points.ids.astype(np.int64)
    by_id = np.argsort(ids)
    point = by_id[np.searchsorted(ids[by_id][:-1], claimed)]
    rows = np.flatnonzero(ids[point] == claimed)
    rows = rows[np.argsort(point[rows], kind="stable")]
    image = np.repeat(np.arange(len(counts)), counts)[rows]
    observations = np.column_stack([image_ids[image], rows - consecutive_ranges(counts)[image, 0]])
    lengths = np.bincount(point[rows], minlength=len(points))
    return replace(points, track_lengths=lengths, observations=observations.astype(np.uint32))


def with_fitting_poses(model: Model, records: Records, folder: Path, suffix: str) -> Model:
    """Tools that know nothing of frames change the images' poses and leave the frames stale.
    COLMAP believes the frames."""
    differing = _differing(model, records)
    if not differing:
        return model
    names = listing([model.images[i].name for i in differing])
    problem = f"{folder}: images{suffix} and frames{suffix} disagree on the poses of {names}"
    of_images = {i: records.images[i].cam_from_world for i in differing}
    of_frames = {i: model.cam_from_world(i) for i in differing}
    misfits = [_misfit_rad(records, model.points, poses) for poses in (of_images, of_frames)]
    if not misfits[0] < misfits[1]:
        warn(f"{problem}; the frames win, as in COLMAP")
        return model
    outcome = f"{problem}; the images win, as they fit the points better"
    mended = _with_poses_of_images(model, records)
    if not _differing(mended, records):
        warn(outcome)
        return mended
    warn(f"{outcome}. They no longer form rigid rigs, so each camera becomes a rig of its own")
    return assemble(replace(records, rigs={}, frames={}))


def _differing(model: Model, records: Records) -> list[int]:
    listed = ((i, image.cam_from_world) for i, image in records.images.items())
    return [i for i, pose in listed if pose and not _agree(pose, model.cam_from_world(i))]


def _agree(listed: pycolmap.Rigid3d, used: pycolmap.Rigid3d) -> bool:
    # If either translation is unknown, the shift is NaN and only the rotations are compared.
    shift = math.dist(listed.translation, used.translation)
    moved = shift > _POSE_TOLERANCE * (1.0 + math.hypot(*used.translation))
    return not moved and listed.rotation.angle_to(used.rotation) <= _POSE_TOLERANCE


def _with_poses_of_images(model: Model, records: Records) -> Model:
    """The poses within rigs too, since a tool may have rescaled the model."""
    rigs = dict(model.rigs)
    frames = {}
    poses_by_frame = {
        frame_id: {s: records.images[i].cam_from_world for s, i in frame.data if s[0] == CAMERA}
        for frame_id, frame in model.frames.items()
    }
    for frame_id, poses in poses_by_frame.items():
        rig_id = model.frames[frame_id].rig_id
        rig = rigs[rig_id]
        if origin := poses.get(rig.reference):
            within = {s: p * origin.inverse() for s, p in poses.items() if p and s != rig.reference}
            rigs[rig_id] = Rig(rig.reference, {**rig.sensor_from_rig, **within})
    for frame_id, frame in model.frames.items():
        sensor, pose = next(iter(poses_by_frame[frame_id].items()))
        cam_from_rig = rigs[frame.rig_id].sensor_from_rig.get(sensor)
        pose = cam_from_rig.inverse() * pose if cam_from_rig else pose
        frames[frame_id] = replace(frame, rig_from_world=pose)
    return replace(model, rigs=rigs, frames=frames)


def _misfit_rad(
    records: Records, points: Points, cam_from_world: Mapping[int, pycolmap.Rigid3d | None]
) -> float:
    """The mean angle between these images' rays and their points; NaN if there is none."""
    step = 1 + len(points.observations) // _MAX_NUM_SAMPLES
    observations = points.observations[::step]
    point = points.point_of_observation[::step]
    order = np.argsort(observations[:, 0])
    image_ids, starts = np.unique(observations[order, 0], return_index=True)
    angles = [np.empty(0)]
    for image_id, rows in zip(image_ids.tolist(), np.split(order, starts[1:]), strict=False):
        if pose := cam_from_world.get(image_id):
            image = records.images[image_id]
            if len(image.points2D) and image.camera_id in records.cameras:
                pixels = np.asarray(image.points2D[observations[rows, 1]], np.float64)
                rays = records.cameras[image.camera_id].cam_ray_from_img(pixels)
                seen = pose * points.xyz[point[rows]]
                with np.errstate(all="ignore"):
                    sines = np.linalg.norm(np.cross(rays, seen), axis=1)
                    angles.append(np.arctan2(sines, np.sum(rays * seen, axis=1)))
    known = np.concatenate(angles)
    known = known[np.isfinite(known)]
    return float(known.mean()) if len(known) else math.nan
