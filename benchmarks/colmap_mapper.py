"""Run one of COLMAP's mappers on a database, for other scripts to start and time out.

COLMAP writes to DATABASE, so give a copy. OUTPUT gets the numbered models, and the
mapper's processor time in `seconds.txt`, and that on the clock in `wall_seconds.txt`.
At the time limit, SIGPROF ends the process.
"""

import argparse
import signal
import time
from contextlib import closing
from pathlib import Path

import pycolmap


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mapper", choices=["global", "incremental"])
    parser.add_argument("database", type=Path, metavar="DATABASE")
    parser.add_argument("output", type=Path, metavar="OUTPUT", help="an empty folder")
    parser.add_argument("--num_threads", type=int, default=-1)
    parser.add_argument("--time_limit", type=float, default=0.0, help="in processor seconds")
    arguments = parser.parse_args()
    output = arguments.output
    pycolmap.logging.minloglevel = int(pycolmap.logging.FATAL)
    copy = arguments.database
    with closing(pycolmap.Database.open(copy)) as database:
        guessed = not all(camera.has_prior_focal_length for camera in database.read_all_cameras())
    options = {"random_seed": 0, "num_threads": arguments.num_threads}
    signal.setitimer(signal.ITIMER_PROF, arguments.time_limit)
    start, wall_start = time.process_time(), time.perf_counter()
    if arguments.mapper == "incremental":
        pycolmap.incremental_mapping(copy, output, output, options | {"extract_colors": False})
    else:
        if guessed:
            pycolmap.calibrate_view_graph(copy, {"random_seed": 0})
        pycolmap.global_mapping(copy, output, output, options)
    signal.setitimer(signal.ITIMER_PROF, 0)
    (output / "seconds.txt").write_text(str(time.process_time() - start))
    (output / "wall_seconds.txt").write_text(str(time.perf_counter() - wall_start))


if __name__ == "__main__":
    main()
