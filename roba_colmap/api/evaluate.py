"""Measure several results against a reference, over several scenes."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from ..errors import InputError, OptionError, RobaError
from ..evaluation.joining import MAX_TIME_DIFFERENCE_S, Join, in_sequence
from ..evaluation.positions import align_centres
from ..evaluation.relative_poses import THRESHOLDS_DEG
from ..io.folders import check_writable, replacing
from ..io.pose_files.image_poses import ImagePoses
from ..io.poses import check_reading, read_poses
from ..io.scene_paths import SCENE, find_scenes, in_scene
from ..options import Method, Options, Stage, StrPath, check_choice
from ..pipeline.job import running
from ..report.comparison import Comparison
from ..report.evaluation import FAILED, MISSING, NO_REFERENCE, REFERENCE, Evaluation, Failure
from ..report.evaluation_plot import Trajectories, plot_evaluation
from ..report.figure_file import check_plot_path
from ..report.measure import Measuring, Side, join_sides, measure, read_side, shared_poses
from ..report.metrics import metric_named
from ..support.messages import collect_warnings
from ..support.progress import activity, steps
from .paths import expanding_home
from .refine import refine

_METRICS = ("num_images", "mean_l1_deg", "median_l1_deg", "auc_of_all@5", "ate")
_WRITERS = {".csv": Evaluation.to_csv, ".md": Evaluation.to_markdown, ".tex": Evaluation.to_latex}

Name = TypeVar("Name", bound=str)


@expanding_home
def evaluate(
    input_paths: Mapping[str, StrPath] | Sequence[StrPath] = (),
    *,
    reference_path: StrPath,
    scenes: Sequence[str] | None = None,
    metrics: Sequence[str] = _METRICS,
    database_path: StrPath | None = None,
    methods: Sequence[Method] = (),
    stop_after: Stage = "triangulation",
    options: Options | None = None,
    output_path: StrPath | None = None,
    plot_path: StrPath | None = None,
    formats: Mapping[str, str] | None = None,
    conventions: Mapping[str, str] | None = None,
    image_list_path: StrPath | None = None,
    max_time_difference_s: float = MAX_TIME_DIFFERENCE_S,
    rpe_delta: int = 1,
) -> Evaluation:
    """Compare several results with a reference, in one table. Any input's path may hold `{scene}`.

    Args:
        input_paths: Models or pose files, by their labels or alone. One that is missing or cannot
            be read gets marked cells.
        reference_path: The true poses, as a model or a pose file.
        scenes: What `{scene}` stands for. By default, all for which there is a reference.
        metrics: The table's columns, such as "mean_l1_deg", "ate", "rra@5" or "auc_of_all@10".
        database_path: A database on which `methods` run, as further results that are not kept.
        methods: Any of those of `Options`.
        stop_after: The last stage of those runs, as in `refine`.
        options: Their other settings.
        output_path: Where to write the table, as `.csv`, `.md` or `.tex`.
        plot_path: Where to draw the errors and the trajectories. It needs the extra `plot`.
        formats: As in `compare`, by the results' labels or "reference".
        conventions: Likewise.
        image_list_path: The reference's image list, as in `compare`.
        max_time_difference_s: As in `compare`.
        rpe_delta: As in `compare`.

    Raises:
        RobaError: For bad options, an unwritable output, or if no reference can be read.
    """
    metrics = _listed("metrics", metrics)
    methods = _listed("methods", methods)
    paths = _by_label(input_paths)
    formats, conventions = formats or {}, conventions or {}
    labels = [*methods, *paths]
    _check_labels(labels, [*paths, REFERENCE], formats, conventions)
    _check_runs(methods, database_path, stop_after)
    if not metrics:
        raise OptionError("evaluate needs at least one metric")
    thresholds_deg = {metric_named(name).threshold_deg for name in metrics}
    limits_deg = sorted({*THRESHOLDS_DEG, *(each for each in thresholds_deg if each is not None)})
    measuring = Measuring(limits_deg, max_time_difference_s, rpe_delta)
    results = [*paths.values(), *filter(None, [database_path])]
    scenes = _scenes(scenes, reference_path, results)
    inputs = filter(None, [reference_path, image_list_path, *results])
    _check_outputs(output_path, plot_path, [in_scene(p, s) for p in inputs for s in scenes])

    def read(label: str, path: Path, image_list: Path | None = None) -> Side:
        return read_side(path, formats.get(label), conventions.get(label), image_list, measuring)

    comparisons: dict[tuple[str, str], Comparison] = {}
    failures: dict[tuple[str, str], Failure] = {}
    trajectories: dict[str, Trajectories] = {}
    with running(options) as job, activity("Evaluating"):
        runs = {str(method): replace(job.options, method=method) for method in methods}
        for scene in steps("scenes", scenes):
            try:
                image_list = in_scene(image_list_path, scene) if image_list_path else None
                reference = read(REFERENCE, in_scene(reference_path, scene), image_list)
            except InputError as error:
                if scene == scenes[-1] and not trajectories:
                    raise
                failures |= {(scene, each): Failure(NO_REFERENCE, str(error)) for each in labels}
                continue
            order = in_sequence(reference.poses)
            order = order[reference.poses.is_posed[order]]
            trajectories[scene] = Trajectories(reference.poses.select(order), {})
            for label in labels:
                path = in_scene(paths.get(label) or database_path or "", scene)
                try:
                    if label in runs:
                        result = _run(path, stop_after, runs[label])
                    else:
                        result = read(label, path)
                    join = join_sides(result, reference, measuring)
                except RobaError as error:
                    mark = FAILED if os.path.lexists(path) else MISSING
                    failures[scene, label] = Failure(mark, str(error))
                    continue
                comparisons[scene, label] = measure(result.poses, reference.poses, join, measuring)
                if plot_path is not None and comparisons[scene, label].positions:
                    centres = _aligned_centres(result.poses, reference.poses, join)
                    trajectories[scene].centres[label] = centres[order]

        evaluation = Evaluation(
            scenes=scenes,
            labels=labels,
            metrics=metrics,
            comparisons=comparisons,
            failures=failures,
        )
        if output_path is not None:
            table = Path(output_path)
            with replacing(table.parent) as new:
                (new / table.name).write_bytes(_WRITERS[table.suffix.lower()](evaluation).encode())
        if plot_path is not None:
            plot_evaluation(evaluation, trajectories, Path(plot_path))
        return evaluation


def _run(database: Path, stop_after: Stage, options: Options) -> Side:
    """Of the largest model."""
    with tempfile.TemporaryDirectory() as folder, collect_warnings() as warnings:
        refine(database_path=database, output_path=folder, stop_after=stop_after, options=options)
        warnings[:] = [f"{options.method} on {database}: {warning}" for warning in warnings]
        return Side(database, read_poses(Path(folder)))


def _aligned_centres(result: ImagePoses, reference: ImagePoses, join: Join) -> np.ndarray:
    """(the reference's images, 3) of the result, in the reference's world; NaN where missing."""
    shared = shared_poses(result, reference, join)
    fit = align_centres(
        np.stack([each.cam_from_world for each in shared]),
        np.stack([each.centres for each in shared]),
    )
    centres = np.full((len(reference), 3), np.nan)
    if fit:
        centres[list(join.images.values())] = fit.apply(shared[0].centres)
    return centres


def _listed(name: str, values: Sequence[Name]) -> list[Name]:
    if isinstance(values, str) or not all(isinstance(each, str) for each in values):
        raise OptionError(f"{name} must be a list of names, not {values!r}")
    return list(dict.fromkeys(values))


def _by_label(paths: Mapping[str, StrPath] | Sequence[StrPath]) -> dict[str, StrPath]:
    """A path without a label is its own."""
    if isinstance(paths, Mapping):
        return {str(label): path for label, path in paths.items()}
    listed = [paths] if isinstance(paths, str | os.PathLike) else paths
    return {os.fspath(path): path for path in listed}


def _check_labels(
    labels: list[str], files: list[str], formats: Mapping[str, str], conventions: Mapping[str, str]
) -> None:
    if not labels:
        raise OptionError("evaluate needs --input_paths, or --database_path and --methods")
    for label in labels:
        if label == REFERENCE or labels.count(label) > 1:
            raise OptionError(
                f"the label {label} is taken; give that result another, as LABEL=PATH"
            )
    if not isinstance(formats, Mapping) or not isinstance(conventions, Mapping):
        raise OptionError("formats and conventions go by label, as in {'reference': 'opengl'}")
    for label in (*formats, *conventions):
        if label not in files:
            raise OptionError(f"no input has the label {label}; there are {', '.join(files)}")
        check_reading(formats.get(label), conventions.get(label))


def _check_runs(methods: Sequence[str], database_path: StrPath | None, stop_after: Stage) -> None:
    if bool(methods) != (database_path is not None):
        raise OptionError("--database_path and --methods need each other")
    if not isinstance(database_path, str | os.PathLike | None):
        raise OptionError("evaluate takes a database by its path")
    for method in methods:
        check_choice("a method", method, Method)
    check_choice("stop_after", stop_after, Stage)


def _scenes(given: Sequence[str] | None, reference: StrPath, results: list[StrPath]) -> list[str]:
    """Without `{scene}` in any path, there is one, whose name is empty."""
    patterns = [path for path in (reference, *results) if SCENE in os.fspath(path)]
    if given is not None and not patterns:
        raise OptionError(f"scenes has no effect, since no path holds {SCENE}")
    if not patterns:
        return [""]
    scenes = find_scenes(patterns[0]) if given is None else _listed("scenes", given)
    if not scenes:
        raise InputError(f"{os.fspath(patterns[0])}: no scene fits this path")
    return scenes


def _check_outputs(table: StrPath | None, plot: StrPath | None, inputs: list[Path]) -> None:
    if plot is not None:
        check_plot_path(Path(plot))
    if table is None:
        return
    path = Path(table)
    if path.suffix.lower() not in _WRITERS:
        raise OptionError(f"{path}: a table's name must end in one of {', '.join(_WRITERS)}")
    if os.path.realpath(path) in map(os.path.realpath, inputs):
        raise OptionError(f"{path}: this is an input, so the table cannot go there")
    check_writable(path.parent, [path.name])
