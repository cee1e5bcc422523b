"""Forward mode on the graph: adds the nodes of a product Jv, which is Hv if the output is a gradient.

A tangent is linear in v, so it is kept as a sum of terms, coefficient × atom, where only the atom depends
on v. A chain of elementwise operations then changes the coefficients, once a point, and adds no work to
a product.
"""

from __future__ import annotations

from typing import Any

from trustopt._tracer.graph.elementwise import ONE, WHERE, Elementwise, ScaledNode, broadcast
from trustopt._tracer.graph.linear import ALL, Scatter, padded, reshape, scatter, shape_only
from trustopt._tracer.graph.matrices import matmul, matrix_transpose
from trustopt._tracer.graph.nodes import DIRECTION, Graph, Node, Shape, ancestors
from trustopt._tracer.graph.scaled import add_term, as_full_node, as_node, plus, times
from trustopt._tracer.graph.sums import Sum, total_of_broadcast, without_axes

Form = dict[Node, ScaledNode]
"""The coefficient of each atom. The terms are left to be broadcast, and no terms means zero."""

MAX_FULL_TERMS, MAX_TERMS = 2, 6
"""A longer form becomes one atom, or each of its users would repeat the sum. Small atoms are cheap."""


def _one_atom(term: ScaledNode) -> Form:
    return {term[1]: (term[0], None)} if term[1] else {}


class Tangents:
    """The derivative of `output` along `direction`, a new input shaped like x. `lead` is () or (batch,)."""

    def __init__(self, g: Graph, x: Node, output: Node, lead: Shape) -> None:
        self._g, self._lead = g, lead
        self.direction = g.input(lead + x.shape, DIRECTION)
        self._forms: dict[Node, Form] = {x: {self.direction: ONE}}
        for node in ancestors([output]):
            if node.active:
                self._forms[node] = self._shortened(self._form(node), node)
        self.result = self._whole(output) or broadcast(g, g.number(0.0), lead + output.shape)

    def _form(self, node: Node) -> Form:
        g, op, lead = self._g, node.op, self._lead
        forms = [self._forms.get(arg) for arg in node.args]
        if not any(forms):
            return {}
        if op is WHERE:
            branches = [as_node(g, self._summed(self._lifted(arg, node.ndim))) for arg in node.args[1:]]
            return {WHERE(g, node.args[0], *branches): ONE}
        if isinstance(op, Elementwise):
            form: Form = {}
            for i, arg in enumerate(node.args):
                if forms[i]:
                    partial = op.partial(g, node, i)
                    for atom, coefficient in self._lifted(arg, node.ndim).items():
                        add_term(g, form, atom, times(g, coefficient, partial))
            return form
        if isinstance(op, Sum):
            return self._total(node.args[0], op.axes)
        if isinstance(op, Scatter):
            parts = []
            for place, sign, arg in zip(op.places, op.signs, node.args):
                c, part = self._summed(self._lifted(arg, shape_only(node.shape)[place].ndim if lead else 0))
                parts.append(((ALL,) * len(lead) + place, (sign * c, part)))
            return _one_atom(scatter(g, lead + node.shape, parts))
        moving = [arg for arg, form in zip(node.args, forms) if form]
        if len(moving) > 1 or not node.real:
            return {op.push(g, node, [self._whole(arg) for arg in node.args], lead): ONE}
        c, unscaled = self._summed(self._forms[moving[0]])
        tangent = broadcast(g, unscaled or g.number(0.0), lead + moving[0].shape)
        return {op.push(g, node, [tangent if form else None for form in forms], lead): (c, None)}

    def _shortened(self, form: Form, node: Node) -> Form:
        if len(form) > MAX_FULL_TERMS:
            full = self._lead + node.shape
            if len(form) > MAX_TERMS or sum(atom.shape == full for atom in form) > MAX_FULL_TERMS:
                return _one_atom(self._summed(form))
        return form

    def _lifted(self, node: Node, ndim: int) -> Form:
        """The node's form, with atoms whose leading axis stays in front when they broadcast to ndim axes."""
        form = self._forms.get(node, {})
        if not self._lead or node.ndim >= ndim:
            return form
        lifted: Form = {}
        for atom, coefficient in form.items():
            add_term(
                self._g,
                lifted,
                reshape(self._g, atom, self._lead + padded(atom.shape[1:], ndim)),
                coefficient,
            )
        return lifted

    def _summed(self, form: Form) -> ScaledNode:
        g = self._g
        by_coefficient: dict[Node | None, ScaledNode] = {}
        for atom, (c, coefficient) in form.items():
            by_coefficient[coefficient] = plus(g, by_coefficient.get(coefficient, (0.0, None)), (c, atom))
        common = by_coefficient.get(None, ONE)[0]
        result: ScaledNode = (0.0, None)
        for coefficient, (c, atoms) in by_coefficient.items():
            if coefficient is not None:  # the coefficient takes in the number, once a point
                c, atoms = times(g, (common, as_node(g, (c / common, coefficient))), (1.0, atoms))
            result = plus(g, result, (c, atoms))
        return result

    def _whole(self, node: Node) -> Node | None:
        form = self._forms.get(node)
        if not form:
            return None
        return as_full_node(self._g, self._summed(form), self._lead + node.shape)

    def _total(self, arg: Node, axes: Shape) -> Form:
        """Sums term by term where that spares the product of a coefficient and an atom in full."""
        g, lead, shape = self._g, self._lead, arg.shape
        form: Form = {}
        rest: Form = {}
        for atom, term in self._forms[arg].items():
            (c, coefficient), own = term, padded(atom.shape[len(lead) :], arg.ndim)
            if all(own[axis] == 1 for axis in axes):
                add_term(
                    g,
                    form,
                    reshape(g, atom, lead + without_axes(own, axes)),
                    total_of_broadcast(g, term, shape, axes),
                )
            elif coefficient is None or coefficient.shape != shape:
                rest[atom] = term
            elif own == shape and len(axes) == arg.ndim:
                flat = reshape(g, atom, (*lead, arg.size))
                add_term(g, form, matmul(g, flat, reshape(g, coefficient, (arg.size,))), (c, None))
            elif arg.ndim == 2 and without_axes(own, axes) == (1,):
                vector = reshape(g, atom, (*lead, shape[axes[0]]))
                add_term(
                    g,
                    form,
                    matmul(g, vector, matrix_transpose(g, coefficient) if axes[0] else coefficient),
                    (c, None),
                )
            else:
                rest[atom] = term
        if rest:
            shifted = tuple([axis + len(lead) for axis in axes])
            total: Any = total_of_broadcast(g, self._summed(rest), lead + shape, shifted)
            add_term(g, form, total[1], (total[0], None))
        return form
