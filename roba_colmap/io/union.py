"""A model and the database that continues it, as one set of images under the model's ids."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pycolmap

from ..errors import InputError
from ..linalg.graphs import connected_components
from ..scene.observations import Observations, are_same_keypoints
from ..scene.reconstruction import Reconstruction
from ..support.messages import listing
from ..support.ranges import rows_in
from .assembly import assemble
from .matches import Matches
from .model import CAMERA, Frame, Model, Rig, Sensor
from .records import ImageRecord, Records
from .track_matches import matches_from_tracks


def _has_keypoints_of(model: Model, image_id: int, camera: pycolmap.Camera, xy: np.ndarray) -> bool:
    """Whether the image's pixels are those of this camera, and any 2D points these keypoints."""
    own = model.camera_of(image_id)
    points2D = model.images[image_id].points2D
    if (own.width, own.height) != (camera.width, camera.height):
        return False
    return not (len(points2D) and len(xy)) or are_same_keypoints(points2D, xy)


def unite(
    old: Model,
    database: Model,
    old_id_of: Mapping[int, int],
    same_cameras: Mapping[int, int] | None = None,
) -> tuple[Model, dict[int, int]]:
    """All images, the old ones with their poses and points, and their ids by the database's.

    `old_id_of` has the common ones. A new image that shares its camera with an old one gets the
    model's calibration of it, unless `same_cameras` has the old ids of those that do.
    """
    new_ids = [i for i in database.images if i not in old_id_of]
    image_id_of = {**old_id_of, **_free_ids(new_ids, old.images)}
    camera_id_of = {
        database.images[i].camera_id: old.images[old_id].camera_id
        for i, old_id in sorted(old_id_of.items(), reverse=True)
    }
    camera_id_of = camera_id_of if same_cameras is None else dict(same_cameras)
    unseen = [i for i in database.cameras if i not in camera_id_of]
    camera_id_of |= _free_ids(unseen, old.cameras)

    records = Records(rigs=dict(old.rigs))
    for camera_id, camera in old.cameras.items():
        records.cameras[camera_id] = copy(camera)
        records.cameras[camera_id].has_prior_focal_length = True  # A model does not store it.
    for camera_id in unseen:
        camera = records.cameras[camera_id_of[camera_id]] = copy(database.cameras[camera_id])
        camera.camera_id = camera_id_of[camera_id]
    for image_id, image in old.images.items():
        records.images[image_id] = ImageRecord(image.name, image.camera_id, None, image.points2D)
    for image_id in new_ids:
        image = database.images[image_id]
        records.images[image_id_of[image_id]] = ImageRecord(
            image.name, camera_id_of[image.camera_id]
        )
    records.frames = dict(old.frames)
    _add_rigs(records, database, camera_id_of)
    _add_frames(records, old, database, image_id_of)
    return replace(assemble(records), points=old.points), image_id_of


def _free_ids(wanted: Iterable[int], taken: Collection[int]) -> dict[int, int]:
    """Each keeps its id if that is free, so that COLMAP can use the result with the database."""
    wanted = list(wanted)
    used = {*taken, *wanted}
    spare = (i for i in count(1) if i not in used)
    return {i: next(spare) if i in taken else i for i in wanted}


def _add_rigs(records: Records, database: Model, camera_id_of: Mapping[int, int]) -> None:
    """Only those that share no camera with the model's. Other cameras become rigs of their own."""

    def renamed(sensor: Sensor) -> Sensor:
        return (CAMERA, camera_id_of[sensor[1]]) if sensor[0] == CAMERA else sensor

    mounted = {sensor for rig in records.rigs.values() for sensor in rig.sensors}
    new = [i for i, rig in database.rigs.items() if mounted.isdisjoint(map(renamed, rig.sensors))]
    for theirs, ours in _free_ids(new, records.rigs).items():
        rig = database.rigs[theirs]
        poses = {renamed(sensor): pose for sensor, pose in rig.sensor_from_rig.items()}
        records.rigs[ours] = Rig(renamed(rig.reference), poses)


