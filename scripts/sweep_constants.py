"""Halve and double each of the solver's tuning constants, and print the scenes that then change.

Each sub-folder of a SCENES folder holds a `database.db` and a `reference` model. Few changes have
any effect, so several are tried at once, and are only told apart on the scenes that react.
"""

import argparse
import json
import logging
import math
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import roba_colmap
from roba_colmap.solver import tuning

Change = tuple[str, float]  # A constant's name, and its factor.
Errors = dict[str, float]  # By scene, in degrees. They are infinite where a run failed.

# A scene reacts if its error changes by more than both of these.
MIN_RATIO = 1.25
MIN_CHANGE_DEG = 0.01
MAX_ERROR_DEG = 1.0  # A scene that is wrong anyway changes at random.
CHANGES_PER_TRIAL = 8
PACKAGE = Path(roba_colmap.__file__).parent


def error_deg(scene: str) -> float:
    with tempfile.TemporaryDirectory() as output:
        try:
            roba_colmap.refine(database_path=Path(scene, "database.db"), output_path=output)
            return roba_colmap.compare(output, Path(scene, "reference")).mean_l1_deg
        except Exception:  # Some constants cannot be doubled, such as a count of bits.
            return math.inf


def scaled_source(name: str, factor: float) -> str:
    value: Any = getattr(tuning, name)
    if isinstance(value, tuple):
        return f"{name} = tuple({factor} * item for item in {name})\n"
    if isinstance(value, int):
        return f"{name} = {max(round(factor * value), 1)}\n"
    return f"{name} = {factor} * {name}\n"


def run_with(changes: list[Change], scenes: list[str]) -> Errors:
    """Kernels and default arguments read the constants once, so a changed copy has to run."""
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(PACKAGE, Path(folder, PACKAGE.name))
        with (copy / "solver" / "tuning.py").open("a") as source:
            source.writelines(scaled_source(*change) for change in changes)
        command = sys.executable, __file__, "--measure", *scenes
        environment = os.environ | {"PYTHONPATH": folder}
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
    return dict.fromkeys(scenes, math.inf) if done.returncode else json.loads(done.stdout)


def reacts(before_deg: float, after_deg: float) -> bool:
    low, high = sorted((before_deg, after_deg))
    return high > max(MIN_RATIO * low, low + MIN_CHANGE_DEG)


def effects(changes: list[Change], before: Errors) -> Iterator[tuple[Change, Errors]]:
    """The changes to which some scene reacts, each with the new errors of those scenes."""
    after = run_with(changes, list(before))
    after = {scene: deg for scene, deg in after.items() if reacts(before[scene], deg)}
    if after and len(changes) == 1:
        yield changes[0], after
    elif after:
        before = {scene: before[scene] for scene in after}
        yield from effects(changes[: len(changes) // 2], before)
        yield from effects(changes[len(changes) // 2 :], before)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", metavar="SCENES")
    parser.add_argument("--constants", nargs="+", help="only these; by default all")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    logging.getLogger("roba_colmap").setLevel(logging.ERROR)
    if arguments.measure:
        print(json.dumps({str(scene): error_deg(str(scene)) for scene in arguments.folders}))
        return

    references = (path for folder in arguments.folders for path in folder.glob("*/reference"))
    before = run_with([], sorted(str(path.parent) for path in references))
    before = {scene: deg for scene, deg in before.items() if deg < MAX_ERROR_DEG}
    names = arguments.constants or [name for name in vars(tuning) if name.isupper()]
    for factor in (0.5, 2.0):
        for first in range(0, len(names), CHANGES_PER_TRIAL):
            changes = [(name, factor) for name in names[first : first + CHANGES_PER_TRIAL]]
            for (name, _), after in effects(changes, before):
                ratios = (
                    f"{Path(each).name} {deg / before[each]:.2f}" for each, deg in after.items()
                )
                print(f"{name} x {factor}: {', '.join(ratios)}", flush=True)


if __name__ == "__main__":
    main()
