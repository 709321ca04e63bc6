"""The figure of an evaluation: cumulative errors, and each scene's trajectories from above."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..io.pose_files.image_poses import ImagePoses
from ..support.messages import printable
from . import panels
from .evaluation import REFERENCE, Evaluation
from .figure_file import figure_at
from .overhead import poses_from_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL_INCHES = 3.5  # One column of a paper.
_MAX_NUM_COLUMNS = 4
_MAX_STEP_SHARE = 0.5  # Of the spread. Typical steps beyond it are a collection's, not a path's.
_RIM = 3.0  # In the reference's radii. A centre beyond it would shrink the others to a dot.
_DASHES = ("-", "--", "-.", ":")  # These tell the results apart in grey print too.
_MARKERS = "o^sv"


class Trajectories(NamedTuple):
    """Of one scene, in the order of capture."""

    reference: ImagePoses
    centres: dict[
        str, np.ndarray
    ]  # By label, (images, 3) in the reference's world; NaN if missing.


def plot_evaluation(evaluation: Evaluation, scenes: Mapping[str, Trajectories], path: Path) -> None:
    """`scenes` are those that have a reference."""
    from matplotlib.lines import Line2D

    styles: dict[str, dict[str, Any]] = {
        label: {"color": f"C{index % 10}", "linestyle": _DASHES[index % 4], "linewidth": 1.3}
        for index, label in enumerate(evaluation.labels)
    }
    shown = {name: scene for name, scene in scenes.items() if scene.centres}
    num_columns = min(1 + len(shown), _MAX_NUM_COLUMNS)
    num_rows = -(-(1 + len(shown)) // num_columns)
    with figure_at(path) as figure:
        figure.set_size_inches(num_columns * _PANEL_INCHES, num_rows * _PANEL_INCHES + 0.3)
        errors_deg = {label: _errors_deg(evaluation, label, scenes) for label in styles}
        panels.draw_error_curves(figure.add_subplot(num_rows, num_columns, 1), errors_deg, styles)
        if shown:
            styles = {REFERENCE: {"color": "0.7", "linewidth": 3.0}, **styles}
        for place, (name, scene) in enumerate(shown.items(), start=2):
            axes = figure.add_subplot(num_rows, num_columns, place)
            _draw_trajectories(axes, scene, styles)
            axes.set_title(printable(name) if len(scenes) > 1 else "From above")
        legend = figure.legend(
            [Line2D([], [], **style) for style in styles.values()],
            ["label"] * len(styles),
            loc="outside lower center",
            ncols=2 * num_columns,
        )
        # matplotlib would hide a label that starts with an underscore.
        for text, label in zip(legend.get_texts(), styles, strict=True):
            text.set_text(printable(label))


def _errors_deg(
    evaluation: Evaluation, label: str, scenes: Mapping[str, Trajectories]
) -> np.ndarray:
    """Of all the references' images; NaN for those that the result lacks."""
    errors_deg = []
    for name, scene in scenes.items():
        comparison = evaluation.comparisons.get((name, label))
        found = [image.l1_deg for image in comparison.images] if comparison else []
        errors_deg += found + [np.nan] * (len(scene.reference) - len(found))
    return np.array(errors_deg)


def _draw_trajectories(
    axes: Axes, scene: Trajectories, styles: Mapping[str, dict[str, Any]]
) -> None:
    view_from_world = poses_from_above(scene.reference).view_from_world
    truth = view_from_world.apply(scene.reference.centres)
    known = truth[np.isfinite(truth[:, 0])]
    steps = np.linalg.norm(np.diff(known, axis=0), axis=1)
    is_path = np.median(steps) < _MAX_STEP_SHARE * np.linalg.norm(known.std(axis=0))
    rim = _RIM * np.linalg.norm(known, axis=1).max()
    for index, (label, centres) in enumerate(
        {REFERENCE: scene.reference.centres, **scene.centres}.items()
    ):
        xyz = view_from_world.apply(centres)
        xyz = xyz[np.isfinite(xyz[:, 0])]
        xyz *= rim / np.maximum(np.linalg.norm(xyz, axis=1, keepdims=True), rim)
        dots = {"linestyle": "", "marker": _MARKERS[index % 4], "markersize": 4 if index else 8}
        style: dict[str, Any] = styles[label] if is_path else styles[label] | dots
        axes.plot(xyz[:, 0], xyz[:, 1], **style)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_xlabel("Reference's units")
