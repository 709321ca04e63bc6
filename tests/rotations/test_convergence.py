"""When the last solve stops."""

from scenes import graph_of, make_scene

from roba_colmap.linalg.rotations import angles_deg
from roba_colmap.rotations.estimate import Estimate
from roba_colmap.rotations.refinement import iterate, solve_to_convergence


def test_a_large_scene_stops_much_nearer_to_the_minimum_than_that_is_to_the_truth(monkeypatch):
    monkeypatch.setattr("roba_colmap.rotations.refinement._MAX_SMALL_MATCHES", 0)
    scene = make_scene("arc", 30, outliers=0.05)
    start = Estimate.start(graph_of(scene), scene.cam_from_world)
    minimum = iterate(start, 30, tolerance=0.0).rig_from_world
    left_deg = angles_deg(solve_to_convergence(start).rig_from_world, minimum).mean()
    assert left_deg < 0.25 * angles_deg(minimum, scene.cam_from_world).mean()
