from dataclasses import dataclass, replace

import numpy as np
import pytest
from edges import chain, random_graph

from roba_colmap.optim.covariance import draw_errors
from roba_colmap.optim.hessian_blocks import HessianBlocks, Unknowns
from roba_colmap.optim.layout import plan_layout
from roba_colmap.optim.normal_equations import NormalEquations
from roba_colmap.optim.parameters import Parameters, Vectors


@dataclass(frozen=True)
class Lenses(Vectors):
    owner: np.ndarray

    def frames(self):
        return self.owner


def parameters_of(num_frames, num_lenses, lens_size=3):
    """Lenses are shared, unless there is one for each frame."""
    owner = np.arange(num_lenses) if num_lenses == num_frames else np.full(num_lenses, -1)
    frames, lenses = np.zeros((num_frames, 3)), np.zeros((num_lenses, lens_size))
    return Parameters(Vectors(frames, frames == 0), Lenses(lenses, lenses == 0, owner))


def unknowns_of(parameters, frames):
    unknowns = Unknowns.differences(parameters.columns(Vectors), frames)
    lenses = parameters.columns(Lenses)
    return unknowns.followed_by(lenses[frames[:, :2] % len(lenses)]) if len(lenses) else unknowns


def random_hessian_blocks(rng, unknowns):
    count, size = unknowns.plus.shape
    roots = rng.normal(size=(count, size, 30))
    gradients = rng.normal(size=(count, size))
    return HessianBlocks(unknowns, roots @ roots.mT, gradients, rng.uniform(0.1, 1, count))


def random_problem(num_lenses, lens_size):
    """The first frame is fixed, and so are some single entries."""
    rng = np.random.default_rng(0)
    parameters = parameters_of(40, num_lenses, lens_size)
    parameters[Vectors].free[0] = False
    for block in parameters.blocks:
        block.free[rng.random(block.free.shape) < 0.1] = False
    order = rng.permutation(40)
    cliques = chain(40, 3), np.arange(0, 36, 3)[:, None] + range(4)
    terms = [
        random_hessian_blocks(rng, unknowns_of(parameters, order[frames])) for frames in cliques
    ]
    return parameters, terms


def dense_equations(parameters, terms):
    """The free columns, with their matrix and gradient."""
    picks = np.eye(parameters.num_columns + 1)[:, :-1]
    matrix, gradient = 0.0, 0.0
    for term in terms:
        select = picks[term.unknowns.plus] - picks[term.unknowns.minus]
        weighted = term.weights[:, None, None] * select.mT
        matrix += np.sum(weighted @ term.hessians @ select, axis=0)
        gradient += np.sum(weighted @ term.gradients[..., None], axis=0)[:, 0]
    free = np.concatenate([block.free.ravel() for block in parameters.blocks])
    return free, matrix[free][:, free], gradient[free]


@pytest.mark.parametrize("strategy", ["dense", "banded", "iterative"])
@pytest.mark.parametrize(("num_lenses", "lens_size"), [(0, 3), (1, 5), (7, 1), (40, 2)])
def test_every_strategy_solves_the_same_equations(strategy, num_lenses, lens_size):
    parameters, terms = random_problem(num_lenses, lens_size)
    free, matrix, gradient = dense_equations(parameters, terms)
    equations = NormalEquations(plan_layout(parameters, terms, strategy), terms)
    assert np.allclose(equations.gradient()[free], gradient)
    found = equations.solve(equations.gradient(), tolerance=1e-10)
    assert np.allclose(found[free], np.linalg.solve(matrix, gradient), atol=1e-7)
    assert not found[~free].any()


def test_drawn_errors_have_the_inverse_matrix_as_their_covariance():
    parameters, terms = random_problem(1, 2)
    free, matrix, _ = dense_equations(parameters, terms)
    draws = draw_errors(parameters, terms, 600, np.random.default_rng(0))
    assert np.allclose(draws[:, free].var(axis=0), np.diag(np.linalg.inv(matrix)), rtol=0.25)


def plan(frames, num_frames, num_lenses=0):
    parameters = parameters_of(num_frames, num_lenses)
    unknowns = unknowns_of(parameters, frames)
    count, size = unknowns.plus.shape
    return plan_layout(
        parameters, [HessianBlocks(unknowns, np.empty((count, size, size)), None, None)]
    )


def test_the_strategy_suits_the_graph():
    rng = np.random.default_rng(0)
    video = rng.permutation(5000).astype(np.int32)[chain(5000, 5)]
    assert plan(chain(30, 29), 30).strategy == "dense"
    assert plan(video, 5000).strategy == "banded"
    assert plan(video, 5000, 1).width < 60
    assert plan(video, 5000, 5000).width < 120
    assert plan(random_graph(rng, 2000, 50_000), 2000).strategy == "iterative"


def test_the_coarse_level_solves_the_slow_drift_of_a_long_graph():
    rng = np.random.default_rng(0)
    parameters = parameters_of(3000, 0)
    terms = [random_hessian_blocks(rng, unknowns_of(parameters, chain(3000, 20)))]
    layout = plan_layout(parameters, terms, "iterative")
    drift = np.cos(np.linspace(0, np.pi, 3000)).repeat(3)
    truth = drift + rng.normal(size=9000)

    def error(layout):
        equations = NormalEquations(layout, terms)
        return np.std(equations.solve(equations.multiply(truth), 0.001, 20) - truth)

    assert error(layout) < 0.05 < 0.5 < error(replace(layout, coarse=None))
