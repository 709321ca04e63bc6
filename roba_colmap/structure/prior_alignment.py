"""Move the rigid parts of a model onto their position priors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import get_args

import numpy as np

from ..linalg.graphs import connected_components, group_indices
from ..linalg.similarity import Similarity
from ..scene.constraints import Constraints
from ..scene.priors import MIN_PRIORS_FOR_NOISE, MeasuredPositions, Noise
from ..scene.reconstruction import Reconstruction
from ..scene.view_graph import ViewGraph
from .facing import MIN_TURN_SIGMAS
from .prior_fit import (
    FAR_OFF_SIGMAS,
    MAX_DEVIATION_DEG,
    Cameras,
    Freedom,
    PriorFit,
    fit_to_positions,
    fit_turn,
)

_NUM_FITTED = 3  # A similarity's seven parameters, for each axis and rounded up.
_UNMOVED = Similarity(1.0, np.eye(3), np.zeros(3))
_ALL_OPEN: tuple[Freedom, ...] = ("position", "scale", "tilt", "heading")


@dataclass(frozen=True)
class PriorAlignment:
    """A model whose rigid parts have each been moved onto their priors."""

    model: Reconstruction
    positions: MeasuredPositions
    parts: list[np.ndarray]  # Their image indices, the part with the most priors first.
    fits: list[PriorFit]  # Of those parts.
    capture_order: np.ndarray  # (images,) the rank of each.

    @property
    def noise(self) -> Noise:
        return self.fits[0].noise

    @property
    def open(self) -> list[Freedom]:
        """In any part, but for single images without a prior, which are only left over."""
        fits = [fit for fit, part in zip(self.fits, self.parts, strict=True) if len(part) > 1]
        left = {freedom for fit in fits or self.fits for freedom in fit.open}
        if self.is_loose:
            left |= {"tilt", "heading"}
        return [freedom for freedom in get_args(Freedom) if freedom in left]

    @property
    def is_loose(self) -> bool:
        return (self.uncertainty_deg or 0.0) > MAX_DEVIATION_DEG

    @cached_property
    def uncertainty_deg(self) -> float | None:
        """Of the first part's rotation as a whole.

        The fit takes the errors as independent, but those of GPS often last for many images. A jump
        even passes for a tilt, which only shows when each half of the capture is fitted by itself.
        """
        independent_deg = self.fits[0].uncertainty_deg
        if not independent_deg:
            return independent_deg
        images = self.parts[0][self.has_scale[self.parts[0]] & ~self.far_off[self.parts[0]]]
        lasting_deg = independent_deg * np.sqrt(_num_alike(self.drift_share, len(images)))
        halves = np.array_split(images[np.argsort(self.capture_order[images])], 2)
        return float(min(max(lasting_deg, *map(self._significant_turn_deg, halves)), 180.0))

    def _significant_turn_deg(self, images: np.ndarray) -> float:
        """By which these images' priors alone turn the model, unless noise explains it."""
        if len(images) < MIN_PRIORS_FOR_NOISE:
            return 0.0
        turn_rad, covariance = fit_turn(
            self.model.centres[images], self.positions.select(images), self.noise
        )
        variances, axes = np.linalg.eigh(covariance)
        along_rad = turn_rad @ axes
        is_significant = along_rad**2 > MIN_TURN_SIGMAS**2 * variances
        return float(np.degrees(np.linalg.norm(along_rad[is_significant])))

    @cached_property
    def residuals_m(self) -> np.ndarray:
        """(images, 3), or NaN."""
        return self.model.centres - self.positions.xyz

    @cached_property
    def has_scale(self) -> np.ndarray:
        """(images,) bool: it has a prior, in a part whose priors are more than one spot."""
        found = np.zeros(self.model.num_images, bool)
        for images, fit in zip(self.parts, self.fits, strict=True):
            found[images] = not fit.is_one_spot
        return found & np.isfinite(self.residuals_m[:, 0])

    @property
    def far_off(self) -> np.ndarray:
        """(images,) bool."""
        sigmas = self.positions.sigmas_off(self.residuals_m, self.noise)
        return self.has_scale & (sigmas > FAR_OFF_SIGMAS)

    @cached_property
    def drift_share(self) -> float:
        """Among one prior of each frame, as a rig's cameras often share theirs."""
        images = np.flatnonzero(self.has_scale)
        images = images[np.unique(self.model.frame_of_image[images], return_index=True)[1]]
        if len(images) < MIN_PRIORS_FOR_NOISE:
            return 0.0
        centres = self.model.centres[images]
        return self.positions.select(images).drift_share(centres, self.noise)


