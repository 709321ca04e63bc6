"""Points from tracks, for given rotations and centres."""

import numpy as np

from ...support.threads import run
from .. import tuning
from ..kernels.tracks import fill_forests
from ..kernels.triangulation import PointFits, Rays, aim_rays, triangulate_tracks
from ..view_graph import ViewGraph


def rays_of(
    graph: ViewGraph, cam_from_world: np.ndarray, track_lengths: np.ndarray, keypoints: np.ndarray
) -> Rays:
    """From (observations,) indices into the bearings, track by track."""
    count = len(keypoints)
    rays = Rays(
        np.r_[0, np.cumsum(track_lengths)],
        graph.image_of_keypoints()[keypoints],
        graph.bearings[keypoints],
        np.empty(count, np.float32),
    )
    run(aim_rays, count, cam_from_world, graph.arrays.lenses, rays, work=count)
    return rays


def keep_rays(rays: Rays, kept: np.ndarray) -> tuple[Rays, np.ndarray, np.ndarray]:
    """Those in a mask that are not alone in their track, with masks of the tracks and rays left."""
    lengths = np.add.reduceat(kept, rays.offsets[:-1], dtype=np.int64)
    tracks = lengths > 1
    if kept.all() and tracks.all():
        return rays, tracks, kept
    kept = kept & np.repeat(tracks, np.diff(rays.offsets))
    offsets = np.r_[0, np.cumsum(lengths[tracks])]
    return Rays(offsets, *(field.compress(kept, axis=0) for field in rays[1:])), tracks, kept


def choose_tracks(rays: Rays, num_images: int) -> np.ndarray:
    """(tracks,) bool: however the images are cut in two, a quota of these crosses, or all that do.

    So every image keeps its share, and a weak link keeps everything. Long tracks come first.
    """
    lengths, taken = np.diff(rays.offsets), np.ones(len(rays.offsets) - 1, bool)
    if len(rays.image) > tuning.TRACK_BUDGET:
        quota = max(tuning.TRACK_BUDGET // num_images, tuning.MIN_QUOTA)
        order = np.argsort(np.random.default_rng(0).random(len(lengths)) / (lengths - 0.9) ** 2)
        forests = np.tile(np.arange(num_images, dtype=np.int32), (quota, 1))
        fill_forests(order, rays.offsets, rays.image, forests, taken)
    return taken


def triangulate(
    rays: Rays, centres: np.ndarray, cutoffs_px: np.ndarray, guess: np.ndarray | None = None
) -> PointFits:
    """For (images, 3) centres and (images,) scales of the loss, perhaps from (tracks, 3) points."""
    count, size = len(rays.offsets) - 1, len(rays.image)
    xyz = np.full((count, 3), np.nan) if guess is None else guess.copy()
    fits = PointFits(xyz, np.empty(count), np.empty(size, np.float32), np.empty(size, np.float32))
    run(triangulate_tracks, count, rays, centres, cutoffs_px, fits, work=5 * size)
    return fits
