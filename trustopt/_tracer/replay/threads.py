"""Runs our own work on as many threads as the user lets BLAS use."""

from __future__ import annotations

import contextvars
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import TypeVar

from threadpoolctl import LibController, ThreadpoolController

from trustopt._tracer.process import with_cleanup

T = TypeVar("T")
U = TypeVar("U")

_BORROWER: dict[str, object] = {}
"""Holds a token of the call that has borrowed BLAS's threads, if there is one.

A lock would not do: after an interrupt, a call could not tell whether it had acquired the lock.
"""


@cache
def _blas_libraries() -> list[LibController]:
    """The BLAS libraries of this process. NumPy and SciPy may each bring their own."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


def blas_threads() -> int:
    """The number of threads that BLAS may use at present."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = [library.get_num_threads() or 1 for library in _blas_libraries()]
    if not limits and (setting := os.environ.get("OMP_NUM_THREADS", "")).isdigit():
        limits = [int(setting) or cores]  # Apple's Accelerate cannot be asked.
    return min([cores, *limits])


def in_parallel(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """Applies `function` to the items on several threads, and returns the results in order.

    The threads end with the call, and share the caller's NumPy error state.
    """
    return _with_borrowed_threads(partial(_on_threads, function, items))


def _with_borrowed_threads(work: Callable[[int], U]) -> U:
    """Calls `work` with the number of BLAS's threads, and holds BLAS to one thread meanwhile.

    On more, BLAS would compete for the cores, and the order of its additions would depend on their number.
    """
    token = object()
    earlier_limits: list[tuple[LibController, int]] = []

    def borrow_and_work() -> U:
        if _BORROWER.setdefault("token", token) is not token:  # Another solve has the threads.
            return work(1)
        count = blas_threads()
        for library in _blas_libraries():
            if (limit := library.get_num_threads() or 1) > 1:
                earlier_limits.append((library, limit))
                library.set_num_threads(1)
        return work(count)

    def give_back() -> None:
        if _BORROWER.get("token") is token:
            for library, limit in earlier_limits:
                library.set_num_threads(limit)
            _BORROWER.clear()

    return with_cleanup(give_back, borrow_and_work)


def _on_threads(function: Callable[[T], U], items: Sequence[T], count: int) -> list[U]:
    if count == 1:
        return [function(item) for item in items]
    pending, results = deque(enumerate(items)), dict[int, U]()
    with ThreadPoolExecutor(count - 1) as pool:
        # The caller works too. If it only waited, waking it after each item would hold up the others.
        others = [
            pool.submit(contextvars.copy_context().run, _drain, pending, function, results)
            for _ in range(min(count, len(items)) - 1)
        ]
        _drain(pending, function, results)
    for other in others:
        other.result()
    return [results[k] for k in range(len(items))]


def _drain(pending: deque[tuple[int, T]], function: Callable[[T], U], results: dict[int, U]) -> None:
    """Works on items until none is left. An error or an interrupt empties the queue for all threads."""
    try:
        while True:
            try:
                k, item = pending.popleft()
            except IndexError:
                return
            results[k] = function(item)
    finally:
        pending.clear()
