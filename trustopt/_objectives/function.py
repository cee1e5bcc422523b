"""Calls the user's function: on a copy of x, with each call counted, and with its value checked."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress, islice
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from trustopt._core import EPS, Vector, is_finite
from trustopt._core.box import Box
from trustopt._objectives.differences.workers import Workers
from trustopt._objectives.ledger import Ledger
from trustopt._tracer import Undo, is_solver_failure

UserCallable: TypeAlias = Callable[..., Any]
"""A function of the user's. It may be given traced values, and may return anything."""
T = TypeVar("T")

BATCH_NUMBERS = 2**21
"""Workers get their points in batches of this many numbers (16 MB), since all of them would take n²."""
LEAST_BATCH = 64
"""But a batch has at least this many points, to keep a large pool busy."""
NOT_FINITE = (
    "must not contain infs or NaNs",
    "generated NaN values",
    "NaN values detected",
    "a non-finite value",
)
"""The words with which SciPy, lmfit and astropy refuse a value that is not finite."""


class Function(Generic[T]):
    """The user's `fun`, which is never called twice in a row at one x. `read` checks what it returns."""

    def __init__(self, fun: UserCallable, read: Callable[[object], T], ledger: Ledger, domain: Box) -> None:
        self.fun, self._read, self._ledger, self._domain = fun, read, ledger, domain
        self.precision = EPS
        """The machine precision of the type that `fun` returns."""
        self.call: Callable[[UserCallable, Vector], object] = lambda fun, x: fun(x.copy())
        """How `fun` is called at the run's own points. The tracer watches the solvers within it that way."""
        self._last_x: bytes | None = None
        self._last_value: T | None = None
        self._nfev_at_last_x = -1
        self._next_difference: tuple[Vector, object] | None = None
        self.undo = Undo(fun)
        """Tests that a call has not changed `fun`. The tracer shares its own, which can mend more."""
        self._untested_error: tuple[Vector, Exception] | None = None
        """One that has gone to the caller. If a call follows, the caller has passed over it."""

    def __call__(self, x: Vector) -> T | None:
        """The value at a point of the run, or None where the function is undefined."""
        key = x.tobytes()
        if key != self._last_x:
            self._last_value = self._evaluate(x) if is_finite(x) and self._domain.allows(x) else None
            self._last_x, self._nfev_at_last_x = key, self._ledger.nfev
        return self._last_value

    def again(self, x: Vector) -> T | None:
        """The value at a point that has been counted already, whatever the run's limits are."""
        self._before_a_call()
        if x.tobytes() != self._last_x:
            self._last_value, self._last_x = self._read(self.call(self.fun, x)), x.tobytes()
        self._nfev_at_last_x = self._ledger.nfev
        return self._last_value

    def take_first_value(self, x: Vector, value: object) -> None:
        """Take in what a call at x has returned, so that it is not repeated."""
        self.precision, self._last_value, self._last_x = precision_of(value), self._read(value), x.tobytes()
        self._after_a_call(x, self._last_value)

    def take_difference_value(self, x: Vector, value: object) -> None:
        """Take in a counted call at the point with which the next finite difference begins."""
        self._next_difference = x, value

    def was_last_called_at(self, x: Vector) -> bool:
        """Whether no counted call of the function, for a difference or a test, has followed one at x."""
        return self._last_x == x.tobytes() and self._nfev_at_last_x == self._ledger.nfev

    def many(self, points: Sequence[Vector], workers: Workers) -> list[T | None]:
        """The values at the points of a finite difference. Each is None where the function is undefined."""
        if self._domain.condition is None:
            return self._many(points, workers)
        is_allowed = [self._domain.allows(x) for x in points]
        values = iter(self._many(list(compress(points, is_allowed)), workers))
        return [next(values) if allowed else None for allowed in is_allowed]

    def _many(self, points: Sequence[Vector], workers: Workers) -> list[T | None]:
        self._before_a_call()
        values: list[T | None] = []
        remaining = iter(points)
        known, self._next_difference = self._next_difference, None
        if known and points and np.array_equal(known[0], points[0]):
            values.append(self._read(known[1]))
            next(remaining)
        if workers.are_parallel and len(points) > 1:
            call = partial(_call_on_a_worker, self.fun)
            batch_size = max(BATCH_NUMBERS // points[0].size, LEAST_BATCH)
            while batch := list(islice(remaining, batch_size)):
                self._ledger.count_values(len(batch))
                values += [self._read_nearby(value) for value in workers.map(call, batch)]
            return values
        with np.errstate(all="ignore"):
            for x in remaining:  # Each value is read at once, since `fun` may reuse its buffer.
                self._ledger.count_values()
                values.append(self._read_nearby(_call_nearby(self.fun, x, self.after_an_error)))
        return values

    def _read_nearby(self, value: object) -> T | None:
        return None if value is None else self._read(value)

    def _evaluate(self, x: Vector) -> T | None:
        """Most errors are the user's to see. Two only mean that f is undefined at x, and reject the step.

        One is an error such as that of `math.log(0)` on a bound. The other is a numerical failure,
        except at the start, where there is no step to reject.
        """
        self._before_a_call()
        self._ledger.count_values()
        try:
            value = self.call(self.fun, x)
        except Exception as error:
            is_on_a_bound = isinstance(error, ArithmeticError | ValueError) and self._domain.touches(x)
            if is_on_a_bound or (has_failed_numerically(error) and self._last_x is not None):
                self.after_an_error(x, error)
                return None
            self.undo.put_back_copies()
            self._untested_error = (x, error) if isinstance(error, ArithmeticError | ValueError) else None
            raise
        if self._last_value is None:
            self.precision = precision_of(value)
        return self._after_a_call(x, self._read(value))

    def _before_a_call(self) -> None:
        self.undo.drop_outdated_copies()
        untested, self._untested_error = self._untested_error, None
        if untested:
            self.after_an_error(*untested)

    def after_an_error(self, x: Vector, error: Exception) -> None:
        """Raises `ChangedData` if the call that ended in this error has left the function changed."""
        self.undo.after_an_ordinary_error(x, error, self._ledger.count_values)

    def _after_a_call(self, x: Vector, value: Any) -> T:
        """The same for a call that has returned residuals, or a pair (f, gradient). Returns that value."""
        numbers = value[0] if isinstance(value, tuple) else value
        self.undo.after_an_ordinary_call(x, numbers, self._ledger.count_values)
        return value


def has_failed_numerically(error: Exception) -> bool:
    """Whether the error is that of a factorization, a solver, or a library's check for NaN and inf."""
    if isinstance(error, np.linalg.LinAlgError) or is_solver_failure(error):
        return True
    return isinstance(error, ValueError | RuntimeError) and any(words in str(error) for words in NOT_FINITE)


def precision_of(value: object) -> float:
    """The machine precision of a value's own type. For a pair, it is that of the coarser part."""
    if isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype == float):
        return EPS
    if isinstance(value, tuple):
        return max(map(precision_of, value[:2]), default=EPS)
    # PyTorch's types are not NumPy's, but their names end alike, as in "torch.float32".
    name = str(getattr(value, "dtype", "")).rpartition(".")[2]
    return max(EPS, float(np.finfo(name).eps)) if name.startswith(("float", "complex")) else EPS


def _call_nearby(fun: UserCallable, x: Vector, note: Callable[[Vector, Exception], None]) -> object:
    """The user did not choose this point, so an error such as that of `math.log(-1)` only gives None."""
    try:
        return fun(x.copy()) if is_finite(x) else None
    except Exception as error:
        if isinstance(error, ArithmeticError | ValueError) or has_failed_numerically(error):
            note(x, error)
            return None
        raise


def _call_on_a_worker(fun: UserCallable, x: Vector) -> object:
    """The same in another thread or process, where NumPy's warnings are still on."""
    with np.errstate(all="ignore"):
        return _call_nearby(fun, x, lambda x, error: None)


def once_at_each_x(function: Callable[[Vector], T]) -> Callable[..., T]:
    """`function` of x alone, which is not called twice in a row at one x. It gets a copy of x."""
    last: dict[bytes, T] = {}

    def remembered(x: Vector, *ignored: object) -> T:
        key = x.tobytes()
        if key not in last:
            last.clear()
            last[key] = function(x.copy())
        return last[key]

    return remembered
