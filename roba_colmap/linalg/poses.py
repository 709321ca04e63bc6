"""Align two sets of poses."""

from typing import NamedTuple

import numpy as np

from .rotations import NUM_GAUGE_STEPS, geodesic_average
from .similarity import Similarity, fit_similarity

# In aligning poses, a turn by one radian counts as a shift by this share of the spread. That is
# enough to fix the roll about a straight path, and leaves the rest to the centres.
_AXIS_STEP_SHARE = 0.1


class Poses(NamedTuple):
    rig_from_world: np.ndarray  # (frames, 3, 3)
    centres: np.ndarray  # (frames, 3)

    def select(self, frames: np.ndarray) -> "Poses":
        return Poses(self.rig_from_world[frames], self.centres[frames])

    def moved(self, fit: Similarity) -> "Poses":
        return Poses(self.rig_from_world @ fit.rotation.T, fit.apply(self.centres))


def fit_poses(source: Poses, target: Poses, *, rescale: bool = True) -> Similarity:
    """target_from_source. The rotations count a little too, so a straight path will do."""
    turns = target.rig_from_world.mT @ source.rig_from_world
    turn = geodesic_average(turns, power=1, max_num_steps=NUM_GAUGE_STEPS)
    first = fit_similarity(
        source.centres, target.centres, rotate=False, rescale=rescale, first_rotation=turn
    )
    step = _AXIS_STEP_SHARE * float(np.linalg.norm(target.centres.std(axis=0)))
    if not (step and np.ptp(source.centres, axis=0).any()):
        return first
    tips = _axis_tips(source, step / first.scale), _axis_tips(target, step)
    return fit_similarity(*tips, rescale=rescale, first_rotation=turn)


def _axis_tips(poses: Poses, length: float) -> np.ndarray:
    """(6 frames, 3) each centre, moved both ways along each of its axes."""
    axes = np.concatenate([poses.rig_from_world, -poses.rig_from_world], axis=1)
    return (poses.centres[:, None] + length * axes).reshape(-1, 3)
