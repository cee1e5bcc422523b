"""Rules for products of matrices and tensors, and for linear algebra."""

from __future__ import annotations

from math import prod
from string import ascii_letters
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import linalg, sparse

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

from .registry import RULES, lowers


@lowers(np.matmul)
def _matmul(g: Graph, shape: Shape, a: Any, b: Any) -> Node | None:
    a, b = operand(g, a), operand(g, b)
    if b.ndim <= 2:
        return _dot(g, shape, a, b)
    return _einsum(g, shape, "...ij,...jk->...ik" if a.ndim > 1 else "j,...jk->...k", a, b)


@lowers(np.dot)
def _dot(g: Graph, shape: Shape, a: Any, b: Any) -> Node | None:
    a, b = operand(g, a), operand(g, b)
    if not (a.shape and b.shape):
        return MULTIPLY(g, a, b)
    if max(a.ndim, b.ndim) > 2:
        return _tensordot(g, shape, a, b, (-1, 0)) if b.ndim <= 2 else None
    if not shape:
        return total(g, product(g, a, b), (0,))
    if a.stage and b.stage and prod(shape) * b.shape[0] <= 64:  # as elementwise work, it suits long loops
        return total(g, MULTIPLY(g, reshape(g, a, a.shape + (1,) * (b.ndim - 1)), b), (a.ndim - 1,))
    return matmul(g, a, b)


def sparse_dot(matrix: Any, a: Any) -> Any:
    """A constant sparse matrix times a vector or a matrix."""
    return matrix @ a


@lowers(sparse_dot)
def _sparse_dot(g: Graph, shape: Shape, matrix: Any, a: Node) -> Node | None:
    if matrix.ndim == 1 or a.ndim > 2:
        return _dot(g, shape, matrix.toarray(), a)
    rows = matrix.tocsr()
    parts = [g.constant(part) for part in (rows.data, rows.indices, rows.indptr)]
    rows = sparse.csr_array(tuple([part.value for part in parts]), rows.shape, float)
    op = SparseProduct(rows if a.ndim == 1 else sparse.kron(rows, sparse.eye_array(a.shape[1]), "csr"))
    op.key = ("sparse", a.shape, *parts)
    return reshape(g, g.apply(op, (reshape(g, operand(g, a), (a.size,)),), (prod(shape),)), shape)


def _contract(g: Graph, a: Node, left: str, b: Node, right: str, wanted: str) -> Node | None:
    """einsum of two operands, in which every letter is wanted or shared."""
    length = dict(zip(left + right, a.shape + b.shape))
    summed = "".join(letter for letter in left if letter not in wanted)

    def arranged(node: Node, letters: str, *groups: str) -> Node:
        """With one axis for each group of letters; of length 1 if the operand has none of them."""
        present = [[letter for letter in group if letter in letters] for group in groups]
        axes = tuple(letters.index(letter) for group in present for letter in group)
        return reshape(
            g, transpose(g, node, axes), tuple(prod(length[k] for k in group) for group in present)
        )

    if summed and not set(left) & set(right) & set(wanted):
        rows, columns = ("".join(k for k in letters if k in wanted) for letters in (left, right))
        a = arranged(a, left, *filter(None, (rows, summed)))
        b = arranged(b, right, *filter(None, (summed, columns)))
        result: Any = _dot(g, a.shape[:-1] + b.shape[1:], a, b)
        return arranged(reshape(g, result, tuple(length[k] for k in rows + columns)), rows + columns, *wanted)
    if prod(length.values()) > max(100_000, 8 * a.size, 8 * b.size):  # the terms would take too much memory
        return None
    terms = MULTIPLY(g, arranged(a, left, *wanted, *summed), arranged(b, right, *wanted, *summed))
    return total(g, terms, tuple(range(len(wanted), terms.ndim)))


@lowers(np.einsum)
def _einsum(g: Graph, shape: Shape, subscripts: Any, *arrays: Any, optimize: Any = False) -> Node | None:
    if type(subscripts) is not str:
        return None
    nodes = [operand(g, array) for array in arrays]
    inputs, output, _ = anp.parse_einsum_input(subscripts, *[shape_only(node.shape) for node in nodes])
    names = inputs.split(",")
    lengths = {pair for letters, node in zip(names, nodes) for pair in zip(letters, node.shape)}
    if len(lengths) > len(dict(lengths)):
        return None  # it broadcasts
    for k, letters in enumerate(names):
        names[k] = "".join(dict.fromkeys(letters))
        if names[k] != letters:  # a diagonal
            picks = np.einsum(f"{letters}->{names[k]}", positions(nodes[k].shape))
            nodes[k] = take(g, nodes[k], g.constant(picks))
    result: Any = g.number(1.0)
    held = ""
    for k, (node, letters) in enumerate(zip(nodes, names)):
        later = "".join([output, *names[k + 1 :]])
        node = total(g, node, tuple(i for i, letter in enumerate(letters) if letter not in held + later))
        letters = "".join(letter for letter in letters if letter in held + later)
        wanted = "".join(dict.fromkeys(letter for letter in held + letters if letter in later))
        result, held = (_contract(g, result, held, node, letters, wanted), wanted) if k else (node, letters)
        if result is None:
            return None
    return transpose(g, result, tuple(map(held.index, output)))


