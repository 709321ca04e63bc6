"""Feed damaged models, databases and pose files to the readers. Only a result or a `RobaError`
may come out.

Case number N of a kind is always the same, so `--first_case N --num_cases 1` repeats a finding.
Cases run in a forked process under a memory cap, so that crashes and hangs are caught too. Linux.
"""

import argparse
import itertools
import logging
import multiprocessing
import random
import resource
import shutil
import signal
import sqlite3
import struct
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

import pycolmap
from pose_samples import FORMATS, random_poses, write_poses

import roba_colmap
from roba_colmap.api.files import read
from roba_colmap.io.inputs import Inputs
from roba_colmap.pipeline.job import running

CASE_TIMEOUT_S = 30
NUMBERS = [0, 1, -1, 2, 7, 255, 2**31 - 1, 2**31, 2**32 - 1, 2**53, 2**63 - 1, -(2**63)]
REALS = [0.0, -1.0, 1e-320, 1e-9, 1e9, 1e29, 1e200, -1e308, float("inf"), float("nan")]
WORDS = ["", "#", "\n", ",", "é", "1e999", "0x10", "CAMERA", "IMU", "FOV", "EQUIRECTANGULAR"]


def write_samples(folder: Path) -> None:
    """A rig's database with gravity, its model in both formats, and a pose file of each format."""
    pycolmap.set_random_seed(0)
    options = pycolmap.SyntheticDatasetOptions(
        num_rigs=1, num_cameras_per_rig=2, num_frames_per_rig=3, num_points3D=30, prior_gravity=True
    )
    for name in ("binary", "text"):
        (folder / name).mkdir(parents=True)
    with closing(pycolmap.Database.open(folder / "database.db")) as database:
        model = pycolmap.synthesize_dataset(options, database)
    model.write_binary(folder / "binary")
    model.write_text(folder / "text")
    for format in FORMATS:
        write_poses(folder.with_name("poses") / format, format, random_poses(6))


def damage_bytes(rng: random.Random, data: bytes) -> bytes:
    start = rng.randint(0, min(len(data), rng.choice([64, 512, len(data)])))
    if rng.random() < 0.5:
        start -= start % 4
    junk = rng.choice(
        [
            rng.randbytes(rng.randint(1, 8)),
            struct.pack("<q", rng.choice(NUMBERS))[: rng.choice([4, 8])],
            struct.pack("<d", rng.choice(REALS)),
            struct.pack("<f", rng.choice([0.0, -1.0, 3e38, *REALS[-2:]])),
        ]
    )
    replaced = rng.choices([len(junk), 0, rng.randint(1, 99), len(data)], [20, 1, 1, 1])[0]
    return data[:start] + junk + data[start + replaced :]


def damage_text(rng: random.Random, data: bytes) -> bytes:
    lines = data.split(b"\n")
    row = rng.randrange(len(lines))
    kind = rng.random()
    if kind < 0.2:
        lines[row : row + 1] = rng.choice([[], [lines[row]] * 2, [rng.choice(lines)]])
    elif kind < 0.3:
        lines[row:] = []
    else:
        separator = b"," if lines[row].count(b",") > lines[row].count(b" ") else b" "
        words = lines[row].split(separator)
        column = rng.randrange(min(len(words), rng.choice([10, len(words)])))
        words[column] = str(rng.choice(NUMBERS + REALS + WORDS)).encode()
        lines[row] = separator.join(words)
    return b"\n".join(lines)


def damage_tables(rng: random.Random, path: Path) -> None:
    with suppress(sqlite3.Error, IndexError, ValueError), closing(sqlite3.connect(path)) as db, db:
        db.execute("PRAGMA synchronous = OFF")
        (table,) = rng.choice(
            db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        )
        column = rng.choice(db.execute(f"PRAGMA table_info({table})").fetchall())[1]
        row, value = rng.choice(db.execute(f"SELECT rowid, {column} FROM {table}").fetchall())
        if isinstance(value, bytes) and rng.random() < 0.8:
            value = damage_bytes(rng, value)
        else:
            value = rng.choice([None, b"", b"\xff" * 9, *NUMBERS, *REALS, *WORDS])
        statements = {
            f"UPDATE {table} SET {column} = ?1 WHERE rowid = {row}": 12,
            f"UPDATE {table} SET {column} = ?1": 3,
            f"DELETE FROM {table} WHERE rowid = {row}": 3,
            f"ALTER TABLE {table} DROP COLUMN {column}": 1,
            f"DROP TABLE {table}": 1,
        }
        (statement,) = rng.choices(list(statements), list(statements.values()))
        db.execute(statement, [value] if "?1" in statement else [])


