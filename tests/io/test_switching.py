"""Several models change as one step, on POSIX and on a simulated Windows."""

import errno
import itertools
import os
import shutil
import stat
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest

from roba_colmap import OutputError
from roba_colmap.io import folders, locks, switch
from roba_colmap.io.folders import replacing, reserved, staged

fcntl = pytest.importorskip("fcntl")

OLD = dict.fromkeys(["0/cameras", "0/images", "2/cameras", "2/images", "report"], "old")
NEW = dict.fromkeys(["0/cameras", "0/images", "1/cameras", "1/images", "report"], "new")
ASIDE = {"aside/2/cameras": "old", "aside/2/images": "old"}
MINE = {"0/notes": "mine"}


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def visible(folder):
    files = {str(path.relative_to(folder)): path for path in folder.rglob("*") if path.is_file()}
    return {name: path.read_text() for name, path in files.items() if ".roba" not in name}


def write_new(folder):
    renamed = {name.removeprefix("aside/"): name for name in ASIDE}
    with reserved(folder), staged(folder, renamed=renamed) as new:
        fill(new, NEW)


@pytest.fixture
def windows(monkeypatch):
    """Its documented behaviour: byte locks, no folder handles, and no deleting read-only files."""

    def locking(descriptor, mode, _):
        try:
            fcntl.flock(descriptor, mode)
        except BlockingIOError:
            raise PermissionError(errno.EACCES, "Permission denied") from None

    def unlink(path, *, dir_fd=None, real=os.unlink):
        if not os.stat(path, dir_fd=dir_fd).st_mode & stat.S_IWRITE:
            raise PermissionError(errno.EACCES, "Access is denied")
        real(path, dir_fd=dir_fd)

    modes = {"LK_NBLCK": fcntl.LOCK_EX | fcntl.LOCK_NB, "LK_UNLCK": fcntl.LOCK_UN}
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, **modes))
    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setattr(os, "unlink", unlink)
    monkeypatch.setattr(Path, "symlink_to", None)
    monkeypatch.delattr(os, "chown")
    monkeypatch.setattr(switch, "_WINDOWS_WAITS_S", (0.0, 0.0))
    for module in (folders, locks, switch):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32"))


@pytest.fixture(params=["posix", "windows"])
def system(request):
    if request.param == "windows":
        request.getfixturevalue("windows")
    return request.param


def states_during_a_write(tmp_path, monkeypatch):
    """Copies of the folder as a kill before each change to it would leave it."""
    folder, copies = fill(tmp_path / "out", OLD | MINE), []

    def after_copying(real):
        def call(*args, **kwargs):
            copies.append(shutil.copytree(folder, tmp_path / str(len(copies)), symlinks=True))
            return real(*args, **kwargs)

        return call

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "rmdir"):
            patch.setattr(os, name, after_copying(getattr(os, name)))
        write_new(folder)
    return [*copies, folder]


def test_a_kill_at_any_step_leaves_the_models_of_one_run(system, tmp_path, monkeypatch):
    old, new, outcomes = OLD | MINE, NEW | ASIDE | MINE, []
    for folder in states_during_a_write(tmp_path, monkeypatch):
        seen = visible(folder)
        if system == "posix":
            assert seen in (old, new)
        else:  # Files may be missing, but then the folder is no model.
            assert seen.items() <= old.items() or seen.items() <= new.items()
            assert all(f"{n}/images" in seen for n in "012" if f"{n}/cameras" in seen)
        with reserved(folder):
            pass
        outcomes.append(visible(folder))
        assert outcomes[-1] in (old, new) and (system == "windows" or outcomes[-1] == seen)
        assert not any(
            path.is_symlink() or ".roba-colmap-" in path.name for path in folder.rglob("*")
        )
    assert [state for state, _ in itertools.groupby(outcomes)] == [old, new]
    assert not (folder / "2").exists() and not list(folder.rglob(".*"))


def test_what_was_written_after_a_kill_is_not_undone(windows, tmp_path, monkeypatch, caplog):
    states = states_during_a_write(tmp_path, monkeypatch)
    folder = next(state for state in states if visible(state).get("0/images") == "new")
    later = visible(fill(folder, dict.fromkeys(OLD, "by COLMAP")))
    with reserved(folder):
        pass
    (kept,) = folder.glob("roba-colmap-*/old")
    assert later.items() <= visible(folder).items() and OLD.items() <= visible(kept).items()
    assert str(kept) in caplog.text


def test_two_runs_take_turns(system, tmp_path):
    folder = fill(tmp_path / "out", OLD)
    second = threading.Thread(target=write_new, args=[folder])
    with replacing(folder) as new:
        fill(new, dict.fromkeys(NEW, "first"))
        second.start()
        second.join(0.3)
        assert second.is_alive() and visible(folder) == OLD
    second.join()
    assert visible(folder) == NEW | ASIDE


def test_a_run_waits_for_one_that_fails_and_removes_the_folder(system, tmp_path):
    def write():
        with replacing(tmp_path / "out") as new:
            fill(new, NEW)

    second = threading.Thread(target=write)
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "out"):
        second.start()
        second.join(0.1)
        raise KeyboardInterrupt
    second.join()
    assert visible(tmp_path / "out") == NEW


@pytest.mark.parametrize("num_refusals", [2, 99])
def test_windows_with_a_file_that_is_open_elsewhere(num_refusals, windows, tmp_path, monkeypatch):
    folder, refusals = fill(tmp_path / "out", OLD), iter(range(num_refusals))

    def replace(source, target, real=os.replace):
        if source == folder / "2/images" and next(refusals, None) is not None:
            raise PermissionError(errno.EACCES, "The file is being used by another process")
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    if num_refusals == 2:
        write_new(folder)
    else:
        with pytest.raises(OutputError, match="does another program have its files open"):
            write_new(folder)
    assert visible(folder) == (NEW | ASIDE if num_refusals == 2 else OLD)


def test_modes_stay_and_no_folder_is_private(system, tmp_path, monkeypatch):
    """On Windows, a folder made with mode 700 passes a private access list on to its files."""
    folder, modes = fill(tmp_path / "out", OLD), set()
    (folder / "0/images").chmod(0o444)
    (folder / "report").chmod(0o660)
    monkeypatch.setattr(
        os, "mkdir", lambda path, mode=0o777, real=os.mkdir: modes.add(mode) or real(path, mode)
    )
    write_new(folder)
    assert [(folder / name).stat().st_mode & 0o777 for name in ("0/images", "report")] == [
        0o444,
        0o660,
    ]
    assert modes == {0o777} and not folders.was_interrupted(folder)


def test_files_get_the_group_of_a_setgid_folder(tmp_path):
    groups = {4242} if os.geteuid() == 0 else set(os.getgroups()) - {os.getegid()}
    if not groups:
        pytest.skip("it takes a second group")
    group = groups.pop()
    for name in ("out", "other/0"):
        (tmp_path / name).mkdir(parents=True)
        os.chown(tmp_path / name, -1, group)
        (tmp_path / name).chmod(0o2770)
        with replacing(tmp_path / Path(name).parts[0]) as new:
            fill(new, NEW)
        assert stat.S_IMODE((tmp_path / name).stat().st_mode) == 0o2770
        assert {path.stat().st_gid for path in (tmp_path / name).rglob("*")} == {group}
    assert (tmp_path / "out/1").stat().st_mode & stat.S_ISGID
