"""Photograph synthetic surfaces, and match the photographs roughly as SIFT would.

Each feature tolerates some change of viewing direction and of distance, and matches every feature
of the same appearance within that. So a copy of a surface attracts false matches by the same rule
that gives the true ones. The world's +Y points down.
"""

from dataclasses import dataclass, replace

import numpy as np
import pycolmap

from benchmarks.captures.capture import Capture, Pair, Photo, mismatched, pairs_within
from roba_colmap.linalg.rotations import exp

_NOISE_PX = 0.5
_DETECTED_SHARE = 0.75
_MAX_SLANT_DEG = 75.0
_MISSED_SHARE = 0.1
_WRONG_SHARE = 0.05
# A feature of tolerance 1 still matches after either of these changes.
_TOLERATED_TURN_DEG = 22.0
_TOLERATED_ZOOM = 1.9
_TOLERANCE_SPREAD = 0.35  # Of its logarithm, among features and again among pairs.


@dataclass(frozen=True)
class Features:
    xyz: np.ndarray  # (n, 3)
    patch_from_world: np.ndarray  # (n, 3, 3). A patch is seen along its own +Z.
    appearance: np.ndarray  # (n,) int64. Features with the same number look the same.

    def __add__(self, other: "Features") -> "Features":
        fields = zip(vars(self).values(), vars(other).values(), strict=True)
        return Features(*map(np.concatenate, fields))

    def __getitem__(self, rows: np.ndarray) -> "Features":
        return Features(self.xyz[rows], self.patch_from_world[rows], self.appearance[rows])

    def moved(self, yaw_deg: float = 0.0, shift: tuple[float, ...] = (0, 0, 0)) -> "Features":
        """Shifted, then turned about the vertical through the origin."""
        turn = looking(np.array([yaw_deg]))[0]
        return Features((self.xyz + shift) @ turn, self.patch_from_world @ turn, self.appearance)


def looking(yaw_deg: np.ndarray, down_deg: np.ndarray | float = 0.0) -> np.ndarray:
    """(n, 3, 3) cam_from_world without roll. Yaw 0 looks along +Z, and yaw 90 along +X."""
    yaw_rad, down_rad = np.radians(np.broadcast_arrays(yaw_deg, down_deg))
    return exp(np.outer(down_rad, (1, 0, 0))) @ exp(np.outer(yaw_rad, (0, -1, 0)))


def shaken(
    rng: np.random.Generator, cam_from_world: np.ndarray, angle_deg: np.ndarray | float
) -> np.ndarray:
    """With this standard deviation about each axis, for all the cameras or for each."""
    turns = rng.normal(size=(len(cam_from_world), 3)) * np.radians(angle_deg).reshape(-1, 1)
    return exp(turns) @ cam_from_world


def facade(
    rng: np.random.Generator, count: int, length: float, height: float, relief: float = 0.4
) -> Features:
    """A rough wall about the origin, seen along +Z."""
    xy = rng.uniform(-0.5, 0.5, (count, 2)) * (length, height)
    xyz = np.column_stack([xy, rng.normal(0, relief, count)])
    return Features(xyz, looking(np.zeros(count)), _new_appearances(rng, count))


def hall(rng: np.random.Generator, count: int, length: float, width: float) -> Features:
    """Four walls that face the origin. Its length runs along X."""
    walls = []
    for side, (span, depth) in enumerate([(length, width), (width, length)] * 2):
        wall = facade(rng, round(count * span / (2 * (length + width))), span, 4.6, relief=0.7)
        walls.append(wall.moved(90 * side, (0, -0.7, depth / 2)))
    return sum(walls[1:], walls[0])


def boulder(rng: np.random.Generator, count: int) -> Features:
    """A rough ball within the unit sphere."""
    latitudes_deg = np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    patches = looking(rng.uniform(0, 360, count), latitudes_deg)
    xyz = -patches[:, 2] * rng.uniform(0.75, 1, (count, 1))
    return Features(xyz, patches, _new_appearances(rng, count))


def _new_appearances(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.integers(2**62, size=count)


def photograph(
    rng: np.random.Generator,
    features: Features,
    cam_from_world: np.ndarray,
    centres: np.ndarray,
    camera: pycolmap.Camera,
    *,
    declared: pycolmap.Camera | None = None,
    window: int | None = None,
) -> Capture:
    """One photograph a pose, matched to those within `window`, or to all.

    The database gets the `declared` camera, if that is not the true one.
    """
    appearances, look_of = np.unique(features.appearance, return_inverse=True)
    shape = len(centres), len(appearances)
    keypoint_of = np.full(shape, -1)
    sight_lines = np.zeros((*shape, 3))  # From the camera to the feature, in its patch's frame.
    photos = []
    for index, (rotation, centre) in enumerate(zip(cam_from_world, centres, strict=True)):
        photo = Photo(f"{index:06d}.jpg", camera, rotation, centre, np.empty((0, 2)))
        pixels = photo.project(features.xyz)
        lines = np.einsum("nij,nj->ni", features.patch_from_world, features.xyz - centre)
        faces = lines[:, 2] > np.cos(np.radians(_MAX_SLANT_DEG)) * np.linalg.norm(lines, axis=1)
        detected = faces & np.isfinite(pixels[:, 0]) & (rng.random(len(lines)) < _DETECTED_SHARE)
        rows = rng.permutation(np.flatnonzero(detected))
        keypoint_of[index, look_of[rows]] = np.arange(len(rows))
        sight_lines[index, look_of[rows]] = lines[rows]
        # Twins in one photograph fail the ratio test.
        keypoint_of[index, np.bincount(look_of[rows], minlength=shape[1]) > 1] = -1
        keypoints = rng.normal(pixels[rows], _NOISE_PX)
        photos.append(replace(photo, camera=declared or camera, keypoints=keypoints))

    tolerances = rng.lognormal(0, _TOLERANCE_SPREAD, len(appearances))
    pairs = {}
    for i, j in pairs_within(len(photos), window):
        common = np.flatnonzero((keypoint_of[i] >= 0) & (keypoint_of[j] >= 0))
        limits = tolerances[common] * rng.lognormal(0, _TOLERANCE_SPREAD, len(common))
        changes = _change_of_view(sight_lines[i, common], sight_lines[j, common])
        matched = common[(changes < limits) & (rng.random(len(common)) >= _MISSED_SHARE)]
        matches = np.column_stack([keypoint_of[i, matched], keypoint_of[j, matched]])
        pairs[i, j] = Pair(mismatched(rng, matches, _WRONG_SHARE))
    return Capture(photos, pairs)


def _change_of_view(lines1: np.ndarray, lines2: np.ndarray) -> np.ndarray:
    """(n,) in units of tolerance, between (n, 3) lines of sight."""
    sines = np.linalg.norm(np.cross(lines1, lines2), axis=1)
    turns_deg = np.degrees(np.arctan2(sines, np.sum(lines1 * lines2, axis=1)))
    zooms = np.linalg.norm(lines1, axis=1) / np.linalg.norm(lines2, axis=1)
    return np.hypot(turns_deg / _TOLERATED_TURN_DEG, np.log(zooms) / np.log(_TOLERATED_ZOOM))
