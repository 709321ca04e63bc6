"""Run the pipeline from files to files, which `refine`, `mapper` and `merge` all do."""

from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import OptionError
from ..evaluation.alignment import Reference
from ..io.database_copy import check_copy, check_matches_are_stored
from ..io.inputs import Inputs
from ..io.model_folder import read_model
from ..io.photos import check_image_path, color
from ..io.priors import with_origin
from ..io.read import read_for_adding, read_for_mapping, read_for_refining
from ..io.read_parts import read_for_merging
from ..io.source import Source
from ..options import Options, OutputType, Stage, StrPath, check_choice
from ..pipeline.findings import write_cleaned_copy
from ..pipeline.job import running
from ..pipeline.reconstruct import reconstruct
from ..pipeline.view_graph_step import clean_matches, view_graph_of
from ..report.build import build_report
from ..report.earlier import stored_origin_wgs84
from ..report.figure_file import check_plot_path
from ..report.format import Report
from ..report.output_folder import check_fit_to_replace, check_output_type, laid_out, prepare, write
from ..report.plots import plot_report
from ..report.provenance import provenance
from ..scene.constraints import Constraints, Hold, ModelLimits
from ..scene.diagnostics import Result
from ..scene.points import NO_POINTS
from ..scene.valid_points import without_points_behind
from ..support.stages import stage


@dataclass(frozen=True)
class Output:
    folder: Path
    output_type: OutputType
    plot_path: StrPath | None
    limits: ModelLimits | None = None  # With them, even the first model goes into a sub-folder.
    database: StrPath | None = None  # For a cleaned copy of the input's.


def run_on_files(
    inputs: Inputs, output: Output, hold: Hold, stop_after: Stage, options: Options | None
) -> Report:
    """`hold` is how firmly the input model holds, if there is one."""
    check_choice("stop_after", stop_after, Stage)
    check_choice("output_type", output.output_type, OutputType)
    with running(options, stop_after) as job:
        if stop_after == "rotations":
            refuse_priors(job.options, "stop_after rotations")
        destination, inputs = prepare(
            output.folder, output.output_type, inputs, numbered=bool(output.limits)
        )
        if output.plot_path is not None:
            check_plot_path(Path(output.plot_path))
        if output.database is not None:
            check_copy(inputs.database, Path(output.database))
        if inputs.photos is not None:
            check_image_path(inputs.photos)
        source, constraints = read(inputs, job.options, hold)
        constraints = replace(
            _in_stored_frame(constraints),
            limits=output.limits or ModelLimits(),
            omits_guesses=hold is not Hold.START,
        )
        destination = replace(destination, tidies_up=hold is Hold.START or not constraints.given)
        if output.database is not None:
            check_matches_are_stored(source, inputs.database)
        model = constraints.start or source.reconstruction.unposed()
        reference = Reference(inputs.reference, model.names) if inputs.reference else None
        check_output_type(destination, source, constraints, stop_after)

        graph = view_graph_of(source)
        fields = provenance(inputs, job.options, **_arguments(output, constraints)) | job.records
        fields["num_matches_without_bearing"] = graph.num_masked_matches
        graph, models, diagnostics = reconstruct(graph, model, constraints, job, source)
        old = constraints.continued
        models = color(
            [*map(without_points_behind, models)], inputs.photos, old.points if old else NO_POINTS
        )

        with laid_out(destination, models) as layout:
            with stage("report", "Reporting"):
                report = build_report(
                    source,
                    graph,
                    layout.models,
                    constraints,
                    diagnostics,
                    job.options,
                    stop_after,
                    fields,
                    reference,
                )
            if destination.in_place and not destination.numbered:
                check_fit_to_replace(destination.folder, report, old.registered if old else True)
            write(destination, layout, source, report)
        if output.database is not None:
            with stage("write", "Writing"):
                write_cleaned_copy(
                    inputs.database,
                    Path(output.database),
                    source,
                    Result(graph, models, diagnostics),
                )
        if output.plot_path is not None:
            plot_report(report, models[0], constraints.gravity, Path(output.plot_path))
        return report


@stage("read", "Reading")
def read(inputs: Inputs, options: Options, hold: Hold = Hold.START) -> tuple[Source, Constraints]:
    database, path, image_list = inputs.database, inputs.model, inputs.image_list
    if inputs.parts:
        models = {folder: read_model(folder) for folder in inputs.parts}
        return read_for_merging(models, database, options, clean_matches)
    if path is not None and hold is Hold.START:
        return read_for_refining(
            read_model(path), path, database, image_list, options, clean_matches
        )
    if database is None:
        raise OptionError("refine needs --database_path, --input_path or both")
    if path is None:
        return read_for_mapping(database, image_list, options, clean_matches)
    return read_for_adding(
        read_model(path), path, database, image_list, options, clean_matches, hold
    )


def _in_stored_frame(constraints: Constraints) -> Constraints:
    """A model that we have georeferenced keeps its origin."""
    if constraints.given is None:
        return constraints
    num_images = int(constraints.given.registered.sum())
    origin = stored_origin_wgs84(Path(constraints.given_label), num_images)
    if origin is None:
        return constraints
    priors = constraints.priors and with_origin(constraints.priors, origin)
    return replace(constraints, priors=priors, origin_wgs84=origin)


def refuse_priors(options: Options, what: str) -> None:
    if options.use_prior_position:
        raise OptionError(f"use_prior_position needs positions, which {what} does not find")


def _arguments(output: Output, constraints: Constraints) -> dict[str, object]:
    """The settings of the entry point that `Options` does not hold."""
    arguments = {
        "output_type": output.output_type,
        **(vars(output.limits) if output.limits else {}),
    }
    if constraints.continued:
        arguments["fix_existing_frames"] = constraints.hold is Hold.FIXED
    return arguments
