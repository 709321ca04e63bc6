"""The whole job, on files or on a live reconstruction."""

from pathlib import Path

import pycolmap

from .colmap.model import MODEL_FILES, check_text_output, read_model
from .colmap.poses import has_positions
from .colmap.scene import Scene, restrict_to_list, scene_from_database, scene_from_model
from .colmap.structure import reprojection_error_px
from .errors import InputError, OptionError
from .evaluation.alignment import Reference
from .evaluation.plots import check_plot_path, plot_report
from .evaluation.report import Report
from .folders import check_writable
from .options import Options, OutputType, Stage, StrPath, check_choice
from .output_stage import REPORT_FILE, assign_folders, write_output
from .reporting import build_report
from .rotation_stage import refine_scene
from .runtime import Job, running
from .structure_stage import build_models


def refine(
    *,
    output_path: StrPath,
    database_path: StrPath | None = None,
    input_path: StrPath | None = None,
    stop_after: Stage = "triangulation",
    output_type: OutputType = "BIN",
    image_list_path: StrPath | None = None,
    reference_path: StrPath | None = None,
    plot_path: StrPath | None = None,
    options: Options | None = None,
) -> Report:
    """Refine the rotations of a database, a model or both, and write a model and `report.json`.

    Args:
        output_path: The folder for the model. It may be the input's.
        database_path: A COLMAP database. It gives the matches, and is never changed.
        input_path: A COLMAP model. It gives the first rotations and the intrinsics, and without
            a database the matches too.
        stop_after: `triangulation` also fits positions and points with the rotations held, and
            `bundle_adjustment` then frees them.
        output_type: COLMAP's binary or text format.
        image_list_path: A text file that names the images to use, one on each line.
        reference_path: A model to measure the rotations against, before and after.
        plot_path: Where to draw a figure. It needs the extra `plot`.
        options: How to refine.

    Raises:
        RobaError: For bad options, bad input or an unwritable output.
    """
    check_choice("stop_after", stop_after, Stage)
    check_choice("output_type", output_type, OutputType)
    output = Path(output_path)
    with running(options) as job:
        check_writable(output, [*MODEL_FILES, REPORT_FILE])
        if plot_path is not None:
            check_plot_path(Path(plot_path))
        with job.stage("read"):
            scene = _read_scene(database_path, input_path, image_list_path, job)
            reference = Reference(Path(reference_path), scene.names) if reference_path else None
            first_error_px = reprojection_error_px(scene.reconstruction)
        if output_type == "TXT":
            placed = scene.from_model and has_positions(scene.reconstruction)
            check_text_output(output, scene.names, placed or stop_after != "rotations")

        refinement = refine_scene(scene, job)
        models = assign_folders(output, build_models(scene, refinement, stop_after, job))

        with job.stage("report"):
            report = build_report(
                scene, refinement, models, job, stop_after, first_error_px, reference
            )
        write_output(output, models, output_type, report, job)
        if plot_path is not None:
            plot_report(report, Path(plot_path))
        return report


def _read_scene(
    database_path: StrPath | None,
    input_path: StrPath | None,
    image_list_path: StrPath | None,
    job: Job,
) -> Scene:
    database = None if database_path is None else Path(database_path)
    min_num_matches = job.options.min_num_matches
    if input_path is not None:
        scene = scene_from_model(
            read_model(Path(input_path)), Path(input_path), database, min_num_matches
        )
    elif database is not None:
        scene = scene_from_database(database, min_num_matches)
    else:
        raise OptionError("refine needs --database_path, --input_path or both")
    if image_list_path is not None:
        restrict_to_list(scene, Path(image_list_path))
    return scene


def refine_rotations(
    reconstruction: pycolmap.Reconstruction,
    database_path: StrPath | None = None,
    options: Options | None = None,
) -> Report:
    """Refine the rotations of a reconstruction in place.

    Frames turn about their own centres, and points stay where they are. So it fits between
    `pycolmap.run_rotation_averaging` and `pycolmap.run_global_positioning`. The cameras change
    only if `options.refine_intrinsics` is true.

    Args:
        reconstruction: With rotations. Its translations may be NaN.
        database_path: Where the matches come from; without it, from the reconstruction's tracks.
        options: How to refine.

    Raises:
        RobaError: For bad options or bad input. The reconstruction is then unchanged.
    """
    if not isinstance(reconstruction, pycolmap.Reconstruction):
        raise InputError(
            f"expected a pycolmap.Reconstruction, not a {type(reconstruction).__name__}"
        )
    database = None if database_path is None else Path(database_path)
    with running(options) as job:
        with job.stage("read"):
            scene = scene_from_model(
                reconstruction, "reconstruction", database, job.options.min_num_matches
            )
        return build_report(scene, refine_scene(scene, job), {".": reconstruction}, job)
