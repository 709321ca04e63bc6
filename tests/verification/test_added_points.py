"""The points that a resected image brings."""

from dataclasses import replace

import numpy as np
from scenes import make_scene, save
from solved_scenes import solved

from roba_colmap.structure.positions import with_points_of


def test_new_matches_give_points_and_observations_but_none_that_misses(tmp_path):
    _, result = solved(save(make_scene(count=6), tmp_path))
    (model,) = result.models
    old = model.points.keep_observations(model.image_of_observation != 5)
    old = old.keep_points((old.track_lengths > 2) & (np.arange(len(old)) < 100))
    is_moved = np.arange(len(old)) < 10  # So that their matches in image 5 pass for false ones.
    spread = np.ptp(model.centres, axis=0).max()
    old = replace(old, xyz=old.xyz + spread * is_moved[:, None] * model.cam_from_world[5, 1])
    links = result.graph.select((result.graph.pairs == 5).any(axis=1))

    found = with_points_of(links, replace(model, points=old))

    gained = found.points.track_lengths[: len(old)] - old.track_lengths
    assert not gained[is_moved].any() and gained[~is_moved].mean() > 0.5
    assert len(found.points) > len(old) + 50
    assert np.array_equal(found.centres, model.centres)
