"""The Sampson errors of the pairs' matches. Each pair's baseline direction is eliminated.

For fixed weights, a pair's cost is the smallest eigenvalue of its weighted M, as in Lee and
Civera, "Rotation-Only Bundle Adjustment", CVPR 2021. The eigenvector is the baseline, which is
carried along from step to step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...kernels.losses import geman_mcclure_weight
from ...kernels.matches import BLOCK, MIN_SCALE_PX
from ...kernels.sampson import PairEquations, PairFits, linearize_pairs, move_baselines
from ...linalg.robust import MAX_NOISE_SAMPLES, SIGMA_PER_SOFT_MEDIAN, VERIFIED_PX, weighted_median
from ...optim.hessian_blocks import HessianBlocks, Unknowns
from ...optim.parameters import Parameters
from ...optim.term import Linearization
from ...scene.lenses import MOUNT
from ...scene.view_graph import ViewGraph
from ...support.threads import run
from ..blocks import Calibration, Rotations
from .camera_unknowns import has_free_mounts, lens_columns, num_lens_triples, with_mounts

# A whole pair loses weight once its median residual is this many times the noise.
_PAIR_CUTOFF_RATIO = 2.0
# But not below this residual. The strain in a closed loop causes such residuals in its weakest
# pairs, and the loop would open there if they lost their weight.
_MIN_CUTOFF_PX = 0.5
# That holds for the main pairs only, which have this share of the matches of their image's largest
# pair. A residual in a thinner pair is more likely due to false matches.
_MIN_MAIN_SHARE = 0.2
# An inlier lies within this many standard deviations, as real keypoint noise has heavy tails.
_INLIER_SIGMAS = 4.0
# Copies of one image match without any noise, and say nothing about the other pairs.
_NOISE_FREE_PX = 10 * MIN_SCALE_PX


@dataclass(frozen=True)
class PairTerm:
    graph: ViewGraph
    fits: PairFits
    # (pairs,) the share of a pair's matches that is evidence of its own. Other pairs and submaps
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
            is_pure_rotation=np.zeros(count, bool),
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
        return max(_INLIER_SIGMAS * self.sigma_px, VERIFIED_PX)

    @property
    def log_residuals(self) -> np.ndarray:
        """(pairs,) the negative log-likelihood of a match. All wrong pairs count alike."""
        return np.log(np.minimum(self.fits.median_px, max(VERIFIED_PX, 2 * self.noise_px)))

    @property
    def weights(self) -> np.ndarray:
        """(pairs,) They are 1 at the noise level, and never zero, so any pair can recover."""
        floor_px = _MIN_CUTOFF_PX * (self.graph.relative_size >= _MIN_MAIN_SHARE)
        cutoff_px = np.maximum(_PAIR_CUTOFF_RATIO * self.noise_px, floor_px)
        weights = geman_mcclure_weight((self.fits.median_px / cutoff_px) ** 2)
        weights /= geman_mcclure_weight((self.noise_px / cutoff_px) ** 2)
        # A pure rotation's match gives three residuals, but has two degrees of freedom.
        return weights * np.where(self.fits.is_pure_rotation, 2 / 3, 1.0)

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
        hessian_blocks = HessianBlocks(unknowns, out.hessians, out.gradients, weights)
        gains = out.baseline_gains
        if has_free_mounts(parameters):
            slot = np.tile([0, 1], (count, 1))
            mounts = parameters.columns(Calibration)[:, MOUNT][graph.camera_of_image[graph.pairs]]
            hessian_blocks, gains = with_mounts(
                hessian_blocks, gains, cam_from_world[graph.pairs], slot, mounts
            )

        def term_after(step: np.ndarray) -> PairTerm:
            baselines = fits.baselines.copy()
            steps = hessian_blocks.back_substitute(gains, step)
            run(move_baselines, count, steps, baselines, work=count)
            return replace(term, fits=fits._replace(baselines=baselines))

        counts = self.shares * graph.num_matches
        cost = float(counts @ term.log_residuals)
        return Linearization(cost, int(counts.sum()), hessian_blocks, term_after)


def typical_median_px(graph: ViewGraph, fits: PairFits) -> float:
    """The median over all matches of their pair's median residual."""
    noisy = fits.median_px > _NOISE_FREE_PX
    counted = noisy if noisy.mean() > 0.5 else slice(None)
    medians = fits.median_px[counted]
    weights = graph.num_matches[counted]
    stride = 1 + len(medians) // MAX_NOISE_SAMPLES
    return weighted_median(medians[::stride], weights[::stride])
