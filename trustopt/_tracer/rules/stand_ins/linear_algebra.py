"""Stand-ins for products, norms, factorizations and solves, of NumPy and of scipy.linalg."""

from __future__ import annotations

from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import linalg

from trustopt._tracer.rules.lowering import log_determinant, take_at
from trustopt._tracer.values.proxies import dispatch, for_output, guarded_value, plain

from .arrays import as_array
from .registry import (
    STAND_INS,
    ZERO_DERIVATIVE,
    available,
    by_autograd,
    only_rearranges,
    replaces,
    stands_for,
)

ASYMMETRY = 1e-12
"""A product such as B·Bᵀ is symmetric to this relative rounding error."""
RANK_ROUNDING = 1e-15
"""For each row. A smaller share of the largest singular value is one that `lstsq` or `pinv` may cut off."""
MOST_BANDED_AS_DENSE, MOST_KRONECKER_UNKNOWNS = 500, 900
"""These systems are recorded as dense ones, so only up to a size at which that costs milliseconds."""

only_rearranges(*available(linalg, "block_diag circulant hankel toeplitz"))
STAND_INS[np.vdot] = lambda a, b: np.dot(np.conj(np.ravel(a)), np.ravel(b))
STAND_INS[np.vecdot] = lambda a, b, axis=-1: np.sum(np.conj(a) * b, axis=axis)
STAND_INS |= dict.fromkeys(
    available(np, "matvec"), lambda a, v: np.sum(a * v[..., None, :], -1) if v.ndim > 1 else a @ v
)
STAND_INS |= dict.fromkeys(available(np, "vecmat"), lambda v, a: np.sum(np.conj(v)[..., None] * a, -2))
STAND_INS[np.trace] = lambda a, offset=0, axis1=0, axis2=1: np.sum(
    np.diagonal(a, offset, axis1, axis2), axis=-1
)
STAND_INS[np.linalg.eigvalsh] = lambda a, UPLO="L": np.linalg.eigh(a, UPLO)[0]
STAND_INS[np.linalg.eigvals] = lambda a: np.linalg.eig(a)[0]
STAND_INS[np.linalg.svdvals] = STAND_INS[linalg.svdvals] = lambda a: np.linalg.svd(a, compute_uv=False)
STAND_INS[linalg.det] = lambda a: np.linalg.det(a)
STAND_INS[linalg.norm] = lambda a, ord=None, axis=None, keepdims=False: np.linalg.norm(a, ord, axis)
STAND_INS[linalg.svd] = lambda a, full_matrices=True, compute_uv=True: np.linalg.svd(
    a, full_matrices, compute_uv
)


@stands_for(linalg.pinv)
def _pinv(a: Any, *, atol: float | None = None, rtol: float | None = None) -> Any:
    """The rule is that of the whole pseudo-inverse, so it does not hold where a tolerance cuts some off."""
    if atol or rtol:
        values = np.linalg.svd(a, compute_uv=False)
        if not values[-1] > (atol or 0) + (rtol or 0) * values[0]:
            return NotImplemented
    return np.linalg.pinv(a)


@stands_for(linalg.pinvh)
def _pinvh(a: Any, atol: float | None = None, rtol: float | None = None, lower: bool = True) -> Any:
    return _pinv(_from_triangle(as_array(a), lower), atol=atol, rtol=rtol)


@stands_for(np.linalg.svd)
def _svd(a: Any, full_matrices: bool = True, compute_uv: bool = True) -> Any:
    """autograd's rule refuses `full_matrices`, though it makes no difference to a square matrix."""
    is_square = a.shape[-1] == a.shape[-2]
    return np.linalg.svd(a, False) if full_matrices and compute_uv and is_square else NotImplemented


def _of_eigenvalues(fun: Any, a: Any) -> Any:
    """A function of a symmetric matrix. It may be symmetric at this x alone, so the tape will be tested."""
    if a.ndim != 2 or a.dtype != float or not np.allclose(for_output(a), a.value.T, rtol=ASYMMETRY, atol=0):
        return NotImplemented
    values, vectors = np.linalg.eigh((a + a.T) / 2)
    return (vectors * fun(values)) @ vectors.T


STAND_INS |= {linalg.sqrtm: partial(_of_eigenvalues, np.sqrt), linalg.logm: partial(_of_eigenvalues, np.log)}


