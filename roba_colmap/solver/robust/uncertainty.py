"""How far the errors in the matches move the solution, found by solving for simulated errors.

That needs no inverse, so it works at any size. Real errors are partly systematic, and so larger in
their effect than the keypoint noise suggests. How much larger shows in how far pairs disagree.
"""

from dataclasses import replace

import numpy as np

from .. import tuning
from ..linalg.graphs import group_indices
from ..linalg.linear import NormalEquations, Terms, add_noise, plan_layout
from .estimate import SIGMA_PER_MEDIAN, Estimate


def lens_deviations(estimate: Estimate) -> np.ndarray:
    """(cameras, 3) standard deviations of the free lenses, from keypoint noise alone."""
    draws = _draws(
        estimate,
        np.ones(estimate.graph.num_frames),
        tuning.NUM_DRAWS_LARGE,
        np.random.default_rng(0),
    )
    return np.sqrt(np.mean(draws[:, estimate.graph.num_frames :] ** 2, axis=0))


def rotation_errors(
    estimate: Estimate, sensitivity_rad: np.ndarray | float, seed: int
) -> np.ndarray:
    """(draws, frames, 3) plausible errors δ in radians, each component about its own median.

    Systematic errors add up along a video. So the draws include part of the turns that other lenses
    would cause, and that the pairs would make without the groups.
    """
    graph, rng = estimate.graph, np.random.default_rng(seed if seed >= 0 else None)
    small = len(graph.pairs) <= tuning.MAX_SMALL_PAIRS
    count = tuning.NUM_DRAWS_SMALL if small else tuning.NUM_DRAWS_LARGE
    draws = _draws(estimate, _variance_factors(estimate), count, rng)[:, : graph.num_frames]
    signs = np.resize([[1.0, 1.0], [1.0, -1.0], [-1.0, 1.0], [-1.0, -1.0]], (count, 2))[
        ..., None, None
    ]
    turns = signs[:, 0] * sensitivity_rad + signs[:, 1] * _dissent_of_pairs(estimate)
    draws += tuning.SENSITIVITY_SHARE * turns
    for members in group_indices(graph.component_of_frame):
        draws[:, members] -= np.median(draws[:, members], axis=1, keepdims=True)
    return draws


def _dissent_of_pairs(estimate: Estimate) -> np.ndarray | float:
    """(frames, 3) the step that the pairs alone would take, with the lenses fixed."""
    if not (estimate.groups and estimate.linearization):
        return 0.0
    pairs, ends = estimate.linearization.pairs, estimate.graph.frame_pairs
    weights = replace(estimate, groups=None).pair_weights * (ends[:, 0] != ends[:, 1])
    hessians, gradients = (
        np.ascontiguousarray(each) for each in (pairs.hessians[:, :3, :3], pairs.gradients[:, :3])
    )
    terms = [Terms(ends, hessians, gradients, weights)]
    equations = NormalEquations(plan_layout(terms, estimate.graph.num_frames), terms)
    return equations.solve(equations.gradient(), 0.1)


def _variance_factors(estimate: Estimate) -> np.ndarray:
    """(frames,) how much more their pairs disagree with the solution than noise explains."""
    assert estimate.linearization is not None, "the estimate must come from a descent or a fit"
    graph, pairs = estimate.graph, estimate.linearization.pairs
    rows = graph.backbone[estimate.consistent[graph.backbone]]
    hessians, gradients = pairs.hessians[rows, :3, :3], pairs.gradients[rows, :3, None]
    ridge = (1e-9 * np.einsum("pii->p", hessians) + 1e-9)[:, None, None] * np.eye(3)
    chi2 = np.sum(gradients * np.linalg.solve(hessians + ridge, gradients), axis=(1, 2))
    factors = chi2 / (3 * (SIGMA_PER_MEDIAN * estimate.noise_px) ** 2)
    ends = graph.frame_pairs[rows].ravel()
    totals = np.bincount(ends, np.repeat(factors, 2), graph.num_frames)
    means = totals / np.maximum(np.bincount(ends, minlength=graph.num_frames), 1)
    return np.maximum(means * tuning.DISAGREEMENT_GAIN, 1.0)


def _draws(
    estimate: Estimate, variance_factors: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """(draws, nodes, 3). Each term's noise grows with the mean factor of its frames."""
    graph, linearization = estimate.graph, estimate.linearization
    assert linearization is not None, "the estimate must come from a descent or a fit"
    equations, stiffness = linearization.equations(estimate), linearization.priors(estimate)[0]
    gradients = np.sqrt(stiffness) * rng.standard_normal((count, *stiffness.shape))
    sigma_px = SIGMA_PER_MEDIAN * estimate.noise_px
    if estimate.groups:
        variances = [
            1.0,
            (tuning.SIGMA_PER_GROUP_MEDIAN * estimate.groups.noise_px / sigma_px) ** 2,
        ]
    else:
        variances = [graph.overcount]
    for terms, variance in zip(equations.terms, variances, strict=True):
        factors = variance * variance_factors[terms.nodes[:, : terms.num_frames]].mean(axis=1)
        add_noise(terms._replace(weights=terms.weights * factors), gradients, rng)
    return sigma_px * np.stack([equations.solve_roughly(gradient) for gradient in gradients])
