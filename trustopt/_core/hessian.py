"""The Hessian of a model, and what a part may ask about its cost and its structure."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from trustopt._core.arrays import (
    EPS,
    LEAST_PRODUCT_WORK,
    SMALL,
    Matrix,
    Vector,
    matvec_work,
    require_dense_fits,
)


class Structure(Protocol):
    """What the Hessians of one objective cost, and where their entries are. All points share it."""

    def product_work(self) -> float:
        """The counted work of one product Hv."""

    def discovery_work(self) -> float:
        """The counted work that `pattern` would still take; 0 once `pattern` has been called."""

    def pattern(self) -> sparse.csr_array | None:
        """Where H can be nonzero, diagonal included; None if H is dense, or too full to be worth storing."""

    def assembly_work(self) -> float:
        """The counted work of one whole matrix. May call `pattern`."""


class Grid(NamedTuple):
    """The grid on which H is a stencil."""

    shape: tuple[int, ...]
    """Of x, as an array."""
    entries: int
    """How many entries H's diagonals have."""
    work: float
    """The counted work of `Terms.diagonals`."""


class Terms(Protocol):
    """What is known of a Hessian that is a sum of terms. A method gives None where it has no answer."""

    @property
    def are_stored(self) -> bool:
        """Whether products use the terms' own entries, which then give the diagonal at no further cost."""

    def diagonal(self) -> Vector | None: ...

    def grid(self) -> Grid | None: ...

    def diagonals(self) -> sparse.dia_array | None:
        """The whole of H, if it has a `grid`. It must not be changed."""

    def floor(self) -> Vector | None:
        """A d ≥ 0 for which H − diag(d) is positive semidefinite, if the terms show that there is one."""

    def sample(self) -> Matrix | None:
        """An estimate of H from some of the rows of a data set."""

    def sample_work(self) -> float: ...


class Extended(NamedTuple):
    """A sparse matrix in x and then in its running sums. Eliminating those leaves nearly H."""

    matrix: sparse.csr_array
    work: float
    """The counted work of assembling it."""


def _undamped(fraction: float) -> None:
    return None


class Hessian:
    """A model's symmetric H. `H @ v` always works and is counted; `H.matrix()` gives its entries."""

    explicit = False
    """Whether the run has paid for the entries, or they are the only form in which H comes."""

    def __init__(
        self,
        n: int,
        product: Callable[[Vector], Vector] | None = None,
        assemble: Callable[[], Matrix] | None = None,
        structure: Structure | None = None,
    ) -> None:
        self.n = n
        self.structure = structure
        self.products = 0
        self.error = EPS
        """The relative accuracy of the entries: larger where they come from finite differences."""
        self.explicit = product is None
        self._product, self._compute = product, assemble
        self._matrix: Matrix | None = None
        self._diagonal: Vector | None = None
        self.find_terms: Callable[[], Terms | None] | None = None
        """Set by a source that may know H as a sum of terms."""
        self.find_extended: Callable[[], Extended | None] | None = None
        self.damped: Callable[[float], Hessian | None] = _undamped
        """H without a fraction of the curvature of each operation that curves downward. It gives None if
        there is no such curvature, or H's source cannot tell."""

    @cached_property
    def terms(self) -> Terms | None:
        return self.find_terms() if self.find_terms else None

    @cached_property
    def extended(self) -> Extended | None:
        """A sparse form of a dense H, if its source knows one."""
        return self.find_extended() if self.find_extended else None

    @classmethod
    def of(cls, matrix: Matrix) -> Hessian:
        """The Hessian whose entries are already at hand."""
        hessian = cls(matrix.shape[0])
        hessian._matrix = matrix
        return hessian

    def __matmul__(self, v: Vector) -> Vector:
        """A new array, which the caller may overwrite."""
        self.products += 1
        return self.matrix().dot(v) if self._product is None else self._product(v)

    def matrix(self) -> Matrix:
        """H as a dense or CSR array, which the caller must not change. Looking at it changes no run."""
        if self._matrix is None:
            self._matrix = self._column_by_column() if self._compute is None else self._compute()
        return self._matrix

    def assemble(self) -> Matrix:
        """`matrix()`, for a part that chooses to pay for it. Later products and prices may then use it."""
        matrix, structure = self.matrix(), self.structure
        if not self.explicit:
            self.explicit = True
            if structure and structure.discovery_work():
                structure.pattern()
            work = matvec_work(matrix)
            if not self._compute or (
                structure and (work < LEAST_PRODUCT_WORK or work < structure.product_work())
            ):
                self._product = None
        return matrix

    def product_work(self) -> float:
        """The counted work of `H @ v`."""
        if self.structure and self._product:
            return self.structure.product_work()
        return matvec_work(self.assemble()) if self.explicit else 5 + 0.02 * self.n

    def diagonal(self) -> Vector | None:
        """The exact diagonal, if the entries are paid for or the terms give it. It must not be changed."""
        if self._diagonal is None and self.explicit:
            self._diagonal = self.assemble().diagonal()
        elif self._diagonal is None and self.terms:
            # A small matrix will be wanted anyway, so its diagonal need not take a pass over the data.
            self._diagonal = self.matrix().diagonal() if self.n <= SMALL else self.terms.diagonal()
        return self._diagonal

    def _column_by_column(self) -> Matrix:
        require_dense_fits(self.n)
        columns = np.array([self @ unit for unit in np.eye(self.n)])
        return (columns + columns.T) / 2
