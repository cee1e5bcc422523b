"""Plain autograd, traced once a point: the fallback for what cannot be replayed, and the replay's referee."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, wraps
from typing import Any, ParamSpec, TypeVar

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from trustopt._core import Vector
from trustopt._tracer.failures import OTHER_VALUE, Untraceable, reason_for
from trustopt._tracer.process import collector_paused, quietly
from trustopt._tracer.record.snapshot import attempted, without_tracers
from trustopt._tracer.replay.assembly import MatrixFamily, Product
from trustopt._tracer.tracing import Pullback

SAME_VALUE = 1e-10
"""autograd's own versions of NumPy's functions may round otherwise, but by less than this share."""
LAST_DIGITS = 1e-12
"""A relative move in x that changes f by more than its rounding, and by far less than a wrong trace does."""
P = ParamSpec("P")
T = TypeVar("T")


def _reported(work: Callable[P, T]) -> Callable[P, T]:
    """Turns an error of autograd's into `Untraceable`."""

    @quietly
    @collector_paused
    @wraps(work)
    def reported(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            with np.errstate(all="ignore"):
                return work(*args, **kwargs)
        except (Untraceable, MemoryError):
            raise
        except Exception as error:
            raise Untraceable(reason_for(error)) from error

    return reported


def _numbers(value: Any, size: int | None = None) -> Vector:
    """A new flat array of floats."""
    if isbox(value) or np.asarray(value).dtype.kind not in "fiub":
        raise Untraceable("it hides x in an array of objects")
    if size not in (None, np.size(value)):
        raise Untraceable("a derivative rule gives the wrong shape")
    return np.array(value, dtype=float).ravel()


def flat_result(fun: Callable[[Any], Any], x: Any) -> Any:
    """fun(x), where a list of traced numbers becomes one traced array."""
    result = fun(x)
    return anp.array(result) if type(result) in (list, tuple) else result


class PlainPoint:
    """One trace of `fun`. Its products are with the Hessian if `scalar`, and else with the Jacobian."""

    ties: Sequence[float] = ()

    @_reported
    def __init__(self, fun: Callable[[Any], Any], x: Vector, scalar: bool) -> None:
        self._fun, self._x, self._scalar = fun, x, scalar
        self._first = self._trace(x)
        self.value = _numbers(self._first.value)
        if scalar:
            self.gradient = self.transposed(np.ones(1))

    @_reported
    def _trace(self, x: Any) -> Pullback:
        def on_boxes(z: Any) -> Any:
            return without_tracers(self._fun, isbox, lambda: flat_result(self._fun, z))

        return attempted(self._fun, self._x, lambda: Pullback(on_boxes, x if isbox(x) else x.copy()))

    def _shaped(self, w: Any) -> Any:
        return anp.reshape(w, np.shape(getval(self._first.value)))

    @_reported
    def transposed(self, w: Vector) -> Vector:
        return _numbers(self._first(self._shaped(w)), self._x.size)

    @cached_property
    def _second(self) -> Pullback:
        if self._scalar:
            return Pullback(lambda z: self._trace(z)(self._shaped(np.ones(1))), self._x.copy())
        # Jᵀw is linear in w, so its own pullback is Jv. autograd's forward mode lacks many rules.
        return Pullback(lambda w: self._first(self._shaped(w)), np.ones(self.value.size))

    def multiplier(self, batch: int) -> Product:
        @_reported
        def product(v: Vector) -> Vector:
            return _numbers(self._second(v), self._x.size if self._scalar else self.value.size)

        return product

    def weighted(self, w: Vector) -> PlainPoint:
        """A trace of the scalar wᵀr, where r is this point's vector function."""
        fun = self._fun
        return PlainPoint(lambda z: anp.sum(w * anp.ravel(flat_result(fun, z))), self._x, scalar=True)

    def linear_map(self) -> MatrixFamily:
        rows = self._x.size if self._scalar else self.value.size
        passes = 3 if self._scalar else 1
        return MatrixFamily(rows, self._x.size, 20 + passes * self._first.operations() * (6 + 2e-3 * rows))

    def require_value(self, expected: Vector) -> None:
        """Raise unless the traced value is the plain function's, to rounding."""
        if self.value.shape == expected.shape:
            error = abs(self.value - expected) - SAME_VALUE * abs(expected)
            # Where terms cancel, rounding is as large as the effect of the last digits of x.
            for seed in range(3):
                if not (error > 0).any():
                    break
                nearby = self._x * (1 + LAST_DIGITS * np.random.default_rng(seed).normal(size=self._x.size))
                error -= abs(_numbers(self._trace(nearby).value, expected.size) - self.value)
            if (error <= 0).all():
                return
        raise Untraceable(OTHER_VALUE)
