"""Read a database in bulk, from its file or through the caller's open connection."""

import os
from array import array
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias, TypeVar

import numpy as np
import pycolmap

from ..errors import InputError
from ..options import StrPath
from ..support.progress import steps
from ..support.ranges import consecutive_ranges
from .assembly import assemble
from .connection import read_snapshot
from .database_file import FileTables
from .database_object import ObjectTables
from .matches import Matches
from .model import Model
from .prior_poses import with_centres_as_priors
from .records import Records, check_limit

DatabaseSource: TypeAlias = StrPath | pycolmap.Database
# Both yield pairs as id, number of matches, config and the matches' bytes, and the rest by id.
_Tables: TypeAlias = FileTables | ObjectTables

PAIR_ID_BASE = 2147483647  # A pair's id is this times the smaller image id, plus the larger.
_Config = pycolmap.TwoViewGeometryConfiguration
Result = TypeVar("Result")


def label_of(source: DatabaseSource) -> Path:
    """What messages call it."""
    if isinstance(source, pycolmap.Database):
        return Path("pycolmap.Database")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a path or a pycolmap.Database, not a {type(source).__name__}")
    return Path(source)


def read_database(
    source: DatabaseSource,
    min_num_matches: int,
    *,
    gravity: bool = False,
    geometries: bool = False,
    watermarks: bool = False,
) -> tuple[Model, Matches]:
    """Its cameras, rigs and images, without poses, and its verified pairs.

    On request, the images come with their gravity and the pairs with their stored geometry, and the
    pairs that COLMAP took for watermarks are included.
    """
    unusable = {int(_Config.DEGENERATE), *([] if watermarks else [int(_Config.WATERMARK)])}

    def read(tables: _Tables) -> tuple[Model, Matches]:
        records = tables.records()
        for image_id, direction in tables.gravity() if gravity else ():
            if image_id in records.images:
                records.images[image_id].gravity = direction
        for image_id, position in tables.positions():
            # COLMAP stores NaN for an image that has only gravity.
            if image_id in records.images and not np.isnan(position.xyz).all():
                records.images[image_id].position = position
        model = assemble(records)
        keypoints = dict.fromkeys(records.images, np.empty((0, 2), np.float32))
        keypoints.update((i, rows[:, :2].copy()) for i, rows in tables.keypoints(records))
        matches = _read_pairs(tables, keypoints, min_num_matches, unusable)
        if not len(matches.pairs):
            raise ValueError(_missing_step(tables, matches, min_num_matches))
        _check_indices(matches, records)
        model = with_centres_as_priors(model, matches, dict(tables.prior_rotations()))
        return model, replace(matches, geometries=dict(tables.geometries() if geometries else ()))

    return _read_tables(source, read)


def read_raw_matches(
    source: DatabaseSource, matches: Matches, pairs: np.ndarray
) -> list[np.ndarray]:
    """The (n, 2) matches that the pairs at these indices had before verification, if any."""

    def read(tables: _Tables) -> list[np.ndarray]:
        runs = []
        for images in matches.pairs[pairs].tolist():
            first, second = (matches.image_ids[image] for image in images)
            blob = tables.raw_matches(PAIR_ID_BASE * first + second)
            indices = np.frombuffer(blob, np.uint32, len(blob) // 8 * 2).reshape(-1, 2)
            # They are only a second source, so damaged ones count as absent.
            fit = np.all(indices < [len(matches.keypoints[image]) for image in images])
            runs.append(indices if fit else indices[:0])
        return runs

    return _read_tables(source, read)


def _read_tables(source: DatabaseSource, read: Callable[[_Tables], Result]) -> Result:
    if not isinstance(source, pycolmap.Database):
        return read_snapshot(label_of(source), lambda connection: read(FileTables(connection)))
    try:
        return read(ObjectTables(source))
    except (ValueError, RuntimeError, IndexError) as error:
        cause = "it is closed" if "Must be non NULL" in str(error) else str(error)
        raise InputError(f"{label_of(source)}: {' '.join(cause.split())}") from error


def _read_pairs(
    tables: _Tables, by_image_id: dict[int, np.ndarray], min_num_matches: int, unusable: set[int]
) -> Matches:
    image_ids = list(by_image_id)
    keypoints = list(by_image_id.values())
    pair_ids = array("q")
    counts = array("q")
    data = bytearray()
    num_skipped_pairs = num_skipped_matches = 0
    for pair_id, rows, config, blob in steps("Reading pairs", tables.pairs()):
        if len(blob) != 8 * rows:
            check_limit(rows, "matches in a pair")
            first, second = divmod(pair_id, PAIR_ID_BASE)
            raise ValueError(
                f"{rows} matches of images {first} and {second} do not fit {len(blob)} bytes"
            )
        if rows >= min_num_matches and config not in unusable:
            pair_ids.append(pair_id)
            counts.append(rows)
            data += blob
        elif rows:
            num_skipped_pairs += 1
            num_skipped_matches += rows
    check_limit(len(counts), "pairs")
    check_limit(max(counts, default=0), "matches in a pair")

    ids = np.column_stack(np.divmod(np.asarray(pair_ids), PAIR_ID_BASE))
    known = np.array([*image_ids, -1])
    pairs = np.searchsorted(known[:-1], ids).astype(np.int32)
    ranges = consecutive_ranges(np.asarray(counts))
    indices = np.frombuffer(data, np.uint32).reshape(-1, 2)
    matches = Matches(
        image_ids, keypoints, pairs, ranges, indices, num_skipped_pairs, num_skipped_matches
    )
    # Deleting an image, or its keypoints, leaves its pairs behind.
    present = (known[pairs] == ids) & np.array([*map(len, keypoints), 0], bool)[pairs]
    return matches.keep_pairs(present.all(axis=1) & (ids[:, 0] != ids[:, 1]))


def _check_indices(matches: Matches, records: Records) -> None:
    num_keypoints = np.diff(matches.keypoint_offsets)
    bounds = matches.ranges.ravel()
    bounds = bounds[:-1] if bounds[-1] == len(matches.indices) else bounds
    largest = np.column_stack(
        [np.maximum.reduceat(side, bounds)[::2] for side in matches.indices.T]
    )
    excess = largest - num_keypoints[matches.pairs]
    for side, pair in np.argwhere(excess.T >= 0)[:1]:
        image = matches.pairs[pair, side]
        cause = "were features extracted again after matching?"
        if excess.max() == 0 and matches.indices.min() > 0:
            cause = "the matches seem to count keypoints from 1, and COLMAP counts from 0"
        raise ValueError(
            f"match index {largest[pair, side]} is out of range for "
            f"{records.images[matches.image_ids[image]].name}, which has {num_keypoints[image]} "
            f"keypoints; {cause}"
        )


def _missing_step(tables: _Tables, matches: Matches, min_num_matches: int) -> str:
    if not matches.image_ids:
        return "the database has no images; run colmap feature_extractor, then a matcher"
    if not matches.keypoint_offsets[-1]:
        return "the database has no keypoints; run colmap feature_extractor, then a matcher"
    if tables.has_pairs():
        return (
            f"no verified pair has {min_num_matches} matches or more and a usable geometry; "
            "match again, or lower --min_num_matches"
        )
    if tables.has_raw_matches():
        return (
            "the matches were never verified, so there are no verified pairs; run geometric "
            "verification (colmap geometric_verifier or colmap matches_importer)"
        )
    return "the database has no verified pairs; run a matcher, such as colmap exhaustive_matcher"
