"""Hard captures of synthetic scenes. Lengths are in metres."""

import numpy as np

from benchmarks.captures.capture import Capture, make_camera
from benchmarks.captures.false_matches import add_static_keypoints
from benchmarks.captures.photography import boulder, facade, hall, looking, photograph, shaken

_FRAME = 1920, 1080
_FOCAL_PX = 1500.0
_FACE_PX = 1024


def turntable(
    rng: np.random.Generator, *, num_images: int = 24, num_background: int = 40
) -> Capture:
    """One turn of a turntable. The background matches at the same pixels in every pair."""
    distance = 3.5
    cam_from_world = looking(np.arange(num_images) * 360 / num_images, rng.uniform(15, 25))
    centres = -distance * cam_from_world[:, 2]
    camera = make_camera(*_FRAME, _FOCAL_PX)
    capture = photograph(rng, boulder(rng, 3000), cam_from_world, centres, camera)
    outline_px = _FOCAL_PX / np.sqrt(distance**2 - 1)
    offsets = rng.uniform(-0.5, 0.5, (10 * num_background, 2)) * _FRAME
    beside = offsets[np.linalg.norm(offsets, axis=1) > outline_px][:num_background]
    return add_static_keypoints(rng, capture, beside + np.divide(_FRAME, 2))


def twin_facades(
    rng: np.random.Generator, *, num_images: int = 40, share: float = 0.3, turn_deg: int = 180
) -> Capture:
    """Two of four walls, `turn_deg` apart, have a `share` of their features in common.

    The camera circles them once. `turn_deg` is 90, 180 or 270.
    """
    count = 900
    sides = {yaw_deg: facade(rng, count, 10.0, 5.6) for yaw_deg in (0, 90, 180, 270)}
    copied = np.arange(count) < share * count
    sides[turn_deg] = sides[0][copied] + sides[turn_deg][~copied]
    first, *others = (side.moved(yaw_deg, (0, -1.2, -5)) for yaw_deg, side in sides.items())
    yaws_deg = rng.uniform(0, 360) + np.arange(num_images) * 360 / num_images
    centres = rng.normal(-15 * looking(yaws_deg)[:, 2], 0.2)
    cam_from_world = shaken(rng, looking(yaws_deg, -5), 2.0)
    camera = make_camera(*_FRAME, _FOCAL_PX)
    return photograph(rng, sum(others, first), cam_from_world, centres, camera)


def repeated_bay(
    rng: np.random.Generator, *, num_images: int = 40, share: float = 0.4, gap: float = 18.0
) -> Capture:
    """Two 6 m bays of a long wall, `gap` apart, have a `share` of their features in common."""
    wall = facade(rng, 3500, 40.0, 3.6).moved(shift=(0, 0, 6))
    along = wall.xyz[:, 0]
    chosen = rng.random(len(along)) < share
    copy = wall[chosen & (abs(along + gap / 2) < 3)].moved(shift=(gap, 0, 0))
    wall = wall[~(chosen & (abs(along - gap / 2) < 3))] + copy
    centres = rng.normal(np.outer(np.linspace(-16, 16, num_images), (1, 0, 0)), 0.15)
    cam_from_world = shaken(rng, looking(np.zeros(num_images)), 3.0)
    return photograph(rng, wall, cam_from_world, centres, make_camera(*_FRAME, _FOCAL_PX))


def cube_faces(
    rng: np.random.Generator, *, num_stops: int = 7, num_faces: int = 8, guessed: bool = True
) -> Capture:
    """Each stop of a 360° camera gives `num_faces` square images, with no rig declared."""
    progress = np.linspace(-1, 1, num_stops)
    path = np.column_stack([2.4 * progress, 0 * progress, 0.8 * np.cos(1.5 * progress)])
    video_from_world = shaken(rng, looking(rng.uniform(0, 360) + 36 * progress), 2.0)
    face_from_video = looking(np.arange(num_faces) * 360 / num_faces)
    return photograph(
        rng,
        hall(rng, 1500, 16.0, 12.0),
        (face_from_video @ video_from_world[:, None]).reshape(-1, 3, 3),
        rng.normal(path, 0.05).repeat(num_faces, axis=0),
        make_camera(_FACE_PX, _FACE_PX, _FACE_PX / 2),
        declared=make_camera(_FACE_PX, _FACE_PX) if guessed else None,
    )


def pause(
    rng: np.random.Generator,
    *,
    num_walking: int = 30,
    num_standing: int = 20,
    pan_deg: float = 0.0,
    pans_back: bool = True,
    sway: float = 0.0,
    window: int = 6,
    guessed: bool = False,
) -> Capture:
    """A video of a walk through a hall, which stops half-way for longer than the matcher's window.

    Meanwhile the camera sways by `sway`, and pans by `pan_deg`: there and back, or for good.
    """
    before = num_walking // 2
    frames = np.arange(num_walking + num_standing)
    leaves = before - 1
    resumes = before + num_standing
    stands = (frames > leaves) & (frames < resumes)
    steps = np.minimum(frames - before, 0) + np.maximum(frames - resumes + 1, 0)
    centres = rng.normal(np.outer(steps, (0.4, 0, 0)), np.where(stands, sway, 0.03)[:, None])
    turned = (0, 1, 0) if pans_back else (0, 0.5, 1)
    yaws_deg = 20 + pan_deg * np.interp(frames, np.linspace(leaves, resumes, 3), turned)
    shake_deg = np.where(stands & (pan_deg == 0), 0.02, 1.0)
    return photograph(
        rng,
        hall(rng, 4500, 24.0, 12.0),
        shaken(rng, looking(yaws_deg), shake_deg),
        centres,
        make_camera(*_FRAME, _FOCAL_PX),
        declared=make_camera(*_FRAME) if guessed else None,
        window=window,
    )
