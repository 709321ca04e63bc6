"""Print what `refine` makes of somebody's models, beside a fresh `mapper` on the same database.

Each CAPTURE holds a `database.db` and a `reference` model, as the folders of `stress.py` do. Times
are those of one thread.
"""

import argparse
import logging
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

import roba_colmap
from benchmarks.captures.judge import Outcome, judge
from benchmarks.mapper_runs import run_mapper
from benchmarks.stress import Setup, run_colmap
from benchmarks.tables import print_table

_OPTIONS = roba_colmap.Options(num_threads=1, progress=False)
# An error has grown if it did so by this ratio. The floors keep tiny errors from counting.
_WORSE_RATIO = 1.1
_FLOORS = np.array([0.003, 0.01])  # In degrees, and in percent of the spread.


class Score(NamedTuple):
    is_right: bool  # Among the images that the model has.
    errors: np.ndarray  # The mean rotation error in degrees, and centre error in percent.

    def __str__(self) -> str:
        return "{:.3f}°, {:.2f} %".format(*self.errors)


def score(model: Path, capture: Path) -> Score:
    found = roba_colmap.compare(model, capture / "reference")
    centres = 100 * found.positions.mean / found.positions.spread if found.positions else 0.0
    return Score(found.mean_l1_deg < 1.0 and centres < 3.0, np.array([found.mean_l1_deg, centres]))


def repair(capture: Path, model: Path, work: Path, counts: Counter[str]) -> list[str]:
    database = capture / "database.db"
    mapper_seconds = run_mapper(database, work / "fresh")
    start = time.process_time()
    report = roba_colmap.refine(
        input_path=model, database_path=database, output_path=work / "refined", options=_OPTIONS
    )
    ratio = (time.process_time() - start) / mapper_seconds
    given, refined, fresh = (
        score(each, capture) for each in (model, work / "refined", work / "fresh/0")
    )
    if given.is_right:
        worse = refined.errors + _FLOORS > _WORSE_RATIO * (given.errors + _FLOORS)
        counts.update(
            {"Right": 1, "Rotations worse": int(worse[0]), "Centres worse": int(worse[1])}
        )
    elif judge(work / "fresh", capture / "reference").outcome is Outcome.RIGHT:
        is_flagged = not (refined.is_right or report.is_sound)
        counts.update({"Wrong, but mappable": 1, "Repaired": int(refined.is_right)})
        counts["Flagged"] += is_flagged
    return [
        str(given),
        str(refined),
        str(fresh),
        "yes" if report.is_sound else "no",
        f"{ratio:.1f}",
    ]


def colmap_on_cleaned(capture: Path, work: Path) -> str:
    cleaned = work / "cleaned.db"
    run_mapper(capture / "database.db", work / "fresh", output_database_path=cleaned)
    (work / "colmap").mkdir()
    run = run_colmap("global", cleaned, work / "colmap", Setup("", 1, 0.0))
    return run["failure"] or str(score(work / "colmap/0", capture))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("captures", type=Path, nargs="+", metavar="CAPTURE")
    parser.add_argument(
        "--model",
        default="{capture}/global/0",
        help="the model to repair, with {capture} for that folder and {name} for its name",
    )
    parser.add_argument(
        "--cleaned", action="store_true", help="run COLMAP's global mapper on our database instead"
    )
    arguments = parser.parse_args()
    logging.getLogger("roba_colmap").setLevel(logging.ERROR)
    rows = []
    counts: Counter[str] = Counter()
    for capture in arguments.captures:
        model = Path(arguments.model.format(capture=capture, name=capture.name))
        with tempfile.TemporaryDirectory() as work:
            try:
                if arguments.cleaned:
                    rows.append([capture.name, colmap_on_cleaned(capture, Path(work))])
                elif model.exists():
                    rows.append([capture.name, *repair(capture, model, Path(work), counts)])
            except roba_colmap.RobaError as error:
                print(f"{capture.name}: {error}")
    if arguments.cleaned:
        print_table(["Capture", "COLMAP's global mapper"], rows)
    else:
        print_table(["Capture", "Given", "refine", "mapper", "Sound", "Time over mapper's"], rows)
        print_table(list(counts), [list(map(str, counts.values()))])


if __name__ == "__main__":
    main()
