"""Conversions between float64, in which our operations work, and the other types of numbers.

A complex value is a node that joins two real ones. Whoever asks for its parts gets those two, so complex
arithmetic becomes real arithmetic, and the joining runs only for an operation that we have no rule for.
"""

from __future__ import annotations

from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive

from trustopt._tracer.graph.elementwise import broadcast, operand
from trustopt._tracer.graph.nodes import Graph, Node, Passive, broadcast_shape
from trustopt._tracer.graph.opaque import Call


@primitive
def joined(real: Any, imaginary: Any) -> Any:
    """The complex numbers with these parts."""
    result = np.empty(np.broadcast(real, imaginary).shape, complex)
    result.real, result.imag = real, imaginary
    return result[()]


defvjp(joined, lambda *_: anp.real, lambda *_: lambda cotangent: -anp.imag(cotangent))


def _converted(g: Graph, fun: Any, nodes: tuple[Node, ...], dtype: Any, *more: Any) -> Node:
    shape = nodes[0].shape
    op = Call(fun, (*nodes, *more), {}, range(len(nodes)), np.broadcast_to(np.zeros((), dtype), shape))
    op.key = (fun, shape, *more)
    return g.apply(op, nodes, shape, real=np.dtype(dtype) == float)


def to_floats(g: Graph, node: Node, dtype: Any) -> tuple[Node, ...]:
    """A node of this type as one of float64, or as two if it is complex."""
    if dtype.kind != "c":
        return (_as_float64(g, node),)
    if isinstance(node.op, Call) and node.op.fun is joined:
        return node.args
    if not node.stage:
        return g.constant(node.value.real.astype(float)), g.constant(node.value.imag.astype(float))
    single = np.finfo(dtype).dtype
    parts = [_converted(g, part, (node,), single) for part in (anp.real, anp.imag)]
    return tuple([_as_float64(g, part) for part in parts])


@primitive
def _cast(a: Any, dtype: Any) -> Any:
    return np.asarray(a).astype(dtype)[()]


defvjp(_cast, lambda ans, a, dtype: lambda cotangent: _cast(cotangent, anp.result_type(a)))


def _as_float64(g: Graph, node: Node) -> Node:
    return _converted(g, _cast, (node,), float, float) if node.active and not node.real else operand(g, node)


def from_floats(g: Graph, parts: tuple[Node, ...], dtype: Any) -> Node:
    """The inverse of `to_floats`. Real numbers of a complex type may leave out the second part."""
    node = parts[0]
    if dtype.kind == "c":
        pair = (*parts, g.number(0.0))[:2]
        shape = broadcast_shape(pair[0].shape, pair[1].shape)
        node = _converted(g, joined, tuple([broadcast(g, part, shape) for part in pair]), complex)
    if dtype in (float, complex):
        return node
    if dtype.kind in "fc":
        return _converted(g, _cast, (node,), dtype, dtype)
    return g.apply(Passive(lambda a: _cast.fun(a, dtype), ("cast", dtype)), (node,), node.shape, real=False)
