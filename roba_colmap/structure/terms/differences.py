"""How far the differences between vectors miss measured ones, such as baselines between centres."""

from dataclasses import dataclass, replace

import numpy as np

from ...kernels.losses import CAUCHY, SOFT_L1, SQUARED, Loss
from ...optim.hessian_blocks import HessianBlocks, Unknowns
from ...optim.levenberg_marquardt import Settings, minimize
from ...optim.parameters import Parameters, Vectors
from ...optim.term import Linearization

# The loss scale of a measured difference is this many times the median residual.
_DIFFERENCE_CUTOFF = 2.0
# It is at least this many standard deviations. Drift adds up around a loop, and a smaller scale
# would tear the loop at its weakest link.
_MIN_DIFFERENCE_SIGMAS = 15.0


@dataclass(frozen=True)
class DifferenceTerm:
    edges: np.ndarray  # (edges, 2)
    differences: np.ndarray  # (edges, size) of the first vector less the second.
    information: np.ndarray  # (edges, size, size) their inverse covariances.
    loss: Loss

    def linearize(self, parameters: Parameters) -> Linearization:
        first, second = parameters[Vectors].values[self.edges.T]
        residuals = first - second - self.differences
        gradients = np.einsum("eij,ej->ei", self.information, residuals)
        squares = np.vecdot(gradients, residuals)
        variance = max(np.median(squares), 1.0)  # The stated noise may be too small.
        squared = squares / max(_DIFFERENCE_CUTOFF**2 * variance, _MIN_DIFFERENCE_SIGMAS**2)
        unknowns = Unknowns.differences(parameters.columns(Vectors), self.edges)
        weights = self.loss.weight(squared) / variance
        hessian_blocks = HessianBlocks(unknowns, self.information, gradients, weights)
        cost = float(np.sum(np.log(variance) + self.loss.cost(squared)))
        return Linearization(cost, residuals.size, hessian_blocks, lambda _: self)


def fit_differences(
    num_nodes: int, edges: np.ndarray, differences: np.ndarray, information: np.ndarray
) -> np.ndarray:
    """(nodes, size) vectors that fit the term. Each component's origin is arbitrary.

    The loss gets more robust from step to step, as the start gives no hint of what is wrong.
    """
    values = np.zeros((num_nodes, differences.shape[1]))
    parameters = Parameters(Vectors(values, np.ones(values.shape, bool)))
    term = DifferenceTerm(edges, differences, information, SQUARED)
    settings = Settings(max_num_iterations=1, linear_tolerance=1e-3, label="Positioning")
    layout = None
    for loss in (SQUARED, SOFT_L1, SOFT_L1, CAUCHY, CAUCHY):
        minimum = minimize(parameters, [replace(term, loss=loss)], settings, layout)
        parameters = minimum.parameters
        layout = minimum.layout
        settings = replace(settings, linear_tolerance=0.03)  # The further steps are small.
    return parameters[Vectors].values
