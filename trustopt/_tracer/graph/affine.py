"""Finds the variables in which a recorded function is affine, from its operations and never from values.

A variable is ruled out if it reaches an argument in which an operation is not linear, or multiplies itself.
Of two variables that multiply each other, as in ab, only one can be chosen.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache, reduce
from operator import or_

import numpy as np
from numpy.typing import NDArray

from trustopt._tracer.graph.linear import Index, Join
from trustopt._tracer.graph.nodes import Kind, Mask, Node, Recording

Variables = int
"""A set of variables, with one bit for each."""
Dependence = Variables | NDArray[np.object_]
"""The variables on which a node depends: one set for all its elements, or an array with a set for each."""

MOST_FOR_A_FULL_SEARCH = 24
"""Among more variables that multiply each other, a set is chosen greedily."""
ELEMENTS_PER_VARIABLE = 2
"""Arrays up to this many times the size of x, such as its slices, keep a set for each element."""


def affine_variables(recording: Recording) -> Mask:
    """A largest set of variables in which the output is jointly affine, for any values of the others."""
    n = recording.x.size
    nonlinear, products = _nonlinear_and_products(recording)
    partners: dict[int, Variables] = defaultdict(int)  # By each variable, those that multiply it.
    for left, right in products:
        for k in _members(left):
            partners[k] |= right
        for k in _members(right):
            partners[k] |= left
    squared = _set_of(k for k, others in partners.items() if others & 1 << k)
    candidates = _set_of(range(n)) & ~nonlinear & ~squared
    mask = np.zeros(n, bool)
    mask[list(_members(_largest_independent(candidates, partners)))] = True
    return mask


def _nonlinear_and_products(recording: Recording) -> tuple[Variables, set[tuple[Variables, Variables]]]:
    """The variables that enter some operation nonlinearly, and those of the two factors of each product."""
    n = recording.x.size
    dependence: dict[Node, Dependence] = {recording.x: np.array([1 << k for k in range(n)], object)}
    nonlinear, products = 0, set[tuple[Variables, Variables]]()
    for node in recording.nodes:
        args = [dependence.get(arg, 0) for arg in node.args]
        for i, arg in enumerate(args):
            if i not in node.op.linear_arguments:
                nonlinear |= _union(arg)
        if node.op.is_product:
            products.update(_factors(node, *args))
        if node.size <= ELEMENTS_PER_VARIABLE * n:
            dependence[node] = _of_each_element(node, args)
        else:
            dependence[node] = reduce(or_, map(_union, args))
    return nonlinear, products


def _set_of(variables: Iterable[int]) -> Variables:
    return sum(1 << k for k in variables)


def _members(variables: Variables) -> Iterator[int]:
    return (k for k in range(variables.bit_length()) if variables >> k & 1)


def _union(dependence: Dependence) -> Variables:
    return dependence if isinstance(dependence, int) else reduce(or_, dependence.ravel().tolist(), 0)


def _factors(node: Node, a: Dependence, b: Dependence) -> Iterable[tuple[Variables, Variables]]:
    """The pairs of sets that a product multiplies with each other."""
    if isinstance(a, int) or isinstance(b, int) or node.op.kind is not Kind.ELEMENTWISE:
        return [(_union(a), _union(b))]
    return np.broadcast(a, b)


def _of_each_element(node: Node, args: list[Dependence]) -> Dependence:
    """The variables on which each element of the node depends, from those of its arguments."""
    if all(isinstance(arg, int) for arg in args) and not isinstance(node.op, Join):
        return reduce(or_, map(_union, args))
    if isinstance(node.op, Index):
        return node.op.run(args[0])
    result = np.zeros(node.size, object)
    for i, (arg, sets) in enumerate(zip(node.args, args)):
        entries = node.op.jacobian_entries(node, i) if arg.active and node.active else None
        if entries is None:
            result |= _union(sets)
        else:
            rows, columns, _ = entries
            flat = np.broadcast_to(np.array(sets, object), arg.shape).ravel()
            np.bitwise_or.at(result, rows, flat[columns])
    return result.reshape(node.shape)[()]


def _largest_independent(candidates: Variables, partners: dict[int, Variables]) -> Variables:
    """A largest subset in which no two variables multiply each other."""
    undecided = _set_of(k for k in _members(candidates) if partners[k] & candidates)
    chosen = candidates & ~undecided
    while undecided.bit_count() > MOST_FOR_A_FULL_SEARCH:
        k = min(_members(undecided), key=lambda k: (partners[k] & undecided).bit_count())
        chosen |= 1 << k
        undecided &= ~(1 << k) & ~partners[k]

    @cache
    def best(variables: Variables) -> Variables:
        """Tries the first of the variables in the subset, and out of it."""
        if not variables:
            return 0
        k = next(_members(variables))
        others = variables & ~(1 << k)
        return max(1 << k | best(others & ~partners[k]), best(others), key=int.bit_count)

    return chosen | best(undecided)
