"""Undoes a call of the user's function that broke off, and tests that the function is as it was.

A tracer of autograd, JAX or PyTorch raises in the middle of the function, and nothing can resume it there.
Data that the function meant to put back would stay changed, and a lock would stay held. So a snapshot is
taken beforehand. No snapshot covers everything, such as a file. So an ordinary call follows, at a point whose
value is known. If it gives another value, the run stops.

The same test follows an ordinary call that may have done harm, since the user did not choose its point.
"""

from __future__ import annotations

import math
import sys
import threading
import traceback
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from functools import cached_property
from types import FrameType
from typing import NamedTuple, TypeVar

import numpy as np

from trustopt._core import EPS, Vector
from trustopt._tracer.failures import ChangedData
from trustopt._tracer.instrument.user_code import is_installed, is_users_frame, module_of
from trustopt._tracer.record.restoring import LOCK, SavedArray
from trustopt._tracer.record.snapshot import EVERYTHING, NO_ARRAYS, Snapshot, names_in
from trustopt._tracer.values.contracts import Value

T = TypeVar("T")

NOISE_SAMPLES, NOISE_MARGIN = 6, 20.0
"""A random function counts as changed if it moves by this many times the spread of so many further calls.

By chance, that happens less than once in a million times.
"""
LEAST_CHANGE, LEAST_CHANGE_OF_LARGEST = 1e-4, 1e-5
"""A change counts if it exceeds these fractions of the value, and of the run's largest value.

A smaller one may be the error of an iteration within the function, which starts from its last answer.
"""
HUGE_GROWTH = 1e12
"""If the squared length of x or of the value grows so much, a shift may leave the data only ten digits."""
GROWTH_BETWEEN_TESTS = 1e6
"""A shift that did no harm may do some when it is a thousand times as large."""
DRIFT_POWER = 1 / 2
"""Data that are shifted and shifted back keep this fraction of their digits, while no number is huge."""
LOCK_TIMEOUT = 30.0
"""In seconds. A lock that no thread releases in this time is taken to be held by the call that broke off."""
_AWAITING_A_RESULT = (threading.Thread.join.__code__, Future.result.__code__)
"""A thread that runs one of these only waits, and changes no data."""


