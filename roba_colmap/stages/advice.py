"""Advise refining a model's intrinsics, but only after trying that."""

from dataclasses import replace

import numpy as np

from ..colmap.reprojection import observation_errors_px
from ..errors import InputError
from ..solver import tuning
from ..support.messages import collect_warnings, warn
from .job import Job
from .position import position
from .read import Scene
from .refine import Solution, holds_lenses_by_default, refine
from .start import first_rotations


def advise_on_intrinsics(scene: Scene, solution: Solution, job: Job) -> None:
    """The trial is a whole second run, so it is only made if the matches promise a gain."""
    sensitivity = solution.refinement.estimate.sensitivity
    gain = sensitivity.lens_gain if sensitivity else 0.0
    is_promising = solution.has_wrong_lenses or gain >= tuning.PROMISING_SHARE * tuning.CLEAR_GAIN
    if not (is_promising and holds_lenses_by_default(scene, job.options)):
        return
    trial = Job(replace(job.options, refine_intrinsics=True), warnings=[])
    with job.stage("advice"), collect_warnings() as held:
        before = _fit(scene, solution, trial)
        after = _fit(scene, refine(scene, first_rotations(scene, trial), trial), trial)
        held.clear()  # They are about results that nobody gets.
    (num_before, before_px), (num_after, after_px) = before, after
    fits_more = num_after > (1 + tuning.CLEAR_GAIN) * num_before
    fits_closer = after_px < (1 - tuning.CLEAR_GAIN) * before_px
    if (fits_closer and num_after > (1 - tuning.CLEAR_GAIN) * num_before) or (
        fits_more and after_px < before_px
    ):
        warn(
            "the model's intrinsics fit the matches poorly, and stay fixed; in a trial, "
            f"--refine_intrinsics 1 took the mean reprojection error from {before_px:.2f} px in "
            f"{num_before} observations to {after_px:.2f} px in {num_after}"
        )


def _fit(scene: Scene, solution: Solution, job: Job) -> tuple[int, float]:
    """How many observations its points have, and their mean error in pixels."""
    try:
        (model,) = position(scene, solution, "triangulation", job).models
    except InputError:
        return 0, np.inf
    errors_px = observation_errors_px(model)
    errors_px = errors_px[np.isfinite(errors_px)]
    return len(errors_px), float(errors_px.mean()) if len(errors_px) else np.inf
