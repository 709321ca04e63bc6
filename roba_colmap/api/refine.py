"""The whole job, on files or on a live reconstruction."""

from pathlib import Path

import pycolmap

from ..colmap.reconstruction import update_reconstruction
from ..evaluation.alignment import Reference
from ..evaluation.plots import check_plot_path, plot_report
from ..evaluation.report import Report
from ..io.database import DatabaseSource
from ..options import Options, OutputType, Stage, StrPath, check_choice
from ..stages.adjust import adjust
from ..stages.bearings import in_own_pixels
from ..stages.job import running
from ..stages.position import position
from ..stages.read import read, read_live
from ..stages.refine import refine as refine_start
from ..stages.report import report
from ..stages.start import first_rotations
from ..stages.write import assign_folders, check_output, check_output_type, write


def refine(
    *,
    output_path: StrPath,
    database_path: DatabaseSource | None = None,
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
        database_path: A COLMAP database, by its path or as an open `pycolmap.Database`. It gives
            the matches, and is never changed.
        input_path: A COLMAP model. It gives the first rotations and the intrinsics, and without
            a database the matches too.
        stop_after: `triangulation` also fits positions and points with the rotations fixed, and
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
        check_output(output)
        if plot_path is not None:
            check_plot_path(Path(plot_path))

        scene = in_own_pixels(read(database_path, input_path, image_list_path, job))
        reference = Reference(Path(reference_path), scene.names) if reference_path else None
        check_output_type(output, output_type, scene, stop_after)

        solution = refine_start(scene, first_rotations(scene, job), job)
        models = position(scene, solution, stop_after, job)
        models = adjust(scene, models, stop_after, job)

        models_by_folder = assign_folders(output, models)
        with job.stage("report"):
            result = report(scene, solution, models_by_folder, job, stop_after, reference)
        write(output, models_by_folder, output_type, result, job)
        if plot_path is not None:
            plot_report(result, Path(plot_path))
        return result


def refine_rotations(
    reconstruction: pycolmap.Reconstruction,
    database_path: DatabaseSource | None = None,
    options: Options | None = None,
) -> Report:
    """Refine the rotations of a reconstruction in place.

    Frames turn about their own centres, and points stay where they are. So it fits between
    `pycolmap.run_rotation_averaging` and `pycolmap.run_global_positioning`. The cameras change
    only if `options.refine_intrinsics` is true.

    Args:
        reconstruction: With rotations. Its translations may be NaN.
        database_path: Where the matches come from: a path or an open `pycolmap.Database`. Without
            it, they come from the reconstruction's tracks.
        options: How to refine.

    Raises:
        RobaError: For bad options or bad input. The reconstruction is then unchanged.
    """
    with running(options) as job:
        scene = in_own_pixels(read_live(reconstruction, database_path, job))
        solution = refine_start(scene, first_rotations(scene, job), job)
        result = report(scene, solution, {".": solution.model}, job)
        update_reconstruction(reconstruction, solution.model)
        return result
