"""Primitives that we have no rule for. autograd's own rule runs again at every point.

Nothing that such a rule computes is recorded, so it may look at values, branch or unbox as it likes.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import autograd.builtins
import numpy as np
from autograd.core import add_outgrads, primitive_vjps, vspace
from autograd.tracer import getval
from autograd.util import subvals

from trustopt._tracer.failures import PathChanged
from trustopt._tracer.graph.elementwise import ADD, Elementwise, ScaledNode
from trustopt._tracer.graph.nodes import COPIED_SIZE, Graph, Node, Op, Passive, Shape
from trustopt._tracer.tracing import Pullback


def is_real(value: Any) -> bool:
    kind = type(value)
    return kind is np.float64 or kind is float or (kind is np.ndarray and value.dtype == float)


def frozen(value: Any) -> Any:
    """A constant argument, safe from later changes."""
    kind = type(value)
    if isinstance(value, np.ndarray):
        return value.copy() if value.size <= COPIED_SIZE else value
    if kind is tuple or kind is list:
        return kind([frozen(part) for part in value])
    return {name: frozen(part) for name, part in value.items()} if kind is dict else value


def _layout(value: Any) -> Any:
    if isinstance(value, (tuple, list)):
        return [_layout(part) for part in value]
    return None if isinstance(value, dict) else (np.shape(value), np.asarray(value).dtype)


class OpaqueElementwise(Elementwise):
    """A function of each element alone. So are its derivatives, which autograd finds for all in one pass."""

    def __init__(self, fun: Callable[..., Any], key: Hashable, raw: Callable[..., Any] | None = None) -> None:
        call = raw or fun
        super().__init__(lambda *args: np.array(call(*args), float)[()], key=key)
        self._fun = fun

    def partial(self, g: Graph, node: Node, i: int) -> ScaledNode:
        def derivative(*args: Any) -> Any:
            zeros = np.zeros(np.broadcast_shapes(*[np.shape(getval(arg)) for arg in args]))
            return Pullback(lambda z: self._fun(*subvals(args, [(i, z)])), args[i] + zeros)(zeros + 1) + zeros

        return 1.0, OpaqueElementwise(derivative, (self.key, i))(g, *node.args)


class Opaque(Op):
    """Works on one direction at a time, and on values of any type that autograd knows."""

    fresh = False

    def work(self, node: Node) -> float:
        return 30 + 5e-3 * (node.size + sum(arg.size for arg in node.args))


class Call(Opaque):
    """A primitive, with its constant arguments. The traced ones go to `places`.

    If none of them has a derivative, any function will do.
    """

    def __init__(self, fun: Any, args: Any, kwargs: Any, places: Sequence[int], result: Any) -> None:
        self.fun, self._args, self._kwargs, self._places = fun, args, kwargs, places
        self._layout, self._real = _layout(result), is_real(result)
        super().__init__(self._checked)

    def _filled(self, values: Sequence[Any]) -> Any:
        return subvals(self._args, zip(self._places, values))

    @property
    def constants(self) -> tuple[Any, Any]:
        """The arguments, with None for each traced one, and the keywords."""
        return self._args, self._kwargs

    def constant_argument(self, place: int, *names: str) -> Any:
        """The argument at this place, or under one of these names; None if there is none."""
        if place < len(self._args):
            return self._args[place]
        return next((self._kwargs[name] for name in names if name in self._kwargs), None)

    def plainly(self, values: Sequence[Any]) -> Any:
        return getattr(self.fun, "fun", self.fun)(*self._filled(values), **self._kwargs)

    def _checked(self, *values: Any) -> Any:
        result = self.plainly(values)
        if _layout(result) != self._layout:
            raise PathChanged
        return np.array(result)[()] if self._real else result  # a copy, in case it is the user's buffer

    def _rule(self, active: list[int], result: Any, values: Sequence[Any]) -> Callable[[Any], Any]:
        """From the cotangent of the result to those of the active arguments."""
        argnums = tuple(self._places[i] for i in active)
        rule = primitive_vjps[self.fun](argnums, result, self._filled(values), self._kwargs)
        return lambda cotangent: autograd.builtins.tuple([add_outgrads(None, p)[0] for p in rule(cotangent)])

    def _rule_node(self, g: Graph, node: Node) -> Node:
        active = _active(node)
        op = Passive(lambda result, *values: self._rule(active, result, values), (self, "rule"))
        return g.apply(op, (node, *node.args), (), real=False)

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        parts = g.apply(_Pull(self, node), (self._rule_node(g, node), cotangent, *node.args), (), real=False)
        arg = node.args[i]
        return g.apply(_Part(_active(node).index(i), arg), (parts,), arg.shape, arg.real)

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        # The rule is linear in the cotangent, so its own pullback is the Jacobian.
        op = Passive(lambda rule, result: Pullback(rule, vspace(result).ones()), (self, "jacobian"))
        jacobian = g.apply(op, (self._rule_node(g, node), node), (), real=False)
        parts = g.apply(_APPLY_TO_ALL, (jacobian, *_dense_tangents(g, node, tangents)), (), real=False)
        return g.apply(_Part(None, node), (parts,), node.shape, node.real)

    def curvature(self, active: list[int], cotangent: Any, values: Sequence[Any]) -> Pullback:
        """Multiplies by the Hessian of cotangent · result, with respect to the active arguments."""

        def gradient(moved: Any) -> Any:
            traced = subvals(values, [(i, moved[k]) for k, i in enumerate(active)])
            return self._rule(active, self.fun(*self._filled(traced), **self._kwargs), traced)(cotangent)

        return Pullback(gradient, tuple(values[i] for i in active))


def _active(node: Node) -> list[int]:
    return [i for i, arg in enumerate(node.args) if arg.active]


def _dense_tangents(g: Graph, node: Node, tangents: Sequence[Any]) -> list[Node]:
    pairs = zip(tangents, node.args)
    return [t or g.apply(_ZEROS_LIKE, (arg,), arg.shape, arg.real) for t, arg in pairs if arg.active]


class _Pull(Opaque):
    """The cotangents of all active arguments of a call, from its rule, its cotangent and its arguments."""

    def __init__(self, call: Call, called: Node) -> None:
        super().__init__(lambda rule, cotangent, *_: rule(cotangent), (call, "pull"))
        self._call, self._called = call, called

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        call, active = self._call, _active(self._called)
        op = Passive(
            lambda cotangent, *values: call.curvature(active, cotangent, values), (call, "curvature")
        )
        curvature = g.apply(op, node.args[1:], (), real=False)
        moved = _dense_tangents(g, self._called, tangents[2:])
        bent = g.apply(_APPLY_TO_ALL, (curvature, *moved), (), real=False)
        if tangents[1] is None:
            return bent
        return added(g, bent, g.apply(_APPLY, (node.args[0], tangents[1]), (), real=False))


class _Part(Opaque):
    """Item k of a tuple (or the whole, for None), as a value like that of a given node."""

    def __init__(self, k: int | None, like: Node) -> None:
        real, shape = like.real, like.shape

        def run(parts: Any) -> Any:
            part = parts if k is None else parts[k]
            return np.asarray(np.real(part), float).reshape(shape)[()] if real else part

        super().__init__(run, ("part", k))

    def work(self, node: Node) -> float:
        return 1.0

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        return g.apply(self, (tangents[0],), node.shape, node.real)


class _Plus(Opaque):
    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        a, b = tangents
        return added(g, a, b) if a and b else a or b


def added(g: Graph, a: Node, b: Node) -> Node:
    """The sum of two values of one type: complex arrays and tuples too."""
    return ADD(g, a, b) if a.real else g.apply(_PLUS, (a, b), a.shape, real=False)


_PLUS = _Plus(lambda a, b: vspace(a).add(a, b))
_APPLY = Opaque(lambda function, argument: function(argument))
_APPLY_TO_ALL = Opaque(lambda function, *arguments: function(arguments))
_ZEROS_LIKE = Passive(lambda a: vspace(a).zeros())
