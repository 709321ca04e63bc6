import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from scenes import make_scene, refine, save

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
