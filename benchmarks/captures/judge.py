"""Judge a mapper's output folder against the true poses: is it right, and if not, does it say so?

Images that the reference lacks are not judged. Errors are measured as `compare` measures them.
"""

import json
import math
from collections import Counter
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

import numpy as np

from benchmarks.captures.capture import unrelated_folder
from roba_colmap.evaluation.alignment import aligned_errors_deg
from roba_colmap.evaluation.positions import position_errors
from roba_colmap.io.conversion import read_reconstruction
from roba_colmap.io.model_folder import holds_model
from roba_colmap.linalg import poses
from roba_colmap.support.messages import listing
from roba_colmap.verification.consensus import compare_models

_RIGHT_IMAGE_SHARE = 0.9
_RIGHT_MEAN_DEG = 1.0
_RIGHT_CENTRE_ERROR = 0.03  # Centre errors are means, over the spread of the true centres.
_WRONG_IMAGE_DEG = 5.0
_WRONG_CENTRE_ERROR = 0.1
_WORDS_OF_DOUBT = ("doubtful", "is a guess")  # A warning with either says that centres are off.
# For counting single images. One is right within half of both.
_COUNTED_WRONG_DEG = 3.0
_COUNTED_WRONG_SHARE = 0.1

Poses = dict[str, tuple[np.ndarray, np.ndarray]]  # cam_from_world and centre, by image name.


class Outcome(Enum):
    RIGHT = "right"
    FLAGGED = "incomplete, rough or flagged"  # Not right, but with no gross error that it hides.
    SILENTLY_WRONG = "silently wrong"
    CRASHED = "crashed"  # This and the next are for whoever runs the mapper to give.
    TIMED_OUT = "timed out"


@dataclass(frozen=True)
class Verdict:
    outcome: Outcome
    reason: str


def judge(output: Path, reference: Path) -> Verdict:
    """Judge the models in the numbered sub-folders of `output`, with its `report.json` if any.

    A hidden error makes a result silently wrong even if its means are right. Images in `a/` and
    `b/` show unrelated scenes, and each of those needs a right model of its own. COLMAP writes no
    report, so all its gross errors are silent.
    """
    truth = _read_poses(reference)
    models = _read_models(output)
    report_path = output / "report.json"
    report = json.loads(report_path.read_bytes()) if report_path.exists() else {}
    doubtful = {image["name"] for image in report.get("images", ()) if image.get("doubtful", False)}
    warned = any(words in text for text in report.get("warnings", ()) for words in _WORDS_OF_DOUBT)

    for number, model in models.items():
        if error := _hidden_error(model, truth, doubtful, warned):
            return Verdict(Outcome.SILENTLY_WRONG, f"model {number}: {error}")
    found = [_best_model(list(models.values()), truth, scene) for scene in _scenes(list(truth))]
    outcome = Outcome.RIGHT if all(is_right for is_right, _ in found) else Outcome.FLAGGED
    return Verdict(outcome, "; ".join(summary for _, summary in found))


def count_images(output: Path, reference: Path, named: set[str]) -> Counter[str]:
    """How many images are "wrong" and "right", and of those "wrong named" and "right named".

    In a model that joins unrelated scenes, all images of the smaller one are wrong.
    """
    truth = _read_poses(reference)
    counts: Counter[str] = Counter()
    for model in _read_models(output).values():
        names = [name for name in model if name in truth]
        errors = dict.fromkeys(names, math.inf)
        if scene := max(_scenes(names), key=len, default=None):
            errors.update(zip(scene, _errors_over_limits(model, truth, scene), strict=True))
        for name, error in errors.items():
            if not 0.5 < error <= 1.0:
                state = "right" if error <= 0.5 else "wrong"
                counts.update({state: 1, f"{state} named": name in named})
    return counts


