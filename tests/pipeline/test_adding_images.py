"""`mapper --input_path`, which continues a model."""

from dataclasses import replace

import numpy as np
import pycolmap
import pytest
from priors import set_priors, warned
from rigs import rig_scene
from scenes import (
    centre_errors,
    centres_in,
    make_camera,
    make_drive,
    make_scene,
    merge,
    perturb,
    refine,
    save,
    snapshot,
    sql,
    write,
)

import roba_colmap
from roba_colmap import InputError, Options
from roba_colmap.cli.main import main
from roba_colmap.io.simulated import SimulatedPair

SCENE = make_scene(count=12)
ELSEWHERE = pycolmap.Sim3d(7.0, pycolmap.Rotation3d([0.3, 1.0, -2.0]), [5e5, 4e6, 100.0])


def listed(folder, indices):
    (folder / "list.txt").write_text("".join(f"{index:06d}.jpg\n" for index in indices))
    return folder / "list.txt"


def make_old(folder, indices):
    """A coloured model of these images, in a world frame of its own, as old/."""
    roba_colmap.mapper(
        database_path=folder / "database.db",
        output_path=folder / "first",
        image_list_path=listed(folder, indices),
    )
    old = pycolmap.Reconstruction(folder / "first/0")
    old.transform(ELSEWHERE)
    for point_id in sorted(old.points3D):
        old.point3D(point_id).color = [point_id % 255, 9, 200]
    old.delete_point3D(1)
    return pycolmap.Reconstruction(write(old, folder / "old"))


def add(folder, output="out", **arguments):
    report = roba_colmap.mapper(
        database_path=folder / "database.db",
        input_path=folder / "old",
        output_path=folder / output,
        **arguments,
    )
    return report, pycolmap.Reconstruction(folder / output)


def largest_move(old, new):
    """As a share of the spread."""
    before, after = (
        np.array([model.image(i).projection_center() for i in old.images]) for model in (old, new)
    )
    return np.linalg.norm(after - before, axis=1).max() / np.linalg.norm(before.std(axis=0))


def check_shape(folder, centres, limit=0.02):
    assert centre_errors(folder / "out", centres).max() < limit
    model = pycolmap.Reconstruction(folder / "out")
    model.update_point_3d_errors()
    assert model.is_valid() and model.compute_mean_reprojection_error() < 0.7


@pytest.mark.parametrize("fixed", [False, True])
def test_the_frame_ids_and_colours_stay(fixed, tmp_path):
    old = make_old(save(SCENE, tmp_path), range(8))
    before = snapshot(tmp_path / "old")
    report, new = add(tmp_path, fix_existing_frames=fixed)
    check_shape(tmp_path, SCENE.centres)
    assert (largest_move(old, new) == 0) == fixed and largest_move(old, new) < 0.005
    assert (report.num_added_images, report.warnings) == (4, []) and report.change_deg.max < 1
    for point_id, point in old.points3D.items():
        kept = new.point3D(point_id)
        assert list(kept.color) == list(point.color) and np.linalg.norm(kept.xyz - point.xyz) < 2
        assert kept.track.length() >= point.track.length()
    assert sum(p.point3D_id in old.points3D for p in new.image(12).points2D) > 100
    assert snapshot(tmp_path / "old") == before


def test_new_frames_follow_fixed_ones_that_drifted(tmp_path):
    scene = make_drive(30, turn_deg=60)
    old = pycolmap.Reconstruction(save(scene, tmp_path) / "reference")
    for frame_id in range(1, 31):
        pose = old.frame(frame_id).rig_from_world
        centre = pose.tgt_origin_in_src() * (1 + frame_id / 300)
        old.frame(frame_id).rig_from_world = pycolmap.Rigid3d(
            pose.rotation, -(pose.rotation * centre)
        )
    expected = np.array([old.image(i).projection_center() for i in range(1, 31)])
    for frame_id in range(3, 30, 3):
        old.deregister_frame(frame_id)
    write(old, tmp_path / "old")
    report, _ = add(tmp_path, fix_existing_frames=True)
    assert report.num_added_images == 9
    assert np.linalg.norm(centres_in(tmp_path / "out") - expected, axis=1).max() < 0.1
    assert warned(add(tmp_path)[0], "old images moved by up to")


def test_the_old_tracks_add_no_pairs_to_a_whole_database(tmp_path):
    scene = make_drive(10, reach=2)
    make_old(save(scene, tmp_path), range(7))
    assert add(tmp_path)[0].pair_counts.used == len(scene.pairs)


def test_a_false_old_observation_goes(tmp_path):
    old = make_old(save(SCENE, tmp_path), range(8))
    taken = next(i for i, point2D in enumerate(old.image(1).points2D) if point2D.has_point3D())
    old.delete_observation(1, taken)
    point_id = next(i for i in sorted(old.points3D)[::-1] if not old.image(1).has_point3D(i))
    old.add_observation(point_id, pycolmap.TrackElement(1, taken))
    write(old, tmp_path / "old")
    _, new = add(tmp_path)
    assert point_id in new.points3D and new.image(1).points2D[taken].point3D_id != point_id