class Undo:
    """Keeps the calls of one run from changing its function."""

    def __init__(self, fun: Callable[[Vector], Value]) -> None:
        self._fun = fun
        self._known: tuple[Vector, Vector | float] | None = None
        self._first_sizes: tuple[float, float] | None = None
        """The squared lengths of the first x and of the value there. For a scalar, that is its modulus."""
        self._is_far_out = False
        """Whether the latest ordinary call has met huge numbers."""
        self._largest_value = 0.0
        self._harmless: set[Hashable] = set()
        """The lines of errors, and the sizes of numbers, that have been seen to do no harm."""
        self._spare_copies: dict[Hashable, SavedArray] = {}

    @classmethod
    def after_a_call(cls, fun: Callable[[Vector], Value], x: Vector, value: Value) -> Undo:
        """For a function that has just returned this value at x."""
        undo = cls(fun)
        undo.know(x, _as_vector(value)[0])
        return undo

    def know(self, x: Vector, value: Vector | float) -> None:
        """Takes in what an ordinary call has just returned, as real numbers that no one will change."""
        if self._known is None:  # The values of a run decrease.
            self._largest_value = float(np.abs(value).max(initial=0))
        if not self._is_far_out:  # A function is often flat there, whatever its data are.
            self._known = x, value

    def keep_copies(self, arrays: Iterable[np.ndarray]) -> None:
        """Copies arrays that the function shifts and shifts back, in case an ordinary call fails to."""
        for array in arrays:
            self._spare_copies[id(array)] = SavedArray(array, array.copy())

    @property
    def has_copies(self) -> bool:
        return bool(self._spare_copies)

    def drop_outdated_copies(self) -> None:
        """Call it before the function. An array that has changed is a buffer, or has been given new data."""
        if self._spare_copies:
            self._spare_copies = {key: s for key, s in self._spare_copies.items() if s.agrees(DRIFT_POWER)}

    def release(self) -> None:
        """Forgets the data, since the user may change them once the run is over."""
        self._known, self._first_sizes, self._is_far_out, self._spare_copies = None, None, False, {}

    def put_back_copies(self) -> None:
        for saved in self._spare_copies.values():
            saved.restore()

    def attempt(self, traced_call: Callable[[], T], before: Snapshot | None) -> T:
        """Runs a call of the function. If that fails, its data end as after an ordinary call.

        If they cannot be made to, it raises `ChangedData`.
        """
        try:
            return traced_call()
        except ChangedData:
            raise
        except Exception as error:
            if before:
                take_back(before)
            if self._known is not None and self._changed_value(self._known[1], lambda: None) is not None:
                raise _changed_by(_first_cause(error)) from error
            raise
        except BaseException:
            if before:
                before.restore_arrays_and_locks(shared_with_other_threads())
            raise

    def after_an_ordinary_error(self, x: Vector, error: Exception, count_call: Callable[[], None]) -> None:
        """Tests the function after an error that the run passes over, such as that of `math.log(-1)`."""
        self.put_back_copies()
        if self._known is None or (line := _users_line(error)) in self._harmless or not self._habits.writes:
            return
        self._harmless.add(line)
        if (value := self._changed_value(self._known[1], count_call)) is None:
            return
        if not self._habits.shifts_back:
            # A callback may have changed the data on purpose. If the error did, it will do so again.
            count_call()
            with suppress(Exception):
                self._fun(x.copy())
            if self._changed_value(value, count_call) is None:
                return
        raise _changed_by(error) from error

    def after_an_ordinary_call(
        self, x: Vector, value: Vector | float, count_call: Callable[[], None]
    ) -> None:
        """Takes in the value, and tests the function if the call has met huge numbers.

        After `data -= shift` and `data += shift`, nothing is left of the data if the shift is 1e20 or NaN.
        """
        of_x = float(np.vdot(x, x))  # Unlike `dot`, it does not warn of an overflow.
        of_value = abs(value) if isinstance(value, float) else float(np.vdot(value, value))
        if self._first_sizes is None:
            if not math.isfinite(of_value):
                return
            self._first_sizes = of_x or 1.0, of_value or 1.0
        growth = of_x / self._first_sizes[0] + of_value / self._first_sizes[1]
        self._is_far_out = not growth < HUGE_GROWTH
        if not self._is_far_out:
            self.know(x, value)
            return
        self.put_back_copies()
        order = math.floor(math.log(growth, GROWTH_BETWEEN_TESTS)) if growth < math.inf else None
        if self._known is not None and order not in self._harmless and self._habits.shifts_back:
            if self._changed_value(self._known[1], count_call) is not None:
                raise _changed_by(None)
            self._harmless.add(order)

    @cached_property
    def _habits(self) -> _Habits:
        snapshot = Snapshot(self._fun, NO_ARRAYS)
        return _Habits(snapshot.may_write, snapshot.shifts_back)

    def _changed_value(self, since: Vector | float, count_call: Callable[[], None]) -> Vector | None:
        """The function's value at the known x, if that is not the one given."""
        assert self._known is not None
        x = self._known[0]

        def call() -> Value:
            count_call()
            return self._fun(x.copy())

        return _other_value(call, np.atleast_1d(since), LEAST_CHANGE_OF_LARGEST * self._largest_value)


class _Habits(NamedTuple):
    """What the function's code seems to do to its data."""

    writes: bool
    shifts_back: bool


def _changed_by(error: BaseException | None) -> ChangedData:
    """The error for a function that is changed by a call with huge numbers, or by one that has raised."""
    if error is None:
        cause, cure = "met huge numbers or NaN", ""
    else:
        cause = f"broke off with {type(error).__name__}{_users_line(error)}"
        cure = ", or put them back in a `finally` clause"
    return ChangedData(
        f"A call of the function {cause}, and has left its data changed: it returns another value at an "
        f"earlier x. Reload the data. Then have the function work on a copy of them{cure}."
    )


