"""Halve and double each of the solver's tuning constants, and print the scenes that then change.

Each sub-folder of a SCENES folder holds a `database.db` and a `reference` model. Few changes have
any effect, so several are tried at once, and are only told apart on the scenes that react. A
constant that kernels use costs a compilation for each trial.
"""

import argparse
import logging
import math
import os
import re
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import roba_colmap
from roba_colmap.solver import tuning

Change = tuple[str, float]  # A constant's name, and its factor.

# A scene reacts if its verdict changes, or one of its errors by this ratio and this much.
MIN_RATIO = 1.5
MIN_CHANGE_DEG = 0.02
MIN_CHANGE_PERCENT = 0.2
CHANGES_PER_TRIAL = 12


class Result(NamedTuple):
    verdict: str
    error_deg: float
    centre_error_percent: float
    constants: frozenset[str]  # Those that the run has read.

    def __str__(self) -> str:
        return f"{self.verdict} {self.error_deg:.3f}° {self.centre_error_percent:.2f} %"

    def differs_from(self, other: "Result") -> bool:
        if self.verdict != "right" or other.verdict != "right":  # Wrong results change at random.
            return self.verdict != other.verdict
        return _differ(self.error_deg, other.error_deg, MIN_CHANGE_DEG) or _differ(
            self.centre_error_percent, other.centre_error_percent, MIN_CHANGE_PERCENT
        )


Results = dict[Path, Result]


def _differ(first: float, second: float, min_change: float) -> bool:
    low, high = sorted((first, second))
    return high > max(MIN_RATIO * low, low + min_change)


class RecordingModule(ModuleType):
    names_read: set[str] = set()  # noqa: RUF012, as there is only one.

    def __getattribute__(self, name: str) -> Any:
        RecordingModule.names_read.add(name)
        return super().__getattribute__(name)


def scaled(value: Any, factor: float) -> Any:
    if isinstance(value, tuple):
        return tuple(factor * item for item in value)
    return max(round(factor * value), 1) if isinstance(value, int) else factor * value


def measure(changes: list[Change], scenes: list[Path]) -> Results:
    """It needs a new process, as kernels and default arguments read the constants only once."""
    for name, factor in changes:
        setattr(tuning, name, scaled(getattr(tuning, name), factor))
    tuning.__class__ = RecordingModule
    from roba_colmap.api.mapper import run_mapper
    from roba_colmap.simulation.verdict import judge

    logging.getLogger("roba_colmap").setLevel(logging.ERROR)
    options = roba_colmap.Options(num_threads=1, progress=False)
    read_on_import = frozenset(RecordingModule.names_read)

    def result(scene: Path, output: Path) -> tuple[str, float, float]:
        paths = {"database_path": scene / "database.db", "output_path": output}
        try:
            run_mapper(**paths, stop_after="triangulation", options=options)
            verdict = judge(output, scene / "reference").outcome.name.lower()
            errors = roba_colmap.compare(output / "0", scene / "reference")
        except Exception:  # Some constants cannot be doubled, such as a share.
            return "failed", math.inf, math.inf
        centres = errors.positions
        return verdict, errors.mean_l1_deg, 100 * centres.mean / centres.spread if centres else 0.0

    results = {}
    for scene in scenes:
        RecordingModule.names_read = set(read_on_import)
        with tempfile.TemporaryDirectory() as output:
            found = result(scene, Path(output))
        results[scene] = Result(*found, frozenset(RecordingModule.names_read))
    return results


def run_with(changes: list[Change], scenes: list[Path]) -> Results:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, changes, scenes).result()


def effects(changes: list[Change], before: Results) -> Iterator[tuple[Change, Results]]:
    """The changes to which some scene reacts, each with the new results of those scenes."""
    names = {name for name, _ in changes}
    scenes = [scene for scene, result in before.items() if names & result.constants]
    after = run_with(changes, scenes) if scenes else {}
    after = {scene: each for scene, each in after.items() if each.differs_from(before[scene])}
    if after and len(changes) == 1:
        yield changes[0], after
    elif after:
        before = {scene: before[scene] for scene in after}
        yield from effects(changes[: len(changes) // 2], before)
        yield from effects(changes[len(changes) // 2 :], before)


def constants_by_kernel_use() -> list[str]:
    """Those that kernels use come last, so that the other trials need no compilation."""
    kernels = Path(tuning.__file__).with_name("kernels").glob("*.py")
    used = re.findall(r"tuning\.(\w+)", "".join(path.read_text("utf-8") for path in kernels))
    return sorted((name for name in vars(tuning) if name.isupper()), key=used.__contains__)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", metavar="SCENES")
    parser.add_argument("--constants", nargs="+", help="only these; by default all")
    parser.add_argument("--factors", type=float, nargs="+", default=(0.5, 2.0))
    arguments = parser.parse_args()
    databases = (path for folder in arguments.folders for path in folder.glob("*/database.db"))
    before = run_with([], sorted(p.parent for p in databases if p.with_name("reference").exists()))
    read = frozenset().union(*(result.constants for result in before.values()))
    names = arguments.constants or constants_by_kernel_use()
    print("No scene reads:", *(name for name in names if name not in read), flush=True)
    names = [name for name in names if name in read]

    def try_together(changes: list[Change]) -> None:
        for (name, factor), after in effects(changes, before):
            lines = (f"  {scene.name}: {before[scene]} to {each}" for scene, each in after.items())
            print("\n".join([f"{name} x {factor}", *lines]), flush=True)

    trials = [
        [(name, factor) for name in names[first : first + CHANGES_PER_TRIAL]]
        for first in range(0, len(names), CHANGES_PER_TRIAL)
        for factor in arguments.factors
    ]
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        list(threads.map(try_together, trials))


if __name__ == "__main__":
    main()
