"""On a first run, other processes compile the later stages' kernels while the job gets going.

numba compiles under one lock, so threads would not help. The kernels arrive through the cache on
disk. If a helper fails, the job compiles its kernels itself.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from ..kernels import cache
from ..options import Options, Stage
from ..support.interpreter import has_interpreter
from ..support.threads import num_cores
from .warm_up import PARTS, warm_up

# The parts for one helper, for two and for three. Submaps and positions share much of their code.
_SHARES = (
    [["submaps", "baselines", "positions", "adjustment"]],
    [["submaps", "positions"], ["pairs", "baselines", "adjustment"]],
    [["submaps"], ["pairs", "baselines", "adjustment"], ["positions"]],
)
# A helper's standard input closes when this process ends, even by a signal that it cannot handle.
_END_WITH_PARENT = (
    "import os, threading; "
    "threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start(); "
)
# The helper imports from where this process does.
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[2:]; "
    f"from {warm_up.__module__} import warm_up; warm_up(sys.argv[1].split())"
)


@contextmanager
def compiling_ahead(options: Options, stop_after: Stage) -> Iterator[None]:
    """No helper outlives the block."""
    missing = _missing_parts(options, stop_after)
    num_threads = num_cores() if options.num_threads < 0 else min(options.num_threads, num_cores())
    with ExitStack() as helpers:
        if missing and num_threads > 1 and has_interpreter() and not cache.obstacle():
            for share in _SHARES[: num_threads - 1][-1]:
                if names := [name for name in share if name in missing]:
                    with suppress(OSError):
                        helpers.enter_context(_helper(names))
        yield


def _missing_parts(options: Options, stop_after: Stage) -> set[str]:
    needed = {
        "pairs": True,
        "baselines": options.method == "robust" or stop_after != "rotations",
        "submaps": options.method == "robust" and options.use_triplets,
        "positions": stop_after != "rotations",
        "adjustment": stop_after == "bundle_adjustment" and options.ba_solver == "auto",
    }
    stored = cache.stored_kernels()
    return {name for name, part in PARTS.items() if needed[name] and {*part.kernels} - stored}


@contextmanager
def _helper(names: list[str]) -> Iterator[None]:
    command = [
        sys.executable,
        "-c",
        _END_WITH_PARENT + _PROGRAM,
        " ".join(names),
        *map(str, sys.path),
    ]
    nothing = subprocess.DEVNULL
    kernels = [kernel for name in names for kernel in PARTS[name].kernels]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=nothing, stderr=nothing
    ) as process:
        cache.expected.update(dict.fromkeys(kernels, lambda: process.poll() is None))
        try:
            yield
        finally:
            process.kill()
