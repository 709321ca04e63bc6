"""A model's poses are evidence beside the matches, wherever the matches fit them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.robust import VERIFIED_PX
from ..optim.levenberg_marquardt import Settings, minimize
from ..optim.parameters import Parameters
from ..scene.lenses import LENS
from ..scene.view_graph import ViewGraph
from ..structure.rays import most_rays_meet
from .blocks import Calibration, Rotations
from .estimate import Estimate
from .refinement import MAX_ROUGH_ITERATIONS, ROUGH_TOLERANCE, fit_baselines
from .terms.calibration_prior import CalibrationPrior
from .terms.pairs import PairTerm
from .terms.rotation_priors import RotationPriorTerm

# A model is good if more than this share of the pairs fits its poses.
_MIN_GOOD_MODEL_SHARE = 0.7


@dataclass(frozen=True)
class GivenPoses:
    rig_from_world: np.ndarray  # (frames, 3, 3)
    suspect: np.ndarray  # (frames,) bool: nothing vouches for it, so it may be arbitrarily wrong.
    centres: np.ndarray | None = None  # (images, 3)
    prior: RotationPriorTerm | None = None

    def fit_pairs(self, graph: ViewGraph) -> np.ndarray:
        """(pairs,) bool: most of its matches fit these poses."""
        if self.centres is None:
            fits = fit_baselines(Estimate.start(graph, self.rig_from_world)).fits
            return fits.median_px <= VERIFIED_PX
        return most_rays_meet(graph, graph.cam_from_world(self.rig_from_world), self.centres)

    def vouched_for(self, graph: ViewGraph) -> GivenPoses:
        """The frames of the pairs that fit are no longer suspect, and are held by a prior.

        Gravity turns the world, so then there is no prior.
        """
        if self.centres is None or graph.gravity is not None:
            return self
        links = graph.select(graph.sparse_pairs)
        fitting = self.fit_pairs(links)
        if fitting.mean() <= _MIN_GOOD_MODEL_SHARE:
            return self
        frames = np.unique(links.frame_pairs[fitting])
        suspect = self.suspect.copy()
        suspect[frames] = False
        prior = RotationPriorTerm(frames, self.rig_from_world[frames])
        return replace(self, suspect=suspect, prior=prior)

    def with_fitting_lenses(self, graph: ViewGraph) -> ViewGraph | None:
        """The graph with other lenses, if only those keep the matches from fitting the poses."""
        links = graph.select(graph.sparse_pairs)
        free = graph.lenses.exists & LENS
        if not free.any() or self.fit_pairs(links).mean() > _MIN_GOOD_MODEL_SHARE:
            return None
        rotations = Rotations.of(self.rig_from_world, free=False)
        parameters = Parameters(rotations, Calibration.of(links).freeing(free))
        settings = Settings(MAX_ROUGH_ITERATIONS, ROUGH_TOLERANCE)
        minimum = minimize(parameters, [PairTerm.of(links), CalibrationPrior()], settings)
        fitted = minimum.parameters[Calibration].graph
        if self.fit_pairs(fitted).mean() <= _MIN_GOOD_MODEL_SHARE:
            return None
        return replace(graph, lenses=fitted.lenses, bearings=fitted.bearings)
