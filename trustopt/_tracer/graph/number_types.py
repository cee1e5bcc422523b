"""Conversions between float64, in which our operations work, and the other types of numbers.

A complex value is a node that joins two real ones. Whoever asks for its parts gets those two, so complex
arithmetic becomes real arithmetic, and the joining runs only for an operation that we have no rule for.
"""

from __future__ import annotations

from collections.abc import Hashable

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from numpy.typing import DTypeLike

from trustopt._tracer.graph.elementwise import broadcast, operand
from trustopt._tracer.graph.nodes import (
    CONSTANT,
    Graph,
    Kernel,
    Node,
    PassiveElementwise,
    Value,
    broadcast_shape,
)
from trustopt._tracer.graph.opaque import Call


@primitive
def joined(real: Value, imaginary: Value) -> Value:
    """The complex numbers with these parts."""
    result = np.empty(np.broadcast(real, imaginary).shape, complex)
    result.real, result.imag = real, imaginary
    return result[()]


defvjp(joined, lambda *_: anp.real, lambda *_: lambda cotangent: -anp.imag(cotangent))


def _converted(g: Graph, fun: Kernel, nodes: tuple[Node, ...], dtype: DTypeLike, *more: Hashable) -> Node:
    """The node of `fun(*nodes, *more)`, which converts them to an array of this type."""
    shape = nodes[0].shape
    op = Call(fun, (*nodes, *more), {}, range(len(nodes)), np.broadcast_to(np.zeros((), dtype), shape))
    op.key = (fun, shape, *more)
    return g.apply(op, nodes, shape, real=np.dtype(dtype) == float)


def to_floats(g: Graph, node: Node, dtype: np.dtype) -> tuple[Node, ...]:
    """A node of this type as one of float64, or as two if it is complex."""
    if dtype.kind != "c":
        return (_as_float64(g, node),)
    if isinstance(node.op, Call) and node.op.fun is joined:
        return node.args
    if node.stage == CONSTANT:
        return g.constant(node.value.real.astype(float)), g.constant(node.value.imag.astype(float))
    real_type = np.finfo(dtype).dtype
    parts = [_converted(g, part, (node,), real_type) for part in (anp.real, anp.imag)]
    return tuple([_as_float64(g, part) for part in parts])


@primitive
def _cast(a: Value, dtype: np.dtype) -> Value:
    return np.asarray(a).astype(dtype)[()]


defvjp(_cast, lambda ans, a, dtype: lambda cotangent: _cast(cotangent, anp.result_type(a)))


def _as_float64(g: Graph, node: Node) -> Node:
    return _converted(g, _cast, (node,), float, float) if node.active and not node.real else operand(g, node)


def from_floats(g: Graph, parts: tuple[Node, ...], dtype: np.dtype) -> Node:
    """The inverse of `to_floats`. Real numbers of a complex type may leave out the second part."""
    node = parts[0]
    if dtype.kind == "c":
        imaginary = parts[1] if len(parts) > 1 else g.number(0.0)
        shape = broadcast_shape(node.shape, imaginary.shape)
        node = _converted(g, joined, (broadcast(g, node, shape), broadcast(g, imaginary, shape)), complex)
    if dtype in (float, complex):
        return node
    if dtype.kind in "fc":
        return _converted(g, _cast, (node,), dtype, dtype)
    to_integers = PassiveElementwise(lambda a: _cast.fun(a, dtype), ("cast", dtype), "cast")
    return g.apply(to_integers, (node,), node.shape, real=False)
