"""The kinds of hard captures, and which captures a seed makes of each."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from benchmarks.captures import false_matches, odd_pairs, subsets, synthetic, wrong_cameras
from benchmarks.captures.capture import Capture

# Real scenes are cut down to what COLMAP's mappers solve in seconds.
_MIN_MATCH_BUDGET = 25_000
_MATCH_BUDGET_PER_IMAGE = 450
_LONG_VIDEO_FRAMES = 200  # Up to this many, a scene stays whole and so keeps its loops.
_LONG_VIDEO_STRETCH = 100


def is_walk(scene: Capture) -> bool:
    """Whether one perspective camera took it, in the order of the names."""
    camera = scene.photos[0].camera
    steps = [scene.pairs.get((i, i + 1)) for i in range(len(scene.photos) - 1)]
    return (
        all(photo.camera.camera_id == camera.camera_id for photo in scene.photos)
        and len(camera.focal_length_idxs()) > 0
        and sum(pair is not None and len(pair.inliers) > 0 for pair in steps) >= 0.9 * len(steps)
    )


@dataclass(frozen=True)
class Kind:
    make: Callable[..., Capture]
    """Takes a generator, then `num_scenes` real captures, then the settings as keywords."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Each is drawn from its list of choices, or from between its (least, greatest) tuple."""
    num_scenes: int = 0
    max_num_frames: int | None = None
    """It takes a stretch of so many frames from each scene."""
    match_budget: int | None = None
    """Each scene is first thinned to so many matches. If None, the result is thinned instead."""
    on_every_scene: bool = False
    """If not, a seed makes two captures, of synthetic scenes or of walks, and shuffles one."""


_FALSE_PAIRS = {"num_pairs": (1, 4), "num_keypoints": (18, 40)}
_COPIES = {"num_copies": (4, 7), "period": (3, 5)}
_STOP = {"num_standing": (12, 28), "sway": [0.0, 0.01], "window": (4, 7), "guessed": [False, True]}

KINDS = {
    "turntable": Kind(synthetic.turntable, {"num_images": (20, 30), "num_background": (30, 100)}),
    "overlay": Kind(
        false_matches.overlay,
        {"num_keypoints": (30, 80), "size": [(0.3, 0.17), (0.15, 0.1)], "window": [10, 20, None]},
        num_scenes=1,
        max_num_frames=50,
        match_budget=35_000,
    ),
    "twin-facades": Kind(
        synthetic.twin_facades,
        {"num_images": (32, 44), "share": (0.15, 0.55), "turn_deg": [90, 180, 180, 270]},
    ),
    "repeated-bay": Kind(
        synthetic.repeated_bay, {"num_images": (34, 44), "share": (0.25, 0.6), "gap": (14.0, 22.0)}
    ),
    "shared-poster": Kind(
        false_matches.shared_poster, _FALSE_PAIRS, 2, max_num_frames=20, match_budget=20_000
    ),
    "look-alikes": Kind(
        false_matches.look_alikes, _FALSE_PAIRS, 2, max_num_frames=20, match_budget=20_000
    ),
    "cube-faces": Kind(
        synthetic.cube_faces,
        {"num_stops": (5, 7), "num_faces": [6, 8, 8], "guessed": [False, True, True]},
    ),
    "still-pause": Kind(synthetic.pause, _STOP),
    "panning-pause": Kind(
        synthetic.pause, _STOP | {"pan_deg": (40.0, 140.0), "pans_back": [False, True]}
    ),
    "exact-duplicates": Kind(
        odd_pairs.duplicates, _COPIES, 1, max_num_frames=30, match_budget=8_000
    ),
    "noisy-duplicates": Kind(
        odd_pairs.duplicates,
        _COPIES | {"noise_px": (0.1, 0.5)},
        1,
        max_num_frames=30,
        match_budget=8_000,
    ),
    "pairwise-keypoints": Kind(
        odd_pairs.pairwise_keypoints, {}, 1, max_num_frames=50, match_budget=35_000
    ),
    "short-overlap": Kind(subsets.short_overlap, {"window": [1, 1, 2]}, 1, max_num_frames=50),
    "unverified": Kind(
        odd_pairs.unverified,
        {"wrong_share": (0.15, 0.3)},
        1,
        max_num_frames=30,
        match_budget=25_000,
    ),
    "few-images": Kind(subsets.stretch, {"count": (2, 4)}, 1),
    "cropped": Kind(
        wrong_cameras.cropped, {"share": (0.7, 0.9)}, 1, max_num_frames=30, match_budget=50_000
    ),
    "zoom": Kind(
        wrong_cameras.zoomed, {"factor": (1.1, 1.5)}, 1, max_num_frames=30, match_budget=50_000
    ),
    "stale-calibration": Kind(
        wrong_cameras.stale_calibration, {"error": [-0.06, -0.03, 0.03, 0.06]}
    ),
    "action-camera": Kind(wrong_cameras.action_camera, {"fov_deg": (100.0, 150.0)}),
    "long-lens": Kind(wrong_cameras.long_lens, {"factor": (3.0, 8.0)}),
    "bent-rig": Kind(wrong_cameras.bent_rig, {"turn_deg": (0.1, 0.6)}),
    "thinned-images": Kind(subsets.thin_images, {"share": (0.22, 0.55)}, 1, on_every_scene=True),
    "dropped-pairs": Kind(subsets.drop_pairs, {"share": (0.3, 0.7)}, 1, on_every_scene=True),
    "shuffled": Kind(subsets.shuffle, {}, 1, on_every_scene=True),
    "subset": Kind(subsets.random_subset, {"count": (10, 30)}, 1, on_every_scene=True),
    "second_camera": Kind(
        wrong_cameras.second_camera,
        {"scale": (0.4, 0.8), "margin": (1.1, 1.4)},
        1,
        max_num_frames=30,
    ),
    "camera_per_image": Kind(
        wrong_cameras.camera_per_image, {"share": (0.7, 1.0)}, 1, max_num_frames=30
    ),
}


