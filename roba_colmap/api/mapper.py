"""The whole job, laid out as COLMAP's mappers lay theirs out."""

from pathlib import Path

from ..errors import OptionError
from ..io.database import DatabaseSource
from ..io.inputs import Inputs
from ..options import Options, OutputType, Stage, StrPath
from ..report.format import Report
from ..scene.constraints import Hold, ModelLimits
from ..support.messages import warn
from .files import Output, run_on_files
from .paths import expanding_home

_MIN_MODEL_SIZE = 2


def mapper(
    *,
    database_path: DatabaseSource,
    output_path: StrPath,
    image_path: StrPath | None = None,
    input_path: StrPath | None = None,
    fix_existing_frames: bool = False,
    min_model_size: int = _MIN_MODEL_SIZE,
    max_num_models: int | None = None,
    output_type: OutputType = "BIN",
    image_list_path: StrPath | None = None,
    reference_path: StrPath | None = None,
    plot_path: StrPath | None = None,
    output_database_path: StrPath | None = None,
    options: Options | None = None,
) -> Report:
    """Reconstruct a database's images, with bundle adjustment, in place of COLMAP's mapper.

    Args:
        database_path: A COLMAP database, by its path or as an open `pycolmap.Database`.
        output_path: The folder for `report.json` and the models `0`, `1` and so on, largest first.
        image_path: The folder of the photographs, to colour the points from.
        input_path: A model to add the database's other images to. As in COLMAP, the one result
            then goes into `output_path` itself.
        fix_existing_frames: Whether that model's poses and cameras stay exactly as they are.
        min_model_size: Models with fewer images are left out, but never the largest.
        max_num_models: Only this many of the largest are written.
        output_type: COLMAP's binary or text format.
        image_list_path: A text file that names the images to use, one on each line.
        reference_path: A model or pose file to measure the rotations against, before and after.
        plot_path: Where to draw a figure. It needs the extra `plot`.
        output_database_path: A file for a copy of the database, without the false pairs and static
            matches, and with the cameras that were found.
        options: How to refine.

    Raises:
        RobaError: For bad options, bad input or an unwritable output.
    """
    return run_mapper(
        database_path=database_path,
        output_path=output_path,
        image_path=image_path,
        input_path=input_path,
        fix_existing_frames=fix_existing_frames,
        min_model_size=min_model_size,
        max_num_models=max_num_models,
        output_type=output_type,
        image_list_path=image_list_path,
        reference_path=reference_path,
        plot_path=plot_path,
        output_database_path=output_database_path,
        options=options,
    )


@expanding_home
def run_mapper(
    *,
    database_path: DatabaseSource,
    output_path: StrPath,
    image_path: StrPath | None = None,
    input_path: StrPath | None = None,
    fix_existing_frames: bool = False,
    min_model_size: int = _MIN_MODEL_SIZE,
    max_num_models: int | None = None,
    output_type: OutputType = "BIN",
    image_list_path: StrPath | None = None,
    reference_path: StrPath | None = None,
    plot_path: StrPath | None = None,
    output_database_path: StrPath | None = None,
    options: Options | None = None,
    stop_after: Stage = "bundle_adjustment",
    project_path: StrPath | None = None,
) -> Report:
    """`mapper`, with two more arguments that only COLMAP's flags set."""
    model, image_list = input_path or None, image_list_path or None
    inputs = Inputs.of(database_path, model, image_path, image_list, reference_path, project_path)
    limits = ModelLimits(min_model_size, max_num_models)
    if fix_existing_frames not in (False, True):
        raise OptionError(f"fix_existing_frames must be 0 or 1, not {fix_existing_frames!r}")
    if fix_existing_frames and inputs.model is None:
        warn("fix_existing_frames has no effect without input_path")
    hold = Hold.FIXED if fix_existing_frames else Hold.GUIDE
    wanted = limits if inputs.model is None else None
    output = Output(Path(output_path), output_type, plot_path, wanted, output_database_path)
    return run_on_files(inputs, output, hold, stop_after, options)
