"""Run `mapper` for the evaluation scripts, and measure its centres without any alignment."""

import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap

import roba_colmap


def run_mapper(
    database: Path, output: Path, *, use_prior_position: bool = False, **arguments: Any
) -> float:
    """Returns the CPU seconds of one thread."""
    shutil.rmtree(output, ignore_errors=True)
    options = roba_colmap.Options(
        use_prior_position=use_prior_position, num_threads=1, progress=False
    )
    start = time.process_time()
    roba_colmap.mapper(database_path=database, output_path=output, options=options, **arguments)
    return time.process_time() - start


def centres_by_name(model: Path) -> dict[str, np.ndarray]:
    images = pycolmap.Reconstruction(model).images.values()
    return {image.name: image.projection_center() for image in images}


def distances(model1: Path, model2: Path) -> np.ndarray:
    """Between the centres of the images that both have."""
    first, second = map(centres_by_name, (model1, model2))
    return np.linalg.norm([first[name] - second[name] for name in first.keys() & second], axis=1)
