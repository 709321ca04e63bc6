"""Where the cameras first stand, by the pairs' baselines."""

from dataclasses import dataclass

import numpy as np

from ..colmap.poses import camera_centres
from ..solver import tuning
from ..solver.kernels.triangulation import Rays
from ..solver.linalg.graphs import connected_components, group_indices
from ..solver.robust.estimate import Estimate
from ..solver.structure.adjustment import Placement, adjust_centres
from ..solver.structure.baselines import measure_baselines
from ..solver.structure.centres import find_loose_parts, fit_centres, normalized
from ..solver.structure.points import keep_rays
from ..solver.structure.rigs import Mounts, assemble_rigs
from ..solver.structure.world_frame import fit_similarity
from .read import Scene


@dataclass(frozen=True)
class FirstCentres:
    centres: np.ndarray  # (images, 3) of the cameras; NaN if unknown.
    mounts: Mounts
    loose_part: np.ndarray  # (images,) labels of the parts whose scale is a guess; else -1.


def centres_from_baselines(
    scene: Scene,
    estimate: Estimate,
    rig_from_world: np.ndarray,
    is_inlier: np.ndarray,
    mounts: Mounts,
    rays: Rays,
) -> FirstCentres:
    """From all the estimate's pairs. A scene's own centres give the origin and the unit."""
    links = estimate.select(estimate.graph.backbone)
    graph, noise_px = links.graph, estimate.noise_px
    cam_from_world = graph.cam_from_world(rig_from_world)
    baselines = measure_baselines(graph, cam_from_world, links.fits.baselines, is_inlier, noise_px)
    part = connected_components(graph.num_images, graph.pairs)
    centres = tuning.SPREAD * normalized(fit_centres(graph, baselines, noise_px), part)
    loose_part, placed = find_loose_parts(graph, baselines, centres), np.bincount(part)[part] > 1

    if not mounts.are_trivial:
        rays = keep_rays(rays, placed[rays.image])[0]
        if len(rays.image):
            centres = adjust_centres(rays, Placement.of_images(centres)).placement.centres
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
