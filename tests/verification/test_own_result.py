"""The rules for a result of our own, each on a right result that is changed in one way."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import make_scene, save
from solved_scenes import doubted, solved, turned

from roba_colmap.scene.points import NO_POINTS
from roba_colmap.scene.verdicts import Reason
from roba_colmap.verification.own_result import judge_own_result
from roba_colmap.verification.verify import verify

MOVES = "solved again"


@pytest.fixture(scope="module")
def right(tmp_path_factory):
    return solved(save(make_scene(count=10), tmp_path_factory.mktemp("right")))


def with_diagnostics(result, **changes):
    return result._replace(diagnostics=replace(result.diagnostics, **changes))


def weak(result):
    return with_diagnostics(result, uncertainty_deg=np.full(10, 0.6))


def with_model(result, model):
    return result._replace(models=[model])


def runs_of(problem, result):
    """How often it is solved again. It must raise no doubt."""
    runs = []

    def solve(*arguments):
        runs.append(problem.rerun(*arguments))
        return runs[-1]

    assert doubted(judge_own_result(problem._replace(rerun=solve), result).doubts, "") == []
    return len(runs)


def test_a_firm_model_is_not_solved_again(right):
    assert runs_of(*right) == 0


def test_one_run_that_moves_nothing_clears_an_uncertain_model(right):
    problem, result = right
    assert runs_of(problem, weak(result)) == 1


def test_a_model_with_few_points_is_solved_again(right):
    problem, result = right
    (model,) = result.models
    thin = replace(model, points=model.points.keep_points(np.arange(len(model.points)) < 80))
    assert runs_of(problem, with_model(result, thin)) == 1


@pytest.mark.parametrize(("deviation", "expected"), [(0.005, []), (0.2, [9])])
def test_an_image_that_its_own_focal_length_lets_slide_is_doubted(deviation, expected, right):
    problem, result = right
    result = with_diagnostics(result, own_focal_deviation=np.r_[np.zeros(9), deviation])
    assert doubted(judge_own_result(problem, result).doubts, "") == expected


@pytest.mark.parametrize(("angle_deg", "expected"), [(2.0, []), (4.0, [4])])
def test_an_image_that_bundle_adjustment_turns_far_is_doubted(angle_deg, expected, right):
    problem, result = right
    before = turned(result.models[0], [4], angle_deg).cam_from_world
    verified = verify(problem, with_diagnostics(result, refined_cam_from_world=before))
    assert doubted(verified.diagnostics.doubts, "") == expected


def test_a_lone_suspect_is_solved_again_with_its_surroundings_alone(tmp_path):
    problem, result = solved(save(make_scene(count=16), tmp_path))
    result = with_diagnostics(result, uncertainty_deg=0.6 * (np.arange(16) == 4))
    sizes = []

    def solve(graph, *others):
        sizes.append(len(np.unique(graph.pairs)))
        return problem.rerun(graph, *others)

    result = with_model(result, turned(result.models[0], [4], 5.0))
    assert doubted(judge_own_result(problem._replace(rerun=solve), result).doubts, MOVES) == [4]
    assert sizes == [5, 5]


@pytest.mark.parametrize(
    ("factor", "guessed", "expected"), [(1.05, False, 1.05), (1.5, False, 0.8), (1.05, True, 0.8)]
)
def test_runs_must_find_a_guessed_or_far_focal_length_again(factor, guessed, expected, right):
    problem, result = right
    true_px = problem.found_focal_lengths_px(result)
    starts = []

    def solve(graph, *_):
        starts.append(graph.lenses.params[:, 0])

    declared = problem.with_focal_lengths(factor * true_px)
    graph = replace(
        declared.graph, lenses=replace(declared.graph.lenses, guessed=np.array([guessed]))
    )
    judge_own_result(declared._replace(graph=graph, rerun=solve, is_restarted=False), weak(result))
    assert starts[0] == pytest.approx(expected * true_px)


@pytest.mark.parametrize(("angle_deg", "expected"), [(1.5, []), (2.5, [4])])
def test_an_image_that_other_runs_put_elsewhere_is_doubted(angle_deg, expected, right):
    problem, result = right
    result = with_model(weak(result), turned(result.models[0], [4], angle_deg))
    assert doubted(judge_own_result(problem, result).doubts, MOVES) == expected


@pytest.mark.parametrize(("num_odd_runs", "expected"), [(1, 0), (2, 1)])
def test_most_runs_must_move_an_image(num_odd_runs, expected, right):
    problem, result = right
    angles_deg = iter(num_odd_runs * [20.0] + 2 * [0.0])

    def solve(*arguments):
        run = problem.rerun(*arguments)
        return with_model(run, turned(run.models[0], [0], next(angles_deg)))

    doubts = judge_own_result(problem._replace(rerun=solve), weak(result)).doubts
    assert len(doubted(doubts, MOVES)) == expected


def test_runs_that_find_no_model_raise_no_doubt(right):
    problem, result = right
    assert runs_of(problem._replace(rerun=lambda *_: None), weak(result)) == 3


def test_a_part_that_a_run_splits_off_is_not_cleared_by_its_own_shape(right):
    problem, result = right
    num_runs = 0

    def solve(*arguments):
        nonlocal num_runs
        num_runs += 1
        run = problem.rerun(*arguments)
        (model,) = run.models
        parts = [
            model.keep_images((np.arange(10) < 6) == each, NO_POINTS) for each in (True, False)
        ]
        return run._replace(models=parts) if num_runs == 1 else run

    judge_own_result(problem._replace(rerun=solve), weak(result))
    assert num_runs > 1


def test_the_stated_uncertainty_covers_what_other_runs_show(right):
    problem, result = right
    model = turned(result.models[0], [4], 5.0)
    result = with_diagnostics(weak(result), refined_cam_from_world=model.cam_from_world)
    found = verify(problem, with_model(result, model)).diagnostics
    assert found.uncertainty_deg[4] == pytest.approx(5.0, abs=0.2)
    assert np.delete(found.uncertainty_deg, 4).max() < 1.0


def test_an_image_that_no_three_view_point_holds_is_doubted(right):
    problem, result = right
    (model,) = result.models
    model = replace(model, points=model.points.keep_observations(model.image_of_observation != 9))
    pairs = result.graph.pairs
    graph = result.graph.select((pairs[:, 1] != 9) | (pairs[:, 0] == 8))
    doubts = judge_own_result(problem, with_model(result, model)._replace(graph=graph)).doubts
    assert doubted(doubts, "two other places") == [9]


@pytest.mark.parametrize(
    ("images", "others_share", "expected"), [([0], 0.8, []), ([0], 0.2, [0]), ([2], 0.0, [0, 1, 2])]
)
def test_one_strong_pair_may_be_false_but_not_two_or_a_far_heavier_one(
    images, others_share, expected, right, monkeypatch
):
    problem, result = right
    pairs = result.graph.pairs
    false = np.isin(pairs, images).any(axis=1) & (np.diff(pairs)[:, 0] == 1)
    graph = result.graph.rejecting(false, "contradicted")
    result = with_model(result, turned(result.models[0], images, 40.0))._replace(graph=graph)
    is_link = np.diff(problem.graph.pairs)[:, 0] == 1
    is_other = np.all(problem.graph.pairs == [0, 2], axis=1)
    shares = np.repeat(is_link + others_share * is_other, problem.graph.num_matches)
    chain = problem.graph.keep_matches(np.random.default_rng(0).random(len(shares)) < shares)
    monkeypatch.setattr("roba_colmap.verification.contradiction._weights", lambda g: g.num_matches)
    monkeypatch.setattr("roba_colmap.verification.own_result.find_suspects", lambda *_: False)
    doubts = judge_own_result(problem._replace(graph=chain), result).doubts
    assert doubted(doubts, "strong pairs") == expected


def test_pairs_that_the_priors_put_far_apart_contradict_nothing(right, monkeypatch):
    problem, result = right
    graph = result.graph.rejecting(np.any(result.graph.pairs == 2, axis=1), "distant")
    graph = graph.rejecting(np.all(graph.pairs == [0, 9], axis=1), "contradicted")
    result = with_model(result, turned(result.models[0], [2], 40.0))._replace(graph=graph)
    chain = problem.graph.select(np.diff(problem.graph.pairs)[:, 0] == 1)
    monkeypatch.setattr("roba_colmap.verification.own_result.find_suspects", lambda *_: False)
    doubts = judge_own_result(problem._replace(graph=chain), result).doubts
    assert doubted(doubts, "strong pairs") == []


def test_a_guess_is_doubted(right):
    problem, result = right
    result = with_diagnostics(result, is_guess=np.arange(10) == 6)
    assert doubted(judge_own_result(problem, result).doubts, "few matches hold it") == [6]


@pytest.mark.parametrize(("count", "expected"), [(4, 4), (5, 10)])
def test_no_image_is_safe_unless_a_clear_majority_is(count, expected, right):
    problem, result = right
    result = with_diagnostics(result, doubts={Reason("undecided", "any"): np.arange(10) < count})
    doubts = judge_own_result(problem, result).doubts
    assert len(doubted(doubts, "")) == expected
    assert bool(doubted(doubts, "too much of its model")) == (expected == 10)
