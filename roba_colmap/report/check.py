"""The verdict on finished models. These classes are the format of `check.json`, field for field."""

from dataclasses import dataclass

from ..scene.verdicts import Verdict
from ..support.messages import printable
from .format import dump_json
from .verdicts import verdict_lines


@dataclass(frozen=True)
class CheckedImage:
    name: str
    verdict: Verdict
    reason: str
    model: int  # An index into `Check.models`.
    belongs_at: list[float] | None  # The centre that a wrong image's matches give it, if known.


@dataclass(frozen=True)
class CheckedModel:
    folder: str  # Relative to the input path.
    num_confirmed: int
    num_wrong: int
    num_undecided: int
    is_sound: bool
    conclusion: str


@dataclass(frozen=True, kw_only=True)
class Check:
    """The verdict on one model, or on each in a folder. `print` shows the summary."""

    format_version: int = 1
    is_sound: bool  # Whether all models are.
    models: list[CheckedModel]
    images: list[CheckedImage]
    blind_spots: list[str]  # What these inputs cannot show.
    warnings: list[str]
    version: str
    inputs: dict[str, str]  # By the names of the flags.

    def to_json(self) -> str:
        """The content of `check.json`."""
        return dump_json(self)

    def __str__(self) -> str:
        parts = ["\n".join(self.blind_spots)] if self.blind_spots else []
        for number, model in enumerate(self.models):
            images = [image for image in self.images if image.model == number]
            parts.append("\n".join([*verdict_lines(images), printable(model.conclusion)]))
        return "\n\n".join(parts)
