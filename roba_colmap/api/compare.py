"""Compare two models' poses, with each other and with a database's matches."""

import math
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..evaluation.alignment import Reference, summarize
from ..evaluation.positions import position_errors
from ..evaluation.relative_poses import pair_accuracies
from ..io.conversion import read_reconstruction
from ..io.database import DatabaseSource, label_of
from ..io.folders import check_writable
from ..io.model_folder import read_model
from ..io.read import read_for_refining
from ..options import Options, StrPath
from ..pipeline.job import running
from ..pipeline.view_graph_step import clean_matches, constrain, view_graph_of
from ..report.comparison import Comparison, ImageError, MatchScore
from ..report.figure_file import can_plot, check_plot_path
from ..report.output_folder import write_result
from ..report.plots import plot_comparison
from ..rotations.estimate import Estimate
from ..rotations.refinement import fit_baselines
from ..support.progress import activity

_INLIER_PX = 1.0
_NUM_BASELINE_ITERATIONS = 8


def compare(
    input_path1: StrPath,
    input_path2: StrPath,
    *,
    database_path: DatabaseSource | None = None,
    output_path: StrPath | None = None,
    plot_path: StrPath | None = None,
) -> Comparison:
    """Compare the rotations, and any positions, of the images that two models share by name.

    Args:
        input_path1: A COLMAP model. Its translations may be NaN.
        input_path2: Another. Distances are in its units.
        database_path: If given, each model is also scored on this database's matches.
        output_path: A folder for `comparison.json`, and with the extra `plot` for `comparison.png`.
        plot_path: Where to draw the figure instead.

    Raises:
        RobaError: For bad input or an unwritable output.
    """
    path1 = Path(input_path1)
    path2 = Path(input_path2)
    with running(None) as job, activity("Comparing"):
        if output_path is not None:
            check_writable(Path(output_path), ["comparison.json"])
            if plot_path is None and can_plot():
                plot_path = Path(output_path, "comparison.png")
        if plot_path is not None:
            check_plot_path(Path(plot_path))

        model = read_reconstruction(path1)
        names = model.names
        other = Reference(path2, names, path1)
        shared = np.array(sorted(other.images))
        errors_deg = other.errors_deg(model.cam_from_world, [shared])[:, shared]
        shared2 = set(other.images.values())
        score1 = score2 = None
        if database_path is not None:
            score1 = _score(path1, shared.tolist(), database_path, job.options)
            score2 = _score(path2, list(shared2), database_path, job.options)

        rotations = np.stack([model.cam_from_world, other.cam_from_world])[:, shared]
        centres = np.stack([model.centres, other.centres])[:, shared]
        positions, distances = position_errors(rotations, centres)
        num_pairs, pair_rotations, pair_poses = pair_accuracies(rotations, centres)

        images = [
            ImageError(names[i], l1_deg, l2_deg, None if math.isnan(distance) else distance)
            for i, l1_deg, l2_deg, distance in zip(
                shared, *errors_deg.tolist(), distances.tolist(), strict=True
            )
        ]
        comparison = Comparison(
            **vars(summarize(*errors_deg)),
            score1=score1,
            score2=score2,
            positions=positions,
            num_pairs=num_pairs,
            pair_rotations=pair_rotations,
            pair_poses=pair_poses,
            only_in_model1=[name for i, name in enumerate(names) if i not in other.images],
            only_in_model2=[name for i, name in enumerate(other.model.names) if i not in shared2],
            images=sorted(images, key=lambda image: -image.l1_deg),
        )
        if output_path is not None:
            write_result(Path(output_path, "comparison.json"), comparison.to_json(), "mean_l1_deg")
        if plot_path is not None:
            has_centres = np.isfinite(centres[1]).any()
            plot_comparison(comparison, other.model if has_centres else model, Path(plot_path))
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
