"""Each limit of what a real capture gives, from both sides."""

from dataclasses import replace

import numpy as np
import pycolmap
import pytest
from scenes import make_camera, make_scene, save
from solved_scenes import doubted, exact_model

from roba_colmap import check
from roba_colmap.io.simulated import write_truth
from roba_colmap.verification.plausibility import check_plausibility

ROW = [[x, 0.0, 0.0] for x in np.linspace(-2, 2, 40)]


@pytest.mark.parametrize(
    ("name", "usual", "odd"),
    [
        ("SIMPLE_PINHOLE", [160, 500, 400], [110, 500, 400]),
        ("SIMPLE_RADIAL_FISHEYE", [180, 500, 400, 0], [150, 500, 400, 0]),
        ("SIMPLE_RADIAL", [600, 500, 400, 0.1], [600, 500, 400, 0.17]),
        ("RADIAL", [600, 500, 400, -0.3, 0.1], [600, 500, 400, 0.0, 0.15]),
        ("PINHOLE", [600, 630, 500, 400], [600, 690, 500, 400]),
        ("SIMPLE_PINHOLE", [600, 20, 400], [600, -20, 400]),
        ("SIMPLE_PINHOLE", [600, 500, 780], [600, 500, 820]),
    ],
    ids=["wide", "fisheye", "pincushion", "second term", "aspect", "left of it", "below it"],
)
def test_an_odd_lens_is_doubted_unless_it_was_measured(name, usual, odd):
    def with_odd_lens(params):
        camera = pycolmap.Camera(model=name, width=1000, height=800, params=params, camera_id=1)
        model = exact_model(ROW[:2], [[0, 1]], camera)
        return doubted(check_plausibility(model, np.array([True, False])), "nobody sells")

    assert (with_odd_lens(usual), with_odd_lens(odd)) == ([], [1])


@pytest.mark.parametrize(("database_k", "is_odd"), [(0.2, False), (0.0, True)])
def test_a_lens_counts_as_measured_if_the_database_has_it(database_k, is_odd, tmp_path):
    scene = make_scene(camera=make_camera("SIMPLE_RADIAL", extra=[database_k]))
    final = make_camera("SIMPLE_RADIAL", extra=[0.2])
    write_truth(save(scene, tmp_path) / "model", replace(scene, cameras=8 * [final]))
    result = check(tmp_path / "model", database_path=tmp_path / "database.db")
    assert ["nobody sells" in image.reason for image in result.images] == 8 * [is_odd]


def test_an_image_without_points_is_doubted():
    model = exact_model(ROW[:4], [[0, 1], [1, 3]])
    assert doubted(check_plausibility(model, np.zeros(4, bool)), "sees no point") == [2]


@pytest.mark.parametrize(
    ("distance", "num_points", "stray"), [(20, 2, [40]), (8, 2, []), (20, 3, []), (1e6, 0, [40])]
)
def test_a_far_centre_is_stray_unless_points_hold_it(distance, num_points, stray):
    tracks = [range(40)] + num_points * [[0, 40]]
    model = exact_model([*ROW, [0.0, 0.0, -distance]], tracks)
    assert doubted(check_plausibility(model, np.zeros(41, bool)), "far away") == stray
