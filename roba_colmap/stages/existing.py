"""The model that a mapper continues."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..colmap.bearings import camera_ids_of
from ..colmap.poses import camera_centres, camera_rotations
from ..io.model import Model
from ..solver.graph.view_graph import ViewGraph
from ..solver.linalg.rotations import identities
from ..solver.positioning.rays import rays_meet


@dataclass(frozen=True)
class Continuation:
    """The wish to continue the input model, and not to refine it."""

    fix_existing_frames: bool


@dataclass(frozen=True)
class Existing:
    """Its ids are those of the scene."""

    model: Model
    source: Path
    is_fixed: bool
    # Its cameras that the database only guesses, so that more images may still improve them.
    guessed_camera_ids: set[int]

    def applied_to(self, graph: ViewGraph, whole: Model) -> ViewGraph:
        """The graph of the `whole` scene, with what the old model says of its lenses and pairs."""
        guessed = np.isin(camera_ids_of(whole), list(self.guessed_camera_ids))
        lenses = replace(graph.lenses, measured=graph.lenses.measured & ~guessed)
        return self._without_false_pairs(replace(graph, lenses=lenses), list(whole.images))

    def _without_false_pairs(self, graph: ViewGraph, image_ids: list[int]) -> ViewGraph:
        """Where the old points vouch for both poses, a pair's rays must meet."""
        model = self.model
        rows = np.searchsorted(image_ids, list(model.images))
        first, second = np.isin(graph.pairs, rows[np.unique(model.image_of_observation)]).T
        between = first & second
        if not between.any():
            return graph
        cam_from_world = identities(graph.num_images)
        centres = np.zeros((graph.num_images, 3))
        cam_from_world[rows] = camera_rotations(model)
        centres[rows] = camera_centres(model)
        tested = graph.select(between)
        false = between.copy()
        num_meeting = tested.sum_by_pair(rays_meet(tested, cam_from_world, centres))
        false[between] = 2 * num_meeting < tested.num_matches
        return graph if false.all() else graph.rejecting(false, "contradicted")
