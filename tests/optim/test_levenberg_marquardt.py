"""The loop, on terms that it has never heard of."""

from dataclasses import dataclass

import numpy as np
from edges import chain
from scipy.optimize import least_squares

from roba_colmap.optim.hessian_blocks import HessianBlocks, Unknowns
from roba_colmap.optim.levenberg_marquardt import Settings, minimize
from roba_colmap.optim.parameters import Parameters, Vectors
from roba_colmap.optim.term import Linearization
from roba_colmap.structure.terms.differences import fit_differences


@dataclass(frozen=True)
class Residuals:
    """Plain least squares on the first item, with derivatives by differences."""

    function: object

    def linearize(self, parameters):
        x = parameters[Vectors].values[0]
        steps = 1e-6 * np.eye(len(x))
        jacobian = np.array([self.function(x + h) - self.function(x - h) for h in steps]).T / 2e-6
        residuals = self.function(x)
        hessian_blocks = HessianBlocks(
            Unknowns.items(parameters.columns(Vectors)),
            hessians=(jacobian.T @ jacobian)[None],
            gradients=(jacobian.T @ residuals)[None],
            weights=np.ones(1),
        )
        return Linearization(
            residuals @ residuals / 2, len(residuals), hessian_blocks, lambda _: self
        )


def solve(functions, start, free=True, max_num_iterations=200):
    block = Vectors(np.array([start], float), np.broadcast_to(free, (1, len(start))))
    terms = [Residuals(function) for function in functions]
    minimum = minimize(Parameters(block), terms, Settings(max_num_iterations, tolerance=1e-6))
    return minimum.parameters[Vectors].values[0], minimum.converged


def rosenbrock(x):
    return np.r_[10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]]


def test_the_terms_are_added():
    start = [-1.2, 1.0, 0.5, 0.5, 0.5]
    found, converged = solve([rosenbrock, lambda x: x - 0.5], start)
    expected = least_squares(lambda x: np.r_[rosenbrock(x), x - 0.5], start, ftol=1e-14).x
    assert converged and np.allclose(found, expected, atol=1e-4)


def test_a_fixed_entry_stays():
    found, _ = solve([rosenbrock], [2.0, 0.0], free=[False, True])
    assert found[0] == 2.0 and abs(found[1] - 4.0) < 1e-6


def test_damping_saves_a_start_from_which_gauss_newton_diverges():
    found, converged = solve([lambda x: 100 * np.arctan(x)], [1.5])
    assert converged and abs(found[0]) < 1e-6


def test_running_out_of_iterations_is_no_convergence():
    assert not solve([rosenbrock], [-1.2, 1.0], max_num_iterations=1)[1]


def test_differences_are_fitted_despite_wrong_ones():
    rng, edges = np.random.default_rng(0), chain(30, 6)
    truth = rng.normal(0, 10, (30, 3))
    differences = truth[edges[:, 0]] - truth[edges[:, 1]]
    differences[::15] += 5.0
    information = np.tile(1e4 * np.eye(3), (len(edges), 1, 1))
    found = fit_differences(30, edges, differences, information)
    assert np.allclose(found - found[0], truth - truth[0], atol=0.02)
