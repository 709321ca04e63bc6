"""Positions and relative poses in a comparison."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import make_scene

from roba_colmap import compare
from roba_colmap.evaluation import relative_poses
from roba_colmap.io.simulated import write_truth
from roba_colmap.linalg.rotations import exp

TURN = exp(np.array([1.0, -2.0, 0.5]))


def compared(folder, scene, **changes):
    """A changed scene, in another world frame and at a quarter of the size, against the scene."""
    changed = replace(scene, **changes)
    centres = changed.centres @ TURN.T / 4 + [4e5, -5e6, 90]
    moved = replace(changed, cam_from_world=changed.cam_from_world @ TURN.T, centres=centres)
    write_truth(folder / "changed", moved)
    write_truth(folder / "truth", scene)
    return compare(folder / "changed", folder / "truth", output_path=folder, plot_path=None)


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("roba_colmap.api.compare.can_plot", lambda: False)


@pytest.mark.parametrize("offset", [0.5, 1e4])
@pytest.mark.parametrize("motion", ["arc", "slide"])
def test_one_wrong_centre_does_not_move_the_others(motion, offset, tmp_path):
    scene = make_scene(motion)
    centres = scene.centres.copy()
    centres[2, 1] += offset
    result = compared(tmp_path, scene, centres=centres)
    distances = {image.name: image.position for image in result.images}
    assert distances.pop("000002.jpg") == pytest.approx(offset) == result.positions.max
    assert max(distances.values()) < 1e-6 and result.positions.scale == pytest.approx(4)
    assert result.positions.spread == pytest.approx(np.sqrt(scene.centres.var(axis=0).sum()))
    assert [each.share for each in result.pair_rotations] == [1, 1, 1]
    assert result.pair_poses[0].share == pytest.approx(21 / 28) and "Position error" in str(result)


def test_centres_are_aligned_by_themselves_whatever_the_rotations(tmp_path):
    scene = make_scene()
    result = compared(
        tmp_path, scene, cam_from_world=scene.cam_from_world @ exp(np.array([0, 2.0, 0]))
    )
    assert result.positions.max < 1e-6 and result.pair_poses[2].share == 0


@pytest.mark.parametrize("centre", [np.nan, 0.0])
def test_shares_and_areas_without_positions(centre, tmp_path):
    scene = make_scene()
    rotations = scene.cam_from_world.copy()
    rotations[0] = exp(np.radians([0, 2.0, 0])) @ rotations[0]
    result = compared(tmp_path, scene, cam_from_world=rotations, centres=np.full((8, 3), centre))
    assert (result.positions, result.pair_poses, result.images[0].position) == (None, [], None)
    assert result.num_pairs == 28  # Seven of them are 2° off.
    assert [(each.threshold_deg, each.share, each.auc) for each in result.pair_rotations] == [
        pytest.approx((1, 0.75, 0.75)),
        pytest.approx((3, 1, 0.75 + 0.25 / 3)),
        pytest.approx((5, 1, 0.75 + 0.25 * 3 / 5)),
    ]


def test_a_missing_position_fails_its_pairs_and_a_shared_centre_does_not(tmp_path):
    scene = make_scene()
    scene.centres[5] = scene.centres[4]
    centres = scene.centres.copy()
    centres[0] = np.nan
    result = compared(tmp_path, scene, centres=centres)
    assert result.positions.num_images == 7 and result.pair_poses[0].share == pytest.approx(21 / 28)


def test_many_pairs_are_sampled(monkeypatch):
    monkeypatch.setattr(relative_poses, "_MAX_NUM_PAIRS", 5000)
    rotations = np.tile(np.eye(3), (2, 200, 1, 1))
    rotations[0, :100] = TURN
    count, accuracies, *_ = relative_poses.pair_accuracies(rotations, np.zeros((2, 200, 3)))
    assert count == 5000 and accuracies[0].share == pytest.approx(99 / 199, abs=0.02)
