"""Image names, which are bytes to COLMAP, and the text files that hold them."""

import codecs
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path

import pycolmap

from ..errors import InputError
from ..support.messages import warn
from .records import blaming

_NOT_UTF8 = "[\udc80-\udcff]"  # `decode` keeps invalid bytes as these surrogates.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes) -> str:
    """UTF-8, in a way that lets `encode` restore any other bytes."""
    return data.decode("utf-8", "surrogateescape")


def encode(name: str) -> bytes:
    return name.encode("utf-8", "surrogateescape")


def name_of(image: pycolmap.Image) -> str:
    try:
        return image.name
    except UnicodeDecodeError as error:
        return decode(error.object)


def match_names(first: Mapping[int, str], second: Mapping[int, str]) -> dict[int, int]:
    """Ids in `second` by ids in `first`, for the images of the same name.

    Names that differ only as operating systems spell them, in slashes, in how accents are
    composed or in Windows' Western code page, match if that is unambiguous.
    """
    matched: dict[int, int] = {}
    for spell in (str, portable):
        taken = set(matched.values())
        left = ids_by_name({i: spell(name) for i, name in first.items() if i not in matched})
        right = ids_by_name({i: spell(name) for i, name in second.items() if i not in taken})
        for name, ids in left.items():
            if len(ids) == 1 and len(right.get(name, ())) == 1:
                matched[ids[0]] = right[name][0]
    return matched


def portable(name: str) -> str:
    """One spelling for those that operating systems give the same name."""
    if re.search(_NOT_UTF8, name):
        name = encode(name).decode("cp1252", "surrogateescape")
    return unicodedata.normalize("NFC", name).replace("\\", "/").removeprefix("./")


def ids_by_name(names: Mapping[int, str]) -> dict[str, list[int]]:
    ids: dict[str, list[int]] = {}
    for image_id, name in names.items():
        ids.setdefault(name, []).append(image_id)
    return ids


def read_lines(path: Path) -> list[str]:
    """The stripped lines of a text file in UTF-8, UTF-16 or UTF-32, with any line ends."""
    if not path.is_file():
        raise ValueError("no such file")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    # Many zero bytes show UTF-16 that has no byte-order mark.
    if encoding is None and 4 * data[:64].count(0) > len(data[:64]):
        encoding = "utf-16-be" if data[:64:2].count(0) > data[1:64:2].count(0) else "utf-16-le"
    text = data.decode(encoding) if encoding else decode(data)
    if "\0" in text:
        number = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {number}: it holds a zero byte, so it is damaged or no text file")
    if not text.isascii() and (foreign := re.search(f"^[^#\n]*{_NOT_UTF8}", text, re.MULTILINE)):
        number = text.count("\n", 0, foreign.start()) + 1
        warn(
            f"{path}: line {number} is not UTF-8. Its bytes are kept as they are, so a name may "
            "not match the same name elsewhere; to be sure, save the file as UTF-8"
        )
    return [line.strip("\ufeff\x1a\xa0 \t\f") for line in re.split("\r*\n|\r", text)]


def read_image_list(path: Path) -> list[str]:
    with blaming(path):
        names = list(dict.fromkeys(filter(None, read_lines(path))))
    if not names:
        raise InputError(f"{path}: the image list is empty")
    return names
