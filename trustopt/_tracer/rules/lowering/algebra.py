"""Rules for products of matrices and tensors, and for linear algebra."""

from __future__ import annotations

from math import prod
from string import ascii_letters

import numpy as np
from scipy import linalg, sparse

from trustopt._tracer import private_names
from trustopt._tracer.graph.elementwise import ABS, DIVIDE, LOG, MULTIPLY, SUBTRACT, WHERE, operand
from trustopt._tracer.graph.linear import reshape, shape_only, take, transpose
from trustopt._tracer.graph.matrices import (
    CHOLESKY,
    DETERMINANT,
    LOG_DETERMINANT,
    inverse,
    matmul,
    matrix_transpose,
    outer,
    solve,
)
from trustopt._tracer.graph.nodes import Graph, Node, Shape, positions
from trustopt._tracer.graph.powers import product
from trustopt._tracer.graph.sums import SparseProduct, total
from trustopt._tracer.values.contracts import Array

from .registry import RULES, Operand, lowers

MAX_ELEMENTWISE_TERMS = 64
"""A matrix product with no more terms is recorded as a sum of products, which a long loop replays in bulk."""
MAX_EINSUM_TERMS, MAX_EINSUM_GROWTH = 100_000, 8
"""To bound its memory, an einsum forms at most this many terms, or this multiple of an operand's size."""


@lowers(np.matmul)
def _matmul(g: Graph, shape: Shape, a: Operand, b: Operand) -> Node | None:
    a, b = operand(g, a), operand(g, b)
    if b.ndim <= 2:
        return _dot(g, shape, a, b)
    return _einsum(g, shape, "...ij,...jk->...ik" if a.ndim > 1 else "j,...jk->...k", a, b)


@lowers(np.dot)
def _dot(g: Graph, shape: Shape, a: Operand, b: Operand) -> Node | None:
    a, b = operand(g, a), operand(g, b)
    if not (a.shape and b.shape):
        return MULTIPLY(g, a, b)
    if max(a.ndim, b.ndim) > 2:
        return _tensordot(g, shape, a, b, (-1, 0)) if b.ndim <= 2 else None
    if not shape:
        return total(g, product(g, a, b), (0,))
    both_depend_on_x = a.stage and b.stage
    if both_depend_on_x and prod(shape) * b.shape[0] <= MAX_ELEMENTWISE_TERMS:
        return total(g, MULTIPLY(g, reshape(g, a, a.shape + (1,) * (b.ndim - 1)), b), (a.ndim - 1,))
    return matmul(g, a, b)


def sparse_dot(matrix: Array, a: Array) -> Array:
    """Multiplies a constant sparse matrix by a vector or a matrix. The recorder dispatches this for `@`."""
    return matrix @ a


@lowers(sparse_dot)
def _sparse_dot(g: Graph, shape: Shape, matrix: Operand, a: Node) -> Node | None:
    if matrix.ndim == 1 or a.ndim > 2:
        return _dot(g, shape, matrix.toarray(), a)
    rows = matrix.tocsr()
    parts = [g.constant(part) for part in (rows.data, rows.indices, rows.indptr)]
    rows = sparse.csr_array(tuple([part.value for part in parts]), rows.shape, float)
    op = SparseProduct(rows if a.ndim == 1 else sparse.kron(rows, sparse.eye_array(a.shape[1]), "csr"))
    op.key = ("sparse", a.shape, *parts)
    return reshape(g, g.apply(op, (reshape(g, operand(g, a), (a.size,)),), (prod(shape),)), shape)


def _contract(g: Graph, a: Node, left: str, b: Node, right: str, wanted: str) -> Node | None:
    """Records the einsum "left,right->wanted". Each letter must be wanted, or be in both operands.

    Where that is a matrix product, it is recorded as one. Otherwise all the terms are formed and summed.
    """
    length = dict(zip(left + right, a.shape + b.shape))
    summed = "".join(letter for letter in left if letter not in wanted)

    def arranged(node: Node, letters: str, *groups: str) -> Node:
        """Transposes and reshapes to one axis for each group of letters. An absent group has length 1."""
        present = [[letter for letter in group if letter in letters] for group in groups]
        axes = tuple(letters.index(letter) for group in present for letter in group)
        return reshape(
            g, transpose(g, node, axes), tuple(prod(length[k] for k in group) for group in present)
        )

    if summed and not set(left) & set(right) & set(wanted):
        rows, columns = ("".join(k for k in letters if k in wanted) for letters in (left, right))
        a = arranged(a, left, *filter(None, (rows, summed)))
        b = arranged(b, right, *filter(None, (summed, columns)))
        result = _dot(g, a.shape[:-1] + b.shape[1:], a, b)
        assert result is not None
        return arranged(reshape(g, result, tuple(length[k] for k in rows + columns)), rows + columns, *wanted)
    if prod(length.values()) > max(MAX_EINSUM_TERMS, MAX_EINSUM_GROWTH * max(a.size, b.size)):
        return None
    terms = MULTIPLY(g, arranged(a, left, *wanted, *summed), arranged(b, right, *wanted, *summed))
    return total(g, terms, tuple(range(len(wanted), terms.ndim)))


