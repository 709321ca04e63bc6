"""Where a fresh solution of the matches cannot call a model's image wrong, nor confirm it."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import make_scene, merge, save
from solved_scenes import doubted, solved, turned

from roba_colmap import check
from roba_colmap.io.simulated import write_truth
from roba_colmap.scene.verdicts import Reason, reason_of_images
from roba_colmap.verification.second_opinion import form_opinion, judge_by_opinion
from roba_colmap.verification.verify import judge_model


@pytest.fixture(scope="module")
def right(clean):
    problem, result = solved(clean)
    return problem, result.models[0]


def doubts_of(scene, folder, model=None):
    write_truth(save(scene, folder) / "model", model or scene)
    result = check(folder / "model", database_path=folder / "database.db")
    assert all(image.belongs_at is None for image in result.images)
    return {
        index: (image.verdict, image.reason)
        for index, image in enumerate(result.images)
        if image.verdict != "confirmed"
    }


@pytest.mark.parametrize(
    ("angle_deg", "verdict", "words"),
    [(1.5, "confirmed", "hold it"), (2.5, "undecided", "a little"), (3.5, "wrong", "elsewhere")],
)
def test_an_image_between_right_and_wrong_is_undecided(angle_deg, verdict, words, right):
    problem, model = right
    found = judge_by_opinion(
        form_opinion(problem), [turned(model, [2], angle_deg)], with_centres=True
    )
    reasons = reason_of_images(found.doubts, 8)
    assert [each.verdict for each in reasons] == 2 * ["confirmed"] + [verdict] + 5 * ["confirmed"]
    assert words in reasons[2].text


def test_an_opinion_that_is_in_doubt_calls_nothing_wrong(right):
    problem, model = right

    def solve(graph, declared, constraints):
        result = problem.solve(graph, declared, constraints)
        doubts = {Reason("undecided", "of the opinion"): np.equal(declared.names, model.names[2])}
        return result._replace(diagnostics=replace(result.diagnostics, doubts=doubts))

    found = judge_model(problem._replace(solve=solve), turned(model, [2, 5], 20.0))
    reasons = reason_of_images(found.doubts, 8)
    assert (reasons[2].text, reasons[5].verdict) == ("of the opinion", "wrong")
    assert np.flatnonzero(np.isfinite(found.better_poses.centres[:, 0])).tolist() == [5]


def test_without_an_opinion_nothing_is_confirmed(right):
    problem, model = right
    doubts = judge_model(problem._replace(solve=lambda *_: None), model).doubts
    assert doubted(doubts, "do not place it") == [*range(8)]


def test_an_image_without_matches_is_undecided(tmp_path):
    scene = make_scene()
    scene = replace(scene, pairs=[pair for pair in scene.pairs if 3 not in pair[:2]])
    assert doubts_of(scene, tmp_path) == {3: ("undecided", "its matches do not place it")}


def test_the_smaller_of_two_parts_that_no_pair_joins_is_undecided(tmp_path):
    doubts = doubts_of(merge(make_scene(count=4, seed=1), make_scene()), tmp_path)
    reason = "no reliable pair joins its part of the model to the rest"
    assert doubts == dict.fromkeys(range(4), ("undecided", reason))


@pytest.mark.parametrize(("angle_deg", "words"), [(0.0, "hold it"), (2.5, "sees no point")])
def test_the_matches_may_confirm_an_image_that_has_lost_its_points(angle_deg, words, right):
    problem, model = right
    model = replace(model, points=model.points.keep_observations(model.image_of_observation != 2))
    found = judge_model(problem, turned(model, [2], angle_deg))
    reasons = reason_of_images(found.doubts, 8)
    assert words in reasons[2].text
