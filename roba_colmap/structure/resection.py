"""Register the images that were left out against the finished points."""

from dataclasses import replace

import numpy as np

from ..io.absolute_pose import MIN_POSE_INLIERS, Sightings, resect
from ..scene.constraints import Constraints
from ..scene.diagnostics import Diagnostics
from ..scene.observations import keypoint_of_observations
from ..scene.reconstruction import Reconstruction
from ..scene.view_graph import ViewGraph
from .parts import without_images
from .positions import with_points_of


def without_resected(graph: ViewGraph, constraints: Constraints) -> ViewGraph:
    """The solver gets no pair of the images that are to be left out."""
    if constraints.resected is None:
        return graph
    return graph.select(~constraints.resected[graph.pairs].any(axis=1))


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
    if constraints.start:
        return models, diagnostics
    is_out = ~np.any([model.registered for model in models], axis=0)
    if not is_out.any():
        return models, diagnostics
    is_false = matched.are_among(graph.rejected("contradicted", "distant"))
    links = replace(
        matched.select(~is_false),
        bearings=graph.bearings,
        lenses=graph.lenses,
        camera_of_image=graph.camera_of_image,
    )
    model = _with_resected(largest, links, is_out)
    own = is_out[links.pairs].any(axis=1) & model.registered[links.pairs].all(axis=1)
    model = with_points_of(links.select(own), model)
    is_guess = diagnostics.is_guess & ~(is_out & model.registered)
    return [model, *models[1:]], replace(diagnostics, is_guess=is_guess)


def resected_anew(matched: ViewGraph, model: Reconstruction, images: np.ndarray) -> Reconstruction:
    """Those in a mask stand where the points of its other images put them, or are left out."""
    return _with_resected(without_images(model, images), matched, images)


def _with_resected(model: Reconstruction, matched: ViewGraph, images: np.ndarray) -> Reconstruction:
    """With those of the images in a mask whose frames find a pose."""
    ends = matched.pairs
    links = matched.select(images[ends].any(axis=1) & model.registered[ends].any(axis=1))
    points = model.points
    if not (len(links.pairs) and model.has_tracks):
        return model
    point_of_keypoint = np.full(len(links.bearings), -1)
    observed = keypoint_of_observations(model, links.keypoint_offsets)
    point_of_keypoint[observed] = points.point_of_observation
    matches = links.matched_keypoints()
    own, other = np.vstack([matches, matches[:, ::-1]]).T
    seen = np.unique(np.column_stack([own, point_of_keypoint[other]]), axis=0)
    keypoint, point = seen[seen[:, 1] >= 0].T
    image_of_row = links.image_of_keypoints()[keypoint]
    keypoint = keypoint - links.keypoint_offsets[image_of_row]

    rigs = model.rigs

    def sightings(image: int) -> Sightings:
        mount, rows = rigs.mount_of_image[image], image_of_row == image
        seen = links.keypoints[image][keypoint[rows]], points.xyz[point[rows]]
        return Sightings(
            model.camera_of(image), rigs.cam_from_rig[mount], rigs.offsets[mount], *seen
        )

    rig_from_world, origins = model.rig_from_world.copy(), model.origins.copy()
    registered = model.registered.copy()
    kept = np.zeros(len(point), bool)
    frame_of_row = rigs.frame_of_image[image_of_row]
    for frame in np.flatnonzero(np.bincount(frame_of_row) >= MIN_POSE_INLIERS).tolist():
        rows = np.flatnonzero(frame_of_row == frame)
        if found := resect([*map(sightings, np.unique(image_of_row[rows]).tolist())]):
            rig_from_world[frame], origins[frame] = found.rig_from_world, found.origin
            registered |= rigs.frame_of_image == frame
            rows = rows[found.is_inlier]
            for values in (keypoint, point):  # Neither may be used twice in one image.
                keys = np.column_stack([image_of_row[rows], values[rows]])
                rows = rows[np.unique(keys, axis=0, return_index=True)[1]]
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
