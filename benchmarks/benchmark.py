"""Time roba-colmap and COLMAP side by side, as whole processes, from a database onwards.

We run to rotations, the default job and, if asked, the mapper. COLMAP runs to rotations and, if
asked, its whole global mapper. The synthetic databases are written into WORK, and reused from
there. Linux or macOS.
"""

import argparse
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

# Images, pairs, keypoints of each image, whether it is a video, and whether COLMAP runs too.
CASES = {
    "alamo": (577, 96_653, 2000, False, True),
    "trafalgar": (5057, 663_755, 2000, False, True),
    "tenth-of-images": (506, 66_376, 2000, False, False),
    "trafalgar-tenth": (5057, 66_376, 2000, False, True),
    "video": (20_000, 200_000, 1000, True, False),
    "tenth-of-video": (2000, 20_000, 1000, True, False),
    "city": (50_000, 2_000_000, 2000, False, False),
}
USUAL_CASES = ["alamo", "trafalgar", "tenth-of-images"]
RATIOS = [(job, f"checkout {job}") for job in ("rotations", "default", "mapper")]
RATIOS += [("mapper", "COLMAP mapper")]
RATIOS += [(ours, "COLMAP") for ours in ("rotations", "default", "mapper")]
# Two cases, and what the first has ten times as many of.
TENFOLD = [
    ("trafalgar", "tenth-of-images", "images"),
    ("trafalgar", "trafalgar-tenth", "pairs"),
    ("video", "tenth-of-video", "frames"),
]

COLMAP_PROGRAM = """
import sys, pycolmap
options = pycolmap.GlobalPipelineOptions(random_seed=0)
options.mapper.skip_track_establishment = options.mapper.skip_global_positioning = True
options.mapper.skip_bundle_adjustment = options.mapper.skip_retriangulation = True
models = pycolmap.ReconstructionManager()
pycolmap.GlobalPipeline(options, pycolmap.Database.open(sys.argv[1]), models).run()
print("averaged", flush=True)
models.get(0).write(sys.argv[2])
"""
COLMAP_MAPPER = Path(__file__).with_name("colmap_mapper.py")


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    finished: bool  # Otherwise it was stopped, and both figures would have grown.

    def __str__(self) -> str:
        return f"{self.seconds:7.1f} s {self.gigabytes:6.2f} GB"

    def over(self, other: "Cost") -> str:
        bound = "" if other.finished else "at most "
        return (
            f"{bound}{self.seconds / other.seconds:.3g} times the time, "
            f"{bound}{self.gigabytes / other.gigabytes:.2g} times the memory"
        )


def measure(
    *arguments: object,
    until: str = "",
    limit_s: int = 0,
    cwd: Path | None = None,
    **environment: str,
) -> Cost:
    """Run Python. The clock stops when it exits, prints the line `until`, or reaches a limit."""
    start = time.perf_counter()
    stop = None
    with tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, *map(str, arguments)]
        process = subprocess.Popen(
            command,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            cwd=cwd,
            env=os.environ | environment,
            preexec_fn=partial(signal.alarm, limit_s) if limit_s else None,
        )
        for line in process.stdout:
            stop = time.perf_counter() if until and line.strip() == until else stop
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = (stop or time.perf_counter()) - start
        if process.returncode not in (0, signal.SIGALRM):
            log.seek(0)
            sys.exit(log.read())
    gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return Cost(seconds, gigabytes, finished=process.returncode == 0)


def write_case(name: str, folder: Path, wrong_focal: bool) -> None:
    """Runs in a process of its own, since a child's peak memory starts from its parent's."""
    import numpy as np
    import pycolmap

    from benchmarks.captures.large import Size, simulate_large
    from roba_colmap.io.simulated import write_database, write_truth

    scene = simulate_large(Size(*CASES[name][:4]))
    if wrong_focal:
        cameras = [pycolmap.Camera(camera.todict()) for camera in scene.cameras]
        for camera in cameras:
            camera.focal_length *= np.random.default_rng(camera.camera_id).uniform(0.95, 1.05)
        scene = replace(scene, cameras=cameras)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    write_database(folder / "database.db", scene)
    write_truth(folder / "reference", scene)


