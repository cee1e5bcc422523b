"""Matrix products, inverses, solves and Cholesky factors, with derivatives that cost a few BLAS calls."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtrtrs

from trustopt._tracer.graph.elementwise import ADD, MULTIPLY, NEGATIVE
from trustopt._tracer.graph.linear import reshape, transpose
from trustopt._tracer.graph.nodes import CONSTANT, Graph, JacobianEntries, Node, Op, Passive, Shape
from trustopt._tracer.graph.sums import total


def matrix_transpose(g: Graph, a: Node) -> Node:
    """The transpose of a matrix, or of each of a stack. A vector stays as it is."""
    return a if a.ndim < 2 else transpose(g, a, (*range(a.ndim - 2), a.ndim - 1, a.ndim - 2))


def outer(g: Graph, a: Node, b: Node) -> Node:
    return MULTIPLY(g, reshape(g, a, (a.size, 1)) if b.shape else a, b) if a.shape else MULTIPLY(g, a, b)


def _sizes(node: Node) -> tuple[int, int, int]:
    """m, k and n of an m × k matrix times a k × n one."""
    a = node.args[0]
    k = a.shape[-1]
    m = a.size // max(k, 1)
    return m, k, node.size // max(m, 1)


class _MatMul(Op):
    """For vectors and matrices. Only a tangent can have a third, leading axis."""

    def kernel(self, node: Node) -> Callable[..., Any]:
        a, b = node.args
        return np.ndarray.dot if a.ndim <= 2 and b.ndim <= 2 else np.matmul

    def work(self, node: Node) -> float:
        m, k, n = _sizes(node)
        return 0.7 + 5e-5 * m * k * n + 2e-4 * (m * k + k * n + m * n)

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        a, b = node.args
        if i == 0:
            return outer(g, cotangent, b) if b.ndim == 1 else matmul(g, cotangent, matrix_transpose(g, b))
        return outer(g, a, cotangent) if a.ndim == 1 else matmul(g, matrix_transpose(g, a), cotangent)

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        (a, b), (da, db) = node.args, tangents
        terms = [da and matmul(g, da, b), db and _times_tangent(g, a, db, lead)]
        return reduce(lambda p, q: ADD(g, p, q), filter(None, terms))

    def entry_count(self, node: Node, i: int) -> int:
        (m, _, n), other = _sizes(node), node.args[1 - i]
        return (m, n)[i] * (int(np.count_nonzero(other.value)) if other.stage == CONSTANT else other.size)

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries:
        (m, k, n), other = _sizes(node), node.args[1 - i]
        fixed = other.stage == CONSTANT
        factor = (other.value if fixed else np.ones(other.size, bool)).reshape((m, k) if i else (k, n))
        p, q = np.nonzero(factor)
        free = np.arange((m, n)[i])[:, None]
        rows, columns = (p * n + free, q * n + free) if i else (free * n + q, free * k + p)
        return rows.ravel(), columns.ravel(), np.tile(factor[p, q], free.size) if fixed else None


MATMUL = _MatMul(np.matmul)


def matmul(g: Graph, a: Node, b: Node) -> Node:
    shape = a.shape[:-1] if b.ndim == 1 else b.shape[:-2] + a.shape[:-1] + b.shape[-1:]
    return g.apply(MATMUL, (a, b), shape)


def _times_tangent(g: Graph, a: Node, tangent: Node, lead: Shape) -> Node:
    rows_of_vectors = lead and tangent.ndim == 2
    return matmul(g, tangent, matrix_transpose(g, a)) if rows_of_vectors else matmul(g, a, tangent)


def _solve(a: Any, b: Any, triangle: str | None, transposed: bool) -> Any:
    if triangle is None:
        return np.linalg.solve(a.T if transposed else a, b)
    if not b.size:
        return np.zeros(b.shape)
    # LAPACK reads the rows of a as the columns of aᵀ. On a small matrix, SciPy's checks outlast the solve.
    solution, singular = dtrtrs(a.T, b, lower=triangle != "lower", trans=not transposed)
    if singular:
        raise np.linalg.LinAlgError("singular matrix")
    return solution


class _Inverse(Op):
    def __init__(self, triangle: str | None) -> None:
        super().__init__(lambda a: _solve(a, np.eye(len(a)), triangle, False), ("inverse", triangle))

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        return NEGATIVE(
            g, matmul(g, matrix_transpose(g, node), matmul(g, cotangent, matrix_transpose(g, node)))
        )

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        return matmul(g, NEGATIVE(g, node), matmul(g, tangents[0], node))


def inverse(g: Graph, a: Node, triangle: str | None = None) -> Node:
    """`triangle` is "lower" or "upper" if the matrix has only zeros outside it."""
    return g.apply(_Inverse(triangle), (a,), a.shape)


class _Solve(Op):
    def __init__(self, triangle: str | None, transposed: bool) -> None:
        super().__init__(lambda a, b: _solve(a, b, triangle, transposed), ("solve", triangle, transposed))
        self._triangle, self._transposed = triangle, transposed

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        back = solve(g, node.args[0], cotangent, self._triangle, not self._transposed)
        if i == 1:
            return back
        left, right = (node, NEGATIVE(g, back)) if self._transposed else (NEGATIVE(g, back), node)
        return outer(g, left, right) if node.ndim == 1 else matmul(g, left, matrix_transpose(g, right))

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        (da, change), inverted = tangents, inverse(g, node.args[0], self._triangle)
        if self._transposed:
            da, inverted = da and matrix_transpose(g, da), matrix_transpose(g, inverted)
        if da:
            moved = matmul(g, da, NEGATIVE(g, node))
            change = ADD(g, change, moved) if change else moved
        return _times_tangent(g, inverted, change, lead)


def solve(g: Graph, a: Node, b: Node, triangle: str | None = None, transposed: bool = False) -> Node:
    return g.apply(_Solve(triangle, transposed), (a, b), b.shape)


class _LogDeterminant(Op):
    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        return MULTIPLY(g, cotangent, matrix_transpose(g, inverse(g, node.args[0])))

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        terms = MULTIPLY(g, tangents[0], matrix_transpose(g, inverse(g, node.args[0])))
        return total(g, terms, (len(lead), len(lead) + 1))


LOG_DETERMINANT = _LogDeterminant(lambda a: np.linalg.slogdet(a)[1])


def _singular_values(a: Any) -> tuple[Any, Any, Any, float]:
    """U, the singular values, Vᵀ, and the determinant of UVᵀ."""
    u, values, vt = np.linalg.svd(a)
    return u, values, vt, np.sign(np.linalg.det(u @ vt))


def _products_of_others(values: Any) -> Any:
    """Along the last axis, and without dividing."""
    ones = np.ones_like(values[..., :1])
    before = np.cumprod(np.concatenate([ones, values[..., :-1]], -1), -1)
    return before * np.cumprod(np.concatenate([ones, values[..., :0:-1]], -1), -1)[..., ::-1]


def _cofactors(factors: Any) -> Any:
    u, values, vt, sign = factors
    return sign * (u * _products_of_others(values)) @ vt


def _change_of_cofactors(factors: Any, change: Any) -> Any:
    """In the singular bases the matrix is diagonal, and each second derivative omits two of its entries."""
    u, values, vt, sign = factors
    eye, rotated = np.eye(values.size), u.T @ change @ vt.T
    pairs = (1 - eye) * _products_of_others(np.where(eye, 1.0, values))
    diagonal = np.diagonal(rotated, 0, -2, -1) @ pairs
    return sign * u @ (eye * diagonal[..., None] - pairs * rotated.swapaxes(-1, -2)) @ vt


_SVD, _COFACTOR_CHANGE = Passive(_singular_values), Op(_change_of_cofactors)


class _Cofactors(Op):
    """The gradient of the determinant. The usual det(A) A⁻ᵀ is useless where A is singular."""

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        return g.apply(_COFACTOR_CHANGE, (node.args[1], tangents[0]), lead + node.shape)


_COFACTORS = _Cofactors(lambda _, factors: _cofactors(factors))


class _Determinant(Op):
    @staticmethod
    def _gradient(g: Graph, a: Node) -> Node:
        return g.apply(_COFACTORS, (a, g.apply(_SVD, (a,), (), real=False)), a.shape)

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        return MULTIPLY(g, cotangent, self._gradient(g, node.args[0]))

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        return total(g, MULTIPLY(g, tangents[0], self._gradient(g, node.args[0])), (len(lead), len(lead) + 1))


DETERMINANT = _Determinant(np.linalg.det)


class _Cholesky(Op):
    """As in autograd, a change of the matrix counts by its symmetric part."""

    @staticmethod
    def _half_lower(g: Graph, a: Node) -> Node:
        """Half of the lower triangle, and a quarter of the diagonal."""
        n = a.shape[-1]
        return MULTIPLY(g, a, g.constant(np.tri(n) / 2 - np.eye(n) / 4))

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        s = self._half_lower(g, matmul(g, matrix_transpose(g, node), cotangent))
        for _ in range(2):
            s = solve(g, node, matrix_transpose(g, s), "lower", transposed=True)
        return ADD(g, s, matrix_transpose(g, s))

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        inverted = inverse(g, node, "lower")
        s = matmul(g, inverted, matmul(g, tangents[0], matrix_transpose(g, inverted)))
        return matmul(g, node, self._half_lower(g, ADD(g, s, matrix_transpose(g, s))))


CHOLESKY = _Cholesky(np.linalg.cholesky)
