"""Run the twelve simulation settings and three ablations of Lee and Civera's paper.

Errors are the median over the runs of the mean angle in degrees after L1 alignment.
"""

import argparse
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from tqdm import tqdm

from benchmarks.tables import print_with_mean
from roba_colmap import Options
from roba_colmap.api.files import read
from roba_colmap.evaluation.alignment import aligned_errors_deg
from roba_colmap.io.inputs import Inputs
from roba_colmap.io.paper_simulation import SETTINGS, Setting, simulate
from roba_colmap.io.simulated import write_database
from roba_colmap.pipeline.first_rotations import initialize_rotations
from roba_colmap.pipeline.job import running
from roba_colmap.pipeline.methods import solve
from roba_colmap.pipeline.rotation_step import refine_rotations
from roba_colmap.pipeline.view_graph_step import constrain, view_graph_of
from roba_colmap.report.table import Number, Table
from roba_colmap.rotations.initialization import average_rotations

# The paper's share of pairs in percent, and its errors for RA and for RA + ROBA.
PUBLISHED = {
    "Baseline": (6.0, 2.31, 1.26),
    "More points": (7.2, 1.78, 1.05),
    "Fewer views": (21, 1.08, 0.33),
    "More views": (2.0, 4.35, 3.73),
    "Closer points": (4.0, 5.74, 3.99),
    "Farther points": (10, 0.69, 0.36),
    "Less noise": (6.0, 2.30, 1.17),
    "More noise": (5.9, 2.31, 1.48),
    "Planar scene": (7.4, 1.74, 0.80),
    "Pure rotations": (100, 0.045, 0.026),
    "Pure + planar": (100, 0.045, 0.027),
    "Mixed rotations": (37, 0.17, 0.069),
}
# In the paper, ten inliers make a pair.
DEFAULT = Options(min_num_matches=10, num_threads=1, progress=False)
ADAM = replace(DEFAULT, method="adam")
ABLATIONS = {
    "No square root": replace(ADAM, adam_square_root=False),
    "No step switch": replace(ADAM, adam_switch_step_size=False),
    "Full gradient": replace(ADAM, adam_approximate_gradient=False),
}


def run_once(setting: Setting, work: str, seed: int) -> dict[str, np.ndarray]:
    """Each method's error for each image, with the uncertainties and the graph's density."""
    simulated = simulate(setting, seed)
    path = Path(work, f"{seed}.db")
    write_database(path, simulated)
    with running(DEFAULT):
        source, constraints = read(Inputs(path), ADAM)  # Only it reads the stored relative poses.
        unposed = source.reconstruction
        whole = constrain(view_graph_of(source), unposed, constraints, DEFAULT)
        graph, colmaps = initialize_rotations(whole, unposed, ADAM, source)
        averaged = colmaps.rig_from_world
        rotations = {"Averaging": averaged}
        for name, options in {"adam": ADAM, **ABLATIONS}.items():
            rotations[name] = solve(graph, averaged, options).estimate.rig_from_world
        rotations["lm"] = solve(
            graph, average_rotations(graph, by_fit_alone=True), replace(DEFAULT, method="lm")
        ).estimate.rig_from_world
        start = initialize_rotations(whole, unposed, DEFAULT, source)
        _, model, diagnostics = refine_rotations(*start, constraints, DEFAULT)
        rotations["robust"] = model.rig_from_world
    path.unlink()
    results = {
        name: aligned_errors_deg(found, simulated.cam_from_world)
        for name, found in rotations.items()
    }
    density = 200 * len(whole.pairs) / (setting.num_views * (setting.num_views - 1))
    return {
        **results,
        "uncertainty": diagnostics.uncertainty_deg,
        "density": np.array([density]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--num_runs", type=int, default=100, help="for each setting (default: 100)")
    parser.add_argument(
        "--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS), metavar="NAME"
    )
    arguments = parser.parse_args()
    if arguments.num_runs < 1:
        parser.error("--num_runs must be at least 1")

    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # For the workers, of which each core runs one.
    pool = ProcessPoolExecutor(mp_context=get_context("spawn"))
    errors = []
    ablations = []
    weights = []
    improved = []
    ratios = []
    for name in arguments.settings:
        with tempfile.TemporaryDirectory() as work:
            results = pool.map(partial(run_once, SETTINGS[name], work), range(arguments.num_runs))
            runs = list(tqdm(results, name, arguments.num_runs, leave=False, disable=None))
        stacked = {key: np.array([run[key] for run in runs]) for key in runs[0]}
        median = {key: np.median(values.mean(axis=1)) for key, values in stacked.items()}
        better = stacked["adam"].mean(axis=1) < stacked["Averaging"].mean(axis=1)
        density, ra, roba = PUBLISHED[name]
        ours = [Number(median[key]) for key in ("Averaging", "adam", "lm", "robust")]
        errors.append(
            [
                name,
                f"{median['density']:.1f} ({density})",
                Number(ra, "g"),
                Number(roba, "g"),
                *ours,
                Number(better.mean(), ".0%"),
            ]
        )
        ablations.append([name, *(Number(median[key]) for key in ("adam", *ABLATIONS))])
        scores = stacked["robust"] / stacked["uncertainty"]
        weights.append(
            [
                name,
                Number(np.sqrt(np.nanmean(scores**2)), ".2f"),
                Number(np.mean(scores < 2), ".0%"),
            ]
        )
        improved += list(better)
        ratios.append(median["robust"] / roba)

    published = ["Pairs in % (paper)", "Paper: RA", "Paper: RA + ROBA"]
    header = ["Setting", *published, "Averaging", "adam", "lm", "robust", "adam improves"]
    print(Table(header, errors).to_markdown())
    print(f"adam improves on averaging in {sum(improved)} of {len(improved)} runs.")
    print(
        f"robust over the paper's RA + ROBA: at most {max(ratios):.2f}, "
        f"and {np.exp(np.mean(np.log(ratios))):.2f} in the geometric mean.\n"
    )
    print_with_mean(["Setting", "adam", *ABLATIONS], ablations)
    header = ["Setting", "Error over uncertainty, RMS", "Within twice the uncertainty"]
    print_with_mean(header, weights)


if __name__ == "__main__":
    main()
