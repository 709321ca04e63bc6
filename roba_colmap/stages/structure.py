"""Give a model with refined rotations its centres and points."""

from dataclasses import dataclass, replace

import numpy as np

from ..colmap.anchoring import reconstruction_of
from ..colmap.poses import camera_centres, frame_centres, frame_rotations, with_poses
from ..colmap.rigs import mounts_of, with_offsets
from ..colmap.world_frame import in_world_frame_of
from ..io.model import NO_POINTS, Model, Points
from ..solver import tuning
from ..solver.estimate import Estimate
from ..solver.graph.view_graph import ViewGraph
from ..solver.kernels.points import PointFits
from ..solver.linalg.graphs import connected_components, outside_majority
from ..solver.positioning.adjustment import Structure, adjust_centres
from ..solver.positioning.centres import still_loose
from ..solver.positioning.rigs import Mounts
from ..solver.positioning.tears import close_tears, misfit_images, pairs_beside, torn_pairs
from ..solver.structure.reconstruction import Reconstruction
from ..solver.structure.tracks import build_tracks
from ..support.messages import listing, warn
from .centres import FirstCentres, centres_from_baselines
from .read import Scene
from .refine import Solution


@dataclass(frozen=True)
class Structured:
    model: Model  # Frames that no pair places keep the centres that they had, which may be NaN.
    is_metric: np.ndarray  # (frames,) bool: the given offsets within rigs set the scale there.
    untied: np.ndarray  # (images,) bool: the points do not confirm its tie to most of the others.
    is_loose: np.ndarray  # (images,) bool: no points fix its distance from them.


def with_structure(scene: Scene, solution: Solution) -> Structured:
    """From the scene's own tracks if it has any, and else from the inlier matches."""
    model = solution.model
    estimate = _with_parallax(solution.refinement.estimate)
    rig_from_world = frame_rotations(model)
    cam_from_world = solution.graph.cam_from_world(rig_from_world)
    mounts, mount_ids = mounts_of(model)
    has_structure = scene.has_centres and scene.has_points
    old = model if has_structure else replace(model, points=NO_POINTS)
    untied, is_loose = np.zeros((2, len(model.images)), bool)
    unchanged = Structured(old, np.zeros(len(rig_from_world), bool), untied, is_loose)

    if has_structure and not (solution.misplaced.any() and len(estimate.graph.pairs)):
        tracked = reconstruction_of(model, cam_from_world)
        first = FirstCentres(camera_centres(model), mounts, np.full(len(model.images), -1))
    elif len(estimate.graph.pairs):
        inliers = estimate.with_inliers_only(max(estimate.pairs.inlier_px, tuning.MAX_ERROR_PX))
        if scene.has_points:
            tracked = reconstruction_of(model, cam_from_world)
        else:
            model, tracked = _new_tracks(scene, model, inliers.graph, cam_from_world)
        first = centres_from_baselines(scene, inliers, rig_from_world, mounts, tracked)
    else:
        return unchanged

    placed = np.bincount(mounts.frame_of_image, np.isfinite(first.centres[:, 0])) > 0
    tracks, usable_tracks, usable_rays = tracked.keep_usable(placed[mounts.frame_of_image])
    if not len(tracks):
        return unchanged
    placement = first.mounts.place(rig_from_world, first.centres)
    priors = frame_centres(model) if scene.has_centres and not scene.has_points else None
    structure = adjust_centres(replace(tracked, tracks=tracks), placement, priors)
    guess = model.points.xyz[usable_tracks] if has_structure else None
    fits = structure.reconstruction.triangulate(guess)
    max_errors_px = np.full(len(tracks.view), tuning.MAX_ERROR_PX, np.float32)
    if not scene.has_points:
        links = inliers.graph.select(inliers.graph.backbone)
        closed = close_tears(structure, fits, links, priors)
        structure, fits = closed.structure, closed.fits
        max_errors_px = closed.max_errors_px
        _warn_of_open_tears(scene, links, closed.confirmed)
        misfits = misfit_images(structure.reconstruction, fits)
        ties = closed.confirmed & pairs_beside(misfits, links)
        untied = misfits | _outside_confirmed_part(links, ties)
    if not scene.has_centres:
        frames = mounts.frame_of_image
        loose = still_loose(first.loose_part, frames, structure.reconstruction, fits.errors_px)
        loose = [images for images in loose if not structure.has_rig_scale[frames[images]].all()]
        _warn_of_open_scales(scene, mounts, loose, structure)
        for images in loose:
            is_loose[images] = True

    limits_px = None if has_structure else max_errors_px
    points = _positioned(model.points, fits, usable_tracks, usable_rays, limits_px)
    centres = np.where(placed[:, None], structure.placement.centres, frame_centres(model))
    found = with_poses(replace(model, points=points), rig_from_world, centres)
    found = with_offsets(found, dict(zip(mount_ids, first.mounts.offsets, strict=True)))
    found = in_world_frame_of(old, found, rotate=False, is_metric=structure.has_rig_scale)
    return Structured(found, structure.is_metric, untied, is_loose)


