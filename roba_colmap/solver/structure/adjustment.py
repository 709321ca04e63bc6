"""A few Levenberg-Marquardt steps on the centres and the points, with the rotations fixed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...support.progress import steps
from ...support.threads import run
from .. import tuning
from ..kernels.schur import PointTerms, assemble_tracks, multiply_tracks
from ..kernels.triangulation import PointFits, Rays
from ..linalg.graphs import connected_components, group_means
from ..linalg.linear import MIN_DAMPING, NUM_SHARES, Equations, Layout, band_pays, band_positions
from .points import choose_tracks, keep_rays, triangulate


@dataclass(frozen=True)
class Placement:
    """Where the frames and their cameras stand, in the world."""

    centres: np.ndarray  # (frames, 3) rig origins.
    frame_of_image: np.ndarray  # (images,) int32.
    offsets: np.ndarray  # (images, 3) from the rig's origin to the camera.

    @staticmethod
    def of_images(centres: np.ndarray) -> Placement:
        return Placement(centres, np.arange(len(centres), dtype=np.int32), np.zeros_like(centres))

    @property
    def camera_centres(self) -> np.ndarray:
        return self.centres[self.frame_of_image] + self.offsets


@dataclass(frozen=True)
class Structure:
    placement: Placement
    cutoffs_px: np.ndarray  # (images,) the scale of the loss.
    is_metric: np.ndarray  # (frames,) bool: offsets within rigs set the scale there.


class CentreEquations(Equations):
    max_num_iterations = 100  # What is left by then is drift, which the baselines have settled.

    def __init__(
        self, layout: Layout, terms: PointTerms, stiffness: np.ndarray | float = 0.0
    ) -> None:
        self._terms = terms
        super().__init__(layout, stiffness, MIN_DAMPING)

    def _assemble(self, band: np.ndarray) -> None:
        assemble_tracks(self._terms, self._layout.position, band)

    def _multiply(self, x: np.ndarray, partial: np.ndarray) -> None:
        run(
            multiply_tracks, NUM_SHARES, self._terms, x, partial, work=len(self._terms.weights) // 4
        )

    def gradient(self) -> np.ndarray:
        partial = np.zeros((NUM_SHARES, len(self._order), 3))
        self._multiply(np.empty((0, 3)), partial)
        return partial.sum(axis=0)


def adjust_centres(
    rays: Rays,
    placement: Placement,
    guess: np.ndarray | None = None,
    anchors: np.ndarray | None = None,
) -> Structure:
    """Each connected part keeps its place, and its scale unless its rigs' offsets fix one.

    `guess` is (tracks, 3) points. `anchors` is (frames, 3) measured centres, or NaN.
    """
    chosen = choose_tracks(rays, len(placement.offsets))
    rays = keep_rays(rays, np.repeat(chosen, np.diff(rays.offsets)))[0]
    guess = None if guess is None else guess[chosen]
    count, frames = len(placement.centres), placement.frame_of_image[rays.image]
    links = np.column_stack([np.repeat(frames[rays.offsets[:-1]], np.diff(rays.offsets)), frames])
    layout, part = _plan(rays, links, count), connected_components(count, links)
    cutoffs_px = tuning.FIRST_CUTOFF_RAD * _image_means(rays, placement, rays.px_per_rad)
    points = triangulate(rays, placement.camera_centres, cutoffs_px, guess)
    damping, is_metric = tuning.FIRST_DAMPING, np.zeros(count, bool)
    for _ in steps("Positioning", range(tuning.MAX_CENTRE_STEPS)):
        earlier_px, cutoffs_px = cutoffs_px, _cutoffs_px(rays, placement, points, cutoffs_px)
        weights = _weights(rays, placement, points, cutoffs_px)
        terms = PointTerms(
            rays, points.xyz, placement.camera_centres, placement.frame_of_image, weights, damping
        )
        stiffness, slips = _anchoring(placement.centres, anchors, links, cutoffs_px)
        equations = CentreEquations(layout, terms, stiffness)
        step = -equations.solve(equations.gradient() + stiffness * slips, 0.01)
        is_metric = _offsets_fix_scale(placement, terms, part)
        step = _within_gauge(step, placement.centres, part, is_metric)
        moved = replace(placement, centres=placement.centres + step)
        found = triangulate(rays, moved.camera_centres, cutoffs_px, points.xyz)
        before = _cost(rays, points, cutoffs_px) + np.sum(stiffness * slips**2)
        gain = (
            1.0
            - (_cost(rays, found, cutoffs_px) + np.sum(stiffness * (slips + step) ** 2)) / before
        )
        if gain > 0.0:
            placement, points = moved, found
        else:
            damping *= 100
            points = triangulate(rays, placement.camera_centres, cutoffs_px, points.xyz)
        if abs(gain) < tuning.CENTRE_TOLERANCE and np.all(cutoffs_px > 0.7 * earlier_px):
            break
    return Structure(placement, cutoffs_px, is_metric)


def _plan(rays: Rays, links: np.ndarray, num_frames: int) -> Layout:
    """A band if the tracks are short and local enough, else a cluster for each frame."""
    own, starts = np.arange(num_frames), rays.offsets[:-1]

    def width(position: np.ndarray) -> int:
        places = position[links[:, 1]]
        spans = np.maximum.reduceat(places, starts) - np.minimum.reduceat(places, starts)
        return int(spans.max(initial=0)) + 1

    position = min(own, band_positions(num_frames, links), key=width)
    num_band_tiles = np.sum(np.diff(rays.offsets) ** 2) / 2
    if band_pays(num_frames, width(position), 2 * len(links), num_band_tiles):
        return Layout(position, np.zeros_like(own), max(width(position), 2), "banded")
    return Layout(own, own, 1, "iterative")


def _image_means(rays: Rays, placement: Placement, values: np.ndarray) -> np.ndarray:
    """(images,) means of the observations' values, or 1 without any."""
    count = len(placement.offsets)
    totals, counts = np.bincount(rays.image, values, count), np.bincount(rays.image, None, count)
    return np.where(counts > 0, totals / np.maximum(counts, 1), 1.0)


