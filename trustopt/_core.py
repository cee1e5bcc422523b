"""The types that describe a trust-region subproblem and its solution. No algorithms live here.

Costs are *counted work*: nominal microseconds from a fixed cost model (about 1 for a NumPy call, plus about
0.001 for each element that it touches). They never come from a clock, so that runs repeat exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.blas import dasum, idamax

from trustopt._box import Box

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = Any
"""A 2-D float array or a `scipy.sparse.csr_array`."""
T = TypeVar("T")

EPS = float(np.finfo(float).eps)
SMALL = 50
"""Up to this n, a dense Hessian and its eigendecomposition cost less than any way of avoiding them.
A Jacobian with so few columns is dense too, and nobody looks for the pattern of either."""
TRIFLING_PRODUCT = 15.0
"""Hardly any product from a function's derivatives takes less counted work than this."""
DENSE_LIMIT = 8000
"""The largest n for which an n × n array (512 MB) is ever formed."""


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


class Terms(Protocol):
    """What a Hessian offers if it is known as a sum of terms. A method gives None where it has no answer."""

    def diagonal(self) -> Vector | None: ...

    def floor(self) -> Vector | None:
        """A d ≥ 0 for which H − diag(d) is positive semidefinite, if the terms show that there is one."""

    def sample(self) -> Matrix | None:
        """An estimate of H from some of the rows of a data set."""

    def sample_work(self) -> float: ...

    @property
    def can_be_damped(self) -> bool:
        """Whether any operation may curve downward."""

    def damped(self, share: float) -> Matrix | None:
        """H without this share of the curvature of each operation that curves downward."""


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

    @cached_property
    def terms(self) -> Terms | None:
        return self.find_terms() if self.find_terms else None

    @classmethod
    def of(cls, matrix: Matrix) -> Hessian:
        """The Hessian whose entries are already at hand."""
        hessian = cls(matrix.shape[0])
        hessian._matrix = matrix
        return hessian

    def __matmul__(self, v: Vector) -> Vector:
        """A new array, which the caller may overwrite."""
        self.products += 1
        return matvec(self.matrix(), v) if self._product is None else self._product(v)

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
                structure and (work < TRIFLING_PRODUCT or work < structure.product_work())
            ):
                self._product = None
        return matrix

    def diagonal(self) -> Vector | None:
        """The exact diagonal, if the entries are paid for or the terms give it. It must not be changed."""
        if self._diagonal is None and self.explicit:
            self._diagonal = self.assemble().diagonal()
        elif self._diagonal is None and self.terms:
            self._diagonal = self.terms.diagonal()
        return self._diagonal

    def _column_by_column(self) -> Matrix:
        require_dense_fits(self.n)
        columns = np.array([self @ unit for unit in np.eye(self.n)])
        return (columns + columns.T) / 2


def altered(record: T, **fields: Any) -> T:
    """A shallow copy with other values in some fields, in a fifth of the time of `dataclasses.replace`.

    No constructor runs, so a sparse array with other `data` shares its index arrays, which go unchecked.
    """
    twin = object.__new__(type(record))
    twin.__dict__.update(record.__dict__, **fields)
    return twin


def matvec(matrix: Matrix, v: Any) -> Vector:
    """matrix @ v. On a small sparse matrix, SciPy takes as long to choose its kernel as to run it."""
    if type(matrix) is np.ndarray:
        return matrix.dot(v)
    kernel = getattr(matrix, "_matmul_vector", None)
    return kernel(v) if kernel and type(v) is np.ndarray and v.shape == matrix.shape[1:] else matrix @ v


def to_dense(matrix: Matrix) -> Vector:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def gram(J: Matrix) -> Matrix:
    """JᵀJ, sparse if J is."""
    return J.T.dot(J) if isinstance(J, np.ndarray) else sparse.csr_array(J.T @ J)


def is_finite(matrix: Matrix) -> bool:
    """Whether every entry of a dense or sparse array is finite. BLAS says so sooner than NumPy."""
    entries = (matrix if isinstance(matrix, np.ndarray) else matrix.data).ravel("K")
    return not entries.size or math.isfinite(dasum(entries)) or bool(np.isfinite(entries).all())


def identical(a: NDArray[Any], b: NDArray[Any]) -> bool:
    """Whether two vectors hold the same numbers. On short ones, bytes compare several times faster."""
    return a.tobytes() == b.tobytes() if a.size < 20_000 and a.dtype == b.dtype else np.array_equal(a, b)


def largest(v: Vector) -> float:
    """max|vᵢ|, for a vector with no NaN in it."""
    return abs(v.item(idamax(v)))


