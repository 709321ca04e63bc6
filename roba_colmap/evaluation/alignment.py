"""Rotation errors after the paper's alignments, between models that share image names."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io.conversion import read_reconstruction
from ..io.names import match_names
from ..linalg.rotations import angles_deg, geodesic_average, inverse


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
    """A model's poses for those of a list of names that it has."""

    def __init__(self, path: Path, names: list[str], others: Path | str = "the input") -> None:
        self.model = read_reconstruction(path)
        # By the index of each name that it has, the index of its image.
        self.images = match_names(dict(enumerate(names)), dict(enumerate(self.model.names)))
        if not self.images:
            raise InputError(f"{path}: no image names in common with {others}")
        self.cam_from_world = np.full((len(names), 3, 3), np.nan)
        self.centres = np.full((len(names), 3), np.nan)
        self.cam_from_world[list(self.images)] = self.model.cam_from_world[
            list(self.images.values())
        ]
        self.centres[list(self.images)] = self.model.centres[list(self.images.values())]

    def errors_deg(self, cam_from_world: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
        """(2, names) after the L1 and L2 alignments of each group by itself; NaN outside them."""
        errors = np.full((2, len(cam_from_world)), np.nan)
        for group in groups:
            shared = group[np.isfinite(self.cam_from_world[group, 0, 0])]
            for power in (1, 2) if len(shared) else ():
                errors[power - 1, shared] = aligned_errors_deg(
                    cam_from_world[shared], self.cam_from_world[shared], power
                )
        return errors
