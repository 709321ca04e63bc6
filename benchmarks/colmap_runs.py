"""COLMAP's global mapper in each of its variants, as the peer of the evaluation scripts."""

import json
import math
import shutil
import tempfile
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import pycolmap

import roba_colmap


class Run(NamedTuple):
    errors: roba_colmap.Comparison
    seconds: float
    num_observations: int


def run_colmap(database: Path, reference: Path, *, whole: bool) -> list[Run]:
    """The default first. Averaging is also weighted, and guessed cameras are also calibrated."""
    with tempfile.TemporaryDirectory() as work:
        copies = [shutil.copyfile(database, Path(work, "plain.db"))]
        with closing(pycolmap.Database.open(copies[0])) as opened:
            guessed = not all(camera.has_prior_focal_length for camera in opened.read_all_cameras())
        if guessed:
            copies.append(shutil.copyfile(database, Path(work, "calibrated.db")))
            pycolmap.calibrate_view_graph(copies[1], {"random_seed": 0})
        return [
            _run(copy, reference, whole, weighted)
            for copy in copies
            for weighted in ((False,) if whole else (False, True))
        ]


def best_deg(runs: list[Run]) -> float:
    return min(run.errors.mean_l1_deg for run in runs)


def recorded_deg(scene: Path, kind: str) -> float:
    """The best error of the earlier runs of this kind in the scene's `colmap.json`, if any."""
    path = scene / "colmap.json"
    runs = json.loads(path.read_text()) if path.exists() else {}
    return min((run["mean_deg"] for name, run in runs.items() if kind in name), default=math.inf)


def _run(copy: Path, reference: Path, whole: bool, weighted: bool) -> Run:
    options = pycolmap.GlobalPipelineOptions(random_seed=0)
    models = pycolmap.ReconstructionManager()
    mapper = options.mapper
    if weighted:
        reweighting = pycolmap.RotationAveragingReweighting.INLIER_MATCH_COUNT
        mapper.rotation_averaging.reweighting = reweighting
    if not whole:
        mapper.skip_track_establishment = mapper.skip_global_positioning = True
        mapper.skip_bundle_adjustment = mapper.skip_retriangulation = True
    start = time.perf_counter()
    with closing(pycolmap.Database.open(copy)) as database:
        pycolmap.GlobalPipeline(options, database, models).run()
    seconds = time.perf_counter() - start
    model = max(map(models.get, range(models.size())), key=lambda each: each.num_reg_images())
    model.write(copy.parent)
    return Run(
        roba_colmap.compare(copy.parent, reference), seconds, model.compute_num_observations()
    )
