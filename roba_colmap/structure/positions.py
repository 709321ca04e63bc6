"""The one place where a reconstruction gets its centres and points. Its rotations stay."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..kernels.points import MAX_ERROR_PX, MIN_PARALLAX_RAD, PointFits
from ..linalg.graphs import connected_components, outside_majority
from ..optim.term import Term
from ..scene.constraints import Constraints
from ..scene.diagnostics import Diagnostics
from ..scene.points import NO_POINTS, Points
from ..scene.reconstruction import Reconstruction
from ..scene.view_graph import ViewGraph
from ..support.messages import warn
from ..support.stages import stage
from .bundle import Bundle
from .centre_adjustment import Adjusted, adjust_centres
from .first_centres import FirstCentres, first_centres
from .graft import with_old_points
from .panoramas import panoramic_frames
from .rays import rays_meet
from .rigs import Placement, assemble_rigs, with_all_offsets
from .ties import confirmed_pairs, misfit_images, pairs_beside
from .tracks import build_tracks
from .world_frame import in_frame_of, onto_centres


@stage("triangulate", "Finding positions and points")
def estimate_positions(
    graph: ViewGraph,
    model: Reconstruction,
    constraints: Constraints,
    diagnostics: Diagnostics,
    is_rough: bool,
) -> tuple[Reconstruction, Diagnostics]:
    """From the model's own tracks if it has any, and else from the inlier matches.

    Its own centres are the start, unless a given pose misses its points. Frames that no pair
    places keep the origins that they had, which may be NaN.
    """
    has_structure = model.has_centres and model.has_tracks
    old = model if has_structure else replace(model, points=NO_POINTS)
    graph = graph.select(~panoramic_frames(graph)[graph.frame_pairs[:, 0]])
    first = None
    if has_structure and not (len(graph.pairs) and _has_misplaced_images(constraints)):
        bundle = Bundle.of_model(model)
    elif len(graph.pairs):
        graph = inliers_for_points(graph, diagnostics.refined_cam_from_world)
        first = first_centres(graph, model.cam_from_world)
        model, bundle = (
            (model, Bundle.of_model(model)) if model.has_tracks else with_new_tracks(graph, model)
        )
        model, bundle = _started_at(first, graph, model, bundle, old)
    else:
        return old, diagnostics

    placed = model.rigs.any_in_frame(np.isfinite(bundle.centres[:, 0]))
    tracks, usable_tracks, usable_rays = bundle.keep_usable(placed[model.frame_of_image])
    if not len(tracks):
        return old, diagnostics
    placement = Placement.of_rigs(model.rigs, model.rig_from_world, bundle.centres)
    if (held := constraints.held_frames) is not None:
        placement = replace(
            placement, centres=np.where(held[:, None], old.origins, placement.centres)
        )
    given = old.origins if old.has_centres and not has_structure else None
    bundle = replace(bundle, tracks=tracks)
    adjusted = adjust_centres(bundle, placement, given, anchors=held, is_rough=is_rough)
    fits = adjusted.bundle.triangulate(model.points.xyz[usable_tracks] if has_structure else None)
    if first and not has_structure:
        is_guess = diagnostics.is_guess | _are_guesses(first.links, adjusted.bundle, fits)
        diagnostics = replace(diagnostics, is_guess=is_guess)
        _warn_of_rig_scale(old, adjusted)

    xyz = model.points.xyz.copy()
    xyz[usable_tracks] = fits.xyz
    points = replace(model.points, xyz=xyz)
    found = replace(
        with_all_offsets(model),
        origins=np.where(placed[:, None], adjusted.placement.centres, model.origins),
        is_metric=adjusted.is_metric,
        points=points if has_structure else _filtered(points, fits, usable_tracks, usable_rays),
    )
    found = in_frame_of(old, found, rotate=False, keeps_scale=adjusted.has_rig_scale, held=held)
    return found, diagnostics


def refit_positions(
    model: Reconstruction, anchors: np.ndarray, make_term: Callable[[Placement], Term] | None = None
) -> Reconstruction:
    """Of a finished model. A term holds the frames in the mask `anchors`, or they are fixed."""
    if not model.has_tracks:
        return model
    bundle = Bundle.of_model(model)
    tracks, has_point, _ = bundle.keep_usable(np.isfinite(model.centres[:, 0]))
    if not len(tracks):
        return model
    placement = Placement.of_rigs(model.rigs, model.rig_from_world, model.centres)
    term = make_term(placement) if make_term else None
    adjusted = adjust_centres(
        replace(bundle, tracks=tracks), placement, anchors=anchors, anchor_term=term
    )
    xyz = model.points.xyz.copy()
    xyz[has_point] = adjusted.bundle.triangulate(xyz[has_point]).xyz
    origins = np.where(np.isnan(model.origins), np.nan, adjusted.placement.centres)
    return replace(model.with_xyz(xyz), origins=origins)


def retriangulated(model: Reconstruction) -> Reconstruction:
    """The poses stay."""
    bundle = Bundle.of_model(model)
    tracks, has_point, _ = bundle.keep_usable(np.isfinite(model.centres[:, 0]))
    xyz = model.points.xyz.copy()
    xyz[has_point] = replace(bundle, tracks=tracks).triangulate().xyz
    return model.with_xyz(xyz)


def with_points_of(graph: ViewGraph, model: Reconstruction) -> Reconstruction:
    """It gains the points of the matches whose rays meet. Its poses stay."""
    graph = graph.keep_matches(rays_meet(graph, model.cam_from_world, model.centres))
    if not graph.total_matches:
        return model
    new, bundle = with_new_tracks(graph, replace(model, points=NO_POINTS))
    fits = replace(bundle, centres=model.centres).triangulate()
    everything = (np.ones(len(each), bool) for each in (fits.xyz, fits.errors_px))
    points = _filtered(replace(new.points, xyz=fits.xyz), fits, *everything)
    model, is_old = with_old_points(replace(new, points=points), model.points)
    # A false match can lie on its epipolar line, and only misses the point that it would join.
    points = model.points.keep_observations(is_old | (model.errors_px <= MAX_ERROR_PX))
    return replace(model, points=points.keep_points(points.track_lengths > 1))


def inliers_for_points(graph: ViewGraph, cam_from_world: np.ndarray) -> ViewGraph:
    """The matches that could become observations, and the pairs that have any."""
    max_residual_px = max(graph.fitted.inlier_px, MAX_ERROR_PX)
    graph = graph.near_epipolar_lines(cam_from_world, graph.fitted.baselines, max_residual_px)
    return graph.select(graph.num_matches > 0)


def _has_misplaced_images(constraints: Constraints) -> bool:
    given = constraints.start
    return bool(
        given and np.any(given.num_observations[~given.fits_its_points[given.frame_of_image]])
    )


def with_new_tracks(graph: ViewGraph, model: Reconstruction) -> tuple[Reconstruction, Bundle]:
    """The model's points have their tracks, but no positions yet."""
    if len(model.points):
        warn(f"the model's {len(model.points)} points have no tracks, and are replaced")
    tracks = build_tracks(graph)
    observations = np.empty((len(tracks.view), 2), np.uint32)
    observations[:, 0] = tracks.view
    observations[:, 1] = tracks.keypoint - graph.keypoint_offsets[tracks.view]
    points = Points.new(np.zeros((len(tracks), 3)), tracks.lengths, observations)
    both = zip(graph.keypoints, model.keypoints, strict=True)
    keypoints = [matched if len(matched) else own for matched, own in both]
    model = replace(model, keypoints=keypoints, points=points)
    return model, Bundle.of_images(graph, model.cam_from_world, tracks)


