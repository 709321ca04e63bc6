"""How two models' poses differ. These classes are the format of `comparison.json`."""

from dataclasses import dataclass, field

from ..evaluation.alignment import RotationErrors
from ..evaluation.hints import Hint
from ..evaluation.joining import describe_rules
from ..evaluation.positions import PositionErrors
from ..evaluation.relative_poses import PairAccuracy
from ..evaluation.trajectory import Statistics
from ..support.messages import listing, printable
from .format import dump_json, errors_table

_NUM_WORST_SHOWN = 5
_FLAGS = ("--convention1 ", "--convention2 ")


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
    pair_directions: list[PairAccuracy] = field(default_factory=list)  # Likewise.
    ate: Statistics | None = None
    ate_rigid: Statistics | None = None
    rpe_delta: int = 1
    rpe_rotation_deg: Statistics | None = None
    rpe_translation: Statistics | None = None
    rpe_translation_rigid: Statistics | None = None
    format1: str = "colmap"
    format2: str = "colmap"
    joined_by: dict[str, int] = field(default_factory=dict)  # How many images each rule joined.
    ambiguous: list[str] = field(default_factory=list)  # Model 1's, where several images fit.
    hints: list[Hint] = field(default_factory=list)  # Alternatives that fit equally.
    only_in_model1: list[str]
    only_in_model2: list[str]
    images: list[ImageError]  # The worst first.

    def to_json(self) -> str:
        """The content of `comparison.json`."""
        return dump_json(self)

    def __str__(self) -> str:
        lines = [
            *self._join_lines(),
            errors_table({"": self}),
            *self._position_lines(),
            *self._trajectory_lines(),
            *self._pair_lines(),
            "",
            "Worst images, L1 alignment",
        ]
        lines += [
            f"  {image.l1_deg:9.4f}  {printable(image.name)}"
            for image in self.images[:_NUM_WORST_SHOWN]
        ]
        if self.score1 and self.score2:
            first = self.score1
            second = self.score2
            lines += [
                "",
                f"{f'On the matches of {first.num_pairs} pairs':<38}{'model 1':>10}{'model 2':>10}",
                f"{'  residual in px':<38}{first.residual_px:10.3f}{second.residual_px:10.3f}",
                f"{'  share within 1 px':<38}{first.inlier_share:10.3f}{second.inlier_share:10.3f}",
            ]
        if self.hints:
            lines += ["", describe_hints(self.hints, ("model 1", "model 2"), _FLAGS)]
        return "\n".join(lines)

    def _join_lines(self) -> list[str]:
        if not self.joined_by:
            return []
        lines = [f"Joined {self.format1} with {self.format2}: {describe_rules(self.joined_by)}"]
        for title, names in (
            ("Only in model 1", self.only_in_model1),
            ("Only in model 2", self.only_in_model2),
            ("Not joined, as several images fit", self.ambiguous),
        ):
            if names:
                lines.append(f"{title}: {printable(listing(names))}")
        return [*lines, ""]

    def _trajectory_lines(self) -> list[str]:
        rows = {
            "ATE": self.ate,
            "ATE, at its own scale": self.ate_rigid,
            "RPE, translation": self.rpe_translation,
            "RPE, rotation in deg": self.rpe_rotation_deg,
        }
        lines = [
            f"  {label:<36}{errors.rmse:10.4g}{errors.mean:10.4g}{errors.max:10.4g}"
            for label, errors in rows.items()
            if errors
        ]
        title = f"{'Trajectory error':<38}{'RMSE':>10}{'mean':>10}{'max':>10}"
        return ["", title, *lines] if lines else []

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
        is_sample = self.num_pairs < self.num_images * (self.num_images - 1) // 2
        title = f"Relative error, {self.num_pairs}{' sampled' * is_sample} pairs"
        rows = [
            ("rotation, % within (RRA)", self.pair_rotations, "share"),
            ("rotation, AUC in %", self.pair_rotations, "auc"),
            ("direction, % within (RTA)", self.pair_directions, "share"),
            ("pose, % within", self.pair_poses, "share"),
            ("pose, AUC in %", self.pair_poses, "auc"),
        ]
        if self.only_in_model2 and self.pair_rotations[0].auc_of_all is not None:
            rows += [
                ("rotation, AUC with missing images", self.pair_rotations, "auc_of_all"),
                ("pose, AUC with missing images", self.pair_poses, "auc_of_all"),
            ]
        lines = ["", f"{title:<38}{limits}"]
        for label, found, name in rows:
            if values := "".join(f"{100 * getattr(each, name):10.1f}" for each in found):
                lines.append(f"  {label:<36}{values}")
        return lines


def describe_hints(hints: list[Hint], sides: tuple[str, str], flags: tuple[str, str]) -> str:
    """`sides` are what to call the two models, and `flags` what stands before a convention."""

    def action(hint: Hint) -> str:
        flag = flags[hint.model - 1]
        return f"pass {flag}{hint.convention}" if hint.convention else f"drop {flag.rstrip(' =')}"

    first, *others = hints
    suspects = dict.fromkeys(sides[hint.model - 1] for hint in hints if hint.cause == first.cause)
    text = (
        f"Hint: {' or '.join(suspects)} seems to have {first.cause}. The median error of the "
        f"relative {first.error_of} would fall from {first.error_before_deg:.3f} to "
        f"{first.error_after_deg:.3f} deg. To apply that, {action(first)}"
    )
    return text + (f" (or {', or '.join(map(action, others))}, which fits as well)" * bool(others))
