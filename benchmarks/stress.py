"""Count how often each mapper is right, and how often silently wrong, on kinds of hard captures.

It also counts the wrong and the right images that our verdicts name: those of `mapper` in our
models, and those of `check` in COLMAP's.

Each sub-folder of SCENES holds a `database.db` and a `reference` model; see `build_scene.py`.
Captures are made once, into WORK/KIND-SCENE-SEED, and COLMAP's models are kept beside them.
After a change to the makers, start with an empty WORK. Times are processor times, so other
work on the machine hardly changes them.
"""

import argparse
import json
import logging
import os
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import traceback
import warnings
import zlib
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pycolmap
from tqdm import tqdm

import roba_colmap
from benchmarks.captures.capture import Capture
from benchmarks.captures.capture_files import read_capture, write_capture
from benchmarks.captures.judge import Outcome, Verdict, count_images, judge
from benchmarks.captures.kinds import KINDS, Recipe, make_capture, recipes
from benchmarks.tables import print_table

MAPPERS = {"ours": "Ours", "global": "COLMAP, global", "incremental": "COLMAP, incremental"}


class Case(NamedTuple):
    kind: str
    folder: Path
    fill: Callable[[Path], None]  # Writes the capture into an empty folder.


class Result(NamedTuple):
    verdict: Verdict
    seconds: float | None  # None unless the mapper wrote a model.
    images: Counter[str] | None = None  # From `count_images`, if our verdicts were given.
    check_seconds: float | None = None


class Setup(NamedTuple):
    version: str  # Of pycolmap.
    num_threads: int
    time_limit: float  # In seconds.


def capture_folders(parent: Path) -> list[Path]:
    databases = sorted(parent.glob("*/database.db"))
    return [path.parent for path in databases if path.with_name("reference").is_dir()]


def write_recipe(recipe: Recipe, scenes: dict[str, Capture], folder: Path) -> None:
    write_capture(folder, make_capture(recipe, scenes))
    (folder / "recipe.json").write_text(json.dumps(vars(recipe)) + "\n")


def copy_case(source: Path, folder: Path) -> None:
    (folder / "reference").mkdir()
    for path in (*source.glob("database.db*"), *source.glob("reference/*.*")):
        shutil.copyfile(path, folder / path.relative_to(source))


def ready_made(source: Path, work: Path) -> Case:
    """Its folder in WORK has a checksum in its name, so that namesakes do not share results."""
    name = source.resolve().name
    checksum = zlib.crc32((source / "database.db").read_bytes())
    return Case(f"case {name}", work / f"case-{name}-{checksum:08x}", partial(copy_case, source))


def make_once(case: Case) -> None:
    """In one step, so that an interrupted run leaves no half of a capture."""
    if not case.folder.exists():
        case.folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=case.folder.parent) as scratch:
            new = Path(scratch, "capture")
            new.mkdir()
            case.fill(new)
            new.rename(case.folder)


def processor_seconds() -> float:
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


def run_ours(folder: Path, num_threads: int) -> Result:
    options = roba_colmap.Options(progress=False, num_threads=num_threads)
    with tempfile.TemporaryDirectory() as output:
        start = processor_seconds()
        try:
            report = roba_colmap.mapper(
                database_path=folder / "database.db", output_path=output, options=options
            )
        except roba_colmap.RobaError as error:
            return Result(Verdict(Outcome.FLAGGED, f"refused: {error}"), None)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            reason = f"{error!r} at {Path(place.filename).name}:{place.lineno}"
            return Result(Verdict(Outcome.CRASHED, reason), None)
        seconds = processor_seconds() - start
        named = {image.name for image in report.images if image.doubtful}
        judged = Path(output), folder / "reference"
        return Result(judge(*judged), seconds, count_images(*judged, named))


