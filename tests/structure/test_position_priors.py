"""Models on their position priors. No error here is measured after an alignment."""

from dataclasses import replace

import numpy as np
import pycolmap
import pytest
from priors import GPS, WGS84, as_wgs84, map_with_priors, noisy, outdoors, set_priors, warned
from rigs import CAM2_FROM_RIG, rig_scene
from scenes import (
    centre_errors,
    centres_in,
    graph_of,
    make_drive,
    make_scene,
    merge,
    refine,
    rotations_in,
    save,
    snapshot,
)

from roba_colmap import OptionError
from roba_colmap.cli.main import main
from roba_colmap.io.simulated import SimulatedPair
from roba_colmap.linalg.rotations import angles_deg, exp
from roba_colmap.matches.edge_weights import EdgeWeights

RING = outdoors(make_scene("ring", 16))
STREET = outdoors(make_drive(16), 5.0)


def errors_m(folder, centres, model="out/0"):
    return np.linalg.norm(centres_in(folder / model) - centres, axis=1)


def worst_deg(folder, scene):
    return angles_deg(rotations_in(folder / "out/0"), scene.cam_from_world).max()


def test_cartesian_priors_give_their_own_frame_and_the_far_one_is_named(tmp_path):
    truth = RING.centres + np.array([6e5, 5e6, 300.0])
    priors = noisy(truth, 0.5)
    priors[3] += 40.0
    priors[5] = np.nan
    set_priors(save(RING, tmp_path), priors)
    before = snapshot(tmp_path)["database.db"]
    report = map_with_priors(tmp_path)
    found = report.georeference
    assert errors_m(tmp_path, truth).max() < 0.7 and worst_deg(tmp_path, RING) < 0.5
    assert (found.far_off, found.num_used, found.origin) == (["000003.jpg"], 14, None)
    assert report.images[3].prior_residual_m == pytest.approx(69.3, abs=2)
    assert report.images[5].prior_residual_m is None and report.models[0].left_open == []
    assert report.change_deg.max < 1 and report.reprojection_error_px.after < 0.7
    assert len(report.warnings) == 1 and snapshot(tmp_path)["database.db"] == before


def test_wgs84_gives_east_north_up_and_both_noises(tmp_path):
    priors = noisy(RING.centres, [0.3, 0.3, 2.0])
    priors[0] += 5e4  # The first prior is no origin if it is this wrong.
    report = map_with_priors(set_priors(save(RING, tmp_path), as_wgs84(priors), WGS84))
    found = report.georeference
    assert found.origin == pytest.approx(as_wgs84(priors)[1])
    assert errors_m(tmp_path, GPS.ellipsoid_to_enu(as_wgs84(RING.centres), *found.origin)).max() < 2
    assert 0.15 < found.horizontal_noise_m < 0.6 and 1 < found.vertical_noise_m < 4
    assert "east, north, up from 48.0" in str(report)


def test_covariances_weigh_the_priors_unless_they_are_understated(tmp_path):
    priors = noisy(RING.centres, 3.0)
    set_priors(save(RING, tmp_path), priors, covariance=9 * np.eye(3))
    report = map_with_priors(tmp_path)
    assert report.georeference.horizontal_noise_m is None and not report.warnings
    report = map_with_priors(tmp_path, prior_position_std_m=(0.001, 0.001, 0.001))
    assert warned(report, "times as far off as their covariances say")
    assert report.reprojection_error_px.after < 0.7


def drifting(tmp_path):
    """A distortion that the camera lacks changes the scale along the way."""
    scene = make_drive(60, turn_deg=90, noise_px=0.3)
    centre = np.array([500.0, 400.0])
    bent = [
        xy + 0.03 * (xy - centre) * np.sum((xy - centre) ** 2, 1)[:, None] / 600**2
        for xy in scene.keypoints
    ]
    scene = outdoors(replace(scene, keypoints=bent), 5.0)
    return set_priors(save(scene, tmp_path), noisy(scene.centres, 0.3)), scene


def test_priors_remove_drift_and_do_not_only_align(tmp_path):
    folder, scene = drifting(tmp_path)
    map_with_priors(folder, use_prior_position=False, refine_intrinsics=False)
    aligned_m = np.median(centre_errors(folder / "out/0", scene.centres))
    map_with_priors(folder, refine_intrinsics=False)
    assert np.median(errors_m(folder, scene.centres)) < aligned_m / 3
    refine(
        folder,
        stop_after="triangulation",
        use_prior_position=True,
        refine_intrinsics=False,
        output="own",
    )
    assert np.median(errors_m(folder, scene.centres, "own")) < aligned_m / 3


