"""How two models' poses differ. These classes are the format of `comparison.json`."""

from dataclasses import dataclass, field

from ..evaluation.alignment import RotationErrors
from ..evaluation.positions import PositionErrors
from ..evaluation.relative_poses import PairAccuracy
from ..support.messages import listing, printable
from .format import dump_json, errors_table

_NUM_WORST_SHOWN = 5


@dataclass(frozen=True)
class ImageError:
    name: str
    l1_deg: float
    l2_deg: float
    position: float | None = None  # The distance, in the second model's units.


@dataclass(frozen=True)
class MatchScore:
    """How well one model's rotations and cameras explain a database's matches."""

    num_pairs: int
    residual_px: float
    inlier_share: float


@dataclass(frozen=True, kw_only=True)
class Comparison(RotationErrors):
    """How two models' poses differ, with angles in degrees. `print` shows the summary."""

    format_version: int = 1
    score1: MatchScore | None
    score2: MatchScore | None
    positions: PositionErrors | None = None
    num_pairs: int = 0  # All pairs of the shared images, or a sample of them.
    pair_rotations: list[PairAccuracy] = field(default_factory=list)
    pair_poses: list[PairAccuracy] = field(default_factory=list)  # Empty without positions.
    only_in_model1: list[str]
    only_in_model2: list[str]
    images: list[ImageError]  # The worst first.

    def to_json(self) -> str:
        """The content of `comparison.json`."""
        return dump_json(self)

    def __str__(self) -> str:
        lines = [
            errors_table({"": self}),
            *self._position_lines(),
            *self._pair_lines(),
            "",
            "Worst images, L1 alignment",
        ]
        lines += [
            f"  {image.l1_deg:9.4f}  {printable(image.name)}"
            for image in self.images[:_NUM_WORST_SHOWN]
        ]
        for number, names in enumerate((self.only_in_model1, self.only_in_model2), start=1):
            if names:
                lines.append(f"Only in model {number}: {printable(listing(names))}")
        if self.score1 and self.score2:
            first = self.score1
            second = self.score2
            lines += [
                "",
                f"{f'On the matches of {first.num_pairs} pairs':<38}{'model 1':>10}{'model 2':>10}",
                f"{'  residual in px':<38}{first.residual_px:10.3f}{second.residual_px:10.3f}",
                f"{'  share within 1 px':<38}{first.inlier_share:10.3f}{second.inlier_share:10.3f}",
            ]
        return "\n".join(lines)

    def _position_lines(self) -> list[str]:
        if not (errors := self.positions):
            return []
        title = f"Position error, {errors.num_images} images"
        lines = ["", f"{title:<38}{'distance':>10}{'% spread':>10}"]
        for name in ("mean", "median", "max"):
            value = getattr(errors, name)
            lines.append(f"  {name:<36}{value:10.4g}{100 * value / errors.spread:10.3f}")
        return lines

    def _pair_lines(self) -> list[str]:
        if not self.pair_rotations:
            return []
        limits = "".join(f"{each.threshold_deg:6g} deg" for each in self.pair_rotations)
        lines = ["", f"{f'Relative error, {self.num_pairs} pairs':<38}{limits}"]
        for kind, found in (("rotation", self.pair_rotations), ("pose", self.pair_poses)):
            for name, label in (("share", "% within"), ("auc", "AUC in %")) if found else ():
                values = "".join(f"{100 * getattr(each, name):10.1f}" for each in found)
                lines.append(f"  {f'{kind}, {label}':<36}{values}")
        return lines
