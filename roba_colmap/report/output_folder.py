"""Lay out the output folder, and write its models and the report as one step.

Nothing of the user's is lost: what is in the way, or would pass for a part of this result, is
renamed in that same step.
"""

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import compress, count
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, OptionError, OutputError
from ..io.folders import check_writable, free_name, reserved, staged, was_interrupted
from ..io.inputs import Inputs
from ..io.model_folder import (
    MODEL_FILES,
    check_text_output,
    holds_model,
    image_names_in,
    locate_model,
    stage_model,
    state_of,
)
from ..io.poses import locate_poses
from ..io.rig_files import knows_rigs, needs_rig_files
from ..io.source import Source
from ..options import OutputType, Stage
from ..scene.constraints import Constraints
from ..scene.reconstruction import Reconstruction
from ..support.messages import warn
from ..support.stages import stage
from .earlier import REPORT_FILE, load_result
from .format import Report

_PROJECT_FILE = "project.ini"  # The flags that COLMAP made a model with.
# In the first model's folder, as scripts take every folder in `sparse/` for a model.
_OUTDATED_FOLDER = ".outdated"
_EARLIER_OUTDATED_FOLDER = "outdated"  # Earlier releases put it beside the models.
_MAX_ERROR_RATIO = 2.0
_NEGLIGIBLE_PX = 0.01
# A rotation that moved this far was not refined but lost. In a model without tracks, that is the
# only sign of another scene's database.
_DISCARDED_DEG = 10.0


@dataclass(frozen=True)
class Destination:
    folder: Path
    output_type: OutputType
    numbered: bool = False  # Whether the first model goes into `0/`, and not into the folder.
    in_place: bool = False  # Whether it holds a model that is read.
    # The folders of all models that are read, each with the state of its files before that.
    inputs: Mapping[Path, object] = field(default_factory=dict)
    tidies_up: bool = True  # Whether the numbered models of an earlier run count as outdated.
    project: Path | None = None  # The project file that was read.
    rig_files: bool = True  # Whether to write them even if they say nothing.


@dataclass(frozen=True)
class Layout:
    """By paths within the output folder."""

    models: dict[str, Reconstruction]
    renamed: dict[str, str]  # Files that are there now.


def prepare(
    output: Path, output_type: OutputType, inputs: Inputs, *, numbered: bool
) -> tuple[Destination, Inputs]:
    """Raise now what writing would raise after all the work.

    A model may be named by its parent folder, so the inputs come back with their models' own
    folders. An output that is named like the input model is that model's folder too.
    """
    _check_and_mend(output, numbered)
    model = inputs.model and locate_model(inputs.model)
    reference = inputs.reference and locate_poses(inputs.reference)
    if model and model != inputs.model and _is_same_folder(output, inputs.model):
        output = model
        _check_and_mend(output, numbered)
    if _is_same_folder(output, inputs.reference) or _is_same_folder(output, reference):
        raise OptionError(
            f"{output}: the reference would be written over; give another --output_path"
        )
    models = [*filter(None, [model]), *inputs.parts]
    homes = [folder.resolve().parent if numbered else folder for folder in models]
    destination = Destination(
        output,
        output_type,
        numbered,
        in_place=any(_is_same_folder(output, home) for home in homes),
        inputs={folder: state_of(folder) for folder in (*models, reference) if folder},
        project=inputs.project,
        rig_files=knows_rigs(inputs.database, next(iter(models), None)),
    )
    return destination, replace(inputs, model=model, reference=reference)


def _check_and_mend(output: Path, numbered: bool) -> None:
    check_writable(output, [REPORT_FILE])
    check_writable(output / "0" if numbered else output, MODEL_FILES)
    for folder in output.glob("[1-9]*") if numbered else ():
        if _is_number(folder.name) and holds_model(folder):  # It will be replaced or moved.
            check_writable(folder, MODEL_FILES)
    if was_interrupted(output):
        with reserved(output):  # It may hold an input, which must be whole before it is read.
            pass


