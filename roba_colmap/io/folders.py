"""Replace a set of files in a folder as one step, whatever happens meanwhile.

No file system renames several files at once. So for a moment each name becomes a symbolic link
through one shared link, which is switched from the old files to the new. A process killed then
leaves links to one whole set, and the next write turns them into files again.
"""

import os
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import OutputError

_STAGE_PREFIX = ".roba-colmap-"


def check_writable(folder: Path, names: Collection[str] = ()) -> None:
    """Raise now what writing these files would raise later, and leave no trace."""
    with _as_output_error(folder):
        existing = next(
            path for path in (folder, *folder.absolute().parents) if os.path.lexists(path)
        )
        if not existing.is_dir():
            raise OutputError(f"{folder}: cannot write there, as {existing} is not a folder")
        tempfile.TemporaryFile(dir=existing).close()
        for name in names:
            if (folder / name).is_dir():
                raise OutputError(f"{folder / name}: a folder is in the way of this file")


@contextmanager
def replacing(folder: Path, outdated: Collection[str] = ()) -> Iterator[Path]:
    """Yield an empty folder, whose files then replace their namesakes and the `outdated` ones."""
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        with _as_output_error(folder):
            folder.mkdir(parents=True, exist_ok=True)
            with _locked(folder):
                _clean_up(folder)
                try:
                    stage = Path(tempfile.mkdtemp(prefix=_STAGE_PREFIX, dir=folder))
                    stage.chmod(0o755)
                    (stage / "new").mkdir()
                    (stage / "old").mkdir()
                    yield stage / "new"
                    _commit(folder, stage, outdated)
                    _clean_up(folder)
                except BaseException:
                    _clean_up(folder)
                    raise
    except BaseException:
        for path in missing:
            with suppress(OSError):
                path.rmdir()
        raise


def write_file(path: Path, content: bytes) -> None:
    with replacing(path.parent) as new:
        (new / path.name).write_bytes(content)


@contextmanager
def _as_output_error(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(f"{folder}: cannot write there: {error.strerror or error}") from error


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Make other writers wait, or they would clean up this one's files."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some network file systems have no locks.
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _commit(folder: Path, stage: Path, outdated: Collection[str]) -> None:
    written = [path.name for path in (stage / "new").iterdir()]
    for name in written:
        with (stage / "new" / name).open("rb+") as file:
            os.fsync(file.fileno())
    present = [name for name in {*written, *outdated} if (folder / name).exists()]
    try:
        (stage / "current").symlink_to("old", target_is_directory=True)
    except OSError:
        _commit_without_links(folder, stage, present, written)
        return
    for name in present:
        source, backup = folder / name, stage / "old" / name
        try:
            os.link(source.resolve(), backup)
        except OSError:
            shutil.copy2(source, backup)
    for name in sorted({*written, *present}):
        (stage / "link").symlink_to(Path(stage.name, "current", name))
        os.replace(stage / "link", folder / name)
    (stage / "link").symlink_to("new", target_is_directory=True)
    os.replace(stage / "link", stage / "current")


def _commit_without_links(
    folder: Path, stage: Path, present: list[str], written: list[str]
) -> None:
    """Plain renames, undone on failure. After a kill among them, the next write undoes them."""
    for name in present:
        os.replace(folder / name, stage / "old" / name)
    for name in written:
        (stage / "old" / f"{name}.placed").touch()
        os.replace(stage / "new" / name, folder / name)
    os.replace(stage / "old", stage / "replaced")


def _clean_up(folder: Path) -> None:
    """Leave plain files of one whole set in the folder, and remove every stage."""
    for stage in folder.glob(f"{_STAGE_PREFIX}*"):
        if (stage / "current").is_symlink():
            for path in list(folder.iterdir()):
                if path.is_symlink() and path.readlink().parts[0] == stage.name:
                    if path.exists():
                        os.replace(path.resolve(), path)
                    else:
                        path.unlink()
        else:
            for marker in stage.glob("old/*.placed"):
                (folder / marker.stem).unlink(missing_ok=True)
                marker.unlink()
            for path in stage.glob("old/*"):
                os.replace(path, folder / path.name)
        shutil.rmtree(stage)
