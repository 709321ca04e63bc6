"""Print the accuracy and time on real scenes, with COLMAP measured in the same run.

Each sub-folder of SCENES holds a `database.db` and a `reference` model; see `build_scene.py`.
"""

import argparse
import json
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pycolmap
from tables import print_table
from tqdm import tqdm

import roba_colmap
from roba_colmap.colmap.log import colmap_log


def run_colmap(
    database_path: Path, output: Path, *, stop_after: str, weighted: bool = False
) -> float:
    """Run the global mapper on a copy of the database, and return the seconds that it took."""
    options = pycolmap.GlobalPipelineOptions(random_seed=0)
    mapper = options.mapper
    if weighted:
        reweighting = pycolmap.RotationAveragingReweighting.INLIER_MATCH_COUNT
        mapper.rotation_averaging.reweighting = reweighting
    if stop_after != "bundle_adjustment":
        mapper.ba_skip_joint_optimization_stage = mapper.skip_retriangulation = True
    if stop_after == "rotations":
        mapper.skip_track_establishment = mapper.skip_global_positioning = True
        mapper.skip_bundle_adjustment = True
    output.mkdir()
    copy = shutil.copyfile(database_path, output / "database.db")
    models = pycolmap.ReconstructionManager()
    start = time.perf_counter()
    with closing(pycolmap.Database.open(copy)) as database:
        pycolmap.GlobalPipeline(options, database, models).run()
    seconds = time.perf_counter() - start
    max(map(models.get, range(models.size())), key=lambda model: model.num_reg_images()).write(
        output
    )
    return seconds


def run_ours(
    database_path: Path, output: Path, *, stop_after: str, method: str = "robust"
) -> float:
    options = roba_colmap.Options(method=method, progress=False)
    start = time.perf_counter()
    roba_colmap.refine(
        database_path=database_path, output_path=output, stop_after=stop_after, options=options
    )
    return time.perf_counter() - start


RUNS: dict[str, Callable[[Path, Path], float]] = {
    "Averaging": partial(run_colmap, stop_after="rotations"),
    "Weighted": partial(run_colmap, stop_after="rotations", weighted=True),
    "adam": partial(run_ours, stop_after="rotations", method="adam"),
    "lm": partial(run_ours, stop_after="rotations", method="lm"),
    "robust": partial(run_ours, stop_after="rotations"),
    "Whole mapper": partial(run_colmap, stop_after="bundle_adjustment"),
    "Averaging + BA": partial(run_ours, stop_after="bundle_adjustment", method="colmap"),
    "robust + BA": partial(run_ours, stop_after="bundle_adjustment"),
}
POSITION_RUNS: dict[str, Callable[[Path, Path], float]] = {
    "Positions, COLMAP": partial(run_colmap, stop_after="triangulation"),
    "Positions, ours": partial(run_ours, stop_after="triangulation"),
}


def position_error_percent(model_path: Path, reference_path: Path) -> float:
    """The mean error of the centres after a similarity, relative to their spread about the mean."""
    ours, theirs = (
        {
            image.name: image.projection_center()
            for image in pycolmap.Reconstruction(path).images.values()
        }
        for path in (model_path, reference_path)
    )
    source, target = (
        np.array([centres[name] for name in ours if name in theirs]) for centres in (ours, theirs)
    )
    errors = np.linalg.norm(pycolmap.estimate_sim3d(source, target) * source - target, axis=1)
    return 100 * errors.mean() / np.sqrt(target.var(axis=0).sum())


def evaluate(scene: Path, work: Path) -> tuple[list[str], list[str], float]:
    """The scene's row in each table, and the whole mapper's time over ours."""
    database, reference = scene / "database.db", scene / "reference"
    num_images = pycolmap.Reconstruction(reference).num_reg_images()
    cells, seconds = [scene.name, str(num_images)], {}
    for name, run in RUNS.items():
        seconds[name] = run(database, work / name)
        errors = roba_colmap.compare(work / name, reference)
        lost = f" ({errors.num_images} images)" if errors.num_images < num_images else ""
        cells.append(f"{errors.mean_l1_deg:.3f}{lost}")
    others = [scene.name]
    for name, run in POSITION_RUNS.items():
        run(database, work / name)
        others.append(f"{position_error_percent(work / name, reference):.3f} %")
    images = json.loads((work / "robust" / "report.json").read_text())["images"]
    others.append(f"{np.mean([image['uncertainty_deg'] or 0.0 for image in images]):.3f}")
    others += [f"{seconds['robust']:.2f} s", f"{seconds['Whole mapper']:.1f} s"]
    return cells, others, seconds["Whole mapper"] / seconds["robust"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path, metavar="SCENES")
    scenes = [path.parent for path in sorted(parser.parse_args().scenes.glob("*/database.db"))]
    if not scenes:
        parser.error("no sub-folder holds a database.db")
    with colmap_log(False), tempfile.TemporaryDirectory() as work:
        for index, scene in enumerate(scenes):  # So that no timed run compiles a kernel.
            run_ours(scene / "database.db", Path(work, str(index)), stop_after="rotations")
        results = [
            evaluate(scene, Path(tempfile.mkdtemp(dir=work)))
            for scene in tqdm(scenes, leave=False, disable=None)
        ]
    errors, others, speedups = zip(*results, strict=True)
    print_table(["Scene", "Images", *RUNS], errors)
    print_table(
        ["Scene", *POSITION_RUNS, "Uncertainty", "Time, robust", "Time, whole mapper"], others
    )
    print(
        f"robust takes 1/{np.exp(np.mean(np.log(speedups))):.1f} "
        "of the whole mapper's time (geometric mean)"
    )


if __name__ == "__main__":
    main()