def _adjoint(a: Any) -> Any:
    return np.conj(np.swapaxes(a, -1, -2))


def _from_triangle(a: Any, lower: bool) -> Any:
    """The Hermitian matrix that a routine sees which reads one triangle."""
    inside = np.tri(a.shape[-1], dtype=bool)
    return np.where(inside if lower else inside.T, a, _adjoint(a))


@stands_for(np.linalg.multi_dot, sequences=True)
def _multi_dot(arrays: Any) -> Any:
    return reduce(np.dot, map(as_array, arrays))


@stands_for(np.cross)
def _cross(a: Any, b: Any) -> Any:
    a, b, after, before = as_array(a), as_array(b), [1, 2, 0], [2, 0, 1]
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    if not a.shape[-1] == b.shape[-1] == 3:
        return NotImplemented
    return a[..., after] * b[..., before] - a[..., before] * b[..., after]


@stands_for(np.kron)
def _kron(a: Any, b: Any) -> Any:
    ndim = max(np.ndim(a), np.ndim(b))
    p, q = ((1,) * (ndim - np.ndim(c)) + np.shape(c) for c in (a, b))
    spread_a, spread_b = [k for n in p for k in (n, 1)], [k for n in q for k in (1, n)]
    return np.reshape(np.reshape(a, spread_a) * np.reshape(b, spread_b), np.multiply(p, q, dtype=int))


@stands_for(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    of_vectors = x.ndim == 1 or isinstance(axis, int)
    if ord in (None, "fro") or (ord == 2 and of_vectors):
        return np.sqrt(np.sum(abs(x) ** 2, axis))
    if of_vectors and ord != 0:
        if np.isinf(ord):
            return (np.max if ord > 0 else np.min)(abs(x), axis)
        return np.sum(abs(x) ** ord, axis) ** (1 / ord)
    if x.ndim == 2 and ord in (2, "nuc"):
        return (np.max if ord == 2 else np.sum)(np.linalg.svd(x, compute_uv=False))
    return np.max(np.sum(abs(x), int(ord != 1))) if x.ndim == 2 and ord in (1, np.inf) else NotImplemented


def _sign_of_determinant(a: Any) -> Any:
    return np.linalg.slogdet(a)[0]


ZERO_DERIVATIVE.add(_sign_of_determinant)


@stands_for(np.linalg.slogdet)
def _slogdet(a: Any) -> Any:
    if a.ndim != 2 or a.dtype != float:
        return NotImplemented
    return dispatch(_sign_of_determinant, a), dispatch(log_determinant, a)


@stands_for(np.linalg.det)
def _determinants(a: Any) -> Any:
    """Of a stack, by expanding along a row if the matrices are small. autograd's rule needs them regular."""
    n = a.shape[-1]
    if n > 3:
        return (
            as_array([np.linalg.det(matrix) for matrix in a])
            if a.ndim > 2 and a.size <= 100 * n * n
            else NotImplemented
        )
    if n == 1:
        return a[..., 0, 0]
    minors = (_determinants(a[..., 1:, [j for j in range(n) if j != k]]) for k in range(n))
    return sum((-1) ** k * a[..., 0, k] * minor for k, minor in enumerate(minors))


@stands_for(np.linalg.solve)
def _solve(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    if a.ndim == 2 >= b.ndim:
        return NotImplemented
    if b.ndim == 1:
        return _solve(a, b[:, None])[..., 0]
    stack = np.zeros((*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), 1, 1))
    return dispatch(by_autograd, np.linalg.solve, a + stack, b + stack)  # its rule does not undo broadcasting


@stands_for(linalg.solve)
def _scipy_solve(
    a: Any, b: Any, lower: bool = False, *, assume_a: Any = None, transposed: bool = False
) -> Any:
    a = as_array(a)
    if assume_a in ("pos", "sym", "her", "positive definite", "symmetric", "hermitian"):
        a = _from_triangle(a, lower)
    elif assume_a not in (None, "gen", "general"):
        return NotImplemented
    return np.linalg.solve(a.T if transposed else a, as_array(b))


@stands_for(linalg.inv)
def _scipy_inv(a: Any, *, assume_a: Any = None, lower: bool = False) -> Any:
    if assume_a is None:
        return np.linalg.inv(a)
    return _scipy_solve(a, np.eye(np.shape(a)[-1]), lower, assume_a=assume_a)


@stands_for(np.linalg.cholesky)
def _cholesky(a: Any, *, upper: bool = False) -> Any:
    if upper:
        return _adjoint(np.linalg.cholesky(_adjoint(a)))
    # NumPy reads the lower triangle alone, but autograd's rule takes both to count.
    return dispatch(by_autograd, np.linalg.cholesky, _from_triangle(a, lower=True))


@stands_for(linalg.cholesky)
def _scipy_cholesky(a: Any, lower: bool = False) -> Any:
    return np.linalg.cholesky(a) if lower else _cholesky(a, upper=True)


@replaces(linalg.cho_factor)
def _cho_factor(a: Any, lower: bool = False, overwrite_a: bool = False, check_finite: bool = True) -> Any:
    """With zeros in the other triangle, whose contents SciPy leaves open."""
    return dispatch(linalg.cholesky, as_array(a), lower), lower


@stands_for(linalg.cho_solve, sequences=True)
def _cho_solve(c_and_lower: Any, b: Any) -> Any:
    (factor, lower), b = c_and_lower, as_array(b)
    for transposed in (not lower, bool(lower)):
        b = dispatch(linalg.solve_triangular, factor, b, int(transposed), bool(lower))
    return b


@stands_for(linalg.solve_triangular)
def _solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False
) -> Any:
    a = (np.tril if lower else np.triu)(
        a, -unit_diagonal if lower else +unit_diagonal
    ) + unit_diagonal * np.eye(len(a))
    return np.linalg.solve(a if trans in (0, "N") else a.T if trans in (1, "T") else _adjoint(a), b)


