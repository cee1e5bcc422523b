"""Forward mode on the graph: adds the nodes of a product Jv, which is Hv if the output is a gradient.

A tangent is linear in v. So it is kept as a sum Σ cₖdₖ, in which the coefficients cₖ depend on x alone, and
only the direction terms dₖ depend on v. A chain of elementwise operations then changes the coefficients,
which are computed once for each x, and adds no work to each product.
"""

from __future__ import annotations

from trustopt._tracer.graph.elementwise import ONE, WHERE, ZERO, Elementwise, ScaledNode, broadcast
from trustopt._tracer.graph.linear import ALL, Scatter, padded, reshape, scatter, shape_only
from trustopt._tracer.graph.matrices import matmul, matrix_transpose
from trustopt._tracer.graph.nodes import DIRECTION, Graph, Node, Shape, ancestors
from trustopt._tracer.graph.scaled import add_term, as_full_node, as_node, plus, times
from trustopt._tracer.graph.sums import Sum, total_of_broadcast, without_axes

LinearCombination = dict[Node, ScaledNode]
"""The coefficient of each direction term. The products are left to be broadcast. Empty means zero."""

MAX_TERMS = 6
"""A longer combination is added up into one direction term, or each of its users would repeat the sum."""
MAX_FULL_TERMS = 2
"""The same for the direction terms that are as large as the node itself, since those cost the most."""
LARGE, STRETCH = 10_000, 16
"""A combination is also added up before it is broadcast to a large array that is this many times its size."""


def _single_term(tangent: ScaledNode) -> LinearCombination:
    c, direction_term = tangent
    return {direction_term: (c, None)} if direction_term else {}


