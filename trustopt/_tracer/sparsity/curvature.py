"""The Hessian as a sum of terms: vᵀHv = Σ wᵀ(Av ∘ Bv), with rows A and B of maps and a weight w.

Only nonlinear operations contribute, each with its cotangent times a second partial derivative as the weight.
This is the partially separable form of Griewank and Toint, found on whole arrays.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from trustopt._core import EPS, Vector
from trustopt._tracer.graph.elementwise import (
    COSH,
    EXP,
    MULTIPLY,
    ONE,
    SQUARE,
    WHERE,
    Elementwise,
    ScaledNode,
    ZeroDerivative,
)
from trustopt._tracer.graph.linear import (
    Accumulate,
    Index,
    Join,
    Reshape,
    Scatter,
    Take,
    Transpose,
    reshape,
)
from trustopt._tracer.graph.matrices import MATMUL, matmul
from trustopt._tracer.graph.nodes import CONSTANT, Graph, Node, Shape, ancestors, broadcast_shape
from trustopt._tracer.graph.scaled import add_term, partial_times, times
from trustopt._tracer.graph.sums import RunningSum, SparseProduct, Sum, unbroadcast
from trustopt._tracer.sparsity.entries import Unstructured, flat
from trustopt._tracer.sparsity.jacobians import Jacobians
from trustopt._tracer.sparsity.maps import ABSENT, Identity, Map, Rows

LINEAR = (Index, Reshape, Transpose, Scatter, Join, Take, Accumulate, Sum, SparseProduct, RunningSum)
ROUNDING = 64 * EPS
"""Weights that cancel, as those of a softmax do, may miss zero by this share of their magnitudes."""


def _damper(part: np.ufunc) -> ZeroDerivative:
    op = ZeroDerivative(lambda weight, share: weight - share * part(weight, 0.0) if share else weight)
    op.fresh = False
    return op


_DAMPED = {True: _damper(np.minimum), False: _damper(np.maximum)}
"""For a weight that has a positive factor beside it, and for one that has a negative factor."""


class Term(NamedTuple):
    """All three parts broadcast to `shape`."""

    left: Rows
    right: Rows
    weight: ScaledNode

    @property
    def shape(self) -> Shape:
        return broadcast_shape(self.left.picks.shape, self.right.picks.shape)


def hessian_terms(jacobians: Jacobians, cotangents: dict[Node, ScaledNode], damping: Node) -> list[Term]:
    """The terms of the function whose active nodes have these cotangents.

    `damping` is the share to leave out wherever an operation curves downward. At 0 the terms are exact.
    """
    g = jacobians.g
    bends = [bend for node, cotangent in cotangents.items() for bend in _bends(g, node, cotangent)]
    jacobians.prepare([node for a, b, _, _ in bends for node in (a, b)])
    weights: dict[tuple[Rows, Rows], ScaledNode] = {}
    for a, b, weight, shape in bends:
        others = list(jacobians.combined(b).items())
        if a is b:
            weight = _damped(g, weight, damping)
        for k, (left, p) in enumerate(jacobians.combined(a).items()):
            c, partly = times(g, weight, p)
            for right, q in others[k:] if a is b else others:
                if left.gaps and right.gaps and not np.any((left.picks != ABSENT) & (right.picks != ABSENT)):
                    continue
                target = broadcast_shape(left.picks.shape, right.picks.shape)
                term = product_summed(
                    g, (2 * c if a is b and left is not right else c, partly), q, shape, target
                )
                if a is not b and left is right and len(others) == len(jacobians.combined(a)) == 1:
                    term = _damped(g, term, damping)  # A product of two functions of the same elements.
                add_term(g, weights, (left, right) if left.number <= right.number else (right, left), term)
    return [Term(left, right, weight) for (left, right), weight in weights.items()]


def _damped(g: Graph, weight: ScaledNode, damping: Node) -> ScaledNode:
    c, node = weight
    if node is None or node.stage == CONSTANT or (c > 0 and _is_never_negative(node)):
        return weight
    return c, _DAMPED[c > 0](g, node, damping)


def may_curve_down(weights: Sequence[Node], damping: Node) -> bool:
    """Whether the damping can change any of the weights."""
    return any(damping in node.args for node in ancestors(weights))


def _is_never_negative(node: Node, depth: int = 3) -> bool:
    if node.stage == CONSTANT:
        return bool(np.all(node.value >= 0))
    if node.op is MULTIPLY and depth:
        return all(_is_never_negative(arg, depth - 1) for arg in node.args)
    return node.op in (SQUARE, EXP, COSH)


def product_summed(g: Graph, a: ScaledNode, b: ScaledNode, shape: Shape, target: Shape) -> ScaledNode:
    """a·b, broadcast to `shape`, and summed along the axes that `target` lacks."""
    if shape == target:
        return times(g, a, b)
    if not target and a[1] is not None and b[1] is not None and a[1].shape == b[1].shape == shape:
        size = (a[1].size,)
        return times(g, (a[0], matmul(g, reshape(g, a[1], size), reshape(g, b[1], size))), (b[0], None))
    if b[1] is None or not b[1].shape:
        return times(g, unbroadcast(g, a, shape, target), b)
    return unbroadcast(g, times(g, a, b), shape, target)


def _bends(g: Graph, node: Node, cotangent: ScaledNode) -> list[tuple[Node, Node, ScaledNode, Shape]]:
    """The node's share of vᵀHv, as sums over `shape` of a weight times the changes in two other nodes."""
    op, args = node.op, node.args
    if isinstance(op, LINEAR) or op is WHERE or (op is MATMUL and not (args[0].active and args[1].active)):
        return []
    if op is MULTIPLY or (op is MATMUL and args[0].ndim == args[1].ndim == 1):
        shape = node.shape if op is MULTIPLY else args[0].shape
        both = args[0].active and args[1].active
        return [(args[0], args[1], (2 * cotangent[0], cotangent[1]), shape)] if both else []
    if not isinstance(op, Elementwise):
        raise Unstructured
    second: dict[tuple[Node, Node], ScaledNode] = {}
    for i, arg in enumerate(args):
        if arg.active:
            c, partial = op.partial(g, node, i)
            for other, slope in _slopes(g, partial, args).items() if partial is not None else ():
                key = (arg, other) if arg.index <= other.index else (other, arg)
                add_term(g, second, key, (c * slope[0], slope[1]))
    return [(a, b, times(g, cotangent, weight), node.shape) for (a, b), weight in second.items()]


