"""How the finished models sit on their position priors, and the warnings that go with it."""

from dataclasses import replace

import numpy as np

from ..scene.constraints import Constraints
from ..scene.diagnostics import Diagnostics, PriorDiagnostics
from ..scene.priors import MIN_PRIORS_FOR_AXES, STATED_NOISE_MARGIN
from ..scene.reconstruction import Reconstruction
from ..scene.verdicts import are_doubtful
from ..scene.view_graph import ViewGraph
from ..structure.prior_alignment import PriorAlignment, align_all_to_priors
from ..support.messages import listing, warn

# Model and priors disagree if more than this share is far off, or if the residuals exceed this
# share of the spread and correlate this well between neighbours.
_MAX_FAR_OFF_SHARE = 0.2
_MAX_RESIDUAL_SHARE = 0.2
_MAX_DRIFT_SHARE = 0.5


def check_priors(
    graph: ViewGraph,
    models: list[Reconstruction],
    constraints: Constraints,
    diagnostics: Diagnostics,
) -> Diagnostics:
    priors = constraints.priors
    if priors is None:
        return diagnostics
    aligned = align_all_to_priors(graph, models, constraints)
    doubtful = are_doubtful(diagnostics.doubts, graph.num_images)
    residuals_m = np.full(graph.num_images, np.nan)
    for number, (model, each) in enumerate(zip(models, aligned, strict=True)):
        offsets_m = model.centres - priors.positions.xyz
        offsets_m[~priors.positions.has_height, 2] = 0.0
        distances_m = np.linalg.norm(offsets_m, axis=1)
        residuals_m[model.registered] = distances_m[model.registered]
        subject = "the model" if len(models) == 1 else f"model {number}"
        _warn_of_frame(each, subject, priors.z_is_up)
        if _disagrees(each):
            _warn_of_shape(subject, is_confirmed=not doubtful[model.registered].any())
    far_off = np.any([each.far_off for each in aligned], axis=0)
    if names := models[0].names_of(far_off):
        warn(f"the position priors of {len(names)} images are far off: {listing(names)}")
    _warn_of_distant_pairs(graph, models[0].names)

    has_scale = np.any([each.has_scale for each in aligned], axis=0)
    found = PriorDiagnostics(
        residuals_m=residuals_m,
        far_off=far_off,
        estimated_noise=aligned[0].noise if np.any(has_scale & ~priors.positions.stated) else None,
        uncertainty_deg=aligned[0].uncertainty_deg,
        left_open=[list(each.open) for each in aligned],
    )
    return replace(diagnostics, priors=found)


def _warn_of_shape(subject: str, *, is_confirmed: bool) -> None:
    blame = "either may be wrong, so look at the doubtful images too"
    if is_confirmed:
        blame = "its matches confirm it, so the priors are stale or belong to other images"
    warn(f"the position priors do not have the shape of {subject}; {blame}")


def _warn_of_distant_pairs(graph: ViewGraph, names: list[str]) -> None:
    for rejection in graph.rejections:
        if rejection.reason == "distant":
            first, second = rejection.pairs[rejection.num_matches.argmax()]
            warn(
                f"{len(rejection.pairs)} pairs are rejected, as the priors put their images far "
                f"apart; if {names[first]} and {names[second]} do show the same place, "
                "those priors are wrong"
            )


def _warn_of_frame(aligned: PriorAlignment, subject: str, z_is_up: bool) -> None:
    if left := aligned.open:
        cause = "they lie on one line, within their noise"
        if aligned.is_loose:
            cause = f"they only fix it to within {aligned.uncertainty_deg:.0f} deg"
        if "position" in left:
            cause = "it has none" if len(aligned.parts) == 1 else "a part of it has none"
        elif any(fit.is_one_spot for fit in aligned.fits):
            cause = "they show only one spot, within their noise, or belong to other images"
        words = ["roll about the path" if each == "roll" else each for each in left]
        cure = "; --use_gravity 1 can level it" if z_is_up and {"roll", "tilt"} & {*left} else ""
        warn(
            f"the position priors leave the {', '.join(words)} of {subject} open, as {cause}{cure}"
        )
    if any(fit.is_upside_down for fit in aligned.fits):
        warn(
            f"the position priors turn {subject} upside down; unless the cameras were, latitude "
            "and longitude are swapped or one has the wrong sign"
        )
    if aligned.noise.understatement > 1.0 and aligned.has_scale.any():
        ratio = aligned.noise.understatement * STATED_NOISE_MARGIN
        warn(
            f"the position priors of {subject} are {ratio:.1f} times as far off as their "
            "covariances say, so they get less weight"
        )


def _disagrees(aligned: PriorAlignment) -> bool:
    """Noise differs from one image to the next. A wrong shape gives neighbours alike residuals."""
    judged = aligned.has_scale
    if judged.sum() < MIN_PRIORS_FOR_AXES:
        return False
    xyz = aligned.positions.xyz[judged]
    radius_m = np.median(np.linalg.norm(xyz - np.median(xyz, axis=0), axis=1))
    residual_m = np.median(np.linalg.norm(aligned.residuals_m[judged], axis=1))
    is_large = residual_m > _MAX_RESIDUAL_SHARE * radius_m
    is_bent = is_large and aligned.drift_share > _MAX_DRIFT_SHARE
    return bool(is_bent or aligned.far_off[judged].mean() > _MAX_FAR_OFF_SHARE)
