"""`refine` on a model that its matches prove wrong."""

from dataclasses import replace

import numpy as np
import pycolmap
import pytest
from scenes import (
    centre_errors,
    centres_in,
    error_of,
    make_scene,
    random_turns,
    refine,
    save,
    write,
)

import roba_colmap
from roba_colmap.io.simulated import write_truth

SCENE = make_scene(count=12)
MOVED = [f"{image:06d}.jpg" for image in range(3)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """`bent` is a coloured model whose first three images stand elsewhere."""
    folder = save(SCENE, tmp_path_factory.mktemp("repair"))
    roba_colmap.mapper(database_path=folder / "database.db", output_path=folder / "first")
    model = pycolmap.Reconstruction(folder / "first/0")
    model.transform(pycolmap.Sim3d(7.0, pycolmap.Rotation3d([0.3, 1.0, -2.0]), [5e5, 4e6, 100.0]))
    for point_id in model.points3D:
        model.point3D(point_id).color = [point_id % 255, 9, 200]
    write(model, folder / "right")
    step = np.ptp(centres_in(folder / "right"), axis=0).max() / 4
    for frame_id in (1, 2, 3):
        pose = model.frame(frame_id).rig_from_world
        shifted = pycolmap.Rigid3d(pose.rotation, pose.translation + np.array([0, step, 0]))
        model.frame(frame_id).rig_from_world = shifted
    write(model, folder / "bent")
    return folder


def repaired_names(report):
    return [image.name for image in report.images if image.repair_reason]


def test_the_confirmed_part_keeps_its_frame_ids_and_colours(folder):
    report = refine(folder, model="bent", stop_after="triangulation")
    right = centres_in(folder / "right")
    gaps = np.linalg.norm(centres_in(folder / "out") - right, axis=1)
    assert gaps.max() < 0.005 * np.ptp(right, axis=0).max()
    assert repaired_names(report) == MOVED and report.is_sound and not report.warnings
    assert "Solved again: 000000.jpg to 000002.jpg (its matches put it elsewhere)" in str(report)
    old, new = (pycolmap.Reconstruction(folder / name) for name in ("right", "out"))
    kept = set(old.points3D) & set(new.points3D)
    assert len(kept) > 0.95 * len(old.points3D)
    assert all(new.point3D(i).color[0] == i % 255 for i in kept)
    assert new.compute_num_observations() > 0.95 * old.compute_num_observations()


def test_a_model_without_points_is_repaired_in_place(folder):
    centres = SCENE.centres.copy()
    centres[:3] += [0.0, 2.0, 0.0]
    write_truth(folder / "poses", replace(SCENE, centres=centres))
    refine(folder, model="poses", output="poses", stop_after="triangulation")
    assert np.linalg.norm(centres_in(folder / "poses") - SCENE.centres, axis=1).max() < 0.03


def test_a_model_with_other_keypoint_numbers_keeps_its_points(folder):
    """Exporters write only the keypoints that have a point, in their own order."""
    model = pycolmap.Reconstruction(folder / "bent")
    (text := folder / "exported").mkdir()
    model.write_text(text)
    lines = (text / "images.txt").read_text().splitlines()
    for row in range(5, len(lines), 2):
        lines[row] = " ".join(np.reshape(lines[row].split(), (-1, 3))[::-1].ravel())
    (text / "images.txt").write_text("\n".join(lines) + "\n")
    report = refine(folder, model="exported", output="renumbered", stop_after="triangulation")
    assert repaired_names(report) == MOVED
    assert report.models[0].num_points < 1.05 * model.num_points3D()
    assert report.reprojection_error_px.after < 0.8


def test_the_papers_methods_repair_nothing(folder):
    report = refine(folder, model="bent", output="lm", stop_after="triangulation", method="lm")
    assert not repaired_names(report)


def refine_colmaps(data, name, output, kind="cases"):
    return roba_colmap.refine(
        input_path=data / "cases/colmap-models" / name,
        database_path=data / kind / name / "database.db",
        reference_path=data / kind / name / "reference",
        output_path=output,
    )


def test_colmaps_fold_is_undone(data, tmp_path):
    report = refine_colmaps(data, "twin-facades", tmp_path)
    truth = centres_in(data / "cases/twin-facades/reference")
    assert error_of(report) < 0.025 and report.is_sound and len(repaired_names(report)) == 19
    assert centre_errors(tmp_path, truth).max() < 0.002 * np.ptp(truth, axis=0).max()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "max_deg"), [("fox", 0.31), ("lego", 0.21)])
def test_colmaps_flipped_views_return(data, tmp_path, name, max_deg):
    """One of lego's is undecided, and only false pairs have placed it."""
    assert error_of(refine_colmaps(data, name, tmp_path, "scenes")) < max_deg


@pytest.mark.slow
def test_colmaps_open_loop_is_closed(data, tmp_path):
    """Its mapper has also stretched the measured camera, which the repair must not start from."""
    refine_colmaps(data, "malaga-loop", tmp_path, "scenes")
    truth = centres_in(data / "scenes/malaga-loop/reference")
    assert centre_errors(tmp_path, truth).mean() < 0.022 * np.linalg.norm(truth.std(axis=0))


def test_an_adjusted_model_that_the_matches_agree_with_keeps_its_poses(folder):
    refine(folder, model="right", output="same", stop_after="triangulation")
    assert np.array_equal(centres_in(folder / "same"), centres_in(folder / "right"))


def test_true_poses_that_the_matches_cannot_judge_stay(tmp_path):
    """Two images hang on each other by a few matches, which another rotation fits best."""
    scene = make_scene(count=10, noise_px=1.0)
    pairs = [pair for pair in scene.pairs if pair.image2 < 8]
    last = scene.pairs[-1]
    save(replace(scene, pairs=[*pairs, last._replace(matches=last.matches[:16])]), tmp_path)
    report = refine(tmp_path, model="reference", stop_after="triangulation")
    assert [image.verdict for image in report.images[8:]] == ["undecided"] * 2
    assert max(image.change_deg for image in report.images[8:]) < 1e-6
    assert np.abs(centres_in(tmp_path / "out") - scene.centres)[8:].max() < 1e-9


def test_one_image_with_scrambled_matches_does_not_block_a_repair(tmp_path):
    scene = make_scene()
    rng = np.random.default_rng(0)
    for pair in scene.pairs:
        if pair[:2] in ((2, 3), (3, 4)):
            pair.matches[:, 1] = rng.permutation(pair.matches[:, 1])
    save(scene, tmp_path)
    wrong = scene.cam_from_world.copy()
    wrong[6] = random_turns(rng, 1, 30.0)[0] @ wrong[6]
    write_truth(tmp_path / "model", replace(scene, cam_from_world=wrong))
    report = refine(tmp_path, model="model", stop_after="triangulation")
    assert report.reference.after.max_l1_deg < 0.3
    assert report.images[6].verdict == "confirmed"