def test_parts_that_no_match_joins_share_a_model_if_priors_fix_them(tmp_path):
    small = outdoors(make_scene("ring", 12, seed=1), 4.0, 300.0)
    scene = merge(RING, small, make_scene(seed=2))
    report = map_with_priors(set_priors(save(scene, tmp_path), noisy(scene.centres[:28], 0.1)))
    assert [model.num_images for model in report.models] == [28, 8]
    assert errors_m(tmp_path, scene.centres[:28]).max() < 0.3
    assert "position" in report.models[1].left_open and warned(
        report, "model 1 open, as it has none"
    )


def test_priors_part_two_places_that_look_the_same(tmp_path):
    one = outdoors(make_scene(), 2.0)
    scene = merge(one, replace(one, centres=one.centres + np.array([200.0, 0.0, 0.0])))
    false = [SimulatedPair(p.image1, p.image2 + 8, p.matches) for p in one.pairs]
    scene = replace(scene, pairs=scene.pairs + false)
    report = map_with_priors(set_priors(save(scene, tmp_path), noisy(scene.centres, 0.05)))
    assert [pair.reason for pair in report.rejected_pairs] == ["distant"] * len(false)
    assert warned(report, f"{len(false)} pairs are rejected") and not warned(report, "the gap")
    assert errors_m(tmp_path, scene.centres).max() < 0.2


def test_a_jump_of_the_priors_does_not_cut_a_sequence(tmp_path):
    scene = outdoors(make_drive(40, turn_deg=90, reach=3), 2.0)
    priors = noisy(scene.centres, 0.1)
    priors[28:] += 300.0
    report = map_with_priors(set_priors(save(scene, tmp_path), priors))
    assert not report.rejected_pairs and len(report.georeference.far_off) == 12
    assert errors_m(tmp_path, scene.centres).max() < 1


def test_pairs_far_apart_lose_trust_but_not_those_of_one_wrong_prior():
    scene = make_drive(24)
    false = SimulatedPair(2, 20, scene.pairs[0].matches[:1])
    graph = graph_of(replace(scene, pairs=[*scene.pairs, false]))
    positions_m = scene.centres.copy()
    positions_m[10] += 50.0
    ratios = (
        EdgeWeights.of(replace(graph, positions_m=positions_m)).of_pairs
        / EdgeWeights.of(graph).of_pairs
    )
    assert ratios[-1] < 0.5 and np.all(ratios[:-1] == 1)


def test_priors_of_another_shape_get_the_blame_if_the_matches_confirm_the_model(tmp_path):
    report = map_with_priors(set_priors(save(RING, tmp_path), RING.centres * [1.0, 0.4, 1.0]))
    assert warned(report, "so the priors are stale or belong to other images")
    assert not any(image.doubtful for image in report.images)


def test_a_frame_that_drifting_priors_hardly_fix_is_open(tmp_path):
    drift_m = np.cumsum(np.random.default_rng(0).normal(0, 15.0, (16, 3)), axis=0)
    report = map_with_priors(set_priors(save(RING, tmp_path), RING.centres + drift_m))
    assert report.georeference.uncertainty_deg > 10 and report.is_sound
    assert {"tilt", "heading"} <= set(report.models[0].left_open)


@pytest.mark.slow
def test_the_frames_uncertainty_covers_errors_that_last(tmp_path):
    rng = np.random.default_rng(0)
    ratios = []
    for number in range(8):
        folder = save(RING, tmp_path / str(number))
        set_priors(folder, RING.centres + np.cumsum(rng.normal(size=(16, 3)), axis=0))
        uncertainty_deg = map_with_priors(folder).georeference.uncertainty_deg
        ratios.append(worst_deg(folder, RING) / uncertainty_deg)
    assert max(ratios) < 3 and np.median(ratios) > 0.3


@pytest.mark.parametrize("jump_m", [0.0, 4.0, 12.0])
def test_the_frames_uncertainty_covers_the_tilt_from_a_jump_in_altitude(jump_m, tmp_path):
    scene = outdoors(make_scene("ring", 40), 5.0)
    priors = noisy(scene.centres, 0.2)
    priors[20:, 2] += jump_m
    report = map_with_priors(set_priors(save(scene, tmp_path), priors))
    error_deg = np.median(angles_deg(rotations_in(tmp_path / "out/0"), scene.cam_from_world))
    assert (error_deg > 1.0) == bool(jump_m)
    assert error_deg <= 1.5 * report.georeference.uncertainty_deg <= max(4 * error_deg, 0.5)


