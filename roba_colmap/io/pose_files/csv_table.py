"""A table whose header names its columns, such as `name,qw,qx,qy,qz,tx,ty,tz`.

With a column of times it is a trajectory, and holds world_from_cam, as TUM's files do. Any other
holds cam_from_world, as COLMAP's do.
"""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .convention import TRAJECTORY, Convention
from .image_poses import ImagePoses, image_poses
from .rows import Row, is_comment, is_number, lines_of, rows_of

_MAX_NUM_TITLE_LINES = 100
_SEPARATORS = (";", "\t", ",", "|", " ")
_UNIT = re.compile(r"\s*(\[[^]]*\]|\([^)]*\))")
# Titles in lower case, without units and punctuation. The first group that is whole counts.
_NAMES = (
    "name",
    "imagename",
    "filename",
    "filepath",
    "imagepath",
    "image",
    "file",
    "path",
    "label",
)
_TIMES = ("timestamp", "timestamps", "time", "stamp", "timestampns", "timens", "times", "t")
_QUATERNIONS = [
    [f"{prefix}{axis}" for axis in "wxyz"] for prefix in ("q", "quat", "qrs", "orientation")
]
_MATRICES = [[f"r{i}{j}" for i in digits for j in digits] for digits in ("123", "012")]
_TRANSLATIONS = [["tx", "ty", "tz"]]
_CENTRES = [
    [f"{prefix}{axis}" for axis in "xyz"] for prefix in ("", "p", "pos", "position", "prsr", "c")
]


class Header(NamedTuple):
    row: Row
    titles: list[str]

    def columns(self, groups: list[list[str]]) -> list[int]:
        """The indices of the first group that is there, or none."""
        group = next((each for each in groups if set(each) <= set(self.titles)), [])
        for title in group:
            if self.titles.count(title) > 1:
                raise self.row.error(f"two columns are called {title}")
        return [self.titles.index(title) for title in group]

    @property
    def rotation(self) -> list[int]:
        return self.columns([*_QUATERNIONS, *_MATRICES])


def find_header(lines: list[str]) -> Header | None:
    """The line above the numbers that names a rotation's columns. It may be a comment."""
    found = None
    for number, line in enumerate(lines[:_MAX_NUM_TITLE_LINES], 1):
        row = Row(number, _UNIT.sub("", line).lstrip("#% "))
        if not is_comment(line) and row.is_numeric:
            break
        for fields in _splits(row):
            header = Header(row, [re.sub(r"[\W_]", "", field.lower()) for field in fields])
            if header.rotation and not is_comment(line):
                return header
            if header.rotation and _separator(header, rows_of(lines[: number + 9], number)):
                found = header
                break
    return found


def read_csv_table(path: Path, lines: list[str]) -> ImagePoses:
    if (header := find_header(lines)) is None:
        raise ValueError("no line names the columns qw, qx, qy and qz, or r11 to r33")
    name = header.columns([[title] for title in _NAMES])
    time = header.columns([[title] for title in _TIMES])
    translation = header.columns(_TRANSLATIONS)
    vector = translation or header.columns(_CENTRES)
    if not vector and (stray := {*_TRANSLATIONS[0], *_CENTRES[0]} & {*header.titles}):
        raise header.row.error(f"a position needs three columns, not only {min(stray)}")
    rotation = header.rotation
    convention = TRAJECTORY if time else Convention(holds_centre=not translation)
    if len(rotation) == 4:
        rotation = sorted(rotation)
        order = "".join(header.titles[column][-1] for column in rotation)
        convention = replace(convention, quaternion_order=order)

    rows = rows_of(lines, header.row.line)
    separator = _separator(header, rows) or ","
    names, numbers = [], []
    for row in rows:
        fields = _fields(row, separator, header)
        numbers.append(row.parse([fields[column] for column in rotation + vector]))
        if name and not fields[name[0]]:
            raise row.error("the name is missing")
        if name or time:
            names.append(fields[name[0]] if name else row.time(fields[time[0]]))
    values = np.reshape(numbers, (len(rows), len(rotation + vector)))
    return image_poses(
        values[:, :4] if len(rotation) == 4 else values[:, :9].reshape(-1, 3, 3),
        values[:, -3:] if vector else np.full((len(rows), 3), np.nan),
        convention,
        lines_of(rows),
        names or None,
        "name" if name else "time",
    )


def _splits(row: Row) -> Iterator[list[str]]:
    return (_split(row, separator) for separator in _SEPARATORS)


def _split(row: Row, separator: str) -> list[str]:
    text = row.text.replace("\t", " ") if separator == " " else row.text
    try:
        (fields,) = csv.reader([text], delimiter=separator, skipinitialspace=True)
    except csv.Error as error:
        raise row.error(str(error)) from None
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:  # Spreadsheets pad rows, and editors strip the padding.
        fields.pop()
    return fields


def _separator(header: Header, rows: list[Row]) -> str | None:
    """That of the rows, which a header in a comment need not share."""
    for row in rows[:3]:
        for separator, fields in zip(_SEPARATORS, _splits(row), strict=True):
            fits = max(header.rotation) < len(fields) <= len(header.titles)
            if fits and is_number(fields[header.rotation[0]]):
                return separator
    return None


def _fields(row: Row, separator: str, header: Header) -> list[str]:
    """One for each title."""
    fields = _split(row, separator)
    lacking = len(header.titles) - len(fields)
    # Stripping a line removes the tabs of empty fields at its end, but no other separator.
    is_padded = separator == "\t" or row.text.rstrip('"').endswith(separator)
    if lacking < 0 or (lacking and not is_padded):
        raise row.error(f"it has {len(fields)} fields, but the header has {len(header.titles)}")
    return fields + [""] * lacking
