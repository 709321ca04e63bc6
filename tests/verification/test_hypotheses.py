"""Where each second try applies, and what it hands to the solver."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from scenes import make_scene, save
from solved_scenes import solved, turned

from roba_colmap.errors import InputError
from roba_colmap.verification import hypotheses
from roba_colmap.verification.contradiction import MISSING
from roba_colmap.verification.stability import MOVES
from roba_colmap.verification.tries import Try

NUM_IMAGES = 10


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return Try(*solved(save(make_scene(count=NUM_IMAGES), tmp_path_factory.mktemp("arc"))), [])


def mask(images):
    return np.isin(np.arange(NUM_IMAGES), images)


def with_fields(attempt, **fields):
    return attempt.with_diagnostics(replace(attempt.result.diagnostics, **fields))


def with_result(attempt, **fields):
    return attempt._replace(result=attempt.result._replace(**fields))


def problems_tried(hypothesis, attempt):
    solve = mock.Mock(return_value=attempt.result)
    list(hypothesis(attempt, solve))
    return [call.args[0] for call in solve.call_args_list]


def with_strays(attempt, images, angle_deg):
    attempt = with_result(attempt, models=[turned(attempt.result.models[0], images, angle_deg)])
    return with_fields(attempt, doubts={MOVES: mask(images)})


def with_torn_pair(attempt):
    graph = attempt.result.graph
    is_torn = np.arange(len(graph.pairs)) == 0
    return with_result(attempt, graph=graph.rejecting(is_torn, "inconsistent"))


def test_a_few_stray_images_are_left_to_resection(first):
    (problem,) = problems_tried(hypotheses.with_strays_resected, with_strays(first, [3, 4], 10))
    assert np.flatnonzero(problem.constraints.resected).tolist() == [3, 4]


def test_many_stray_images_are_not_resected(first):
    assert not problems_tried(hypotheses.with_strays_resected, with_strays(first, [3, 4, 5], 10))


def test_a_resection_that_moves_nothing_does_not_end_a_doubt(first):
    assert not problems_tried(hypotheses.with_strays_resected, with_strays(first, [3, 4], 0))


def test_an_image_with_a_lens_of_its_own_is_not_resected(first):
    attempt = with_fields(with_strays(first, [3, 4], 10), own_focal_deviation=0.01 * mask([3]))
    assert not problems_tried(hypotheses.with_strays_resected, attempt)


def test_a_torn_loop_is_closed_unless_most_images_have_their_own_lens(first):
    torn = with_torn_pair(first)
    assert len(problems_tried(hypotheses.with_closed_loops, torn)) == 1
    own_lenses = with_fields(torn, own_focal_deviation=np.full(NUM_IMAGES, 0.01))
    assert not problems_tried(hypotheses.with_closed_loops, own_lenses)


def test_of_two_equal_tries_the_one_that_tears_no_pair_wins(first):
    torn = with_torn_pair(first)
    assert first.beats(torn) and not torn.beats(first) and not first.beats(first)


def test_a_start_from_the_found_focal_lengths_makes_them_no_more_certain(first):
    earlier = with_fields(first, own_focal_deviation=0.05 * mask([2]))
    restarted = first.problem.with_focal_lengths(np.array([700.0]))
    found = earlier.retried(restarted, lambda _: first.result)
    assert found.result.diagnostics.own_focal_deviation == pytest.approx(0.05 * mask([2]))


@pytest.fixture
def folded(first):
    """With the result of its two sides, which have found another focal length."""
    apart = first.problem.with_focal_lengths(np.array([700.0])).declared.cameras
    graph = first.result.graph
    graph = replace(graph, lenses=replace(graph.lenses, refinable=graph.lenses.exists))
    result = first.result._replace(
        graph=graph, models=[replace(first.result.models[0], cameras=apart)]
    )
    return with_fields(first, doubts={MISSING: mask(range(5))}), result


def test_the_sides_of_a_fold_are_joined_again_with_their_focal_lengths(folded):
    attempt, sides = folded
    solve = mock.Mock(return_value=sides)
    assert len(list(hypotheses.without_refuted_join(attempt, solve))) == 2
    apart, whole = (call.args[0].graph for call in solve.call_args_list)
    assert not np.diff(apart.pairs < 5).any() and apart.lenses.params[0, 0] == 600
    assert np.diff(whole.pairs < 5).any() and whole.lenses.params[0, 0] == 700


def test_the_pairs_that_a_fold_has_outvoted_are_the_last_to_go(folded):
    attempt, sides = folded
    graph = attempt.result.graph
    outvoted = np.all(graph.pairs == [4, 5], axis=1)
    attempt = with_result(attempt, graph=graph.rejecting(outvoted, "contradicted"))
    solve = mock.Mock(return_value=sides)
    list(hypotheses.without_refuted_join(attempt, solve))
    graphs = [call.args[0].graph for call in solve.call_args_list]
    assert [np.diff(each.pairs < 5).sum() for each in (graphs[0], graphs[-1])] == [1, 0]


def test_the_sides_of_a_fold_stay_a_try_if_joining_them_finds_no_points(folded):
    attempt, sides = folded
    solve = mock.Mock(side_effect=[sides, InputError("no points")])
    (apart,) = hypotheses.without_refuted_join(attempt, solve)
    assert apart.result is sides and solve.call_count == 2