def _cutoffs_px(
    rays: Rays, placement: Placement, points: PointFits, earlier_px: np.ndarray
) -> np.ndarray:
    """They follow each image's soft median, so that a misplaced image can still come back."""
    squares, medians_px = points.errors_px**2, earlier_px / tuning.POINT_CUTOFF_RATIO
    for _ in range(4):
        scales = (medians_px**2).astype(np.float32)[rays.image]
        share = _image_means(rays, placement, squares / (squares + scales))
        medians_px = np.clip(medians_px * ((share + 1e-3) / (1.001 - share)) ** 0.6, 0.01, 1e4)
    seeing = np.bincount(rays.image, minlength=len(medians_px)) > 0
    floor_px = max(tuning.POINT_CUTOFF_RATIO * np.median(medians_px[seeing]), tuning.MIN_CUTOFF_PX)
    return np.maximum(tuning.POINT_CUTOFF_RATIO * medians_px, floor_px)


def _weights(
    rays: Rays, placement: Placement, points: PointFits, cutoffs_px: np.ndarray
) -> np.ndarray:
    """(observations,) squared pixels for a squared unit of shift, under Cauchy's loss."""
    typical = np.exp(_image_means(rays, placement, np.log(points.distances + 1e-30)))
    distances = np.maximum(points.distances, tuning.NEAR_RATIO * typical[rays.image])
    loss = 1.0 + (points.errors_px / cutoffs_px[rays.image]) ** 2
    return (2 * points.errors_px < rays.px_per_rad) * (rays.px_per_rad / distances) ** 2 / loss


def _cost(rays: Rays, points: PointFits, cutoffs_px: np.ndarray) -> float:
    """Bounded, like that by which points are chosen, or a lost observation would veto a step."""
    bounds, squares = (tuning.OUTLIER_RATIO * cutoffs_px[rays.image]) ** 2, points.errors_px**2
    return float(np.sum(bounds * squares / (bounds + squares))) + 1e-30


def _anchoring(
    centres: np.ndarray, anchors: np.ndarray | None, links: np.ndarray, cutoffs_px: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(frames, 1) weights, and (frames, 3) slips from the anchors.

    Drift makes linked frames slip alike, so the anchors' noise is how much their slips differ.
    Exact anchors thus take out the drift, and rough ones leave the details to the points.
    """
    slips = np.full_like(centres, np.nan) if anchors is None else centres - anchors
    links = links[:: 1 + len(links) // tuning.MAX_NOISE_SAMPLES]
    gaps = np.linalg.norm(np.diff(slips[links[links[:, 0] != links[:, 1]]], axis=1), axis=2)
    sizes, weights = np.linalg.norm(slips, axis=1, keepdims=True), np.zeros((len(centres), 1))
    if np.any(gaps > 0.0):
        noise, noise_px = (
            np.median(gaps[gaps > 0.0]),
            np.median(cutoffs_px) / tuning.POINT_CUTOFF_RATIO,
        )
        cutoff = tuning.POINT_CUTOFF_RATIO * max(np.nanmedian(sizes[links[:, 0]]), noise)
        weights = np.nan_to_num((noise_px / noise) ** 2 / (1 + (sizes / cutoff) ** 2))
    return weights, np.nan_to_num(slips)


def _offsets_fix_scale(placement: Placement, terms: PointTerms, part: np.ndarray) -> np.ndarray:
    """(frames,) bool: in their part, the observations would visibly move without the offsets."""
    if not placement.offsets.any():
        return np.zeros(len(part), bool)
    offsets, part_of_image = placement.offsets, part[placement.frame_of_image]
    unrigged = terms._replace(frame_of_image=np.arange(len(offsets), dtype=np.int32))
    forces = np.zeros((1, *offsets.shape))
    multiply_tracks(0, 1, unrigged, offsets, forces)
    energy = np.bincount(part_of_image, np.sum(forces[0] * offsets, axis=1), len(part))
    counts = np.bincount(part_of_image[terms.rays.image], minlength=len(part))
    # A rig that turns on the spot could only shrink as a whole, which no observation shows.
    ones = np.ones(len(offsets))
    centres = placement.centres[placement.frame_of_image]
    by_offsets, by_frames = (
        np.bincount(part_of_image, np.sum((x - group_means(part_of_image, x, ones)) ** 2, axis=1))
        for x in (offsets, centres)
    )
    by_energy = (energy > tuning.MIN_OFFSET_PX**2 * counts)[part]
    return by_energy | (by_offsets > by_frames)[part]


def _within_gauge(
    step: np.ndarray, centres: np.ndarray, part: np.ndarray, is_metric: np.ndarray
) -> np.ndarray:
    """Take out each part's common shift, and its growth unless the offsets ask for that."""
    ones = np.ones(len(part))
    step, spread = step - group_means(part, step, ones), centres - group_means(part, centres, ones)
    sizes = group_means(part, np.sum(spread**2, axis=1), ones) + 1e-300
    growth = group_means(part, np.sum(step * spread, axis=1), ones) / sizes
    excess = np.where(is_metric, growth - np.clip(growth, -0.5, 1.0), growth)
    return step - excess[:, None] * spread
