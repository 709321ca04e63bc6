"""Time `mapper` and `refine` on real scenes, beside COLMAP's global mapper and another checkout.

Each SCENE holds a `database.db` and a `reference` model. Each run is a process of its own, with
cached kernels, and includes verification and writing. Its time is given without and with Python's
start and the imports.
"""

import argparse
import math
import shutil
import statistics
import tempfile
from pathlib import Path
from typing import NamedTuple

import roba_colmap
from benchmarks.benchmark import COLMAP_MAPPER, measure

COLMAP = "COLMAP mapper"
# It runs in any release. Fetching the function imports what that needs.
PROGRAM = """
import sys, time, roba_colmap
run = getattr(roba_colmap, sys.argv[1])
start = time.perf_counter()
run(database_path=sys.argv[2], output_path=sys.argv[3])
open(sys.argv[3] + "/wall_seconds.txt", "w").write(str(time.perf_counter() - start))
"""


class Run(NamedTuple):
    seconds: float
    process_seconds: float
    error_deg: float


def finish(output: Path, reference: Path, process_seconds: float) -> Run:
    model = output / "0" if (output / "0").exists() else output
    try:
        error_deg = roba_colmap.compare(model, reference).mean_l1_deg
    except roba_colmap.RobaError as error:  # COLMAP can write a negative focal length.
        print(error)
        error_deg = math.nan
    return Run(float((output / "wall_seconds.txt").read_text()), process_seconds, error_deg)


def run_scene(scene: Path, checkouts: dict[str, Path | None], repeat: int) -> dict[str, Run]:
    runs: dict[str, Run] = {}
    with tempfile.TemporaryDirectory() as work:
        copy = shutil.copyfile(scene / "database.db", Path(work, "copy.db"))  # COLMAP writes to it.
        output = Path(work, "out")
        output.mkdir()
        cost = measure(COLMAP_MAPPER, "global", copy, output)
        runs[COLMAP] = finish(output, scene / "reference", cost.seconds)
        for _ in range(repeat):
            for prefix, checkout in checkouts.items():
                for command in ("mapper", "refine"):
                    shutil.rmtree(output)
                    arguments = command, scene / "database.db", output
                    cost = measure("-c", PROGRAM, *arguments, cwd=checkout)
                    run = finish(output, scene / "reference", cost.seconds)
                    runs[prefix + command] = min(run, runs.get(prefix + command, run))
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path, nargs="+", metavar="SCENE")
    parser.add_argument("--against", type=Path, help="another checkout, to time it too")
    parser.add_argument("--repeat", type=int, default=1, help="our fastest run counts")
    arguments = parser.parse_args()
    checkouts = {"": None} | ({"checkout ": arguments.against} if arguments.against else {})
    for checkout in checkouts.values():
        measure("-m", "roba_colmap", "compile", cwd=checkout)

    scenes = []
    for scene in arguments.scenes:
        scenes.append(runs := run_scene(scene.resolve(), checkouts, arguments.repeat))
        print(f"\n{scene.name}")
        for label, run in runs.items():
            times = f"{run.seconds:7.2f} s, process {run.process_seconds:7.2f} s"
            print(f"  {label:<16}{times}, {run.error_deg:.3f} deg", flush=True)
    print(f"\nOver the {COLMAP}'s, in the geometric mean:")
    for label in list(scenes[0])[1:]:
        ratios = [
            [a / b for a, b in zip(runs[label], runs[COLMAP], strict=True)] for runs in scenes
        ]
        time, process, error = map(statistics.geometric_mean, zip(*ratios, strict=True))
        print(f"  {label:<16}time {time:.3f}, process {process:.3f}, error {error:.2f}")


if __name__ == "__main__":
    main()
