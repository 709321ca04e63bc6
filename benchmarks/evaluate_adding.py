"""Print how a model of two thirds of the images, once continued, compares with a run on all.

Each SCENE holds a `database.db` and a `reference` model; see `build_scene.py`.
"""

import argparse
import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import roba_colmap
from benchmarks.mapper_runs import centres_by_name, distances, run_mapper
from benchmarks.tables import print_table
from roba_colmap.io.log import colmap_log


def errors(model: Path, reference: Path) -> np.ndarray:
    """Of the rotations and of the centres."""
    found = roba_colmap.compare(model, reference)
    return np.array([found.mean_l1_deg, found.positions.median / found.positions.spread])


def evaluate(scene: Path, seeds: list[int], work: Path) -> Iterator[list[str]]:
    database = scene / "database.db"
    reference = scene / "reference"
    old = work / "old/0"
    new = work / "new"
    run_mapper(database, work / "all")
    whole = errors(work / "all/0", reference)
    names = sorted(centres_by_name(work / "all/0"))
    orders = {"First": names}
    orders |= {f"Seed {seed}": np.random.default_rng(seed).permutation(names) for seed in seeds}
    for label, order in orders.items():
        (work / "list.txt").write_text("\n".join(order[: round(2 * len(names) / 3)]))
        run_mapper(database, old.parent, image_list_path=work / "list.txt")
        run_mapper(database, new, input_path=old)
        spread = np.linalg.norm(np.std(list(centres_by_name(old).values()), axis=0))
        moves = distances(old, new) / spread
        yield [
            scene.name,
            label,
            f"{len(centres_by_name(new))} of {len(names)}",
            *(f"{ratio:.2f}" for ratio in errors(new, reference) / whole),
            f"{np.median(moves):.2%}",
            f"{moves.max():.2%}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path, nargs="+", metavar="SCENE")
    parser.add_argument("--seeds", type=int, nargs="*", default=[1, 2], help="of random subsets")
    arguments = parser.parse_args()
    logging.getLogger("roba_colmap").setLevel(logging.ERROR)
    with colmap_log(False), tempfile.TemporaryDirectory() as work:
        rows = [
            row
            for scene in arguments.scenes
            for row in evaluate(scene, arguments.seeds, Path(work))
        ]
    header = "Scene", "Old images", "Images", "Rotations", "Centres", "Median move", "Largest move"
    print_table(header, rows)


if __name__ == "__main__":
    main()
