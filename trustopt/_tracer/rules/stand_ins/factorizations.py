"""Stand-ins for the SVD, and for Cholesky, LU, eigenvalue and QR factorizations."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import linalg

from trustopt._tracer.values.contracts import Array
from trustopt._tracer.values.proxies import dispatch, guarded_value, plain

from .arrays import as_array
from .linear_algebra import adjoint, from_triangle
from .registry import (
    STAND_INS,
    ZERO_DERIVATIVE,
    by_autograd,
    replaces,
    stands_for,
)


@stands_for(np.linalg.svd)
def _svd(a: Array, full_matrices: bool = True, compute_uv: bool = True) -> Array:
    """autograd's rule refuses `full_matrices`, though it makes no difference to a square matrix."""
    is_square = a.shape[-1] == a.shape[-2]
    return np.linalg.svd(a, False) if full_matrices and compute_uv and is_square else NotImplemented


@stands_for(np.linalg.cholesky)
def _cholesky(a: Array, *, upper: bool = False) -> Array:
    if upper:
        return adjoint(np.linalg.cholesky(adjoint(a)))
    # NumPy reads the lower triangle alone, but autograd's rule takes both to count.
    return dispatch(by_autograd, np.linalg.cholesky, from_triangle(a, lower=True))


@stands_for(linalg.cholesky)
def _scipy_cholesky(a: Array, lower: bool = False) -> Array:
    return np.linalg.cholesky(a) if lower else _cholesky(a, upper=True)


@replaces(linalg.cho_factor)
def _cho_factor(a: Array, lower: bool = False, overwrite_a: bool = False, check_finite: bool = True) -> Array:
    """Puts zeros in the other triangle, whose contents SciPy leaves open."""
    return dispatch(linalg.cholesky, as_array(a), lower), lower


@stands_for(linalg.cho_solve, sequences=True)
def _cho_solve(c_and_lower: Array, b: Array) -> Array:
    (factor, lower), b = c_and_lower, as_array(b)
    for transposed in (not lower, bool(lower)):
        b = dispatch(linalg.solve_triangular, factor, b, int(transposed), bool(lower))
    return b


def _pivots(a: Array) -> Array:
    return linalg.lu_factor(a)[1]


ZERO_DERIVATIVE.add(_pivots)


@stands_for(linalg.lu_factor)
def _lu_factor(a: Array) -> Array:
    """Records Gaussian elimination, with a guard that LAPACK would choose the same pivots."""
    pivots = guarded_value(dispatch(_pivots, a))
    rest, packed = a[_row_order(pivots)], a.copy()
    for k in range(len(a)):
        multipliers = rest[1:, 0] / rest[0, 0]
        packed[k, k:], packed[k + 1 :, k] = rest[0], multipliers
        rest = rest[1:, 1:] - np.outer(multipliers, rest[0, 1:])
    return packed, pivots


def _row_order(pivots: Array) -> Array:
    """Turns LAPACK's sequence of row swaps into a permutation."""
    order = np.arange(len(pivots))
    for k, other in enumerate(pivots):
        order[[k, other]] = order[[other, k]]
    return order


@stands_for(linalg.lu_solve, sequences=True)
def _lu_solve(lu_and_piv: Array, b: Array) -> Array:
    packed, pivots = lu_and_piv
    b = as_array(b)[_row_order(pivots)]
    b = dispatch(linalg.solve_triangular, np.tril(packed, -1) + np.eye(len(packed)), b, 0, True)
    return dispatch(linalg.solve_triangular, packed, b)


@stands_for(linalg.eigh)
def _eigh(
    a: Array,
    b: Array = None,
    *,
    lower: bool = True,
    eigvals_only: bool = False,
    type: int = 1,
    subset_by_index: tuple[int, int] | None = None,
) -> Array:
    """Reduces a generalized problem to a standard one, and records NumPy's `eigh`.

    SciPy's drivers choose other signs for the vectors than NumPy's, so the signs are matched at the end.
    """
    if type != 1:
        return NotImplemented
    matrix = from_triangle(as_array(a), lower)
    if b is not None:
        whitening = np.linalg.inv(np.linalg.cholesky(from_triangle(as_array(b), lower)))
        matrix = whitening @ matrix @ adjoint(whitening)
    values, vectors = np.linalg.eigh(matrix)
    first, last = (0, None) if subset_by_index is None else subset_by_index
    wanted = slice(first, None if last is None else last + 1)
    if eigvals_only:
        return values[wanted]
    vectors = (vectors if b is None else adjoint(whitening) @ vectors)[:, wanted]
    scipys_vectors = linalg.eigh(plain(a), plain(b), lower=lower)[1][:, wanted]
    return values[wanted], vectors * np.sign(np.sum(plain(vectors).conj() * scipys_vectors, 0))


STAND_INS[linalg.eigvalsh] = partial(_eigh, eigvals_only=True)


@stands_for(np.linalg.qr)
def _qr(a: Array, mode: str = "reduced") -> Array:
    """Records Gram–Schmidt, done twice for accuracy, and gives the factors the signs that LAPACK does."""
    if a.ndim != 2 or a.dtype != float:
        return NotImplemented
    m, n = a.shape
    if m < n or (m > n and mode not in ("reduced", "r")):
        return NotImplemented
    columns: list[Array] = []
    for column in a.T:
        for _ in range(2 if columns else 0):
            column = column - as_array(columns) @ column @ as_array(columns)
        columns.append(column / np.linalg.norm(column))
    q = as_array(columns).T * dispatch(_signs_of_r, a)
    return np.triu(q.T @ a) if mode == "r" else (q, np.triu(q.T @ a))


def _signs_of_r(a: Array) -> Array:
    return np.sign(np.diag(np.linalg.qr(a, "r")))


ZERO_DERIVATIVE.add(_signs_of_r)


@stands_for(linalg.qr)
def _scipy_qr(a: Array, *, mode: str = "full", pivoting: bool = False) -> Array:
    if pivoting or mode not in ("full", "economic"):
        return NotImplemented
    return _qr(a, "reduced" if mode == "economic" else "complete")
