"""Matrix products, inverses, solves and Cholesky factors, with derivatives that cost a few BLAS calls.

The rules are those of Giles, "Collected matrix derivative results" (2008), and of Murray, "Differentiation
of the Cholesky decomposition" (2016). Below, dA is the tangent of A.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtrs

from trustopt._tracer.graph.elementwise import ADD, MULTIPLY, NEGATIVE
from trustopt._tracer.graph.linear import reshape, transpose
from trustopt._tracer.graph.nodes import (
    CONSTANT,
    EVERY_ARGUMENT,
    ArgumentTangents,
    Array,
    Graph,
    JacobianEntries,
    Kernel,
    Kind,
    Node,
    Op,
    Passive,
    Shape,
    first_tangent,
)
from trustopt._tracer.graph.short_axes import memory_order
from trustopt._tracer.graph.sums import total


def matrix_transpose(g: Graph, a: Node) -> Node:
    """The transpose of a matrix, or of each of a stack. A vector stays as it is."""
    return a if a.ndim < 2 else transpose(g, a, (*range(a.ndim - 2), a.ndim - 1, a.ndim - 2))


def outer(g: Graph, a: Node, b: Node) -> Node:
    """abᵀ for two vectors. Either may also be a scalar."""
    if a.shape and b.shape:
        a = reshape(g, a, (a.size, 1))
    return MULTIPLY(g, a, b)


def _sum_of_present(g: Graph, a: Node | None, b: Node | None) -> Node:
    """The sum of two tangents, of which one may be None."""
    return ADD(g, a, b) if a and b else first_tangent([a or b])


def _inner_product(g: Graph, tangent: Node, gradient: Node, batch_shape: Shape) -> Node:
    """The sum of the elementwise product of two matrices, for each direction."""
    return total(g, MULTIPLY(g, tangent, gradient), (len(batch_shape), len(batch_shape) + 1))


class _MatrixOp(Op):
    kind = Kind.MATRIX


class _MatMul(_MatrixOp):
    """AB, for vectors and matrices. Only a tangent can have a third, leading axis."""

    linear_arguments = EVERY_ARGUMENT
    is_product = lists_entries = True

    @staticmethod
    def _sizes(node: Node) -> tuple[int, int, int]:
        """m, k and n of an m × k matrix times a k × n one."""
        a = node.args[0]
        k = a.shape[-1]
        m = a.size // max(k, 1)
        return m, k, node.size // max(m, 1)

    def kernel(self, node: Node) -> Kernel:
        a, b = node.args
        if a.ndim == b.ndim == 2 and memory_order(node.shape):
            return lambda a, b: b.T.dot(a.T).T
        return np.ndarray.dot if a.ndim <= 2 and b.ndim <= 2 else np.matmul

    def work(self, node: Node) -> float:
        m, k, n = self._sizes(node)
        return 0.7 + 5e-5 * m * k * n + 2e-4 * (m * k + k * n + m * n)

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        a, b = node.args
        if i == 0:
            return outer(g, cotangent, b) if b.ndim == 1 else matmul(g, cotangent, matrix_transpose(g, b))
        return outer(g, a, cotangent) if a.ndim == 1 else matmul(g, matrix_transpose(g, a), cotangent)

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        (a, b), (da, db) = node.args, tangents
        return _sum_of_present(g, da and matmul(g, da, b), db and _times_tangent(g, a, db, batch_shape))

    def entry_count(self, node: Node, i: int) -> int:
        (m, _, n), other = self._sizes(node), node.args[1 - i]
        nonzeros = int(np.count_nonzero(other.value)) if other.stage == CONSTANT else other.size
        return (m if i == 0 else n) * nonzeros

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries:
        """Each nonzero (p, q) of the other factor gives an entry for each row of A, or each column of B."""
        (m, k, n), other = self._sizes(node), node.args[1 - i]
        is_constant = other.stage == CONSTANT
        factor = other.value if is_constant else np.ones(other.size, bool)
        factor = factor.reshape((k, n) if i == 0 else (m, k))
        p, q = np.nonzero(factor)
        free = np.arange(m if i == 0 else n)[:, None]
        if i == 0:  # Element (free, q) of the result reads element (free, p) of A.
            rows, columns = free * n + q, free * k + p
        else:  # Element (p, free) of the result reads element (q, free) of B.
            rows, columns = p * n + free, q * n + free
        return rows.ravel(), columns.ravel(), np.tile(factor[p, q], free.size) if is_constant else None


MATMUL = _MatMul(np.matmul)


def matmul(g: Graph, a: Node, b: Node) -> Node:
    shape = a.shape[:-1] if b.ndim == 1 else b.shape[:-2] + a.shape[:-1] + b.shape[-1:]
    return g.apply(MATMUL, (a, b), shape)


def _times_tangent(g: Graph, a: Node, tangent: Node, batch_shape: Shape) -> Node:
    """A times a tangent. The tangents of a vector in several directions are the rows of a matrix."""
    if batch_shape and tangent.ndim == 2:
        return matmul(g, tangent, matrix_transpose(g, a))
    return matmul(g, a, tangent)


def _solve(a: Array, b: Array, triangle: str | None, transposed: bool) -> Array:
    if triangle is None:
        return np.asarray(np.linalg.solve(a.T if transposed else a, b))
    if not b.size:
        return np.zeros(b.shape)
    # LAPACK reads the rows of a as the columns of aᵀ. On a small matrix, SciPy's checks outlast the solve.
    solution, singular = dtrtrs(a.T, b, lower=triangle != "lower", trans=not transposed)
    if singular:
        raise np.linalg.LinAlgError("singular matrix")
    return solution


class _Inverse(_MatrixOp):
    """Y = A⁻¹, with dY = −Y dA Y."""

    def __init__(self, triangle: str | None) -> None:
        super().__init__(lambda a: _solve(a, np.eye(len(a)), triangle, False), ("inverse", triangle), "inv")

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        transposed = matrix_transpose(g, node)
        return NEGATIVE(g, matmul(g, transposed, matmul(g, cotangent, transposed)))

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        return matmul(g, NEGATIVE(g, node), matmul(g, first_tangent(tangents), node))


def inverse(g: Graph, a: Node, triangle: str | None = None) -> Node:
    """A⁻¹. `triangle` is "lower" or "upper" if the matrix has only zeros outside it."""
    return g.apply(_Inverse(triangle), (a,), a.shape)


class Solve(_MatrixOp):
    """X = A⁻¹B, with dX = A⁻¹(dB − dA X)."""

    def __init__(self, triangle: str | None, transposed: bool) -> None:
        key = ("solve", triangle, transposed)
        super().__init__(lambda a, b: _solve(a, b, triangle, transposed), key, "solve")
        self._triangle, self._transposed = triangle, transposed

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        of_b = solve(g, node.args[0], cotangent, self._triangle, not self._transposed)
        if i == 1:
            return of_b
        left, right = (node, NEGATIVE(g, of_b)) if self._transposed else (NEGATIVE(g, of_b), node)
        return outer(g, left, right) if node.ndim == 1 else matmul(g, left, matrix_transpose(g, right))

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        # The inverse is formed once for each x, so that a product needs no solve.
        (da, db), inverted = tangents, inverse(g, node.args[0], self._triangle)
        if self._transposed:
            da, inverted = da and matrix_transpose(g, da), matrix_transpose(g, inverted)
        change = _sum_of_present(g, db, da and matmul(g, da, NEGATIVE(g, node)))
        return _times_tangent(g, inverted, change, batch_shape)


def solve(g: Graph, a: Node, b: Node, triangle: str | None = None, transposed: bool = False) -> Node:
    """A⁻¹B, or A⁻ᵀB if `transposed`. `triangle` is as for `inverse`."""
    return g.apply(Solve(triangle, transposed), (a, b), b.shape)


class _LogDeterminant(_MatrixOp):
    """log |det A|, whose gradient is A⁻ᵀ."""

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        return MULTIPLY(g, cotangent, matrix_transpose(g, inverse(g, node.args[0])))

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        gradient = matrix_transpose(g, inverse(g, node.args[0]))
        return _inner_product(g, first_tangent(tangents), gradient, batch_shape)


LOG_DETERMINANT = _LogDeterminant(lambda a: np.linalg.slogdet(a)[1], name="log_determinant")


class _Decomposition(NamedTuple):
    """A = U diag(values) Vᵀ. `sign` is the determinant of UVᵀ."""

    u: Array
    values: Array
    vt: Array
    sign: float


def _svd(a: Array) -> _Decomposition:
    u, values, vt = np.linalg.svd(a)
    return _Decomposition(u, values, vt, np.sign(np.linalg.det(u @ vt)))


def _products_of_others(values: Array) -> Array:
    """For each element, the product of all others along the last axis, found without dividing."""
    ones = np.ones_like(values[..., :1])
    before = np.cumprod(np.concatenate([ones, values[..., :-1]], -1), -1)
    after = np.cumprod(np.concatenate([ones, values[..., :0:-1]], -1), -1)[..., ::-1]
    return before * after


def _cofactors(_: Array, decomposition: _Decomposition) -> Array:
    u, values, vt, sign = decomposition
    return sign * (u * _products_of_others(values)) @ vt


def _change_of_cofactors(decomposition: _Decomposition, change: Array) -> Array:
    """The tangent of the cofactors.

    In the singular bases A is diagonal, and each second derivative of det A omits two of its entries.
    """
    u, values, vt, sign = decomposition
    eye, rotated = np.eye(values.size), u.T @ change @ vt.T
    without_two = (1 - eye) * _products_of_others(np.where(eye, 1.0, values))
    diagonal = np.diagonal(rotated, 0, -2, -1) @ without_two
    return sign * u @ (eye * diagonal[..., None] - without_two * rotated.swapaxes(-1, -2)) @ vt


_SVD, _COFACTOR_CHANGE = Passive(_svd), _MatrixOp(_change_of_cofactors)


class _Cofactors(_MatrixOp):
    """The gradient of the determinant, from A and its SVD. The usual det(A) A⁻ᵀ fails where A is singular."""

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        return g.apply(_COFACTOR_CHANGE, (node.args[1], first_tangent(tangents)), batch_shape + node.shape)


_COFACTORS = _Cofactors(_cofactors)


class _Determinant(_MatrixOp):
    @staticmethod
    def _gradient(g: Graph, a: Node) -> Node:
        return g.apply(_COFACTORS, (a, g.apply(_SVD, (a,), (), real=False)), a.shape)

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        return MULTIPLY(g, cotangent, self._gradient(g, node.args[0]))

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        return _inner_product(g, first_tangent(tangents), self._gradient(g, node.args[0]), batch_shape)


DETERMINANT = _Determinant(np.linalg.det)


class _Cholesky(_MatrixOp):
    """The factor L of A = LLᵀ, with dL = L Φ(L⁻¹ dA L⁻ᵀ). Φ keeps the lower triangle and half the diagonal.

    As in autograd, a change of A counts by its symmetric part.
    """

    @staticmethod
    def _half_of_phi(g: Graph, a: Node) -> Node:
        """Φ(a)/2. The half belongs to the symmetric part, (S + Sᵀ)/2."""
        n = a.shape[-1]
        return MULTIPLY(g, a, g.constant(np.tri(n) / 2 - np.eye(n) / 4))

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        s = self._half_of_phi(g, matmul(g, matrix_transpose(g, node), cotangent))
        for _ in range(2):  # L⁻ᵀ S L⁻¹
            s = solve(g, node, matrix_transpose(g, s), "lower", transposed=True)
        return ADD(g, s, matrix_transpose(g, s))

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        inverted = inverse(g, node, "lower")
        s = matmul(g, inverted, matmul(g, first_tangent(tangents), matrix_transpose(g, inverted)))
        return matmul(g, node, self._half_of_phi(g, ADD(g, s, matrix_transpose(g, s))))


CHOLESKY = _Cholesky(np.linalg.cholesky)
