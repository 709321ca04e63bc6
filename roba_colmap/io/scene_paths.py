"""Paths in which a placeholder stands for each scene's name."""

import glob
import os
import re
from pathlib import Path

from ..options import StrPath
from ..support.messages import natural_key

SCENE = "{scene}"


def in_scene(pattern: StrPath, scene: str) -> Path:
    return Path(os.fspath(pattern).replace(SCENE, scene))


def find_scenes(pattern: StrPath) -> list[str]:
    """The names for which the path exists. A name lies within one part of the path."""
    first, *others = Path(pattern).as_posix().split(SCENE)
    name = re.compile(f"{re.escape(first)}(?P<a>[^/]+){'(?P=a)'.join(map(re.escape, others))}")
    paths = glob.glob("*".join(map(glob.escape, [first, *others])))
    matches = (name.fullmatch(Path(path).as_posix()) for path in paths)
    return sorted((match["a"] for match in matches if match), key=natural_key)