def describe(model: Path, reference: Path) -> str:
    """Its errors and, if it is ours, the time of each stage."""
    if (model / "0").exists():
        model /= "0"
    paths = "--input_path1", model, "--input_path2", reference, "--output_path", model
    measure("-m", "roba_colmap", "compare", *paths)
    errors = json.loads((model / "comparison.json").read_text())
    parts = [f"{errors['mean_l1_deg']:.4f} deg"]
    if positions := errors["positions"]:
        parts.append(f"centres {positions['median'] / positions['spread']:.3%}")
    if (model / "report.json").exists():
        stages = json.loads((model / "report.json").read_text())["seconds"]
        parts += [f"{stage} {seconds:.1f} s" for stage, seconds in stages.items()]
    return ", ".join(parts)


def run_case(name: str, work: Path, arguments: argparse.Namespace) -> Cost:
    folder = work / f"roba-benchmark-{name}{'-wrong-focal' * arguments.wrong_focal}"
    database = folder / "database.db"
    reference = folder / "reference"
    if not reference.exists():
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(write_case, name, folder, arguments.wrong_focal).result()
    num_images, num_pairs, *_, with_colmap = CASES[name]
    print(f"\n{name}: {num_images} images, {num_pairs} pairs")
    with database.open("rb") as file:  # Otherwise only the first side would wait for the disk.
        while file.read(2**24):
            pass

    with tempfile.TemporaryDirectory(dir=work) as temporary:
        output = Path(temporary, "out")
        default = (
            "-m",
            "roba_colmap",
            "refine",
            "--database_path",
            database,
            "--output_path",
            output,
        )
        rotations = *default, "--stop_after", "rotations"
        runs = {"rotations": partial(measure, *rotations), "default": partial(measure, *default)}
        if num_images > 10_000:  # One run is long enough, and it times its stages.
            del runs["rotations"]
        if arguments.mapper:
            runs["mapper"] = partial(measure, *default, "--stop_after", "bundle_adjustment")
        # An earlier release may not fit into memory on the largest cases.
        for job in list(runs) if arguments.against and num_images <= 10_000 else ():
            runs[f"checkout {job}"] = partial(runs[job], cwd=arguments.against)
        copy = Path(temporary, "database.db")  # COLMAP writes to it.
        if with_colmap and not arguments.skip_colmap:
            shutil.copyfile(database, copy)
            runs["COLMAP"] = partial(measure, "-c", COLMAP_PROGRAM, copy, output, until="averaged")
        if limit_s := arguments.colmap_mapper:
            shutil.copyfile(database, copy)
            runs["COLMAP mapper"] = partial(
                measure, COLMAP_MAPPER, "global", copy, output, limit_s=limit_s
            )

        costs: dict[str, Cost] = {}
        for _ in range(arguments.repeat):  # In turns, so that a slow minute hits every side.
            for label, run in runs.items():
                shutil.rmtree(output, ignore_errors=True)
                output.mkdir()
                cost = run()
                costs[label] = min(cost, costs.get(label, cost))
                result = describe(output, reference) if cost.finished else "stopped at the limit"
                print(f"  {label:<20}{cost} {result}", flush=True)
        for ours, peer in RATIOS:
            if {ours, peer} <= costs.keys():
                print(f"  {ours} over {peer}: {costs[ours].over(costs[peer])}")
        if name == "alamo":
            for label in [label for label in costs if not label.startswith("COLMAP")]:
                cold = runs[label](NUMBA_CACHE_DIR=str(Path(temporary, f"cache of {label}")))
                extra = cold.seconds - costs[label].seconds
                print(f"  a first {label} run, compiling, takes {extra:.1f} s more")
    return costs.get("mapper", costs["default"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, metavar="WORK")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=USUAL_CASES)
    parser.add_argument(
        "--repeat", type=int, default=2, help="each side's fastest run counts (default: 2)"
    )
    parser.add_argument(
        "--wrong_focal", action="store_true", help="store focal lengths up to 5 %% off"
    )
    parser.add_argument("--mapper", action="store_true", help="also run with bundle adjustment")
    parser.add_argument(
        "--colmap_mapper", type=int, metavar="SECONDS", help="also run it, for at most this long"
    )
    parser.add_argument("--skip_colmap", action="store_true")
    parser.add_argument("--against", type=Path, help="another checkout, to time its jobs too")
    arguments = parser.parse_args()
    for checkout in {None, arguments.against}:
        measure("-m", "roba_colmap", "compile", cwd=checkout)
    print(f"--help takes {measure('-m', 'roba_colmap', '--help').seconds:.2f} s")
    costs = {name: run_case(name, arguments.work.resolve(), arguments) for name in arguments.cases}
    for larger, smaller, what in TENFOLD:
        if {larger, smaller} <= costs.keys():
            print(f"\nTen times the {what}: {costs[larger].over(costs[smaller])}")


if __name__ == "__main__":
    main()
