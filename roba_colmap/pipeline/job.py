"""The settings that hold while a job runs, and its clock. All are restored afterwards."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from typing import Any

from ..errors import OptionError
from ..io.log import colmap_log
from ..kernels.compiled import compiling
from ..options import Options, Stage
from ..support.messages import collect_warnings, logger
from ..support.progress import bars_hidden, progress_bars
from ..support.stages import collect_seconds
from ..support.threads import threads
from .compile_ahead import compiling_ahead


class Effort(Enum):
    """How much of the work a solve needs."""

    FULL = auto()  # Also before bundle adjustment, which cannot mend a weakly held scale.
    ROUGH = auto()  # Of the centres, as they are only compared.
    RERUN = auto()  # Of the rotations too, and the duplicate structure is already rejected.


@dataclass(frozen=True)
class Job:
    options: Options
    stop_after: Stage
    warnings: list[str]
    seconds: dict[str, float]
    effort: Effort = Effort.FULL

    @property
    def records(self) -> dict[str, Any]:
        """The report's fields. They are no copies, so what happens later appears in it too."""
        return {"seconds": self.seconds, "warnings": self.warnings}


@cache  # Once in a process, however many calls compile something.
def _explain_delay() -> None:
    with bars_hidden():
        logger.warning(
            "compiling for this machine, which takes about a minute on one core, and less on "
            "several; later runs skip this"
        )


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
        seconds = stack.enter_context(collect_seconds())
        yield Job(options, stop_after or "rotations", warnings, seconds)
