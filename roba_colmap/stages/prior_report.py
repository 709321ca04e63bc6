"""What the report says of position priors, and the warnings that go with it."""

from dataclasses import replace

import numpy as np

from ..evaluation.report import Georeference, Report, Spread
from ..solver import tuning
from ..support.messages import listing, warn
from .aligner import Aligned
from .read import Scene


def with_priors(report: Report, scene: Scene, aligned: list[Aligned]) -> Report:
    """`aligned` has the written models, or none if no priors were used."""
    report = replace(report, num_position_priors=len(scene.stored_positions))
    if scene.priors is None:
        return report
    residuals_m = np.full((len(scene.names), 3), np.nan)
    far_off, has_scale = np.zeros((2, len(residuals_m)), bool)
    doubtful = np.array([image.doubtful for image in report.images])
    for each, written in zip(aligned, report.models, strict=True):
        rows = np.searchsorted(scene.matches.image_ids, list(each.model.images))
        residuals_m[rows] = each.residuals_m
        far_off[rows] = each.far_off
        has_scale[rows] = each.has_scale
        subject = "the model" if len(aligned) == 1 else f"the model in {written.folder}"
        _warn_of_frame(each, subject, scene.priors.z_is_up)
        if _disagrees(each):
            doubtful[rows] = True
            warn(
                f"{subject} is doubtful, as its shape is not that of the position priors; either "
                "may be wrong. Check which images the priors belong to, and look for false pairs"
            )
    if names := np.array(scene.names, object)[far_off].tolist():
        warn(f"the position priors of {len(names)} images are far off: {listing(names)}")

    if distant := [pair for pair in report.rejected_pairs if pair.reason == "distant"]:
        best = max(distant, key=lambda pair: pair.num_matches)
        warn(
            f"{len(distant)} pairs are rejected, as the priors put their images far apart; "
            f"if {best.name1} and {best.name2} do show the same place, those priors are wrong"
        )

    sizes_m = np.linalg.norm(residuals_m, axis=1)
    known_m = sizes_m[np.isfinite(sizes_m)]
    noise = aligned[0].noise
    estimated = np.any(has_scale & ~scene.priors.positions.stated)
    origin = scene.priors.origin_wgs84
    summary = Georeference(
        coordinate_system="CARTESIAN" if origin is None else "WGS84",
        origin=None if origin is None else origin.tolist(),
        num_used=int(np.count_nonzero(np.isfinite(sizes_m) & ~far_off)),
        far_off=names,
        residual_m=Spread(*(float(f(known_m)) for f in (np.mean, np.median, np.max)))
        if len(known_m)
        else None,
        horizontal_noise_m=noise.horizontal_m if estimated else None,
        vertical_noise_m=noise.vertical_m if estimated else None,
        uncertainty_deg=_uncertainty_deg(aligned[0]),
    )
    images = [
        replace(image, prior_residual_m=None if np.isnan(size) else size, doubtful=doubt)
        for image, size, doubt in zip(
            report.images, sizes_m.tolist(), doubtful.tolist(), strict=True
        )
    ]
    models = [
        replace(written, left_open=list(each.open))
        for written, each in zip(report.models, aligned, strict=True)
    ]
    return replace(report, georeference=summary, images=images, models=models)


def _uncertainty_deg(aligned: Aligned) -> float | None:
    """The fit takes the errors as independent. Those of GPS often last for many images."""
    independent_deg = aligned.fits[0].uncertainty_deg
    shared = np.clip(aligned.drift_share, 0.0, 0.99)
    return independent_deg and float(independent_deg * np.sqrt((1 + shared) / (1 - shared)))


def _warn_of_frame(aligned: Aligned, subject: str, z_is_up: bool) -> None:
    if left := aligned.open:
        cause = "they lie on one line, within their noise"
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
        ratio = aligned.noise.understatement * tuning.STATED_NOISE_MARGIN
        warn(
            f"the position priors of {subject} are {ratio:.1f} times as far off as their "
            "covariances say, so they get less weight"
        )


def _disagrees(aligned: Aligned) -> bool:
    """Noise differs from one image to the next. A wrong shape gives neighbours alike residuals."""
    judged = aligned.has_scale
    if judged.sum() < tuning.MIN_PRIORS_FOR_AXES:
        return False
    xyz = aligned.positions.xyz[judged]
    radius_m = np.median(np.linalg.norm(xyz - np.median(xyz, axis=0), axis=1))
    residual_m = np.median(np.linalg.norm(aligned.residuals_m[judged], axis=1))
    is_large = residual_m > tuning.MAX_RESIDUAL_SHARE * radius_m
    is_bent = is_large and aligned.drift_share > tuning.MAX_DRIFT_SHARE
    return bool(is_bent or aligned.far_off[judged].mean() > tuning.MAX_FAR_OFF_SHARE)
