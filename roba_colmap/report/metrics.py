"""The figures that a table can show of a comparison, by their names."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..errors import OptionError
from .comparison import Comparison


def _field(name: str, comparison: Comparison) -> float:
    return getattr(comparison, name)


def _rmse(name: str, comparison: Comparison) -> float | None:
    return (errors := getattr(comparison, name)) and errors.rmse


def _percent_of_spread(name: str, comparison: Comparison) -> float | None:
    errors = comparison.positions
    return 100.0 * getattr(errors, name) / errors.spread if errors else None


def _pair_percent(
    pairs: str, field: str, threshold_deg: float, comparison: Comparison
) -> float | None:
    found = (each for each in getattr(comparison, pairs) if each.threshold_deg == threshold_deg)
    return next((100.0 * getattr(each, field) for each in found), None)


_FIGURES = ("mean", "median", "max")
_TRAJECTORY = ("ate", "ate_rigid", "rpe_translation", "rpe_translation_rigid", "rpe_rotation_deg")
_ANGLES = [f"{figure}_{alignment}_deg" for alignment in ("l1", "l2") for figure in _FIGURES]
# Each with the format of its number.
PLAIN_METRICS: dict[str, tuple[Callable[[Comparison], float | None], str]] = {
    "num_images": (partial(_field, "num_images"), ".0f"),
    "num_missing": (lambda comparison: len(comparison.only_in_model2), ".0f"),
    **{name: (partial(_field, name), ".3f") for name in _ANGLES},
    **{f"{name}_position": (partial(_percent_of_spread, name), ".3f") for name in _FIGURES},
    **{name: (partial(_rmse, name), ".4f") for name in _TRAJECTORY},
}
# These need a threshold, as in auc@5, and may end in _of_all.
PAIR_METRICS = {
    "rra": ("pair_rotations", "share"),
    "rta": ("pair_directions", "share"),
    "auc": ("pair_poses", "auc"),
    "rotation_auc": ("pair_rotations", "auc"),
}


@dataclass(frozen=True)
class Metric:
    measure: Callable[[Comparison], float | None]  # None where the comparison lacks it.
    format: str
    threshold_deg: float | None = None
    counts_missing: bool = False  # A result without any image then scores 0.


def metric_named(name: str) -> Metric:
    if isinstance(name, str):
        if name in PLAIN_METRICS:
            return Metric(*PLAIN_METRICS[name])
        kind, _, threshold = name.partition("@")
        plain = kind.removesuffix("_of_all")
        if plain in PAIR_METRICS and threshold.replace(".", "", 1).isdecimal():
            pairs, field = PAIR_METRICS[plain]
            measure = partial(_pair_percent, pairs, field + kind[len(plain) :], float(threshold))
            return Metric(measure, ".1f", float(threshold), counts_missing=kind != plain)
    raise OptionError(
        f"{name!r} is no metric; use {', '.join(PLAIN_METRICS)}, or one of "
        f"{', '.join(PAIR_METRICS)} with a threshold in degrees, as in auc@5 or auc_of_all@5"
    )
