"""Rotations and lenses, and how well the matches fit them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...support.threads import run
from .. import tuning
from ..kernels.matches import BLOCK, MIN_SCALE_PX
from ..kernels.sampson import (
    PairFits,
    mark_inliers,
)
from ..linalg.graphs import connected_components
from ..view_graph import ViewGraph
from .groups import Groups

if TYPE_CHECKING:
    from .descent import Linearization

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
