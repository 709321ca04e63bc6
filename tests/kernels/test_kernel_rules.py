"""The rules that are compiled into kernels. Each test fails if its rule is taken out."""

import numpy as np
from scenes import graph_of, make_scene

from roba_colmap.kernels.triangulation import BATCH, weigh_tracks
from roba_colmap.rotations.estimate import Estimate
from roba_colmap.rotations.refinement import fit_baselines


def test_a_pair_with_a_wrong_baseline_searches_for_another():
    scene = make_scene(outliers=0.3)
    fitted = fit_baselines(Estimate.start(graph_of(scene), scene.cam_from_world))
    is_spoilt = np.arange(len(scene.pairs)) % 4 == 0
    baselines = fitted.fits.baselines
    across = np.cross(baselines[is_spoilt], [0.0, 0.0, 1.0])
    baselines[is_spoilt] = across / np.linalg.norm(across, axis=1, keepdims=True)
    fitted.fits.median_px[is_spoilt] = 50.0
    assert fit_baselines(fitted, 1).fits.median_px.max() < 2.0


def test_a_new_pairs_first_median_anticipates_its_baselines_step():
    scene = make_scene(count=12)
    start = Estimate.start(graph_of(scene), scene.cam_from_world)
    first, settled = (fit_baselines(start, count).fits.median_px for count in (1, 6))
    assert np.mean(first / settled) < 1.4  # It is 1.9 without that.


def test_a_point_behind_its_views_loses_its_weight():
    batch = np.zeros(1, BATCH).view(np.recarray)[0]
    batch.length[:] = 3
    batch.normal[5] = 0.01  # The standard deviation of the inverse distance, for 1 px of noise.
    batch.inverse_distance[:3] = 0.5, -0.005, -0.5
    weigh_tracks.py_func(batch, 1.0)
    in_front, at_infinity, behind = batch.root_weight[:3]
    assert at_infinity > 0.98 * in_front and behind < 0.02 * in_front
