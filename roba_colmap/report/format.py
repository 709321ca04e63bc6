"""What a refinement did. These classes are the format of `report.json`, field for field."""

import json
from collections import Counter
from dataclasses import dataclass, field, is_dataclass
from typing import Any, Generic, Literal, TypeVar

from ..evaluation.alignment import RotationErrors
from ..scene.diagnostics import Evidence, Fault
from ..scene.verdicts import Verdict
from ..scene.view_graph import RejectionReason
from ..support.messages import listing, printable, stretches
from .verdicts import verdict_lines

Value = TypeVar("Value")

ImageStatus = Literal["ok", "weak", "contradicts", "unconstrained", "unmatched", "unpositioned"]
PairRejection = RejectionReason
ChangeKind = Fault
ChangeEvidence = Evidence
CameraStatus = Literal["refined", "not_demanded", "undetermined", "unsupported", "held"]

_IMAGE_NOTES: dict[ImageStatus, str] = {
    "unmatched": "Left out, with no usable pair",
    "unpositioned": "Left out, with no position",
}
_CAMERA_NOTES: dict[CameraStatus, str] = {
    "refined": "refined",
    "not_demanded": "kept, as they already fit the matches",
    "undetermined": "kept, as the matches do not determine them",
    "unsupported": "kept, as such a camera model is not refined",
    "held": "fixed",
}


@dataclass(frozen=True)
class BeforeAfter(Generic[Value]):
    before: Value
    after: Value


@dataclass(frozen=True)
class Usage:
    used: int
    dropped: int


@dataclass(frozen=True)
class Spread:
    mean: float
    median: float
    max: float


@dataclass(frozen=True)
class ImageReport:
    name: str
    status: ImageStatus
    model: int | None  # An index into `Report.models`; None if the image was left out.
    num_pairs: int
    inlier_share: float | None
    residual_px: float | None
    change_deg: float
    uncertainty_deg: float | None
    error_before_deg: float | None  # Against the reference, after L1 alignment.
    error_after_deg: float | None
    replaced: bool = False  # Its given rotation contradicted the matches, and was not used.
    doubtful: bool = False  # It is in a model, but its pose there may be far off.
    prior_residual_m: float | None = None  # From its position prior, if priors were used.
    verdict: Verdict | None = None  # None if the image was left out.
    reason: str | None = None
    repair_reason: str | None = None  # Why its given pose was wrong, if it was solved again.


@dataclass(frozen=True)
class WeakLink:
    """The best connection between two parts of a scene, which is still a poor one."""

    name1: str
    name2: str
    num_matches: int
    uncertainty_deg: float  # Of the two images' relative rotation.


@dataclass(frozen=True)
class RejectedPair:
    """A pair that the input has verified, and that the result does not use."""

    name1: str
    name2: str
    reason: PairRejection
    num_matches: int


@dataclass(frozen=True)
class CameraReport:
    camera_id: int
    model: str
    status: CameraStatus
    params: BeforeAfter[list[float]]
    model_before: str = ""  # The model of `params.before`.
    split_from: int | None = None  # The id of the input's camera, if this one is new.
    mount_turn_deg: float | None = None  # From the given `sensor_from_rig`, if there was one.


@dataclass(frozen=True)
class CalibrationChange:
    """Something about the cameras that self-calibration has changed."""

    kind: ChangeKind
    camera_ids: list[int]
    evidence: ChangeEvidence
    residual_gain: float  # The share by which the residuals fell.


@dataclass(frozen=True)
class ModelReport:
    folder: str  # Relative to the output folder.
    num_images: int
    num_points: int
    left_open: list[str] | None = None  # By the position priors; None if none were used.


@dataclass(frozen=True)
class Georeference:
    """How the models sit on their position priors, or else the frame that the input had."""

    coordinate_system: Literal["WGS84", "CARTESIAN"]
    origin: list[float] | None  # Latitude, longitude and altitude of east-north-up's origin.
    num_used: int
    far_off: list[str]  # Names of images.
    residual_m: Spread | None  # Of all priors in the models, the far ones too.
    horizontal_noise_m: float | None  # As estimated. None if all have covariances.
    vertical_noise_m: float | None
    uncertainty_deg: float | None  # Of the first model's rotation as a whole.


