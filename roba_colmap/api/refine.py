"""The whole job, on files or on a live reconstruction."""

from dataclasses import replace
from pathlib import Path

import pycolmap

from ..colmap.graft import with_old_colors
from ..colmap.reconstruction import update_reconstruction
from ..colmap.valid_points import without_points_behind
from ..errors import OptionError
from ..evaluation.alignment import Reference
from ..evaluation.figure_file import check_plot_path
from ..evaluation.plots import plot_report
from ..evaluation.report import Report
from ..io.database import DatabaseSource
from ..options import Options, OutputType, Stage, StrPath, check_choice
from ..stages.addition_report import of_given_images, with_additions
from ..stages.adjust import adjust
from ..stages.advice import advise_on_intrinsics
from ..stages.aligner import realigned
from ..stages.bearings import in_own_pixels
from ..stages.color import check_image_path, color
from ..stages.existing import Continuation
from ..stages.extend import extend
from ..stages.frame_change import in_frames_of
from ..stages.georeference import georeference
from ..stages.inputs import Inputs
from ..stages.job import running
from ..stages.numbering import Numbering
from ..stages.position import position
from ..stages.prior_report import with_priors
from ..stages.provenance import provenance
from ..stages.read import read, read_live
from ..stages.read_existing import read_existing
from ..stages.refine import refine as refine_start
from ..stages.report import report
from ..stages.start import first_rotations
from ..stages.write import check_fit_to_replace, check_output_type, laid_out, prepare, write


def refine(
    *,
    output_path: StrPath,
    database_path: DatabaseSource | None = None,
    input_path: StrPath | None = None,
    image_path: StrPath | None = None,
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
        image_path: The folder of the photographs, to colour the points from.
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
    reference_path = reference_path or None
    inputs = Inputs.of(database_path, input_path, image_path, image_list_path, reference_path)
    return run_pipeline(inputs, output_path, stop_after, output_type, plot_path, options)


def run_pipeline(
    inputs: Inputs,
    output_path: StrPath,
    stop_after: Stage,
    output_type: OutputType,
    plot_path: StrPath | None,
    options: Options | None,
    *,
    numbered: Numbering | None = None,
    continued: Continuation | None = None,
) -> Report:
    """With a numbering, even the first model goes into a sub-folder."""
    check_choice("stop_after", stop_after, Stage)
    check_choice("output_type", output_type, OutputType)
    with running(options, stop_after) as job:
        if stop_after == "rotations":
            _refuse_priors(job.options, "stop_after rotations")
        destination, inputs = prepare(
            Path(output_path), output_type, inputs, numbered=bool(numbered)
        )
        mode = numbered or continued
        limits = vars(mode) if mode else {}
        job.provenance = provenance(inputs, job.options, output_type=output_type, **limits)
        if plot_path is not None:
            check_plot_path(Path(plot_path))
        if inputs.photos is not None:
            check_image_path(inputs.photos)

        if continued:
            scene = read_existing(inputs, job, fixed=continued.fix_existing_frames)
        else:
            scene = in_own_pixels(read(inputs.database, inputs.model, inputs.image_list, job))
        reference = Reference(inputs.reference, scene.names) if inputs.reference else None
        check_output_type(destination, scene, stop_after)

        solution = refine_start(scene, first_rotations(scene, job), job)
        advise_on_intrinsics(scene, solution, job)
        positioned = position(scene, solution, stop_after, job, omits_guesses=bool(mode))
        positioned = extend(scene, solution, positioned, job)
        positioned, aligner = georeference(scene, solution, positioned, job)
        if numbered:
            positioned = replace(positioned, models=numbered.choose(positioned.models))
        models = adjust(scene, solution, positioned, aligner, stop_after, job)
        aligned = realigned(aligner, models) if aligner else []
        models = [each.model for each in aligned] or models
        if aligner or scene.existing:
            solution = in_frames_of(models, scene, solution)
        models = color(list(map(without_points_behind, models)), inputs.photos, job)
        if scene.existing:
            models = [with_old_colors(models[0], scene.existing.model.points)]

        with laid_out(destination, models) as layout:
            with job.stage("report"):
                result = report(
                    scene, solution, layout.models, job, stop_after, reference, positioned.untied
                )
                result = with_priors(result, scene, aligned)
                result = with_additions(result, scene, models[0])
            if destination.in_place:
                check_fit_to_replace(destination.folder, of_given_images(result, scene))
            write(destination, layout, result, job)
        if plot_path is not None:
            plot_report(result, models[0], scene.gravity, Path(plot_path))
        return result


def _refuse_priors(options: Options, what: str) -> None:
    if options.use_prior_position:
        raise OptionError(f"use_prior_position needs positions, which {what} does not find")


def refine_rotations(
    reconstruction: pycolmap.Reconstruction,
    database_path: DatabaseSource | None = None,
    options: Options | None = None,
) -> Report:
    """Refine the rotations of a reconstruction in place.

    Frames turn about their own centres, and points stay where they are. So it fits between
    `pycolmap.run_rotation_averaging` and `pycolmap.run_global_positioning`. The cameras change
    only where one of the `refine_` options is true.

    Args:
        reconstruction: With rotations. Its translations may be NaN.
        database_path: Where the matches come from: a path or an open `pycolmap.Database`. Without
            it, they come from the reconstruction's tracks.
        options: How to refine.

    Raises:
        RobaError: For bad options or bad input. The reconstruction is then unchanged.
    """
    with running(options, "rotations") as job:
        _refuse_priors(job.options, "refine_rotations")
        job.provenance = provenance(Inputs(database_path), job.options)
        scene = in_own_pixels(read_live(reconstruction, database_path, job))
        solution = refine_start(scene, first_rotations(scene, job), job)
        advise_on_intrinsics(scene, solution, job)
        result = report(scene, solution, {".": solution.model}, job)
        mounts = (change for change in result.calibration_changes if change.kind == "mount")
        turned = {camera_id for change in mounts for camera_id in change.camera_ids}
        update_reconstruction(reconstruction, solution.model, turned)
        return result
