"""Minimise an estimate's cost. This is where its terms are listed, and where a new one goes."""

from dataclasses import replace
from typing import cast

import numpy as np

from . import tuning
from .estimate import Estimate
from .graph.blocks import Calibration, Rotations
from .graph.gravity import measure_sigma_rad
from .problem.levenberg_marquardt import Minimum, Settings, minimize
from .problem.summands import Summands
from .problem.term import Term
from .terms.calibration_prior import CalibrationPrior
from .terms.gravity import GravityTerm
from .terms.groups import GroupTerm
from .terms.pairs import PairTerm


def terms_of(estimate: Estimate) -> list[Term]:
    """A new term goes last, and gives `Summands`. `_updated` must store any private unknowns."""
    terms: list[Term] = [estimate.pairs]
    if estimate.groups:
        terms.append(GroupTerm(estimate.groups, estimate.pairs.sigma_px))
    if estimate.gravity_sigma_rad is not None:
        terms.append(GravityTerm(estimate.graph, estimate.gravity_sigma_rad))
    if estimate.rotation_prior:
        terms.append(estimate.rotation_prior)
    if estimate.calibration.free.any():
        terms.append(CalibrationPrior())
    return terms


def add_gravity(estimate: Estimate) -> Estimate:
    """Measure the readings' noise now, while gravity has not yet moved the rotations."""
    gravity = estimate.graph.gravity
    if gravity is None or np.isnan(gravity).all():
        return estimate
    sigma_rad = measure_sigma_rad(estimate.graph, estimate.rig_from_world)
    return replace(estimate, gravity_sigma_rad=sigma_rad)


def iterate(
    estimate: Estimate,
    count: int,
    tolerance: float = tuning.ROUGH_TOLERANCE,
) -> Estimate:
    """Take up to `count` steps towards the nearest minimum, as far as the estimate's limit allows.

    `Settings` explains the tolerance.
    """
    count = min(count, estimate.max_num_iterations - len(estimate.pairs.history_px))
    if count < 1:  # The iterations are used up, but new pairs still need their baselines.
        return fit_baselines(estimate, 1)
    estimate = replace(estimate, summands=())
    settings = Settings(count, tolerance)
    return _updated(estimate, minimize(estimate.parameters, terms_of(estimate), settings))


def solve_roughly(estimate: Estimate) -> Estimate:
    """Go from rotations that are some degrees off to near the minimum."""
    if not estimate.groups:  # Groups check the matches' depths better than their parallax does.
        estimate = iterate(_weighing_parallax(estimate, True), tuning.NUM_PARALLAX_ITERATIONS)
    return iterate(_weighing_parallax(estimate, False), tuning.MAX_ROUGH_ITERATIONS)


def solve_to_convergence(estimate: Estimate) -> Estimate:
    small = estimate.graph.total_matches <= tuning.MAX_SMALL_MATCHES
    tolerance = tuning.TOLERANCE_SMALL if small else tuning.TOLERANCE_LARGE
    return iterate(estimate, estimate.max_num_iterations, tolerance)


def fit_baselines(estimate: Estimate, count: int = 3) -> Estimate:
    """Move only the private unknowns, to see how well given rotations explain the matches."""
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
        groups=estimate.groups and cast(GroupTerm, minimum.terms[1]).groups,
        converged=minimum.converged,
        summands=tuple(cast(Summands, each.quadratic) for each in minimum.linearizations),
    )
    return found.with_calibration(minimum.parameters[Calibration])
