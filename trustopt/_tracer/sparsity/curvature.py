"""The Hessian as a sum of terms: vᵀHv = Σ wᵀ(Av ∘ Bv), with rows A and B of maps and a weight w.

Only nonlinear operations contribute, each with its cotangent times a second partial derivative as the weight.
This is the partially separable form of Griewank and Toint, found on whole arrays.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trustopt._core import EPS, Vector
from trustopt._tracer.graph.elementwise import (
    COSH,
    EXP,
    MULTIPLY,
    ONE,
    SQUARE,
    Elementwise,
    ScaledNode,
    ZeroDerivative,
)
from trustopt._tracer.graph.linear import (
    reshape,
)
from trustopt._tracer.graph.matrices import MATMUL, matmul
from trustopt._tracer.graph.nodes import CONSTANT, Array, Graph, Node, Shape, broadcast_shape
from trustopt._tracer.graph.scaled import add_term, partial_times, times
from trustopt._tracer.graph.sums import unbroadcast
from trustopt._tracer.sparsity.entries import Unstructured, flat
from trustopt._tracer.sparsity.jacobians import Jacobians
from trustopt._tracer.sparsity.maps import ABSENT, Identity, Map, Rows

ROUNDING = 64 * EPS
"""Weights that cancel, as those of a softmax do, may miss zero by this fraction of their magnitudes."""
FACTORS_SEARCHED = 3
"""How many products deep a weight is searched for a proof that it is never negative."""
TINY = 1e-300
"""Takes the place of a diagonal entry of 0, which would be divided by."""


def _damping_op(part: np.ufunc) -> ZeroDerivative:
    """An operation that removes a fraction of the negative or the positive `part` of a weight."""
    op = ZeroDerivative(
        lambda weight, fraction: weight - fraction * part(weight, 0.0) if fraction else weight
    )
    op.fresh = False
    return op


_DAMPED = {True: _damping_op(np.minimum), False: _damping_op(np.maximum)}
"""The damping of a scaled weight, by whether its number is positive."""


class HessianTerm(NamedTuple):
    """One term wᵀ(Av ∘ Bv) of vᵀHv, with A on the left and B on the right. All three broadcast to `shape`."""

    left: Rows
    right: Rows
    weight: ScaledNode

    @property
    def shape(self) -> Shape:
        return broadcast_shape(self.left.picks.shape, self.right.picks.shape)


def hessian_terms(
    jacobians: Jacobians, cotangents: dict[Node, ScaledNode], damping: Node
) -> list[HessianTerm]:
    """The terms of the Hessian, given the cotangents of the function's active nodes.

    `damping` is the fraction of the curvature to leave out wherever an operation curves downward. At 0 the
    terms are exact.
    """
    g = jacobians.g
    parts = [
        part for node, cotangent in cotangents.items() for part in _second_order_parts(g, node, cotangent)
    ]
    jacobians.prepare([node for a, b, _, _ in parts for node in (a, b)])
    weights: dict[tuple[Rows, Rows], ScaledNode] = {}
    for a, b, weight, shape in parts:
        others = list(jacobians.combined(b).items())
        if a is b:
            weight = _damped(g, weight, damping)
        for k, (left, p) in enumerate(jacobians.combined(a).items()):
            c, partly = times(g, weight, p)
            for right, q in others[k:] if a is b else others:
                if left.gaps and right.gaps and not np.any((left.picks != ABSENT) & (right.picks != ABSENT)):
                    continue
                target = broadcast_shape(left.picks.shape, right.picks.shape)
                # In a square, each pair of different rows is visited once but occurs twice.
                count = 2 if a is b and left is not right else 1
                term = product_summed(g, (count * c, partly), q, shape, target)
                add_term(g, weights, (left, right) if left.number <= right.number else (right, left), term)
    return [HessianTerm(left, right, weight) for (left, right), weight in weights.items()]


def _damped(g: Graph, weight: ScaledNode, damping: Node) -> ScaledNode:
    """The weight, less the fraction `damping` of it wherever it is negative."""
    c, node = weight
    return (c, _DAMPED[c > 0](g, node, damping)) if node and _may_be_damped(weight) else weight


def _may_be_damped(weight: ScaledNode) -> bool:
    """Whether the weight may be negative, and varies with x. A constant curvature misleads no model."""
    c, node = weight
    return not (node is None or node.stage == CONSTANT or (c > 0 and _is_never_negative(node)))


def downward_parts(g: Graph, cotangents: dict[Node, ScaledNode]) -> list[tuple[Node, ScaledNode, Shape]]:
    """The parts wᵀ(δa)² of vᵀHv that damping may change, each as a, w and the shape of the sum."""
    return [
        (a, weight, shape)
        for node, cotangent in cotangents.items()
        if isinstance(node.op, Elementwise) and node.real
        for a, b, weight, shape in _second_order_parts(g, node, cotangent)
        if a is b and a.real and _may_be_damped(weight)
    ]


def _is_never_negative(node: Node, depth: int = FACTORS_SEARCHED) -> bool:
    """Whether the node's operations alone show that, as for a square or an exponential."""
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


