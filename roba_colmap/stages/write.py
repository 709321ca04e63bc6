"""Lay out the output folder: the largest model and the report, and the others in sub-folders."""

import json
import os
from contextlib import ExitStack
from itertools import count
from pathlib import Path

from ..evaluation.report import Report
from ..io.folders import check_writable
from ..io.model import Model
from ..io.model_folder import MODEL_FILES, check_text_output, staged_model, write_model
from ..options import OutputType, Stage
from ..support.messages import listing, warn
from .job import Job
from .read import Scene

REPORT_FILE = "report.json"


def check_output(output: Path) -> None:
    """Raise now what writing would raise after all the work."""
    check_writable(output, [*MODEL_FILES, REPORT_FILE])


def check_output_type(
    output: Path, output_type: OutputType, scene: Scene, stop_after: Stage
) -> None:
    if output_type == "TXT":
        positioned = scene.model.has_translations or stop_after != "rotations"
        check_text_output(output, scene.names, positioned)


def assign_folders(output: Path, models: list[Model]) -> dict[str, Model]:
    """Number the sub-folders, passing over those that an earlier run did not make."""
    ours = _earlier_folders(output)
    free = (
        name for name in map(str, count(1)) if name in ours or not os.path.lexists(output / name)
    )
    by_folder = {".": models[0]} | {next(free): model for model in models[1:]}
    if stale := sorted(ours - by_folder.keys()):
        warn(f"{output} still holds the models of an earlier run in {listing(stale)}")
    return by_folder


def _earlier_folders(output: Path) -> set[str]:
    try:
        folders = (
            model["folder"] for model in json.loads((output / REPORT_FILE).read_bytes())["models"]
        )
        return {name for name in folders if name.isdigit() and (output / name).is_dir()}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return set()


def write(
    output: Path,
    models: dict[str, Model],
    output_type: OutputType,
    report: Report,
    job: Job,
) -> None:
    """The first model changes last, together with the report."""
    (_, first), *others = models.items()
    with ExitStack() as stack:
        with job.stage("write"):
            new = stack.enter_context(staged_model(output, first, output_type))
            for folder, model in others:
                write_model(output / folder, model, output_type)
        (new / REPORT_FILE).write_bytes(report.to_json().encode())
