"""Rotation errors after the paper's alignments."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..io.poses import named_poses, read_poses
from ..io.records import blaming
from ..linalg.rotations import angles_deg, geodesic_average, inverse
from ..support.messages import listing, warn
from .hints import find_hints
from .joining import describe_rules, join_images


@dataclass(frozen=True)
class RotationErrors:
    """In degrees. The L1 alignment minimises the sum of the errors, L2 that of their squares."""

    num_images: int
    mean_l1_deg: float
    median_l1_deg: float
    max_l1_deg: float
    mean_l2_deg: float
    median_l2_deg: float
    max_l2_deg: float


def aligned_errors_deg(
    cam_from_world: np.ndarray, reference: np.ndarray, power: int = 1
) -> np.ndarray:
    """(images,) errors after turning the world so that the sum of their powers is least."""
    alignment = geodesic_average(inverse(cam_from_world) @ reference, power)
    return angles_deg(cam_from_world @ alignment, reference)


def summarize(l1_deg: np.ndarray, l2_deg: np.ndarray) -> RotationErrors:
    figures = (
        float(f(errors)) for errors in (l1_deg, l2_deg) for f in (np.mean, np.median, np.max)
    )
    return RotationErrors(len(l1_deg), *figures)


class Reference:
    """The poses that a model or a pose file has for a job's images."""

    def __init__(self, path: Path, names: list[str]) -> None:
        self._path = path
        poses = read_poses(path)
        with blaming(f"{path}: no image names in common with the input"):
            join = join_images(named_poses(names), poses)
        if set(join.rules) != {"name"} or join.ambiguous:
            left = [name for index, name in enumerate(names) if index not in join.images]
            rest = f"; left over are {listing(left)}" if left else ""
            warn(f"{path}: the input's images are joined to it, {describe_rules(join.rules)}{rest}")
        self._images = np.array(list(join.images))
        self._poses = poses.select(np.array(list(join.images.values())))

    def errors_deg(self, cam_from_world: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
        """(2, names) after the L1 and L2 alignments of each group by itself; NaN outside them.

        It warns if another convention would explain the first group's errors.
        """
        errors = np.full((2, len(cam_from_world)), np.nan)
        for number, group in enumerate(groups):
            (rows,) = np.nonzero(np.isin(self._images, group))
            if not len(rows):
                continue
            shared, reference = self._images[rows], self._poses.select(rows)
            for power in (1, 2):
                errors[power - 1, shared] = aligned_errors_deg(
                    cam_from_world[shared], reference.cam_from_world, power
                )
            ours = named_poses(reference.names, cam_from_world[shared])
            if number == 0 and find_hints(ours, reference, models=(2,)):
                warn(
                    f"{self._path} seems to have another convention, which would explain most of "
                    "the error; roba-colmap compare names it, and has the flag that applies it"
                )
        return errors
