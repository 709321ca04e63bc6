import numpy as np
import pytest
from gravity import with_gravity
from scenes import make_drive, make_scene, merge, refine, rotations_in

from roba_colmap.io.conversion import read_reconstruction
from roba_colmap.linalg.rotations import angles_deg


def tilt_deg(folder, downs):
    return np.degrees(np.linalg.norm(rotations_in(folder)[:, :, 1] - downs, axis=1)).mean()


@pytest.mark.parametrize(("wrong_share", "every"), [(0.0, 1), (0.1, 1), (0.0, 2)])
def test_gravity_stops_the_tilt_from_drifting(wrong_share, every, tmp_path):
    scene = make_drive(80, reach=2, density=6, noise_px=1.5)
    downs = with_gravity(scene, tmp_path, wrong_share=wrong_share, every=every)
    without, found = (refine(tmp_path, use_gravity=use).reference.after for use in (False, True))
    assert (
        tilt_deg(tmp_path / "out", downs) < 0.25 and found.mean_l1_deg < 0.8 * without.mean_l1_deg
    )


def test_poor_readings_do_no_harm(tmp_path):
    with_gravity(make_scene(), tmp_path, noise_deg=3.0)
    without, found = (refine(tmp_path, use_gravity=use).reference.after for use in (False, True))
    assert found.mean_l1_deg < 1.05 * without.mean_l1_deg


@pytest.mark.parametrize("stop_after", ["triangulation", "bundle_adjustment"])
def test_every_model_is_level(stop_after, tmp_path):
    downs = with_gravity(merge(make_scene(), make_scene(count=5, seed=1)), tmp_path, noise_deg=0.1)
    report = refine(tmp_path, use_gravity=True, stop_after=stop_after)
    assert (
        tilt_deg(tmp_path / "out", downs[:8]) < 0.15 > tilt_deg(tmp_path / "out" / "1", downs[8:])
    )
    assert report.reprojection_error_px.after < 0.7


def test_a_model_keeps_its_own_frame(tmp_path):
    scene = make_scene()
    with_gravity(scene, tmp_path)
    refine(tmp_path, model="reference", use_gravity=True, stop_after="bundle_adjustment")
    assert angles_deg(rotations_in(tmp_path / "out"), scene.cam_from_world).max() < 0.1


def test_bundle_adjustment_brings_back_no_tilt_of_a_real_drive(data, tmp_path):
    case = data / "cases" / "drive-with-gravity"
    refine(case, output=tmp_path, use_gravity=True, stop_after="bundle_adjustment")
    truth = read_reconstruction(case / "reference").cam_from_world
    down = truth[:, 1].mean(axis=0)
    assert tilt_deg(tmp_path, truth @ (down / np.linalg.norm(down))) < 0.3