class Tangents:
    """Builds `result`, the derivative of `output` along `direction`, which is a new input shaped like x.

    For several directions at once, both have the leading axis `batch_shape`. Otherwise that is ().
    """

    def __init__(self, g: Graph, x: Node, output: Node, batch_shape: Shape) -> None:
        self._g, self._batch_shape = g, batch_shape
        self.direction = g.input(batch_shape + x.shape, DIRECTION)
        self._tangents: dict[Node, LinearCombination] = {x: {self.direction: ONE}}
        for node in ancestors([output]):
            if node.active:
                self._tangents[node] = self._shortened(self._tangent_of(node), node)
        self.result = self._full_tangent(output) or broadcast(g, g.number(0.0), batch_shape + output.shape)

    def _tangent_of(self, node: Node) -> LinearCombination:
        """The node's tangent, from those of its arguments."""
        g, op = self._g, node.op
        moving = [arg for arg in node.args if self._tangents.get(arg)]
        if not moving:
            return {}
        if op is WHERE:
            branches = [as_node(g, self._added_up(self._aligned(arg, node.ndim))) for arg in node.args[1:]]
            return {WHERE(g, node.args[0], *branches): ONE}
        if isinstance(op, Elementwise):
            return self._of_elementwise(node, op)
        if isinstance(op, Sum):
            return self._of_sum(node.args[0], op.axes)
        if isinstance(op, Scatter):
            return self._of_scatter(node, op)
        if len(moving) > 1 or not node.real:
            return {op.push(g, node, [self._full_tangent(arg) for arg in node.args], self._batch_shape): ONE}
        # With one argument moving, its number can stay outside the operation.
        c, unscaled = self._added_up(self._tangents[moving[0]])
        tangent = broadcast(g, unscaled or g.number(0.0), self._batch_shape + moving[0].shape)
        tangents = [tangent if arg is moving[0] else None for arg in node.args]
        return {op.push(g, node, tangents, self._batch_shape): (c, None)}

    def _of_elementwise(self, node: Node, op: Elementwise) -> LinearCombination:
        """The chain rule, which multiplies only the coefficients."""
        g, result = self._g, LinearCombination()
        for i, arg in enumerate(node.args):
            if self._tangents.get(arg):
                partial = op.partial(g, node, i)
                if len(self._tangents[arg]) > 1 and node.size >= max(LARGE, STRETCH * arg.size):
                    self._tangents[arg] = _single_term(self._added_up(self._tangents[arg]))
                for direction_term, coefficient in self._aligned(arg, node.ndim).items():
                    add_term(g, result, direction_term, times(g, coefficient, partial))
        return result

    def _of_scatter(self, node: Node, op: Scatter) -> LinearCombination:
        batch_shape, parts = self._batch_shape, []
        for place, sign, arg in zip(op.places, op.signs, node.args):
            ndim = shape_only(node.shape)[place].ndim if batch_shape else 0
            c, part = self._added_up(self._aligned(arg, ndim))
            parts.append(((ALL,) * len(batch_shape) + place, (sign * c, part)))
        return _single_term(scatter(self._g, batch_shape + node.shape, parts))

    def _of_sum(self, arg: Node, axes: Shape) -> LinearCombination:
        """The tangent of a sum. Where it can, it avoids forming a coefficient times a term in full."""
        g, batch_shape, shape = self._g, self._batch_shape, arg.shape
        result, rest = LinearCombination(), LinearCombination()
        for direction_term, (c, coefficient) in self._tangents[arg].items():
            own_shape = padded(direction_term.shape[len(batch_shape) :], arg.ndim)
            if all(own_shape[axis] == 1 for axis in axes):  # Only the coefficient needs to be summed.
                outside = reshape(g, direction_term, batch_shape + without_axes(own_shape, axes))
                add_term(g, result, outside, total_of_broadcast(g, (c, coefficient), shape, axes))
            elif coefficient is None or coefficient.shape != shape:
                rest[direction_term] = c, coefficient
            elif own_shape == shape and len(axes) == arg.ndim:  # An inner product.
                flat = reshape(g, direction_term, (*batch_shape, arg.size))
                add_term(g, result, matmul(g, flat, reshape(g, coefficient, (arg.size,))), (c, None))
            elif arg.ndim == 2 and without_axes(own_shape, axes) == (1,):  # A vector times a matrix.
                vector = reshape(g, direction_term, (*batch_shape, shape[axes[0]]))
                matrix = matrix_transpose(g, coefficient) if axes[0] else coefficient
                add_term(g, result, matmul(g, vector, matrix), (c, None))
            else:
                rest[direction_term] = c, coefficient
        if rest:
            shifted_axes = tuple([axis + len(batch_shape) for axis in axes])
            c, summed = total_of_broadcast(g, self._added_up(rest), batch_shape + shape, shifted_axes)
            if summed is not None:
                add_term(g, result, summed, (c, None))
        return result

    def _shortened(self, tangent: LinearCombination, node: Node) -> LinearCombination:
        if len(tangent) > MAX_FULL_TERMS:
            full_shape = self._batch_shape + node.shape
            if len(tangent) > MAX_TERMS or sum(term.shape == full_shape for term in tangent) > MAX_FULL_TERMS:
                return _single_term(self._added_up(tangent))
        return tangent

    def _aligned(self, node: Node, ndim: int) -> LinearCombination:
        """The node's tangent, with a batch axis that stays in front when it broadcasts to ndim axes."""
        tangent = self._tangents.get(node, {})
        if not self._batch_shape or node.ndim >= ndim:
            return tangent
        aligned = LinearCombination()
        for direction_term, coefficient in tangent.items():
            shape = self._batch_shape + padded(direction_term.shape[1:], ndim)
            add_term(self._g, aligned, reshape(self._g, direction_term, shape), coefficient)
        return aligned

    def _added_up(self, tangent: LinearCombination) -> ScaledNode:
        """The combination as one scaled node. Terms that share a coefficient are added first."""
        g = self._g
        by_coefficient: dict[Node | None, ScaledNode] = {}
        for direction_term, (c, coefficient) in tangent.items():
            by_coefficient[coefficient] = plus(g, by_coefficient.get(coefficient, ZERO), (c, direction_term))
        common = by_coefficient.get(None, ONE)[0]
        result = ZERO
        for coefficient, (c, terms) in by_coefficient.items():
            if coefficient is not None:
                # The number goes into the coefficient, where it costs once for each x and not for each v.
                rescaled = as_node(g, (c / common, coefficient))
                c, terms = times(g, (common, rescaled), (1.0, terms))
            result = plus(g, result, (c, terms))
        return result

    def _full_tangent(self, node: Node) -> Node | None:
        """The node's tangent as one node of its full shape; None if it is zero."""
        tangent = self._tangents.get(node)
        if not tangent:
            return None
        return as_full_node(self._g, self._added_up(tangent), self._batch_shape + node.shape)
