"""Real inputs of awkward kinds."""

import numpy as np
import pycolmap
import pytest
from scenes import centres_in, refine, rotations_in

from roba_colmap import InputError, compare
from roba_colmap.linalg.rotations import angles_deg


@pytest.fixture
def run(data, tmp_path):
    def run(case, scene=None, **arguments):
        database = scene and data / "scenes" / scene / "database.db"
        arguments.setdefault("stop_after", "triangulation")
        return refine(tmp_path, model=data / "cases" / case, database=database, **arguments)

    return run


def test_one_view_point(run):
    report = run("one-view-point", stop_after="bundle_adjustment")
    assert "1 points that fewer than two images see are dropped" in report.warnings
    assert report.models[0].num_points == 771 and report.reprojection_error_px.after < 0.6


def test_feature_numbers(run):
    report = run("feature-numbers")
    assert (report.models[0].num_images, report.models[0].num_points) == (11, 772)
    assert "taken from images.txt" in report.warnings[0]
    assert report.reprojection_error_px.after < 0.6


def test_network_export(run, data):
    reference = data / "scenes/fountain-P11/reference"
    report = run(
        "network-export", "fountain-P11-guessed", refine_intrinsics=True, reference_path=reference
    )
    assert report.reference.after.mean_l1_deg < 0.25 and report.models[0].num_points > 4000


def test_network_export_is_told_of_its_intrinsics(run):
    assert "--refine_intrinsics 1" in run("network-export", "fountain-P11-guessed").warnings[-1]


@pytest.mark.parametrize(
    ("case", "num_replaced"), [("flipped-view", 1), ("identity-rotations", 11), ("heading-bias", 0)]
)
def test_bad_rotations_with_good_centres(case, num_replaced, run, data, tmp_path):
    reference, out = data / "scenes/fountain-P11/reference", tmp_path / "out"
    report = run(case, "fountain-P11", reference_path=reference)
    assert report.reference.after.mean_l1_deg < 0.026
    assert sum(image.replaced for image in report.images) == num_replaced
    assert angles_deg(rotations_in(out), rotations_in(reference)).max() < 0.2
    assert np.linalg.norm(centres_in(out) - centres_in(reference), axis=1).max() < 0.03


def test_random_start(data, tmp_path):
    case = data / "cases/random-start"
    assert refine(case, output=tmp_path, stop_after="triangulation").models[0].num_images >= 52
    positions = compare(tmp_path, case / "reference").positions
    assert positions.median < 0.05 * positions.spread


def test_portrait(run, data, tmp_path):
    run("portrait", "fountain-P11")
    assert compare(tmp_path / "out", data / "cases/portrait").mean_l1_deg < 0.03
    written, given = map(pycolmap.Reconstruction, (tmp_path / "out", data / "cases/portrait"))
    assert written.camera(1) == given.camera(1)


@pytest.mark.parametrize("scene", [None, "fountain-P11"])
def test_rescaled_cameras(scene, run):
    with pytest.raises(InputError, match="factor of 2,"):
        run("rescaled-cameras", scene)


def test_points_behind(run, tmp_path):
    error_px = run("points-behind").reprojection_error_px.after
    model = pycolmap.Reconstruction(tmp_path / "out")
    model.update_point_3d_errors()
    assert model.compute_mean_reprojection_error() == pytest.approx(error_px) and error_px < 1.5


@pytest.mark.parametrize("scene", ["Herz-Jesus-P8", "entry-P10"])
def test_the_database_of_another_scene(scene, run):
    with pytest.raises(InputError, match="contradict the model's tracks"):
        run("one-view-point", scene)