def _pivots(a: Any) -> Any:
    return linalg.lu_factor(a)[1]


ZERO_DERIVATIVE.add(_pivots)


@stands_for(linalg.lu_factor)
def _lu_factor(a: Any) -> Any:
    """By Gaussian elimination, behind a guard on the pivots."""
    pivots = guarded_value(dispatch(_pivots, a))
    rest, packed = a[_row_order(pivots)], a.copy()
    for k in range(len(a)):
        multipliers = rest[1:, 0] / rest[0, 0]
        packed[k, k:], packed[k + 1 :, k] = rest[0], multipliers
        rest = rest[1:, 1:] - np.outer(multipliers, rest[0, 1:])
    return packed, pivots


def _row_order(pivots: Any) -> Any:
    order = np.arange(len(pivots))
    for k, other in enumerate(pivots):
        order[[k, other]] = order[[other, k]]
    return order


@stands_for(linalg.lu_solve, sequences=True)
def _lu_solve(lu_and_piv: Any, b: Any) -> Any:
    packed, pivots = lu_and_piv
    b = as_array(b)[_row_order(pivots)]
    b = dispatch(linalg.solve_triangular, np.tril(packed, -1) + np.eye(len(packed)), b, 0, True)
    return dispatch(linalg.solve_triangular, packed, b)


@stands_for(linalg.solve_banded)
def _solve_banded(l_and_u: Any, ab: Any, b: Any) -> Any:
    ab = as_array(ab)
    if ab.shape[1] > MOST_BANDED_AS_DENSE:
        return NotImplemented
    rows, columns = np.indices((ab.shape[1],) * 2)
    band = l_and_u[1] + rows - columns
    inside = (band >= 0) & (band < len(ab))
    return np.linalg.solve(np.where(inside, dispatch(take_at, ab, band * inside, columns), 0.0), as_array(b))


@stands_for(linalg.eigh)
def _eigh(
    a: Any,
    b: Any = None,
    *,
    lower: bool = True,
    eigvals_only: bool = False,
    type: int = 1,
    subset_by_index: Any = None,
) -> Any:
    """SciPy's drivers choose other signs than NumPy's, and may change them from point to point."""
    if type != 1:
        return NotImplemented
    matrix = _from_triangle(as_array(a), lower)
    if b is not None:
        whitening = np.linalg.inv(np.linalg.cholesky(_from_triangle(as_array(b), lower)))
        matrix = whitening @ matrix @ _adjoint(whitening)
    values, vectors = np.linalg.eigh(matrix)
    first, last = (0, None) if subset_by_index is None else subset_by_index
    wanted = slice(first, None if last is None else last + 1)
    if eigvals_only:
        return values[wanted]
    vectors = (vectors if b is None else _adjoint(whitening) @ vectors)[:, wanted]
    theirs = linalg.eigh(plain(a), plain(b), lower=lower)[1][:, wanted]
    return values[wanted], vectors * np.sign(np.sum(plain(vectors).conj() * theirs, 0))


