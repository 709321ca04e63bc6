"""Spread work over threads. Each task has its own outputs, so results cannot depend on how many."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")

# Handing a range to another thread costs about as much as this many matches.
_MIN_WORK_PER_TASK = 10_000
_TASKS_PER_THREAD = 8

_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)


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


def meanwhile(function: Callable[..., Result], *args: Any) -> Callable[[], Result]:
    """Start a serial job on one of the threads, and return a function that waits for its result."""
    executor, num_threads = _pool.get() or (None, 1)
    if executor is None or num_threads == 1:
        return partial(function, *args)
    return executor.submit(function, *args).result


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