def checked(output: Path, folder: Path, seconds: float, num_threads: int) -> Result:
    """Of COLMAP's models."""
    judged = output, folder / "reference"
    try:
        verdict = judge(*judged)
    except roba_colmap.RobaError as error:  # Such as for a negative focal length.
        return Result(Verdict(Outcome.SILENTLY_WRONG, str(error)), seconds)
    if not (output / "0").exists():
        return Result(verdict, None)
    options = roba_colmap.Options(progress=False, num_threads=num_threads)
    start = processor_seconds()
    try:
        check = roba_colmap.check(output, database_path=folder / "database.db", options=options)
    except roba_colmap.RobaError as error:
        tqdm.write(f"check refuses {output}: {error}", sys.stderr)
        return Result(verdict, seconds)
    check_seconds = processor_seconds() - start
    named = {image.name for image in check.images if image.verdict != "confirmed"}
    return Result(verdict, seconds, count_images(*judged, named), check_seconds)


def run_colmap(mapper: str, database: Path, output: Path, setup: Setup) -> dict:
    """What is to be kept about the run. Its `failure` is None, or names an outcome."""
    script = Path(__file__).with_name("colmap_mapper.py")
    flags = f"--num_threads={setup.num_threads}", f"--time_limit={setup.time_limit}"
    command = sys.executable, script, mapper, database, output, *flags
    child = subprocess.run(command, capture_output=True)
    if child.returncode == -signal.SIGPROF:
        return {"failure": Outcome.TIMED_OUT.name, "reason": f"after {setup.time_limit:g} s"}
    if child.returncode:
        reason = f"exit {child.returncode}: {child.stderr.decode(errors='replace')[-300:]}"
        return {"failure": Outcome.CRASHED.name, "reason": reason}
    return {"failure": None, "seconds": float((output / "seconds.txt").read_text())}


def still_holds(run: dict, setup: Setup) -> bool:
    """Not with another version or number of threads, nor with the time that the run lacked."""
    then = Setup(**run["setup"])
    lacked_time = run["failure"] == Outcome.TIMED_OUT.name and then.time_limit < setup.time_limit
    return not lacked_time and then._replace(time_limit=setup.time_limit) == setup


def cached_colmap(mapper: str, folder: Path, setup: Setup) -> Result:
    """The models are kept and not the verdict, so that a changed judge needs no new run."""
    output = folder / mapper
    record = output / "run.json"
    if not (record.exists() and still_holds(json.loads(record.read_text()), setup)):
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            database = shutil.copyfile(folder / "database.db", Path(scratch, "database.db"))
            new = Path(scratch, mapper)
            new.mkdir()
            run = run_colmap(mapper, database, new, setup) | {"setup": setup._asdict()}
            (new / record.name).write_text(json.dumps(run) + "\n")
            if output.exists():
                shutil.rmtree(output)
            new.rename(output)
    run = json.loads(record.read_text())
    if run["failure"]:
        return Result(Verdict(Outcome[run["failure"]], run["reason"]), None)
    return checked(output, folder, run["seconds"], setup.num_threads)


def print_counts(cases: list[Case], results: list[Result]) -> None:
    counts: dict[str, Counter[Outcome]] = {}
    for case, result in zip(cases, results, strict=True):
        counts.setdefault(case.kind, Counter())[result.verdict.outcome] += 1
    counts["**Total**"] = sum(counts.values(), Counter())
    print_table(
        ["Kind", "Captures", *(outcome.value.capitalize() for outcome in Outcome)],
        [
            [kind, str(count.total()), *(str(count[outcome]) for outcome in Outcome)]
            for kind, count in counts.items()
        ],
    )


def print_images(results: dict[str, list[Result]]) -> None:
    rows = []
    for mapper, runs in results.items():
        counts = [run.images for run in runs if run.images is not None]
        total = sum(counts, Counter())
        shares = [
            f"{total[f'{state} named']} of {total[state]}"
            f" ({total[f'{state} named'] / max(total[state], 1):.1%})"
            for state in ("wrong", "right")
        ]
        num_silent = sum(count["wrong"] > 0 and not count["wrong named"] for count in counts)
        ratios = [run.check_seconds / run.seconds for run in runs if run.check_seconds]
        time = f"{statistics.geometric_mean(ratios):.3f}" if ratios else ""
        rows.append([MAPPERS[mapper], *shares, f"{num_silent} of {len(counts)}", time])
    print("Our verdicts on each mapper's images:\n")
    header = ["Wrong, named", "Right, named", "Captures with no wrong one named", "Time of check"]
    print_table(["Mapper", *header], rows)