def _outside_confirmed_part(links: ViewGraph, confirmed: np.ndarray) -> np.ndarray:
    """(images,) bool, for a (pairs,) mask."""
    part = connected_components(links.num_frames, links.frame_pairs[confirmed])
    return outside_majority(part, links.component_of_frame)[links.frame_of_image]


def _warn_of_open_tears(scene: Scene, links: ViewGraph, confirmed: np.ndarray) -> None:
    """One such pair may be false, but hardly several."""
    torn = np.flatnonzero(torn_pairs(links, confirmed))
    if len(torn) > 1:
        first, second = links.pairs[torn[links.num_matches[torn].argmax()]]
        warn(
            f"the centres are doubtful: the matches of {len(torn)} pairs, such as "
            f"{scene.names[first]} and {scene.names[second]}, fit the rotations but not the "
            "points, so the model may be torn there"
        )


def panoramic_frames(estimate: Estimate) -> np.ndarray:
    """(frames,) bool: their component has pairs, but none with parallax."""
    component = estimate.component_of_frame
    pairs = estimate.consistent
    of_pair = component[estimate.graph.frame_pairs[:, 0]]
    moving = of_pair[pairs & ~estimate.fits.concentric]
    return np.isin(component, of_pair[pairs]) & ~np.isin(component, moving)


def _with_parallax(estimate: Estimate) -> Estimate:
    """Only the consistent pairs outside panoramas."""
    in_panorama = panoramic_frames(estimate)[estimate.graph.frame_pairs[:, 0]]
    return estimate.select(estimate.consistent & ~in_panorama)


def _new_tracks(
    scene: Scene, model: Model, graph: ViewGraph, cam_from_world: np.ndarray
) -> tuple[Model, Reconstruction]:
    """The model's points have their tracks, but no positions yet."""
    if len(model.points):
        warn(f"the model's {len(model.points)} points have no tracks, and are replaced")
    tracks = build_tracks(graph)
    matches = scene.matches
    observations = np.empty((len(tracks.view), 2), np.uint32)
    observations[:, 0] = np.array(matches.image_ids, np.uint32)[tracks.view]
    observations[:, 1] = tracks.keypoint - graph.keypoint_offsets[tracks.view]
    points = Points.new(np.zeros((len(tracks.lengths), 3)), tracks.lengths, observations)
    by_image = zip(matches.image_ids, matches.keypoints, strict=True)
    model = model.with_points2D({i: xy for i, xy in by_image if len(xy)})
    return replace(model, points=points), Reconstruction.of_images(graph, cam_from_world, tracks)


def _positioned(
    points: Points,
    fits: PointFits,
    tracks: np.ndarray,
    rays: np.ndarray,
    max_errors_px: np.ndarray | None,
) -> Points:
    """`tracks` and `rays` are masks of the points and observations that were triangulated.

    Without limits for those observations, all tracks stay as they are.
    """
    xyz = points.xyz.copy()
    xyz[tracks] = fits.xyz
    points = replace(points, xyz=xyz)
    if max_errors_px is None:
        return points
    fitting = rays.copy()
    wide = tracks.copy()
    fitting[rays] = fits.errors_px <= max_errors_px
    wide[tracks] = fits.parallax_rad >= tuning.MIN_PARALLAX_RAD
    points = points.keep_observations(fitting)
    return points.keep_points(wide & (points.track_lengths > 1))


def _warn_of_open_scales(
    scene: Scene, given: Mounts, parts: list[np.ndarray], structure: Structure
) -> None:
    names = scene.names
    if np.nan_to_num(given.offsets).any() and not structure.has_rig_scale.any():
        warn(
            "the model's scale is a guess: the rig's offsets are too short to fix it, or its "
            "cameras share no points and never turn"
        )
    spans = [
        names[images[0]] + (f" to {names[images[-1]]}" if len(images) > 1 else "")
        for images in parts
    ]
    if spans:
        warn(
            f"the scale of {listing(spans)} against the rest is a guess, as too few points are "
            "seen both from there and from elsewhere; match more pairs"
        )
