"""Figures of a report or a comparison. matplotlib is optional, and imported only to draw."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pycolmap

from ..errors import OptionError
from ..io.folders import check_writable, replacing
from ..support.messages import printable
from .comparison import Comparison
from .report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORMATS = (".png", ".pdf", ".svg")
_MAX_NAMED_IMAGES, _MAX_NAME_LENGTH = 25, 22
_SETTINGS: Any = {
    "text.usetex": False,  # Names are text, for neither TeX nor mathtext to read.
    "text.parse_math": False,
    "pdf.compression": 0,  # See `_save`.
}
_BEFORE, _AFTER = "#c4763a", "#1f5f9e"


def can_plot() -> bool:
    return find_spec("matplotlib") is not None


def check_plot_path(path: Path) -> None:
    if not can_plot():
        raise OptionError("--plot_path needs matplotlib: install roba_colmap with its extra [plot]")
    if path.suffix.lower() not in _FORMATS:
        raise OptionError(f"{path}: a figure's name must end in one of {', '.join(_FORMATS)}")
    check_writable(path.parent, [path.name])


def plot_report(report: Report, path: Path) -> None:
    images = [image for image in report.images if image.model is not None]
    images.sort(key=lambda image: image.name)
    if report.reference:
        images = [image for image in images if image.error_after_deg is not None]
        label = "Error against the reference (deg)"
        series = {
            "before": [image.error_before_deg for image in images],
            "after": [image.error_after_deg for image in images],
        }
    else:
        label = "Angle (deg)"
        series = {
            "change": [image.change_deg for image in images],
            "uncertainty": [image.uncertainty_deg for image in images],
        }
    with _figure(path, 3) as (by_image, cumulative, convergence):
        arrays = {name: np.array(values, float) for name, values in series.items()}
        _draw_errors(by_image, cumulative, [image.name for image in images], arrays, label)
        convergence.plot(report.convergence, ".-", color=_AFTER)
        convergence.locator_params(axis="x", integer=True)
        unit = "Residual (px)" if report.method == "robust" else "Cost"
        convergence.set(title=f"Convergence of {report.method}", xlabel="Iteration", ylabel=unit)


def plot_comparison(comparison: Comparison, path: Path) -> None:
    images = sorted(comparison.images, key=lambda image: image.name)
    series = {
        "L2 alignment": np.array([image.l2_deg for image in images]),
        "L1 alignment": np.array([image.l1_deg for image in images]),
    }
    with _figure(path, 2) as (by_image, cumulative):
        _draw_errors(
            by_image, cumulative, [image.name for image in images], series, "Difference (deg)"
        )


@contextmanager
def _figure(path: Path, num_panels: int) -> Iterator[list[Axes]]:
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(4.2 * num_panels, 3.8), dpi=110, layout="constrained")
        panels = list(figure.subplots(1, num_panels))
        for panel in panels:
            panel.grid(alpha=0.25)
            panel.spines[["top", "right"]].set_visible(False)
        yield panels
        with replacing(path.parent) as new:
            _save(figure, new / path.name)


def _save(figure: Figure, path: Path) -> None:
    """Without Python's or Pillow's zlib, which abort the process if pycolmap was imported first."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    if path.suffix.lower() != ".png":
        figure.savefig(path)
        return
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.ascontiguousarray(np.asarray(canvas.buffer_rgba())[..., :3])
    if not pycolmap.Bitmap.from_array(pixels).write(path):
        raise OSError("the figure could not be saved")


def _draw_errors(
    by_image: Axes, cumulative: Axes, names: list[str], series: dict[str, np.ndarray], label: str
) -> None:
    few = len(names) <= _MAX_NAMED_IMAGES
    for (name, values), color in zip(series.items(), (_BEFORE, _AFTER), strict=True):
        by_image.plot(
            values, "o", color=color, markersize=5 if few else 2, label=name, clip_on=False
        )
        ordered = np.r_[0.0, np.sort(values[np.isfinite(values)])]
        cumulative.step(
            ordered, np.linspace(0, 100, len(ordered)), where="post", color=color, label=name
        )
    if few:
        shown = [printable(name) for name in names]
        shown = [
            n if len(n) <= _MAX_NAME_LENGTH else "…" + n[1 - _MAX_NAME_LENGTH :] for n in shown
        ]
        by_image.set_xticks(range(len(names)), shown, rotation=90, fontsize=7)
    by_image.set(title="By image", xlabel="" if few else "Image", ylabel=label, ylim=(0, None))
    cumulative.set(title="Cumulative", xlabel=label, ylabel="Images (%)", xlim=(0, None))
    cumulative.legend(frameon=False, loc="lower right")
