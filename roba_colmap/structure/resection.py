"""Register the images that were left out against the finished points."""

from dataclasses import replace

import numpy as np

from ..io.absolute_pose import MIN_POSE_INLIERS, resect
from ..scene.constraints import Constraints
from ..scene.diagnostics import Diagnostics
from ..scene.reconstruction import Reconstruction
from ..scene.view_graph import ViewGraph


def register_left_out(
    matched: ViewGraph,
    graph: ViewGraph,
    models: list[Reconstruction],
    constraints: Constraints,
    diagnostics: Diagnostics,
) -> tuple[list[Reconstruction], Diagnostics]:
    """All of an image's matches then have one vote together, also those of inconsistent pairs.

    `matched` has all pairs, and `graph` the reasons for which some are false.
    """
    largest = models[0]
    if constraints.start or not largest.has_tracks:
        return models, diagnostics
    is_alone = largest.rigs.is_alone[largest.rigs.mount_of_image]
    is_out = is_alone & ~np.any([model.registered for model in models], axis=0)
    pairs = is_out[matched.pairs].any(axis=1) & largest.registered[matched.pairs].any(axis=1)
    if not pairs.any():
        return models, diagnostics
    pairs &= ~matched.are_among(graph.rejected("contradicted", "distant"))
    model = _with_resected(largest, matched.select(pairs))
    is_guess = diagnostics.is_guess & ~(is_out & model.registered)
    return [model, *models[1:]], replace(diagnostics, is_guess=is_guess)


def _with_resected(model: Reconstruction, links: ViewGraph) -> Reconstruction:
    """Each of the graph's pairs has one image of the model."""
    points = model.points
    point_of_keypoint = np.full(len(links.bearings), -1)
    observed = links.keypoint_offsets[model.image_of_observation] + points.observations[:, 1]
    point_of_keypoint[observed] = points.point_of_observation
    matches = links.matched_keypoints()
    own, other = np.vstack([matches, matches[:, ::-1]]).T
    seen = np.unique(np.column_stack([own, point_of_keypoint[other]]), axis=0)
    keypoint, point = seen[seen[:, 1] >= 0].T
    image_of_row = links.image_of_keypoints()[keypoint]
    keypoint = keypoint - links.keypoint_offsets[image_of_row]

    rig_from_world, origins = model.rig_from_world.copy(), model.origins.copy()
    registered = model.registered.copy()
    kept = np.zeros(len(point), bool)
    for image in np.flatnonzero(np.bincount(image_of_row) >= MIN_POSE_INLIERS).tolist():
        rows = np.flatnonzero(image_of_row == image)
        pixels = links.keypoints[image][keypoint[rows]]
        if found := resect(model.camera_of(image), pixels, points.xyz[point[rows]]):
            frame = model.frame_of_image[image]
            rig_from_world[frame], origins[frame] = found.cam_from_world, found.centre
            registered[image] = True
            rows = rows[found.is_inlier]
            for values in (keypoint, point):  # Neither may be used twice in one image.
                rows = rows[np.unique(values[rows], return_index=True)[1]]
            kept[rows] = True

    added = np.column_stack([image_of_row, keypoint])[kept].astype(np.uint32)
    owner = np.r_[points.point_of_observation, point[kept]]
    points = replace(
        points,
        track_lengths=np.bincount(owner, minlength=len(points)),
        observations=np.vstack([points.observations, added])[np.argsort(owner, kind="stable")],
    )
    return replace(
        model, registered=registered, rig_from_world=rig_from_world, origins=origins, points=points
    )
