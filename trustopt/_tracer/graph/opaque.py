"""Primitives that we have no rule for. autograd's own rule runs again at every point.

Nothing that such a rule computes is recorded, so it may look at values, branch or unbox as it likes.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence

import autograd.builtins
import numpy as np
from autograd.extend import vspace
from autograd.tracer import getval

from trustopt._tracer.failures import PathChanged
from trustopt._tracer.graph.elementwise import ADD, Elementwise, ScaledNode
from trustopt._tracer.graph.nodes import (
    COPIED_SIZE,
    ArgumentTangents,
    Graph,
    Kernel,
    Kind,
    Node,
    Op,
    Passive,
    Shape,
    Value,
    first_tangent,
)
from trustopt._tracer.private_names import add_outgrads, primitive_vjps, subvals
from trustopt._tracer.tracing import Pullback

_TRANSFORMS = "fft ifft rfft irfft fft2 ifft2 rfft2 irfft2 fftn ifftn rfftn irfftn fftshift ifftshift"
_LINEAR_PLACES: dict[Kernel, tuple[int, ...]] = {
    **{getattr(np.fft, name): (0,) for name in _TRANSFORMS.split()},
    **dict.fromkeys((np.real, np.imag, np.conj, np.divide), (0,)),
    np.multiply: (0, 1),
}
"""What a filter by Fourier transforms is made of, with the arguments in each of which it is linear."""


def is_real(value: Value) -> bool:
    """Whether the value is a float64 number, or a plain array of those."""
    kind = type(value)
    return kind is np.float64 or kind is float or (kind is np.ndarray and value.dtype == float)


def frozen(value: Value) -> Value:
    """A copy of a constant argument, which later changes do not reach. Large arrays are not copied."""
    kind = type(value)
    if isinstance(value, np.ndarray):
        return value.copy() if value.size <= COPIED_SIZE else value
    if kind is tuple or kind is list:
        return kind([frozen(part) for part in value])
    return {name: frozen(part) for name, part in value.items()} if kind is dict else value


def _shapes_and_types(value: Value) -> object:
    """What must stay the same about a result, for the nodes that read it to stay valid."""
    if isinstance(value, (tuple, list)):
        return [_shapes_and_types(part) for part in value]
    return None if isinstance(value, dict) else (np.shape(value), np.asarray(value).dtype)


def _name_of(fun: Kernel) -> str:
    return getattr(fun, "__name__", "call")


class OpaqueElementwise(Elementwise):
    """A primitive that acts on each element alone.

    Its Jacobian is diagonal, so one pass of autograd with a cotangent of ones finds all partial derivatives.
    """

    def __init__(self, fun: Kernel, key: Hashable, raw: Kernel | None = None) -> None:
        """`raw` computes the same values as `fun`, without autograd's overhead."""
        call = raw or fun
        super().__init__(lambda *args: np.array(call(*args), float)[()], key=key, name=_name_of(fun))
        self._fun = fun

    def partial(self, g: Graph, node: Node, i: int) -> ScaledNode:
        def derivative(*args: Value) -> Value:
            zeros = np.zeros(np.broadcast_shapes(*[np.shape(getval(arg)) for arg in args]))
            # Adding zeros broadcasts the argument, so that each element gets a derivative of its own.
            pullback = Pullback(lambda z: self._fun(*subvals(args, [(i, z)])), args[i] + zeros)
            return pullback(zeros + 1) + zeros

        return 1.0, OpaqueElementwise(derivative, (self.key, i))(g, *node.args)


class Opaque(Op):
    """An operation that calls autograd. It takes one direction at a time, and values of any type."""

    kind = Kind.OPAQUE
    fresh = False

    def work(self, node: Node) -> float:
        return 30 + 5e-3 * (node.size + sum(arg.size for arg in node.args))


