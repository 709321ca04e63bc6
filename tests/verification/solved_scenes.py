"""What the verification is given, and what its tests keep asking of it."""

from dataclasses import replace

import numpy as np
from scenes import make_camera

from roba_colmap.io.conversion import reconstruction_of
from roba_colmap.io.read import read_for_mapping
from roba_colmap.io.simulated import SimulatedScene, truth
from roba_colmap.linalg.rotations import exp
from roba_colmap.pipeline.job import running
from roba_colmap.pipeline.reconstruct import problem_of, solve
from roba_colmap.pipeline.view_graph_step import clean_matches, view_graph_of
from roba_colmap.scene.points import Points


def solved(folder):
    """The problem of its database, and the result up to triangulation, not yet verified."""
    with running(None, "triangulation") as job:
        source, constraints = read_for_mapping(
            folder / "database.db", None, job.options, clean_matches
        )
        graph = view_graph_of(source)
        result = solve(graph, source.reconstruction, constraints, job, source)
        return problem_of(graph, constraints, job, source), result


def turned(model, images, angle_deg):
    """Each about its own centre and optical axis."""
    rotations = model.rig_from_world.copy()
    rotations[images] = exp(np.radians([[0.0, 0.0, angle_deg]])) @ rotations[images]
    return replace(model, rig_from_world=rotations)


def exact_model(centres, tracks, camera=None):
    """Cameras that look along Z, and one point before them for each list of images."""
    camera, count = camera or make_camera(), len(centres)
    centres = np.array(centres, float)
    xyz = np.random.default_rng(0).uniform([-2, -2, 8], [2, 2, 12], (len(tracks), 3))
    keypoints = [camera.img_from_cam(xyz - centre) for centre in centres]
    rotations = np.tile(np.eye(3), (count, 1, 1))
    model = reconstruction_of(truth(SimulatedScene([camera] * count, rotations, centres, [], [])))
    observations = [(image, point) for point, track in enumerate(tracks) for image in track]
    points = Points.new(xyz, np.array([*map(len, tracks)]), np.array(observations, np.uint32))
    return replace(model, keypoints=keypoints, points=points)


def doubted(doubts, words):
    """The indices of the images with a reason that has these words."""
    masks = [images for reason, images in doubts.items() if words in reason.text]
    return np.flatnonzero(np.any(masks, axis=0)).tolist()
