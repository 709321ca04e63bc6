"""How far the errors in the matches move the solution.

Real errors are partly systematic, and so have a larger effect than the keypoint noise suggests.
How much larger shows in how far the pairs disagree.
"""

import numpy as np
from scipy.linalg import hadamard

from ..linalg.graphs import group_indices
from ..optim.covariance import draw_errors
from ..optim.hessian_blocks import HessianBlocks
from ..optim.layout import plan_layout
from ..optim.normal_equations import NormalEquations
from ..optim.parameters import Parameters
from ..scene.lenses import LENS
from .blocks import Calibration, Rotations
from .estimate import Estimate

# These numbers of draws give a frame's standard deviation to about 6 % and 15 %.
_NUM_DRAWS_SMALL = 32
_NUM_DRAWS_LARGE = 8
_MAX_SMALL_PAIRS = 5000
# Pairs pull the solution towards them, which hides half of their variance.
_DISAGREEMENT_GAIN = 2.0
# The truth may lie this share of the way towards another plausible solution.
SENSITIVITY_SHARE = 0.5


def lens_deviations(estimate: Estimate) -> np.ndarray:
    """(cameras, 3) standard deviations of the free lenses, from keypoint noise alone."""
    parameters = estimate.parameters
    rng = np.random.default_rng(0)
    draws = draw_errors(
        parameters, estimate.hessian_blocks, _NUM_DRAWS_LARGE, rng, _noise(estimate)
    )
    return np.sqrt(np.mean(draws[:, parameters.columns(Calibration)[:, LENS]] ** 2, axis=0))


def plausible_errors(estimate: Estimate, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """(draws, frames, 3) δ in radians, each component about its own median, and (draws, cameras)
    errors of the log focal lengths.

    Systematic errors add up along a video. So the draws include part of the turns that freeing the
    calibration would cause, and of those that the pairs would make without the submaps.
    """
    graph = estimate.graph
    parameters = estimate.parameters
    rng = np.random.default_rng(seed if seed >= 0 else None)
    small = len(graph.pairs) <= _MAX_SMALL_PAIRS
    count = _NUM_DRAWS_SMALL if small else _NUM_DRAWS_LARGE
    factors = _variance_factors(estimate)
    noise = [
        each.scaled(factors[each.unknowns.frames].mean(axis=1)) if each.couples_frames else each
        for each in _noise(estimate)
    ]
    draws = draw_errors(parameters, estimate.hessian_blocks, count, rng, noise)
    log_focal_errors = draws[:, parameters.columns(Calibration)[:, 0]]
    draws = draws[:, parameters.columns(Rotations)]

    turns_rad = [_step_of_pairs_alone(estimate)]
    if estimate.sensitivity:
        turns_rad.extend(estimate.sensitivity.turns_rad)
    signs = np.resize(hadamard(8)[:, 1 : 1 + len(turns_rad)], (count, len(turns_rad)))
    draws += SENSITIVITY_SHARE * np.tensordot(signs, turns_rad, 1)
    for members in group_indices(graph.component_of_frame):
        draws[:, members] -= np.median(draws[:, members], axis=1, keepdims=True)
    return draws, log_focal_errors


def _noise(estimate: Estimate) -> list[HessianBlocks]:
    """The Hessian blocks, weighted by their noise. The submaps' errors show their own noise."""
    noise = list(estimate.hessian_blocks)
    if estimate.submaps:
        ratio = estimate.submaps.bundle.sigma_px / estimate.pairs.sigma_px
        noise[1] = noise[1].scaled(ratio**2)
    return noise


def _step_of_pairs_alone(estimate: Estimate) -> np.ndarray:
    """(frames, 3), with the lenses fixed."""
    if not estimate.submaps:
        return np.zeros((estimate.graph.num_frames, 3))
    parameters = Parameters(Rotations.of(estimate.rig_from_world), Calibration.of(estimate.graph))
    pairs = [estimate.hessian_blocks[0].scaled(1.0 / estimate.pairs.shares)]
    equations = NormalEquations(plan_layout(parameters, pairs), pairs)
    return equations.solve(equations.gradient(), 0.1)[parameters.columns(Rotations)]


def _variance_factors(estimate: Estimate) -> np.ndarray:
    """(frames,) how much more their pairs disagree with the solution than noise explains."""
    graph = estimate.graph
    pairs = estimate.hessian_blocks[0]
    rows = graph.sparse_pairs[estimate.consistent[graph.sparse_pairs]]
    hessians = pairs.hessians[rows, :3, :3]
    gradients = pairs.gradients[rows, :3, None]
    ridge = (1e-9 * np.einsum("pii->p", hessians) + 1e-9)[:, None, None] * np.eye(3)
    chi2 = np.sum(gradients * np.linalg.solve(hessians + ridge, gradients), axis=(1, 2))
    factors = chi2 / (3 * estimate.pairs.sigma_px**2)
    ends = graph.frame_pairs[rows].ravel()
    totals = np.bincount(ends, np.repeat(factors, 2), graph.num_frames)
    means = totals / np.maximum(np.bincount(ends, minlength=graph.num_frames), 1)
    return np.maximum(means * _DISAGREEMENT_GAIN, 1.0)