def _first_cause(error: BaseException) -> BaseException:
    while error.__cause__:
        error = error.__cause__
    return error


def _users_line(error: BaseException) -> str:
    """A clause with the last line of the user's that the error has come through. It may be empty."""
    steps = [(frame, line) for frame, line in traceback.walk_tb(error.__traceback__) if is_users_frame(frame)]
    return f" at {steps[-1][0].f_code.co_filename}, line {steps[-1][1]}" if steps else ""


@np.errstate(all="ignore")
def _other_value(call: Callable[[], Value], known: Vector, least_change: float) -> Vector | None:
    """What `call` returns, if that differs from the known value by more than a solver's error or noise."""
    try:
        value, precision = _as_vector(call())
        if value.shape != known.shape:
            return value
        allowed = least_change + max(LEAST_CHANGE, precision**0.5) * _distance(known, 0 * known)
        change = _distance(value, known) - allowed
        spreads = (_distance(value, _as_vector(call())[0]) for _ in range(NOISE_SAMPLES))
        return None if change <= 0 or any(change <= NOISE_MARGIN * spread for spread in spreads) else value
    except Exception:  # The run's own calls report the function's errors.
        return None


def _as_vector(value: Value) -> tuple[Vector, float]:
    """The value as a new real vector, and the machine precision of its type."""
    array = np.ravel(np.asarray(value))
    precision = max(EPS, float(np.finfo(array.dtype).eps)) if array.dtype.kind in "fc" else EPS
    parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    return np.concatenate(parts).astype(float), precision


def _distance(value: Vector, known: Vector) -> float:
    """The largest difference among the entries that are finite in `known`."""
    return float(np.abs(value - known).max(initial=0, where=np.isfinite(known)))


def take_back(before: Snapshot) -> None:
    """Restores a snapshot, except for what other threads may have changed meanwhile."""
    before.restore(shared := shared_with_other_threads())
    if "acquire" not in before.names:  # A `with` has released its lock.
        return
    for free in before.free_locks:
        if free.place in shared and type(free.lock) is LOCK:
            if not free.lock.acquire(timeout=LOCK_TIMEOUT):
                raise ChangedData(
                    "A call of the function broke off while it held a lock that other threads use too. "
                    "Take the lock in a `with` statement."
                )
            free.lock.release()


def shared_with_other_threads() -> set[Hashable]:
    """The places of all that the user's code in other threads can reach."""
    roots: list[Value] = []
    variables: set[Hashable] = set()
    for frame in frames_of_other_threads():
        scope = frame.f_globals if is_users_frame(frame) else {}
        names = names_in(frame.f_code) & scope.keys()
        variables |= {(id(scope), name) for name in names}
        variables |= set(frame.f_code.co_freevars + frame.f_code.co_cellvars if scope else ())
        roots += [*frame.f_locals.values(), *[scope[name] for name in names]]
    return Snapshot(roots, EVERYTHING._replace(bytes=0)).places() | variables


def frames_of_other_threads() -> list[FrameType]:
    """The frames of each other thread that is in a solve, or runs the user's code and does not just wait."""
    found = []
    of_threads = sys._current_frames()
    del of_threads[threading.get_ident()]  # A frame that refers to itself would keep traced values alive.
    for innermost in of_threads.values():
        frames = [frame for frame, _ in traceback.walk_stack(innermost)]
        ours = [frame for frame in frames if module_of(frame).startswith("trustopt.")]
        # The threads of a notebook's kernel run installed code.
        users = [f for f in frames if is_users_frame(f) and not is_installed(f.f_code.co_filename)]
        if ours or not any(frame.f_code in _AWAITING_A_RESULT for frame in frames):
            found += ours + users
    return found
