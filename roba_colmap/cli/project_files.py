"""The text files that COLMAP's flags name."""

import codecs
import os
import sys
from collections import defaultdict
from difflib import get_close_matches
from pathlib import Path

from ..errors import InputError


def read_project(path: str, command: str) -> list[str]:
    """The words `--flag=value` that a `project.ini` holds for this command.

    A project may have a section for every command of COLMAP's, and an empty value sets nothing.
    """
    flags: dict[str, list[str]] = defaultdict(list)
    section = ""
    for number, line in enumerate(_lines(path), 1):
        line = line.partition("#")[0].strip()
        key, equals, value = (part.strip() for part in line.partition("="))
        if line.startswith("[") and line.endswith("]"):
            section = f"{line[1:-1].strip()}."
        elif line and not (key and equals):
            raise InputError(f"{path}: line {number} is neither [section] nor name=value")
        elif value := _unquoted(value):
            name = f"{section}{key}"
            flags[name.rpartition(".")[0]].append(f"--{name}={value}")
    if command == "model_merger":
        return flags[""]
    own, other = "Mapper", "GlobalMapper"
    if command == "global_mapper":
        own, other = other, own
    for name in flags.keys() - {own, other}:
        if meant := get_close_matches(name, (own, other), 1, 0.8):
            raise InputError(f"{path}: there is no section [{name}]; did you mean [{meant[0]}]?")
    return flags[""] + (flags[own] or flags[other])


def _unquoted(value: str) -> str:
    return value[1:-1] if value[:1] in "'\"" and value[:1] == value[-1:] else value


def read_ids(path: str) -> list[str]:
    ids = " ".join(_lines(path)).split()
    for word in ids:
        if not (word.isascii() and word.isdigit()):
            raise InputError(f"{path}: expected an id on each line, not {word!r}")
    return ids


def _lines(path: str) -> list[str]:
    try:
        data = Path(os.path.expanduser(path)).read_bytes().removeprefix(codecs.BOM_UTF8)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from error
    if b"\0" in data:
        raise InputError(f"{path}: not a text file in UTF-8")
    # To COLMAP the paths in it are bytes, and must name the same files in any locale.
    encoding = sys.getfilesystemencoding()
    return [line.decode(encoding, "surrogateescape") for line in data.splitlines()]
