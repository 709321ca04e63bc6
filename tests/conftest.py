import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from scenes import make_scene, refine, save

from benchmarks.captures.capture_files import read_capture, write_capture
from benchmarks.captures.kinds import make_capture, recipes

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder with scenes/, foreign/ and photos/."""
    if not os.environ.get("ROBA_COLMAP_DATA"):
        pytest.skip("ROBA_COLMAP_DATA is not set")
    return Path(os.environ["ROBA_COLMAP_DATA"]).resolve()


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """A small scene: database.db, its reference, and our result as model/ and text/. Read only."""
    folder = tmp_path_factory.mktemp("clean")
    save(make_scene(), folder)
    refine(folder, output="model", stop_after="triangulation")
    refine(folder, output="text", stop_after="triangulation", output_type="TXT")
    return folder


@pytest.fixture
def work(clean, tmp_path):
    """A copy of that scene to change."""
    return shutil.copytree(clean, tmp_path / "work")


@pytest.fixture
def write_hard_capture(data):
    """One that the stress benchmark makes of a real scene."""

    def write(folder, kind, scene, *, seed):
        scenes = {scene: read_capture(data / "scenes" / scene)}
        (recipe,) = recipes(kind, seed, scenes)
        write_capture(folder, make_capture(recipe, scenes))

    return write
