"""Stand-ins for products, norms, determinants, solves and matrix functions, of NumPy and of scipy.linalg."""

from __future__ import annotations

from functools import partial, reduce

import numpy as np
from scipy import linalg

from trustopt._tracer.rules.lowering import log_determinant, take_at
from trustopt._tracer.values.contracts import Array, Axis, Function, Value
from trustopt._tracer.values.proxies import dispatch, for_output, guarded_value

from .arrays import as_array
from .registry import (
    STAND_INS,
    ZERO_DERIVATIVE,
    available,
    by_autograd,
    only_rearranges,
    stands_for,
)

SYMMETRY_RTOL = 1e-12
"""A product such as B·Bᵀ is symmetric to this relative rounding error."""
RANK_ROUNDING = 1e-15
"""`lstsq` or `pinv` may treat a singular value as 0 if it is below this, times the rows, times the largest.
"""
MAX_BANDED_AS_DENSE, MAX_KRONECKER_UNKNOWNS = 500, 900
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


MAX_COFACTOR_SIZE, MAX_STACKED_DETERMINANTS = 3, 100
"""A stack of determinants is expanded by cofactors up to this n, and else recorded one by one if so few."""


@stands_for(linalg.pinv)
def _pinv(a: Array, *, atol: float | None = None, rtol: float | None = None) -> Array:
    """Declines if a tolerance cuts off a singular value, since the derivative rule ignores that."""
    if atol or rtol:
        values = np.linalg.svd(a, compute_uv=False)
        if not values[-1] > (atol or 0) + (rtol or 0) * values[0]:
            return NotImplemented
    return np.linalg.pinv(a)


@stands_for(linalg.pinvh)
def _pinvh(a: Array, atol: float | None = None, rtol: float | None = None, lower: bool = True) -> Array:
    return _pinv(from_triangle(as_array(a), lower), atol=atol, rtol=rtol)


def _of_eigenvalues(fun: Function, a: Array) -> Array:
    """Applies a function to the eigenvalues of a symmetric matrix.

    The matrix may be symmetric at this x alone. `for_output` sees to it that the tape is tested elsewhere.
    """
    if (
        a.ndim != 2
        or a.dtype != float
        or not np.allclose(for_output(a), a.value.T, rtol=SYMMETRY_RTOL, atol=0)
    ):
        return NotImplemented
    values, vectors = np.linalg.eigh((a + a.T) / 2)
    return (vectors * fun(values)) @ vectors.T


STAND_INS |= {linalg.sqrtm: partial(_of_eigenvalues, np.sqrt), linalg.logm: partial(_of_eigenvalues, np.log)}


def adjoint(a: Array) -> Array:
    return np.conj(np.swapaxes(a, -1, -2))


def from_triangle(a: Array, lower: bool) -> Array:
    """Builds the Hermitian matrix that a routine sees if it reads only this triangle."""
    inside = np.tri(a.shape[-1], dtype=bool)
    return np.where(inside if lower else inside.T, a, adjoint(a))


@stands_for(np.linalg.multi_dot, sequences=True)
def _multi_dot(arrays: Array) -> Array:
    return reduce(np.dot, map(as_array, arrays))


@stands_for(np.cross)
def _cross(a: Array, b: Array) -> Array:
    a, b, after, before = as_array(a), as_array(b), [1, 2, 0], [2, 0, 1]
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    if not a.shape[-1] == b.shape[-1] == 3:
        return NotImplemented
    return a[..., after] * b[..., before] - a[..., before] * b[..., after]


@stands_for(np.kron)
def _kron(a: Array, b: Array) -> Array:
    """Gives each axis of a and of b an axis of its own, so that broadcasting forms all the products."""
    ndim = max(np.ndim(a), np.ndim(b))
    p, q = ((1,) * (ndim - np.ndim(c)) + np.shape(c) for c in (a, b))
    spread_a, spread_b = [k for n in p for k in (n, 1)], [k for n in q for k in (1, n)]
    return np.reshape(np.reshape(a, spread_a) * np.reshape(b, spread_b), np.multiply(p, q, dtype=int))


@stands_for(np.linalg.norm)
def _norm(x: Array, ord: Value = None, axis: Axis = None, keepdims: bool = False) -> Array:
    of_vectors = x.ndim == 1 or isinstance(axis, int)
    if ord in (None, "fro") or (ord == 2 and of_vectors):
        return np.sqrt(np.sum(abs(x) ** 2, axis))
    if of_vectors and ord != 0:
        if np.isinf(ord):
            return (np.max if ord > 0 else np.min)(abs(x), axis)
        return np.sum(abs(x) ** ord, axis) ** (1 / ord)
    if x.ndim == 2 and ord in (2, "nuc"):
        return (np.max if ord == 2 else np.sum)(np.linalg.svd(x, compute_uv=False))
    if x.ndim == 2 and ord in (1, np.inf):  # the largest sum of a column, or of a row
        return np.max(np.sum(abs(x), 0 if ord == 1 else 1))
    return NotImplemented


def _sign_of_determinant(a: Array) -> Array:
    return np.linalg.slogdet(a)[0]


ZERO_DERIVATIVE.add(_sign_of_determinant)


@stands_for(np.linalg.slogdet)
def _slogdet(a: Array) -> Array:
    if a.ndim != 2 or a.dtype != float:
        return NotImplemented
    return dispatch(_sign_of_determinant, a), dispatch(log_determinant, a)


