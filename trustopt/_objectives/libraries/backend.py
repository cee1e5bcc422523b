"""The contract between the engines and the code that knows one library."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from trustopt._core import DenseMatrix, Vector

ENTRY_WORK = 2e-3
"""The counted work of a product, for each number that the function reads."""
BATCH_ENTRIES = 2**24
"""A batch of products holds at most about this many intermediate numbers, which is 128 MB."""

Products: TypeAlias = Callable[[DenseMatrix], DenseMatrix]
"""Multiplies some matrix by each row of its argument, and returns the products as rows."""


@dataclass(frozen=True)
class Prices:
    """The `Structure` of a library's Hessian, which counts as dense."""

    n: int
    overhead: float
    """The counted work of one call into the library. A batch of products pays it only once."""
    entries: float
    """The numbers that one evaluation of f reads."""

    @property
    def batch(self) -> int:
        """How many products to compute at once: as many as fit, in batches of equal size."""
        most = max(1, BATCH_ENTRIES // max(self.entries, self.n))
        batches = ceil(self.n / most)
        return ceil(self.n / batches)

    def product_work(self) -> float:
        return self.overhead + ENTRY_WORK * self.entries

    def discovery_work(self) -> float:
        return 0.0

    def pattern(self) -> None:
        return None

    def assembly_work(self) -> float:
        return self.n * (2 * self.overhead / self.batch + ENTRY_WORK * self.entries)


class Trace(NamedTuple):
    """What a library has computed at one point, in the function's own precision."""

    value: Vector
    derivative: DenseMatrix
    """The gradient, or the Jacobian of residuals."""
    products: Products | None = None
    """With the Hessian, for a scalar."""
    is_smooth: Callable[[], bool] = lambda: False
    """Whether the function is known to use only operations without a kink, a branch or a special point."""


class Backend(Protocol):
    """One library's derivatives of one function. Any method may raise any error of that library."""

    name: str

    @property
    def prices(self) -> Prices: ...

    @property
    def calls_at_each_point(self) -> bool:
        """Whether the function itself runs for each derivative, and not a compiled program."""

    def expand(self, x: Vector, weights: Vector) -> Trace:
        """The gradient and the Hessian of a weighted sum of the function's values. A scalar's weight is 1."""

    def linearize(self, x: Vector, m: int) -> Trace:
        """The Jacobian of m residuals."""

    def try_another_way(self) -> bool:
        """Trace differently from now on, after an error or a wrong value. False if there is no other way."""


def in_batches(products: Products, n: int, batch: int) -> DenseMatrix:
    """The products with the n unit vectors, as rows.

    The last batch is padded with zeros, since a compiler would take a batch of another shape as new work.
    """
    batches = [products(np.eye(batch, n, first)) for first in range(0, n, batch)]
    return np.vstack(batches, dtype=float)[:n]
