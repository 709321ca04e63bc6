"""Compare two sets of poses, with each other and with a database's matches."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError, OptionError
from ..evaluation.joining import MAX_TIME_DIFFERENCE_S
from ..evaluation.relative_poses import THRESHOLDS_DEG
from ..io.database import DatabaseSource, label_of
from ..io.folders import check_writable
from ..io.model_folder import read_model
from ..io.poses import locate_poses
from ..io.read import read_for_refining
from ..options import Options, StrPath
from ..pipeline.job import running
from ..pipeline.view_graph_step import clean_matches, constrain, view_graph_of
from ..report.comparison import Comparison, MatchScore
from ..report.figure_file import can_plot, check_plot_path
from ..report.measure import Measuring, join_sides, measure, read_side, shared_poses
from ..report.output_folder import write_result
from ..report.plots import plot_comparison
from ..rotations.estimate import Estimate
from ..rotations.refinement import fit_baselines
from ..support.progress import activity
from .paths import expanding_home

_INLIER_PX = 1.0
_NUM_BASELINE_ITERATIONS = 8


@expanding_home
def compare(
    input_path1: StrPath,
    input_path2: StrPath,
    *,
    database_path: DatabaseSource | None = None,
    output_path: StrPath | None = None,
    plot_path: StrPath | None = None,
    format1: str | None = None,
    format2: str | None = None,
    convention1: str | None = None,
    convention2: str | None = None,
    image_list_path1: StrPath | None = None,
    image_list_path2: StrPath | None = None,
    thresholds_deg: Sequence[float] = THRESHOLDS_DEG,
    max_time_difference_s: float = MAX_TIME_DIFFERENCE_S,
    rpe_delta: int = 1,
) -> Comparison:
    """Compare the rotations, and any positions, of the images that two sets of poses share.

    Args:
        input_path1: A COLMAP model, whose translations may be NaN, or a pose file.
        input_path2: Another, which is the reference. Distances are in its units.
        database_path: If given, each of two models is also scored on this database's matches.
        output_path: A folder for `comparison.json`, and with the extra `plot` for `comparison.png`.
        plot_path: Where to draw the figure instead.
        format1, format2: A pose file's format, such as "tum", where its content leaves that open.
        convention1, convention2: How it departs from its format, as in "world_from_cam,opengl".
        image_list_path1, image_list_path2: A text file with a name on each line. It names the
            rows of a file without names, and chooses among the images of any other.
        thresholds_deg: Where the shares and AUCs of the relative poses are taken.
        max_time_difference_s: How far apart two times may be, to be joined.
        rpe_delta: How many images apart the two ends of a relative pose error are.

    Raises:
        RobaError: For bad options, bad input or an unwritable output.
    """
    measuring = Measuring(thresholds_deg, max_time_difference_s, rpe_delta)
    with running(None) as job, activity("Comparing"):
        if output_path is not None:
            check_writable(Path(output_path), ["comparison.json"])
            if plot_path is None and can_plot():
                plot_path = Path(output_path, "comparison.png")
        if plot_path is not None:
            check_plot_path(Path(plot_path))

        first = read_side(Path(input_path1), format1, convention1, image_list_path1, measuring)
        second = read_side(Path(input_path2), format2, convention2, image_list_path2, measuring)
        join = join_sides(first, second, measuring)
        comparison = measure(first.poses, second.poses, join, measuring)
        if database_path is not None:
            changes = convention1, convention2, image_list_path1, image_list_path2
            if any(changes) or {comparison.format1, comparison.format2} != {"colmap"}:
                raise OptionError(
                    "database_path scores two COLMAP models as they are, with their cameras, "
                    "so it takes no pose file, convention or image list"
                )
            score1, score2 = (
                _score(locate_poses(side.path), list(images), database_path, job.options)
                for side, images in ((first, join.images), (second, join.images.values()))
            )
            comparison = replace(comparison, score1=score1, score2=score2)

        if output_path is not None:
            write_result(Path(output_path, "comparison.json"), comparison.to_json(), "mean_l1_deg")
        if plot_path is not None:
            poses1, poses2 = shared_poses(first.poses, second.poses, join)
            has_centres = np.isfinite(poses2.centres).any()
            plot_comparison(comparison, poses2 if has_centres else poses1, Path(plot_path))
        return comparison


def _score(path: Path, images: list[int], database: DatabaseSource, options: Options) -> MatchScore:
    """On the pairs among these images, each with the baseline that suits it best."""
    source, constraints = read_for_refining(
        read_model(path), path, database, None, options, clean_matches, writes_points=False
    )
    graph = view_graph_of(source)
    first, second = np.isin(graph.pairs, images).T
    graph = graph.select(first & second)
    if not len(graph.pairs):
        raise InputError(
            f"{label_of(database)}: it has no verified pair of images that both models share"
        )
    model = source.reconstruction
    graph = constrain(graph, model, constraints, options)
    start = Estimate.start(graph, model.cam_from_world)
    estimate = fit_baselines(start, _NUM_BASELINE_ITERATIONS)
    num_inliers = estimate.with_inliers_only(_INLIER_PX).graph.total_matches
    return MatchScore(len(graph.pairs), estimate.noise_px, float(num_inliers / graph.total_matches))
