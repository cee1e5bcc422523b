"""Derivatives by plain autograd, which traces the function anew at each point.

It is the fallback for a function that is written for autograd and cannot be recorded.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, wraps
from typing import ParamSpec, TypeVar

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from trustopt._core import Vector
from trustopt._tracer.failures import OTHER_VALUE, ChangedData, Untraceable, reason_for
from trustopt._tracer.process import collector_paused, quietly
from trustopt._tracer.record.snapshot import THOROUGH, Limits, Snapshot, without_tracers
from trustopt._tracer.record.undo import Undo
from trustopt._tracer.replay.assembly import MatrixFamily, Product
from trustopt._tracer.tracing import Pullback
from trustopt._tracer.values.contracts import Function, Value

VALUE_RTOL = 1e-10
"""autograd's own versions of NumPy's functions may round otherwise, but by less than this fraction."""
ROUNDING_STEP = 1e-12
"""A relative move in x that changes f by more than its rounding, and by far less than a wrong trace does."""
ROUNDING_TRIALS = 3
"""How many such moves are tried, since one may happen to leave f unchanged."""
OVERHEAD_WORK, WORK_PER_RULE, WORK_PER_ELEMENT = 20, 6, 2e-3
"""The counted work of one product, in nominal microseconds: fixed, for each rule, and for each element."""
P = ParamSpec("P")
T = TypeVar("T")


def _raising_untraceable(work: Callable[P, T]) -> Callable[P, T]:
    """Runs `work` without warnings or collections, and turns its errors into `Untraceable`."""

    @quietly
    @collector_paused
    @wraps(work)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            with np.errstate(all="ignore"):
                return work(*args, **kwargs)
        except (Untraceable, ChangedData, MemoryError):
            raise
        except Exception as error:
            raise Untraceable(reason_for(error)) from error

    return guarded


def _flat_floats(value: Value, size: int | None = None) -> Vector:
    """Copies a result of autograd's into a flat array of floats, and checks its size."""
    if isbox(value) or np.asarray(value).dtype.kind not in "fiub":
        raise Untraceable("it hides x in an array of objects")
    if size not in (None, np.size(value)):
        raise Untraceable("a derivative rule gives the wrong shape")
    return np.array(value, dtype=float).ravel()


def flat_result(fun: Function, x: Value) -> Value:
    """Calls fun(x), and turns a list of traced numbers into one traced array."""
    result = fun(x)
    return anp.array(result) if type(result) in (list, tuple) else result


class PlainPoint:
    """One trace of `fun`. Its products are with the Hessian if `scalar`, and else with the Jacobian."""

    ties: Sequence[float] = ()

    @_raising_untraceable
    def __init__(self, fun: Function, x: Vector, scalar: bool, undo: Undo, limits: Limits = THOROUGH) -> None:
        """The `limits` are those of the snapshot before the first trace, which is the likeliest to fail."""
        self._fun, self._x, self._scalar, self._undo = fun, x, scalar, undo
        self._first = self._trace(x, limits)
        self.value = _flat_floats(self._first.value)
        if scalar:
            self.gradient = self.transposed(np.ones(1))

    @_raising_untraceable
    def _trace(self, x: Value, limits: Limits = THOROUGH) -> Pullback:
        def on_boxes(z: Value) -> Value:
            return without_tracers(self._fun, isbox, lambda: flat_result(self._fun, z))

        before = Snapshot(self._fun, limits)
        return self._undo.attempt(lambda: Pullback(on_boxes, x if isbox(x) else x.copy()), before)

    def _shaped_like_value(self, w: Value) -> Value:
        return anp.reshape(w, np.shape(getval(self._first.value)))

    @_raising_untraceable
    def transposed(self, w: Vector) -> Vector:
        return _flat_floats(self._first(self._shaped_like_value(w)), self._x.size)

    @cached_property
    def _second(self) -> Pullback:
        """The pullback whose call gives the product with the Hessian, or with the Jacobian."""
        if self._scalar:
            return Pullback(lambda z: self._trace(z)(self._shaped_like_value(np.ones(1))), self._x.copy())
        # Jᵀw is linear in w, so its own pullback is Jv. autograd's forward mode lacks many rules.
        return Pullback(lambda w: self._first(self._shaped_like_value(w)), np.ones(self.value.size))

    def multiplier(self, batch: int) -> Product:
        @_raising_untraceable
        def product(v: Vector) -> Vector:
            return _flat_floats(self._second(v), self._x.size if self._scalar else self.value.size)

        return product

    def weighted(self, w: Vector) -> PlainPoint:
        """A trace of the scalar wᵀr, where r is this point's vector function."""
        fun = self._fun
        return PlainPoint(lambda z: anp.sum(w * anp.ravel(flat_result(fun, z))), self._x, True, self._undo)

    def linear_map(self) -> MatrixFamily:
        rows = self._x.size if self._scalar else self.value.size
        passes = 3 if self._scalar else 1
        rules_run = passes * self._first.operations()
        work = OVERHEAD_WORK + rules_run * (WORK_PER_RULE + WORK_PER_ELEMENT * rows)
        return MatrixFamily(rows, self._x.size, work)

    def require_value(self, expected: Vector) -> None:
        """Raises `Untraceable` unless the traced value is the plain function's, up to rounding."""
        if self.value.shape == expected.shape:
            error = abs(self.value - expected) - VALUE_RTOL * abs(expected)
            # Where terms cancel, rounding is as large as the effect of the last digits of x.
            for seed in range(ROUNDING_TRIALS):
                if not (error > 0).any():
                    break
                nearby = self._x * (1 + ROUNDING_STEP * np.random.default_rng(seed).normal(size=self._x.size))
                error -= abs(_flat_floats(self._trace(nearby).value, expected.size) - self.value)
            if (error <= 0).all():
                return
        raise Untraceable(OTHER_VALUE)
