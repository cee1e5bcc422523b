"""Temporary changes to the whole process, which are undone even if an interrupt strikes in our own code.

This is all that a run changes outside its own objects:

- The cycle collector is paused while a tape is recorded or built: `collector_paused`.
- A warning filter hides autograd's warnings while derivatives are computed: `quietly`.
- autograd's table of box types has our entries while a function is recorded: record/primitives.py.
- BLAS has one thread while our own threads replay a long sum: replay/threads.py.
- NumPy's floating-point warnings are off, in the run's thread alone.

Importing trustopt also registers our traced types and primitives with autograd, which affects no other trace,
and has the C library keep more of the memory that is freed: `keep_freed_memory`.

The helpers here take a function and are no context managers, since an interrupt can keep a `with` from
calling `__exit__`.
"""

from __future__ import annotations

import gc
import re
import threading
import warnings
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

LARGEST_REUSED_BLOCK = 30 * 2**20
"""In bytes. glibc adapts its thresholds only to blocks below 32 MiB."""


def keep_freed_memory() -> None:
    """Spare the page faults of long temporary arrays, which take up to half of a run in a new process.

    glibc gives freed memory back to the system once it exceeds twice the largest block that has been freed.
    So this frees a large one, without ever touching it. See M_MMAP_THRESHOLD in mallopt(3).
    `diffraction` and `spectra_unmixing` in benchmarks/large_problems/easy.py gain 15% or more.
    """
    np.empty(LARGEST_REUSED_BLOCK, np.uint8)


def with_cleanup(
    cleanup: Callable[[], object], work: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs
) -> T:
    """Runs `work`, and then `cleanup` to its end, wherever an interrupt strikes.

    `cleanup` may run twice, and also when `work` has not begun, so it must be harmless then.
    """
    try:
        try:
            return work(*args, **kwargs)
        finally:
            cleanup()
    except BaseException:
        cleanup()  # The interrupt may have struck in the first one.
        raise


def with_lock(lock: threading.RLock, work: Callable[[], T]) -> T:
    """Runs `work` under a lock of the whole process, which this thread does not hold yet."""

    def lock_and_work() -> T:
        lock.acquire()
        return work()

    def unlock() -> None:
        # At the recursion limit, `suppress` would need a deeper stack than taking the lock did.
        try:  # noqa: SIM105
            lock.release()
        except RuntimeError:  # This thread does not hold it.
            pass

    return with_cleanup(unlock, lock_and_work)


def collector_paused(work: Callable[P, T]) -> Callable[P, T]:
    """Pauses the cycle collector, which would take most of the time while a trace grows, and free nothing."""

    def pause_and_work(*args: P.args, **kwargs: P.kwargs) -> T:
        gc.disable()
        return work(*args, **kwargs)

    @wraps(work)
    def paused(*args: P.args, **kwargs: P.kwargs) -> T:
        if not gc.isenabled():  # by the user, or by a pause that is under way
            return work(*args, **kwargs)
        return with_cleanup(gc.enable, pause_and_work, *args, **kwargs)

    return paused


def quietly(work: Callable[P, T]) -> Callable[P, T]:
    """Hides autograd's warnings while `work` runs.

    `catch_warnings` would mix up the filters of two threads.
    """

    @wraps(work)
    def quiet(*args: P.args, **kwargs: P.kwargs) -> T:
        filters, ours = _filters_in_force(), _filter_of(threading.get_ident())
        if ours in filters:
            return work(*args, **kwargs)

        def hide_and_work() -> T:
            filters.insert(0, ours)
            return work(*args, **kwargs)

        def unhide() -> None:
            if ours in filters:
                filters.remove(ours)

        return with_cleanup(unhide, hide_and_work)

    return quiet


_filters_in_force: Callable[[], list[object]] = getattr(
    warnings, "_get_filters", lambda: vars(warnings)["filters"]
)
"""In a free-threaded Python, `catch_warnings` keeps its filters in a list of its own."""


@lru_cache(maxsize=256)
def _filter_of(thread: int) -> tuple[object, ...]:
    """Makes this thread's filter.

    A comment in its pattern sets it apart, so each thread removes only its own.
    """
    return "ignore", None, Warning, re.compile(rf"autograd\.(?#thread {thread})"), 0
