"""Which images points or baselines fix to the largest rigid set."""

import numpy as np
import pytest
from solved_scenes import exact_model, turned

from roba_colmap.structure.rigidity import measure_rigidity

LINE = [[x, 0.0, 0.0] for x in range(-3, 4)]
NO_PAIRS = np.empty((0, 2), int)


def loose(model, pairs=NO_PAIRS):
    return np.flatnonzero(~measure_rigidity(model, np.array(pairs)).is_rigid).tolist()


@pytest.mark.parametrize(("num_points", "expected"), [(2, [3]), (3, [])])
def test_three_points_that_two_others_fix_hold_an_image(num_points, expected):
    tracks = 20 * [[0, 1, 2]] + num_points * [[1, 2, 3]] + 10 * [[2, 3]]
    assert loose(exact_model(LINE[:4], tracks)) == expected


def test_points_that_do_not_fit_hold_nothing():
    model = exact_model(LINE[:4], 20 * [[0, 1, 2]] + 10 * [[1, 2, 3]])
    assert loose(turned(model, [3], 90.0)) == [3]


def test_two_views_from_one_place_fix_no_point():
    centres = [LINE[0], LINE[1], LINE[2], LINE[2], LINE[4]]
    assert loose(exact_model(centres, 20 * [[0, 1, 2, 3]] + 10 * [[2, 3, 4]])) == [4]


def test_the_smaller_part_beyond_a_hinge_is_loose_however_many_points_it_has():
    model = exact_model(LINE, 50 * [[0, 1, 2]] + 10 * [[2, 3, 4, 5, 6]])
    assert loose(model, [[0, 2], [1, 2]]) == [0, 1]


@pytest.mark.parametrize(("aside", "expected"), [(0.05, [3]), (1.0, [])])
def test_two_baselines_hold_an_image_unless_they_are_parallel(aside, expected):
    tracks = 20 * [[0, 1, 2]] + 5 * [[0, 3], [2, 3]]
    model = exact_model([*LINE[:3], [0.0, aside, 0.0]], tracks)
    assert loose(model, [[0, 3], [2, 3]]) == expected


def test_an_image_is_tied_as_firmly_as_the_weakest_step_to_it():
    tracks = 40 * [[0, 1, 2]] + 5 * [[1, 2, 3]] + 20 * [[2, 3, 4]]
    assert measure_rigidity(exact_model(LINE[:5], tracks), NO_PAIRS).num_ties[3:].tolist() == [5, 5]
