"""The whole job, on files or on a live reconstruction."""

from dataclasses import replace
from pathlib import Path

import pycolmap

from ..errors import OptionError
from ..io.database import DatabaseSource
from ..io.inputs import Inputs
from ..io.pycolmap_objects import from_reconstruction, replace_points, update_reconstruction
from ..io.read import read_for_refining
from ..io.records import blaming
from ..options import Options, OutputType, Stage, StrPath
from ..pipeline.job import running
from ..pipeline.reconstruct import reconstruct
from ..pipeline.view_graph_step import clean_matches, view_graph_of
from ..report.build import build_report
from ..report.format import Report
from ..report.provenance import provenance
from ..scene.constraints import Hold
from ..scene.points import NO_POINTS
from ..structure.positions import inliers_for_points, with_new_tracks
from ..support.stages import stage
from .files import Output, refuse_priors, run_on_files
from .paths import expanding_home

_LIVE = Path("reconstruction")  # What messages call a caller's object.


@expanding_home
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
    output_database_path: StrPath | None = None,
    options: Options | None = None,
) -> Report:
    """Refine the rotations of a database, a model or both, and write a model and `report.json`.

    Args:
        output_path: The folder for the model. It may be the input's.
        database_path: A COLMAP database, by its path or as an open `pycolmap.Database`. It gives
            the matches, and is never changed.
        input_path: A COLMAP model. It gives the first rotations and the intrinsics, and without
            a database the matches too. What the matches prove wrong is solved again.
        image_path: The folder of the photographs, to colour the points from.
        stop_after: `triangulation` also fits positions and points with the rotations fixed, and
            `bundle_adjustment` then frees them.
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
    reference_path, image_list_path = reference_path or None, image_list_path or None
    inputs = Inputs.of(database_path, input_path, image_path, image_list_path, reference_path)
    output = Output(Path(output_path), output_type, plot_path, None, output_database_path)
    return run_on_files(inputs, output, Hold.START, stop_after, options)


@expanding_home
def refine_rotations(
    reconstruction: pycolmap.Reconstruction,
    database_path: DatabaseSource | None = None,
    options: Options | None = None,
    *,
    rebuild_tracks: bool = False,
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
        rebuild_tracks: Whether to replace its points by tracks of the database's matches that fit
            the rotations. These have no positions yet, so positioning must follow.

    Raises:
        RobaError: For bad options or bad input. The reconstruction is then unchanged.
    """
    with running(options, "rotations") as job:
        refuse_priors(job.options, "refine_rotations")
        if rebuild_tracks and database_path is None:
            raise OptionError("rebuild_tracks needs database_path")
        with stage("read", "Reading"):
            with blaming(_LIVE):
                given = from_reconstruction(reconstruction)
            source, constraints = read_for_refining(
                given, _LIVE, database_path, None, job.options, clean_matches, writes_points=False
            )
        graph = view_graph_of(source)
        fields = provenance(Inputs(database_path), job.options) | job.records
        fields["num_matches_without_bearing"] = graph.num_masked_matches
        graph, (model,), diagnostics = reconstruct(
            graph, source.reconstruction, constraints, job, source
        )
        report = build_report(
            source, graph, {".": model}, constraints, diagnostics, job.options, None, fields
        )
        model = replace(model, points=NO_POINTS)
        if rebuild_tracks:
            model, _ = with_new_tracks(inliers_for_points(graph, model.cam_from_world), model)
        refined = source.model_of(model)
        update_reconstruction(reconstruction, refined, given)
        if rebuild_tracks:
            replace_points(reconstruction, refined)
        return report
