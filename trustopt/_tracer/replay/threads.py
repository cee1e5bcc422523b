"""How many threads the user lets BLAS use, and a way to use them for blocks of our own."""

from __future__ import annotations

import contextvars
import ctypes
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from typing import TypeVar

import numpy as np

from trustopt._tracer.process import with_cleanup

T = TypeVar("T")
U = TypeVar("U")

CONTROLS = (
    ("scipy_openblas_get_num_threads64_", "scipy_openblas_set_num_threads64_"),
    ("scipy_openblas_get_num_threads", "scipy_openblas_set_num_threads"),
    ("openblas_get_num_threads64_", "openblas_set_num_threads64_"),
    ("openblas_get_num_threads", "openblas_set_num_threads"),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
)
"""The functions that read and set the limit, in each BLAS that NumPy is commonly built with."""
VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS")

_BORROWER: dict[str, object] = {}
"""The claim of the call that has BLAS's threads. After an interrupt, a lock would not say whose it is."""
_ERRANDS = contextvars.ContextVar[list[Callable[[], None]]]("errands")
"""What the caller of `in_parallel` does before it joins the other threads."""


@cache
def _controls() -> tuple[Callable[[], int], Callable[[int], None]] | None:
    """NumPy's own extension module leads to the symbols of the BLAS that it is linked with."""
    with suppress(OSError, AttributeError):
        library = ctypes.CDLL(np._core._multiarray_umath.__file__)  # type: ignore[attr-defined]
        for getter, setter in CONTROLS:
            if hasattr(library, getter):
                return getattr(library, getter), getattr(library, setter)
    return None


def blas_threads() -> int:
    """BLAS's present limit, which follows `threadpoolctl` too; or else what the environment says of it."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if controls := _controls():
        return max(1, min(cores, controls[0]()))
    settings = (os.environ.get(name, "").partition(",")[0] for name in VARIABLES)
    return min(cores, next((int(text) for text in settings if text.isdigit() and int(text)), cores))


def _with_borrowed_threads(work: Callable[[int], U]) -> U:
    """Gives `work` the number of BLAS's threads. BLAS keeps one: on more, it adds in an order of its own."""
    claim, controls, limits = object(), _controls(), list[int]()

    def borrow_and_work() -> U:
        if _BORROWER.setdefault("claim", claim) is not claim:  # Another solve has them.
            return work(1)
        count = blas_threads()
        if controls and (limit := controls[0]()) > 1:
            limits.append(limit)
            controls[1](1)
        return work(count)

    def give_back() -> None:
        if _BORROWER.get("claim") is claim:
            if controls and limits:
                controls[1](limits[0])
            _BORROWER.clear()

    return with_cleanup(give_back, borrow_and_work)


def in_parallel(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """`function` of each item, in order. The threads end with the call, and share NumPy's error state."""
    return _with_borrowed_threads(partial(_on_threads, function, items))


def _on_threads(function: Callable[[T], U], items: Sequence[T], count: int) -> list[U]:
    if count == 1:
        return [function(item) for item in items]
    pending, results = deque(enumerate(items)), dict[int, U]()
    with ThreadPoolExecutor(count - 1) as pool:
        # The caller works too. If it only waited, waking it after each item would hold up the others.
        helpers = [
            pool.submit(contextvars.copy_context().run, _work_off, pending, function, results)
            for _ in range(min(count, len(items)) - 1)
        ]
        _run_errands()
        _work_off(pending, function, results)
    for helper in helpers:
        helper.result()
    return [results[k] for k in range(len(items))]


def alongside(errand: Callable[[], T], work: Callable[[], U]) -> tuple[T, U]:
    """The results of both. This thread runs the errand while the others start on the first items of the work.

    The errand is called exactly once, unless the work fails first. Its errors never pass through the work.
    """
    outcome = Future[T]()

    def run() -> None:
        try:
            outcome.set_result(errand())
        except BaseException as error:
            outcome.set_exception(error)

    def work_with_errand() -> U:
        _ERRANDS.set([run])
        result = work()
        _run_errands()
        return result

    earlier = _ERRANDS.get([])
    result = with_cleanup(lambda: _ERRANDS.set(earlier), work_with_errand)
    return outcome.result(), result


def _run_errands() -> None:
    if errands := _ERRANDS.get(None):
        errands.pop()()


def _work_off(pending: deque[tuple[int, T]], function: Callable[[T], U], results: dict[int, U]) -> None:
    """An error or an interrupt leaves the other threads nothing more to take."""
    try:
        while True:
            try:
                k, item = pending.popleft()
            except IndexError:
                return
            results[k] = function(item)
    finally:
        pending.clear()
