"""The largest set of images on which two models agree."""

import numpy as np
import pytest
from scenes import make_poses, random_turns

from roba_colmap.linalg.poses import Poses
from roba_colmap.linalg.rotations import exp
from roba_colmap.linalg.similarity import Similarity
from roba_colmap.verification.consensus import compare_models

ELSEWHERE = Similarity(37.0, exp(np.array([[0.3, -2.0, 1.0]]))[0], np.array([5e3, -20.0, 1.0]))


def walk(motion="ring", count=30):
    return Poses(*make_poses(np.random.default_rng(0), motion, count))


def folded(poses, images, fold):
    rotations, centres = (each.copy() for each in poses)
    rotations[images], centres[images] = poses.select(images).moved(fold)
    return Poses(rotations, centres)


@pytest.mark.parametrize("motion", ["ring", "forward", "panorama"])
def test_a_similarity_changes_nothing(motion):
    own = walk(motion)
    found = compare_models(own, own.moved(ELSEWHERE))
    assert found.deviation.max() < 1e-3
    assert np.allclose(found.aligned.centres, own.centres, atol=1e-6)


def test_a_deviation_of_one_is_three_degrees_or_a_tenth_of_the_spread():
    own = walk()
    rotations, centres = (each.copy() for each in own)
    rotations[3] = random_turns(np.random.default_rng(0), 1, 6.0)[0] @ rotations[3]
    centres[7, 1] += 0.3 * np.linalg.norm(centres.std(axis=0))
    deviation = compare_models(own, Poses(rotations, centres).moved(ELSEWHERE)).deviation
    assert deviation[[3, 7]] == pytest.approx([2.0, 3.0], rel=0.02)
    assert np.delete(deviation, [3, 7]).max() < 0.01


@pytest.mark.parametrize("count", [30, 700])
@pytest.mark.parametrize("start", [0.0, 0.3, 0.6])
@pytest.mark.parametrize(
    "fold",
    [
        Similarity(1.0, exp(np.array([[0.0, np.pi, 0.0]]))[0], np.array([0.0, 0.0, 14.0])),
        Similarity(1.0, np.eye(3), np.array([6.0, 0.0, 0.0])),
    ],
    ids=["turned", "shifted"],
)
def test_of_a_fold_the_larger_part_agrees(fold, start, count):
    right = walk(count=count)
    smaller = np.arange(int(start * count), int(start * count) + int(0.4 * count))
    wrong = folded(right, smaller, fold).moved(ELSEWHERE)
    for own, other in ((right, wrong), (wrong, right)):
        deviation = compare_models(own, other).deviation
        assert deviation[smaller].min() > 1.0 and np.delete(deviation, smaller).max() < 0.01


def test_a_stray_centre_does_not_hide_a_smaller_error():
    right = walk()
    right.centres[0] += 1e3
    centres = right.centres.copy()
    centres[9, 1] += 2.0
    deviation = compare_models(right._replace(centres=centres), right).deviation
    assert np.flatnonzero(deviation > 1.0).tolist() == [9]


@pytest.mark.parametrize(("shared", "compared"), [([], []), ([4], []), ([4, 9], [4, 9])])
def test_only_shared_images_are_compared_and_one_tells_nothing(shared, compared):
    own = walk()
    centres = np.full((30, 3), np.nan)
    centres[shared] = own.centres[shared]
    deviation = compare_models(own, own._replace(centres=centres)).deviation
    assert np.flatnonzero(np.isfinite(deviation)).tolist() == compared
