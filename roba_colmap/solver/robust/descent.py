"""Reweight the matches, take a Gauss-Newton step, repeat: the loop inside the robust method.

For fixed weights a pair's cost is the smallest eigenvalue of its weighted M, as in the paper. The
eigenvector is the baseline, which is carried along from step to step. The loop finds the nearest
minimum, so it needs rotations within some degrees.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...support.progress import steps
from ...support.threads import run
from .. import tuning
from ..kernels.matches import BLOCK, MIN_SCALE_PX
from ..kernels.sampson import (
    PairEquations,
    PairFits,
    linearize_pairs,
    mark_inliers,
    update_baselines,
)
from ..linalg.graphs import connected_components
from ..linalg.linear import Layout, NormalEquations, Terms, plan_layout
from ..linalg.rotations import exp
from ..view_graph import ViewGraph
from .gravity import gravity_equations
from .groups import GroupLinearization, Groups

# Gaussian noise of one standard deviation has a soft median of 0.612.
SIGMA_PER_MEDIAN = 1 / 0.612


@dataclass(frozen=True)
class Estimate:
    """Rotations and lenses, and how the pairs of a graph fit them."""

    graph: ViewGraph  # With the current lenses.
    rig_from_world: np.ndarray  # (frames, 3, 3)
    fits: PairFits
    noise_px: float = 1.0  # The median residual of a typical match's pair.
    gravity_noise_rad: float = 0.0  # At least.
    history_px: tuple[float, ...] = ()  # The noise at each iteration so far.
    max_num_iterations: int = 1000  # Of all descents together.
    converged: bool = False  # Whether the last descent did.
    groups: Groups | None = None  # Once the three-view step has begun.
    linearization: Linearization | None = None  # From just before the last step.

    @staticmethod
    def start(graph: ViewGraph, rig_from_world: np.ndarray) -> Estimate:
        count = len(graph.pairs)
        baselines = np.tile([1.0, 0.0, 0.0], (count, 1))
        fits = PairFits(
            baselines, np.full(count, np.inf), np.zeros(count, bool), np.zeros(count, np.int64)
        )
        return Estimate(graph, rig_from_world, fits)

    def select(self, pairs: np.ndarray) -> Estimate:
        fits = PairFits(*(field[pairs] for field in self.fits))
        groups = self.groups and replace(self.groups, pair_shares=self.groups.pair_shares[pairs])
        graph = self.graph.select(pairs)
        return replace(self, graph=graph, fits=fits, groups=groups, linearization=None)

    def taking_over(self, part: Estimate, pairs: np.ndarray) -> Estimate:
        """The opposite of `select`: all that an estimate on these pairs has found."""
        fits = PairFits(*(field.copy() for field in self.fits))
        for field, values in zip(fits, part.fits, strict=True):
            field[pairs] = values
        groups = (
            part.groups
            and self.groups
            and replace(part.groups, pair_shares=self.groups.pair_shares)
        )
        graph = replace(self.graph, lenses=part.graph.lenses, bearings=part.graph.bearings)
        return replace(part, graph=graph, fits=fits, groups=groups, linearization=None)

    def with_concentric(self, concentric: np.ndarray) -> Estimate:
        return replace(self, fits=self.fits._replace(concentric=concentric))

    @property
    def inlier_px(self) -> float:
        """The residual up to which a match counts as an inlier."""
        return max(tuning.INLIER_SIGMAS * SIGMA_PER_MEDIAN * self.noise_px, tuning.VERIFIED_PX)

    @property
    def consistent_px(self) -> float:
        return max(tuning.MAX_CONSISTENT_RATIO * self.noise_px, tuning.VERIFIED_PX)

    @cached_property
    def consistent(self) -> np.ndarray:
        """(pairs,) bool: the pair agrees with the rotations, if perhaps noisily.

        Where no such pair joins two parts, a still noisier one is the best there is.
        """
        kept, ends = self.fits.median_px <= self.consistent_px, self.graph.frame_pairs
        bridges = ~kept & (self.fits.median_px <= tuning.BRIDGE_RATIO * self.consistent_px)
        if bridges.any():
            first, second = connected_components(self.graph.num_frames, ends[kept])[ends[bridges]].T
            kept[bridges] = first != second
        return kept

    @cached_property
    def component_of_frame(self) -> np.ndarray:
        """(frames,) labels of the parts that the consistent pairs connect."""
        return connected_components(self.graph.num_frames, self.graph.frame_pairs[self.consistent])

    @property
    def log_residuals(self) -> np.ndarray:
        """(pairs,) the negative log-likelihood per match, with wrong pairs all counting alike."""
        return np.log(np.minimum(self.fits.median_px, max(tuning.VERIFIED_PX, 2 * self.noise_px)))

    @property
    def cost(self) -> float:
        """For choosing between minima on one graph."""
        return float(np.sum(self.log_residuals * self.graph.num_matches))

    @property
    def pair_weights(self) -> np.ndarray:
        """(pairs,), 1 at the noise level. No pair is ever dropped, so any can come back."""
        ratio = self.fits.median_px / self.noise_px
        weights = (
            (1 + tuning.PAIR_CUTOFF_RATIO**2) / (ratio**2 + tuning.PAIR_CUTOFF_RATIO**2)
        ) ** 2
        # A concentric match gives three residuals, but has two degrees of freedom.
        weights *= np.where(self.fits.concentric, 2 / 3, 1.0)
        return weights * self.groups.pair_shares if self.groups else weights


@dataclass(frozen=True)
class FreeLenses:
    """The lens parameters to solve for."""

    mask: np.ndarray  # (cameras, 3) bool.
    source: ViewGraph  # Whose bearings the new ones derive from, and whose lenses are the prior.

    @staticmethod
    def of(graph: ViewGraph, mask: np.ndarray | None = None) -> FreeLenses | None:
        """These parameters, or all that are refinable; None if there are none."""
        mask = graph.lenses.refinable if mask is None else mask
        return FreeLenses(mask, graph) if mask.any() else None

    def offsets(self, graph: ViewGraph) -> np.ndarray:
        """(cameras, 3) changes from the prior, in log focal length, k1 and k2."""
        old, new = self.source.lenses.params, graph.lenses.params
        return np.column_stack([np.log(new[:, 0] / old[:, 0]), new[:, 1:] - old[:, 1:]])

    def apply(self, graph: ViewGraph, offsets: np.ndarray) -> ViewGraph:
        """The graph with lenses that differ this much from the prior."""
        old = self.source.lenses.params
        offsets = np.clip(offsets, -tuning.MAX_LENS_CHANGE, tuning.MAX_LENS_CHANGE) * self.mask
        params = np.column_stack([old[:, 0] * np.exp(offsets[:, 0]), old[:, 1:] + offsets[:, 1:]])
        changed = self.source.with_lens_params(params)
        return replace(graph, lenses=changed.lenses, bearings=changed.bearings)


class Linearization:
    """An estimate's normal equations, in buffers that every iteration reuses."""

    def __init__(self, graph: ViewGraph, free: FreeLenses | None = None) -> None:
        count, size = len(graph.pairs), 9 if free else 3
        self.free = free
        self.nodes = graph.frame_pairs
        if free:
            self.nodes = np.hstack(
                [self.nodes, graph.num_frames + graph.camera_of_image[graph.pairs]]
            )
        self.pairs = PairEquations(
            np.empty((count, size, size)), np.empty((count, size)), np.empty((count, 2, size + 1))
        )
        self._groups: GroupLinearization | None = None
        self._layout: Layout | None = None

    def update(self, estimate: Estimate, *, cautious: bool = False) -> Estimate:
        """Reweight the matches at this estimate, and return it with the new fits and noise."""
        graph, fits = estimate.graph, PairFits(*(field.copy() for field in estimate.fits))
        cam_from_world = graph.cam_from_world(estimate.rig_from_world)
        args = (
            graph.arrays,
            cam_from_world,
            estimate.noise_px,
            estimate.inlier_px,
            cautious,
            fits,
            self.pairs,
        )
        run(linearize_pairs, len(graph.pairs), *args, work=graph.total_matches, scratch=BLOCK)
        noise_px = typical_median_px(graph, fits)
        groups = estimate.groups
        if groups:
            self._groups = self._groups or GroupLinearization(graph, groups, bool(self.free))
            groups = self._groups.update(groups, graph, cam_from_world)
        return replace(estimate, fits=fits, noise_px=noise_px, groups=groups, linearization=self)

    def priors(self, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """The (nodes, 3) diagonal Hessian and the gradient of gravity and of the lenses' prior."""
        graph, variance = estimate.graph, (SIGMA_PER_MEDIAN * estimate.noise_px) ** 2
        stiffness, gradient = gravity_equations(
            graph, estimate.rig_from_world, estimate.gravity_noise_rad
        )
        if graph.gravity is not None:
            weight = tuning.GRAVITY_GAIN * variance * (1.0 if estimate.groups else graph.overcount)
            stiffness, gradient = weight * stiffness, weight * gradient
        if not self.free:
            return stiffness, gradient
        lenses = np.where(self.free.mask, variance / tuning.LENS_PRIOR**2, 1e30)
        pull = self.free.mask * lenses * self.free.offsets(graph)
        return np.vstack([stiffness, lenses]), np.vstack([gradient, pull])

    def equations(self, estimate: Estimate) -> NormalEquations:
        # A pair within one frame says nothing about that frame's rotation.
        weights = estimate.pair_weights * (self.nodes[:, 0] != self.nodes[:, 1])
        terms = [Terms(self.nodes, self.pairs.hessians, self.pairs.gradients, weights)]
        terms += [self._groups.terms] if self._groups else []
        num_lenses = len(self.free.mask) if self.free else 0
        self._layout = self._layout or plan_layout(terms, estimate.graph.num_frames, num_lenses)
        return NormalEquations(self._layout, terms, stiffness=self.priors(estimate)[0])

    def move(self, estimate: Estimate, step: np.ndarray) -> Estimate:
        """Apply a (nodes, 3) step. The baselines follow it, in place."""
        args = self.nodes, step, self.pairs.baseline_gains, estimate.fits.baselines
        run(update_baselines, len(self.nodes), *args, work=2 * len(self.nodes))
        graph, num_frames = estimate.graph, estimate.graph.num_frames
        if self.free:
            graph = self.free.apply(graph, self.free.offsets(graph) + step[num_frames:])
        rig_from_world = estimate.rig_from_world @ exp(step[:num_frames])
        groups = (
            self._groups.move(estimate.groups, step) if self._groups and estimate.groups else None
        )
        return replace(estimate, graph=graph, rig_from_world=rig_from_world, groups=groups)


def typical_median_px(graph: ViewGraph, fits: PairFits) -> float:
    """The median over all matches of their pair's median residual."""
    # Copies of one image match without any noise, and say nothing about the other pairs.
    noisy = fits.median_px > 10 * MIN_SCALE_PX
    counted = noisy if noisy.mean() > 0.5 else slice(None)
    medians, weights = fits.median_px[counted], graph.num_matches[counted]
    stride = 1 + len(medians) // tuning.MAX_NOISE_SAMPLES
    return weighted_median(medians[::stride], weights[::stride])


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    running = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(running, running[-1] / 2)]])


