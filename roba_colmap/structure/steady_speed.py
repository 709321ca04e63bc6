"""Carry the scale of a video across a turn on the spot, by its speed, where no points do."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..kernels.points import MAX_ERROR_PX, MIN_PARALLAX_RAD
from ..scene.constraints import Constraints
from ..scene.reconstruction import Reconstruction
from ..scene.sequence import are_in_sequence
from ..scene.view_graph import ViewGraph
from ..support.messages import warn
from .positions import retriangulated
from .rigidity import MIN_TIE_POINTS

# A stretch has a speed if points carry the scale through this many frames in a row. It is measured
# on at most the second number, next to the gap.
_MIN_STRETCH = 4
_NUM_STEPS = 12
# The prior is weak: a speed that changes by less is left as it is.
_MAX_SPEED_RATIO = 1.3
# A speed is steady if the middle half of its steps are within this ratio. A photographer's are not.
_MAX_STEP_RATIO = 1.25
# The points overrule the prior if it costs more observations.
_MAX_LOST_OBSERVATIONS = 5
_NUM_SAMPLES = 100  # Of observations, for each image.


def carry_scale(
    graph: ViewGraph, models: list[Reconstruction], constraints: Constraints
) -> list[Reconstruction]:
    """A given model, position priors or a rig know the scale better."""
    if constraints.given or constraints.priors or not models[0].rigs.are_trivial:
        return models
    if not are_in_sequence(graph).any():
        return models
    assert graph.capture_order is not None
    order = np.argsort(graph.capture_order)
    return [_at_steady_speed(model, order) if model.has_tracks else model for model in models]


def _at_steady_speed(model: Reconstruction, order: np.ndarray) -> Reconstruction:
    path = order[np.isfinite(model.centres[order, 0])]
    steps = np.diff(model.centres[path], axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    if np.all(_carrying_parallax_rad(_sampled(model), path)[1:-1] >= MIN_PARALLAX_RAD):
        return model
    parallax_rad = _carrying_parallax_rad(model, path)
    edges = np.flatnonzero(np.diff(np.r_[False, parallax_rad >= MIN_PARALLAX_RAD, False]))
    stretches = [
        (start, stop) for start, stop in edges.reshape(-1, 2) if stop - start >= _MIN_STRETCH
    ]
    log_growth = np.zeros(len(path))
    gaps = []
    for (start, first), (last, stop) in pairwise(stretches):
        before, after = lengths[start:first][-_NUM_STEPS:], lengths[last:stop][:_NUM_STEPS]
        if not (_is_steady(before) and _is_steady(after)):
            continue
        ratio = np.median(before) / np.median(after)
        if max(ratio, 1 / ratio) > _MAX_SPEED_RATIO:
            variances = (parallax_rad[first:last] + MIN_PARALLAX_RAD / 10) ** -2.0
            log_growth[first:last] = np.log(ratio) * variances / variances.sum()
            gaps.append((model.names[path[first]], model.names[path[last - 1]]))
    if not gaps:
        return model

    origins = model.origins.copy()
    frames = model.frame_of_image[path]
    steps *= np.exp(np.cumsum(log_growth))[:-1, None]
    origins[frames[1:]] = origins[frames[0]] + np.cumsum(steps, axis=0)
    moved = retriangulated(replace(model, origins=origins))
    if retriangulated(model).num_fitting - moved.num_fitting > _MAX_LOST_OBSERVATIONS:
        return model
    for first_name, last_name in gaps:
        warn(
            f"too few points carry the scale from {first_name} to {last_name}, so it is a guess, "
            "from a steady speed"
        )
    points = moved.points.keep_observations(moved.errors_px <= MAX_ERROR_PX)
    return replace(moved, points=points.keep_points(points.track_lengths > 1))


def _sampled(model: Reconstruction) -> Reconstruction:
    """A few of its points mostly show that the scale is carried everywhere."""
    stride = 1 + len(model.points.observations) // (_NUM_SAMPLES * model.registered.sum())
    kept = np.arange(len(model.points)) % stride == 0
    return replace(model, points=model.points.keep_points(kept))


def _is_steady(lengths: np.ndarray) -> bool:
    short, long = np.quantile(lengths, (0.25, 0.75))
    return bool(long < _MAX_STEP_RATIO * short)


def _carrying_parallax_rad(model: Reconstruction, path: np.ndarray) -> np.ndarray:
    """(path,) the parallax that a few of each image's points have both before and after it."""
    rank = np.zeros(model.num_images, int)
    rank[path] = np.arange(len(path))
    point = model.points.point_of_observation
    image = model.image_of_observation
    image = image[np.argsort(point * model.num_images + rank[image])]
    rays = (model.points.xyz[point] - model.centres[image]).astype(np.float32)
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    stops = np.cumsum(model.points.track_lengths)
    ends = stops - model.points.track_lengths, stops - 1
    angles_rad = np.minimum(*(np.linalg.norm(rays - rays[end[point]], axis=1) for end in ends))
    by_image = np.argsort(4.0 * rank[image] - angles_rad)
    counts = model.num_observations[path]
    rows = np.minimum(np.cumsum(counts) - counts + MIN_TIE_POINTS - 1, len(by_image) - 1)
    return np.where(counts >= MIN_TIE_POINTS, angles_rad[by_image[rows]], 0.0)
