"""The state of the default method: rotations and lenses, and how well the matches fit them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..kernels.sampson import PairFits
from ..linalg.graphs import connected_components
from ..linalg.robust import max_consistent_px
from ..optim.hessian_blocks import HessianBlocks
from ..optim.parameters import Parameters
from ..optim.term import Term
from ..scene.diagnostics import Finding
from ..scene.view_graph import PairGeometry, ViewGraph
from ..structure.baselines import Baselines, measure_baselines
from ..structure.submaps import Submaps
from .blocks import Calibration, Rotations
from .terms.pairs import PairTerm

# The only pair between two parts may be this many times worse. A chance fit is far worse still.
_BRIDGE_RATIO = 2.0


@dataclass(frozen=True)
class Links:
    """Few pairs, whose baselines can be chained. Each is consistent and has parallax."""

    graph: ViewGraph  # With only their inliers.
    baselines: Baselines


@dataclass(frozen=True)
class Sensitivity:
    """What freeing the fixed parts of the calibration would do."""

    turns_rad: np.ndarray  # (3, frames, 3) by the lenses, the mounts and the principal points.
    lens_changes: np.ndarray  # (cameras, 8) that go with the first of those.
    lens_gain: float  # The share by which the residuals would then fall.
    zoom_gain: float  # The same for a camera for each image, as the pairs alone see it.


@dataclass(frozen=True)
class Estimate:
    rig_from_world: np.ndarray  # (frames, 3, 3)
    calibration: Calibration  # Its free entries are those that self-calibration has freed.
    pairs: PairTerm  # Its graph has the current lenses.
    undetermined: np.ndarray  # (images,) bool: the matches leave its focal length open.
    findings: tuple[Finding, ...] = ()
    sensitivity: Sensitivity | None = None
    submaps: Submaps | None = None
    priors: tuple[Term, ...] = ()  # Further terms on the rotations: sensors, and given poses.
    max_num_iterations: int = 1000  # Of all solves together.
    converged: bool = False  # Whether the last solve did.
    hessian_blocks: tuple[
        HessianBlocks, ...
    ] = ()  # Of each term before the last step, the pairs' first.

    @staticmethod
    def start(graph: ViewGraph, rig_from_world: np.ndarray) -> Estimate:
        undetermined = np.zeros(graph.num_images, bool)
        return Estimate(rig_from_world, Calibration.of(graph), PairTerm.of(graph), undetermined)

    @property
    def graph(self) -> ViewGraph:
        return self.pairs.graph

    @property
    def fits(self) -> PairFits:
        return self.pairs.fits

    @property
    def noise_px(self) -> float:
        return self.pairs.noise_px

    @property
    def cam_from_world(self) -> np.ndarray:
        return self.graph.cam_from_world(self.rig_from_world)

    @property
    def parameters(self) -> Parameters:
        return Parameters(Rotations.of(self.rig_from_world), self.calibration)

    @property
    def cost(self) -> float:
        """The pairs' negative log-likelihood, for choosing between minima on one graph."""
        return float(self.pairs.log_residuals @ self.graph.num_matches)

    @property
    def consistent_px(self) -> float:
        return max_consistent_px(self.noise_px)

    @cached_property
    def consistent(self) -> np.ndarray:
        """(pairs,) bool: the pair agrees with the rotations, if perhaps noisily.

        Where no such pair joins two parts, a still noisier one is the best there is.
        """
        ends = self.graph.frame_pairs
        kept = self.fits.median_px <= self.consistent_px
        bridges = ~kept & (self.fits.median_px <= _BRIDGE_RATIO * self.consistent_px)
        if bridges.any():
            first, second = connected_components(self.graph.num_frames, ends[kept])[ends[bridges]].T
            kept[bridges] = first != second
        return kept

    @cached_property
    def component_of_frame(self) -> np.ndarray:
        """(frames,) labels of the parts that the consistent pairs connect."""
        return connected_components(self.graph.num_frames, self.graph.frame_pairs[self.consistent])

    @cached_property
    def inliers(self) -> Estimate:
        return self.with_inliers_only(self.pairs.inlier_px)

    @cached_property
    def links(self) -> Links | None:
        """There are none if no pair has parallax."""
        pairs = self.inliers.graph.sparse_pairs
        links = self.inliers.select(pairs[~self.inliers.fits.is_pure_rotation[pairs]])
        if not len(links.graph.pairs):
            return None
        args = self.cam_from_world, links.fits.baselines, self.noise_px
        return Links(links.graph, measure_baselines(links.graph, *args))

    @property
    def fitted_graph(self) -> ViewGraph:
        """Its consistent pairs with their geometry, which is all that the later steps need."""
        fits = self.fits
        geometry = PairGeometry(
            fits.baselines, fits.is_pure_rotation, self.noise_px, self.pairs.inlier_px
        )
        return replace(self.graph, geometry=geometry).rejecting(~self.consistent, "inconsistent")

    def within(self, graph: ViewGraph) -> Estimate:
        """Keep the pairs that a check has left in the graph, and its record of the others."""
        if graph.rejections is self.graph.rejections:
            return self
        kept = self.select(np.isin(self.graph.pair_index, graph.pair_index))
        own = replace(kept.graph, rejections=graph.rejections)
        return replace(kept, pairs=replace(kept.pairs, graph=own))

    def select(self, pairs: np.ndarray) -> Estimate:
        """The same estimate, on the pairs in a mask or in ascending indices."""
        return replace(self, pairs=self.pairs.select(pairs), hessian_blocks=())

    def merged_into(self, whole: PairTerm) -> Estimate:
        """The opposite of `select`: go on with all these pairs, and keep what is known of ours."""
        rows = np.searchsorted(whole.graph.pair_index, self.graph.pair_index)
        fits = PairFits(*(field.copy() for field in whole.fits))
        for field, values in zip(fits, self.fits, strict=True):
            field[rows] = values
        graph = self.calibration.applied_to(whole.graph)
        pairs = replace(self.pairs, graph=graph, fits=fits, shares=whole.shares)
        return replace(self, pairs=pairs, hessian_blocks=())

    def restarted(self, rig_from_world: np.ndarray) -> Estimate:
        """Start again from other rotations, and forget the baselines."""
        pairs = replace(PairTerm.of(self.graph), history_px=self.pairs.history_px)
        fresh = replace(self, rig_from_world=rig_from_world, pairs=pairs, hessian_blocks=())
        return fresh.with_pure_rotations(self.fits.is_pure_rotation)

    def with_pure_rotations(self, is_pure_rotation: np.ndarray) -> Estimate:
        fits = self.fits._replace(is_pure_rotation=is_pure_rotation)
        return replace(self, pairs=replace(self.pairs, fits=fits))

    def with_prior(self, term: Term) -> Estimate:
        return replace(self, priors=(*self.priors, term))

    def with_calibration(self, calibration: Calibration) -> Estimate:
        pairs = replace(self.pairs, graph=calibration.applied_to(self.graph))
        return replace(self, calibration=calibration, pairs=pairs)

    def freeing(self, free: np.ndarray) -> Estimate:
        """Free these (cameras, 8) parameters, and give all others their declared values back."""
        return self.with_calibration(self.calibration.freeing(free))

    def with_inliers_only(self, max_residual_px: float) -> Estimate:
        """Keep the consistent pairs, and of those only the matches near their epipolar lines."""
        kept = self.select(self.consistent)
        graph = kept.graph.near_epipolar_lines(
            self.cam_from_world, kept.fits.baselines, max_residual_px
        )
        return replace(kept, pairs=replace(kept.pairs, graph=graph).select(graph.num_matches > 0))


@dataclass(frozen=True)
class Refinement:
    """What any of the methods ends with."""

    estimate: Estimate  # In the world frame of the first rotations.
    convergence: list[float]  # The residual in pixels for `robust`, else the method's cost.
    converged: bool | None  # None for the methods that do not try to.
    residuals_px: tuple[float, float]  # Before and after, on the sparse graph.