class Call(Opaque):
    """A call of a primitive. The node's arguments replace those of `args` at `places`.

    If no argument has a derivative, `fun` may be any function. `result` is its value during the recording.
    """

    def __init__(
        self,
        fun: Kernel,
        args: Sequence[Value],
        kwargs: Mapping[str, Value],
        places: Sequence[int],
        result: Value,
    ) -> None:
        self.fun, self._args, self._kwargs, self._places = fun, args, kwargs, places
        self._layout, self._real = _shapes_and_types(result), is_real(result)
        super().__init__(self._checked, name=_name_of(fun))

    def _filled(self, values: Sequence[Value]) -> tuple[Value, ...]:
        """All positional arguments, given the values of the node's own."""
        return subvals(self._args, zip(self._places, values))

    @property
    def constants(self) -> tuple[Sequence[Value], Mapping[str, Value]]:
        """The arguments, with None for each traced one, and the keywords."""
        return self._args, self._kwargs

    def constant_argument(self, place: int, *names: str) -> Value:
        """The argument at this place, or under one of these names; None if there is none."""
        if place < len(self._args):
            return self._args[place]
        return next((self._kwargs[name] for name in names if name in self._kwargs), None)

    def plainly(self, values: Sequence[Value]) -> Value:
        """Calls the function without autograd's wrapper."""
        return getattr(self.fun, "fun", self.fun)(*self._filled(values), **self._kwargs)

    def _checked(self, *values: Value) -> Value:
        result = self.plainly(values)
        if _shapes_and_types(result) != self._layout:
            raise PathChanged
        return np.array(result)[()] if self._real else result  # a copy, in case it is the user's buffer

    def _rule(self, active: list[int], result: Value, values: Sequence[Value]) -> Callable[[Value], Value]:
        """autograd's rule: a function from the result's cotangent to those of the active arguments."""
        argnums = tuple(self._places[i] for i in active)
        rule = primitive_vjps[self.fun](argnums, result, self._filled(values), self._kwargs)
        return lambda cotangent: autograd.builtins.tuple([add_outgrads(None, p)[0] for p in rule(cotangent)])

    def _rule_node(self, g: Graph, node: Node) -> Node:
        """A node whose value is the rule at the present x."""
        active = _active_places(node)
        op = Passive(lambda result, *values: self._rule(active, result, values), (self, "rule"))
        return g.apply(op, (node, *node.args), (), real=False)

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        parts = g.apply(_Pull(self, node), (self._rule_node(g, node), cotangent, *node.args), (), real=False)
        arg = node.args[i]
        return g.apply(_Part(_active_places(node).index(i), arg), (parts,), arg.shape, arg.real)

    def is_linear_in(self, active: list[int]) -> bool:
        """Whether the function is known to be linear in the node's one active argument."""
        places = _LINEAR_PLACES.get(getattr(self.fun, "fun", self.fun), ())
        return len(active) == 1 and self._places[active[0]] in places

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        if self.is_linear_in(_active_places(node)):
            args = tuple([tangent or arg for tangent, arg in zip(tangents, node.args)])
            image = g.apply(
                Opaque(lambda *values: self.plainly(values), (self, "linear")), args, (), real=False
            )
            return g.apply(_Part(None, node), (image,), node.shape, node.real)
        # The rule is linear in the cotangent, so its own pullback is the Jacobian.
        op = Passive(lambda rule, result: Pullback(rule, vspace(result).ones()), (self, "jacobian"))
        jacobian = g.apply(op, (self._rule_node(g, node), node), (), real=False)
        parts = g.apply(_APPLY_TO_ALL, (jacobian, *_active_tangents(g, node, tangents)), (), real=False)
        return g.apply(_Part(None, node), (parts,), node.shape, node.real)

    def curvature(self, active: list[int], cotangent: Value, values: Sequence[Value]) -> Pullback:
        """The product with the Hessian of cotangent · result, with respect to the active arguments."""

        def gradient(moved: Value) -> Value:
            traced = subvals(values, [(i, moved[k]) for k, i in enumerate(active)])
            return self._rule(active, self.fun(*self._filled(traced), **self._kwargs), traced)(cotangent)

        return Pullback(gradient, tuple(values[i] for i in active))


def _active_places(node: Node) -> list[int]:
    return [i for i, arg in enumerate(node.args) if arg.active]


def _active_tangents(g: Graph, node: Node, tangents: ArgumentTangents) -> list[Node]:
    """The tangents of the active arguments, with zeros in place of None."""
    pairs = zip(tangents, node.args)
    return [t or g.apply(_ZEROS_LIKE, (arg,), arg.shape, arg.real) for t, arg in pairs if arg.active]


class _Pull(Opaque):
    """The cotangents of all active arguments of a call, from its rule, its cotangent and its arguments."""

    def __init__(self, call: Call, called: Node) -> None:
        super().__init__(lambda rule, cotangent, *_: rule(cotangent), (call, "pull"))
        self._call, self._called = call, called

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        """The cotangents change with the arguments, by the curvature, and with the result's cotangent."""
        call, active = self._call, _active_places(self._called)
        if call.is_linear_in(active) and tangents[1] is not None:
            return g.apply(_APPLY, (node.args[0], tangents[1]), (), real=False)
        op = Passive(
            lambda cotangent, *values: call.curvature(active, cotangent, values), (call, "curvature")
        )
        curvature = g.apply(op, node.args[1:], (), real=False)
        moved = _active_tangents(g, self._called, tangents[2:])
        by_arguments = g.apply(_APPLY_TO_ALL, (curvature, *moved), (), real=False)
        if tangents[1] is None:
            return by_arguments
        return added(g, by_arguments, g.apply(_APPLY, (node.args[0], tangents[1]), (), real=False))


class _Part(Opaque):
    """Item k of a tuple (or the whole, for None), as a value like that of a given node."""

    def __init__(self, k: int | None, like: Node) -> None:
        real, shape = like.real, like.shape

        def part_of(parts: Value) -> Value:
            part = parts if k is None else parts[k]
            return np.asarray(np.real(part), float).reshape(shape)[()] if real else part

        super().__init__(part_of, ("part", k))

    def work(self, node: Node) -> float:
        return 1.0

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        return g.apply(self, (first_tangent(tangents),), node.shape, node.real)


class _Plus(Opaque):
    """The sum of two values that are not float64 arrays."""

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        a, b = tangents
        return added(g, a, b) if a and b else first_tangent([a or b])


def added(g: Graph, a: Node, b: Node) -> Node:
    """The sum of two values of one type: complex arrays and tuples too."""
    return ADD(g, a, b) if a.real else g.apply(_PLUS, (a, b), a.shape, real=False)


_PLUS = _Plus(lambda a, b: vspace(a).add(a, b))
_APPLY = Opaque(lambda function, argument: function(argument))
_APPLY_TO_ALL = Opaque(lambda function, *arguments: function(arguments))
_ZEROS_LIKE = Passive(lambda a: vspace(a).zeros())
