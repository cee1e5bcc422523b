"""Temporary changes to the whole process, which are undone even if an interrupt strikes in our own code.

These are decorators and not context managers, since an interrupt can keep a `with` from calling `__exit__`.
The collector and the warning filters are changed here, autograd's table of boxes in capture/primitives.py,
and BLAS's threads in run/threads.py.
"""

from __future__ import annotations

import gc
import re
import threading
import warnings
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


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
    """Hides autograd's warnings. `catch_warnings` would mix up the filters of two threads."""

    @wraps(work)
    def quiet(*args: P.args, **kwargs: P.kwargs) -> T:
        filters, ours = _filters_in_force(), _filter_of(threading.get_ident())
        if ours in filters:
            return work(*args, **kwargs)

        def hide_and_work() -> T:
            filters.insert(0, ours)
            return work(*args, **kwargs)

        return with_cleanup(lambda: ours in filters and filters.remove(ours), hide_and_work)

    return quiet


_filters_in_force: Callable[[], Any] = getattr(warnings, "_get_filters", lambda: warnings.filters)
"""In a free-threaded Python, `catch_warnings` keeps its filters in a list of its own."""


@lru_cache(maxsize=256)
def _filter_of(thread: int) -> tuple[object, ...]:
    """A filter that differs from those of other threads by a comment, so that each removes only its own."""
    return "ignore", None, Warning, re.compile(rf"autograd\.(?#thread {thread})"), 0
