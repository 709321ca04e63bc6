"""How two models' rotations differ. These classes are the format of `comparison.json`."""

from dataclasses import dataclass

from ..support.messages import listing, printable
from .alignment import RotationErrors
from .report import dump_json, errors_table

_NUM_WORST_SHOWN = 5


@dataclass(frozen=True)
class ImageError:
    name: str
    l1_deg: float
    l2_deg: float


@dataclass(frozen=True)
class MatchScore:
    """How well one model's rotations and cameras explain a database's matches."""

    num_pairs: int
    residual_px: float
    inlier_share: float


@dataclass(frozen=True, kw_only=True)
class Comparison(RotationErrors):
    """How two models' rotations differ, in degrees. `print` shows the summary."""

    format_version: int = 1
    score1: MatchScore | None
    score2: MatchScore | None
    only_in_model1: list[str]
    only_in_model2: list[str]
    images: list[ImageError]  # The worst first.

    def to_json(self) -> str:
        """The content of `comparison.json`."""
        return dump_json(self)

    def __str__(self) -> str:
        lines = [
            errors_table({"": self}),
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
            first, second = self.score1, self.score2
            lines += [
                "",
                f"{f'On the matches of {first.num_pairs} pairs':<38}{'model 1':>10}{'model 2':>10}",
                f"{'  residual in px':<38}{first.residual_px:10.3f}{second.residual_px:10.3f}",
                f"{'  share within 1 px':<38}{first.inlier_share:10.3f}{second.inlier_share:10.3f}",
            ]
        return "\n".join(lines)
