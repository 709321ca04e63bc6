"""A reconstruction's observations, image by image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from ..linalg.graphs import group_indices
from ..support.ranges import consecutive_ranges
from .reconstruction import Reconstruction

SAME_PX = 0.05  # Text files may round to six digits.


@dataclass(frozen=True)
class Observations:
    num_images: int
    num_points: int
    image: np.ndarray  # (observations,)
    point: np.ndarray  # (observations,) indices into the points.
    xy: np.ndarray  # (observations, 2) pixels.
    place: np.ndarray  # (observations,) where each of the points' is, as they go track by track.

    @staticmethod
    def of(model: Reconstruction) -> Observations:
        keypoint = keypoint_of_observations(model)
        order = np.argsort(keypoint)
        xy = np.vstack(model.keypoints)[keypoint[order]]
        image = model.image_of_observation[order]
        point = model.points.point_of_observation[order]
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        return Observations(model.num_images, len(model.points), image, point, xy, place)

    @property
    def ranges(self) -> np.ndarray:
        """(images, 2) start and stop of each image's."""
        return consecutive_ranges(np.bincount(self.image, minlength=self.num_images))

    @property
    def keypoints(self) -> list[np.ndarray]:
        """For each image, (n, 2) pixels."""
        return [self.xy[start:stop] for start, stop in self.ranges]


def keypoint_of_observations(
    model: Reconstruction, offsets: np.ndarray | None = None
) -> np.ndarray:
    """(observations,) indices into all images' keypoints in a row: its own, or a view graph's."""
    if offsets is None:
        offsets = np.cumsum([0, *map(len, model.keypoints)])
    return offsets[model.image_of_observation] + model.points.observations[:, 1]


def points_of_keypoints(model: Reconstruction, offsets: np.ndarray) -> np.ndarray:
    """(keypoints, 3), or NaN, in the order of a view graph with these `keypoint_offsets`."""
    xyz = np.full((offsets[-1], 3), np.nan)
    keypoints = keypoint_of_observations(model, offsets)
    xyz[keypoints] = model.points.xyz[model.points.point_of_observation]
    return xyz


def on_keypoints(model: Reconstruction, keypoints: Sequence[np.ndarray]) -> Reconstruction:
    """Its tracks get these keypoints' numbers. Any that they lack are appended to them."""
    keypoints = list(keypoints)
    observations = model.points.observations.copy()
    rows_by_image = group_indices(model.image_of_observation)
    for image, own in enumerate(model.keypoints):
        known = keypoints[image]
        if not len(known):
            keypoints[image] = own
        elif model.num_observations[image] and not are_same_keypoints(own, known):
            rows = rows_by_image[image]
            pixels = own[observations[rows, 1]]
            index = find_keypoints(pixels, known)
            is_new = index < 0
            index[is_new] = len(known) + np.arange(is_new.sum())
            observations[rows, 1] = index
            keypoints[image] = np.vstack([known, pixels[is_new]])
    points = replace(model.points, observations=observations)
    return replace(model, keypoints=keypoints, points=points)


def are_same_keypoints(first: np.ndarray, second: np.ndarray) -> bool:
    return len(first) == len(second) and np.allclose(first, second, 0.0, SAME_PX, equal_nan=True)


def find_keypoints(pixels: np.ndarray, keypoints: np.ndarray) -> np.ndarray:
    """For (n, 2) finite pixels, the index of the keypoint at each, or -1. None is given twice."""
    gaps_px, index = KDTree(np.nan_to_num(keypoints)).query(pixels, p=np.inf)
    is_first = np.zeros(len(index), bool)
    is_first[np.unique(np.where(gaps_px <= SAME_PX, index, -1), return_index=True)[1]] = True
    return np.where(is_first & (gaps_px <= SAME_PX), index, -1)
