"""Fit a finished model's centres and points again, with something that anchors them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..io.matches import Matches
from ..io.model import Model
from ..solver.positioning.anchored import adjust_anchored_centres
from ..solver.positioning.rigs import Placement
from ..solver.problem.term import Term
from ..solver.structure.reconstruction import Reconstruction
from ..solver.structure.tracks import Tracks
from .bearings import build_view_graph
from .poses import camera_centres, camera_rotations, frame_centres, frame_rotations, with_poses
from .rigs import mounts_of
from .tracks import Observations


def refitted(
    model: Model, anchors: np.ndarray, make_term: Callable[[Placement], Term] | None = None
) -> Model:
    """The rotations stay. A term holds the frames in the mask `anchors`, or they are fixed."""
    if not len(model.points.observations):
        return model
    whole = reconstruction_of(model, camera_rotations(model))
    tracks, has_point, _ = whole.keep_usable(np.isfinite(camera_centres(model)[:, 0]))
    if not len(tracks):
        return model
    rotations = frame_rotations(model)
    placement = mounts_of(model)[0].place(rotations, camera_centres(model))
    terms = [make_term(placement)] if make_term else []
    whole, centres = adjust_anchored_centres(
        replace(whole, tracks=tracks), placement, anchors, terms
    )
    xyz = model.points.xyz.copy()
    xyz[has_point] = whole.triangulate(xyz[has_point]).xyz
    centres = np.where(np.isnan(frame_centres(model)), np.nan, centres)
    return with_poses(replace(model, points=replace(model.points, xyz=xyz)), rotations, centres)


def retriangulated(model: Model) -> Model:
    """The poses stay."""
    whole = reconstruction_of(model, camera_rotations(model))
    centres = camera_centres(model)
    tracks, has_point, _ = whole.keep_usable(np.isfinite(centres[:, 0]))
    xyz = model.points.xyz.copy()
    xyz[has_point] = replace(whole, tracks=tracks, centres=centres).triangulate().xyz
    return replace(model, points=replace(model.points, xyz=xyz))


def reconstruction_of(model: Model, cam_from_world: np.ndarray) -> Reconstruction:
    """The model's own tracks, whose centres are not known yet."""
    seen = Observations.of(model)
    unmatched = Matches(
        image_ids=list(model.images),
        keypoints=[seen.xy[start:stop] for start, stop in seen.ranges],
        pairs=np.empty((0, 2), np.int32),
        ranges=np.empty((0, 2), np.int64),
        indices=np.empty((0, 2), np.uint32),
    )
    graph = build_view_graph([*map(model.camera_of, model.images)], unmatched, free_lenses=False)
    tracks = Tracks.of(model.points.track_lengths, model.image_of_observation, seen.place)
    return Reconstruction.of_images(graph, cam_from_world, tracks)
