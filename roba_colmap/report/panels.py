"""The kinds of panel that figures are made of. Errors are always on a log scale."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..support.messages import printable
from .overhead import Overhead

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_MAX_NAMED_IMAGES = 25
_MAX_NAME_LENGTH = 22
_MAX_NUM_ARROWS = 100
_MAX_NAMED_LINKS = 3
_MAX_NUM_REJECTED_PAIRS = 500  # More lines would hide the cameras.
_NEGLIGIBLE = 1e-6  # Smaller values are rounding errors, which would stretch a log scale.
_MIN_RATIO = 3.0  # A log scale spans at least this ratio, so that equal values look equal.
_FAR_RADII = 2.0
_ORANGE = "#c4763a"
_BLUE = "#1f5f9e"
_GREY = "#8c8c8c"
_RED = "#d62728"
_VERDICT_STYLES = {"confirmed": (_BLUE, "o"), "undecided": (_ORANGE, "s"), "wrong": (_RED, "X")}
_COLORS = {"before": _ORANGE, "moved": _ORANGE, "L2 alignment": _ORANGE, "uncertainty": _GREY}


def has_values(series: Mapping[str, np.ndarray]) -> bool:
    """Whether a log scale has anything to show of them."""
    return bool(_drawable(series))


def draw_by_image(
    axes: Axes, names: list[str], series: Mapping[str, np.ndarray], title: str, label: str
) -> None:
    """A series without a name needs no legend."""
    few = len(names) <= _MAX_NAMED_IMAGES
    series = _drawable(series)
    low, high = _limits(np.concatenate(list(series.values())))
    for name, values in series.items():
        axes.plot(
            np.maximum(values, low),
            ".-" if name == "uncertainty" else "o",
            color=_COLORS.get(name, _BLUE),
            markersize=5 if few else 2,
            linewidth=0.8,
            label=name,
            clip_on=False,
        )
    axes.set(title=title, ylabel=label, yscale="log", ylim=(low, high))
    _label_plainly(axes.yaxis, low, high)
    if few:
        axes.set_xticks(range(len(names)), map(_short, names), rotation=90, fontsize=7)
    else:
        axes.set_xlabel("Images, in order of name")
    if any(series):
        axes.set_title(title, pad=20)
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3, borderaxespad=0)


def draw_cumulative(axes: Axes, series: Mapping[str, np.ndarray]) -> None:
    """In the colours of `draw_by_image`, whose legend serves both."""
    known = {name: values[np.isfinite(values)] for name, values in _drawable(series).items()}
    draw_error_curves(axes, known, {name: {"color": _COLORS.get(name, _BLUE)} for name in known})


def draw_error_curves(
    axes: Axes, errors_deg: Mapping[str, np.ndarray], styles: Mapping[str, Mapping[str, Any]]
) -> None:
    """The share of the images within each angle. One whose error is NaN is within none."""
    drawable = _drawable(errors_deg)
    low, high = _limits(np.concatenate(list(drawable.values())) if drawable else np.ones(1))
    for name, values in errors_deg.items():
        ordered = np.r_[low, np.sort(np.maximum(values[np.isfinite(values)], low))]
        shares = 100.0 * np.arange(len(ordered)) / len(values)
        axes.step([*ordered, high], [*shares, shares[-1]], where="post", label=name, **styles[name])
    axes.set(title="Images within an angle", xlabel="Angle (deg)", ylabel="Images (%)")
    axes.set(xscale="log", xlim=(low, high), ylim=(-5, 105))
    _label_plainly(axes.xaxis, low, high)


def draw_convergence(axes: Axes, values: Sequence[float], label: str) -> None:
    axes.plot(values, ".-", color=_BLUE)
    axes.locator_params(axis="x", integer=True, nbins=5)
    axes.set(title="Convergence", xlabel="Iteration", ylabel=label)
    if 0.0 < _MIN_RATIO * min(values) < max(values):
        axes.set_yscale("log")
        _label_plainly(axes.yaxis, min(values), max(values))


def draw_cameras(
    axes: Axes,
    view: Overhead,
    values: Mapping[str, float],
    label: str,
    links: Sequence[tuple[str, str]] = (),
    rejected: Sequence[tuple[str, str]] = (),
    doubtful: Sequence[str] = (),
    note: str = "",
) -> None:
    """Their centres, or without any their viewing directions, coloured by `values`.

    Weak `links`, `rejected` pairs and `doubtful` images are marked, as far as the view has them.
    """
    xy = _draw_view(axes, view, note)
    _draw_dots(axes, xy, np.array([values.get(name, np.nan) for name in view.names]), label)
    xy_by_name = dict(zip(view.names, xy, strict=True))
    _draw_rejected_pairs(axes, xy_by_name, rejected)
    _draw_doubtful_images(axes, xy_by_name, doubtful)
    _draw_links(axes, xy_by_name, links)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", ncols=3)


def draw_verdicts(
    axes: Axes, view: Overhead, verdicts: Sequence[str], belongs_at: np.ndarray, note: str
) -> None:
    """`belongs_at` is (images, 3) centres in the world, or NaN."""
    is_wrong = np.equal(verdicts, "wrong")
    if view.centres is not None and not is_wrong.all():
        radii = np.linalg.norm(view.centres, axis=1, keepdims=True)
        rim = _FAR_RADII * np.nanmax(radii[~is_wrong], initial=0.0)
        if rim and np.any(radii > rim):  # They would shrink the others to a dot.
            view = replace(view, centres=view.centres * rim / np.maximum(radii, rim))
            note += ", far ones drawn nearer"
    xy = _draw_view(axes, view, note)
    for verdict, (color, marker) in _VERDICT_STYLES.items():
        if np.any(images := np.equal(verdicts, verdict)):
            label = f"{verdict} ({images.sum()})"
            axes.scatter(
                xy[images, 0],
                xy[images, 1],
                s=_dot_size(xy),
                color=color,
                marker=marker,
                label=label,
                zorder=3,
            )
    if np.any(known := np.isfinite(belongs_at[:, 0])):
        right = view.view_from_world.apply(belongs_at[known])[:, :2]
        axes.scatter(
            right[:, 0],
            right[:, 1],
            s=_dot_size(xy),
            color="none",
            edgecolor=_RED,
            label="belongs here",
        )
        axes.plot(*np.stack([xy[known].T, right.T], axis=1), color=_RED, linewidth=0.5, alpha=0.5)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=4)


def _draw_view(axes: Axes, view: Overhead, note: str) -> np.ndarray:
    """The axes and the viewing directions. Returns the (images, 2) places of the cameras."""
    if view.centres is None:
        x, y, z = view.directions.T
        xy = np.degrees(np.column_stack([np.arctan2(x, y), np.arctan2(z, np.hypot(x, y))]))
        axes.set(title=f"Viewing directions{note}", xlabel="Heading (deg)", ylabel="Pitch (deg)")
    else:
        xy = view.centres[:, :2]
        axes.set(title=f"Cameras from above{note}", xlabel="Model units")
        _draw_arrows(axes, xy, view.directions[:, :2])
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.1)
    return xy


def _dot_size(xy: np.ndarray) -> float:
    return float(np.clip(3000 / len(xy), 8, 70))


def _draw_arrows(axes: Axes, xy: np.ndarray, directions: np.ndarray) -> None:
    some = slice(None, None, 1 + len(xy) // _MAX_NUM_ARROWS)
    arrows = (*xy[some].T, *directions[some].T)
    axes.quiver(*arrows, color=_GREY, scale=16, width=0.003, headwidth=4, minlength=0)


def _draw_dots(axes: Axes, xy: np.ndarray, values: np.ndarray, label: str) -> None:
    from matplotlib.colors import LogNorm

    x, y = xy.T
    size = _dot_size(xy)
    if not has_values({label: values}):
        axes.scatter(x, y, s=size, color=_BLUE)
        return
    if (unknown := np.isnan(values)).any():
        axes.scatter(x[unknown], y[unknown], s=size, marker="x", color=_GREY, label="no value")
    low, high = _limits(values)
    order = np.argsort(values)[: np.count_nonzero(~unknown)]  # The worst are drawn last.
    colors = np.maximum(values[order], low)
    dots = axes.scatter(
        x[order], y[order], s=size, c=colors, norm=LogNorm(low, high), cmap="viridis"
    )
    bar = axes.figure.colorbar(dots, ax=axes, label=label, shrink=0.7, aspect=30, pad=0.02)
    # As an image, it would be compressed in a PDF or SVG, by the zlib that may abort.
    if bar.solids:
        bar.solids.set(rasterized=False, edgecolor="face")
    _label_plainly(bar.ax.yaxis, low, high)


def _draw_rejected_pairs(
    axes: Axes, xy: Mapping[str, np.ndarray], pairs: Sequence[tuple[str, str]]
) -> None:
    from matplotlib.collections import LineCollection

    lines = [(xy[first], xy[second]) for first, second in pairs if first in xy and second in xy]
    if lines:
        lines = lines[:: 1 + len(lines) // _MAX_NUM_REJECTED_PAIRS]
        axes.add_collection(
            LineCollection(lines, color=_ORANGE, linewidth=0.5, zorder=0, label="rejected pair")
        )


def _draw_doubtful_images(axes: Axes, xy: Mapping[str, np.ndarray], names: Sequence[str]) -> None:
    if places := [xy[name] for name in names if name in xy]:
        x, y = np.transpose(places)
        axes.plot(x, y, "s", color="black", markersize=12, fillstyle="none", label="doubtful")


def _draw_links(axes: Axes, xy: Mapping[str, np.ndarray], links: Sequence[tuple[str, str]]) -> None:
    """With rings, since the two images are often too close for a line to show."""
    for rank, link in enumerate(link for link in links if set(link) <= xy.keys()):
        ends = np.array([xy[name] for name in link])
        label = None if rank else "weak link"
        axes.plot(*ends.T, "o-", color=_RED, markersize=11, fillstyle="none", label=label)
        if rank < _MAX_NAMED_LINKS:
            on_the_right = ends[:, 0].mean() > np.mean(axes.dataLim.intervalx)
            axes.annotate(
                " to ".join(map(_short, link)),
                tuple(ends.mean(axis=0)),
                (0, (-1) ** rank * (22 + 7 * rank)),
                textcoords="offset points",
                ha="right" if on_the_right else "left",
                color=_RED,
                fontsize=7,
                bbox={"color": "white", "alpha": 0.8, "pad": 1},
                arrowprops={"arrowstyle": "-", "color": _RED, "linewidth": 0.5},
            )


def _drawable(series: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: values for name, values in series.items() if (values > _NEGLIGIBLE).any()}


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Of a log scale. An L1 alignment fits one image almost exactly, so the smallest values do
    not stretch it: they are drawn at its end."""
    values = values[values > _NEGLIGIBLE]
    low = max(values.min(), np.quantile(values, 0.2) / 10.0)
    high = values.max()
    margin = max(1.2, np.sqrt(_MIN_RATIO * low / high))
    return float(low / margin), float(high * margin)


def _label_plainly(axis: Axis, low: float, high: float) -> None:
    """As 0.02, since mathtext is off, and at enough places for a short scale."""
    from matplotlib.ticker import LogLocator, NullFormatter

    ratio = high / low
    places = (1.0,) if ratio > 300 else (1.0, 3.0) if ratio > 20 else (1.0, 2.0, 5.0)
    axis.set_major_locator(LogLocator(subs=places))
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter(NullFormatter())


def _short(name: str) -> str:
    shown = printable(name)
    return shown if len(shown) <= _MAX_NAME_LENGTH else "…" + shown[1 - _MAX_NAME_LENGTH :]