def try_case(number: int, samples: Path, folder: Path, kind: str | None) -> str:
    """Without a `kind`, every other case is a pose file."""
    shutil.rmtree(folder, ignore_errors=True)
    is_poses = kind == "poses" if kind else number % 2
    try:
        (try_poses if is_poses else try_colmap)(random.Random(number), samples, folder)
    except roba_colmap.RobaError:
        return "refused"
    return "read"


def try_poses(rng: random.Random, samples: Path, folder: Path) -> None:
    """Through a whole comparison, since what is read must also be fit to measure."""
    format = rng.choice(list(FORMATS))
    clean = samples.with_name("poses") / format
    shutil.copytree(clean, folder)
    for _ in range(rng.randint(1, 3)):
        path = rng.choice(sorted(path for path in folder.rglob("*") if path.is_file()))
        damage = damage_text if rng.random() < 0.8 else damage_bytes
        path.write_bytes(damage(rng, path.read_bytes()))
    sides = rng.sample([folder / FORMATS[format].name, clean / FORMATS[format].name], 2)
    forced = rng.choice([None, None, format, rng.choice(list(FORMATS))])
    comparison = roba_colmap.compare(*sides, format1=forced, format2=forced)
    assert str(comparison) and comparison.to_json()


def try_colmap(rng: random.Random, samples: Path, folder: Path) -> None:
    shutil.copytree(samples, folder)
    database = folder / "database.db"
    model = folder / rng.choice(["binary", "text"])
    target = rng.choice([database, model])
    for _ in range(rng.randint(1, 3)):
        path = database if target == database else rng.choice(sorted(model.iterdir()))
        if path == database and rng.random() < 0.8:
            damage_tables(rng, path)
        elif path != database and rng.random() < 0.05:
            path.unlink()
        else:
            damage = damage_text if path.suffix == ".txt" and rng.random() < 0.9 else damage_bytes
            path.write_bytes(damage(rng, path.read_bytes()))
    inputs = [path if path == target or rng.random() < 0.5 else None for path in (database, model)]
    options = rng.choice([{}, {}, {"method": "colmap"}, {"use_gravity": inputs[0] is not None}])
    with running(roba_colmap.Options(num_threads=1, **options)) as job:
        read(Inputs(*inputs), job.options)


def work(cases: range, samples: Path, kind: str | None, gigabytes: float, pipe) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (int(gigabytes * 2**30),) * 2)
    warnings.simplefilter("error", RuntimeWarning)
    for number in cases:
        signal.alarm(CASE_TIMEOUT_S)
        try:
            pipe.send(try_case(number, samples, samples.with_name("case"), kind))
        except Exception:
            pipe.send(traceback.format_exc(limit=-3))


def outcomes(cases: range, samples: Path, kind: str | None, gigabytes: float):
    """Yield one for each case. After a crash or a hang, a new process takes over."""
    while cases:
        ours, theirs = multiprocessing.Pipe(duplex=False)
        worker = multiprocessing.get_context("fork").Process(
            target=work, args=(cases, samples, kind, gigabytes, theirs)
        )
        worker.start()
        theirs.close()
        try:
            while cases:
                cases = cases[1:]
                yield ours.recv()
        except EOFError:
            worker.join()
            yield "hang" if worker.exitcode == -signal.SIGALRM else f"crash {worker.exitcode}"
        finally:
            worker.kill()
            worker.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--first_case", type=int, default=0)
    parser.add_argument("--num_cases", type=int, default=10**9)
    parser.add_argument("--kind", choices=["colmap", "poses"], help="(default: both in turn)")
    parser.add_argument("--gigabytes", type=float, default=3, help="the cap on address space")
    arguments = parser.parse_args()
    logging.disable()
    cases = range(arguments.first_case, arguments.first_case + arguments.num_cases)
    tally = Counter()
    stop = time.monotonic() + arguments.seconds
    with tempfile.TemporaryDirectory() as temporary:
        write_samples(samples := Path(temporary, "samples"))
        with closing(outcomes(cases, samples, arguments.kind, arguments.gigabytes)) as results:
            for number, outcome in zip(itertools.count(cases.start), results):
                expected = outcome in ("read", "refused")
                tally[outcome if expected else "failed"] += 1
                if not expected:
                    print(f"Case {number}: {outcome}", flush=True)
                if time.monotonic() > stop:
                    break
    print(f"{tally['read']} read, {tally['refused']} refused, {tally['failed']} failed")
    sys.exit(tally["failed"] > 0)


if __name__ == "__main__":
    main()
