"""Give a model with refined rotations its centres and points."""

from dataclasses import dataclass, replace

import numpy as np

from ..colmap.bearings import build_view_graph
from ..colmap.poses import camera_centres, frame_centres, frame_rotations, with_poses
from ..colmap.rigs import mounts_of, with_offsets
from ..colmap.tracks import Observations
from ..colmap.world_frame import in_world_frame_of
from ..io.model import NO_POINTS, Model, Points
from ..solver import tuning
from ..solver.kernels.triangulation import PointFits, Rays
from ..solver.robust.estimate import Estimate, find_inliers
from ..solver.structure.adjustment import Structure, adjust_centres
from ..solver.structure.centres import still_loose
from ..solver.structure.points import keep_rays, rays_of, triangulate
from ..solver.structure.rigs import Mounts
from ..solver.structure.tracks import build_tracks
from ..solver.view_graph import ViewGraph
from ..support.messages import listing, warn
from .centres import FirstCentres, centres_from_baselines
from .read import Scene
from .refine import Solution


@dataclass(frozen=True)
class _Tracks:
    """A model whose points may not have their positions yet, and a ray for each observation."""

    model: Model
    rays: Rays


def with_structure(scene: Scene, solution: Solution) -> Model:
    """Frames that no pair places keep the centres that they have, which may be NaN."""
    model, estimate = solution.model, _with_parallax(solution.refinement.estimate)
    rig_from_world = frame_rotations(model)
    cam_from_world = solution.graph.cam_from_world(rig_from_world)
    mounts, mount_ids = mounts_of(model)
    has_structure = scene.has_centres and scene.has_points

    if has_structure and not (solution.misplaced.any() and len(estimate.graph.pairs)):
        tracks = _own_tracks(scene, model, cam_from_world)
        first = FirstCentres(camera_centres(model), mounts, np.full(len(model.images), -1))
    elif len(estimate.graph.pairs):
        is_inlier, _ = find_inliers(estimate, max(estimate.inlier_px, tuning.MAX_ERROR_PX))
        if scene.has_points:
            tracks = _own_tracks(scene, model, cam_from_world)
        else:
            tracks = _new_tracks(scene, model, estimate.graph, cam_from_world, is_inlier)
        first = centres_from_baselines(
            scene, estimate, rig_from_world, is_inlier, mounts, tracks.rays
        )
    else:
        return replace(model, points=NO_POINTS)

    placement = first.mounts.place(rig_from_world, first.centres)
    placed = np.bincount(mounts.frame_of_image, np.isfinite(first.centres[:, 0])) > 0
    usable = placed[mounts.frame_of_image][tracks.rays.image]
    rays, *masks = keep_rays(tracks.rays, usable & np.isfinite(tracks.rays.directions[:, 0]))
    if not len(rays.image):
        return model if has_structure else replace(model, points=NO_POINTS)
    guess = model.points.xyz[masks[0]] if has_structure else None
    anchors = frame_centres(model) if scene.has_centres and not scene.has_points else None
    structure = adjust_centres(rays, placement, guess, anchors)
    fits = triangulate(rays, structure.placement.camera_centres, structure.cutoffs_px, guess)
    if not scene.has_centres:
        loose = still_loose(first.loose_part, mounts.frame_of_image, rays, fits.errors_px)
        _warn_of_open_scales(scene, mounts, loose, structure)

    points = _positioned(tracks.model.points, fits, *masks, keep_tracks=has_structure)
    centres = np.where(placed[:, None], structure.placement.centres, frame_centres(model))
    found = with_poses(replace(tracks.model, points=points), rig_from_world, centres)
    found = with_offsets(found, dict(zip(mount_ids, first.mounts.offsets, strict=True)))
    old = model if has_structure else replace(model, points=NO_POINTS)
    return in_world_frame_of(old, found, rotate=False, is_metric=structure.is_metric)


def panoramic_frames(estimate: Estimate) -> np.ndarray:
    """(frames,) bool: their component has pairs, but none with parallax."""
    component, pairs = estimate.component_of_frame, estimate.consistent
    of_pair = component[estimate.graph.frame_pairs[:, 0]]
    moving = of_pair[pairs & ~estimate.fits.concentric]
    return np.isin(component, of_pair[pairs]) & ~np.isin(component, moving)


def _with_parallax(estimate: Estimate) -> Estimate:
    """Only the consistent pairs outside panoramas."""
    in_panorama = panoramic_frames(estimate)[estimate.graph.frame_pairs[:, 0]]
    return estimate.select(estimate.consistent & ~in_panorama)


def _own_tracks(scene: Scene, model: Model, cam_from_world: np.ndarray) -> _Tracks:
    seen = Observations.of(model)
    keypoints = [seen.xy[start:stop] for start, stop in seen.ranges]
    no_pairs = scene.matches.keep_pairs(np.zeros(len(scene.matches.pairs), bool))
    unmatched = replace(no_pairs, keypoints=keypoints, indices=no_pairs.indices[:0])
    graph = build_view_graph([*map(model.camera_of, model.images)], unmatched, free_lenses=False)
    return _Tracks(model, rays_of(graph, cam_from_world, model.points.track_lengths, seen.place))


def _new_tracks(
    scene: Scene, model: Model, graph: ViewGraph, cam_from_world: np.ndarray, is_inlier: np.ndarray
) -> _Tracks:
    if len(model.points):
        warn(f"the model's {len(model.points)} points have no tracks, and are replaced")
    tracks, matches = build_tracks(graph, is_inlier), scene.matches
    keypoints = tracks.keypoints()
    rays = rays_of(graph, cam_from_world, tracks.lengths, keypoints)
    observations = np.empty((len(keypoints), 2), np.uint32)
    observations[:, 0] = np.array(matches.image_ids, np.uint32)[rays.image]
    observations[:, 1] = keypoints - graph.keypoint_offsets[rays.image]
    points = Points.new(np.zeros((len(tracks.lengths), 3)), tracks.lengths, observations)
    by_image = zip(matches.image_ids, matches.keypoints, strict=True)
    model = model.with_points2D({i: xy for i, xy in by_image if len(xy)})
    return _Tracks(replace(model, points=points), rays)


def _positioned(
    points: Points, fits: PointFits, tracks: np.ndarray, rays: np.ndarray, *, keep_tracks: bool
) -> Points:
    """`tracks` and `rays` are masks of the points and observations that were triangulated."""
    xyz = points.xyz.copy()
    xyz[tracks] = fits.xyz
    points = replace(points, xyz=xyz)
    if keep_tracks:
        return points
    fitting, wide = rays.copy(), tracks.copy()
    fitting[rays] = fits.errors_px <= tuning.MAX_ERROR_PX
    wide[tracks] = fits.parallax_rad >= tuning.MIN_PARALLAX_RAD
    points = points.keep_observations(fitting)
    return points.keep_points(wide & (points.track_lengths > 1))


def _warn_of_open_scales(
    scene: Scene, given: Mounts, parts: list[np.ndarray], structure: Structure
) -> None:
    is_metric, names = structure.is_metric[structure.placement.frame_of_image], scene.names
    if np.nan_to_num(given.offsets).any() and not is_metric.any():
        warn(
            "the model's scale is a guess: the rig's offsets are too short to fix it, or its "
            "cameras share no points and never turn"
        )
    spans = [
        names[images[0]] + (f" to {names[images[-1]]}" if len(images) > 1 else "")
        for images in parts
        if not is_metric[images].all()
    ]
    if spans:
        warn(
            f"the scale of {listing(spans)} against the rest is a guess, as too few points are "
            "seen both from there and from elsewhere; match more pairs"
        )
