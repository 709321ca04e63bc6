"""A figure's file. matplotlib is optional, and imported only to draw."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import OptionError, OutputError
from ..io.folders import check_writable, replacing
from ..io.photos import write_picture
from ..support.progress import activity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = (".png", ".pdf", ".svg")
_SETTINGS: Any = {
    "text.usetex": False,  # Names are text, for neither TeX nor mathtext to read.
    "text.parse_math": False,
    "pdf.compression": 0,  # See `_save`.
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.fontsize": 9,
}


def can_plot() -> bool:
    return find_spec("matplotlib") is not None


def check_plot_path(path: Path) -> None:
    if not can_plot():
        raise OptionError("--plot_path needs matplotlib: install roba_colmap with its extra [plot]")
    if path.suffix.lower() not in _FORMATS:
        raise OptionError(f"{path}: a figure's name must end in one of {', '.join(_FORMATS)}")
    check_writable(path.parent, [path.name])


@contextmanager
def figure_at(path: Path) -> Iterator[Figure]:
    """An empty figure, which is saved at the end of the block."""
    with activity("Drawing the figure"), warnings.catch_warnings():
        import matplotlib
        from matplotlib.figure import Figure

        warnings.filterwarnings("ignore", "Glyph .* missing")
        with matplotlib.rc_context(_SETTINGS):
            figure = Figure(dpi=100, layout="constrained")
            yield figure
            try:
                with replacing(path.parent) as new:
                    _save(figure, new / path.name)
            except OutputError as error:  # Every command draws last.
                raise OutputError(f"{error}; only the figure {path.name} is not written") from error


def _save(figure: Figure, path: Path) -> None:
    """Without Python's or Pillow's zlib, which abort the process if pycolmap was imported first."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    if path.suffix.lower() != ".png":
        figure.savefig(path)
        return
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.ascontiguousarray(np.asarray(canvas.buffer_rgba())[..., :3])
    write_picture(path, pixels)
