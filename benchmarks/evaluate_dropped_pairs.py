"""Drop a random tenth of each scene's pairs, and compare with COLMAP's averaging on the rest.

SCENES is as for `evaluate_scenes.py`.
"""

import argparse
import logging
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
from tqdm import tqdm

from benchmarks.colmap_runs import best_deg, run_colmap
from benchmarks.evaluate_scenes import run_ours
from benchmarks.tables import print_with_mean
from roba_colmap.io.log import colmap_log
from roba_colmap.report.table import Number


def run_once(scene: Path, seed: int) -> tuple[float, float, float]:
    """Our error, that over COLMAP's best, and that over our uncertainty."""
    with tempfile.TemporaryDirectory() as work:
        database = shutil.copyfile(scene / "database.db", Path(work, "database.db"))
        Path(work, "reference").symlink_to((scene / "reference").resolve())
        with closing(sqlite3.connect(database)) as connection, connection:
            pairs = connection.execute("SELECT pair_id FROM two_view_geometries WHERE rows > 0")
            ids = sorted(pair_id for (pair_id,) in pairs)
            dropped = np.random.default_rng(seed).choice(ids, len(ids) // 10, replace=False)
            connection.executemany(
                "DELETE FROM two_view_geometries WHERE pair_id = ?", dropped[:, None].tolist()
            )
        ours, report = run_ours(Path(work), "rotations")
        theirs_deg = best_deg(run_colmap(database, scene / "reference", whole=False))
    uncertainty_deg = np.mean([i.uncertainty_deg for i in report.images if i.uncertainty_deg])
    error_deg = ours.errors.mean_l1_deg
    return error_deg, error_deg / theirs_deg, error_deg / uncertainty_deg


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path, metavar="SCENES")
    parser.add_argument("--num_seeds", type=int, default=5, help="(default: 5)")
    arguments = parser.parse_args()
    logging.getLogger("roba_colmap").setLevel(logging.ERROR)
    rows = []
    with colmap_log(False):
        for path in tqdm(sorted(arguments.scenes.glob("*/database.db")), leave=False, disable=None):
            runs = [run_once(path.parent, seed) for seed in range(arguments.num_seeds)]
            rows.append([path.parent.name, *map(Number, np.max(runs, axis=0))])
    header = ["Scene", "Worst error", "Over COLMAP's", "Over our uncertainty"]
    print_with_mean(header, rows)


if __name__ == "__main__":
    main()
