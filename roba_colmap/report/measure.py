"""From a result's and a reference's poses to their comparison."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import OptionError
from ..evaluation.alignment import aligned_errors_deg, summarize
from ..evaluation.hints import find_hints
from ..evaluation.joining import MAX_TIME_DIFFERENCE_S, Join, in_sequence, join_images
from ..evaluation.positions import position_errors
from ..evaluation.relative_poses import THRESHOLDS_DEG, pair_accuracies
from ..evaluation.trajectory import trajectory_errors
from ..io.pose_files.bundler import read_names
from ..io.pose_files.image_poses import ImagePoses
from ..io.poses import named_poses, read_poses
from ..io.records import blaming
from ..options import MAX_INT, StrPath, check_range
from ..support.messages import listing, warn
from .comparison import Comparison, ImageError


@dataclass(frozen=True)
class Measuring:
    """The settings that `compare` and `evaluate` share."""

    thresholds_deg: Sequence[float] = THRESHOLDS_DEG
    max_time_difference_s: float = MAX_TIME_DIFFERENCE_S
    rpe_delta: int = 1

    def __post_init__(self) -> None:
        limits = self.thresholds_deg
        if (
            np.ndim(limits) != 1
            or not len(limits)
            or not all(_within(x, 1e-9, 180) for x in limits)
        ):
            raise OptionError(f"thresholds must be angles above 0 and up to 180, not {limits!r}")
        if not _within(seconds := self.max_time_difference_s, 0, 1e9):
            raise OptionError(f"max_time_difference_s must be from 0 up, not {seconds!r}")
        check_range("rpe_delta", self.rpe_delta, 1, MAX_INT)


def _within(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and low <= float(value) <= high


class Side(NamedTuple):
    path: Path
    poses: ImagePoses


def read_side(
    path: Path,
    format: str | None,
    convention: str | None,
    image_list_path: StrPath | None,
    measuring: Measuring,
) -> Side:
    """An image list names the rows of a file without names, and chooses among any other's."""
    image_list = None if image_list_path is None else Path(image_list_path)
    poses = read_poses(path, format, convention, image_list)
    if image_list is None or (names := read_names(image_list)) == poses.names:
        return Side(path, poses)
    with blaming(f"{path}: no image names in common with {image_list}"):
        join = join_images(named_poses(names), poses, measuring.max_time_difference_s)
    if lacking := [name for index, name in enumerate(names) if index not in join.images]:
        warn(f"{image_list} lists images that have no pose in {path}: {listing(lacking)}")
    chosen = poses.select(np.array(list(join.images.values())))
    return Side(path, replace(chosen, names=[names[i] for i in join.images], key="name"))


def join_sides(result: Side, reference: Side, measuring: Measuring) -> Join:
    with blaming(f"{reference.path}: no image names in common with {result.path}"):
        return join_images(result.poses, reference.poses, measuring.max_time_difference_s)


def shared_poses(
    result: ImagePoses, reference: ImagePoses, join: Join
) -> tuple[ImagePoses, ImagePoses]:
    """Of the joined images, in the same order and under the more telling names."""
    first = result.select(np.array(list(join.images)))
    second = reference.select(np.array(list(join.images.values())))
    telling = min(first, second, key=lambda poses: ("name", "time", "order").index(poses.key))
    names, key = telling.names, telling.key
    return replace(first, names=names, key=key), replace(second, names=names, key=key)


def measure(
    result: ImagePoses, reference: ImagePoses, join: Join, measuring: Measuring
) -> Comparison:
    first, second = shared_poses(result, reference, join)
    only_in_model2 = _left_over(reference, list(join.images.values()))
    rotations = np.stack([first.cam_from_world, second.cam_from_world])
    centres = np.stack([first.centres, second.centres])
    l1_deg, l2_deg = (aligned_errors_deg(rotations[0], rotations[1], power) for power in (1, 2))
    positions, distances = position_errors(rotations, centres)
    thresholds_deg = [float(each) for each in measuring.thresholds_deg]
    pairs = pair_accuracies(rotations, centres, len(only_in_model2), thresholds_deg)
    order = in_sequence(first)
    trajectory = trajectory_errors(rotations[:, order], centres[:, order], measuring.rpe_delta)
    images = [
        ImageError(name, l1, l2, None if math.isnan(distance) else distance)
        for name, l1, l2, distance in zip(
            first.names, l1_deg.tolist(), l2_deg.tolist(), distances.tolist(), strict=True
        )
    ]
    return Comparison(
        **vars(summarize(l1_deg, l2_deg)),
        score1=None,
        score2=None,
        positions=positions,
        num_pairs=pairs.num_pairs,
        pair_rotations=pairs.rotations,
        pair_poses=pairs.poses,
        pair_directions=pairs.directions,
        **trajectory._asdict(),
        rpe_delta=int(measuring.rpe_delta),
        format1=result.format,
        format2=reference.format,
        joined_by=join.rules,
        ambiguous=join.ambiguous,
        hints=find_hints(first, second),
        only_in_model1=_left_over(result, list(join.images)),
        only_in_model2=only_in_model2,
        images=sorted(images, key=lambda image: -image.l1_deg),
    )


def _left_over(poses: ImagePoses, joined: list[int]) -> list[str]:
    is_left = poses.is_posed
    is_left[joined] = False
    return [poses.names[index] for index in np.flatnonzero(is_left)]
