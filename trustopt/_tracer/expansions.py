"""What the tracer hands out: the derivatives of a function at one point."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from trustopt._core import Extended, Matrix, Structure, Vector, altered, is_finite
from trustopt._tracer.failures import Unrecordable, replaying
from trustopt._tracer.limits import Derivatives, Limit, LocalDerivatives
from trustopt._tracer.process import quietly
from trustopt._tracer.replay.assembly import Product
from trustopt._tracer.replay.structured import TermsAt
from trustopt._tracer.source import DerivativeSource

T = TypeVar("T")


class _AtOnePoint:
    """The derivatives at one point. They stay valid, never change their arguments, and return new arrays."""

    def __init__(self, source: DerivativeSource, x: Vector, found: Derivatives) -> None:
        self._source, self._x, self._found = source, x, found
        self._multiply: Product | None = None

    def _from_plain_autograd(self, reason: str) -> LocalDerivatives:
        return self._source.from_plain_autograd(self._x, None, reason)

    def _with_fallback(self, compute: Callable[[Derivatives], T]) -> T:
        """Computes something from the derivatives, or from plain autograd's if a rule fails in the replay."""
        try:
            with replaying():
                return compute(self._found)
        except Unrecordable as failure:
            found = self._from_plain_autograd(str(failure))
        result = compute(found)
        self._source.distrust_tapes()
        self._found, self._multiply = found, None
        return result

    def product(self, v: Vector) -> Vector:
        """Hv or Jv. Raises `Untraceable` if autograd lacks a rule for it."""
        v = np.asarray(v, float)
        if v.shape != self._x.shape:
            raise ValueError(f"the vector to multiply has shape {v.shape}, but x has shape {self._x.shape}")
        if self._multiply is not None:
            return self._multiply(v)
        result = self._with_fallback(lambda found: found.multiplier()(v))
        self._multiply = self._found.multiplier()
        return result

    @np.errstate(all="ignore")
    def _matrix(self) -> Matrix:
        return self._with_fallback(lambda found: found.matrix())


class Expansion(_AtOnePoint):
    """The gradient and the Hessian of a scalar function at one point."""

    def __init__(self, source: DerivativeSource, x: Vector, found: Derivatives) -> None:
        super().__init__(source, x, found)
        self.gradient: Vector = self._found.gradient.copy()
        self.structure: Structure = self._found.assembler

    def _with_fallback(self, compute: Callable[[Derivatives], T]) -> T:
        self._source.auditor.require_second_derivatives()
        return super()._with_fallback(compute)

    def matrix(self) -> Matrix:
        """The symmetric H: dense, or CSR with the same index arrays at all points of one tape."""
        return self._matrix()

    @property
    def terms(self) -> TermsAt | None:
        """H as a sum of terms; None if it has no such structure. The first call reads the tape."""
        return self._with_fallback(lambda found: found.terms())

    @np.errstate(all="ignore")
    def extended(self) -> Extended | None:
        """H with its running sums as further variables; None if it has no such form."""
        found = self._with_fallback(lambda found: found.extended())
        return found if found and is_finite(found.matrix) else None

    def damped(self, fraction: float) -> Expansion | None:
        """The same, without this fraction of each operation's downward curvature; None if there is none."""
        found = self._with_fallback(lambda found: found.damped(fraction))
        return None if found is None else altered(self, _found=found, _multiply=None)


class _WeightedExpansion(Expansion):
    """The gradient and the Hessian of wᵀr, where r is a vector function."""

    def __init__(self, source: DerivativeSource, x: Vector, found: Derivatives, w: Vector) -> None:
        super().__init__(source, x, found)
        self._w = w

    def _from_plain_autograd(self, reason: str) -> LocalDerivatives:
        return super()._from_plain_autograd(reason).weighted(self._w)


class Linearization(_AtOnePoint):
    """The Jacobian of a vector function r at one point, and the Hessians of weighted sums of r."""

    def __init__(self, source: DerivativeSource, x: Vector, r: Vector) -> None:
        found, self._find_second_order_limit = source.locate(x, r)
        super().__init__(source, x, found)
        self._size = r.size

    @cached_property
    def _second_order_limit(self) -> Limit | None:
        return self._find_second_order_limit()

    @quietly
    @np.errstate(all="ignore")
    def curvature(self, w: Vector) -> Expansion:
        """The derivatives of wᵀr for a fixed w: its Hessian is Σwᵢ∇²rᵢ, and its gradient is Jᵀw.

        They come from the tape of r, in which w is one more input. So a new w builds nothing, and the
        `structure` is the same for all. Raises `Untraceable` if the second derivatives would be wrong.
        """
        w = np.array(w, dtype=float)
        if w.shape != (self._size,):
            raise ValueError(f"the weights have shape {w.shape}, but the function has {self._size} values")
        self._source.auditor.require_second_derivatives()
        limit = self._second_order_limit
        found = self._with_fallback(lambda found: (limit or found).weighted(w))
        return _WeightedExpansion(self._source, self._x, found, w)

    def jacobian(self) -> Matrix:
        """J: CSR if it is large and sparse, else dense."""
        return self._matrix()

    def transposed(self, w: Vector) -> Vector:
        """Jᵀw."""
        return self._with_fallback(lambda found: found.transposed(np.asarray(w, dtype=float)))
