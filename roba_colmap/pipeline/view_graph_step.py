"""From the matched keypoints that were read to the view graph that the solver gets."""

from dataclasses import replace

import numpy as np

from ..calibration.freedom import with_freedom
from ..errors import InputError
from ..io.matches import Matches
from ..io.source import Source
from ..io.two_view_verification import Reverifier
from ..matches.copies import without_repeated_pairs
from ..matches.shared_keypoints import with_shared_keypoints
from ..matches.static_matches import without_static_matches
from ..options import MIN_NUM_MATCHES, Options
from ..rotations.given_poses import GivenPoses
from ..scene.constraints import Constraints
from ..scene.reconstruction import Reconstruction
from ..scene.view_graph import ViewGraph
from ..structure.continuation import reject_contradicted_pairs
from ..support.messages import natural_key
from ..support.stages import stage
from .robust_method import RobustOptions, solve_robust


def clean_matches(matches: Matches, reverifier: Reverifier) -> Matches:
    """These steps need a database's own pixels, so the readers call them."""
    return without_static_matches(with_shared_keypoints(matches), reverifier)


@stage("bearings", "Computing rays")
def view_graph_of(source: Source) -> ViewGraph:
    """In the model's own cameras. Each image is a frame, and each lens is fixed."""
    model = source.reconstruction
    matches = source.matches
    pairs = matches.pairs, matches.ranges, matches.indices
    keypoints = matches.keypoints
    if source.keypoint_cameras:
        theirs = ViewGraph.of_keypoints(*source.cameras_of_keypoints(), keypoints, *pairs)
        keypoints = _in_own_pixels(theirs, model)
    graph = ViewGraph.of_keypoints(model.cameras, model.camera_of_image, keypoints, *pairs)
    return replace(graph, label=str(source.label), capture_order=_rank_by_name(model.names))


def constrain(
    graph: ViewGraph, model: Reconstruction, constraints: Constraints, options: Options
) -> ViewGraph:
    """Give the graph what is known from outside, and only the pairs that are worth solving."""
    graph = replace(
        graph,
        lenses=with_freedom(graph.lenses, model, constraints, options),
        gravity=constraints.gravity,
        positions_m=constraints.priors.comparable_xyz if constraints.priors else None,
    )
    # The reader skips pairs with too few matches, so only static keypoints can have caused these.
    graph = graph.rejecting(np.diff(graph.match_ranges)[:, 0] < options.min_num_matches, "static")
    enough = graph.num_matches >= options.min_num_matches
    if not enough.any():
        raise InputError(
            f"{graph.label}: no pair has {options.min_num_matches} matches that its cameras can "
            "turn into rays; are the camera parameters right?"
        )
    graph = graph if enough.all() else graph.select(enough)
    if options.method == "robust":
        graph = without_repeated_pairs(graph)
    if constraints.continued:
        graph = reject_contradicted_pairs(graph, constraints.continued)
    return graph


def _in_own_pixels(graph: ViewGraph, model: Reconstruction) -> list[np.ndarray]:
    """Convert the keypoints of other cameras to the model's own, by way of their bearings.

    Mappers never store what they calibrate, so those other cameras are calibrated anew.
    """
    graph = replace(graph, lenses=replace(graph.lenses, refinable=graph.lenses.exists))
    graph = graph.select(graph.num_matches >= MIN_NUM_MATCHES)
    if len(graph.pairs):
        given = GivenPoses(model.cam_from_world, suspect=np.ones(model.num_images, bool))
        graph = solve_robust(graph, given.rig_from_world, given, RobustOptions()).graph
    bearings = np.split(graph.bearings.astype(np.float64), graph.keypoint_offsets[1:-1])
    return [
        model.camera_of(image).project(rays) if len(rays) else rays[:, :2]
        for image, rays in enumerate(bearings)
    ]


def _rank_by_name(names: list[str]) -> np.ndarray:
    keys = [*map(natural_key, names)]
    return np.argsort(sorted(range(len(keys)), key=keys.__getitem__))
