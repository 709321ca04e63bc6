"""Judge anybody's model, and change nothing."""

import math
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io.database import DatabaseSource
from ..io.folders import check_writable
from ..io.inputs import Inputs
from ..io.model_folder import locate_models, read_model
from ..io.read import read_for_refining
from ..options import Options, StrPath
from ..pipeline.job import Job, running
from ..pipeline.reconstruct import problem_of
from ..pipeline.view_graph_step import clean_matches, view_graph_of
from ..report.check import Check, CheckedImage, CheckedModel
from ..report.figure_file import can_plot, check_plot_path
from ..report.output_folder import write_result
from ..report.plots import plot_check
from ..report.provenance import provenance
from ..report.verdicts import conclusion
from ..scene.reconstruction import Reconstruction
from ..scene.verdicts import Reason, is_sound, reason_of_images
from ..support.messages import warn
from ..support.stages import stage
from ..verification.verify import judge_model
from .paths import expanding_home

_WITHOUT_DATABASE = (
    "Without --database_path, the model's own tracks stand in for the matches. They lack the pairs "
    "that it left out, so a fold or an open loop can go unseen."
)
_WITHOUT_CENTRES = "Only rotations are judged where a model has no positions."

# A fold leaves more right than this. Without tracks, a foreign database shows in no other way.
_MAX_WRONG_SHARE = 0.7


@expanding_home
def check(
    input_path: StrPath,
    *,
    database_path: DatabaseSource | None = None,
    output_path: StrPath | None = None,
    plot_path: StrPath | None = None,
    options: Options | None = None,
) -> Check:
    """Say of each image of a finished model whether it is confirmed, wrong or undecided.

    Args:
        input_path: A COLMAP model, or a folder of numbered ones, of which each is judged.
        database_path: The model's database, by its path or as an open `pycolmap.Database`. Without
            it, the model's tracks stand in for the matches, and a fold can go unseen.
        output_path: A folder for `check.json`, and with the extra `plot` for `check.png`.
        plot_path: Where to draw the figure instead.
        options: How to solve the second opinion, such as with `use_prior_position`.

    Raises:
        RobaError: For bad options, bad input or an unwritable output. A model that is not sound
            is no error: see `is_sound` in the result.
    """
    path = Path(input_path)
    with running(options, "triangulation") as job:
        if output_path is not None:
            check_writable(Path(output_path), ["check.json"])
            if plot_path is None and can_plot():
                plot_path = Path(output_path, "check.png")
        if plot_path is not None:
            check_plot_path(Path(plot_path))

        models, checked, images = [], [], []
        for number, folder in enumerate(locate_models(path)):
            model, reasons, better_centres = _judge(folder, database_path, job)
            models.append(model)
            checked.append(_checked_model(folder.relative_to(path).as_posix(), reasons))
            images += _checked_images(number, model, reasons, better_centres)
        blind_spots = [_WITHOUT_DATABASE] * (database_path is None)
        blind_spots += [_WITHOUT_CENTRES] * (not all(map(_has_positions, models)))
        run = provenance(Inputs(database_path, path), job.options)
        result = Check(
            is_sound=all(model.is_sound for model in checked),
            models=checked,
            images=images,
            blind_spots=blind_spots,
            warnings=job.warnings,
            version=run["version"],
            inputs=run["inputs"],
        )
        if output_path is not None:
            write_result(Path(output_path, "check.json"), result.to_json(), "blind_spots")
        if plot_path is not None:
            plot_check(result, models, Path(plot_path))
        return result


def _judge(
    folder: Path, database: DatabaseSource | None, job: Job
) -> tuple[Reconstruction, list[Reason], np.ndarray | None]:
    """The model, the reason of each image, and the (images, 3) centres where wrong ones belong."""
    with stage("read", "Reading"):
        source, constraints = read_for_refining(
            read_model(folder),
            folder,
            database,
            None,
            job.options,
            clean_matches,
            writes_points=False,
        )
    model = source.reconstruction
    is_unturned = not np.ptp(model.rig_from_world, axis=0).any()
    if is_unturned and not _has_positions(model):
        raise InputError(
            f"{folder}: the model has no poses to judge, as all its images have the same one"
        )
    job = replace(job, stop_after="triangulation" if _has_positions(model) else "rotations")
    found = judge_model(problem_of(view_graph_of(source), constraints, job, source), model)
    reasons = reason_of_images(found.doubts, model.num_images)
    if sum(reason.verdict == "wrong" for reason in reasons) > _MAX_WRONG_SHARE * len(reasons):
        warn(f"{folder}: hardly any image agrees with the matches; is this the model's database?")
    better = found.better_poses if _has_positions(model) else None
    return model, reasons, better.centres if better else None


def _has_positions(model: Reconstruction) -> bool:
    """Some images may lack theirs."""
    origins = model.origins[model.is_placed]
    return len(origins) > 1 and bool(np.ptp(origins, axis=0).any())


def _checked_model(folder: str, reasons: list[Reason]) -> CheckedModel:
    counts = Counter(reason.verdict for reason in reasons)
    subject = "The model" if folder == "." else f"The model in {folder}"
    return CheckedModel(
        folder,
        counts["confirmed"],
        counts["wrong"],
        counts["undecided"],
        is_sound(reasons),
        conclusion(subject, reasons),
    )


def _checked_images(
    number: int, model: Reconstruction, reasons: list[Reason], better_centres: np.ndarray | None
) -> list[CheckedImage]:
    centres = np.full((model.num_images, 3), np.nan) if better_centres is None else better_centres
    return [
        CheckedImage(name, reason.verdict, reason.text, number, None if math.isnan(xyz[0]) else xyz)
        for name, reason, xyz in zip(model.names, reasons, centres.tolist(), strict=True)
    ]