def check_output_type(
    destination: Destination, source: Source, constraints: Constraints, stop_after: Stage
) -> None:
    if destination.output_type == "TXT":
        positioned = (
            constraints.start and source.model.has_translations
        ) or stop_after != "rotations"
        check_text_output(destination.folder, source.reconstruction.names, bool(positioned))


def check_fit_to_replace(folder: Path, report: Report, given: np.ndarray | bool = True) -> None:
    """Refuse to write over the input in `folder` with a result that looks like a mistake.

    Only the images in the mask `given` had a pose to contradict.
    """
    before_px = report.reprojection_error_px.before
    after_px = report.reprojection_error_px.after
    images = compress(report.images, np.broadcast_to(given, len(report.images)))
    matched = [
        image for image in images if image.inlier_share is not None and not image.repair_reason
    ]
    num_discarded = sum(
        image.replaced or image.status == "contradicts" or image.change_deg > _DISCARDED_DEG
        for image in matched
    )
    if 2 * num_discarded > len(matched):
        cause = f"{num_discarded} of its {len(matched)} matched rotations contradict the matches"
    elif before_px is None:
        return
    elif after_px is None:
        cause = "none of its points would remain"
    elif after_px > _MAX_ERROR_RATIO * max(before_px, _NEGLIGIBLE_PX):
        cause = f"its reprojection error would rise from {before_px:.3f} to {after_px:.3f} px"
    else:
        return
    raise OutputError(
        f"{folder}: the model is not replaced, as {cause}; "
        "give another --output_path to get the result anyway"
    )


@contextmanager
def laid_out(destination: Destination, models: list[Reconstruction]) -> Iterator[Layout]:
    """Other runs wait during the block, so that the layout still holds when it is written."""
    output = destination.folder
    with reserved(output):
        if destination.in_place:
            _check_unchanged(destination)
        earlier = load_result(output / REPORT_FILE, "models")
        ours = _folders_in(earlier)
        taken = {path.name for path in output.iterdir() if _is_number(path.name)}
        if destination.numbered:
            folders = [str(number) for number in range(len(models))]
            stale = (taken - ours) | (ours - set(folders))
            stale |= {name for name in taken if _is_input(destination, name)}
        else:
            taken = {name for name in taken - ours if not _is_empty(output / name)}
            free = (name for name in map(str, count(1)) if name not in taken)
            folders = [".", *(next(free) for _ in models[1:])]
            is_outdated = destination.tidies_up and not destination.in_place
            stale = ours - set(folders) if is_outdated else set()
        for folder in folders:
            check_writable(output / folder, MODEL_FILES)
            if not _is_input(destination, folder) and _has_other_images(
                output / folder, models[0].names
            ):
                stale.add(folder)
        if earlier and destination.numbered:
            stale |= _earlier_outdated(output)
        renamed = _move_aside(destination, stale, folders)
        yield Layout(
            dict(zip(folders, models, strict=True)),
            renamed | _keep_foreign(output / REPORT_FILE, "models"),
        )


def _check_unchanged(destination: Destination) -> None:
    for folder, state in destination.inputs.items():
        if state_of(folder) != state:
            raise OutputError(
                f"{folder}: the model changed while this run worked on it, so nothing is written; "
                "run it again"
            )


def _has_other_images(folder: Path, names: Collection[str]) -> bool:
    """Whether it holds a model that is no earlier version of this one."""
    try:
        return holds_model(folder) and not set(names).issuperset(image_names_in(folder))
    except InputError:
        return True


def _is_input(destination: Destination, folder: str) -> bool:
    return any(_is_same_folder(destination.folder / folder, path) for path in destination.inputs)