@dataclass(frozen=True)
class Recipe:
    """All that decides a capture. Its name seeds every random choice."""

    name: str  # KIND-SCENE-SEED
    kind: str
    scenes: tuple[str, ...]
    settings: dict[str, Any]
    shuffled: bool


def recipes(kind_name: str, seed: int, scenes: Mapping[str, Capture]) -> list[Recipe]:
    """Empty if no scene suits the kind."""
    kind = KINDS[kind_name]
    sources: list[tuple[str, ...]]
    if kind.on_every_scene:
        sources = [(name,) for name in sorted(scenes)]
    elif kind.num_scenes:
        walks = sorted(name for name, scene in scenes.items() if is_walk(scene))
        _generator(f"{kind_name}-{seed}").shuffle(walks)
        groups = (walks[start : start + kind.num_scenes] for start in (0, kind.num_scenes))
        sources = [tuple(group) for group in groups if len(group) == kind.num_scenes]
    else:
        sources = [(), ()]
    result = []
    for number, names in enumerate(sources, start=1):
        name = f"{kind_name}-{'+'.join(names) or f'synthetic{number}'}-{seed}"
        rng = _generator(f"settings of {name}")
        settings = {key: _draw(rng, values) for key, values in kind.settings.items()}
        shuffled = number == 2 and not kind.on_every_scene
        result.append(Recipe(name, kind_name, names, settings, shuffled))
    return result


def make_capture(recipe: Recipe, scenes: Mapping[str, Capture]) -> Capture:
    kind = KINDS[recipe.kind]
    rng = _generator(recipe.name)
    thin = partial(subsets.thin_tracks, rng)
    budget = kind.match_budget
    sources = []
    for scene in (scenes[name] for name in recipe.scenes):
        longest = _LONG_VIDEO_STRETCH if len(scene.photos) > _LONG_VIDEO_FRAMES else None
        part = subsets.stretch(
            rng, scene, count=kind.max_num_frames or longest or len(scene.photos)
        )
        sources.append(part if budget is None else thin(part, num_matches=budget))
    capture = kind.make(rng, *sources, **recipe.settings)
    if sources and budget is None:
        per_image = _MATCH_BUDGET_PER_IMAGE * len(capture.photos)
        capture = thin(capture, num_matches=max(_MIN_MATCH_BUDGET, per_image))
    return subsets.shuffle(rng, capture) if recipe.shuffled else capture


def _generator(label: str) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(label.encode(errors="surrogateescape")))


def _draw(rng: np.random.Generator, values: Any) -> Any:
    if isinstance(values, list):
        return values[rng.integers(len(values))]
    least, greatest = values
    if isinstance(least, int):
        return int(rng.integers(least, greatest + 1))
    return round(float(rng.uniform(least, greatest)), 2)
