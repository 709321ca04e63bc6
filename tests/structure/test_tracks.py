from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import graph_of, make_drive, make_scene

from roba_colmap.rotations.estimate import Estimate
from roba_colmap.rotations.refinement import fit_baselines
from roba_colmap.structure import tracks as sampling
from roba_colmap.structure.baselines import measure_baselines
from roba_colmap.structure.tracks import Tracks, build_tracks

GRAPH = graph_of(make_scene(count=6))


def plain_tracks(graph, is_inlier):
    """As sets of keypoints."""
    image, track = graph.image_of_keypoints(), [{i} for i in range(len(graph.bearings))]
    for pair in np.lexsort((-graph.num_matches, graph.pairs.max(axis=1))):
        rows = slice(*graph.match_ranges[pair])
        for a, b in (graph.matches[rows] + graph.keypoint_offsets[graph.pairs[pair]])[
            is_inlier[rows]
        ]:
            joined = track[a] | track[b]
            if len({image[i] for i in joined}) == len(joined):
                for i in joined:
                    track[i] = joined
    return {frozenset(each) for each in track if len(each) > 1}


@given(st.integers(0, 1000), st.floats(0.0, 0.5), st.floats(0.1, 1.0))
def test_tracks_follow_the_matches_but_hold_no_image_twice(seed, wrong_share, inlier_share):
    rng, matches = np.random.default_rng(seed), GRAPH.matches.copy()
    wrong = rng.random(len(matches)) < wrong_share
    matches[wrong, 1] = rng.integers(50, size=wrong.sum())
    graph, is_inlier = replace(GRAPH, matches=matches), rng.random(len(matches)) < inlier_share
    graph = graph.with_inlier_mask(is_inlier)
    tracks = build_tracks(graph)
    found = np.split(tracks.keypoint, np.cumsum(tracks.lengths)[:-1])
    assert {frozenset(each.tolist()) for each in found} == plain_tracks(graph, is_inlier)


def test_the_chosen_tracks_leave_no_cut_bare(monkeypatch):
    monkeypatch.setattr(sampling, "TRACK_BUDGET", 0)
    first = np.random.default_rng(0).choice([0, 1, 2, 6, 7], 20_000)
    first[:7] = 4  # The only tracks from image 4 to image 6.
    views = (first[:, None] + range(3)).ravel()
    chosen = Tracks.of(np.full(20_000, 3), views, np.arange(60_000)).sample(10)
    assert np.array_equal(chosen.keypoint[:21], range(21)) and len(chosen) < 2000
    assert np.delete(np.bincount(chosen.view), 5).min() >= sampling._MIN_TRACKS


def test_long_tracks_keep_few_views_and_still_cross_every_cut(monkeypatch):
    monkeypatch.setattr(sampling, "TRACK_BUDGET", 0)
    rng = np.random.default_rng(0)
    first = rng.integers(-100, 300, (6000, 1))
    seen = (np.abs(np.arange(300) - first - 50) < 50) & (rng.random((6000, 300)) < 0.8)
    seen = seen[seen.sum(axis=1) > 1]
    track, views = np.nonzero(seen)
    chosen = Tracks.of(seen.sum(axis=1), views, np.arange(len(views))).sample(300)
    kept = np.zeros_like(seen)
    kept[track[chosen.keypoint], chosen.view] = True
    assert kept.sum() < 0.5 * seen[kept.any(axis=1)].sum()
    for side in (*np.tri(299, 300, dtype=bool)[::20], *np.eye(300, dtype=bool)[::20]):
        assert (
            np.sum(kept[:, side].any(axis=1) & kept[:, ~side].any(axis=1)) >= sampling._MIN_TRACKS
        )


@pytest.mark.parametrize("scene", [make_scene(), make_drive(20)], ids=["arc", "straight"])
def test_baselines_get_their_signs_and_lengths(scene):
    graph = graph_of(scene)
    fits = fit_baselines(Estimate.start(graph, scene.cam_from_world)).fits
    vectors = measure_baselines(graph, scene.cam_from_world, fits.baselines, 0.3).vectors
    truth = np.diff(scene.centres[graph.pairs], axis=1)[:, 0]
    vectors *= np.sum(truth**2) / np.sum(truth * vectors)
    assert (np.linalg.norm(vectors - truth, axis=1) / np.linalg.norm(truth, axis=1)).max() < 0.05
