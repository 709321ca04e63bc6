"""The figures of a report, a comparison and a check: which panels they have, and where."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..io.pose_files.image_poses import ImagePoses
from ..scene.reconstruction import Reconstruction
from . import panels
from .check import Check
from .comparison import Comparison
from .figure_file import figure_at
from .format import Report
from .overhead import from_above, poses_from_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    Panel = Callable[[Axes], None]

_COLUMN_INCHES = 6.2
_ROW_INCHES = 3.3
_MAX_NUM_MODELS = 4


def plot_report(
    report: Report, model: Reconstruction, gravity: np.ndarray | None, path: Path
) -> None:
    """`model` is the report's first. `gravity` has a row for each of the report's images."""
    images = sorted((i for i in report.images if i.model is not None), key=lambda i: i.name)
    names = [image.name for image in images]

    def series(**fields: str) -> dict[str, np.ndarray]:
        values = {key: [getattr(i, field) for i in images] for key, field in fields.items()}
        return {key: np.array(each, float) for key, each in values.items()}

    errors = series(before="error_before_deg", after="error_after_deg")
    uncertainty = series(uncertainty="uncertainty_deg")
    title = "Rotation error against the reference" if report.reference else "Rotations by image"
    shown = (errors if report.reference else series(moved="change_deg")) | uncertainty

    readings = {} if gravity is None else {i.name: gravity[k] for k, i in enumerate(report.images)}
    cameras = partial(
        panels.draw_cameras,
        view=from_above(model, readings),
        values=dict(zip(names, uncertainty["uncertainty"], strict=True)),
        label="Uncertainty (deg)",
        links=[(link.name1, link.name2) for link in report.weak_links],
        rejected=[(pair.name1, pair.name2) for pair in report.rejected_pairs],
        doubtful=[image.name for image in images if image.doubtful],
        note=f", largest of {len(report.models)} models" if len(report.models) > 1 else "",
    )
    details: list[Panel] = []
    if panels.has_values(errors):
        details.append(partial(panels.draw_cumulative, series=errors))
    if len(report.convergence) > 1:
        label = "Residual (px)" if report.method == "robust" else "Cost"
        details.append(partial(panels.draw_convergence, values=report.convergence, label=label))
    _compose(path, cameras, [_by_image(names, shown, title, "Angle (deg)"), details])


def plot_comparison(comparison: Comparison, poses: ImagePoses, path: Path) -> None:
    """`poses` are one model's, under the comparison's names."""
    images = sorted(comparison.images, key=lambda image: image.name)
    names = [image.name for image in images]
    angles = {
        "L2 alignment": np.array([image.l2_deg for image in images]),
        "L1 alignment": np.array([image.l1_deg for image in images]),
    }
    cameras = partial(
        panels.draw_cameras,
        view=poses_from_above(poses),
        values=dict(zip(names, angles["L1 alignment"], strict=True)),
        label="Rotation difference (deg)",
    )
    details: list[Panel] = []
    if panels.has_values(angles):
        details.append(partial(panels.draw_cumulative, series=angles))
    if comparison.positions:
        distances = np.array([image.position for image in images], float)
        shares = {"": 100.0 * distances / comparison.positions.spread}
        details += _by_image(names, shares, "Position difference", "% of the spread")
    _compose(
        path, cameras, [_by_image(names, angles, "Rotation difference", "Angle (deg)"), details]
    )


def plot_check(check: Check, models: list[Reconstruction], path: Path) -> None:
    """A panel for each of the first few models."""
    shown = models[:_MAX_NUM_MODELS]
    with figure_at(path) as figure:
        figure.set_size_inches(len(shown) * _COLUMN_INCHES, 2 * _ROW_INCHES)
        for number, model in enumerate(shown):
            images = [image for image in check.images if image.model == number]
            panels.draw_verdicts(
                figure.add_subplot(1, len(shown), number + 1),
                from_above(model, {}),
                [image.verdict for image in images],
                np.array([image.belongs_at or [np.nan] * 3 for image in images]),
                note=f", model {check.models[number].folder}" if len(models) > 1 else "",
            )


def _by_image(
    names: list[str], series: Mapping[str, np.ndarray], title: str, label: str
) -> list[Panel]:
    draw = partial(panels.draw_by_image, names=names, series=series, title=title, label=label)
    return [draw] if panels.has_values(series) else []


def _compose(path: Path, left: Panel, rows: list[list[Panel]]) -> None:
    """One large panel, and to its right the rows that have any."""
    rows = [row for row in rows if row]
    with figure_at(path) as figure:
        num_columns = 2 if rows else 1
        figure.set_size_inches(num_columns * _COLUMN_INCHES, _ROW_INCHES * max(len(rows), 1.5))
        grid = figure.add_gridspec(max(len(rows), 1), 2 * num_columns)
        left(figure.add_subplot(grid[:, :2]))
        for index, row in enumerate(rows):
            span = 2 // len(row)
            for column, draw in zip(range(2, 4, span), row, strict=True):
                draw(figure.add_subplot(grid[index, column : column + span]))
