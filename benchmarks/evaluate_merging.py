"""Print how two halves of a scene, once merged, compare with a run on all of its images.

Each SCENE holds a `database.db` and a `reference` model; see `build_scene.py`. The figures are
multiples of those of that run.
"""

import argparse
import logging
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import roba_colmap
from benchmarks.evaluate_adding import errors
from benchmarks.mapper_runs import centres_by_name, run_mapper
from benchmarks.tables import print_table

_NUM_SHARED = 3


def evaluate(scene: Path, work: Path) -> Iterator[list[str]]:
    database = scene / "database.db"
    seconds = run_mapper(database, work / "all")
    whole = errors(work / "all/0", scene / "reference")
    names = sorted(centres_by_name(work / "all/0"))
    middle = len(names) // 2
    for label, num_shared in (("The database", 0), ("Shared images", _NUM_SHARED)):
        for half, chosen in (("a", names[: middle + num_shared]), ("b", names[middle:])):
            (work / "list.txt").write_text("\n".join(chosen))
            run_mapper(database, work / half, image_list_path=work / "list.txt")
        start = time.process_time()
        report = roba_colmap.merge(
            input_path=[work / "a", work / "b"],
            database_path=None if num_shared else database,
            output_path=work / label,
            options=roba_colmap.Options(num_threads=1, progress=False),
        )
        ratio = (time.process_time() - start) / seconds
        ratios = *errors(work / label / "0", scene / "reference") / whole, ratio
        count = f"{report.models[0].num_images} of {len(names)}"
        yield [scene.name, label, count, *(f"{each:.2f}" for each in ratios)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path, nargs="+", metavar="SCENE")
    logging.getLogger("roba_colmap").setLevel(logging.ERROR)
    rows = []
    for scene in parser.parse_args().scenes:
        with tempfile.TemporaryDirectory() as work:
            rows += evaluate(scene, Path(work))
    print_table(["Scene", "Joined by", "Images", "Rotations", "Centres", "Time"], rows)


if __name__ == "__main__":
    main()