@lowers(np.tensordot)
def _tensordot(g: Graph, shape: Shape, a: Any, b: Any, axes: Any = 2) -> Node | None:
    a, b = operand(g, a), operand(g, b)
    ours, theirs = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    left, right = ascii_letters[: a.ndim], list(ascii_letters[a.ndim : a.ndim + b.ndim])
    for i, j in zip(np.atleast_1d(ours), np.atleast_1d(theirs)):
        right[j] = left[i]
    both = left + "".join(right)
    return _contract(g, a, left, b, "".join(right), "".join(k for k in both if both.count(k) == 1))


@lowers(np.outer)
def _outer(g: Graph, shape: Shape, a: Any, b: Any) -> Node:
    return outer(g, reshape(g, operand(g, a), shape[:1]), reshape(g, operand(g, b), shape[1:]))


RULES[np.inner] = lambda g, shape, a, b: _dot(g, shape, a, matrix_transpose(g, operand(g, b)))


def _is_tiny(a: Node) -> bool:
    """Whether to spell out its determinant and inverse. As elementwise work they suit a long loop."""
    return a.shape in ((1, 1), (2, 2))


@lowers(np.linalg.det)
def _determinant(g: Graph, shape: Shape, a: Node) -> Any:
    a = operand(g, a)
    if not _is_tiny(a):
        return g.apply(DETERMINANT, (a,), ()) if a.ndim == 2 else None
    e = [take(g, a, g.constant(k)) for k in range(a.size)]
    return SUBTRACT(g, MULTIPLY(g, e[0], e[3]), MULTIPLY(g, e[1], e[2])) if a.size > 1 else e[0]


def log_determinant(a: Any) -> Any:
    return np.linalg.slogdet(a)[1]


@lowers(log_determinant)
def _log_determinant(g: Graph, shape: Shape, a: Node) -> Node | None:
    if _is_tiny(a):
        return LOG(g, ABS(g, _determinant(g, (), a)))
    return g.apply(LOG_DETERMINANT, (operand(g, a),), ()) if a.ndim == 2 else None


@lowers(np.linalg.inv)
def _inverse(g: Graph, shape: Shape, a: Node) -> Node | None:
    a = operand(g, a)
    if not _is_tiny(a):
        return inverse(g, a) if a.ndim == 2 else None
    signs, picks = g.constant([[1.0, -1.0], [-1.0, 1.0]]), g.constant([[3, 1], [2, 0]])
    adjugate = MULTIPLY(g, signs, take(g, a, picks)) if a.size > 1 else g.constant([[1.0]])
    return DIVIDE(g, adjugate, _determinant(g, (), a))


@lowers(np.linalg.cholesky)
def _cholesky(g: Graph, shape: Shape, a: Node) -> Node | None:
    if a.ndim != 2:
        return None
    a, lower = operand(g, a), g.constant(np.tri(shape[0], dtype=bool))
    return g.apply(
        CHOLESKY, (WHERE(g, lower, a, matrix_transpose(g, a)),), shape
    )  # NumPy reads only that triangle


@lowers(np.linalg.solve)
def _solve(g: Graph, shape: Shape, a: Any, b: Any) -> Node | None:
    a, b = operand(g, a), operand(g, b)
    if _is_tiny(a) and a.active and b.ndim <= 2:
        return _dot(g, shape, _inverse(g, a.shape, a), b)
    return solve(g, a, b) if a.ndim == 2 >= b.ndim else None


@lowers(linalg.solve_triangular)
def _solve_triangular(
    g: Graph, shape: Shape, a: Any, b: Any, trans: Any = 0, lower: bool = False, *, check_finite: bool = True
) -> Any:
    a, b = operand(g, a), operand(g, b)
    if not a.ndim == 2 >= b.ndim:
        return None
    if not (lower and a.op is CHOLESKY):
        inside = np.tri(a.shape[0], dtype=bool)
        a = WHERE(g, g.constant(inside if lower else inside.T), a, g.number(0.0))
    return solve(g, a, b, "lower" if lower else "upper", transposed=trans not in (0, "N"))
