"""What a job is given to read."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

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

    @staticmethod
    def of(database: DatabaseSource | None, *paths: StrPath | None) -> Inputs:
        """From the fields in their order."""
        return Inputs(database, *(None if path is None else Path(path) for path in paths))
