"""What the stages that change a solution's world frame share."""

from dataclasses import replace

import numpy as np

from ..colmap.poses import camera_rotations
from ..io.model import Model
from ..solver import tuning
from ..solver.linalg.rotations import restore_gauge
from .read import Scene
from .refine import Solution


def consistent_id_pairs(scene: Scene, solution: Solution) -> np.ndarray:
    """(pairs, 2) ids of the images that must move together, as their pair fits the rotations."""
    estimate = solution.refinement.estimate
    return np.array(scene.matches.image_ids)[estimate.graph.pairs[estimate.consistent]]


def in_frames_of(models: list[Model], scene: Scene, solution: Solution) -> Solution:
    """The first rotations follow the change, so that the report does not count it as theirs."""
    first = solution.first_cam_from_world
    last = first.copy()
    written = np.zeros(len(first), bool)
    for model in models:
        rows = np.searchsorted(scene.matches.image_ids, list(model.images))
        last[rows] = camera_rotations(model)
        written[rows] = True
    component = solution.refinement.estimate.component_of_frame[solution.graph.frame_of_image]
    labels = np.unique(2 * component + written, return_inverse=True)[1]
    turned = restore_gauge(first, last, labels, tuning.NUM_GAUGE_STEPS)
    if scene.existing:  # Its images started where it had them.
        given = camera_rotations(scene.existing.model)
        rows = np.searchsorted(scene.matches.image_ids, list(scene.existing.model.images))
        whole = np.zeros(len(rows), int)
        turned[rows] = restore_gauge(given, last[rows], whole, tuning.NUM_GAUGE_STEPS)
    return replace(solution, first_cam_from_world=turned)