def _add_frames(
    records: Records, old: Model, database: Model, image_id_of: Mapping[int, int]
) -> None:
    """New images stay together as in the database, as far as the model's rigs allow."""
    rig_id_of = {sensor: i for i, rig in records.rigs.items() for sensor in rig.sensors}
    frame_id_of = _free_ids(database.frames, old.frames)
    for theirs, frame in database.frames.items():
        image_ids = [image_id_of[i] for sensor, i in frame.data if sensor[0] == CAMERA]
        homes = [old.images[i].frame_id for i in image_ids if i in old.images]
        for image_id in (i for i in image_ids if i not in old.images):
            sensor = CAMERA, records.images[image_id].camera_id
            rig_id = rig_id_of.get(sensor, -1)
            for frame_id in (*homes, frame_id_of[theirs]):
                home = records.frames.get(frame_id, Frame(rig_id, None, ()))
                if home.rig_id == rig_id and sensor not in dict(home.data):
                    data = tuple(sorted((*home.data, (sensor, image_id))))
                    records.frames[frame_id] = replace(home, data=data)
                    break


def united_matches(
    model: Model,
    parts: Sequence[Reconstruction],
    matches: Matches,
    image_id_of: Mapping[int, int],
    min_num_matches: int,
) -> Matches:
    """Over all images. Each part's tracks join those of its images that no pair joins yet.

    Elsewhere they would only repeat those pairs, and count their matches twice.
    """
    image_ids = list(model.images)
    own_ids = [image_id_of[i] for i in matches.image_ids]
    stored = dict(zip(own_ids, matches.keypoints, strict=True))
    stored |= {i: xy for i, xy in zip(image_ids, parts[0].keypoints, strict=True) if len(xy)}
    keypoints = [stored.get(i, np.empty((0, 2))) for i in image_ids]
    pairs = np.searchsorted(image_ids, own_ids).astype(np.int32)[matches.pairs]
    matches = replace(matches, image_ids=image_ids, keypoints=keypoints, pairs=pairs, geometries={})
    for part in parts:
        if part.has_tracks:
            matches = _with_tracked_pairs(matches, part, min_num_matches)
    return matches


def _with_tracked_pairs(matches: Matches, old: Reconstruction, min_num_matches: int) -> Matches:
    pairs = matches.pairs
    seen = Observations.of(old)
    tracked = matches_from_tracks(seen, matches.image_ids, min_num_matches)
    part = connected_components(old.num_images, pairs[old.registered[pairs].all(axis=1)])
    missing = np.ptp(part[tracked.pairs], axis=1) > 0
    counts = np.diff(tracked.ranges[missing])[:, 0]
    point2D = np.empty(len(seen.place), np.uint32)
    point2D[seen.place] = old.points.observations[:, 1]
    starts = np.repeat(seen.ranges[tracked.pairs[missing], 0], counts, axis=0)
    indices = point2D[starts + tracked.indices[rows_in(tracked.ranges[missing])]]
    stops = len(matches.indices) + np.cumsum(counts)
    return replace(
        matches,
        pairs=np.vstack([pairs, tracked.pairs[missing]]),
        ranges=np.vstack([matches.ranges, np.column_stack([stops - counts, stops])]),
        indices=np.vstack([matches.indices, indices]),
    )


def check_common_images(
    old: Model,
    path: Path,
    database: Model,
    matches: Matches,
    old_id_of: dict[int, int],
    source: Path,
) -> None:
    if not old_id_of:
        theirs, ours = (listing(list(each.names.values())[:2]) for each in (database, old))
        raise InputError(
            f"{source}: no image names in common with the model ({theirs} against {ours})"
        )
    differing = [
        database.images[i].name
        for i, xy in zip(matches.image_ids, matches.keypoints, strict=True)
        if i in old_id_of and not _has_keypoints_of(old, old_id_of[i], database.camera_of(i), xy)
    ]
    if differing:
        raise InputError(
            f"{path}: the size or the keypoints of {listing(differing)} are not those in {source}; "
            "continue the model that was made from this database, not an undistorted or resized one"
        )
