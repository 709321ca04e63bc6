"""A wrong convention is named and never applied, and a bad result is not excused."""

import numpy as np
import pytest
from scenes import make_poses, random_turns
from scipy.spatial.transform import Rotation

from roba_colmap import OptionError, compare
from roba_colmap.linalg.rotations import exp
from scripts.pose_samples import FLIP, Poses, random_poses, write_poses, wxyz

WORLD = exp(np.array([1.0, -2.0, 0.5]))
TRUTH = random_poses(20)


def estimated(poses, noise_deg=0.1, seed=0):
    """In another world, at another scale."""
    rng = np.random.default_rng(seed)
    rotations = random_turns(rng, len(poses.names), noise_deg) @ poses.cam_from_world @ WORLD.T
    centres = poses.centres + rng.normal(0, 1e-3, poses.centres.shape)
    return Poses(poses.names, rotations, 3 * centres @ WORLD.T + 5)


def stored(poses, rotations, translations):
    """As a COLMAP-style table with these numbers is read."""
    return Poses(poses.names, rotations, -np.einsum("nji,nj->ni", rotations, translations))


def translations(poses):
    return -np.einsum("nij,nj->ni", poses.cam_from_world, poses.centres)


def inverted(poses):
    return stored(poses, poses.cam_from_world.mT, poses.centres)


def turned(poses, turn=FLIP):
    return poses._replace(cam_from_world=turn @ poses.cam_from_world)


def rolled(poses, shift):
    quaternions = np.roll(wxyz(poses.cam_from_world), shift, axis=1)
    rotations = Rotation.from_quat(quaternions, scalar_first=True).as_matrix()
    return stored(poses, rotations, translations(poses))


def paths(folder, first, second, format2="csv"):
    return write_poses(folder / "1", "csv", first), write_poses(folder / "2", format2, second)


MISTAKES = {
    "world_from_cam": inverted,
    "opengl": turned,
    "xyzw": lambda poses: rolled(poses, -1),
    "zwxy": lambda poses: rolled(poses, 1),
    "centre": lambda poses: stored(poses, poses.cam_from_world, poses.centres),
    "world_from_cam,opengl,xyzw": lambda poses: rolled(inverted(turned(poses)), -1),
}


@pytest.mark.parametrize("model", [1, 2])
@pytest.mark.parametrize("convention", MISTAKES)
def test_the_hint_has_the_flag_that_mends_it(convention, model, tmp_path):
    sides = [estimated(TRUTH), TRUTH]
    sides[model - 1] = MISTAKES[convention](sides[model - 1])
    files = paths(tmp_path, *sides)
    result = compare(*files)
    assert result.pair_poses[2].share < 0.2
    assert (model, convention) in [(hint.model, hint.convention) for hint in result.hints]
    assert f"pass --convention{model} {convention}" in str(result)
    for hint in result.hints:
        mended = compare(*files, **{f"convention{hint.model}": hint.convention})
        assert mended.mean_l1_deg < 0.11 and mended.pair_poses[0].share == 1 and not mended.hints


@pytest.mark.parametrize(
    ("format", "mistake", "convention"),
    [("tum", inverted, "cam_from_world"), ("transforms", turned, "opencv")],
)
def test_the_words_depend_on_the_format(format, mistake, convention, tmp_path):
    files = paths(tmp_path, estimated(TRUTH), mistake(TRUTH), format)
    assert (2, convention) in [(hint.model, hint.convention) for hint in compare(*files).hints]
    assert compare(*files, convention2=convention).mean_l1_deg < 0.11


def test_a_flag_that_is_wrong_should_go(tmp_path):
    result = compare(*paths(tmp_path, estimated(TRUTH), TRUTH), convention2="world_from_cam")
    assert str(result).endswith("drop --convention2")


def test_on_a_straight_path_the_directions_show_it(tmp_path):
    truth = Poses(TRUTH.names, *make_poses(np.random.default_rng(0), "forward", 20))
    result = compare(*paths(tmp_path, turned(estimated(truth)), truth))
    assert result.mean_l1_deg < 0.11
    assert (result.hints[0].convention, result.hints[0].error_of) == ("opengl", "directions")


def test_a_few_wrong_images_do_not_hide_it(tmp_path):
    poses = estimated(TRUTH)
    poses.cam_from_world[:3] = random_turns(np.random.default_rng(1), 3, 120)
    assert compare(*paths(tmp_path, inverted(poses), TRUTH)).hints[0].convention == "world_from_cam"


@pytest.mark.parametrize("is_drive", [False, True])
def test_a_constant_turn(is_drive, tmp_path):
    """On a level drive, the rotations alone leave the turn about the vertical open."""
    truth = TRUTH
    if is_drive:
        truth = truth._replace(cam_from_world=exp(np.outer(np.linspace(0, 2, 20), [0, 1, 0])))
    turn_deg = np.array([20.0, -35.0, 80.0])
    files = paths(tmp_path, estimated(truth), turned(truth, exp(np.radians(-turn_deg))), "euroc")
    hint = next(hint for hint in compare(*files).hints if hint.model == 2)
    assert hint.turn_deg == pytest.approx(np.linalg.norm(turn_deg), abs=0.3)
    mended = compare(*files, convention2=hint.convention)
    assert mended.mean_l1_deg < 0.12 and mended.pair_directions[0].share == 1


@pytest.mark.parametrize("kind", ["noisy", "random", "folded", "drifting", "wrong centres"])
def test_a_result_that_is_merely_bad_gets_none(kind, tmp_path):
    poses = estimated(TRUTH, {"noisy": 8, "random": 120}.get(kind, 0.1))
    if kind == "folded":
        poses.cam_from_world[10:] = poses.cam_from_world[10:] @ exp(np.array([0, np.pi, 0]))
    elif kind == "drifting":
        poses.cam_from_world[:] @= exp(np.outer(np.linspace(0, 0.5, 20), [0, 1, 0]))
    elif kind == "wrong centres":
        poses = poses._replace(centres=random_poses(20, seed=1).centres)
    result = compare(*paths(tmp_path, poses, TRUTH))
    assert result.pair_poses[0].share < 0.5 and not result.hints and "Hint" not in str(result)


def test_the_right_half_of_a_fold_is_not_given_up_for_the_other(tmp_path):
    """On a straight path, a turn would mend the directions of most pairs, and spoil the rest."""
    truth = Poses(TRUTH.names[:5], *make_poses(np.random.default_rng(0), "forward", 5))
    poses = estimated(truth)
    poses.cam_from_world[3:] = exp(np.array([0, 0.5, 0])) @ poses.cam_from_world[3:]
    assert not compare(*paths(tmp_path, poses, truth)).hints


@pytest.mark.parametrize("words", ["inverse", "opengl,opencv", "turn=1:2", "turn=nan:0:0", True])
def test_bad_words(words):
    with pytest.raises(OptionError, match="convention"):
        compare("nowhere", "nowhere", convention1=words)
