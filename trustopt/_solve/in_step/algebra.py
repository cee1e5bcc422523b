"""Linear algebra on the few parameters of a fit, with the same operations for one fit and for a batch.

For one fit, a number is a scalar, a vector has shape (n,) and a matrix (n, n).
A batch adds a last axis to each.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

Array = NDArray[Any]
"""Numbers, flags, vectors or matrices: one for each fit."""


class Algebra(Protocol):
    def where(self, chosen: Array, a: Array | float, b: Array | float) -> Array:
        """a for the chosen fits, and b for the others."""

    def any(self, flags: Array) -> bool:
        """Whether the flag is set for some fit."""

    def all(self, flags: Array) -> bool:
        """Whether it is set for every fit."""

    def every(self, entries: Array) -> Array:
        """For each fit, whether a whole vector of flags is set."""

    def dot(self, a: Array, b: Array) -> Array: ...

    def times(self, A: Array, v: Array) -> Array: ...

    def diagonal(self, A: Array) -> Array: ...

    def shifted(self, A: Array, diagonal: Array) -> Array:
        """A plus the matrix with this diagonal."""

    def cholesky(self, A: Array) -> Array:
        """The lower factor L of A = LLᵀ. It has NaNs if A is not positive definite."""

    def solve(self, L: Array, b: Array) -> Array:
        """A⁻¹b, from that factor."""

    def inverse(self, A: Array) -> Array:
        """It has NaNs if A is not positive definite."""

    def gram(self, columns: Sequence[Array], weights: Array | None = None) -> Array:
        """CᵀWC, for the diagonal W. The columns are broadcast to the shape of the last one."""

    def stacked(self, entries: Sequence[Array], like: Array) -> Array:
        """The vector with these entries, each broadcast to the shape of the number `like`."""


class One:
    """For one fit. Python's own operators and LAPACK take a fraction of the time of NumPy's general calls."""

    def where(self, chosen: Array, a: Any, b: Any) -> Any:
        return a if chosen else b

    any: Any = bool
    all: Any = bool
    dot: Any = staticmethod(np.ndarray.dot)
    times: Any = staticmethod(np.ndarray.dot)
    diagonal: Any = staticmethod(np.ndarray.diagonal)

    def every(self, entries: Array) -> Any:
        return np.False_ if 0 in entries.tobytes() else np.True_

    def shifted(self, A: Array, diagonal: Array) -> Array:
        return A + _identity(len(A)) * diagonal

    def cholesky(self, A: Array) -> Array:
        L, failed = dpotrf(A, 1)
        return L * np.nan if failed else L

    def solve(self, L: Array, b: Array) -> Array:
        return dpotrs(L, b, 1)[0]

    def inverse(self, A: Array) -> Array:
        half = dtrtri(self.cholesky(A), 1)[0]
        return half.T.dot(half)

    def gram(self, columns: Sequence[Array], weights: Array | None = None) -> Array:
        rows = as_rows(columns)
        return rows.dot(rows.T) if weights is None else (rows * weights).dot(rows.T)

    def stacked(self, entries: Sequence[Array], like: Array) -> Array:
        return np.array(entries)


class Many:
    """For a batch. The loops are over the parameters, so that each call of NumPy covers all the fits."""

    def where(self, chosen: Array, a: Array | float, b: Array | float) -> Array:
        return np.where(chosen, a, b)

    def any(self, flags: Array) -> bool:
        return bool(flags.any())

    def all(self, flags: Array) -> bool:
        return bool(flags.all())

    def every(self, entries: Array) -> Any:
        return entries.all(axis=0)

    def dot(self, a: Array, b: Array) -> Array:
        return np.einsum("iz,iz->z", a, b)

    def times(self, A: Array, v: Array) -> Array:
        return np.einsum("ijz,jz->iz", A, v)

    def diagonal(self, A: Array) -> Array:
        return A.diagonal().T

    def shifted(self, A: Array, diagonal: Array) -> Array:
        result, index = A.copy(), np.arange(len(A))
        result[index, index] += diagonal
        return result

    def cholesky(self, A: Array) -> Array:
        L = np.zeros(A.shape)
        for j in range(len(A)):
            column = A[j:, j] - self.times(L[j:, :j], L[j, :j]) if j else A[:, 0]
            np.divide(column, np.sqrt(column[0]), out=L[j:, j])
        return L

    def solve(self, L: Array, b: Array) -> Array:
        x = b.copy()
        for j in range(len(b)):
            x[j] /= L[j, j]
            x[j + 1 :] -= L[j + 1 :, j] * x[j]
        for j in reversed(range(len(b))):
            x[j] /= L[j, j]
            x[:j] -= L[j, :j] * x[j]
        return x

    def inverse(self, A: Array) -> Array:
        L, half = self.cholesky(A), np.zeros(A.shape)
        for j in range(len(A)):
            half[j, :j] = -np.einsum("kz,kiz->iz", L[j, :j], half[:j, :j]) / L[j, j]
            half[j, j] = 1 / L[j, j]
        return np.einsum("kiz,kjz->ijz", half, half)

    def gram(self, columns: Sequence[Array], weights: Array | None = None) -> Array:
        shape = columns[-1].shape
        columns = [c if c.shape == shape else np.broadcast_to(c, shape) for c in columns]
        result = np.empty((len(columns), len(columns), shape[-1]))
        for i, column in enumerate(columns):
            weighted = column if weights is None else column * weights
            for j in range(i + 1):
                result[i, j] = result[j, i] = np.einsum("mz,mz->z", weighted, columns[j])
        return result

    def stacked(self, entries: Sequence[Array], like: Array) -> Array:
        return as_rows([*entries, like])[:-1]


ONE: Algebra = One()
MANY: Algebra = Many()


def as_rows(arrays: Sequence[Array]) -> Array:
    """The arrays along a new first axis, each broadcast to the shape of the last one."""
    rows = np.empty((len(arrays), *arrays[-1].shape))
    for k, array in enumerate(arrays):
        rows[k] = array
    return rows


def symmetric(triangle: Array, n: int) -> Array:
    """The matrix whose lower triangle, row by row, is this vector."""
    return triangle[_places_in_triangle(n)]


def on_free(algebra: Algebra, A: Array, held: Array | None) -> Array:
    """A with the rows and columns of the identity for the `held` variables."""
    return A if held is None else algebra.shifted(np.where(held | held[:, None], 0.0, A), held)


def taken(part: Any, chosen: Array) -> Any:
    """These fits of a batch, from an array or from each array in a tuple."""
    if isinstance(part, tuple):
        return getattr(part, "_make", tuple)(taken(inner, chosen) for inner in part)
    return None if part is None else part.take(chosen, -1)


def concatenated(first: Any, *others: Any) -> Any:
    """One batch from several, of arrays or of named tuples."""
    if isinstance(first, tuple):
        return type(first)(*map(concatenated, first, *others))
    return None if first is None else np.concatenate((first, *others), -1)


@cache
def _identity(n: int) -> Array:
    return np.eye(n)


@cache
def _places_in_triangle(n: int) -> Array:
    rows, columns = np.indices((n, n))
    row, column = np.maximum(rows, columns), np.minimum(rows, columns)
    return row * (row + 1) // 2 + column