def _num_alike(correlation: float, count: int) -> float:
    """How many of so many priors are worth one independent one, by their residuals' correlation.

    The fit has taken the slowest errors out of the residuals, which lowers that correlation.
    """
    if count < MIN_PRIORS_FOR_NOISE:
        return 1.0
    shared = np.clip((count * correlation + _NUM_FITTED) / (count - _NUM_FITTED), 0.0, 0.99)
    return float(min((1 + shared) / (1 - shared), count))


def align_all_to_priors(
    graph: ViewGraph, models: Sequence[Reconstruction], constraints: Constraints
) -> list[PriorAlignment]:
    """The first model's noise stands in where another has too few priors."""
    first = align_to_priors(graph, models[0], constraints)
    return [
        first,
        *(align_to_priors(graph, model, constraints, first.noise) for model in models[1:]),
    ]


def align_to_priors(
    graph: ViewGraph, model: Reconstruction, constraints: Constraints, fallback: Noise | None = None
) -> PriorAlignment:
    priors = constraints.priors
    gravity = constraints.gravity
    assert priors
    usable = priors.positions.known & np.isfinite(model.centres[:, 0])
    parts = sorted(_rigid_parts(graph, model), key=lambda part: (-usable[part].sum(), -len(part)))
    part_of_frame = np.zeros(len(model.origins), int)
    fits: list[PriorFit] = []
    for label, part in enumerate(parts):
        part_of_frame[model.frame_of_image[part]] = label
        images = part[np.isfinite(model.centres[part, 0])]
        best = fits[0] if fits else PriorFit(_UNMOVED, fallback or Noise(), ())
        if usable[images].any():
            cameras = Cameras(
                model.centres[images],
                model.cam_from_world[images],
                None if gravity is None else gravity[images],
                is_metric=bool(model.is_metric[model.frame_of_image[images]].any()),
            )
            positions = priors.positions.select(images)
            fits.append(fit_to_positions(cameras, positions, best.noise, z_is_up=priors.z_is_up))
        else:  # It keeps its place beside the best one.
            fits.append(replace(best, open=_ALL_OPEN, is_one_spot=True, is_upside_down=False))
    model = model.moved([fit.metric_from_model for fit in fits], part_of_frame)
    # The offsets in a given model's rigs are in its own unit, unless they are metric.
    in_own_unit = bool(constraints.start and constraints.start.has_centres) | ~model.rigs.is_given
    model = replace(model, rigs=model.rigs.scaled(in_own_unit, fits[0].metric_from_model.scale))
    order = np.arange(graph.num_images) if graph.capture_order is None else graph.capture_order
    return PriorAlignment(model, priors.positions, parts, fits, order)


def _rigid_parts(graph: ViewGraph, model: Reconstruction) -> list[np.ndarray]:
    """The registered images of each part that points or pairs join."""
    seeing = model.image_of_observation
    in_track = np.diff(model.points.point_of_observation) == 0
    by_points = np.column_stack([seeing[:-1][in_track], seeing[1:][in_track]])
    edges = np.vstack([graph.pairs[model.registered[graph.pairs].all(axis=1)], by_points])
    part = connected_components(len(model.origins), model.frame_of_image[edges])
    images = np.flatnonzero(model.registered)
    labels = np.unique(part[model.frame_of_image[images]], return_inverse=True)[1]
    return [images[members] for members in group_indices(labels)]
