"""Whole jobs on captures with false matches, weak bridges and odd pairs."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pycolmap
import pytest
from scenes import centres_in, difference_deg, make_scene, refine, save

from benchmarks.captures import false_matches, odd_pairs, subsets, synthetic
from benchmarks.captures.capture_files import read_capture, write_capture
from benchmarks.captures.judge import Outcome, judge
from roba_colmap import InputError, compare, mapper


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def walk(rng, count=16):
    """Along a wall, with no false pair."""
    return synthetic.repeated_bay(rng, share=0.0).select(range(count))


def map_rightly(capture, folder):
    write_capture(folder, capture)
    report = mapper(database_path=folder / "database.db", output_path=folder / "sparse")
    verdict = judge(folder / "sparse", folder / "reference")
    assert verdict.outcome is Outcome.RIGHT, verdict.reason
    for each in report.models:
        model = pycolmap.Reconstruction(folder / "sparse" / each.folder)
        assert np.isfinite([point.xyz for point in model.points3D.values()]).all()
        assert np.isfinite(centres_in(folder / "sparse" / each.folder)).all()
    return report


def reasons(report):
    return {pair.reason for pair in report.rejected_pairs}


def doubtful(report):
    return [image.name for image in report.images if image.doubtful]


def test_a_clean_walk_has_no_doubt_and_no_rejected_pair(rng, tmp_path):
    report = map_rightly(walk(rng), tmp_path)
    assert report.warnings == [] and not doubtful(report) and not reasons(report)


def test_a_turntables_background_is_masked(rng, tmp_path):
    report = map_rightly(synthetic.turntable(rng, num_images=20), tmp_path)
    assert "stay put in the frame" in report.warnings[0]
    assert "static" in reasons(report) and not doubtful(report)


def test_a_logo_is_masked(rng, tmp_path):
    report = map_rightly(false_matches.overlay(rng, walk(rng), window=None), tmp_path)
    assert "stay put in the frame" in report.warnings[0]


def test_a_camera_that_stands_still_keeps_its_matches(rng, tmp_path):
    capture = synthetic.pause(rng, num_walking=14, num_standing=10, window=4)
    report = map_rightly(capture, tmp_path)
    assert report.models[0].num_images == 24 and "static" not in reasons(report)


@pytest.mark.parametrize("make", [synthetic.twin_facades, synthetic.repeated_bay])
@pytest.mark.slow
def test_duplicate_structure_needs_no_capture_order(make, rng, tmp_path):
    capture = subsets.shuffle(rng, make(rng))
    report = map_rightly(capture, tmp_path)
    centres = {photo.name: photo.centre for photo in capture.photos}
    gaps = [
        np.linalg.norm(centres[pair.name1] - centres[pair.name2])
        for pair in report.rejected_pairs
        if pair.reason == "contradicted"
    ]
    assert len(gaps) > 10 and np.median(gaps) > 12.0  # The duplicates are further apart than that.


@pytest.mark.parametrize("join", [false_matches.shared_poster, false_matches.look_alikes])
def test_unrelated_scenes_stay_apart_and_the_pair_is_named(join, rng, tmp_path):
    report = map_rightly(join(rng, walk(rng, 10), walk(rng, 10), num_pairs=1), tmp_path)
    assert [model.num_images for model in report.models] == [10, 10]
    (pair,) = (pair for pair in report.rejected_pairs if pair.name1[0] != pair.name2[0])
    (warning,) = (text for text in report.warnings if "would close the gap" in text)
    assert pair.name1 in warning and pair.name2 in warning


def test_views_that_share_a_centre(rng, tmp_path):
    map_rightly(synthetic.cube_faces(rng, num_stops=5, num_faces=8), tmp_path)


@pytest.mark.parametrize("noise_px", [0.0, 0.3])
def test_copies_get_their_originals_pose(noise_px, rng, tmp_path):
    source = read_capture(write_capture(tmp_path / "source", walk(rng, 12)))
    capture = odd_pairs.duplicates(rng, source, num_copies=4, noise_px=noise_px)
    report = map_rightly(capture, tmp_path / "copies")
    assert report.models[0].num_images == len(capture.photos) > 12


def test_pairwise_keypoints_become_long_tracks(rng, tmp_path):
    map_rightly(odd_pairs.pairwise_keypoints(rng, walk(rng)), tmp_path)
    assert pycolmap.Reconstruction(tmp_path / "sparse/0").compute_mean_track_length() > 2.5


def test_a_good_model_outweighs_false_pairs(rng, tmp_path):
    write_capture(tmp_path, synthetic.twin_facades(rng, num_images=16, share=0.6))
    refine(tmp_path, model="reference", stop_after="triangulation")
    assert difference_deg(tmp_path / "out", tmp_path / "reference") < 0.5
    positions = compare(tmp_path / "out", tmp_path / "reference").positions
    assert positions.max < 0.01 * positions.spread


def test_two_images_with_a_thin_pair_are_doubtful(tmp_path):
    scene = make_scene(count=2)
    (pair,) = scene.pairs
    save(replace(scene, pairs=[pair._replace(matches=pair.matches[:18])]), tmp_path)
    report = refine(tmp_path, stop_after="triangulation")
    assert doubtful(report) == ["000000.jpg", "000001.jpg"]
    assert any("000000.jpg" in text and "doubtful" in text for text in report.warnings)


def test_a_baseline_too_short_for_any_point_counts_as_none(tmp_path):
    """The rays meet, but at too small an angle for a point."""
    poses = np.tile(np.eye(3), (4, 1, 1)), np.outer(range(4), [0.015, 0, 0])
    save(make_scene(count=4, poses=poses, noise_px=0.01), tmp_path)
    report = mapper(database_path=tmp_path / "database.db", output_path=tmp_path / "sparse")
    assert report.models[0].num_points == 0 and "no points were triangulated" in report.warnings[0]


def test_a_result_without_points_is_an_error(work):
    with (
        mock.patch("roba_colmap.structure.positions.MIN_PARALLAX_RAD", np.pi),
        pytest.raises(InputError, match="no point could be triangulated"),
    ):
        mapper(database_path=work / "database.db", output_path=work / "sparse")
    assert not list(work.glob("sparse/*"))


def test_no_second_try_folds_a_right_walk_around_twin_facades(tmp_path):
    """Their false pairs are the strongest ones, so only the order of the images tells."""
    capture = synthetic.twin_facades(np.random.default_rng(0), num_images=20, share=0.6)
    write_capture(tmp_path, capture)
    mapper(database_path=tmp_path / "database.db", output_path=tmp_path / "sparse")
    assert difference_deg(tmp_path / "sparse/0", tmp_path / "reference") < 0.5
    refine(tmp_path, model="sparse/0", stop_after="triangulation")
    assert difference_deg(tmp_path / "out", tmp_path / "reference") < 0.5
