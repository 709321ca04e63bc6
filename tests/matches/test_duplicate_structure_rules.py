"""Each rule for duplicate structure, on a capture that needs it."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from scenes import error_of, graph_of, make_drive, make_scene, merge, refine

from benchmarks.ablate import measure, with_and_without, without
from benchmarks.captures import synthetic
from benchmarks.captures.capture_files import write_capture
from benchmarks.captures.kinds import make_capture, recipes
from roba_colmap.linalg.rotations import exp
from roba_colmap.matches.duplicate_structure import search
from roba_colmap.matches.duplicate_structure.agreement import agreeing_pairs
from roba_colmap.matches.duplicate_structure.hypothesis import Hypothesis
from roba_colmap.matches.duplicate_structure.resolve import resolve_duplicate_structure
from roba_colmap.matches.edge_weights import EdgeWeights, confirmed_by_tree
from roba_colmap.rotations.estimate import Estimate
from roba_colmap.rotations.initialization import average_rotations
from roba_colmap.rotations.refinement import fit_baselines, solve_roughly


def twin_facades(folder, share, seed):
    rng = np.random.default_rng(seed)
    return write_capture(folder, synthetic.twin_facades(rng, num_images=20, share=share))


def assert_needed(names, capture):
    assert measure(capture).is_right
    for name in names:
        with without(name):
            assert not measure(capture).is_right, name


def test_the_heaviest_tree_unfolds_twin_facades(tmp_path):
    names = "consecutive bonus", "tree hypothesis", "challenger's margin"
    assert_needed(names, twin_facades(tmp_path, share=0.6, seed=0))


@pytest.mark.slow
def test_a_model_decides_between_facades_that_are_almost_alike(tmp_path):
    twin_facades(tmp_path, share=0.9, seed=2)
    # The order of the images would else keep all poses as they are.
    with mock.patch("roba_colmap.verification.second_opinion.breaks_sequence", return_value=False):
        usual, off = with_and_without(
            "given pose bonus", lambda: refine(tmp_path, model="reference")
        )
    assert error_of(usual) < 0.1 and error_of(off) > 10.0


@pytest.mark.slow
def test_shuffled_twin_facades(tmp_path):
    _, shuffled = recipes("twin-facades", 0, {})
    names = "test of the order", "near viewpoints"
    assert_needed(names, write_capture(tmp_path, make_capture(shuffled, {})))


def test_a_tree_confirms_only_the_pairs_whose_matches_it_chains():
    scene = make_scene(count=5)
    is_false = np.array([pair[:2] == (0, 4) for pair in scene.pairs])
    np.random.default_rng(0).shuffle(scene.pairs[is_false.argmax()].matches[:, 1])
    graph = graph_of(scene)
    tree = np.flatnonzero(np.ptp(graph.pairs, axis=1) == 1)
    usual, off = with_and_without("chained pairs", confirmed_by_tree, graph, tree)
    assert np.array_equal(usual, ~is_false) and off.all()


@pytest.mark.slow
def test_a_challenger_wins_by_its_missing_matches(data):
    assert_needed(["challengers", "missing matches"], data / "scenes" / "lego")


@pytest.mark.slow
def test_a_challenger_gains_nothing_by_predicting_few_matches(data):
    assert_needed(["challenger's prior"], data / "scenes" / "fox")


@pytest.mark.slow
def test_thin_pairs_do_not_each_cost_a_solve(data):
    def num_challengers():
        with mock.patch.object(search, "_rejoined", wraps=search._rejoined) as rejoined:
            assert measure(data / "cases" / "logo").is_right
        return rejoined.call_count

    usual, off = with_and_without("thick challengers", num_challengers)
    assert usual < off


def test_points_that_many_images_match_weigh_less():
    graph = graph_of(merge(make_scene(count=2), make_scene(count=5)))

    def lone_pairs_advantage():
        per_match = EdgeWeights.of(replace(graph, capture_order=None)).of_pairs / graph.num_matches
        return per_match[0] / per_match[1:].max()

    usual, off = with_and_without("rarity", lone_pairs_advantage)
    assert usual > 5.0 and off == 1.0


def test_a_hypothesis_is_built_from_the_rarer_matches():
    graph = graph_of(make_drive(12))
    num_uses = np.bincount(graph.matched_keypoints().ravel())

    def mean_uses():
        return num_uses[EdgeWeights.of(graph).rare_graph.matched_keypoints()].max(axis=1).mean()

    usual, off = with_and_without("rarer half", mean_uses)
    assert usual < 0.97 * off


def test_a_restart_leaves_out_the_matches_that_miss_the_winner(tmp_path):
    """Wrong matches within true pairs, on a ring whose first estimate is far off."""
    scene = make_scene("ring", 12, outliers=0.1)
    graph = graph_of(scene)

    def solve(graph):
        return solve_roughly(Estimate.start(graph, average_rotations(graph)))

    def num_kept():
        turned = scene.cam_from_world.copy()
        turned[6:] = turned[6:] @ exp(np.array([0.5, 0.0, 0.0]))
        first = replace(solve(graph), rig_from_world=turned)
        return resolve_duplicate_structure(first, graph, None, solve, solve)[1].total_matches

    usual, off = with_and_without("stray matches", num_kept)
    assert 0.85 * off < usual < 0.95 * off


def loop_agrees(drift_deg):
    """A ring is built without its closing pair, and its last image is then off by this angle."""
    scene = make_scene("ring", 24)
    scene = replace(scene, pairs=[p for p in scene.pairs if p.image2 - p.image1 in (1, 2, 23)])
    graph = graph_of(scene)
    is_closing = np.ptp(graph.pairs, axis=1) == 23
    true = fit_baselines(Estimate.start(graph.select(~is_closing), scene.cam_from_world))
    hypothesis = Hypothesis.of(true, graph)

    # Each image rolls a little more than the one before it, and takes its points along.
    turns = exp(np.outer(np.linspace(0, np.radians(drift_deg), 24), [0, 0, 1]))
    image = graph.image_of_keypoints()
    centres = hypothesis.centres[image]
    xyz = centres + np.einsum("kij,kj->ki", turns[image], hypothesis.xyz - centres)
    drifted = replace(true, rig_from_world=scene.cam_from_world @ turns.mT)
    hypothesis = replace(hypothesis, estimate=drifted, xyz=xyz.astype(np.float32))
    return agreeing_pairs(graph, hypothesis)[is_closing].item()


def test_a_pair_that_closes_a_loop_may_miss_by_the_drift():
    assert with_and_without("drift", loop_agrees, 12.0) == (True, False)


def test_drift_explains_no_large_turn():
    assert with_and_without("turn of a drifted pair", loop_agrees, 25.0) == (False, True)


@pytest.mark.parametrize("overturns", [False, True])
def test_a_small_side_is_solved_with_the_whole_only_to_overturn_a_model(overturns, monkeypatch):
    monkeypatch.setattr(search, "_fits_all", lambda *_: False)
    monkeypatch.setattr(search, "_wins", lambda *_: overturns)
    scene = make_drive(40)
    graph = graph_of(scene)
    sizes = []

    def solve(graph):
        sizes.append(len(graph.pairs))
        return solve_roughly(Estimate.start(graph, average_rotations(graph)))

    right = Hypothesis.of(solve(graph), graph)
    side = np.arange(40) >= 35
    turns = exp(np.outer(side, [0.0, 0.5, 0.0]))
    moved = Hypothesis(
        replace(right.estimate, rig_from_world=right.estimate.rig_from_world @ turns),
        np.einsum("ni,nij->nj", right.centres, turns),
        right.part,
        np.einsum("ni,nij->nj", right.xyz, turns[graph.image_of_keypoints()]),
    )
    best = search.Candidate(EdgeWeights.of(graph), moved)
    crossing = np.diff(side[graph.pairs])[:, 0]
    cut = best.tree[crossing[best.tree]][0]
    found = search._rejoined(best, cut, cut, side, solve)
    assert not best.agrees[crossing].any() and found.agrees.all()
    assert sizes[1] < sizes[0] / 3 and len(sizes) == 2 + overturns
    assert np.array_equal(found.hypothesis.centres[~side], right.centres[~side]) != overturns
