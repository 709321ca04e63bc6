"""A reconstruction's observations, image by image."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..support.ranges import consecutive_ranges
from .reconstruction import Reconstruction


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


def keypoint_of_observations(model: Reconstruction) -> np.ndarray:
    """(observations,) indices into the keypoints of all images in a row."""
    starts = np.cumsum([0, *map(len, model.keypoints)])
    return starts[model.image_of_observation] + model.points.observations[:, 1]
