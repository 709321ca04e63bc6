"""Reweight the matches, take a Gauss-Newton step, repeat: the loop inside the robust method.

For fixed weights a pair's cost is the smallest eigenvalue of its weighted M, as in the paper. The
eigenvector is the baseline, which is carried along from step to step. The loop finds the nearest
minimum, so it needs rotations within some degrees.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...support.progress import steps
from ...support.threads import run
from .. import tuning
from ..kernels.matches import BLOCK
from ..kernels.sampson import (
    PairEquations,
    PairFits,
    linearize_pairs,
    update_baselines,
)
from ..linalg.linear import Layout, NormalEquations, Terms, plan_layout
from ..linalg.rotations import exp
from ..view_graph import ViewGraph
from .estimate import SIGMA_PER_MEDIAN, Estimate, FreeLenses, typical_median_px
from .gravity import gravity_equations
from .groups import GroupLinearization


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
    minima that repeated structure digs. Only a descent without a limit solves for slow drifts.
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
        step = -equations.solve_roughly(gradient, drifts=max_num_iterations == math.inf)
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
