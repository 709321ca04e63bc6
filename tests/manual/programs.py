"""Take commands from the manual and run them: COLMAP's by its program, or through pycolmap."""

import os
import re
import shlex
import shutil
import subprocess
from contextlib import closing
from functools import cache
from pathlib import Path

import pycolmap
import pytest

from roba_colmap.cli.main import main

ROOT = Path(__file__).parents[2]


def sections(page):
    """Their text by title."""
    _, *parts = re.split(r"^## (.*)\n", (ROOT / page).read_text("utf-8"), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def run_commands(text, colmap):
    """Those of the `sh` blocks, in the current folder. `colmap` runs one of COLMAP's."""
    for line in "".join(blocks(text, "sh")).splitlines():
        program, *words = shlex.split(line)
        if program == "colmap":
            colmap(*words)
        elif program == "mkdir":
            os.mkdir(*words)
        else:
            assert program == "roba-colmap" and main(words) == 0, line


@cache
def _help(*command):
    result = subprocess.run(["colmap", *command, "-h"], capture_output=True, text=True)
    return result.stdout + result.stderr


def by_program(command, *words):
    if not shutil.which("colmap") or command not in _help().split():
        pytest.skip(f"there is no colmap {command}")
    without_gpu = [f"{flag}=0" for flag in re.findall(r"--\S+\.use_gpu", _help(command))]
    result = subprocess.run(["colmap", command, *words, *without_gpu], capture_output=True)
    assert result.returncode == 0, result.stderr[-2000:]


def by_pycolmap(command, *words):
    """A flag that its counterpart does not know is a `TypeError`."""
    flags = zip(words[::2], words[1::2], strict=True)
    _COUNTERPARTS[command](**{re.sub(r"^--(\w+\.)?", "", flag): value for flag, value in flags})


def _extract(
    database_path,
    image_path,
    camera_model="SIMPLE_RADIAL",
    single_camera="0",
    single_camera_per_folder="0",
):
    modes = pycolmap.CameraMode
    mode = modes.PER_FOLDER if int(single_camera_per_folder) else modes.AUTO
    pycolmap.extract_features(
        database_path,
        image_path,
        camera_mode=modes.SINGLE if int(single_camera) else mode,
        reader_options=pycolmap.ImageReaderOptions(camera_model=camera_model),
    )


def _configure_rig(database_path, rig_config_path):
    with closing(pycolmap.Database.open(database_path)) as database:
        pycolmap.apply_rig_config(pycolmap.read_rig_config(rig_config_path), database)


def _adjust(input_path, output_path, refine_principal_point="0"):
    model = pycolmap.Reconstruction(input_path)
    options = pycolmap.BundleAdjustmentOptions(refine_principal_point=refine_principal_point == "1")
    pycolmap.bundle_adjustment(model, options)
    model.write(output_path)


_COUNTERPARTS = {
    "bundle_adjuster": _adjust,
    "exhaustive_matcher": pycolmap.match_exhaustive,
    "feature_extractor": _extract,
    "image_undistorter": pycolmap.undistort_images,
    "rig_configurator": _configure_rig,
    "sequential_matcher": pycolmap.match_sequential,
    "spatial_matcher": pycolmap.match_spatial,
}
