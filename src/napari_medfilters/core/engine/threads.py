"""One thread pool for all `nogil` kernels.

Numba's own `parallel=True` is not used: under its `workqueue` layer, two callers abort the process.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from .monitor import current_budget

Item = TypeVar("Item")
Result = TypeVar("Result")

_SPIN_SECONDS = 300e-6
_yield_core = getattr(os, "sched_yield", lambda: time.sleep(0))
_serial: ContextVar[bool] = ContextVar("serial", default=False)


def thread_count() -> int:
    """The cores that this process may use, unless MEDFILTERS_THREADS says otherwise."""
    setting = os.environ.get("MEDFILTERS_THREADS")
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"MEDFILTERS_THREADS must be a whole number of at least 1, got {setting!r}")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="medfilters")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # A forked child inherits no threads.


@contextmanager
def single_threaded() -> Iterator[None]:
    """Stay on the calling thread, because the caller (dask, or an outer loop) fills the cores."""
    token = _serial.set(True)
    try:
        yield
    finally:
        _serial.reset(token)


def parallel_map(task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Run `task` on every item, with progress and cancelling. Results keep the items' order."""
    results: list[Any] = [None] * len(items)
    queue = iter(range(len(items)))
    budget = current_budget()
    progress_per_item = 0.0
    if budget:
        progress_per_item = budget.take(1.0) / max(len(items), 1)

    def drain() -> None:
        try:
            for index in queue:
                if budget is None:
                    results[index] = task(items[index])
                else:
                    with budget.spend(progress_per_item):
                        results[index] = task(items[index])
        finally:
            list(queue)  # After a failure, leave the other threads nothing to take.

    def drain_alone() -> None:
        with single_threaded():
            drain()

    workers = 0
    if len(items) > 1 and not _serial.get():
        workers = thread_count() - 1
    if workers == 0:
        drain()
        return results
    helpers = []
    with suppress(RuntimeError):  # Once the main thread has ended, Python's pools take no more work.
        for _ in range(min(workers, len(items) - 1)):
            helpers.append(_pool(workers).submit(drain_alone))
    try:
        drain_alone()  # The caller works too, so a pool that is busy with another job cannot stall it.
    finally:
        for helper in helpers:
            if not helper.cancel():
                _spin_wait(helper)
                helper.result()
    return results


def _spin_wait(helper: Future[None]) -> None:
    """Poll a helper briefly before blocking on it, because waking up takes as long as a small filter."""
    deadline = time.perf_counter() + _SPIN_SECONDS
    while not helper.done() and time.perf_counter() < deadline:
        _yield_core()
