"""Read and write a model's folder."""

import os
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError, OutputError
from ..options import OutputType
from ..support.messages import listing, warn
from .assembly import assemble
from .folders import replacing, trace_of, was_interrupted
from .locks import reading_whole
from .mending import with_fitting_poses, with_fitting_tracks
from .model import Model
from .model_binary import binary_files, read_binary_file
from .model_text import read_text_file
from .model_text_writer import text_files
from .records import Records, blaming

_PARTS = ("cameras", "images", "points3D", "rigs", "frames")
MODEL_FILES = tuple(f"{part}{suffix}" for suffix in (".bin", ".txt") for part in _PARTS)


def read_model(path: Path) -> Model:
    """The model in this folder, or the largest of those in its sub-folders."""
    folder = locate_model(path)
    with blaming(folder), reading_whole(folder):
        suffix = _format_of(folder) or ".bin"
        records = _read_parts(folder, suffix, _PARTS)
    if not records.images:
        raise InputError(f"{folder / 'images'}{suffix}: the model has no images")
    if bool(records.rigs) != bool(records.frames):
        warn(f"{folder} has only one of rigs{suffix} and frames{suffix}; it is ignored")
        records.rigs = {}
        records.frames = {}
    if not len(records.points) and any(
        (i.point3D_ids != -1).any() for i in records.images.values()
    ):
        warn(f"{folder}: images{suffix} names 3D points, but points3D{suffix} holds none")
    with blaming(f"{folder} (cameras{suffix}, images{suffix}, points3D{suffix})"):
        records = with_fitting_tracks(records, folder, suffix)
        return with_fitting_poses(assemble(records), records, folder, suffix)


def holds_model(folder: Path) -> bool:
    return os.access(folder, os.X_OK) and _format_of(folder) is not None


def _format_of(folder: Path) -> str | None:
    """Binary wins, as in COLMAP, but a complete model wins over one without points."""
    for required in (_PARTS[:3], _PARTS[:2]):
        for suffix in (".bin", ".txt"):
            if all((folder / f"{part}{suffix}").is_file() for part in required):
                return suffix
    return None


def locate_model(path: Path) -> Path:
    """The folder that `read_model` reads."""
    with blaming(path):
        if not path.is_dir():
            raise ValueError(
                "a model is a folder, not a file" if path.exists() else "no such folder"
            )
        if _format_of(path):
            return path
        found = [sub for sub in sorted(path.iterdir()) if holds_model(sub)]
        if not found:
            raise ValueError(
                "a run was killed while writing there; the next that does puts the old model back"
                if was_interrupted(path)
                else "no COLMAP model there: it needs cameras and images, both .bin or both .txt"
            )
        largest = (
            max(found, key=lambda sub: len(image_names_in(sub))) if len(found) > 1 else found[0]
        )
    warn(f"{path} is not a model itself; using the largest in it, {largest}")
    return largest


def locate_models(path: Path) -> list[Path]:
    """The model in this folder, or else all those in its numbered sub-folders."""
    with blaming(path):
        folders = list(path.iterdir()) if path.is_dir() and not _format_of(path) else []
    numbered = [
        each
        for each in folders
        if each.name.isascii() and each.name.isdigit() and holds_model(each)
    ]
    return sorted(numbered, key=lambda folder: int(folder.name)) or [locate_model(path)]


def image_names_in(folder: Path) -> list[str]:
    with blaming(folder):
        records = _read_parts(folder, _format_of(folder) or ".bin", ["images"])
    return [image.name for image in records.images.values()]


def state_of(folder: Path) -> list[tuple[int, int, int] | None]:
    """It differs once anybody has written a model there."""
    return [trace_of(folder / name) for name in MODEL_FILES]


def _read_parts(folder: Path, suffix: str, parts: tuple[str, ...] | list[str]) -> Records:
    records = Records()
    for path in (folder / f"{part}{suffix}" for part in parts):
        if path.is_file():
            (read_binary_file if suffix == ".bin" else read_text_file)(path, records)
    return records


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
    with replacing(path, outdated=MODEL_FILES) as new:
        stage_model(new, path, model, output_type)


def stage_model(
    new: Path, destination: Path, model: Model, output_type: OutputType, *, rig_files: bool = True
) -> None:
    """Write into a folder of a stage, and blame any failure on the files' `destination`."""
    if output_type == "TXT":
        check_text_output(destination, model.names.values(), model.has_translations)
    try:
        new.mkdir(exist_ok=True)
        write_files(new, model, output_type, rig_files=rig_files)
    except OSError as error:
        raise OutputError(
            f"{destination}: the model could not be written in full ({error.strerror}); "
            "is the disk full?"
        ) from error


def write_files(
    folder: Path, model: Model, output_type: OutputType, *, rig_files: bool = True
) -> None:
    """Straight into an existing folder."""
    files = (text_files if output_type == "TXT" else binary_files)(model)
    for stem in _PARTS if rig_files else _PARTS[:3]:
        with (folder / f"{stem}.{output_type.lower()}").open("wb") as file:
            file.writelines(files[stem])