@dataclass(frozen=True, kw_only=True)
class Report:
    """What a refinement did. `print` shows the summary."""

    format_version: int = 1
    method: str
    stop_after: str
    image_counts: Usage
    pair_counts: Usage
    match_counts: Usage
    num_matches_without_bearing: int
    residual_px: BeforeAfter[float]
    change_deg: Spread
    reprojection_error_px: BeforeAfter[float | None]
    reference: BeforeAfter[RotationErrors] | None
    seconds: dict[str, float]
    warnings: list[str]
    models: list[ModelReport]
    convergence: list[float]
    cameras: list[CameraReport]
    images: list[ImageReport]
    converged: bool | None = None  # None for `adam` and `colmap`, which do not try to.
    weak_links: list[WeakLink] = field(default_factory=list)  # The weakest first.
    version: str = ""
    inputs: dict[str, str] = field(default_factory=dict)  # By the names of the flags.
    options: dict[str, Any] = field(default_factory=dict)
    rejected_pairs: list[RejectedPair] = field(default_factory=list)
    calibration_changes: list[CalibrationChange] = field(default_factory=list)
    num_position_priors: int = 0  # That the database has for these images, used or not.
    georeference: Georeference | None = None
    num_added_images: int | None = None  # To the models that were continued or merged.
    num_images_only_in_database: int = 0  # That `refine` left out, as its model lacks them.
    is_sound: bool = True  # No image is wrong, and few are undecided.
    conclusion: str = ""  # One sentence on the whole result, and what to do about it.

    def to_json(self) -> str:
        """The content of `report.json`."""
        return dump_json(self)

    def __str__(self) -> str:
        counts = {
            "Images": self.image_counts,
            "Pairs": self.pair_counts,
            "Matches": self.match_counts,
        }
        rows = [
            (label, f"{usage.used} used, {usage.dropped} dropped")
            for label, usage in counts.items()
        ]
        reasons = Counter(pair.reason for pair in self.rejected_pairs)
        if reasons:
            rows.insert(2, ("", ", ".join(f"{n} {reason}" for reason, n in reasons.items())))
        if self.num_matches_without_bearing:
            rows.append(
                ("", f"{self.num_matches_without_bearing} of those for having no valid bearing")
            )
        moved = self.change_deg
        rows += [
            ("Residual", _pixels(self.residual_px.before, self.residual_px.after)),
            (
                "Rotations moved",
                f"mean {moved.mean:.4f}, median {moved.median:.4f}, max {moved.max:.4f} deg",
            ),
            *self._uncertainty_rows(),
            *self._camera_rows(),
        ]
        for model in self.models:
            label = "Model" if model.folder == "." else f"Model in {model.folder}"
            rows.append((label, f"{model.num_images} images, {model.num_points} points"))
        if (error := self.reprojection_error_px).after is not None:
            rows.append(("Reprojection error", _pixels(error.before, error.after)))
        rows += self._added_rows() + self._prior_rows()
        rows.append(("Time", f"{sum(self.seconds.values()):.2f} s"))
        if self.options.get("verbose"):
            rows += [("", f"{time:.2f} s {stage}") for stage, time in self.seconds.items()]
        text = table(rows)
        for status, note in _IMAGE_NOTES.items():
            if names := [image.name for image in self.images if image.status == status]:
                text += f"\n{note}: {printable(listing(names))}"
        if names := [i.name for i in self.images if i.replaced]:
            text += f"\nRotations replaced: {printable(listing(names))}"
        text += "".join(f"\n{line}" for line in self._repair_lines())
        if self.reference:
            text += "\n\n" + errors_table(
                {"before": self.reference.before, "after": self.reference.after}
            )
        verdict = "\n".join([*verdict_lines(self.images), self.conclusion])
        return f"{text}\n\n{verdict}" if verdict else text

    def _repair_lines(self) -> list[str]:
        lines = []
        for reason in dict.fromkeys(filter(None, (image.repair_reason for image in self.images))):
            moved = [i for i in self.images if i.repair_reason == reason and i.model is not None]
            if moved:
                names = stretches((i.name for i in moved), (i.name for i in self.images))
                turn = f"turned by up to {max(image.change_deg for image in moved):.1f} deg"
                lines.append(f"Solved again: {printable(names)} ({reason}), and {turn}")
        return lines

    def _uncertainty_rows(self) -> list[tuple[str, str]]:
        known = [image.uncertainty_deg for image in self.images if image.uncertainty_deg]
        text = f"mean {sum(known) / len(known):.4f}, max {max(known):.4f} deg" if known else ""
        return [("Uncertainty", text)] if known else []

    def _added_rows(self) -> list[tuple[str, str]]:
        if self.num_added_images is not None:
            return [("Added", f"{self.num_added_images} images")]
        count = self.num_images_only_in_database
        images = "1 image" if count == 1 else f"{count} images"
        text = f"{images} that only the database has; mapper --input_path adds them"
        return [("Not added", text)] if count else []

    def _prior_rows(self) -> list[tuple[str, str]]:
        found = self.georeference
        text = f"{self.num_position_priors} not used"
        if not self.options.get("use_prior_position"):
            text += "; --use_prior_position 1 puts the model on them"
        elif found:
            text = f"{found.num_used} used, {len(found.far_off)} far off"
        rows = [("Position priors", text)] if self.num_position_priors else []
        if found is None:
            return rows
        if off := found.residual_m:
            rows.append(
                ("", f"residual mean {off.mean:.2f}, median {off.median:.2f}, max {off.max:.2f} m")
            )
        if found.horizontal_noise_m:
            noise = f"{found.horizontal_noise_m:.2f} m horizontal, {found.vertical_noise_m:.2f} m"
            rows.append(("", f"noise {noise} vertical"))
        frame = "that of the priors"
        if found.origin:
            frame = "east, north, up from {:.7f}, {:.7f}, {:.2f} m".format(*found.origin)
        if found.uncertainty_deg:
            frame += f", within {found.uncertainty_deg:.1f} deg"
        left = dict.fromkeys(each for model in self.models for each in model.left_open or ())
        return [*rows, ("World frame", frame + (f"; open: {', '.join(left)}" if left else ""))]

    def _camera_rows(self) -> list[tuple[str, str]]:
        rows: list[tuple[str, str]] = []
        for status, note in _CAMERA_NOTES.items():
            cameras = [camera for camera in self.cameras if camera.status == status]
            if len(cameras) == 1 and status == "refined":
                params = cameras[0].params
                note += f", focal length {params.before[0]:.1f} to {params.after[0]:.1f} px"
            if cameras:
                count = f"{len(cameras)} camera{'s' * (len(cameras) > 1)}"
                rows.append(("" if rows else "Intrinsics", f"{count} {note}"))
        return rows