def _second_order_parts(
    g: Graph, node: Node, cotangent: ScaledNode
) -> list[tuple[Node, Node, ScaledNode, Shape]]:
    """The node's contribution to vᵀHv.

    Each part is two nodes, a weight and a shape. It stands for the sum over that shape of the weight times
    the tangents of the two nodes. Raises `Unstructured` if the contribution has no such form.
    """
    op, args = node.op, node.args
    if node.is_linear():
        return []
    if op is MULTIPLY or (op is MATMUL and args[0].ndim == args[1].ndim == 1):
        shape = node.shape if op is MULTIPLY else args[0].shape
        return [(args[0], args[1], (2 * cotangent[0], cotangent[1]), shape)]
    if not isinstance(op, Elementwise):
        raise Unstructured
    second: dict[tuple[Node, Node], ScaledNode] = {}
    for i, arg in enumerate(args):
        if arg.active:
            c, partial = op.partial(g, node, i)
            if partial is None:
                continue
            for other, slope in _slopes(g, partial, args).items():
                key = (arg, other) if arg.index <= other.index else (other, arg)
                add_term(g, second, key, (c * slope[0], slope[1]))
    return [(a, b, times(g, cotangent, weight), node.shape) for (a, b), weight in second.items()]


def _slopes(g: Graph, node: Node, args: Sequence[Node]) -> dict[Node, ScaledNode]:
    """The derivatives of an elementwise expression, by each of the nodes that it is built from.

    The expression is a first partial of an operation on `args`, so these are that operation's second
    partials.
    """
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


def curvature_floor(terms: Sequence[HessianTerm], weights: Sequence[Array], n: int) -> Vector | None:
    """A d ≥ 0 for which H − diag(d) is positive semidefinite; None if the weights do not show one.

    H = AᵀWA, where A stacks all the maps and W holds the weights. It is enough that W is diagonally dominant,
    as it stands or scaled to a unit diagonal. What the rows of x itself have to margins is d.
    """
    diagonals: dict[Map, Vector] = defaultdict(lambda: np.zeros(1))
    rounding: dict[Map, Vector] = defaultdict(lambda: np.zeros(1))
    couplings = []
    for term, weight in zip(terms, weights):
        a, b = term.left.map, term.right.map
        i, j = flat(term.left.picks, term.shape), flat(term.right.picks, term.shape)
        w = flat(np.asarray(weight), term.shape)
        if term.left.gaps or term.right.gaps:
            present = (i != ABSENT) & (j != ABSENT)
            i, j, w = i[present], j[present], w[present]
        on_diagonal = np.where((i == j) & (a is b), w, 0.0)
        diagonals[a] = diagonals[a] + np.bincount(i, on_diagonal, a.size)
        rounding[a] = rounding[a] + ROUNDING * np.bincount(i, np.abs(on_diagonal), a.size)
        if term.left is not term.right:
            diagonals[b] = diagonals[b] + np.zeros(b.size)
            couplings.append((a, i, b, j, np.abs(w - on_diagonal) / 2))
    if not all((diagonal + rounding[map] >= 0).all() for map, diagonal in diagonals.items()):
        return None
    for exponent in 0.0, 0.5:  # W as it stands, and then scaled to a unit diagonal.
        roots = {map: np.maximum(diagonal, TINY) ** exponent for map, diagonal in diagonals.items()}
        margins = dict(diagonals)
        for a, i, b, j, w in couplings:
            ratio = roots[a][i] / roots[b][j]
            margins[a] = margins[a] - np.bincount(i, w * ratio, a.size)
            margins[b] = margins[b] - np.bincount(j, w / ratio, b.size)
        if all((margin + rounding[map] >= 0).all() for map, margin in margins.items()):
            own = [margin - rounding[map] for map, margin in margins.items() if isinstance(map, Identity)]
            return np.maximum(own[0], 0) if own else np.zeros(n)
    return None
