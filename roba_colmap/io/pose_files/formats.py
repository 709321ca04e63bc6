"""The formats by name, and how each is told from its content."""

import re
from collections.abc import Callable
from pathlib import Path

from .bal import read_bal
from .bundler import read_bundler
from .csv_table import find_header, read_csv_table
from .euroc import read_euroc
from .image_poses import ImagePoses
from .kitti import KITTI_WIDTHS, read_kitti
from .nvm import is_nvm_header, read_nvm
from .rows import Row, is_comment, is_number, rows_of
from .strecha import is_camera_file, read_strecha
from .transforms_json import read_transforms_json
from .tum import read_tum

READERS: dict[str, Callable[[Path, list[str]], ImagePoses]] = {
    "bal": read_bal,
    "bundler": read_bundler,
    "csv": read_csv_table,
    "euroc": read_euroc,
    "kitti": read_kitti,
    "nvm": read_nvm,
    "strecha": read_strecha,
    "transforms": read_transforms_json,
    "tum": read_tum,
}
_BY_WIDTH = {2: "bundler", 3: "bal", 8: "tum", 17: "euroc"} | dict.fromkeys(KITTI_WIDTHS, "kitti")
# These formats' own files name their columns in a comment.
_HEADERS = (
    ("tum", re.compile("timestamp tx ty tz qx qy qz qw")),
    ("euroc", re.compile("timestamp prsrx prsry prsrz qrsw qrsx qrsy qrsz.*")),
)
_NUM_LINES_SEEN = 1000
_MIN_TIME_NS = 1e17  # Since 1970.
_ADD_A_HEADER = "add a header that names the columns, such as"


def format_of(path: Path, lines: list[str]) -> str:
    rows = rows_of(lines[:_NUM_LINES_SEEN])
    if not rows:
        raise ValueError("it holds no poses")
    if rows[0].text.startswith(("{", "[")) or path.suffix.lower() == ".json":
        return "transforms"
    if any(map(is_nvm_header, rows)):
        return "nvm"
    if header := find_header(lines):
        titles = " ".join(header.titles)
        is_own = is_comment(lines[header.row.line - 1])
        return next((name for name, own in _HEADERS if is_own and own.fullmatch(titles)), "csv")
    numeric = [row for row in rows if row.is_numeric]
    if not numeric:
        raise ValueError("this is neither a pose file of a known format nor a model's folder")
    first = numeric[0]
    words = first.words
    is_named = not any(is_number(row.words[0]) for row in numeric)
    found = None if is_named else _BY_WIDTH.get(len(words))
    if found is None:
        raise first.error(
            f"no known format starts with such a row of {len(words)} fields; "
            f"if it is not damaged, {_ADD_A_HEADER} name,qw,qx,qy,qz,tx,ty,tz"
        )
    if found == "bal" and (is_camera_file(path) or _is_one_camera(numeric)):
        return "strecha"
    if found == "tum" and first.parse(words)[0] > _MIN_TIME_NS:
        raise first.error(
            "eight columns with times in nanoseconds may be tum (qx qy qz qw) or euroc "
            "(qw qx qy qz); choose with --format1, --format2 or --formats, "
            f"or {_ADD_A_HEADER} timestamp,x,y,z,qw,qx,qy,qz"
        )
    return found


def _is_one_camera(rows: list[Row]) -> bool:
    """Strecha's rows of K, distortion, rotation, centre and size."""
    return [len(row.words) for row in rows] == [3] * 8 + [2]
