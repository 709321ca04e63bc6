"""Kill runs while they write, and run pairs at once. The folder must hold one run, whole.

DATABASE needs several components. Two runs with different results keep replacing each other in one
folder. Each is forked from this process, and waits just before it writes. Linux or macOS.
"""

import argparse
import json
import logging
import multiprocessing
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import roba_colmap
from roba_colmap.api import files as pipeline
from roba_colmap.io.folders import was_interrupted
from roba_colmap.io.model_folder import MODEL_FILES, holds_model

# The second also changes the format, so files come and go.
RUNS = {"robust": "BIN", "lm": "TXT"}
FORK = multiprocessing.get_context("fork")


def run(database: Path, output: Path, method: str, barrier=None) -> None:
    if barrier:
        laid_out = pipeline.laid_out
        pipeline.laid_out = lambda *arguments: (barrier.wait(), laid_out(*arguments))[1]
    roba_colmap.refine(
        database_path=database,
        output_path=output,
        output_type=RUNS[method],
        options=roba_colmap.Options(method=method, num_threads=1),
    )


def content(output: Path) -> tuple[str, dict[Path, bytes]]:
    """The report's method, and every model that a reader would find."""
    files = {
        (folder / name).relative_to(output): (folder / name).read_bytes()
        for folder in (output, *output.iterdir())
        for name in MODEL_FILES
        if holds_model(folder) and (folder / name).exists()
    }
    return json.loads((output / "report.json").read_text())["method"], files


def start(database: Path, output: Path, methods: list[str]) -> list:
    """Return once all are about to write."""
    barrier = FORK.Barrier(len(methods) + 1)
    processes = [FORK.Process(target=run, args=(database, output, m, barrier)) for m in methods]
    for process in processes:
        process.start()
    barrier.wait(timeout=600)
    return processes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("database", type=Path, metavar="DATABASE")
    parser.add_argument("--num_kills", type=int, default=200)
    parser.add_argument("--num_pairs", type=int, default=50)
    arguments = parser.parse_args()
    database = arguments.database
    rng = random.Random(0)
    tally = Counter()
    logging.disable()

    with tempfile.TemporaryDirectory() as temporary:
        output = Path(temporary, "out")
        expected = {}
        for method in RUNS:
            run(database, Path(temporary, method), method)
            expected[method] = content(Path(temporary, method))[1]
        run(database, output, "lm")

        def verdict() -> str:
            method, files = content(output)
            return method if files == expected[method] else "MIXED"

        (process,) = start(database, output, ["robust"])
        began = time.perf_counter()
        process.join()
        duration_s = time.perf_counter() - began
        for _ in range(arguments.num_kills):
            old = content(output)[0]
            (process,) = start(database, output, [next(m for m in RUNS if m != old)])
            time.sleep(rng.uniform(0, duration_s))
            process.kill()
            process.join()
            state = {old: "the old run", "MIXED": "MIXED"}.get(verdict(), "the new run")
            tally[f"kills that left {state}"] += 1
            tally["kills that left a hidden folder"] += was_interrupted(output)
        for _ in range(arguments.num_pairs):
            processes = start(database, output, rng.sample(list(RUNS), 2))
            for process in processes:
                process.join()
            failed = any(process.exitcode for process in processes) or was_interrupted(output)
            tally[f"pairs that left {'MIXED' if failed else verdict()}"] += 1

    for outcome, count in sorted(tally.items()):
        print(f"{count:5} {outcome}")
    sys.exit(any("MIXED" in outcome for outcome in tally))


if __name__ == "__main__":
    main()
