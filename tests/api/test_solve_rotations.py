"""The array-level interface, and through it each method's convergence."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import error_deg, make_scene, merge, random_turns

from roba_colmap import InputError, Options, solve_rotations
from roba_colmap.evaluation.alignment import aligned_errors_deg
from roba_colmap.linalg.rotations import angles_deg, exp, log


def arrays_of(scene, angle_deg=2.0):
    start = scene.cam_from_world @ random_turns(
        np.random.default_rng(1), len(scene.centres), angle_deg
    )
    bearings = [
        camera.cam_ray_from_img(xy)
        for camera, xy in zip(scene.cameras, scene.keypoints, strict=True)
    ]
    return [
        start,
        [pair[:2] for pair in scene.pairs],
        bearings,
        [pair.matches for pair in scene.pairs],
    ]


@pytest.mark.parametrize("method", ["robust", "lm"])
@pytest.mark.parametrize("motion", ["arc", "ring", "panorama", "forward", "slide"])
def test_exact_data_is_solved_exactly(method, motion):
    scene = make_scene(motion, 12, noise_px=0.0)
    found = solve_rotations(*arrays_of(scene), Options(method=method))
    assert error_deg(found, scene.cam_from_world) < 1e-3


@pytest.mark.parametrize("method", ["robust", "lm", "adam"])
def test_rotations_near_180_degrees(method):
    scene = make_scene()
    start, *rest = arrays_of(scene, 1.0)
    flip = start[0].T @ exp(np.array([0.0, 0.0, np.pi]))
    # The paper's approximate gradient needs similar rotation vectors, which 180° tears apart.
    options = Options(method=method, adam_approximate_gradient=method != "adam")
    assert error_deg(solve_rotations(start @ flip, *rest, options), scene.cam_from_world) < 0.15


def test_only_the_robust_method_survives_outliers():
    scene = make_scene(outliers=0.25)
    assert error_deg(solve_rotations(*arrays_of(scene)), scene.cam_from_world) < 0.05
    assert (
        error_deg(solve_rotations(*arrays_of(scene), Options(method="lm")), scene.cam_from_world)
        > 0.5
    )


def test_pairs_that_the_start_condemns_come_back():
    scene = make_scene()
    start, *rest = arrays_of(scene, 0.05)
    start[5:] = start[5:] @ exp(np.radians([8.0, 8.0, 5.0]))
    assert error_deg(solve_rotations(start, *rest), scene.cam_from_world) < 0.05


@pytest.mark.parametrize("method", ["robust", "lm", "adam"])
def test_each_component_keeps_its_gauge(method):
    scene = merge(make_scene(), make_scene(count=5, seed=1), make_scene(count=1))
    arrays = arrays_of(scene, 0.5)
    found = solve_rotations(*arrays, Options(method=method))
    for part in (slice(0, 8), slice(8, 13)):
        assert error_deg(found[part], scene.cam_from_world[part]) < (
            0.3 if method == "adam" else 0.1
        )
        assert angles_deg(found[part], arrays[0][part]).mean() == pytest.approx(
            error_deg(found[part], arrays[0][part])
        )
    assert np.allclose(found[13], arrays[0][13], atol=1e-14)


@pytest.mark.parametrize("method", ["robust", "lm", "adam"])
def test_threads_do_not_change_the_result(method):
    arrays = arrays_of(make_scene(count=45, outliers=0.02))
    one, two = (solve_rotations(*arrays, Options(method=method, num_threads=n)) for n in (1, 2))
    assert np.array_equal(one, two)


def test_nan_bearings_are_ignored_and_the_arguments_unchanged():
    scene = make_scene()
    arrays = arrays_of(scene)
    arrays[2][0][::3] = np.nan
    arrays[2][1][::4] = 0.0
    before = [matches.copy() for matches in arrays[3]]
    assert error_deg(solve_rotations(*arrays), scene.cam_from_world) < 0.05
    assert all(map(np.array_equal, before, arrays[3]))


@pytest.mark.parametrize(
    ("position", "damage", "message"),
    [
        (0, lambda rotations: 2 * rotations, "rotation matrices"),
        (0, lambda rotations: rotations[:, 0], "shape"),
        (1, lambda pairs: np.array(pairs) + 1, "indices from 0 to 7"),
        (1, lambda pairs: np.array(pairs) + 0.5, "int64"),
        (2, lambda bearings: bearings[1:], "bearings for each image"),
        (3, lambda matches: [m - 1 for m in matches], "out of range"),
        (3, lambda matches: [m[:3] for m in matches], "min_num_matches"),
    ],
)
def test_bad_arrays(position, damage, message):
    arrays = arrays_of(make_scene())
    arrays[position] = damage(arrays[position])
    with pytest.raises(InputError, match=message):
        solve_rotations(*arrays)


angles = st.one_of(st.floats(0, 1e-6), st.floats(0, np.pi), st.floats(np.pi - 1e-6, np.pi))


@given(angles, st.integers(0, 1000))
def test_log_holds_at_0_and_180_degrees(angle, seed):
    rotations = random_turns(np.random.default_rng(seed), 3, np.degrees(angle))
    assert np.allclose(exp(log(rotations)), rotations, atol=1e-12)


@given(angles, st.integers(0, 1000))
def test_alignments_ignore_the_world_frame(angle, seed):
    rng = np.random.default_rng(seed)
    reference = exp(rng.normal(size=(7, 3)))
    rotations = reference @ random_turns(rng, 1, np.degrees(angle))
    rotations[0] = random_turns(rng, 1, 7.0)[0] @ rotations[0]
    assert np.allclose(
        aligned_errors_deg(rotations, reference, 1), [7, 0, 0, 0, 0, 0, 0], atol=1e-5
    )
    assert np.allclose(
        aligned_errors_deg(rotations, reference, 2), [6, 1, 1, 1, 1, 1, 1], atol=1e-5
    )
