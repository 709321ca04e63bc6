"""Print how well `mapper` sits on simulated position priors.

Each SCENE holds a `database.db` without priors, and a `reference` model in metres.
"""

import argparse
import logging
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pycolmap

import roba_colmap
from benchmarks.mapper_runs import centres_by_name, distances, run_mapper
from benchmarks.tables import print_table
from roba_colmap.io.log import colmap_log

NOISE_M = 2.0  # On each axis.
FAR_NOISE_M = 30.0
FAR_SHARE = 0.03


def write_priors(path: Path, truth: dict[str, np.ndarray], every: int, seed: int) -> float:
    """Returns the median error that the true centres have once aligned to the good priors."""
    rng = np.random.default_rng(seed)
    with closing(pycolmap.Database.open(path)) as database:
        images = sorted(database.read_all_images(), key=lambda image: image.name)[::every]
        centres = np.array([truth[image.name] for image in images])
        is_good = rng.random(len(images)) >= FAR_SHARE
        priors = rng.normal(centres, np.where(is_good, NOISE_M, FAR_NOISE_M)[:, None])
        for image, xyz in zip(images, priors, strict=True):
            prior = pycolmap.PosePrior(corr_data_id=image.data_id, position=xyz)
            prior.coordinate_system = pycolmap.PosePriorCoordinateSystem.CARTESIAN
            database.write_pose_prior(prior)
    aligned = pycolmap.estimate_sim3d(centres[is_good], priors[is_good]) * centres
    return float(np.median(np.linalg.norm(aligned - centres, axis=1)))


def evaluate(scene: Path, every: int, num_seeds: int, work: Path) -> list[str]:
    reference = scene / "reference"
    database = work / "database.db"
    model = work / "sparse/0"
    runs = []
    for seed in range(num_seeds):
        shutil.copyfile(scene / "database.db", database)
        floor_m = write_priors(database, centres_by_name(reference), every, seed)
        plain_seconds = run_mapper(database, model.parent)
        plain = roba_colmap.compare(model, reference)
        seconds = run_mapper(database, model.parent, use_prior_position=True)
        error_m = np.median(distances(model, reference))
        error_deg = roba_colmap.compare(model, reference).mean_l1_deg
        runs.append((error_m, floor_m, error_deg, seconds / plain_seconds))
    errors_m, floors_m, errors_deg, time_ratios = np.transpose(runs)
    return [
        scene.name,
        f"{np.median(errors_m):.2f} m ({errors_m.min():.2f} to {errors_m.max():.2f})",
        f"{np.median(floors_m):.2f} m",
        f"{plain.positions.median:.2f} m",
        f"{errors_deg.max():.3f}°",
        f"{plain.mean_l1_deg:.3f}°",
        f"{np.median(time_ratios):.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path, nargs="+", metavar="SCENE")
    parser.add_argument("--every", type=int, default=1, help="one in this many images has a prior")
    parser.add_argument("--num_seeds", type=int, default=5)
    arguments = parser.parse_args()
    logging.getLogger("roba_colmap").setLevel(logging.ERROR)
    with colmap_log(False), tempfile.TemporaryDirectory() as work:
        rows = [
            evaluate(scene, arguments.every, arguments.num_seeds, Path(work))
            for scene in arguments.scenes
        ]
    centres = "Centres", "Floor", "Without priors, aligned"
    print_table(["Scene", *centres, "Rotations", "Without priors", "Time"], rows)


if __name__ == "__main__":
    main()
