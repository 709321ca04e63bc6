"""Minimise an estimate's cost."""

import operator
from dataclasses import replace
from typing import cast

import numpy as np

from ..optim.hessian_blocks import HessianBlocks
from ..optim.levenberg_marquardt import Minimum, Settings, minimize
from ..optim.term import Term
from ..scene.gravity import measure_sigma_rad
from .blocks import Calibration, Rotations
from .estimate import Estimate
from .terms.calibration_prior import CalibrationPrior
from .terms.gravity import GravityTerm
from .terms.pairs import PairTerm
from .terms.submaps import SubmapTerm

# After these iterations the minimum is chosen, and weighing by parallax only costs precision.
_NUM_PARALLAX_ITERATIONS = 4
# A rough solve ends after these iterations, or with a step of this many standard deviations.
MAX_ROUGH_ITERATIONS = 10
ROUGH_TOLERANCE = 0.6
_ROUGH_LINEAR_TOLERANCE = 0.1  # The next step mends what conjugate gradients leave of this one.
# The last solve ends with a step of this many standard deviations. In a large problem, the passes
# between the two tolerances take a sixth of the time, and gain about 1 % of the error.
_TOLERANCE_SMALL = 0.08
_TOLERANCE_LARGE = 0.25
_MAX_SMALL_MATCHES = 2_000_000


def terms_of(estimate: Estimate) -> list[Term]:
    """Each gives `HessianBlocks`, from which the uncertainty is drawn."""
    terms: list[Term] = [estimate.pairs]
    if estimate.submaps:
        terms.append(SubmapTerm(estimate.submaps, estimate.pairs.sigma_px))
    terms.extend(estimate.priors)
    if estimate.calibration.free.any():
        terms.append(CalibrationPrior())
    return terms


def add_gravity(estimate: Estimate) -> Estimate:
    """Measure the readings' noise now, while gravity has not yet moved the rotations."""
    gravity = estimate.graph.gravity
    if gravity is None or np.isnan(gravity).all():
        return estimate
    sigma_rad = measure_sigma_rad(estimate.graph, estimate.rig_from_world)
    return estimate.with_prior(GravityTerm(estimate.graph, sigma_rad))


def iterate(
    estimate: Estimate,
    count: int,
    tolerance: float = ROUGH_TOLERANCE,
) -> Estimate:
    """Take up to `count` steps towards the nearest minimum, as far as the estimate's limit allows.

    `Settings` explains the tolerance.
    """
    count = min(count, estimate.max_num_iterations - len(estimate.pairs.history_px))
    if count < 1:  # The iterations are used up, but new pairs still need their baselines.
        return fit_baselines(estimate, 1)
    estimate = replace(estimate, hessian_blocks=())
    linear_tolerance = _ROUGH_LINEAR_TOLERANCE if tolerance >= ROUGH_TOLERANCE else 0.01
    settings = Settings(count, tolerance, linear_tolerance=linear_tolerance)
    return _updated(estimate, minimize(estimate.parameters, terms_of(estimate), settings))


def solve_roughly(estimate: Estimate) -> Estimate:
    """Go from rotations that are some degrees off to near the minimum."""
    if not estimate.submaps:  # Submaps check the matches' depths better than their parallax does.
        estimate = iterate(_weighing_parallax(estimate, True), _NUM_PARALLAX_ITERATIONS)
    return iterate(_weighing_parallax(estimate, False), MAX_ROUGH_ITERATIONS)


def solve_to_convergence(estimate: Estimate, *, is_rough: bool = False) -> Estimate:
    is_precise = estimate.graph.total_matches <= _MAX_SMALL_MATCHES and not is_rough
    tolerance = _TOLERANCE_SMALL if is_precise else _TOLERANCE_LARGE
    return iterate(estimate, estimate.max_num_iterations, tolerance)


def hold_against_drift(estimate: Estimate) -> Estimate:
    """Converge again with more weight on gravity, if the rotations have drifted from it."""
    priors = tuple(
        term.against_drift(estimate.rig_from_world) if isinstance(term, GravityTerm) else term
        for term in estimate.priors
    )
    if all(map(operator.is_, priors, estimate.priors)):
        return estimate
    return solve_to_convergence(replace(estimate, priors=priors))


def fit_baselines(estimate: Estimate, count: int = 3) -> Estimate:
    """Move only the eliminated variables, to see how well given rotations explain the matches."""
    settings = Settings(count, moves_parameters=False)
    found = _updated(estimate, minimize(estimate.parameters, terms_of(estimate), settings))
    return replace(found, pairs=replace(found.pairs, history_px=estimate.pairs.history_px))


def _weighing_parallax(estimate: Estimate, wanted: bool) -> Estimate:
    return replace(estimate, pairs=replace(estimate.pairs, weigh_parallax=wanted))


def _updated(estimate: Estimate, minimum: Minimum) -> Estimate:
    found = replace(
        estimate,
        rig_from_world=minimum.parameters[Rotations].rig_from_world,
        pairs=cast(PairTerm, minimum.terms[0]),
        submaps=estimate.submaps and cast(SubmapTerm, minimum.terms[1]).submaps,
        converged=minimum.converged,
        hessian_blocks=tuple(
            cast(HessianBlocks, each.quadratic) for each in minimum.linearizations
        ),
    )
    return found.with_calibration(minimum.parameters[Calibration])
