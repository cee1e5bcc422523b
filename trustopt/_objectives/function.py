"""The user's function, counted."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from trustopt._core import EPS, Vector, is_finite
from trustopt._core.box import Box
from trustopt._objectives.differences.workers import Workers
from trustopt._objectives.ledger import Ledger

BATCH_NUMBERS, LEAST_BATCH = 2**21, 64
"""Workers get their points in batches of 16 MB, but enough of them to keep a large pool busy."""


class Function:
    """Calls `fun` on a copy of x, never twice in a row at one x, and passes what it returns to `read`."""

    def __init__(
        self, fun: Callable[[Any], Any], read: Callable[[Any], Any], ledger: Ledger, domain: Box
    ) -> None:
        self.fun, self.ledger, self._domain = fun, ledger, domain
        self.precision = EPS
        """That of the type which `fun` returns."""
        self._read = read
        self._last: tuple[bytes, Any] | None = None
        self._calls_then = -1

    def __call__(self, x: Vector) -> Any:
        """The value, or None where x is not finite, a factorization fails, or math.* refuses a bound."""
        key = x.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self._evaluate(x) if is_finite(x) else None
            self._calls_then = self.ledger.nfev
        return self._last[1]

    def was_last_called_at(self, x: Vector) -> bool:
        """Whether no counted call of the function, for a difference or a test, has followed one at x."""
        return self._last is not None and (self._last[0], self._calls_then) == (x.tobytes(), self.ledger.nfev)

    def many(self, points: Sequence[Vector], workers: Workers) -> list[Any]:
        """The values at points that the run did not choose. `math.log` may refuse one, which gives None."""
        call = partial(_call_nearby, self.fun)
        values: list[Any] = []
        if workers.are_parallel and len(points) > 1:
            remaining, count = iter(points), max(BATCH_NUMBERS // points[0].size, LEAST_BATCH)
            while batch := list(islice(remaining, count)):
                self.ledger.count_values(len(batch))
                values += [self._read_nearby(value) for value in workers.map(call, batch)]
            return values
        for x in points:  # Each is read at once, since `fun` may reuse its buffer.
            self.ledger.count_values()
            values.append(self._read_nearby(call(x)))
        return values

    def _read_nearby(self, value: Any) -> Any:
        return None if value is None else self._read(value)

    def _evaluate(self, x: Vector) -> Any:
        self.ledger.count_values()
        try:
            value = self.fun(x.copy())
        except (ArithmeticError, ValueError) as error:
            # At the start there is no step to reject, and the user must hear of a failed factorization.
            if self._domain.touches(x) or (isinstance(error, np.linalg.LinAlgError) and self._last):
                return None
            raise
        if not (self._last and self._last[1] is not None):
            self.precision = precision_of(value)
        return self._read(value)


def precision_of(value: Any) -> float:
    """The machine precision of a value's own type; for a pair, that of the coarser part."""
    if isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype == float):
        return EPS
    if isinstance(value, tuple):
        return max(map(precision_of, value[:2]), default=EPS)
    name = str(getattr(value, "dtype", "")).rpartition(".")[2]  # By name, which PyTorch's types share.
    return max(EPS, float(np.finfo(name).eps)) if name.startswith(("float", "complex")) else EPS


def _call_nearby(fun: Callable[[Any], Any], x: Vector) -> Any:
    try:
        with np.errstate(all="ignore"):
            return fun(x.copy()) if is_finite(x) else None
    except (ArithmeticError, ValueError):
        return None


def once_at_each_x(function: Callable[[Vector], Any]) -> Callable[..., Any]:
    """`function` of x alone, which is not called twice in a row at one x. It gets a copy of x."""
    last: dict[bytes, Any] = {}

    def remembered(x: Vector, *ignored: Any) -> Any:
        if (key := x.tobytes()) not in last:
            last.clear()
            last[key] = function(x.copy())
        return last[key]

    return remembered