@lowers(np.einsum)
def _einsum(
    g: Graph, shape: Shape, subscripts: Operand, *arrays: Operand, optimize: Operand = False
) -> Node | None:
    """Contracts the operands from left to right, and sums each letter as soon as nothing later needs it."""
    if type(subscripts) is not str:
        return None
    nodes = [operand(g, array) for array in arrays]
    inputs, output, _ = private_names.parse_einsum_input(
        subscripts, *[shape_only(node.shape) for node in nodes]
    )
    names = inputs.split(",")
    lengths = {pair for letters, node in zip(names, nodes) for pair in zip(letters, node.shape)}
    if len(lengths) > len(dict(lengths)):
        return None  # A letter has two lengths, so it broadcasts.
    for k, letters in enumerate(names):
        names[k] = "".join(dict.fromkeys(letters))
        if names[k] != letters:  # A repeated letter selects a diagonal.
            picks = np.einsum(f"{letters}->{names[k]}", positions(nodes[k].shape))
            nodes[k] = take(g, nodes[k], g.constant(picks))
    result, held = g.number(1.0), ""  # the product so far, and its letters
    for k, (node, letters) in enumerate(zip(nodes, names)):
        later = "".join([output, *names[k + 1 :]])
        node = total(g, node, tuple(i for i, letter in enumerate(letters) if letter not in held + later))
        letters = "".join(letter for letter in letters if letter in held + later)
        wanted = "".join(dict.fromkeys(letter for letter in held + letters if letter in later))
        if k == 0:
            result, held = node, letters
        elif contracted := _contract(g, result, held, node, letters, wanted):
            result, held = contracted, wanted
        else:
            return None
    return transpose(g, result, tuple(map(held.index, output)))


@lowers(np.tensordot)
def _tensordot(g: Graph, shape: Shape, a: Operand, b: Operand, axes: Operand = 2) -> Node | None:
    a, b = operand(g, a), operand(g, b)
    of_a, of_b = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    left, right = ascii_letters[: a.ndim], list(ascii_letters[a.ndim : a.ndim + b.ndim])
    for i, j in zip(np.atleast_1d(of_a), np.atleast_1d(of_b)):
        right[j] = left[i]
    both = left + "".join(right)
    return _contract(g, a, left, b, "".join(right), "".join(k for k in both if both.count(k) == 1))


@lowers(np.outer)
def _outer(g: Graph, shape: Shape, a: Operand, b: Operand) -> Node:
    return outer(g, reshape(g, operand(g, a), shape[:1]), reshape(g, operand(g, b), shape[1:]))


RULES[np.inner] = lambda g, shape, a, b: _dot(g, shape, a, matrix_transpose(g, operand(g, b)))


def _is_tiny(a: Node) -> bool:
    """Whether to write out its determinant and inverse entry by entry, which a long loop replays in bulk."""
    return a.shape in ((1, 1), (2, 2))


@lowers(np.linalg.det)
def _determinant(g: Graph, shape: Shape, a: Node) -> Node | None:
    a = operand(g, a)
    if _is_tiny(a):
        return _tiny_determinant(g, a)
    return g.apply(DETERMINANT, (a,), ()) if a.ndim == 2 else None


def _tiny_determinant(g: Graph, a: Node) -> Node:
    entries = [take(g, a, g.constant(k)) for k in range(a.size)]
    if a.size == 1:
        return entries[0]
    a11, a12, a21, a22 = entries
    return SUBTRACT(g, MULTIPLY(g, a11, a22), MULTIPLY(g, a12, a21))


def log_determinant(a: Array) -> Array:
    """Computes log |det a|. The stand-in of `slogdet` dispatches this."""
    return np.linalg.slogdet(a)[1]


@lowers(log_determinant)
def _log_determinant(g: Graph, shape: Shape, a: Node) -> Node | None:
    if _is_tiny(a):
        return LOG(g, ABS(g, _tiny_determinant(g, operand(g, a))))
    return g.apply(LOG_DETERMINANT, (operand(g, a),), ()) if a.ndim == 2 else None


@lowers(np.linalg.inv)
def _inverse(g: Graph, shape: Shape, a: Node) -> Node | None:
    a = operand(g, a)
    if not _is_tiny(a):
        return inverse(g, a) if a.ndim == 2 else None
    signs, picks = g.constant([[1.0, -1.0], [-1.0, 1.0]]), g.constant([[3, 1], [2, 0]])
    adjugate = MULTIPLY(g, signs, take(g, a, picks)) if a.size > 1 else g.constant([[1.0]])
    return DIVIDE(g, adjugate, _tiny_determinant(g, a))


@lowers(np.linalg.cholesky)
def _cholesky(g: Graph, shape: Shape, a: Node) -> Node | None:
    if a.ndim != 2:
        return None
    a, lower = operand(g, a), g.constant(np.tri(shape[0], dtype=bool))
    symmetric = WHERE(g, lower, a, matrix_transpose(g, a))  # NumPy reads only the lower triangle.
    return g.apply(CHOLESKY, (symmetric,), shape)


@lowers(np.linalg.solve)
def _solve(g: Graph, shape: Shape, a: Operand, b: Operand) -> Node | None:
    a, b = operand(g, a), operand(g, b)
    if _is_tiny(a) and a.active and b.ndim <= 2:
        return _dot(g, shape, _inverse(g, a.shape, a), b)
    return solve(g, a, b) if a.ndim == 2 and b.ndim <= 2 else None


@lowers(linalg.solve_triangular)
def _solve_triangular(
    g: Graph,
    shape: Shape,
    a: Operand,
    b: Operand,
    trans: Operand = 0,
    lower: bool = False,
    *,
    check_finite: bool = True,
) -> Node | None:
    a, b = operand(g, a), operand(g, b)
    if a.ndim != 2 or b.ndim > 2:
        return None
    if not (lower and a.op is CHOLESKY):  # A Cholesky factor has zeros in the other triangle already.
        inside = np.tri(a.shape[0], dtype=bool)
        a = WHERE(g, g.constant(inside if lower else inside.T), a, g.number(0.0))
    return solve(g, a, b, "lower" if lower else "upper", transposed=trans not in (0, "N"))
