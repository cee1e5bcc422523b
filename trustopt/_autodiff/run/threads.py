"""How many threads the user lets BLAS use, and a way to use them for blocks of our own."""

from __future__ import annotations

import contextvars
import ctypes
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import TypeVar

import numpy as np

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

_BORROWING = threading.Lock()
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


@contextmanager
def _borrowed_threads() -> Iterator[int]:
    """Takes BLAS's threads, and leaves it one meanwhile: on more, it would add in an order of its own."""
    if not _BORROWING.acquire(blocking=False):  # Another solve has them.
        yield 1
        return
    count, controls = blas_threads(), _controls()
    limit = controls[0]() if controls else 1
    try:
        if controls and limit > 1:
            controls[1](1)
        yield count
    finally:
        if controls and limit > 1:
            controls[1](limit)
        _BORROWING.release()


def in_parallel(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """`function` of each item, in order. The threads end with the call, and share NumPy's error state."""
    with _borrowed_threads() as count:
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

    token = _ERRANDS.set([run])
    try:
        result = work()
        _run_errands()
    finally:
        _ERRANDS.reset(token)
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