def write(destination: Destination, layout: Layout, source: Source, report: Report) -> None:
    outdated = [name for folder in layout.models for name in _files_of(destination.folder, folder)]
    with staged(destination.folder, outdated, layout.renamed) as new:
        with stage("write", "Writing"):
            for folder, result in layout.models.items():
                model = source.model_of(result)
                stage_model(
                    new / folder,
                    destination.folder / folder,
                    model,
                    destination.output_type,
                    rig_files=destination.rig_files or needs_rig_files(model),
                )
        (new / REPORT_FILE).write_bytes(report.to_json().encode())


def write_result(path: Path, content: str, field: str) -> None:
    """A JSON file of ours by itself. An earlier one is known by having this field."""
    with reserved(path.parent), staged(path.parent, renamed=_keep_foreign(path, field)) as new:
        (new / path.name).write_bytes(content.encode())


def _keep_foreign(path: Path, field: str) -> dict[str, str]:
    """A new name for this file, unless it is absent or a result of ours, which has this field."""
    if not path.is_file() or load_result(path, field):
        return {}
    name = free_name(path.parent, f"{path.stem}.old", path.suffix)
    warn(f"{path} was not written by roba-colmap, so it is kept as {name}")
    return {path.name: name}


def _folders_in(report: dict[str, Any]) -> set[str]:
    try:
        folders = [model["folder"] for model in report.get("models", ())]
        return {name for name in folders if name == "." or _is_number(name)}
    except (LookupError, TypeError, AttributeError):
        return set()


def _earlier_outdated(output: Path) -> set[str]:
    paths = output.glob(f"{_EARLIER_OUTDATED_FOLDER}/*")
    return {path.relative_to(output).as_posix() for path in paths}


def _move_aside(destination: Destination, stale: set[str], folders: list[str]) -> dict[str, str]:
    """New names for the files of these models, and for project files that would mislead.

    An input stays, unless it is a model that is in the way.
    """
    output = destination.folder
    moved = {}
    for folder in sorted(stale):
        is_replaced = folder in folders or (destination.in_place and destination.numbered)
        if holds_model(output / folder) and (is_replaced or not _is_input(destination, folder)):
            moved[folder] = _files_of(output, folder)
    # A model that is refined in place still comes from its project. A project file with no model
    # near it is the user's own. `colmap global_mapper` puts its file above the models.
    described = {*moved, *(folder for folder in folders if holds_model(output / folder))}
    if destination.in_place and not destination.numbered:
        described.discard(".")
    elif destination.numbered and "0" in moved:
        described.add(".")
    for folder in sorted(described):
        path = output / folder / _PROJECT_FILE
        if path.is_file() and not _is_same_file(path, destination.project):
            moved.setdefault(folder, []).append(Path(folder, _PROJECT_FILE).as_posix())

    renamed: dict[str, str] = {}
    targets: set[str] = set()
    for folder, names in moved.items():
        stem = Path(folders[0], _OUTDATED_FOLDER, Path(folder).name or "model").as_posix()
        target = free_name(output, stem, taken=targets)
        targets.add(target)
        what = _PROJECT_FILE if Path(names[0]).name == _PROJECT_FILE else "model"
        warn(f"the earlier {what} in {output / folder} is moved to {output / target}")
        renamed |= {name: f"{target}/{Path(name).name}" for name in names}
    return renamed


def _files_of(output: Path, folder: str) -> list[str]:
    """Those of the model there. In a sub-folder, refining it in place has added a report."""
    has_report = folder != "." and load_result(output / folder / REPORT_FILE, "models")
    names = [*MODEL_FILES, REPORT_FILE] if has_report else MODEL_FILES
    return [Path(folder, name).as_posix() for name in names if (output / folder / name).is_file()]


def _is_same_folder(first: Path, second: Path | None) -> bool:
    return (
        second is not None and all(map(os.path.isdir, (first, second))) and first.samefile(second)
    )


def _is_same_file(first: Path, second: Path | None) -> bool:
    return second is not None and second.exists() and first.samefile(second)


def _is_number(name: str) -> bool:
    return name.isascii() and name.isdigit()


def _is_empty(path: Path) -> bool:
    return path.is_dir() and os.access(path, os.R_OK) and not any(path.iterdir())
