"""What the engines ask of one library."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple, Protocol

import numpy as np

from trustopt._core import Matrix, Vector

ENTRY_WORK = 2e-3
BATCH_ENTRIES = 2**24
"""A batch of products holds about this many intermediate numbers at most."""


@dataclass(frozen=True)
class Prices:
    """The `Structure` of a library's Hessian, which counts as dense. A batch has one overhead."""

    n: int
    overhead: float
    entries: float
    """The numbers that one evaluation of f reads."""

    @property
    def batch(self) -> int:
        most = max(1, BATCH_ENTRIES // max(self.entries, self.n))
        return ceil(self.n / ceil(self.n / most))

    def product_work(self) -> float:
        return self.overhead + ENTRY_WORK * self.entries

    def discovery_work(self) -> float:
        return 0.0

    def pattern(self) -> None:
        return None

    def assembly_work(self) -> float:
        return self.n * (2 * self.overhead / self.batch + ENTRY_WORK * self.entries)


class Local(NamedTuple):
    """A backend's answer at one point, in the function's own precision."""

    value: Vector
    derivative: Matrix
    """The gradient, or the Jacobian of residuals."""
    products: Callable[[Matrix], Matrix] | None = None
    """The Hessian's product with each row."""


class Backend(Protocol):
    """One library's derivatives of one function. Any method may raise any error of that library."""

    name: str

    @property
    def prices(self) -> Prices: ...

    def expand(self, x: Vector) -> Local:
        """For the scalar f, or for ½‖r‖²."""

    def linearize(self, x: Vector, m: int) -> Local:
        """For m residuals."""

    def try_another_way(self) -> bool:
        """After an error or a wrong value. False if there is no other way."""


def in_batches(products: Callable[[Matrix], Matrix], n: int, batch: int) -> Matrix:
    """The products with the n unit vectors, as rows. The batches have one shape, for a compiler's sake."""
    return np.vstack([products(np.eye(batch, n, first)) for first in range(0, n, batch)], dtype=float)[:n]