STAND_INS[linalg.eigvalsh] = partial(_eigh, eigvals_only=True)


@stands_for(np.linalg.qr)
def _qr(a: Any, mode: str = "reduced") -> Any:
    """By Gram–Schmidt, twice for accuracy, with the signs of LAPACK's factor."""
    if (
        a.ndim != 2
        or len(a) < a.shape[1]
        or a.dtype != float
        or (mode not in ("reduced", "r") and len(a) > a.shape[1])
    ):
        return NotImplemented
    columns: list[Any] = []
    for column in a.T:
        for _ in range(2 if columns else 0):
            column = column - as_array(columns) @ column @ as_array(columns)
        columns.append(column / np.linalg.norm(column))
    q = as_array(columns).T * dispatch(_signs_of_r, a)
    return np.triu(q.T @ a) if mode == "r" else (q, np.triu(q.T @ a))


def _signs_of_r(a: Any) -> Any:
    return np.sign(np.diag(np.linalg.qr(a, "r")))


ZERO_DERIVATIVE.add(_signs_of_r)
STAND_INS[linalg.qr] = lambda a, *, mode="full", pivoting=False: (
    _qr(a, "reduced" if mode == "economic" else "complete")
    if mode in ("full", "economic") and not pivoting
    else NotImplemented
)


@stands_for(np.linalg.lstsq)
def _lstsq(a: Any, b: Any, rcond: float | None = None) -> Any:
    a, b = as_array(a), as_array(b)
    (m, n), values = a.shape, np.linalg.svd(a, compute_uv=False)
    if m < n or not values[-1] > max(rcond or 0, RANK_ROUNDING * m) * values[0]:
        return NotImplemented
    x = np.dot(np.linalg.pinv(a), b)
    return x, np.sum(abs(np.dot(a, x) - b) ** 2, axis=0) if m > n else np.zeros(0), n, values


STAND_INS[linalg.lstsq] = lambda a, b, cond=None: _lstsq(a, b, cond)


@stands_for(np.linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> Any:
    a, n, result = (
        a if n >= 0 else np.linalg.inv(a),
        abs(guarded_value(n)),
        np.eye(a.shape[-1]) + np.zeros(a.shape),
    )
    for bit in bin(n)[2:]:
        result = result @ result @ a if bit == "1" else result @ result
    return result


@stands_for(linalg.expm)
def _expm(A: Any) -> Any:
    """By scaling and squaring the (6, 6) Padé approximant, which is exact to rounding for a norm under ½.

    The number of squarings is even, so that the guard on it holds over a wide range.
    """
    norm = np.max(np.sum(abs(A), -1))
    squarings = 2 * int(np.ceil(np.log2(np.maximum(2 * norm, 1.0)) / 2))
    a, eye = A / 2.0**squarings, np.eye(A.shape[-1])
    a2 = a @ a
    a4 = a2 @ a2
    even = eye + 5 / 44 * a2 + a4 / 792 + a4 @ a2 / 665280
    odd = a @ (eye / 2 + a2 / 66 + a4 / 15840)
    result = np.linalg.solve(even - odd, even + odd)
    for _ in range(squarings):
        result = result @ result
    return result


def _sylvester(a: Any, b: Any, q: Any) -> Any:
    """Solves AX + XB = Q as one linear system."""
    a, b, q = as_array(a), as_array(b), as_array(q)
    if q.size > MOST_KRONECKER_UNKNOWNS:
        return NotImplemented
    return np.linalg.solve(np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b.T), np.ravel(q))


@stands_for(linalg.solve_discrete_lyapunov)
def _stein(a: Any, q: Any, method: Any = None) -> Any:
    a, q = as_array(a), as_array(q)
    return (
        np.linalg.solve(np.eye(q.size) - np.kron(a, np.conj(a)), np.ravel(q))
        if q.size <= MOST_KRONECKER_UNKNOWNS
        else NotImplemented
    )


STAND_INS[linalg.solve_sylvester] = _sylvester
STAND_INS[linalg.solve_continuous_lyapunov] = lambda a, q: _sylvester(a, _adjoint(as_array(a)), q)
