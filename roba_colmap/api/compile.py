"""Fill the compile cache, by running small jobs that reach every kernel.

numba compiles a kernel for the types of its arguments, and only its real callers know those.
"""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import OutputError
from ..io.database import read_database
from ..io.paper_simulation import Setting, simulate
from ..io.simulated import write_database
from ..io.source import Source
from ..kernels.cache import obstacle, stored_kernels
from ..kernels.compiled import all_caches
from ..options import Method, Options
from ..pipeline.job import running
from ..pipeline.view_graph_step import view_graph_of
from ..pipeline.warm_up import warm_up_large_problem
from ..structure.tracks import TRACK_BUDGET, Tracks
from ..support.messages import held_warnings, listing, warn
from .refine import refine

_SETTING = Setting(num_views=12)
_PAPER_METHODS: tuple[Method, ...] = ("lm", "adam")


def compile_kernels(options: Options) -> str:
    """Return the text to show."""
    caches = all_caches()
    if caches.keys() - stored_kernels() and (reason := obstacle()):
        raise OutputError(f"{reason}; let NUMBA_CACHE_DIR name another folder")
    with tempfile.TemporaryDirectory(prefix="roba-colmap-") as folder, held_warnings():
        _run_jobs(Path(folder), options)  # Its warnings are about a scene that the user never sees.
    for cache in caches.values():
        if cache.failure:
            raise OutputError(cache.failure)
    if not any(cache.files for cache in caches.values()):
        raise OutputError("this version of numba does not let the kernels be stored")
    if missed := [name for name, cache in caches.items() if not cache.files]:
        warn(f"these kernels are not stored, so a later run may compile: {listing(missed)}")
    folders = sorted({str(path.parent) for cache in caches.values() for path in cache.files})
    return f"{len(caches) - len(missed)} kernels are ready in {' and '.join(folders)}"


def _run_jobs(folder: Path, options: Options) -> None:
    """A new kernel that none of these reaches needs another job here."""
    database = folder / "database.db"
    model = folder / "model"
    write_database(database, simulate(_SETTING, seed=0))
    calibrating = replace(options, refine_intrinsics=True)
    refine(
        database_path=database,
        output_path=model,
        stop_after="bundle_adjustment",
        options=calibrating,
    )
    refine(input_path=model, output_path=folder / "refined", options=options)
    for method in _PAPER_METHODS:
        brief = replace(options, method=method, max_num_iterations=2)
        refine(input_path=model, output_path=folder / method, options=brief)
    with running(options):
        _take_rare_steps(database)


def _take_rare_steps(database: Path) -> None:
    """Those that only a large or a flawed scene needs."""
    model, matches = read_database(database, Options().min_num_matches)
    graph = view_graph_of(Source.of(model, matches, database))
    graph.without_keypoints(np.ones(len(graph.bearings), bool))
    warm_up_large_problem()
    observations = np.arange(2 * TRACK_BUDGET)
    Tracks.of(np.full(TRACK_BUDGET, 2), observations % 2, observations).sample(num_views=2)
