"""Inputs of which only the poses are needed: a model, or another program's pose file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError, OptionError
from ..linalg.rotations import identities
from .conversion import read_reconstruction
from .model_folder import MODEL_FILES, holds_model, locate_model
from .names import read_lines
from .pose_files.bundler import find_image_list, with_names
from .pose_files.convention import COLMAP
from .pose_files.formats import READERS, format_of
from .pose_files.image_poses import ImagePoses, wxyz_of
from .pose_files.strecha import camera_files, read_strecha_folder
from .records import blaming


def locate_poses(path: Path) -> Path:
    """The file or folder that `read_poses` reads."""
    with blaming(path):
        if path.is_file():
            return path.parent if path.name in MODEL_FILES and holds_model(path.parent) else path
        if not path.exists():
            raise ValueError("no such file or folder")
        if path.is_dir() and camera_files(path):
            return path
    return locate_model(path)


def check_reading(format: str | None, convention: str | None) -> None:
    """Refuse bad options before any file is read."""
    if format is not None and format not in list(READERS):
        raise OptionError(f"a format must be one of {', '.join(READERS)}, not {format!r}")
    COLMAP.changed_by(convention or "")


def read_poses(
    path: Path,
    format: str | None = None,
    convention: str | None = None,
    image_list: Path | None = None,
) -> ImagePoses:
    """Without a `format`, the content tells it. `image_list` names the rows, if nothing does."""
    check_reading(format, convention)
    path = locate_poses(path)
    if not path.is_dir():
        with blaming(path):
            poses = _read_file(path, format, image_list)
    elif holds_model(path):
        poses = _read_model(path)
    else:
        poses = replace(read_strecha_folder(path), format="strecha")
    if format not in (None, poses.format):
        raise InputError(f"{path}: this is a folder of the format {poses.format}, not {format}")
    return replace(poses, convention=poses.usual.changed_by(convention or ""))


def _read_file(path: Path, format: str | None, image_list: Path | None) -> ImagePoses:
    lines = read_lines(path)
    format = format or format_of(path, lines)
    poses = replace(READERS[format](path, lines), format=format)
    if format == "bundler":
        image_list = image_list or find_image_list(path)
    return with_names(poses, image_list) if image_list and poses.key == "order" else poses


def _read_model(folder: Path) -> ImagePoses:
    model = read_reconstruction(folder)
    return named_poses(model.names, model.cam_from_world, model.centres)


def named_poses(
    names: list[str], cam_from_world: np.ndarray | None = None, centres: np.ndarray | None = None
) -> ImagePoses:
    """As a COLMAP model would store them. Names alone are enough to join them to other poses."""
    rotations = identities(len(names)) if cam_from_world is None else cam_from_world
    centres = np.full((len(names), 3), np.nan) if centres is None else centres
    translations = -np.einsum("nij,nj->ni", rotations, centres)
    return ImagePoses(names, "name", wxyz_of(rotations), translations, COLMAP, COLMAP, "colmap")