@pytest.mark.parametrize("rows", [slice(None), [0, 15]])
def test_a_line_leaves_the_roll_open_and_upright_images_stand_in(rows, tmp_path):
    priors = np.full((16, 3), np.nan)
    priors[rows] = as_wgs84(noisy(STREET.centres, 0.3))[rows]
    report = map_with_priors(set_priors(save(STREET, tmp_path), priors, WGS84))
    assert report.models[0].left_open == ["roll"] and warned(report, "roll about the path")
    assert errors_m(tmp_path, STREET.centres - STREET.centres[0]).max() < 1.5
    assert worst_deg(tmp_path, STREET) < 2


def test_gravity_fixes_the_roll_about_a_line(tmp_path):
    banked = replace(STREET, cam_from_world=STREET.cam_from_world @ exp(np.array([0.0, 0.5, 0.0])))
    priors = as_wgs84(noisy(STREET.centres, 0.3))
    set_priors(save(banked, tmp_path), priors, WGS84, gravity=-banked.cam_from_world[:, :, 2])
    report = map_with_priors(tmp_path, use_gravity=True)
    assert report.models[0].left_open == [] and worst_deg(tmp_path, banked) < 1


@pytest.mark.parametrize(("count", "sigma_m"), [(1, 0.0), (16, 0.0), (16, 3.0)])
def test_one_spot_fixes_only_the_position(count, sigma_m, tmp_path):
    spot = np.array([100.0, 200.0, 30.0])
    set_priors(save(RING, tmp_path), noisy(np.tile(spot, (count, 1)), sigma_m))
    report = map_with_priors(tmp_path)
    assert report.models[0].left_open == ["scale", "tilt", "heading"] and warned(report, "one spot")
    assert errors_m(tmp_path, spot).max() < 12 and report.reprojection_error_px.after < 0.7


@pytest.mark.parametrize("known", [True, False])
def test_a_rig_keeps_known_offsets_and_gets_unknown_ones_in_metres(known, tmp_path):
    scene = rig_scene(tmp_path, known)
    stretch = 1.02 if known else 1.0  # The rig knows the scale better than these priors do.
    report = map_with_priors(set_priors(tmp_path, noisy(stretch * scene.centres, 0.01)))
    camera = pycolmap.sensor_t(pycolmap.SensorType.CAMERA, 2)
    offset = pycolmap.Reconstruction(tmp_path / "out/0").rig(1).sensor_from_rig(camera).translation
    assert offset == pytest.approx(CAM2_FROM_RIG.translation, abs=1e-12 if known else 0.02)
    assert errors_m(tmp_path, scene.centres).max() < 0.06
    assert report.reprojection_error_px.after < 0.7


def test_refine_moves_a_model_onto_the_priors(work):
    truth = 3.0 * centres_in(work / "reference") + 50.0
    set_priors(work, truth)
    refine(work, model="model", stop_after="triangulation", use_prior_position=True)
    assert errors_m(work, truth, "out").max() < 0.05
    with pytest.raises(OptionError, match="needs positions"):
        refine(work, use_prior_position=True)
    with pytest.raises(OptionError, match="needs a database"):
        refine(
            work, database=None, model="model", stop_after="triangulation", use_prior_position=True
        )


def test_the_summary_mentions_unused_priors_and_pose_prior_mapper_uses_them(work, capsys):
    paths = ["--database_path", str(work / "database.db"), "--output_path", str(work / "out")]
    assert main(["mapper", *paths]) == 0 and "priors" not in capsys.readouterr().out
    truth = 10 * centres_in(work / "reference")
    set_priors(work, truth)
    assert main(["mapper", *paths]) == 0
    assert "8 not used; --use_prior_position 1" in capsys.readouterr().out
    flags = "--overwrite_priors_covariance 1 --prior_position_std_z 2 --prior_position_loss_scale 7"
    assert main(["pose_prior_mapper", *paths, *flags.split()]) == 0
    assert errors_m(work, truth).max() < 0.2
    assert '"prior_position_std_m": [1.0, 1.0, 2.0]' in (work / "out/report.json").read_text()
    assert main(["pose_prior_mapper", *paths, "--prior_position_std_z", "2"]) == 0
    assert "no effect on this mapper: --prior_position_std_z" in capsys.readouterr().err


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_a_right_model_does_not_follow_a_wandering_receiver(seed, tmp_path):
    scene = outdoors(make_drive(100, turn_deg=90, noise_px=0.3, density=12), 5.0)
    steps = np.random.default_rng(seed).normal(0, 1.0, (110, 3))
    wander = sum(steps[start : start + 100] for start in range(10)) / 2
    folder = set_priors(save(scene, tmp_path), scene.centres + wander)
    map_with_priors(folder)
    assert np.median(centre_errors(folder / "out/0", scene.centres)) < 0.2 * wander.std()
