"""What a job is given to read."""

from __future__ import annotations

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from ..options import StrPath
from .database import DatabaseSource


@dataclass(frozen=True)
class Inputs:
    database: DatabaseSource | None = None
    model: Path | None = None
    photos: Path | None = None
    image_list: Path | None = None
    reference: Path | None = None
    project: Path | None = None  # The command line has read it already.
    parts: tuple[Path, ...] = ()  # The models to merge. The first one's world frame stays.

    @staticmethod
    def of(database: DatabaseSource | None, *paths: StrPath | None) -> Inputs:
        """From the fields in their order."""
        names = (field.name for field in fields(Inputs)[1:])
        given: dict[str, Any] = {
            name: Path(path) for name, path in zip(names, paths, strict=False) if path is not None
        }
        return Inputs(database, **given)
