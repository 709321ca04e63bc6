"""Real inputs of awkward kinds."""

import pycolmap
import pytest
from scenes import refine

from roba_colmap import InputError, compare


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
