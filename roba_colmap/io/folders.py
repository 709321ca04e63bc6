"""Replace a set of files in a folder as one step, whatever happens meanwhile.

Files are named by their paths within the folder, with slashes.
"""

import os
import shutil
import stat
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from ..errors import OutputError
from .locks import remove_if_empty, writing_alone
from .switch import commit_or_roll_back, duplicate, files_below, switch

_STAGE_PREFIX = ".roba-colmap-"


def check_writable(folder: Path, names: Collection[str] = ()) -> None:
    """Raise now what writing these files would raise later, and leave no trace."""
    with _as_output_error(folder):
        existing = next(
            path for path in (folder, *folder.absolute().parents) if os.path.lexists(path)
        )
        if not existing.is_dir():
            raise OutputError(f"{folder}: cannot write there, as {existing} is not a folder")
        with suppress(FileNotFoundError):  # Another run may tidy it away first.
            stage = _new_stage(existing)
            try:
                (stage / "probe").write_bytes(b"0")  # A full disk may still take an empty folder.
            finally:
                shutil.rmtree(stage, ignore_errors=True)
        for name in names:
            if (folder / name).is_dir():
                raise OutputError(f"{folder / name}: a folder is in the way of this file")
            if _is_write_protected(folder / name):
                raise OutputError(
                    f"{folder / name}: the file is write-protected; allow writing to it, "
                    "or write elsewhere"
                )


def _is_write_protected(path: Path) -> bool:
    """Renaming would replace it all the same, but its owner has asked to keep it."""
    try:
        return not path.stat().st_mode & stat.S_IWUSR
    except OSError:
        return False


def was_interrupted(folder: Path) -> bool:
    """Whether a run is writing there, or was killed while it did."""
    return any(folder.glob(f"{_STAGE_PREFIX}*"))


@contextmanager
def reserved(folder: Path) -> Iterator[None]:
    """Create the folder, make other runs wait, and tidy up after any that was killed."""
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        with _as_output_error(folder), writing_alone(folder):
            for stage in list(folder.glob(f"{_STAGE_PREFIX}*")):
                _remove_empty_folders(folder, commit_or_roll_back(stage))
            yield
    except BaseException:
        for path in missing:
            with suppress(OSError):
                path.rmdir()
        raise


@contextmanager
def staged(
    folder: Path, outdated: Collection[str] = (), renamed: Mapping[str, str] | None = None
) -> Iterator[Path]:
    """Yield an empty folder, whose files then replace their namesakes and the `outdated` ones.

    Existing files are `renamed` in the same step. The folder must be `reserved`.
    """
    stage = _new_stage(folder)
    renamed = renamed or {}
    gone = [name for name in {*outdated, *renamed} if os.path.lexists(folder / name)]
    names = []
    try:
        with ExitStack() as sub_folders:
            try:
                (stage / "new").mkdir()
                (stage / "old").mkdir()
                yield stage / "new"
                written = files_below(stage / "new")
                names = [*written, *renamed.values(), *gone]
                touched = {(folder / name).parent.resolve() for name in names}
                for sub_folder in sorted(touched - {folder.resolve()}):
                    sub_folders.enter_context(reserved(sub_folder))
                # A file that replaces none, as in a new format, takes a neighbour's permissions.
                neighbours = {(folder / name).parent: folder / name for name in sorted(gone)}
                for name in written:
                    target = folder / name
                    _finish(stage / "new" / name, target, neighbours.get(target.parent, target))
                for old, new in renamed.items():
                    duplicate(folder / old, stage / "new" / new)
                switch(stage, gone)
                commit_or_roll_back(stage)
            except BaseException:
                commit_or_roll_back(stage)
                raise
    finally:
        _remove_empty_folders(folder, names)


@contextmanager
def replacing(folder: Path, outdated: Collection[str] = ()) -> Iterator[Path]:
    """Both `reserved` and `staged`."""
    with reserved(folder), staged(folder, outdated) as new:
        yield new


def trace_of(path: Path) -> tuple[int, int, int] | None:
    """What writing the file changes. None if there is no such file."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def free_name(folder: Path, stem: str, suffix: str = "", *, taken: Collection[str] = ()) -> str:
    """That name, or else the first free one with a number after its stem."""
    names = (f"{stem}{f'-{number}' if number > 1 else ''}{suffix}" for number in count(1))
    return next(name for name in names if name not in taken and not os.path.lexists(folder / name))


@contextmanager
def _as_output_error(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = str(error.strerror or error)
        if sys.platform == "win32" and isinstance(error, PermissionError):
            cause += "; does another program have its files open?"
        raise OutputError(f"{folder}: cannot write there: {cause}") from error


def _new_stage(folder: Path) -> Path:
    """Not by `tempfile`: on Windows its folders pass private permissions on to their files, and it
    retries for hours where it may not write."""
    stage = folder / f"{_STAGE_PREFIX}{os.urandom(6).hex()}"
    stage.mkdir()
    return stage


def _finish(new: Path, target: Path, neighbour: Path) -> None:
    """Get the file onto the disk, with the permissions and owner of what it replaces."""
    with new.open("rb+") as file:
        os.fsync(file.fileno())
    template = next((path for path in (target, neighbour) if path.is_file()), None)
    if sys.platform != "win32":
        status = (template or target.parent).stat()
        with suppress(OSError):  # Only root gives files away, and not every disk has owners.
            if template or status.st_mode & stat.S_ISGID:
                os.chown(new, -1, status.st_gid)
            if template:
                os.chown(new, status.st_uid, -1)
    if template:
        with suppress(OSError):
            shutil.copystat(template, new)  # `copymode` would lose Linux's access control lists.
        with suppress(OSError):
            os.utime(new)


def _remove_empty_folders(folder: Path, names: Iterable[str]) -> None:
    for parent in sorted({p for name in names for p in Path(name).parents if p.name}, reverse=True):
        remove_if_empty(folder / parent)