def matvec_work(matrix: Matrix) -> float:
    """The counted work of one product with a dense or sparse matrix."""
    return 1 + 2e-4 * matrix.size if isinstance(matrix, np.ndarray) else 4 + 1e-3 * matrix.data.size


def require_dense_fits(n: int) -> None:
    """Refuse an n × n array that could exhaust the memory."""
    if n > DENSE_LIMIT:
        raise MemoryError(
            f"a dense {n} × {n} Hessian would take {8e-9 * n * n:.1f} GB (the limit is n = {DENSE_LIMIT}). "
            'Use a matrix-free method ("auto", "gltr" or "steihaug"), or give a sparse Hessian.'
        )


class Metric(Protocol):
    """The positive definite M of the region √(sᵀMs) ≤ radius. Both methods may return their argument."""

    def solve(self, r: Vector) -> Vector:
        """M⁻¹r: all that a Krylov step may ask for."""

    def apply(self, s: Vector) -> Vector:
        """Ms."""


class Euclidean:
    """M = I."""

    def solve(self, r: Vector) -> Vector:
        return r

    def apply(self, s: Vector) -> Vector:
        return s


@dataclass(frozen=True)
class Scaled:
    """M = diag(1/scale²): the region is a ball in the variables x/scale."""

    scale: Vector

    def solve(self, r: Vector) -> Vector:
        return r * self.scale * self.scale

    def apply(self, s: Vector) -> Vector:
        return s / self.scale / self.scale


EUCLIDEAN = Euclidean()


def length_in(metric: Metric, s: Vector) -> float:
    """√(sᵀMs), estimated from M⁻¹ since a preconditioner may offer nothing else; exact if M is diagonal."""
    return math.sqrt(np.sum(s * s / np.abs(metric.solve(np.copysign(1.0, s))))) if s.any() else 0.0


class Exit(StrEnum):
    """Why a step solver stopped."""

    INTERIOR = "interior"
    """The step minimizes the model, and lies inside the region."""
    BOUNDARY = "boundary"
    """The step ends on the region's boundary."""
    NEGATIVE_CURVATURE = "negative-curvature"
    """The solver met a direction along which the model curves downward."""
    HARD_CASE = "hard-case"
    """g has no component along H's lowest eigenvector, which was added to reach the boundary."""
    LIMIT = "limit"
    """The solver ran out of iterations, and this is its best step so far."""
    BREAKDOWN = "breakdown"
    """Rounding or overflow stopped the solver, and this is its best step so far."""
    LENGTHENED = "lengthened"
    """A Newton step that `auto` stretched. Its decrease is that of the model behind the stretch."""
    PROJECTED = "projected"
    """A step that a bound has bent or cut short."""
    DETOUR = "detour"
    """A `Jump` that a stopping test asked for. Its decrease is the measured one."""


@dataclass(frozen=True)
class Step:
    """A solver's answer to one subproblem."""

    s: Vector
    decrease: float
    """−m(s). The solver reports it, so that the loop spends no product on it."""
    norm: float
    """The length of s in the region's norm."""
    exit: Exit
    multiplier: float | None = None
    """λ in (H + λM)s = −g: 0 inside the region, None where the method has none."""
    iterations: int = 0
    products: int = 0
    factorizations: int = 0


class Factorizations(Protocol):
    """What a run knows about factoring its Hessians. `_linalg.factorization.Factorizer` is the one kind."""

    in_use: bool


@dataclass(frozen=True)
class Quadratic:
    """The model m(s) = gᵀs + ½sᵀHs of the change in f. Leaving f out keeps its rounding out of m."""

    g: Vector
    H: Hessian
    metric: Metric = EUCLIDEAN
    rtol: float = 1e-8
    """The forcing term: an iterative solver stops when its residual is rtol·‖g‖, both in the M⁻¹-norm."""
    last: Step | None = None
    """The step that led to this point. Its multiplier is a good first guess at the next one."""
    factorizer: Factorizations | None = None
    """The run's own, which keeps the analysis of a sparsity pattern from one point to the next."""
    box: Box | None = None
    """The steps that the bounds allow; None without bounds. Only `auto` heeds it."""


StepWithin: TypeAlias = Callable[[float], Step]


class StepSolver(Protocol):
    """`solver(model)(radius)` gives a `Step` that approximately minimizes the model within the radius.

    The loop calls the solver once at each point, and the function that it returns once for each radius. Work
    that all radii share, such as a factorization, belongs in the first call, so a rejection costs little.
    """

    def __call__(self, model: Quadratic, /) -> StepWithin: ...
