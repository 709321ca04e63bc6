"""The settings that hold while a job runs, and its clock. All are restored afterwards."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from ..colmap.log import colmap_log
from ..errors import OptionError
from ..options import Options, Stage
from ..solver.kernels.compiled import compiling
from ..support.messages import collect_warnings, logger
from ..support.progress import activity, bars_hidden, progress_bars
from ..support.threads import threads
from .compile_ahead import compiling_ahead

# What a terminal shows for a stage. Any other is shown by its name.
_LABELS = {
    "read": "Reading",
    "bearings": "Computing rays",
    "start": "Finding first rotations",
    "refine": "Refining rotations",
    "assess": "Estimating uncertainty",
    "advice": "Trying other intrinsics",
    "triangulate": "Finding positions and points",
    "color": "Reading photographs",
    "report": "Reporting",
    "write": "Writing",
}


@dataclass
class Job:
    options: Options
    warnings: list[str]
    seconds: dict[str, float] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)  # Fields of the report.

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        with activity(_LABELS.get(name, name.replace("_", " ").capitalize())):
            yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start


@cache  # Once in a process, however many calls compile something.
def _explain_delay() -> None:
    message = "compiling for this machine, which takes up to a minute; later runs skip this"
    with bars_hidden():
        logger.warning(message)


@contextmanager
def running(options: Options | None, stop_after: Stage | None = None) -> Iterator[Job]:
    """With the last stage of a whole job, its kernels are compiled ahead if need be."""
    options = Options() if options is None else options
    if not isinstance(options, Options):
        raise OptionError(f"options must be a roba_colmap.Options, not a {type(options).__name__}")
    with ExitStack() as stack:
        warnings = stack.enter_context(collect_warnings())
        stack.enter_context(colmap_log(options.verbose))
        stack.enter_context(threads(options.num_threads))
        stack.enter_context(progress_bars(options.progress))
        stack.enter_context(compiling(_explain_delay))
        if stop_after:
            stack.enter_context(compiling_ahead(options, stop_after))
        yield Job(options, warnings)
