"""The types of vectors and matrices, the limits on their sizes, and small operations on them.

Costs are *counted work*: nominal microseconds from a fixed cost model (about 1 for a NumPy call, plus about
0.001 for each element that it touches). They never come from a clock, so that runs repeat exactly.
"""

from __future__ import annotations

import math
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.blas import dasum, idamax

Vector: TypeAlias = NDArray[np.float64]
DenseMatrix: TypeAlias = NDArray[np.float64]
SparseMatrix: TypeAlias = sparse.csr_array
Matrix: TypeAlias = DenseMatrix | SparseMatrix
"""`isinstance(matrix, np.ndarray)` tells the two apart, for mypy too."""
Indices: TypeAlias = NDArray[np.integer[Any]]
T = TypeVar("T")

EPS = float(np.finfo(float).eps)
SMALL = 50
"""Up to this n, a dense Hessian and its eigendecomposition cost less than any way of avoiding them.
A Jacobian with so few columns is dense too, and nobody looks for the pattern of either."""
LEAST_PRODUCT_WORK = 15.0
"""Hardly any product from a function's derivatives takes less counted work than this."""
DENSE_LIMIT = 8000
"""The largest n for which an n × n array (512 MB) is ever formed."""


def altered(record: T, **fields: object) -> T:
    """A shallow copy with other values in some fields, in a fifth of the time of `dataclasses.replace`.

    No constructor runs, so a sparse array with other `data` shares its index arrays, which go unchecked.
    """
    copy = object.__new__(type(record))
    copy.__dict__.update(record.__dict__, **fields)
    return copy


def to_dense(matrix: Matrix) -> DenseMatrix:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def gram(J: Matrix) -> Matrix:
    """JᵀJ, sparse if J is."""
    return J.T.dot(J) if isinstance(J, np.ndarray) else sparse.csr_array(J.T @ J)


def is_finite(matrix: Matrix) -> bool:
    """Whether every entry of a dense or sparse array is finite. BLAS says so sooner than NumPy."""
    entries = (matrix if isinstance(matrix, np.ndarray) else matrix.data).ravel("K")
    return not entries.size or math.isfinite(dasum(entries)) or bool(np.isfinite(entries).all())


def zero_if_not_finite(values: DenseMatrix) -> DenseMatrix:
    """The array with 0 for each NaN and inf. If it has none, this is the array itself and no copy."""
    return values if is_finite(values) else np.where(np.isfinite(values), values, 0.0)


def two_norm(v: Vector) -> float:
    """‖v‖₂, as `np.linalg.norm` gives it, in a third of its time on a short vector."""
    return math.sqrt(v.dot(v))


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
