"""How kernels are compiled, cached and spread over threads.

Kernels release the GIL, allocate nothing and work on a range of items whose outputs no other
range touches. A plain thread pool then runs them, and results cannot depend on its size.
"""

import hashlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event
from numba.core.compiler import Flags
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

_FLAGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",  # A zero check on each division would block vectorisation.
    "fastmath": {"contract", "reassoc", "nsz"},  # NaN and infinity keep their meaning.
    "_nrt": False,  # Threads would contend for the reference counts of shared arrays.
    "no_cfunc_wrapper": True,
}
_INNER_FLAGS: dict[str, Any] = _FLAGS | {"no_cpython_wrapper": True}

# Handing a range to another thread costs about as much as this many matches.
_MIN_WORK_PER_TASK = 10_000
_TASKS_PER_THREAD = 8

_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)


def _cache_dir() -> str:
    """Name the cache after all kernel sources, as numba only notices edits to a kernel's file."""
    folder = Path(__file__).parent
    sources = [Path(__file__), *sorted((folder / "kernels").glob("*.py"))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.path.join(os.environ.get("NUMBA_CACHE_DIR") or user_cache, "roba_colmap", digest)


_CACHE_DIR = _cache_dir()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and cache it on disk if possible."""
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, _CACHE_DIR
    try:
        return cast(Function, numba.njit(cache=True, **_FLAGS)(function))
    except RuntimeError:  # No folder is writable.
        return cast(Function, numba.njit(**_FLAGS)(function))
    finally:
        config.CACHE_DIR = previous


def routine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(**_INNER_FLAGS)(function))


def inline(function: Function) -> Function:
    """Compile a function into its callers, so that their loops still vectorise."""
    return cast(Function, numba.njit(forceinline=True, **_INNER_FLAGS)(function))


# Wraps a constant argument of a routine, which numba would otherwise compile anew for its value.
variable = cast(Callable[[int], int], np.int64)


@intrinsic
def _prefetch(typing_context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        for_reading, keep_close, as_data = (cgutils.int32_t(value) for value in (0, 3, 1))
        address = builder.bitcast(data, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, for_reading, keep_close, as_data])

    return numba.void(array), generate


# Within a kernel, starts loading the beginning of an array into the cache.
prefetch = cast(Callable[[np.ndarray], None], _prefetch)


@contextmanager
def threads(num_threads: int) -> Iterator[None]:
    """Run the kernels called inside the block on this many threads; -1 takes every core."""
    if num_threads < 0:
        affinity = getattr(os, "sched_getaffinity", None)
        num_threads = len(affinity(0)) if affinity else os.cpu_count() or 1
    with ThreadPoolExecutor(num_threads) as executor:
        token = _pool.set((executor, num_threads))
        try:
            yield
        finally:
            _pool.reset(token)


def run(
    function: Callable[..., None],
    count: int,
    *args: Any,
    work: int,
    scratch: np.dtype[Any] | None = None,
) -> None:
    """Call `function(start, stop, [scratch,] *args)` on ranges that cover `count` items.

    `work` is the size of the whole job, in matches or their like. Each call gets its own
    `scratch` record, whose fixed offsets show the compiler that its rows cannot overlap.
    """

    def task(start: int, stop: int) -> None:
        own = () if scratch is None else (np.zeros(1, scratch),)
        function(start, stop, *own, *args)

    executor, num_threads = _pool.get() or (None, 1)
    num_tasks = min(work // _MIN_WORK_PER_TASK, _TASKS_PER_THREAD * num_threads, count)
    if executor is None or num_threads == 1 or num_tasks < 2:
        task(0, count)
        return
    edges = [count * i // num_tasks for i in range(num_tasks + 1)]
    list(executor.map(task, edges[:-1], edges[1:]))


class _CompileListener(event.Listener):
    """Announces the first compilation, and keeps numba away from zlib during each.

    pycolmap 4.2's Linux wheels export a second zlib. If they are imported before Python's `zlib`,
    the two get mixed, and the next deflate aborts the process. numba deflates its flags only to
    tag symbols with them, which a hash does as well.
    """

    def __init__(self, announce: Callable[[], None]) -> None:
        self._pending = [announce]
        self._replaced: list[Any] = []

    def on_start(self, event: Any) -> None:
        self._replaced.append(Flags.get_mangle_string)
        Flags.get_mangle_string = _hash_flags  # type: ignore[method-assign]
        if self._pending:
            self._pending.pop()()

    def on_end(self, event: Any) -> None:
        if self._replaced and (previous := self._replaced.pop()) is not _hash_flags:
            Flags.get_mangle_string = previous  # type: ignore[method-assign]


def _hash_flags(self: Any) -> str:
    return hashlib.sha256(self.summary().encode()).hexdigest()[:16]


def compiling(announce: Callable[[], None]) -> AbstractContextManager[Any]:
    """Make it safe to compile inside the block, and call back once if that happens."""
    return event.install_listener("numba:compile", _CompileListener(announce))