def print_times(results: dict[str, list[Result]]) -> None:
    rows = []
    for mapper in (name for name in results if name != "ours"):
        ratios = [
            ours.seconds / theirs.seconds
            for ours, theirs in zip(results["ours"], results[mapper], strict=True)
            if ours.seconds and theirs.seconds
        ]
        if ratios:
            mean = statistics.geometric_mean(ratios)
            rows.append([MAPPERS[mapper], str(len(ratios)), f"{mean:.3f}"])
    if rows:
        print("Our processor time over theirs, where both wrote a model:\n")
        print_table(["Mapper", "Captures", "Geometric mean"], rows)


def print_failures(cases: list[Case], results: list[Result]) -> None:
    lines = [
        f"- {case.folder.name}: {verdict.outcome.value} ({verdict.reason})"
        for case, (verdict, *_) in zip(cases, results, strict=True)
        if verdict.outcome is not Outcome.RIGHT
    ]
    print("\n".join(["Ours, not right:\n", *lines]) if lines else "Ours are all right.")


def parse_cases() -> tuple[argparse.Namespace, list[Case]]:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("scenes", type=Path, metavar="SCENES")
    add("work", type=Path, metavar="WORK")
    add("--seeds", type=int, nargs="+", default=[0])
    add(
        "--kinds", nargs="*", choices=KINDS, default=list(KINDS), help="give none for --cases alone"
    )
    add("--mappers", nargs="+", choices=MAPPERS, default=list(MAPPERS))
    add(
        "--cases",
        type=Path,
        nargs="+",
        default=[],
        metavar="FOLDER",
        help="ready-made captures, or folders of them",
    )
    add("--make_only", action="store_true", help="make the captures, and run no mapper")
    add("--num_threads", type=int, default=1, help="for every mapper")
    add("--time_limit", type=float, default=120.0, help="in seconds, for each of COLMAP's runs")
    arguments = parser.parse_args()

    folders = capture_folders(arguments.scenes)
    if not folders:
        parser.error(f"no sub-folder of {arguments.scenes} holds a database.db and a reference")
    needs_scenes = any(KINDS[kind].num_scenes for kind in arguments.kinds)
    scenes = {folder.name: read_capture(folder) for folder in folders if needs_scenes}
    cases = [
        Case(kind, arguments.work / recipe.name, partial(write_recipe, recipe, scenes))
        for kind in dict.fromkeys(arguments.kinds)
        for seed in dict.fromkeys(arguments.seeds)
        for recipe in recipes(kind, seed, scenes)
    ]
    for path in arguments.cases:
        is_capture = (path / "database.db").is_file() and (path / "reference").is_dir()
        sources = [path] if is_capture else capture_folders(path)
        if not sources:
            parser.error(f"neither {path} nor a sub-folder holds a database.db and a reference")
        cases += [ready_made(source, arguments.work) for source in sources]
    if not cases:
        parser.error("no capture to run: no scene suits these kinds")
    return arguments, cases


def main() -> None:
    arguments, cases = parse_cases()
    logging.getLogger("roba_colmap").setLevel(logging.ERROR)
    warnings.simplefilter("error")  # So a run in which NumPy warns counts as crashed.
    for case in tqdm(cases, "Making", leave=False, disable=None):
        make_once(case)
    if arguments.make_only:
        print(f"{len(cases)} captures in {arguments.work}")
        return
    results = {}
    for mapper in dict.fromkeys(arguments.mappers):
        if mapper == "ours":
            run = partial(run_ours, num_threads=arguments.num_threads)
            run(cases[0].folder)  # So that no timed run loads the common kernels.
        else:
            setup = Setup(pycolmap.__version__, arguments.num_threads, arguments.time_limit)
            run = partial(cached_colmap, mapper, setup=setup)
        shown = tqdm(cases, MAPPERS[mapper], leave=False, disable=None)
        results[mapper] = [run(case.folder) for case in shown]
        print(f"{MAPPERS[mapper]}:\n")
        print_counts(cases, results[mapper])
    print_images(results)
    if "ours" in results:
        print_times(results)
        print_failures(cases, results["ours"])


if __name__ == "__main__":
    main()