def descend(
    estimate: Estimate,
    free: FreeLenses | None = None,
    *,
    tolerance: float,
    max_num_iterations: float = math.inf,
    cautious: bool = False,
) -> Estimate:
    """Iterate until the root mean square step is `tolerance` standard deviations of its unknowns.

    A `cautious` descent distrusts matches of unusual parallax. It is less precise, but leaves the
    minima that repeated structure digs.
    """
    linearization = Linearization(estimate.graph, free)
    num_frames, num_left = (
        estimate.graph.num_frames,
        estimate.max_num_iterations - len(estimate.history_px),
    )
    estimate = replace(estimate, converged=False)
    if num_left < 1:
        return linearization.update(estimate)
    for _ in steps("Refining", range(int(min(max_num_iterations, num_left)))):
        estimate = linearization.update(estimate, cautious=cautious)
        estimate = replace(estimate, history_px=(*estimate.history_px, estimate.noise_px))
        equations = linearization.equations(estimate)
        gradient = equations.gradient() + linearization.priors(estimate)[1]
        if free:
            gradient[num_frames:] *= free.mask
        step = -equations.solve_roughly(gradient)
        gain = -np.sum(step * gradient)
        estimate = linearization.move(estimate, _within_reach(step, num_frames))
        if gain <= step.size * (tolerance * SIGMA_PER_MEDIAN * estimate.noise_px) ** 2:
            return replace(estimate, converged=True)
    return estimate


