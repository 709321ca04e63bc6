"""The Sampson errors of the pairs' matches. Each pair's baseline direction is a private unknown.

For fixed weights, a pair's cost is the smallest eigenvalue of its weighted M, as in the paper. The
eigenvector is the baseline, which is carried along from step to step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...support.threads import run
from .. import tuning
from ..graph.blocks import Calibration, Rotations
from ..graph.lenses import MOUNT
from ..graph.view_graph import ViewGraph
from ..kernels.losses import geman_mcclure_weight
from ..kernels.matches import BLOCK, MIN_SCALE_PX
from ..kernels.sampson import PairEquations, PairFits, linearize_pairs, move_baselines
from ..linalg.robust import SIGMA_PER_SOFT_MEDIAN, weighted_median
from ..problem.parameters import Parameters
from ..problem.summands import Summands, Unknowns
from ..problem.term import Linearization
from .camera_unknowns import has_free_mounts, lens_columns, num_lens_triples, with_mounts


@dataclass(frozen=True)
class PairTerm:
    graph: ViewGraph
    fits: PairFits
    # (pairs,) the share of a pair's matches that is evidence of its own. Other pairs and groups
    # see the same keypoints.
    shares: np.ndarray
    noise_px: float = 1.0  # The median residual of a typical match's pair.
    history_px: tuple[float, ...] = ()  # The noise at each linearisation so far.
    # Matches of unusual parallax then lose weight. That is less precise, but it escapes the minima
    # that repeated structure makes.
    weigh_parallax: bool = False

    @staticmethod
    def of(graph: ViewGraph) -> PairTerm:
        """No pair has a baseline yet."""
        count = len(graph.pairs)
        fits = PairFits(
            baselines=np.tile([1.0, 0.0, 0.0], (count, 1)),
            median_px=np.full(count, np.inf),
            concentric=np.zeros(count, bool),
            num_inliers=np.zeros(count, np.int64),
        )
        return PairTerm(graph, fits, np.full(count, 1.0 / graph.overcount))

    def select(self, pairs: np.ndarray) -> PairTerm:
        fits = PairFits(*(field[pairs] for field in self.fits))
        return replace(self, graph=self.graph.select(pairs), fits=fits, shares=self.shares[pairs])

    @property
    def sigma_px(self) -> float:
        return SIGMA_PER_SOFT_MEDIAN * self.noise_px

    @property
    def inlier_px(self) -> float:
        """The residual up to which a match counts as an inlier."""
        return max(tuning.INLIER_SIGMAS * self.sigma_px, tuning.VERIFIED_PX)

    @property
    def log_residuals(self) -> np.ndarray:
        """(pairs,) the negative log-likelihood of a match. All wrong pairs count alike."""
        return np.log(np.minimum(self.fits.median_px, max(tuning.VERIFIED_PX, 2 * self.noise_px)))

    @property
    def weights(self) -> np.ndarray:
        """(pairs,) They are 1 at the noise level, and never zero, so any pair can recover."""
        floor_px = tuning.MIN_CUTOFF_PX * (self.graph.relative_size >= tuning.MIN_MAIN_SHARE)
        cutoff_px = np.maximum(tuning.PAIR_CUTOFF_RATIO * self.noise_px, floor_px)
        weights = geman_mcclure_weight((self.fits.median_px / cutoff_px) ** 2)
        weights /= geman_mcclure_weight((self.noise_px / cutoff_px) ** 2)
        # A concentric match gives three residuals, but has two degrees of freedom.
        return weights * np.where(self.fits.concentric, 2 / 3, 1.0)

    def linearize(self, parameters: Parameters) -> Linearization:
        calibration = parameters[Calibration]
        graph = calibration.applied_to(self.graph)
        unknowns = Unknowns.differences(parameters.columns(Rotations), graph.frame_pairs)
        if num_lens_triples(parameters):
            cameras = graph.camera_of_image[graph.pairs]
            unknowns = unknowns.followed_by(lens_columns(parameters, cameras))

        count, size = unknowns.plus.shape
        fits = PairFits(*(field.copy() for field in self.fits))
        out = PairEquations(
            hessians=np.empty((count, size, size)),
            gradients=np.empty((count, size)),
            baseline_gains=np.empty((count, 2, size + 1)),
        )
        cam_from_world = graph.cam_from_world(parameters[Rotations].rig_from_world)
        settings = self.noise_px, self.inlier_px, self.weigh_parallax
        args = graph.arrays, cam_from_world, *settings, fits, out
        run(linearize_pairs, count, *args, work=graph.total_matches, scratch=BLOCK)

        noise_px = typical_median_px(graph, fits)
        term = replace(self, fits=fits, noise_px=noise_px, history_px=(*self.history_px, noise_px))
        weights = term.weights * self.shares / term.sigma_px**2
        summands = Summands(unknowns, out.hessians, out.gradients, weights)
        gains = out.baseline_gains
        if has_free_mounts(parameters):
            slot = np.tile([0, 1], (count, 1))
            mounts = parameters.columns(Calibration)[:, MOUNT][graph.camera_of_image[graph.pairs]]
            summands, gains = with_mounts(
                summands, gains, cam_from_world[graph.pairs], slot, mounts
            )

        def term_after(step: np.ndarray) -> PairTerm:
            baselines = fits.baselines.copy()
            steps = summands.back_substitute(gains, step)
            run(move_baselines, count, steps, baselines, work=count)
            return replace(term, fits=fits._replace(baselines=baselines))

        counts = self.shares * graph.num_matches
        cost = float(counts @ term.log_residuals)
        return Linearization(cost, int(counts.sum()), summands, term_after)


def typical_median_px(graph: ViewGraph, fits: PairFits) -> float:
    """The median over all matches of their pair's median residual."""
    # Copies of one image match without any noise, and say nothing about the other pairs.
    noisy = fits.median_px > 10 * MIN_SCALE_PX
    counted = noisy if noisy.mean() > 0.5 else slice(None)
    medians = fits.median_px[counted]
    weights = graph.num_matches[counted]
    stride = 1 + len(medians) // tuning.MAX_NOISE_SAMPLES
    return weighted_median(medians[::stride], weights[::stride])
