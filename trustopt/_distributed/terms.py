"""One term of the sum with its derivatives, and how terms add up. This is what runs on the workers."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np

from trustopt._core import Vector, to_dense
from trustopt._core.box import Box
from trustopt._objectives.returns import as_real
from trustopt._tracer import Differentiator, Expansion, Untraceable

LARGEST_SHIPPED = 300
"""Up to this n, the whole Hessian (720 kB) travels with f and g. Beyond it, each product is a round."""


class Depth(IntEnum):
    """How much to compute at a point. Each depth includes those before it."""

    VALUE = 0
    GRADIENT = 1
    CURVATURE = 2
    """A small H, or the price of a large one's products; and plain autograd's check of the gradient."""


@dataclass(frozen=True)
class PartialSum:
    """The answer of one term, or of several together. A field is None unless every one of them has it."""

    f: float | None = None
    gradient: Vector | None = None
    curvature: Vector | None = None
    """H, or its product with a vector."""
    product_work: float | None = None
    sources: frozenset[str] = frozenset()
    failure: str = ""
    """Why autograd could not give what is missing."""


@np.errstate(all="ignore")
def add(*parts: PartialSum) -> PartialSum:
    """The sum, taken from left to right."""

    def total(field: str) -> Any:
        first, *rest = values = [getattr(part, field) for part in parts]
        return None if any(value is None for value in values) else sum(rest, first)

    return PartialSum(
        **{field: total(field) for field in ("f", "gradient", "curvature", "product_work")},
        sources=frozenset().union(*(part.sources for part in parts)),
        failure=next((part.failure for part in parts if part.failure), ""),
    )


class TermOfSum:
    """A function of the flat x, with its recordings and its derivatives at one point, the latest.

    An answer never relies on an earlier question, so Dask may repeat a task, or move it, at any time.
    """

    def __init__(
        self,
        fun: Callable[[Vector], object],
        name: str,
        domain: Box | None = None,
        test_value: Callable[[Vector, float], None] | None = None,
    ) -> None:
        self._fun, self._name, self._test_value = fun, name, test_value
        self._differentiator = Differentiator(fun, domain=domain, always=True)
        self._latest: tuple[bytes, Expansion] | None = None
        self._lock = threading.Lock()

    def answer(self, question: Callable[..., PartialSum], *args: object) -> PartialSum:
        """Call `expand`, `product` or `matrix`, in one thread at a time."""
        with self._lock, np.errstate(all="ignore"):
            try:
                return question(self, *args)
            except Untraceable as error:
                return PartialSum(failure=str(error))

    def expand(self, x: Vector, depth: Depth) -> PartialSum:
        part = PartialSum(f := self._value(x))
        if self._test_value:
            self._test_value(x, f)
        if depth == Depth.VALUE or not np.isfinite(f):
            return part
        try:
            expansion = self._expansion(x, f)
            if depth == Depth.CURVATURE and not self._differentiator.confirm(x, expansion.gradient):
                self._latest = None
                expansion = self._expansion(x, f)
            part = replace(
                part, gradient=expansion.gradient, sources=frozenset([self._differentiator.source])
            )
            if depth == Depth.GRADIENT:
                return part
            if x.size > LARGEST_SHIPPED:
                return replace(part, product_work=expansion.structure.product_work())
            return replace(part, curvature=self.matrix(x).curvature)
        except Untraceable as error:
            return replace(part, failure=str(error))
        finally:
            if x.size <= LARGEST_SHIPPED:  # No product will be asked for, so the intermediates can go.
                self._latest = None

    def product(self, x: Vector, v: Vector) -> PartialSum:
        return PartialSum(curvature=self._expansion(x).product(v))

    def matrix(self, x: Vector) -> PartialSum:
        matrix = self._expansion(x).matrix()
        return PartialSum(curvature=to_dense(matrix))

    def _expansion(self, x: Vector, f: float | None = None) -> Expansion:
        key = x.tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = None  # Two points' intermediates are never held at once.
            self._latest = key, self._differentiator.at(x, self._value(x) if f is None else f)
        return self._latest[1]

    def _value(self, x: Vector) -> float:
        value = as_real(self._fun(x.copy()), self._name)
        if value.size != 1:
            raise ValueError(
                f"{self._name} must return one number, but returned shape {value.shape}. Return the sum."
            )
        return value.item()