def settle(estimate: Estimate, free: FreeLenses | None = None) -> Estimate:
    """From a rough start to near the minimum: first cautiously, unless groups check the depths."""
    if not estimate.groups:
        count = tuning.NUM_CAUTIOUS_ITERATIONS
        estimate = descend(estimate, free, max_num_iterations=count, tolerance=1.0, cautious=True)
    return descend(estimate, free, max_num_iterations=10, tolerance=1.0)


def _within_reach(step: np.ndarray, num_frames: int) -> np.ndarray:
    """Shorten a step that changes the lenses too much, without letting a few hold up the rest."""
    if len(step) > num_frames:
        size = np.quantile(np.abs(step[num_frames:]).max(axis=1), 0.9, method="higher")
        step = step * (tuning.MAX_LENS_STEP / max(size, tuning.MAX_LENS_STEP))
        step[num_frames:] = np.clip(step[num_frames:], -tuning.MAX_LENS_STEP, tuning.MAX_LENS_STEP)
    return step


def fit_baselines(estimate: Estimate, num_iterations: int = 3) -> Estimate:
    """Fit only the pairs' baselines, to see how well given rotations explain the matches."""
    linearization = Linearization(estimate.graph)
    no_step = np.zeros((estimate.graph.num_frames, 3))
    for _ in range(num_iterations):
        estimate = linearization.move(linearization.update(estimate), no_step)
    return estimate


def find_inliers(estimate: Estimate, max_residual_px: float) -> tuple[np.ndarray, np.ndarray]:
    """A flag for each match and a count for each pair, with none in inconsistent pairs."""
    kept = estimate.select(estimate.consistent)
    graph = kept.graph
    is_inlier, counts = np.zeros(len(graph.matches), bool), np.zeros(len(graph.pairs), np.int64)
    cam_from_world = graph.cam_from_world(estimate.rig_from_world)
    args = graph.arrays, cam_from_world, kept.fits.baselines, max_residual_px, is_inlier, counts
    run(mark_inliers, len(counts), *args, work=graph.total_matches, scratch=BLOCK)
    num_inliers = np.zeros(len(estimate.graph.pairs), np.int64)
    num_inliers[estimate.consistent] = counts
    return is_inlier, num_inliers
