"""Finds the variables in which a recorded function is affine, from its operations and never from values.

A set of variables is a Python integer, with one bit for each.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import cache, reduce
from operator import or_
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trustopt._tracer.graph import elementwise as ew
from trustopt._tracer.graph import linear, sums
from trustopt._tracer.graph.matrices import MATMUL
from trustopt._tracer.graph.nodes import Node, Recording

_LINEAR = (linear.Index, linear.Reshape, linear.Transpose, linear.Join, linear.Scatter, ew.Broadcast)
_SUMS = (sums.Sum, sums.RunningSum, sums.SparseProduct)
MOST_FOR_A_FULL_SEARCH = 24
"""Among more variables that multiply each other, a set is chosen greedily."""


def affine_variables(recording: Recording) -> NDArray[np.bool_]:
    """A largest set of variables in which the output is jointly affine, for any values of the others."""
    n = recording.x.size
    # Short arrays, such as slices of x, keep a set for each element. Longer ones keep one for all.
    sets: dict[Node, Any] = {recording.x: np.array([1 << k for k in range(n)], object)}
    nonlinear, products = 0, set()
    for node in recording.nodes:
        args = [sets.get(arg, 0) for arg in node.args]
        free = _linear_arguments(node)
        nonlinear = reduce(or_, [_union(arg) for i, arg in enumerate(args) if i not in free], nonlinear)
        if node.op is ew.MULTIPLY:
            products.update(_pairs(*args))
        elif node.op is MATMUL:
            products.add((_union(args[0]), _union(args[1])))
        sets[node] = _through(node, args) if node.size <= 2 * n else reduce(or_, map(_union, args))
    partners: dict[int, int] = defaultdict(int)
    for pair in products:
        for ours, theirs in pair, pair[::-1]:
            for k in _members(ours):
                partners[k] |= theirs
    nonlinear |= sum(1 << k for k, others in partners.items() if others >> k & 1)
    mask = np.zeros(n, bool)
    mask[list(_members(_largest_independent(((1 << n) - 1) & ~nonlinear, partners)))] = True
    return mask


def _linear_arguments(node: Node) -> range:
    op = node.op
    if op in (ew.ADD, ew.SUBTRACT, ew.NEGATIVE, ew.MULTIPLY, MATMUL) or isinstance(op, _LINEAR + _SUMS):
        return range(len(node.args))
    if op is ew.WHERE:
        return range(1, 3)
    return range(1 if op is ew.DIVIDE or isinstance(op, (linear.Take, linear.Accumulate)) else 0)


def _union(sets: Any) -> int:
    return sets if type(sets) is int else reduce(or_, sets.flat, 0)


def _pairs(a: Any, b: Any) -> Any:
    if type(a) is int or type(b) is int:
        return [(_union(a), _union(b))]
    return np.broadcast(a, b)


def _through(node: Node, args: list[Any]) -> Any:
    """The sets of a short node's elements."""
    if all(type(arg) is int for arg in args) and not isinstance(node.op, linear.Join):
        return reduce(or_, args)
    if isinstance(node.op, linear.Index):
        return node.op.run(args[0])
    result = np.zeros(node.size, object)
    for i, (arg, sets) in enumerate(zip(node.args, args)):
        links = node.op.jacobian_entries(node, i) if arg.active and node.active else None
        if links is None:
            result |= _union(sets)
        else:
            flat = np.broadcast_to(np.array(sets, object), arg.shape).ravel()
            np.bitwise_or.at(result, links[0], flat[links[1]])
    return result.reshape(node.shape)[()]


def _members(variables: int) -> Iterator[int]:
    return (k for k in range(variables.bit_length()) if variables >> k & 1)


def _largest_independent(candidates: int, partners: dict[int, int]) -> int:
    """A largest subset in which no two variables multiply each other."""
    entangled = sum(1 << k for k in _members(candidates) if partners[k] & candidates)
    chosen = candidates & ~entangled

    @cache
    def best(rest: int) -> int:
        if not rest:
            return 0
        first = rest & -rest
        with_first = first | best(rest & ~first & ~partners[first.bit_length() - 1])
        return max(with_first, best(rest & ~first), key=int.bit_count)

    while entangled.bit_count() > MOST_FOR_A_FULL_SEARCH:
        k = min(_members(entangled), key=lambda k: (partners[k] & entangled).bit_count())
        chosen, entangled = chosen | 1 << k, entangled & ~(1 << k) & ~partners[k]
    return chosen | best(entangled)