@stands_for(np.linalg.det)
def _determinants(a: Array) -> Array:
    """Records the determinants of a stack of matrices. autograd's rule would fail on a singular one."""
    n = a.shape[-1]
    if n > MAX_COFACTOR_SIZE:
        if a.ndim == 2 or a.size > MAX_STACKED_DETERMINANTS * n * n:
            return NotImplemented
        return as_array([np.linalg.det(matrix) for matrix in a])
    if n == 1:
        return a[..., 0, 0]
    minors = (_determinants(a[..., 1:, [j for j in range(n) if j != k]]) for k in range(n))
    return sum((-1) ** k * a[..., 0, k] * minor for k, minor in enumerate(minors))


@stands_for(np.linalg.solve)
def _solve(a: Array, b: Array) -> Array:
    """Records a stack of systems. They are broadcast first, since autograd's rule does not allow for that."""
    a, b = as_array(a), as_array(b)
    if a.ndim == 2 and b.ndim <= 2:
        return NotImplemented
    if b.ndim == 1:
        return _solve(a, b[:, None])[..., 0]
    stack = np.zeros((*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), 1, 1))
    return dispatch(by_autograd, np.linalg.solve, a + stack, b + stack)


@stands_for(linalg.solve)
def _scipy_solve(
    a: Array, b: Array, lower: bool = False, *, assume_a: str | None = None, transposed: bool = False
) -> Array:
    a = as_array(a)
    if assume_a in ("pos", "sym", "her", "positive definite", "symmetric", "hermitian"):
        a = from_triangle(a, lower)
    elif assume_a not in (None, "gen", "general"):
        return NotImplemented
    return np.linalg.solve(a.T if transposed else a, as_array(b))


@stands_for(linalg.inv)
def _scipy_inv(a: Array, *, assume_a: str | None = None, lower: bool = False) -> Array:
    if assume_a is None:
        return np.linalg.inv(a)
    return _scipy_solve(a, np.eye(np.shape(a)[-1]), lower, assume_a=assume_a)


@stands_for(linalg.solve_triangular)
def _solve_triangular(
    a: Array, b: Array, trans: int | str = 0, lower: bool = False, unit_diagonal: bool = False
) -> Array:
    offset = 1 if unit_diagonal else 0
    a = (np.tril(a, -offset) if lower else np.triu(a, offset)) + offset * np.eye(len(a))
    if trans not in (0, "N"):
        a = a.T if trans in (1, "T") else adjoint(a)
    return np.linalg.solve(a, b)


@stands_for(linalg.solve_banded)
def _solve_banded(l_and_u: tuple[int, int], ab: Array, b: Array) -> Array:
    ab = as_array(ab)
    if ab.shape[1] > MAX_BANDED_AS_DENSE:
        return NotImplemented
    rows, columns = np.indices((ab.shape[1],) * 2)
    band = l_and_u[1] + rows - columns
    inside = (band >= 0) & (band < len(ab))
    return np.linalg.solve(np.where(inside, dispatch(take_at, ab, band * inside, columns), 0.0), as_array(b))


@stands_for(np.linalg.lstsq)
def _lstsq(a: Array, b: Array, rcond: float | None = None) -> Array:
    """Uses the pseudo-inverse, and declines unless the columns are independent."""
    a, b = as_array(a), as_array(b)
    (m, n), values = a.shape, np.linalg.svd(a, compute_uv=False)
    if m < n or not values[-1] > max(rcond or 0, RANK_ROUNDING * m) * values[0]:
        return NotImplemented
    x = np.dot(np.linalg.pinv(a), b)
    return x, np.sum(abs(np.dot(a, x) - b) ** 2, axis=0) if m > n else np.zeros(0), n, values


STAND_INS[linalg.lstsq] = lambda a, b, cond=None: _lstsq(a, b, cond)


@stands_for(np.linalg.matrix_power)
def _matrix_power(a: Array, n: int) -> Array:
    if n < 0:
        a = np.linalg.inv(a)
    result = np.eye(a.shape[-1]) + np.zeros(a.shape)
    for bit in f"{abs(guarded_value(n)):b}":  # by repeated squaring
        result = result @ result @ a if bit == "1" else result @ result
    return result


@stands_for(linalg.expm)
def _expm(A: Array) -> Array:
    """Scales and squares the (6, 6) Padé approximant, which is exact to rounding for a norm under ½.

    The number of squarings is rounded up to an even one, so that the guard on it holds over a wide range.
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


def _sylvester(a: Array, b: Array, q: Array) -> Array:
    """Solves AX + XB = Q as one linear system."""
    a, b, q = as_array(a), as_array(b), as_array(q)
    if q.size > MAX_KRONECKER_UNKNOWNS:
        return NotImplemented
    return np.linalg.solve(np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b.T), np.ravel(q))


@stands_for(linalg.solve_discrete_lyapunov)
def _discrete_lyapunov(a: Array, q: Array, method: str | None = None) -> Array:
    """Solves X - AXAᴴ = Q as one linear system."""
    a, q = as_array(a), as_array(q)
    if q.size > MAX_KRONECKER_UNKNOWNS:
        return NotImplemented
    return np.linalg.solve(np.eye(q.size) - np.kron(a, np.conj(a)), np.ravel(q))


STAND_INS[linalg.solve_sylvester] = _sylvester
STAND_INS[linalg.solve_continuous_lyapunov] = lambda a, q: _sylvester(a, adjoint(as_array(a)), q)
