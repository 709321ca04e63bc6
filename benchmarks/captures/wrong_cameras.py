"""Captures whose cameras are not what the database declares. Their pairs are verified anew."""

from dataclasses import replace

import numpy as np
import pycolmap

from benchmarks.captures.capture import Capture, Pair, Photo, make_camera
from benchmarks.captures.photography import boulder, hall, looking, photograph, shaken
from benchmarks.captures.subsets import stretch
from roba_colmap.io.model import CAMERA, Rig

_FRAME = 1920, 1080


def cropped(rng: np.random.Generator, capture: Capture, *, share: float = 0.7) -> Capture:
    """Every photograph keeps the same corner, and its camera is guessed."""
    first = capture.photos[0].camera
    size = np.array([first.width, first.height])
    window = (share * size).astype(int)
    corner = rng.integers(2, size=2) * (size - window)
    keypoints = [photo.keypoints - corner for photo in capture.photos]
    return _reframed(capture, keypoints, make_camera(*window))


def zoomed(rng: np.random.Generator, capture: Capture, *, factor: float = 1.5) -> Capture:
    """The lens zooms in by this factor over a third of the capture, under one guessed camera."""
    first = capture.photos[0].camera
    middle = np.array([first.width, first.height]) / 2
    progress = 3 * (np.linspace(0, 1, len(capture.photos)) - rng.uniform(0.15, 0.5))
    keypoints = [
        middle + (photo.keypoints - middle) * factor**share
        for photo, share in zip(capture.photos, progress.clip(0, 1), strict=True)
    ]
    return _reframed(capture, keypoints, make_camera(first.width, first.height))


def second_camera(
    rng: np.random.Generator, capture: Capture, *, scale: float = 0.5, margin: float = 1.3
) -> Capture:
    """From about the middle on, a guessed camera takes over, with fewer pixels and a wider view."""
    first = capture.photos[0].camera
    size = np.array([first.width, first.height])
    new_size = np.rint(size * scale * margin).astype(int)
    camera = make_camera(*new_size, camera_id=first.camera_id + 1)
    change = round(rng.uniform(0.4, 0.6) * len(capture.photos))
    later = [
        replace(photo, camera=camera, keypoints=(photo.keypoints - size / 2) * scale + new_size / 2)
        for photo in capture.photos[change:]
    ]
    return _unverified(capture, capture.photos[:change] + later)


def camera_per_image(rng: np.random.Generator, capture: Capture, *, share: float = 1.0) -> Capture:
    """A stretch of the capture, as COLMAP declares photographs that have no EXIF."""
    capture = stretch(rng, capture, count=round(share * len(capture.photos)))
    photos = [
        replace(photo, camera=make_camera(photo.camera.width, photo.camera.height, None, number))
        for number, photo in enumerate(capture.photos, start=1)
    ]
    return _unverified(capture, photos)


def stale_calibration(
    rng: np.random.Generator, *, num_images: int = 20, error: float = 0.05
) -> Capture:
    """An OPENCV calibration with tangential terms, whose focal length is off by this share."""
    true = _camera(
        "OPENCV", 1500.0, (*rng.normal(np.divide(_FRAME, 2), 8), -0.08, 0.02, 1e-3, 1e-3)
    )
    declared = _camera("OPENCV", 1500.0 * (1 + error), tuple(true.params[2:]))
    return photograph(
        rng, hall(rng, 2500, 16.0, 12.0), *_round(rng, num_images), true, declared=declared
    )


def action_camera(
    rng: np.random.Generator, *, num_images: int = 30, fov_deg: float = 120.0
) -> Capture:
    """An equidistant lens on a walk around a hall, declared as COLMAP guesses it."""
    true = _camera("OPENCV_FISHEYE", _FRAME[0] / np.radians(fov_deg))
    poses = _round(rng, num_images)
    features = hall(rng, 2000, 16.0, 12.0)
    return photograph(rng, features, *poses, true, declared=make_camera(*_FRAME), window=6)


def long_lens(rng: np.random.Generator, *, num_images: int = 20, factor: float = 5.0) -> Capture:
    """An arc around a far object. The focal length is this many times COLMAP's guess."""
    guess = make_camera(*_FRAME)
    focal_px = factor * guess.focal_length
    cam_from_world = shaken(rng, looking(6.0 * np.arange(num_images), 15.0), 2.0)
    centres = rng.normal(-focal_px / 450 * cam_from_world[:, 2], 0.05)
    true = make_camera(*_FRAME, focal_px)
    return photograph(rng, boulder(rng, 2000), cam_from_world, centres, true, declared=guess)


def bent_rig(rng: np.random.Generator, *, num_frames: int = 15, turn_deg: float = 0.3) -> Capture:
    """A calibrated stereo rig on a walk, whose second camera has since turned on its mount."""
    rig_from_world = shaken(rng, looking(np.linspace(30, 80, num_frames)), 1.0)
    path = rng.normal(np.outer(np.linspace(-4, 3, num_frames), (1, 0, 0)), 0.03)
    offset = np.array([0.5, 0.0, 0.0])
    centres = np.stack([path, path + offset @ rig_from_world], axis=1).reshape(-1, 3)
    cameras = [_camera("PINHOLE", 1200.0, (955.0, 547.0), camera_id) for camera_id in (1, 2)]
    features = hall(rng, 3000, 24.0, 12.0)
    capture = photograph(rng, features, rig_from_world.repeat(2, 0), centres, cameras[0], window=7)
    photos = [
        replace(photo, camera=cameras[index % 2], frame_id=1 + index // 2)
        for index, photo in enumerate(capture.photos)
    ]
    axis = rng.normal(size=3)
    turn = pycolmap.Rotation3d(np.radians(turn_deg) * axis / np.linalg.norm(axis))
    declared = pycolmap.Rigid3d(turn, turn * -offset)
    return Capture(photos, capture.pairs, {1: Rig((CAMERA, 1), {(CAMERA, 2): declared})})


def _round(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """cam_from_world and centres on a circle, looking across it."""
    level = looking(np.arange(count) * 360 / count)
    return shaken(rng, level, 3.0), rng.normal(-3.0 * level[:, 2], 0.1)


def _camera(
    model: str, focal_px: float, rest: tuple[float, ...] = (), camera_id: int = 1
) -> pycolmap.Camera:
    """Of a model with two focal lengths. `rest` are the parameters after those."""
    camera = pycolmap.Camera.create_from_model_name(camera_id, model, focal_px, *_FRAME)
    camera.params = np.r_[camera.params[:2], rest, camera.params[2 + len(rest) :]]
    camera.has_prior_focal_length = True
    return camera


def _reframed(capture: Capture, keypoints: list[np.ndarray], camera: pycolmap.Camera) -> Capture:
    """With other keypoints, of which those outside this camera's frame lose their matches."""
    size = camera.width, camera.height
    lost = [~np.all((pixels >= 0) & (pixels < size), axis=1) for pixels in keypoints]
    photos = [
        replace(photo, camera=camera, keypoints=pixels.clip(0, size))
        for photo, pixels in zip(capture.photos, keypoints, strict=True)
    ]
    return _unverified(capture.without_matches_of(lost), photos)


def _unverified(capture: Capture, photos: list[Photo]) -> Capture:
    return Capture(photos, {key: Pair(pair.matches) for key, pair in capture.pairs.items()})