def _slopes(g: Graph, node: Node, args: Sequence[Node]) -> dict[Node, ScaledNode]:
    """The derivatives of an elementwise expression in `args`, by the nodes that it starts from."""
    if not node.active:
        return {}
    earlier = node.index < min(arg.index for arg in args if arg.active)
    if node in args or earlier or not isinstance(node.op, Elementwise):
        return {node: ONE}
    slopes: dict[Node, ScaledNode] = {}
    for i, arg in enumerate(node.args):
        if arg.active:
            by_partial = partial_times(g, node, i)
            for start, slope in _slopes(g, arg, args).items():
                add_term(g, slopes, start, by_partial(slope))
    return slopes


def curvature_floor(terms: Sequence[Term], weights: Sequence[Any], n: int) -> Vector | None:
    """A d ≥ 0 for which H − diag(d) is positive semidefinite; None if the weights do not show one.

    H = AᵀWA, where A stacks all the maps and W holds the weights. It is enough that W is diagonally dominant,
    as it stands or scaled to a unit diagonal. What the rows of x itself have to spare is d.
    """
    centres: dict[Map, Vector] = defaultdict(lambda: np.zeros(1))
    slack: dict[Map, Vector] = defaultdict(lambda: np.zeros(1))
    couplings = []
    for term, weight in zip(terms, weights):
        a, b = term.left.map, term.right.map
        i, j, w = (
            flat(np.asarray(array), term.shape) for array in (term.left.picks, term.right.picks, weight)
        )
        if term.left.gaps or term.right.gaps:
            present = (i != ABSENT) & (j != ABSENT)
            i, j, w = i[present], j[present], w[present]
        central = np.where((i == j) & (a is b), w, 0.0)
        centres[a] = centres[a] + np.bincount(i, central, a.size)
        slack[a] = slack[a] + ROUNDING * np.bincount(i, np.abs(central), a.size)
        if term.left is not term.right:
            centres[b] = centres[b] + np.zeros(b.size)
            couplings.append((a, i, b, j, np.abs(w - central) / 2))
    if not all((centre + slack[map] >= 0).all() for map, centre in centres.items()):
        return None
    for exponent in 0.0, 0.5:
        roots = {map: np.maximum(centre, 1e-300) ** exponent for map, centre in centres.items()}
        spare = dict(centres)
        for a, i, b, j, w in couplings:
            ratio = roots[a][i] / roots[b][j]
            spare[a] = spare[a] - np.bincount(i, w * ratio, a.size)
            spare[b] = spare[b] - np.bincount(j, w / ratio, b.size)
        if all((margin + slack[map] >= 0).all() for map, margin in spare.items()):
            own = [margin - slack[map] for map, margin in spare.items() if isinstance(map, Identity)]
            return np.maximum(own[0], 0) if own else np.zeros(n)
    return None