def _errors_over_limits(model: Poses, truth: Poses, names: list[str]) -> np.ndarray:
    """Under the alignment that leaves fewer images wrong.

    One on all images falls between the two sides of a fold, and would make both wrong. So that on
    the largest rigid part is tried too. Neither knows which images are named.
    """
    rotations, centres = _stacked(model, truth, names)
    errors = _rotation_errors_deg(model, truth, names) / _COUNTED_WRONG_DEG
    summary, distances = position_errors(rotations, centres)
    if summary is None:
        return errors
    errors = np.fmax(errors, distances / (_COUNTED_WRONG_SHARE * summary.spread))
    by_part = compare_models(*map(poses.Poses, rotations, centres)).deviation
    return min(errors, by_part, key=lambda each: np.count_nonzero(~(each <= 1.0)))


def _hidden_error(model: Poses, truth: Poses, doubtful: set[str], warned: bool) -> str | None:
    names = [name for name in model if name in truth]
    trusted = [name for name in names if name not in doubtful]
    if len(_scenes(trusted)) > 1:
        return "it joins unrelated scenes"
    if trusted:
        errors_deg = _rotation_errors_deg(model, truth, trusted)
        wrong = [trusted[i] for i in np.flatnonzero(~(errors_deg <= _WRONG_IMAGE_DEG))]
        if wrong:
            return f"up to {errors_deg.max():.1f} deg off without doubt: {listing(wrong)}"
    for scene in () if warned else _scenes(names):
        if (error := _centre_error(model, truth, scene)) > _WRONG_CENTRE_ERROR:
            return f"centres {error:.0%} off without a warning"
    return None


def _best_model(models: list[Poses], truth: Poses, scene: list[str]) -> tuple[bool, str]:
    """Whether the model with the most images of this scene is right, and its figures."""
    model = max(models, key=lambda each: len(each.keys() & scene), default={})
    names = [name for name in scene if name in model]
    summary = f"{len(names)} of {len(scene)} images"
    if not names:
        return False, summary
    if len(model.keys() & truth) > len(names):
        return False, f"{summary}, joined to an unrelated scene"
    mean_deg = _rotation_errors_deg(model, truth, names).mean()
    centre_error = _centre_error(model, truth, names)
    is_right = (
        len(names) / len(scene) >= _RIGHT_IMAGE_SHARE
        and mean_deg < _RIGHT_MEAN_DEG
        and centre_error < _RIGHT_CENTRE_ERROR
    )
    return is_right, f"{summary}, {mean_deg:.2f} deg, centres {centre_error:.1%} off"


def _scenes(names: list[str]) -> list[list[str]]:
    folders = sorted(set(map(unrelated_folder, names)))
    return [[name for name in names if unrelated_folder(name) == folder] for folder in folders]


def _read_models(output: Path) -> dict[str, Poses]:
    folders = sorted(path for path in output.glob("[0-9]*") if holds_model(path))
    return {folder.name: _read_poses(folder) for folder in folders}


def _read_poses(folder: Path) -> Poses:
    model = read_reconstruction(folder)
    both = zip(model.cam_from_world, model.centres, strict=True)
    return dict(zip(model.names, both, strict=True))


def _stacked(model: Poses, truth: Poses, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """(2, names, 3, 3) rotations and (2, names, 3) centres, the model's first."""
    rotations, centres = (
        np.array([[each[name][part] for name in names] for each in (model, truth)])
        for part in (0, 1)
    )
    return rotations, centres


def _rotation_errors_deg(model: Poses, truth: Poses, names: list[str]) -> np.ndarray:
    rotations, _ = _stacked(model, truth, names)
    return aligned_errors_deg(rotations[0], rotations[1])


def _centre_error(model: Poses, truth: Poses, names: list[str]) -> float:
    """Zero if the truth cannot tell, as for two images or a panorama."""
    rotations, centres = _stacked(model, truth, names)
    errors, _ = position_errors(rotations, centres)
    if errors is not None:
        return errors.mean / errors.spread
    truth_can_tell = position_errors(rotations[[1, 1]], centres[[1, 1]])[0] is not None
    return math.inf if truth_can_tell else 0.0
