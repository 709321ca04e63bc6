"""Where the cameras first stand, by the pairs' baselines."""

from dataclasses import dataclass, replace

import numpy as np

from ..colmap.poses import camera_centres
from ..solver import tuning
from ..solver.estimate import Estimate
from ..solver.linalg.graphs import connected_components, group_indices
from ..solver.linalg.similarity import fit_similarity
from ..solver.positioning.adjustment import adjust_centres
from ..solver.positioning.baselines import measure_baselines
from ..solver.positioning.centres import find_loose_parts, fit_centres, normalized
from ..solver.positioning.rigs import Mounts, Placement, assemble_rigs
from ..solver.structure.reconstruction import Reconstruction
from .read import Scene


@dataclass(frozen=True)
class FirstCentres:
    centres: np.ndarray  # (images, 3) of the cameras; NaN if unknown.
    mounts: Mounts
    loose_part: np.ndarray  # (images,) labels of the parts whose scale is a guess; else -1.


def centres_from_baselines(
    scene: Scene,
    inliers: Estimate,
    rig_from_world: np.ndarray,
    mounts: Mounts,
    tracked: Reconstruction,
) -> FirstCentres:
    """A scene's own centres give the origin and the unit."""
    links = inliers.select(inliers.graph.backbone)
    graph = links.graph
    noise_px = inliers.noise_px
    cam_from_world = graph.cam_from_world(rig_from_world)
    baselines = measure_baselines(graph, cam_from_world, links.fits.baselines, noise_px)
    part = connected_components(graph.num_images, graph.pairs)
    centres = tuning.SPREAD * normalized(fit_centres(graph, baselines, noise_px), part)
    loose_part = find_loose_parts(graph, baselines, centres)
    placed = np.bincount(part)[part] > 1

    if not mounts.are_trivial:
        tracks = tracked.keep_usable(placed)[0]
        if len(tracks):
            alone = Placement.of_images(centres)
            centres = adjust_centres(replace(tracked, tracks=tracks), alone).placement.centres
    centres[~placed] = np.nan
    if scene.has_centres:
        centres = _onto(camera_centres(scene.model), centres, part)
    elif not mounts.are_trivial:
        component = graph.component_of_frame[graph.frame_of_image]
        mounts, centres = assemble_rigs(mounts, rig_from_world, centres, part, component)
    return FirstCentres(centres, mounts, loose_part)


def _onto(given: np.ndarray, centres: np.ndarray, part: np.ndarray) -> np.ndarray:
    """The given centres, but each part in its new shape."""
    moved = given.copy()
    for images in group_indices(part):
        known = images[np.isfinite(given[images, 0])]
        if len(known) > 1:
            fit = fit_similarity(centres[known], given[known], rotate=False, rescale=True)
            moved[images] = fit.apply(centres[images])
    return moved
