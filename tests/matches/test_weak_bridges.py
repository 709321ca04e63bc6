"""What confirms a thin pair between two parts of a capture."""

from dataclasses import replace

import numpy as np
from scenes import graph_of, make_scene

from benchmarks.ablate import with_and_without
from roba_colmap.matches.weak_bridges import reject_weak_bridges
from roba_colmap.rotations.estimate import Estimate
from roba_colmap.rotations.refinement import fit_baselines

NUM_POINTS = 1200
NUM_COMMON = 1000  # The pairs within a part match these points, and no others.


def are_joined(bridges):
    """For the even and the odd images of eight, and the range of points of each pair between."""
    points = np.random.default_rng(0).uniform([-1.5, -1.5, 8], [1.5, 1.5, 12], (NUM_POINTS, 3))
    scene = make_scene(points=points, noise_px=0.2)
    assert all(len(pixels) == NUM_POINTS for pixels in scene.keypoints)
    within = {pair[:2]: range(NUM_COMMON) for pair in scene.pairs if sum(pair[:2]) % 2 == 0}
    ranges = within | bridges
    pairs = [p._replace(matches=p.matches[ranges[p[:2]]]) for p in scene.pairs if p[:2] in ranges]
    graph = graph_of(replace(scene, pairs=pairs))
    estimate = fit_baselines(Estimate.start(graph, scene.cam_from_world))
    return not reject_weak_bridges(estimate, graph)[1].rejections


def unshared(first, count):
    return range(NUM_COMMON + first, NUM_COMMON + first + count)


def test_a_pair_is_thin_if_its_images_have_far_more_matches():
    bridges = {(0, 5): unshared(0, 70)}
    assert with_and_without("relative thickness", are_joined, bridges) == (False, True)


def test_a_lone_bridge_needs_several_points_with_third_views():
    assert are_joined({(0, 5): range(20)})
    bridges = {(0, 5): unshared(-5, 20)}
    assert with_and_without("points of a lone bridge", are_joined, bridges) == (False, True)


def test_two_ways_confirm_each_other():
    bridges = {(0, 5): unshared(0, 20), (2, 7): unshared(20, 20)}
    assert with_and_without("second way", are_joined, bridges) == (True, False)


def test_pairs_through_one_image_are_one_way():
    bridges = {(0, 5): unshared(0, 20), (0, 7): unshared(20, 20)}
    assert with_and_without("independent ways", are_joined, bridges) == (False, True)
