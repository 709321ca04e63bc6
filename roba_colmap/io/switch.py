"""Switch the files of a folder and its sub-folders to those in a stage, as one step.

A stage is a hidden sub-folder with the new files in `new/`. No file system renames several files at
once. So for a moment each name becomes a symbolic link through the stage's link `current`, which is
switched from `old/` to `new/`. A process killed then leaves links to one whole set, and
`commit_or_roll_back` turns them into files again.

Without symbolic links the files are renamed one by one, and an unfinished switch is rolled back.
"""

import os
import shutil
import stat
import sys
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from ..support.messages import warn

_PLACED = ".placed"  # Marks a new file that a switch without links has moved into the folder.
_WINDOWS_WAITS_S = (0.05, 0.1, 0.2, 0.4, 0.8)


def files_below(folder: Path) -> list[str]:
    """Sorted, as relative paths with slashes."""
    paths = (Path(root, name) for root, _, names in os.walk(folder) for name in names)
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def duplicate(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source.resolve(), target)
    except OSError:
        shutil.copy2(source, target)


def switch(stage: Path, outdated: Collection[str]) -> None:
    """The sub-folders of the new files must exist. `commit_or_roll_back` completes the switch."""
    folder = stage.parent
    written = files_below(stage / "new")
    present = sorted(name for name in {*written, *outdated} if (folder / name).is_file())
    if not _link_to_old(stage):
        _switch_without_links(stage, present, written)
        return
    for name in present:
        duplicate(folder / name, stage / "old" / name)
    for name in sorted({*written, *present}):
        way_up = os.path.relpath(stage.resolve(), (folder / name).parent.resolve())
        (stage / "link").symlink_to(Path(way_up, "current", name))
        os.replace(stage / "link", folder / name)
    (stage / "link").symlink_to("new", target_is_directory=True)
    os.replace(stage / "link", stage / "current")


def _link_to_old(stage: Path) -> bool:
    if sys.platform == "win32":  # Even where it allows links, it cannot replace one to a folder.
        return False
    try:
        (stage / "current").symlink_to("old", target_is_directory=True)
    except OSError:
        return False
    return True


def _switch_without_links(stage: Path, present: list[str], written: list[str]) -> None:
    """All old files go before any new one comes. A model's `cameras` file sorts first, so it goes
    first and comes last: nothing reads a half-switched folder as a model."""
    for name in present:
        (stage / "old" / name).parent.mkdir(parents=True, exist_ok=True)
        _rename(stage.parent / name, stage / "old" / name)
    for name in reversed(written):
        marker = stage / "old" / f"{name}{_PLACED}"
        marker.parent.mkdir(parents=True, exist_ok=True)
        marker.write_text(_fingerprint(stage / "new" / name))
        _rename(stage / "new" / name, stage.parent / name)
    _rename(stage / "old", stage / "replaced")


def _fingerprint(path: Path) -> str:
    return f"{path.stat().st_size} {path.stat().st_mtime_ns}"


def _rename(source: Path, target: Path) -> None:
    """Windows cannot rename what is open, as a new file briefly is in its virus scanner."""
    for wait_s in _WINDOWS_WAITS_S if sys.platform == "win32" else ():
        with suppress(PermissionError):
            os.replace(source, target)
            return
        time.sleep(wait_s)
    os.replace(source, target)


def commit_or_roll_back(stage: Path) -> list[str]:
    """Leave plain files of one whole set, and remove the stage. Return the names that it had."""
    names = sorted({*files_below(stage / "old"), *files_below(stage / "new")})
    if (stage / "current").is_symlink():
        for path in (stage.parent / name for name in names):
            if path.is_symlink() and stage.name in path.readlink().parts:
                if path.exists():
                    os.replace(path.resolve(), path)
                else:
                    path.unlink()
    elif not _undo(stage):
        visible = stage.with_name(stage.name.lstrip("."))
        _rename(stage, visible)
        warn(f"a run was killed while writing; what it was replacing is in {visible / 'old'}")
        return []
    if (stage / "old").exists():  # A kill while deleting must leave nothing to put back.
        _rename(stage / "old", stage / "replaced")
    _delete(stage)
    return names


def _undo(stage: Path) -> bool:
    """False, and nothing done, if another program has since written files of the same names."""
    folder = stage.parent
    old = stage / "old"
    names = files_below(old)
    placed = {n.removesuffix(_PLACED): (old / n).read_text() for n in names if n.endswith(_PLACED)}
    backups = [name for name in names if not name.endswith(_PLACED)]
    for name in {*placed, *backups}:
        if (folder / name).exists() and _fingerprint(folder / name) != placed.get(name):
            return False
    for name in placed:
        if (folder / name).exists():
            (stage / "new" / name).parent.mkdir(parents=True, exist_ok=True)
            _rename(folder / name, stage / "new" / name)
        (old / f"{name}{_PLACED}").unlink()
    for name in reversed(backups):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        _rename(old / name, folder / name)
    return True


def _delete(stage: Path) -> None:
    """The folder is already right, so what cannot go now is left to the next write."""
    for name in files_below(stage) if sys.platform == "win32" else ():
        with suppress(OSError):  # Windows deletes no read-only file.
            (stage / name).chmod(stat.S_IWRITE)
    shutil.rmtree(stage, ignore_errors=True)