def test_the_model_may_have_other_ids_and_the_database_only_new_pairs(tmp_path):
    old = make_old(save(SCENE, tmp_path), range(8))
    (tmp_path / "database.db").unlink()
    backwards = replace(
        SCENE,
        keypoints=SCENE.keypoints[::-1],
        pairs=[
            SimulatedPair(11 - pair.image2, 11 - pair.image1, pair.matches[:, ::-1])
            for pair in SCENE.pairs
            if pair.image2 >= 8 and pair.image1 >= 7
        ],
    )
    path = save(backwards, tmp_path) / "database.db"
    sql(path, "UPDATE images SET name = image_id")
    sql(path, "UPDATE images SET name = printf('%06d.jpg', 12 - image_id)")
    _, new = add(tmp_path)
    assert all(new.image(i).name == image.name for i, image in old.images.items())
    check_shape(
        tmp_path, SCENE.centres[[int(new.image(i).name[:6]) for i in sorted(new.images)]], 0.05
    )


def test_fixed_cameras_stay_while_a_new_one_is_calibrated(tmp_path):
    scene = make_scene(count=12, camera=[make_camera()] * 8 + [make_camera(camera_id=2)] * 4)
    guess = make_camera(focal=700.0, camera_id=2, prior=False)
    old = make_old(
        save(replace(scene, cameras=scene.cameras[:8] + [guess] * 4), tmp_path), range(8)
    )
    _, new = add(tmp_path, fix_existing_frames=True)
    assert list(new.camera(1).params) == list(old.camera(1).params)
    assert new.camera(2).focal_length == pytest.approx(600, rel=0.01)


@pytest.mark.parametrize(("known", "fixed"), [(True, False), (False, True)])
def test_a_rigs_frames_are_added_whole(known, fixed, tmp_path):
    scene = rig_scene(tmp_path, known)
    old = make_old(tmp_path, range(8))
    _, new = add(tmp_path, fix_existing_frames=fixed)
    assert (new.num_rigs(), new.num_reg_frames()) == (1, 6) and largest_move(old, new) < 0.005
    check_shape(tmp_path, scene.centres)


@pytest.mark.slow
def test_a_large_model_with_nothing_to_add_comes_back(tmp_path):
    scene = make_drive(140, reach=2, density=8)
    save(scene, tmp_path).joinpath("reference").rename(tmp_path / "old")
    report, new = add(tmp_path, fix_existing_frames=True)
    assert report.num_added_images == 0 and new.num_points3D() > 100


def test_images_that_are_unlisted_or_unmatched_are_left_out(tmp_path):
    make_old(save(merge(SCENE, make_scene(count=4, seed=1)), tmp_path), range(8))
    report, new = add(tmp_path, image_list_path=listed(tmp_path, [8, 9, 12, 13, 14]))
    assert sorted(new.images) == list(range(1, 11)) and len(report.models) == 1
    assert warned(report, "left out of the model: 000012.jpg, 000013.jpg, 000014.jpg")


def test_the_old_model_overrules_false_pairs_of_its_images(tmp_path):
    make_old(save(SCENE, tmp_path), range(8))
    (tmp_path / "database.db").unlink()
    pairs = [
        p._replace(matches=np.c_[p.matches[:, 0], p.matches[::-1, 1]]) if p[:2] == (0, 7) else p
        for p in SCENE.pairs
    ]
    report, _ = add(save(replace(SCENE, pairs=pairs), tmp_path))
    assert [(pair.name2, pair.reason) for pair in report.rejected_pairs] == [
        ("000007.jpg", "contradicted")
    ]


def test_priors_move_the_model_unless_it_is_fixed(tmp_path):
    old = make_old(set_priors(save(SCENE, tmp_path), 10 * SCENE.centres), range(8))
    options = Options(use_prior_position=True)
    add(tmp_path, options=options)
    assert np.abs(centres_in(tmp_path / "out") - 10 * SCENE.centres).max() < 0.2
    report, new = add(tmp_path, options=options, fix_existing_frames=True)
    assert largest_move(old, new) == 0 and warned(report, "priors are not used")


def test_in_place_from_the_command_line_and_refine_only_counts(tmp_path, capsys):
    old = make_old(save(SCENE, tmp_path), range(8))
    report = refine(tmp_path, model="old")
    assert report.num_images_only_in_database == 4 and "mapper --input_path adds" in str(report)
    words = [
        "mapper",
        "--database_path",
        str(tmp_path / "database.db"),
        "--Mapper.fix_existing_images",
        "1",
    ]
    words += ["--input_path", str(tmp_path / "old"), "--output_path", str(tmp_path / "old")]
    assert main(words) == 0 and "Added               4 images" in capsys.readouterr().out
    assert largest_move(old, pycolmap.Reconstruction(tmp_path / "old")) == 0
    assert main(words) == 0 and "has no images to add" in capsys.readouterr().err


def test_a_model_that_does_not_fit_the_database_is_refused(tmp_path):
    old = make_old(save(SCENE, tmp_path), range(8))
    old.image(2).points2D[0].xy = [1.0, 1.0]
    write(old, tmp_path / "old")
    with pytest.raises(InputError, match=r"keypoints of 000001\.jpg are not those in"):
        add(tmp_path)
    write(perturb(pycolmap.Reconstruction(tmp_path / "reference"), 40.0), tmp_path / "old")
    with pytest.raises(InputError, match="its rotations are typically"):
        add(tmp_path)
    refine(tmp_path, output="old")
    with pytest.raises(InputError, match="have no position"):
        add(tmp_path)
    assert not (tmp_path / "out").exists()


def test_a_zoom_is_found_among_the_added_images(tmp_path):
    lenses = [make_camera(focal=focal) for focal in np.r_[[600] * 4, np.linspace(650, 900, 8)]]
    scene = make_scene(count=12, camera=lenses)
    make_old(save(replace(scene, cameras=[lenses[0]] * 12), tmp_path), range(4))
    report, _ = add(tmp_path, reference_path=tmp_path / "reference")
    assert report.reference.after.max_l1_deg < 0.3