def _pixels(before: float | None, after: float | None) -> str:
    return f"{after:.3f} px" if before is None else f"{before:.3f} px before, {after:.3f} px after"


def table(rows: list[tuple[str, str]]) -> str:
    return "\n".join(f"{label:<20}{printable(text)}" for label, text in rows)


def errors_table(columns: dict[str, RotationErrors]) -> str:
    """Errors side by side."""
    num_images = min(errors.num_images for errors in columns.values())
    lines = [
        f"{f'Rotation error in deg, {num_images} images':<38}"
        + "".join(f"{c:>10}" for c in columns)
    ]
    for alignment in ("l1", "l2"):
        for figure in ("mean", "median", "max"):
            values = (getattr(errors, f"{figure}_{alignment}_deg") for errors in columns.values())
            label = f"  {figure}, {alignment.upper()} alignment"
            lines.append(f"{label:<38}" + "".join(f"{value:10.4f}" for value in values))
    return "\n".join(line.rstrip() for line in lines)


def dump_json(result: object) -> str:
    """Nested dataclasses as strict JSON, with a line for each field and for each listed record.

    Escapes keep even the names that are not UTF-8 whole.
    """
    encode = json.JSONEncoder(default=vars, allow_nan=False).encode
    lines = []
    for key, value in vars(result).items():
        if isinstance(value, list) and value and is_dataclass(value[0]):
            lines.append(f' "{key}": [\n  ' + ",\n  ".join(map(encode, value)) + "\n ]")
        else:
            lines.append(f' "{key}": {encode(value)}')
    return "{\n" + ",\n".join(lines) + "\n}\n"