def _started_at(
    first: FirstCentres,
    graph: ViewGraph,
    model: Reconstruction,
    bundle: Bundle,
    old: Reconstruction,
) -> tuple[Reconstruction, Bundle]:
    """The bundle gets those centres, in the old ones' unit or else in that of the rigs."""
    centres = first.centres
    placed = np.bincount(first.part)[first.part] > 1
    if not model.rigs.are_trivial and len(tracks := bundle.keep_usable(placed)[0]):
        alone = replace(bundle, tracks=tracks), Placement.of_images(centres)
        centres = adjust_centres(*alone, is_rough=True).placement.centres
    centres = np.where(placed[:, None], centres, np.nan)
    if old.has_centres:
        centres = onto_centres(old.centres, centres, first.part)
    elif not model.rigs.are_trivial:
        component = graph.component_of_frame[graph.frame_of_image]
        rigs, centres = assemble_rigs(
            model.rigs, model.rig_from_world, centres, first.part, component
        )
        model = replace(model, rigs=rigs)
    return model, replace(bundle, centres=centres)


def _filtered(points: Points, fits: PointFits, tracks: np.ndarray, rays: np.ndarray) -> Points:
    """`tracks` and `rays` are masks of the points and observations that were triangulated."""
    fitting = rays.copy()
    wide = tracks.copy()
    fitting[rays] = fits.errors_px <= MAX_ERROR_PX
    wide[tracks] = fits.parallax_rad >= MIN_PARALLAX_RAD
    points = points.keep_observations(fitting)
    return points.keep_points(wide & (points.track_lengths > 1))


def _are_guesses(links: ViewGraph, bundle: Bundle, fits: PointFits) -> np.ndarray:
    """(images,) bool: it does not fit its points, or they do not tie it to most of the others."""
    misfits = misfit_images(bundle, fits)
    ties = confirmed_pairs(links, bundle, fits) & pairs_beside(misfits, links)
    part = connected_components(links.num_frames, links.frame_pairs[ties])
    return misfits | outside_majority(part, links.component_of_frame)[links.frame_of_image]


def _warn_of_rig_scale(model: Reconstruction, adjusted: Adjusted) -> None:
    offsets = model.rigs.offsets[model.rigs.mount_of_image]
    if not model.has_centres and np.nan_to_num(offsets).any() and not adjusted.has_rig_scale.any():
        warn(
            "the model's scale is a guess: the rig's offsets are too short to fix it, or its "
            "cameras share no points and never turn"
        )
