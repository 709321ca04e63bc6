"""A capture in memory: photographs with their true poses, and every pair that the matcher tried.

Captures are values. What changes one returns another, and shares the arrays that stay the same.
"""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pycolmap

from roba_colmap.io.model import Rig

MIN_NUM_MATCHES = 15  # COLMAP's matcher records a pair with fewer as empty.
NO_MATCHES = np.empty((0, 2), np.uint32)
UNRELATED_FOLDERS = ("a/", "b/")  # Images in these show scenes that have nothing in common.


@dataclass(frozen=True)
class Photo:
    name: str
    camera: pycolmap.Camera  # As the database declares it. Those with one id are one camera.
    cam_from_world: np.ndarray  # (3, 3), true.
    centre: np.ndarray  # (3,), true.
    keypoints: np.ndarray  # (n, 2) pixels.
    frame_id: int | None = None  # Shared by the photographs that a rig took at once.

    def project(self, xyz: np.ndarray) -> np.ndarray:
        """(n, 2) pixels of (n, 3) world points, NaN for those out of view."""
        pixels = self.camera.img_from_cam((xyz - self.centre) @ self.cam_from_world.T)
        size = self.camera.width, self.camera.height
        return np.where(((pixels >= 0) & (pixels < size)).all(axis=1)[:, None], pixels, np.nan)


@dataclass(frozen=True)
class Pair:
    matches: np.ndarray  # (n, 2) keypoint indices, before verification.
    geometry: pycolmap.TwoViewGeometry | None = None  # If None, writing verifies the pair.

    @property
    def inliers(self) -> np.ndarray:
        """(n, 2); all the matches while the pair is not yet verified."""
        return self.matches if self.geometry is None else self.geometry.inlier_matches

    def swapped(self) -> "Pair":
        """With the second photograph first."""
        geometry = copy.copy(self.geometry)
        if geometry is not None:
            geometry.invert()
        return Pair(self.matches[:, ::-1], geometry)

    def with_matches(self, matches: np.ndarray, inliers: np.ndarray) -> "Pair":
        """Under the same geometry."""
        geometry = copy.copy(self.geometry)
        if geometry is not None:
            geometry.inlier_matches = np.ascontiguousarray(inliers, np.uint32)
        return Pair(matches, geometry)


@dataclass(frozen=True)
class Capture:
    """The photograph at index i has the id i + 1."""

    photos: list[Photo]
    pairs: dict[tuple[int, int], Pair]  # By ascending indices. Those absent were never tried.
    rigs: dict[int, Rig] = field(default_factory=dict)  # Only those of several cameras.

    def select(self, indices: Iterable[int]) -> "Capture":
        """These photographs, in this order."""
        position = {int(index): new for new, index in enumerate(indices)}
        pairs = {}
        for (i, j), pair in self.pairs.items():
            if i in position and j in position:
                first, second = sorted((position[i], position[j]))
                pairs[first, second] = pair if first == position[i] else pair.swapped()
        return replace(self, photos=[self.photos[index] for index in position], pairs=pairs)

    def with_landmarks(
        self, sightings: dict[int, np.ndarray], matched: dict[tuple[int, int], np.ndarray]
    ) -> "Capture":
        """With more keypoints and matches. The pairs that gain any are verified anew.

        Args:
            sightings: For some photographs, the (landmarks, 2) pixels, NaN where out of view.
            matched: For some pairs of those, (landmarks,) bool: which match if both see them.
        """
        photos = list(self.photos)
        keypoint_of = {}
        for index, pixels in sightings.items():
            seen = np.isfinite(pixels[:, 0])
            known = photos[index].keypoints
            keypoint_of[index] = np.where(seen, len(known) + np.cumsum(seen) - 1, -1)
            photos[index] = replace(photos[index], keypoints=np.vstack([known, pixels[seen]]))
        pairs = dict(self.pairs)
        for (i, j), chosen in matched.items():
            added = np.column_stack([keypoint_of[i], keypoint_of[j]])[chosen]
            before = pairs[i, j].matches if (i, j) in pairs else NO_MATCHES
            pairs[i, j] = Pair(np.vstack([before, added[(added >= 0).all(axis=1)]]))
        return replace(self, photos=photos, pairs=pairs)

    def without_matches_of(self, lost: Sequence[np.ndarray]) -> "Capture":
        """`lost` has a (keypoints,) bool for each photograph. Stored geometries stay."""
        pairs = {}
        for (i, j), pair in self.pairs.items():
            both = pair.matches, pair.inliers
            pairs[i, j] = pair.with_matches(
                *(rows[~(lost[i][rows[:, 0]] | lost[j][rows[:, 1]])] for rows in both)
            )
        return replace(self, pairs=pairs)


def make_camera(
    width: int, height: int, focal_px: float | None = None, camera_id: int = 1
) -> pycolmap.Camera:
    """Without a focal length, it is COLMAP's guess for an image that has no EXIF."""
    camera = pycolmap.Camera.create_from_model_name(
        camera_id, "SIMPLE_RADIAL", focal_px or 1.2 * max(width, height), width, height
    )
    camera.has_prior_focal_length = focal_px is not None
    return camera


def pairs_within(count: int, window: int | None) -> list[tuple[int, int]]:
    """What sequential matching tries, or without a window exhaustive matching."""
    reach = count if window is None else window
    return [(i, j) for i in range(count) for j in range(i + 1, min(i + reach + 1, count))]


def mismatched(rng: np.random.Generator, matches: np.ndarray, share: float) -> np.ndarray:
    """A share of the matches pass their second keypoints round, so none is used twice."""
    ring = rng.permutation(len(matches))[: round(share * len(matches))]
    result = matches.copy()
    result[ring, 1] = matches[np.roll(ring, 1), 1]
    return result


def unrelated_folder(name: str) -> str:
    """Which of the unrelated scenes an image shows; empty in a capture of one scene."""
    return next((folder for folder in UNRELATED_FOLDERS if name.startswith(folder)), "")
