"""Join several models of one scene."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..errors import OptionError
from ..io.database import DatabaseSource
from ..io.inputs import Inputs
from ..io.model_folder import image_names_in, locate_model, locate_models
from ..options import Options, OutputType, StrPath
from ..report.format import Report
from ..scene.constraints import Hold, ModelLimits
from .files import Output, run_on_files
from .paths import expanding_home


@expanding_home
def merge(
    *,
    input_path: StrPath | Sequence[StrPath],
    output_path: StrPath,
    database_path: DatabaseSource | None = None,
    image_path: StrPath | None = None,
    output_type: OutputType = "BIN",
    reference_path: StrPath | None = None,
    plot_path: StrPath | None = None,
    options: Options | None = None,
) -> Report:
    """Join models by shared images, by the database's pairs or by GPS, and adjust the result.

    Models that nothing verified joins stay apart. Each result has the world frame and the ids of
    its largest part.

    Args:
        input_path: A folder of numbered models, or a list of such folders or of models.
        output_path: The folder for `report.json` and the models `0`, `1` and so on, largest first.
        database_path: The models' database, by its path or as an open `pycolmap.Database`. Its
            other images are added too. Without it, only shared images join models.
        image_path: The folder of the photographs, to colour the points from.
        output_type: COLMAP's binary or text format.
        reference_path: A model or pose file to measure the rotations against, before and after.
        plot_path: Where to draw a figure. It needs the extra `plot`.
        options: How to refine.

    Raises:
        RobaError: For bad options, bad input or an unwritable output.
    """
    paths = [input_path] if isinstance(input_path, str | os.PathLike) else input_path
    folders = [folder for path in paths for folder in locate_models(Path(path))]
    folders.sort(key=lambda folder: -len(image_names_in(folder)))
    inputs = Inputs.of(database_path, None, image_path, None, reference_path)
    return _run(
        folders, inputs, Output(Path(output_path), output_type, plot_path, ModelLimits()), options
    )


@expanding_home
def merge_two(
    *,
    input_path1: StrPath,
    input_path2: StrPath,
    output_path: StrPath,
    database_path: DatabaseSource | None = None,
    output_type: OutputType = "BIN",
    options: Options | None = None,
) -> str:
    """As COLMAP's `model_merger`: in the second one's frame, with the line that scripts read."""
    folders = [locate_model(Path(path)) for path in (input_path2, input_path1)]
    report = _run(
        folders, Inputs(database_path), Output(Path(output_path), output_type, None), options
    )
    return f"{report}\n=> Merge {'succeeded' if len(report.models) == 1 else 'failed'}"


def _run(folders: list[Path], inputs: Inputs, output: Output, options: Options | None) -> Report:
    distinct = {folder.resolve(): folder for folder in folders}
    if not distinct:
        raise OptionError("input_path names no model")
    inputs = replace(inputs, parts=tuple(distinct.values()))
    return run_on_files(inputs, output, Hold.FRAME, "bundle_adjustment", options)
