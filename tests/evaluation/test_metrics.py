"""The metrics of papers, against their definitions and against evo."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scenes import random_turns

from roba_colmap import OptionError, compare
from roba_colmap.evaluation import relative_poses
from roba_colmap.linalg.rotations import angles_deg, exp
from scripts.pose_samples import Poses, random_poses, write_poses

TRUTH = random_poses(30)


def noisy(poses):
    rng = np.random.default_rng(1)
    world = exp(np.array([1.0, -2.0, 0.5]))
    count = len(poses.names)
    centres = (poses.centres + rng.normal(0, 0.2, (count, 3))) @ world.T / 3 + 7
    return Poses(poses.names, random_turns(rng, count, 3) @ poses.cam_from_world @ world.T, centres)


@pytest.mark.parametrize(("delta", "rescale"), [(1, True), (4, False)])
def test_ate_and_rpe_are_evos(delta, rescale, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # evo writes its settings there.
    from evo.core import metrics, sync
    from evo.tools.file_interface import read_tum_trajectory_file

    images = [i for i in range(30) if i % 7]
    result = write_poses(tmp_path / "result", "tum", noisy(TRUTH).select(images))
    truth = write_poses(tmp_path, "tum", TRUTH)
    trajectories = sync.associate_trajectories(*map(read_tum_trajectory_file, (truth, result)))
    trajectories[1].align(trajectories[0], correct_scale=rescale)
    # Ours is given in another order, which must not matter.
    shuffled = write_poses(tmp_path, "csv", noisy(TRUTH).select([*images[1::2], *images[::2]]))
    ours = compare(shuffled, truth, rpe_delta=delta)
    relation = metrics.PoseRelation
    suffix = "" if rescale else "_rigid"
    theirs = {
        f"ate{suffix}": metrics.APE(relation.translation_part),
        f"rpe_translation{suffix}": metrics.RPE(relation.translation_part, delta, all_pairs=True),
        "rpe_rotation_deg": metrics.RPE(relation.rotation_angle_deg, delta, all_pairs=True),
    }
    for name, metric in theirs.items():
        metric.process_data(trajectories)
        expected = metric.get_all_statistics()
        for figure, value in vars(getattr(ours, name)).items():
            assert value == pytest.approx(expected[figure], rel=1e-9) and value > 0.01


def test_rra_rta_and_auc_by_their_definitions(tmp_path):
    result = noisy(TRUTH).select(range(24))
    errors_deg = []
    for i, j in itertools.combinations(range(24), 2):
        (turn1, step1), (turn2, step2) = (
            (r[j] @ r[i].T, r[j] @ (c[i] - c[j]) / np.linalg.norm(c[i] - c[j]))
            for _, r, c in (result, TRUTH)
        )
        errors_deg.append([angles_deg(turn1, turn2), np.degrees(np.arccos(step1 @ step2))])
    errors_deg = np.column_stack([errors_deg, np.max(errors_deg, axis=1)])
    with_missing = np.vstack([errors_deg, np.full((30 * 29 // 2 - len(errors_deg), 3), np.inf)])

    paths = write_poses(tmp_path, "csv", result), write_poses(tmp_path, "nvm", TRUTH)
    found = compare(*paths, thresholds_deg=[4, 15])
    for column, kind in enumerate((found.pair_rotations, found.pair_directions, found.pair_poses)):
        assert [each.threshold_deg for each in kind] == [4, 15]
        for each in kind:
            limits = np.linspace(0, each.threshold_deg, 2001)
            for errors, suffix in ((errors_deg, ""), (with_missing, "_of_all")):
                shares = np.mean(errors[:, [column]] <= limits, axis=0)
                assert getattr(each, f"share{suffix}") == pytest.approx(shares[-1])
                assert getattr(each, f"auc{suffix}") == pytest.approx(shares.mean(), abs=1e-3)
    assert "AUC with missing images" in str(found)


def test_one_or_two_images(tmp_path):
    truth = write_poses(tmp_path, "nvm", TRUTH)
    for count in (1, 2):
        found = compare(write_poses(tmp_path, "csv", noisy(TRUTH).select(range(count))), truth)
        assert found.ate is None and (found.rpe_rotation_deg is None) == (count == 1)
        assert str(found) and found.to_json()


def test_memory_grows_linearly_and_a_sample_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(relative_poses, "_MAX_NUM_PAIRS", 1000)
    peaks = []
    for count in (400, 1600):
        path = write_poses(tmp_path, "tum", random_poses(count))
        tracemalloc.start()
        found = compare(path, path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 4.5 * peaks[0] and "1000 sampled pairs" in str(found)


@pytest.mark.parametrize(
    "arguments",
    [
        {"thresholds_deg": []},
        {"thresholds_deg": [0]},
        {"thresholds_deg": "5"},
        {"max_time_difference_s": float("nan")},
        {"rpe_delta": 0},
    ],
)
def test_bad_settings(arguments):
    with pytest.raises(OptionError):
        compare("nowhere", "nowhere", **arguments)
