"""Inputs of which only the poses are needed."""

from pathlib import Path

from .model_folder import locate_model


def locate_poses(path: Path) -> Path:
    return locate_model(path)
