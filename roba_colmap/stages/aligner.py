"""Move the rigid parts of a model onto their position priors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import get_args

import numpy as np

from ..colmap.adjustment import WeightedPriors
from ..colmap.parts import moved, part_of_frames, unknown_mounts, with_scaled_mounts
from ..colmap.poses import camera_centres, camera_rotations, frame_of_image
from ..io.model import Model
from ..solver import tuning
from ..solver.linalg.graphs import group_indices
from ..solver.linalg.similarity import Similarity
from ..solver.positioning.georeference import Cameras, Freedom, PriorFit, fit_to_positions
from ..solver.terms.measured_positions import MeasuredPositions, Noise
from .priors import Priors
from .read import Scene

_UNMOVED = Similarity(1.0, np.eye(3), np.zeros(3))
_ALL_OPEN: tuple[Freedom, ...] = ("position", "scale", "tilt", "heading")


@dataclass(frozen=True)
class Aligned:
    """A model whose rigid parts have each been moved onto their priors."""

    model: Model
    positions: MeasuredPositions  # Over its images.
    parts: list[np.ndarray]  # Their image indices, the part with the most priors first.
    fits: list[PriorFit]  # Of those parts.

    @property
    def noise(self) -> Noise:
        return self.fits[0].noise

    @property
    def open(self) -> list[Freedom]:
        """In any part, but for single images without a prior, which are only left over."""
        fits = [fit for fit, part in zip(self.fits, self.parts, strict=True) if len(part) > 1]
        left = {freedom for fit in fits or self.fits for freedom in fit.open}
        return [freedom for freedom in get_args(Freedom) if freedom in left]

    @cached_property
    def residuals_m(self) -> np.ndarray:
        """(images, 3), or NaN."""
        return camera_centres(self.model) - self.positions.xyz

    @cached_property
    def has_scale(self) -> np.ndarray:
        """(images,) bool: it has a prior, in a part whose priors are more than one spot."""
        found = np.zeros(len(self.model.images), bool)
        for images, fit in zip(self.parts, self.fits, strict=True):
            found[images] = not fit.is_one_spot
        return found & np.isfinite(self.residuals_m[:, 0])

    @property
    def far_off(self) -> np.ndarray:
        """(images,) bool."""
        sigmas = self.positions.sigmas_off(self.residuals_m, self.noise)
        return self.has_scale & (sigmas > tuning.FAR_OFF_SIGMAS)

    @cached_property
    def drift_share(self) -> float:
        """Among one prior of each frame, as a rig's cameras often share theirs."""
        images = np.flatnonzero(self.has_scale)
        images = images[np.unique(frame_of_image(self.model)[images], return_index=True)[1]]
        if len(images) < tuning.MIN_PRIORS_FOR_NOISE:
            return 0.0
        centres = camera_centres(self.model)[images]
        return self.positions.select(images).drift_share(centres, self.noise)


@dataclass(frozen=True)
class Aligner:
    scene: Scene
    priors: Priors
    image_id_pairs: np.ndarray  # (pairs, 2) those that agree with the rotations.
    metric_frame_ids: set[int]
    gains: np.ndarray  # (images,) on the weight of their priors against the images.
    holds_rotation: np.ndarray  # (images,) bool: bundle adjustment must not turn it.

    def rows_of(self, model: Model) -> np.ndarray:
        """(its images,) indices into the scene's."""
        return np.searchsorted(self.scene.matches.image_ids, list(model.images))

    def for_adjustment(self, aligned: Aligned) -> WeightedPriors | None:
        """None with fewer than three, which COLMAP's bundle adjustment needs."""
        images = np.flatnonzero(aligned.has_scale & ~aligned.far_off)
        if len(images) < 3:
            return None
        positions = aligned.positions.select(images)
        rows = self.rows_of(aligned.model)[images]
        gains = self.gains[rows]
        return WeightedPriors(
            image_ids=np.array(list(aligned.model.images))[images].tolist(),
            xyz=positions.xyz,
            covariances=positions.covariances_under(aligned.noise) / gains[:, None, None],
            loss_scale=positions.loss_scale * np.sqrt(gains.max()),
            holds_rotations=bool(self.holds_rotation[rows].mean() > 0.5),
        )

    def align(self, model: Model, fallback: Noise | None = None) -> Aligned:
        rows = self.rows_of(model)
        positions = self.priors.positions.select(rows)
        gravity = self.scene.gravity
        centres = camera_centres(model)
        rotations = camera_rotations(model)
        usable = positions.known & np.isfinite(centres[:, 0])
        frame_ids = np.array([image.frame_id for image in model.images.values()])
        part = part_of_frames(model, self.image_id_pairs)
        parts = group_indices(part[frame_of_image(model)])
        order = sorted(range(len(parts)), key=lambda k: (-usable[parts[k]].sum(), -len(parts[k])))

        fits: dict[int, PriorFit] = {}
        for label in order:
            images = parts[label][np.isfinite(centres[parts[label], 0])]
            # A part without priors keeps its place beside the best one.
            best = fits.get(order[0], PriorFit(_UNMOVED, fallback or Noise(), ()))
            fits[label] = replace(best, open=_ALL_OPEN, is_one_spot=True, is_upside_down=False)
            if usable[images].any():
                cameras = Cameras(
                    centres[images],
                    rotations[images],
                    None if gravity is None else gravity[rows[images]],
                    is_metric=not self.metric_frame_ids.isdisjoint(frame_ids[images].tolist()),
                )
                fits[label] = fit_to_positions(
                    cameras, positions.select(images), best.noise, z_is_up=self.priors.z_is_up
                )
        model = moved(model, part, [fits[label].metric_from_model for label in sorted(fits)])
        # The offsets in a given model's rigs are in its own unit, unless they are metric.
        scene = self.scene
        mounts = set(model.cameras) if scene.has_centres else unknown_mounts(scene.model)
        model = with_scaled_mounts(model, mounts, fits[order[0]].metric_from_model.scale)
        return Aligned(model, positions, [parts[k] for k in order], [fits[k] for k in order])


def realigned(aligner: Aligner, models: Sequence[Model]) -> list[Aligned]:
    """The first model's noise stands in where another has too few priors."""
    first = aligner.align(models[0])
    return [first, *(aligner.align(model, first.noise) for model in models[1:])]
