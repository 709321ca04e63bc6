"""Spread work over threads. Each task has its own outputs, so results cannot depend on how many."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

# Handing a range to another thread costs about as much as this many matches.
_MIN_WORK_PER_TASK = 10_000
_TASKS_PER_THREAD = 8

_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)


class _SingleThreadedBlas:
    """BLAS's idle threads would spin on our cores. The last job to leave restores their number."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._num_jobs = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._num_jobs:
                self._limit = _libraries().limit(limits=1, user_api="blas")
            self._num_jobs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._num_jobs -= 1
            if not self._num_jobs:
                self._limit.restore_original_limits()


_libraries = cache(ThreadpoolController)  # Finding them takes milliseconds.
_single_threaded_blas = _SingleThreadedBlas()


def num_cores() -> int:
    """Those that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@contextmanager
def threads(num_threads: int) -> Iterator[None]:
    """Run the kernels called inside the block on this many threads; -1 takes every core."""
    num_threads = num_cores() if num_threads < 0 else num_threads
    with ThreadPoolExecutor(max(num_threads - 1, 1)) as executor, _single_threaded_blas:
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
    scratch: np.dtype[Any] | Callable[[], Any] | None = None,
    batch_size: int = 1,
) -> None:
    """Call `function(start, stop, [scratch,] *args)` on ranges that cover `count` items.

    `work` is the size of the whole job, in matches or their like. Each thread gets its own
    `scratch`: what that function returns, or one record of that type. A record's fixed offsets show
    the compiler that its rows cannot overlap.

    Each range starts at a multiple of `batch_size`. An item's rounding may depend on the others in
    its batch, so batches must be the same on any number of threads.
    """
    executor, num_threads = _pool.get() or (None, 1)
    num_batches = -(-count // batch_size)
    max_num_tasks = min(_TASKS_PER_THREAD * num_threads, num_batches)
    num_tasks = max(min(work // _MIN_WORK_PER_TASK, max_num_tasks), 1)
    num_helpers = min(num_threads, num_tasks) - 1
    starts = [num_batches * i // num_tasks * batch_size for i in range(num_tasks)]
    tasks = deque(pairwise([*starts, count]))

    def take_tasks() -> None:
        own = []
        if scratch is not None:
            own.append(scratch() if callable(scratch) else np.zeros(1, scratch))
        while task := _next_of(tasks):
            function(*task, *own, *args)

    helpers = [executor.submit(take_tasks) for _ in range(num_helpers)] if executor else []
    try:
        take_tasks()  # Waking a thread takes longer than a small task, so the caller works too.
    finally:
        tasks.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def _next_of(tasks: deque[tuple[int, int]]) -> tuple[int, int] | None:
    try:
        return tasks.popleft()
    except IndexError:
        return None
