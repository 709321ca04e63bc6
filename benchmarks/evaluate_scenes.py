"""Print the accuracy and time on real scenes, with COLMAP measured in the same run.

Each sub-folder of SCENES holds a `database.db` and a `reference` model; see `build_scene.py`.
"""

import argparse
import logging
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap
from tqdm import tqdm

import roba_colmap
from benchmarks.colmap_runs import Run, best_deg, recorded_deg, run_colmap
from benchmarks.tables import print_with_mean
from roba_colmap.io.log import colmap_log
from roba_colmap.report.table import Cell, Number, Table


def run_ours(scene: Path, stop_after: str, **options: Any) -> tuple[Run, roba_colmap.Report]:
    with tempfile.TemporaryDirectory() as output:
        start = time.perf_counter()
        report = roba_colmap.refine(
            database_path=scene / "database.db",
            output_path=output,
            stop_after=stop_after,
            options=roba_colmap.Options(progress=False, **options),
        )
        seconds = time.perf_counter() - start
        count = pycolmap.Reconstruction(output).compute_num_observations()
        return Run(roba_colmap.compare(output, scene / "reference"), seconds, count), report


def errors_deg_of(scene: Path, *methods: str, **options: Any) -> list[Cell]:
    """Of these methods' rotations. One that fails is a marked cell."""
    evaluation = roba_colmap.evaluate(
        database_path=scene / "database.db",
        reference_path=scene / "reference",
        methods=methods,
        stop_after="rotations",
        options=roba_colmap.Options(progress=False, **options),
    )
    values = (evaluation.value("", method, "mean_l1_deg") for method in methods)
    return ["failed" if value is None else Number(value) for value in values]


def run_checkout(scene: Path, checkout: Path) -> roba_colmap.Comparison:
    with tempfile.TemporaryDirectory() as output:
        flags = "--database_path", (scene / "database.db").resolve(), "--output_path", output
        command = sys.executable, "-m", "roba_colmap", "refine", *flags
        subprocess.run(command, cwd=checkout, capture_output=True, check=True)
        return roba_colmap.compare(output, scene / "reference")


def centre_error(errors: roba_colmap.Comparison) -> str:
    return f"{errors.positions.median / errors.positions.spread:.3%}"


def evaluate(scene: Path, checkout: Path | None) -> tuple[list[Cell], list[str], dict[str, float]]:
    """The scene's row in each table, and its ratios to the whole mapper."""
    averagings, mappers = (
        run_colmap(scene / "database.db", scene / "reference", whole=whole)
        for whole in (False, True)
    )
    (rotations, _), (default, report), (adjusted, _) = (
        run_ours(scene, stage) for stage in ("rotations", "triangulation", "bundle_adjustment")
    )
    mapper_deg = min(best_deg(mappers), recorded_deg(scene, "mapper"))  # Its start is random.
    errors_deg = [
        Number(min(best_deg(averagings), recorded_deg(scene, "averaging"))),
        *errors_deg_of(scene, "adam", "lm"),
        *errors_deg_of(scene, "robust", use_triplets=False),
        Number(rotations.errors.mean_l1_deg),
        Number(np.mean([i.uncertainty_deg for i in report.images if i.uncertainty_deg])),
        Number(adjusted.errors.mean_l1_deg),
        Number(mapper_deg),
    ]
    mapper = mappers[0]
    models = [
        centre_error(default.errors),
        centre_error(run_checkout(scene, checkout)) if checkout else "",
        centre_error(min(mappers, key=lambda run: run.errors.mean_l1_deg).errors),
        f"{report.reprojection_error_px.after:.2f}",
        f"{default.num_observations / max(run.num_observations for run in mappers):.2f}",
        f"{default.seconds:.2f} s",
        f"{mapper.seconds:.1f} s",
    ]
    ratios = {
        "Time, rotations": rotations.seconds / mapper.seconds,
        "Time, default": default.seconds / mapper.seconds,
        "Time, + BA": adjusted.seconds / mapper.seconds,
        "Error, rotations": rotations.errors.mean_l1_deg / mapper_deg,
        "Error, + BA": adjusted.errors.mean_l1_deg / mapper_deg,
    }
    row = [scene.name, Number(rotations.errors.num_images, ".0f"), *errors_deg]
    return row, [scene.name, *models], ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path, metavar="SCENES")
    parser.add_argument("--against", type=Path, help="another checkout, to compare centres with")
    arguments = parser.parse_args()
    scenes = [path.parent for path in sorted(arguments.scenes.glob("*/database.db"))]
    if not scenes:
        parser.error("no sub-folder holds a database.db")
    logging.getLogger("roba_colmap").setLevel(logging.ERROR)
    with colmap_log(False):
        for scene in scenes:  # These runs compile the kernels, so that no timed run does.
            run_ours(scene, "triangulation")
        results = [
            evaluate(scene, arguments.against) for scene in tqdm(scenes, leave=False, disable=None)
        ]
    rotations, models, ratios = zip(*results, strict=True)
    methods = "Averaging", "adam", "lm", "Pairs", "robust", "Uncertainty", "+ BA", "Mapper"
    print_with_mean(["Scene", "Images", *methods], rotations)
    centres = "Centres", "Centres, other checkout", "Centres, mapper"
    header = ["Scene", *centres, "Error in px", "Observations", "Time", "Time, mapper"]
    print(Table(header, models).to_markdown())
    means = [np.exp(np.mean([np.log(each[name]) for each in ratios])) for name in ratios[0]]
    print("Over the whole mapper's, in the geometric mean:\n")
    print(Table(list(ratios[0]), [list(map(Number, means))]).to_markdown())


if __name__ == "__main__":
    main()
