"""Find a convention under which a large error collapses. It is only ever suggested."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ..io.pose_files.convention import Convention
from ..io.pose_files.image_poses import ImagePoses
from ..linalg.robust import fit_robustly
from ..linalg.rotations import inverse, log
from ..linalg.similarity import align
from .relative_poses import choose_pairs, pair_errors_deg

_MIN_NUM_IMAGES = 5  # With fewer, one of the many conventions can fit a bad result by chance.
_MIN_NUM_IMAGES_FOR_BOTH = 10  # Likewise for another convention and a free turn together.
_MAX_NUM_PAIRS = 300  # Their median is good to a tenth, and a collapse is far larger.
# An error has collapsed if it was at least this large, and has fallen to this share.
_MIN_ERROR_DEG = 0.5
_COLLAPSED_SHARE = 0.2
_MAX_COLLAPSED_DEG = 10.0  # Two wrong results can differ that much, and both stay wrong.
# Errors within this ratio, or this close, are the same but for noise and rounding.
_TIE_RATIO = 1.2
_TIE_DEG = 1e-3
# A sensor's lever arm biases the directions. So they only settle what the rotations leave open,
# as on a drive, where all turns have one axis. What both leave open is not turned.
_DIRECTION_WEIGHT = 0.01
_NO_TURN_WEIGHT = 1e-9
_NO_TURN = (0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Hint:
    model: int  # 1 or 2.
    convention: str  # The flag's value for that model. If it is empty, the flag should go.
    cause: str  # In plain words.
    turn_deg: float | None  # The angle of the constant turn, if one is part of it.
    error_of: str  # "rotations" or "directions": the median error over image pairs that fell.
    error_before_deg: float
    error_after_deg: float


class _Trial(NamedTuple):
    model: int
    poses: ImagePoses
    errors_deg: np.ndarray  # (2,) the medians of rotations and directions; the latter may be NaN.

    @property
    def total_deg(self) -> float:
        return float(np.nansum(self.errors_deg))

    @property
    def changes(self) -> dict[str, str]:
        return self.poses.convention.changes_from(self.poses.usual)


def find_hints(first: ImagePoses, second: ImagePoses, models: Sequence[int] = (1, 2)) -> list[Hint]:
    """For the same images in the same order. Several hints are alternatives that fit equally."""
    if len(first) < _MIN_NUM_IMAGES:
        return []
    images, pairs = np.unique(choose_pairs(len(first), _MAX_NUM_PAIRS), return_inverse=True)
    pairs = pairs.reshape(-1, 2)
    given = {1: first.select(images), 2: second.select(images)}

    def trial(model: int, convention: Convention) -> _Trial:
        poses = replace(given[model], convention=convention)
        return _Trial(model, poses, _median_errors_deg(given | {model: poses}, pairs))

    def turned(plain: _Trial) -> _Trial:
        turn_deg = _fit_turn_deg(plain.poses, given[3 - plain.model], pairs)
        return trial(plain.model, replace(plain.poses.convention, turn_deg=turn_deg))

    before_deg = _median_errors_deg(given, pairs)
    if not (before_deg > _MIN_ERROR_DEG).any():
        return []
    plain = [trial(model, each) for model in models for each in _variants(given[model].convention)]
    best = _simplest_best(_collapsing(before_deg, plain))
    left_deg = best[0].errors_deg if best else before_deg
    if (left_deg > _MIN_ERROR_DEG).any():
        trials = [turned(each) for each in plain if _may_turn(each, len(first))]
        best = _simplest_best(_collapsing(left_deg, _collapsing(before_deg, trials))) or best
    # COLMAP's own models are seldom the ones at fault.
    best.sort(key=lambda each: each.poses.format == "colmap")
    return [_hint(each, before_deg) for each in best]


def _variants(given: Convention) -> Iterator[Convention]:
    order = given.quaternion_order
    orders = order, order[1:] + order[:1], order[-1:] + order[:-1]  # The scalar first, or last.
    for flags in product((False, True), (False, True), (False, True), orders):
        yield Convention(*flags, _NO_TURN)


def _may_turn(trial: _Trial, num_images: int) -> bool:
    # Other camera axes are one such turn, so there is no need to try both.
    same_axes = trial.poses.convention.is_opengl == trial.poses.usual.is_opengl
    return same_axes and (not trial.changes or num_images >= _MIN_NUM_IMAGES_FOR_BOTH)


def _median_errors_deg(sides: dict[int, ImagePoses], pairs: np.ndarray) -> np.ndarray:
    rotations = np.stack([sides[1].cam_from_world, sides[2].cam_from_world])
    centres = np.stack([sides[1].centres, sides[2].centres])
    rotation_deg, direction_deg = pair_errors_deg(rotations, centres, pairs)
    known = direction_deg[~np.isnan(direction_deg)]
    return np.array([np.median(rotation_deg), np.median(known) if len(known) else np.nan])


def _collapsed(before_deg: np.ndarray, after_deg: np.ndarray) -> str | None:
    """Which error has collapsed, if any. On a straight path, only the directions show it."""
    fell = after_deg < np.minimum(_COLLAPSED_SHARE * before_deg, _MAX_COLLAPSED_DEG)
    fell &= before_deg > _MIN_ERROR_DEG
    if fell[0]:
        return "rotations"
    # A turn can mend most directions of a folded result, but its rotations stay wrong.
    most_deg = np.clip(_TIE_RATIO * before_deg[0], _MIN_ERROR_DEG, _MAX_COLLAPSED_DEG)
    return "directions" if fell[1] and after_deg[0] < most_deg else None


def _collapsing(before_deg: np.ndarray, trials: list[_Trial]) -> list[_Trial]:
    return [each for each in trials if _collapsed(before_deg, each.errors_deg)]


def _simplest_best(trials: list[_Trial]) -> list[_Trial]:
    least_deg = min((each.total_deg for each in trials), default=0.0)
    tied = [each for each in trials if each.total_deg <= _TIE_RATIO * least_deg + _TIE_DEG]
    fewest = min((len(each.changes) for each in tied), default=0)
    return [each for each in tied if len(each.changes) == fewest]


def _fit_turn_deg(poses: ImagePoses, other: ImagePoses, pairs: np.ndarray) -> tuple[float, ...]:
    """The other's camera frame from this one's, as in hand-eye calibration."""
    source, target = (_camera_vectors(each, pairs) for each in (poses, other))
    worth = np.repeat([1.0, _DIRECTION_WEIGHT], len(pairs))
    known = np.isfinite(source + target).all(axis=1)
    source, target = (np.vstack([each[known], np.eye(3)]) for each in (source, target))
    worth = np.r_[worth[known], [_NO_TURN_WEIGHT] * 3]

    def fit(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turn = align(source, target, worth * weights)
        return turn, np.sqrt(worth) * np.linalg.norm(source @ turn.T - target, axis=1)

    turn = fit_robustly(fit, np.ones(len(source)), min_scale=np.radians(_TIE_DEG))[0]
    return tuple((np.degrees(log(turn)).round(3) + 0.0).tolist())


def _camera_vectors(poses: ImagePoses, pairs: np.ndarray) -> np.ndarray:
    """(2 pairs, 3) in each pair's second camera: its axis of rotation, then its direction."""
    first, second = pairs.T
    rotations = poses.cam_from_world
    turns = rotations[second] @ inverse(rotations[first])
    # The axis times the angle's sine, whose sign does not jump at half a turn.
    axes = (turns - turns.mT)[:, [2, 0, 1], [1, 2, 0]] / 2.0
    baselines = poses.centres[second] - poses.centres[first]
    lengths = np.linalg.norm(baselines, axis=1, keepdims=True)
    directions = baselines / np.where(lengths > 0.0, lengths, np.nan)
    return np.vstack([axes, np.einsum("nij,nj->ni", rotations[second], directions)])


def _hint(trial: _Trial, before_deg: np.ndarray) -> Hint:
    error_of = _collapsed(before_deg, trial.errors_deg) or ""
    which = int(error_of == "directions")
    return Hint(
        model=trial.model,
        convention=",".join(trial.changes),
        cause=" and ".join(trial.changes.values()) or "its format's usual convention",
        turn_deg=float(np.linalg.norm(trial.poses.convention.turn_deg)) or None,
        error_of=error_of,
        error_before_deg=float(before_deg[which]),
        error_after_deg=float(trial.errors_deg[which]),
    )
