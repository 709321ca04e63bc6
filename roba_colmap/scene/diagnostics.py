"""What the report says of each image, pair and camera."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from .priors import Noise
from .reconstruction import Reconstruction
from .verdicts import Doubts
from .view_graph import ViewGraph

# An image or a link is weak if its uncertainty is this many times the typical one and not tiny, or
# if it is over the last limit.
WEAK_RATIO = 4.0
_MIN_WEAK_DEG = 0.05
ALWAYS_WEAK_DEG = 2.0

Fault = Literal["lens", "mount", "principal_point", "zoom", "lens_model"]
Evidence = Literal["held_out", "significant", "option", "second_try"]


@dataclass(frozen=True)
class Finding:
    """Something that self-calibration has changed."""

    fault: Fault
    images: np.ndarray  # (images,) bool: those of the cameras concerned.
    evidence: Evidence
    gain: float  # The share by which the residuals fell.


class WeakLinks(NamedTuple):
    """The best pairs between parts of a scene that are still poor ones, the weakest first."""

    pairs: np.ndarray  # (links, 2) images.
    num_matches: np.ndarray  # (links,)
    uncertainty_deg: np.ndarray  # (links,) of their relative rotations.


class PriorDiagnostics(NamedTuple):
    """How the models sit on their position priors."""

    residuals_m: np.ndarray  # (images,) distances, or NaN.
    far_off: np.ndarray  # (images,) bool.
    estimated_noise: Noise | None  # None if all priors state theirs.
    uncertainty_deg: float | None  # Of the first model's rotation as a whole.
    left_open: list[list[str]]  # For each model.


@dataclass(frozen=True)
class Diagnostics:
    first_cam_from_world: np.ndarray  # (images, 3, 3)
    refined_cam_from_world: np.ndarray  # The same before bundle adjustment.
    convergence: list[float]  # The residual in pixels for `robust`, else the method's cost.
    converged: bool | None  # None for the methods that do not try to.
    residuals_px: tuple[float, float]  # Before and after, on the sparse graph.

    num_inliers: int
    weak_links: WeakLinks

    num_pairs: np.ndarray  # (images,) consistent pairs.
    inlier_share: np.ndarray  # (images,) of all its matches; NaN without any.
    residual_px: np.ndarray  # (images,) geometric mean over its matches of their pair's median.
    uncertainty_deg: np.ndarray  # (images,) NaN if nothing constrains the image.
    # (images,) the relative standard deviation of a focal length that it alone has refined, or 0.
    own_focal_deviation: np.ndarray
    contradicts: np.ndarray  # (images,) bool.
    replaced: np.ndarray  # (images,) bool: the given rotation contradicted the matches.
    is_guess: np.ndarray  # (images,) bool: it is very uncertain, or hangs on unconfirmed pairs.

    findings: tuple[Finding, ...]
    undetermined: np.ndarray  # (cameras,) bool: the matches leave its focal length open.

    priors: PriorDiagnostics | None = None
    doubts: Doubts = field(default_factory=dict)
    repairs: Doubts = field(default_factory=dict)  # Why images of a given model were solved again.

    @property
    def weak(self) -> np.ndarray:
        """(images,) bool: its uncertainty stands out."""
        known = self.uncertainty_deg[np.isfinite(self.uncertainty_deg)]
        typical_deg = np.median(known) if len(known) else 0.0
        return self.uncertainty_deg > np.clip(
            WEAK_RATIO * typical_deg, _MIN_WEAK_DEG, ALWAYS_WEAK_DEG
        )


class Result(NamedTuple):
    """What the pipeline ends with."""

    graph: ViewGraph  # With the pairs that the models rest on.
    models: list[Reconstruction]  # The largest first.
    diagnostics: Diagnostics
