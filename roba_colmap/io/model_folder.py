"""Read and write a model's folder."""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pycolmap

from ..errors import InputError, OutputError
from ..options import OutputType
from ..support.messages import listing, warn
from .assembly import assemble
from .folders import replacing
from .model import Model
from .model_binary import binary_files, read_binary_file
from .model_text import read_text_file
from .model_text_writer import text_files
from .records import Records, blaming

_PARTS = ("cameras", "images", "points3D", "rigs", "frames")
MODEL_FILES = tuple(f"{part}{suffix}" for suffix in (".bin", ".txt") for part in _PARTS)
# Text files with six digits agree this well.
_POSE_TOLERANCE = 1e-4


def read_model(path: Path) -> Model:
    """The model in this folder, or the largest of those in its sub-folders."""
    with blaming(path):
        folder, suffix = _locate(path)
        records = _read_parts(folder, suffix, _PARTS)
    if not records.images:
        raise InputError(f"{folder / 'images'}{suffix}: the model has no images")
    if bool(records.rigs) != bool(records.frames):
        warn(f"{folder} has only one of rigs{suffix} and frames{suffix}; it is ignored")
        records.rigs, records.frames = {}, {}
    with blaming(f"{folder} (cameras{suffix}, images{suffix}, points3D{suffix})"):
        model = assemble(records)
    overruled = [
        image.name
        for image_id, image in records.images.items()
        if not _agree(image.cam_from_world, model.cam_from_world(image_id))
    ]
    if overruled:
        warn(
            f"{folder}: images{suffix} and frames{suffix} disagree on the poses of "
            f"{listing(overruled)}; the frames win, as in COLMAP"
        )
    return model


def _format_of(folder: Path) -> str | None:
    """Binary wins, as in COLMAP, but a complete model wins over one without points."""
    for required in (_PARTS[:3], _PARTS[:2]):
        for suffix in (".bin", ".txt"):
            if all((folder / f"{part}{suffix}").is_file() for part in required):
                return suffix
    return None


def _locate(path: Path) -> tuple[Path, str]:
    if not path.is_dir():
        raise ValueError("a model is a folder, not a file" if path.exists() else "no such folder")
    if suffix := _format_of(path):
        return path, suffix
    found = {
        sub: suffix
        for sub in sorted(path.iterdir())
        if os.access(sub, os.X_OK) and (suffix := _format_of(sub))
    }
    if not found:
        raise ValueError(
            "no COLMAP model there: it needs cameras and images, both .bin or both .txt"
        )
    largest = max(found, key=lambda sub: len(_read_parts(sub, found[sub], ["images"]).images))
    warn(f"{path} is not a model itself; using the largest in it, {largest}")
    return largest, found[largest]


def _read_parts(folder: Path, suffix: str, parts: tuple[str, ...] | list[str]) -> Records:
    records = Records()
    for path in (folder / f"{part}{suffix}" for part in parts):
        if path.is_file():
            (read_binary_file if suffix == ".bin" else read_text_file)(path, records)
    return records


def _agree(listed: pycolmap.Rigid3d | None, used: pycolmap.Rigid3d) -> bool:
    if listed is None:
        return True
    shift = math.dist(listed.translation, used.translation)  # NaN, and no objection, without both.
    moved = shift > _POSE_TOLERANCE * (1.0 + math.hypot(*used.translation))
    return not moved and listed.rotation.angle_to(used.rotation) <= _POSE_TOLERANCE


def check_text_output(path: Path, names: Iterable[str], has_positions: bool) -> None:
    """Refuse text that COLMAP would misread or fail on."""
    if spaced := [name for name in names if not name or any(c in " \t\n\r\v\f" for c in name)]:
        cause = f"COLMAP would cut these names at their first space: {listing(spaced)}"
    elif not has_positions:
        cause = "COLMAP cannot read back the NaN translations of a model without positions"
    else:
        return
    raise OutputError(f"{path}: {cause}; write binary instead, with --output_type BIN")


def write_model(path: Path, model: Model, output_type: OutputType) -> None:
    """Replace the model in this folder, in either format, and leave its other files alone."""
    with staged_model(path, model, output_type):
        pass


@contextmanager
def staged_model(path: Path, model: Model, output_type: OutputType) -> Iterator[Path]:
    """Like `write_model`, but first yield the folder of new files, for more to go with them."""
    if output_type == "TXT":
        check_text_output(path, model.names.values(), model.has_translations)
    with replacing(path, outdated=MODEL_FILES) as new:
        try:
            write_files(new, model, output_type)
        except OSError as error:
            raise OutputError(
                f"{path}: the model could not be written in full ({error.strerror}); "
                "is the disk full?"
            ) from error
        yield new


def write_files(folder: Path, model: Model, output_type: OutputType) -> None:
    """The five files, straight into an existing folder."""
    for stem, chunks in (text_files if output_type == "TXT" else binary_files)(model).items():
        with (folder / f"{stem}.{output_type.lower()}").open("wb") as file:
            file.writelines(chunks)
