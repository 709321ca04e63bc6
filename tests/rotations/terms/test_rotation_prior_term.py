import numpy as np
import pytest
from scenes import random_turns

from roba_colmap.linalg.rotations import angles_deg, exp
from roba_colmap.optim.levenberg_marquardt import Settings, minimize
from roba_colmap.optim.parameters import Parameters
from roba_colmap.rotations.blocks import Rotations
from roba_colmap.rotations.terms.rotation_priors import RotationPriorTerm

GIVEN = random_turns(np.random.default_rng(0), 3, 120)
TERM = RotationPriorTerm(np.arange(3), GIVEN)
START = GIVEN @ random_turns(np.random.default_rng(1), 3, 4)


def linearized(rig_from_world):
    return TERM.linearize(Parameters(Rotations.of(rig_from_world)))


def test_the_gradient_matches_finite_differences():
    steps = 1e-6 * np.eye(9).reshape(9, 3, 3)
    changes = [linearized(START @ exp(s)).cost - linearized(START @ exp(-s)).cost for s in steps]
    hessian_blocks = linearized(START).quadratic
    gradient = hessian_blocks.weights[:, None] * hessian_blocks.gradients
    assert gradient.ravel() == pytest.approx(np.divide(changes, 2e-6), rel=1e-4)


def test_the_minimum_is_at_the_given_rotations():
    minimum = minimize(Parameters(Rotations.of(START)), [TERM], Settings(20, 1e-6))
    assert angles_deg(minimum.parameters[Rotations].rig_from_world, GIVEN).max() < 1e-4
