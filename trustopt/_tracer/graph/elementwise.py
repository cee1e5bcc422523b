"""Operations that act on each element alone, with their partial derivatives.

A partial derivative is written as a function of the graph g, the result y, and the arguments a and b.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Hashable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from trustopt._tracer.graph.nodes import (
    CONSTANT,
    EVERY_ARGUMENT,
    Array,
    Graph,
    JacobianEntries,
    Kernel,
    Kind,
    Node,
    Op,
    PassiveElementwise,
    Shape,
    broadcast_shape,
    positions,
)
from trustopt._tracer.graph.short_axes import empty, memory_order

ScaledNode = tuple[float, Node | None]
"""A number times a node, where None stands for 1. Kept apart, the numbers multiply without adding nodes.

The node may have a smaller shape than the quantity that it stands for, and is then left to be broadcast.
"""
ONE: ScaledNode = (1.0, None)
ZERO: ScaledNode = (0.0, None)
Partial = Callable[..., ScaledNode]

SMALLEST_FACTOR, LARGEST_FACTOR = 1e-30, 1e30
"""A constant outside this range stays a node, since a product of several such numbers could overflow."""
CACHED_ELEMENTS = 30_000
"""A longer array no longer fits in the processor's cache, and each of its elements costs more."""
MASKED_DEPTH = 30
"""How many elementwise steps `with_masked_derivatives` follows back. It bounds the recursion."""


class Elementwise(Op):
    """A function of each element alone. Calling it with a graph and nodes makes its node."""

    kind = Kind.ELEMENTWISE
    lists_entries = True

    def __init__(
        self,
        run: Kernel,
        *partials: Partial,
        on_scalars: Kernel | None = None,
        key: Hashable = None,
        name: str = "",
        linear_in: Collection[int] = (),
    ) -> None:
        """There is one partial for each argument. `on_scalars` is a faster `run` for scalars."""
        super().__init__(run, key, name)
        self.partials, self._on_scalars = partials, on_scalars or run
        self.ufunc = run if isinstance(run, np.ufunc) else None
        self.linear_arguments = linear_in

    def __call__(self, g: Graph, *args: Node) -> Node:
        shape = args[0].shape
        for arg in args:
            if arg.shape != shape:
                shape = broadcast_shape(shape, arg.shape)
        return g.apply(self, args, shape)

    def kernel(self, node: Node) -> Kernel:
        if not node.shape:
            return self._on_scalars
        if len(node.shape) > 1 and self.ufunc and (order := memory_order(node.shape)):
            return order.of_ufunc(self.ufunc, broadcasts(node))
        return self.run

    def partial(self, g: Graph, node: Node, i: int) -> ScaledNode:
        """The node's partial derivative with respect to argument i."""
        return self.partials[i](g, node, *node.args)

    def work(self, node: Node) -> float:
        if not node.shape:
            return 0.1
        return 0.5 + (4e-4 if node.size < CACHED_ELEMENTS else 1e-3) * node.size

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries:
        columns = np.broadcast_to(positions(node.args[i].shape), node.shape).ravel()
        return np.arange(node.size), columns, None


def broadcasts(node: Node) -> bool:
    """Whether an elementwise node repeats an argument that is more than a number."""
    return any(1 < arg.size < node.size for arg in node.args)


class ZeroDerivative(Elementwise):
    """A function with float values whose derivative is 0, as a step's is, or is never asked for."""

    differentiable = False


def _constant(c: float) -> Partial:
    return lambda *_: (c, None)


def scaled(node: Node) -> ScaledNode:
    """The node as a scaled one: a constant scalar becomes the number."""
    is_a_number = node.stage == CONSTANT and not node.shape
    if is_a_number and (node.value == 0 or SMALLEST_FACTOR < abs(node.value) < LARGEST_FACTOR):
        return float(node.value), None
    return 1.0, node


ADD = Elementwise(np.add, _constant(1.0), _constant(1.0), on_scalars=operator.add, linear_in=EVERY_ARGUMENT)
SUBTRACT = Elementwise(
    np.subtract, _constant(1.0), _constant(-1.0), on_scalars=operator.sub, linear_in=EVERY_ARGUMENT
)
NEGATIVE = Elementwise(np.negative, _constant(-1.0), on_scalars=operator.neg, linear_in=EVERY_ARGUMENT)
MULTIPLY = Elementwise(
    np.multiply,
    lambda g, y, a, b: scaled(b),
    lambda g, y, a, b: scaled(a),
    on_scalars=operator.mul,
    linear_in=EVERY_ARGUMENT,
)
MULTIPLY.is_product = True
DIVIDE: Elementwise = Elementwise(
    np.divide,
    lambda g, y, a, b: scaled(RECIPROCAL(g, b)),
    lambda g, y, a, b: (-1.0, MULTIPLY(g, y, RECIPROCAL(g, b))),
    on_scalars=operator.truediv,
    linear_in=(0,),
)
SQUARE = Elementwise(np.square, lambda g, y, a: (2.0, a), on_scalars=lambda a: a * a)
RECIPROCAL: Elementwise = Elementwise(
    np.reciprocal, lambda g, y, a: (-1.0, SQUARE(g, y)), on_scalars=lambda a: 1.0 / a
)
SQRT = Elementwise(np.sqrt, lambda g, y, a: (0.5, RECIPROCAL(g, y)))
# At b = 0 the exponent b − 1 is replaced, and at a = 0 the logarithm's argument: both would give 0 × ∞.
POWER: Elementwise = Elementwise(
    np.power,
    lambda g, y, a, b: (1.0, MULTIPLY(g, b, POWER(g, a, _one_where_zero(g, b, _minus_one(g, b))))),
    lambda g, y, a, b: (1.0, MULTIPLY(g, y, LOG(g, _one_where_zero(g, a, a)))),
)

EXP = Elementwise(np.exp, lambda g, y, a: (1.0, y))
EXPM1 = Elementwise(np.expm1, lambda g, y, a: (1.0, EXP(g, a)))
LOG: Elementwise = Elementwise(np.log, lambda g, y, a: (1.0, RECIPROCAL(g, a)))
LOG1P = Elementwise(np.log1p, lambda g, y, a: (1.0, RECIPROCAL(g, _plus_one(g, a))))
# The slope of the logistic function is not written y(1 − y), which cancels in the upper tail.
EXPIT: Elementwise = Elementwise(expit, lambda g, y, a: (1.0, MULTIPLY(g, y, EXPIT(g, NEGATIVE(g, a)))))
LOGADDEXP = Elementwise(
    np.logaddexp,
    lambda g, y, a, b: (1.0, EXPIT(g, _difference(g, a, b))),
    lambda g, y, a, b: (1.0, EXPIT(g, _difference(g, b, a))),
)

SIN: Elementwise = Elementwise(np.sin, lambda g, y, a: (1.0, COS(g, a)))
COS: Elementwise = Elementwise(np.cos, lambda g, y, a: (-1.0, SIN(g, a)))
TAN = Elementwise(np.tan, lambda g, y, a: (1.0, _plus_one(g, SQUARE(g, y))))
ARCTAN = Elementwise(np.arctan, lambda g, y, a: (1.0, RECIPROCAL(g, _plus_one(g, SQUARE(g, a)))))
SINH: Elementwise = Elementwise(np.sinh, lambda g, y, a: (1.0, COSH(g, a)))
COSH: Elementwise = Elementwise(np.cosh, lambda g, y, a: (1.0, SINH(g, a)))
# The slope of tanh is not written 1 − tanh², which cancels in the tails. It is an operation of its own,
# since the chain rule would give 1/cosh² a derivative of 0 × ∞ there.
TANH: Elementwise = Elementwise(np.tanh, lambda g, y, a: (1.0, _SECH_SQUARED(g, a)))
_SECH_SQUARED: Elementwise = Elementwise(
    lambda a: 1 / np.cosh(a) ** 2, lambda g, y, a: (-2.0, MULTIPLY(g, y, TANH(g, a))), name="sech_squared"
)

SIGN = ZeroDerivative(np.sign)
ABS = Elementwise(np.abs, lambda g, y, a: (1.0, SIGN(g, a)), on_scalars=abs)
HYPOT: Elementwise = Elementwise(
    np.hypot, lambda g, y, a, b: (1.0, DIVIDE(g, a, y)), lambda g, y, a, b: (1.0, DIVIDE(g, b, y))
)
DISTANCE = Elementwise(
    lambda a: np.sqrt(a),
    lambda g, y, a: (0.5, WHERE(g, truth(g, a), RECIPROCAL(g, _one_where_zero(g, a, y)), g.number(0.0))),
    name="distance",
)
"""The root of a squared distance. Its slope is 0 at 0, where a point meets itself in a table of distances."""

_IS_CHOSEN = ZeroDerivative(lambda y, own, other: (own == y) / (1.0 + (own == other)), name="is_chosen")
"""1 for the argument that a maximum or minimum has chosen, 0 for the other, and 1/2 for each at a tie."""
_PARTIALS_OF_A_CHOICE = (
    lambda g, y, a, b: (1.0, _IS_CHOSEN(g, y, a, b)),
    lambda g, y, a, b: (1.0, _IS_CHOSEN(g, y, b, a)),
)
MAXIMUM = Elementwise(np.maximum, *_PARTIALS_OF_A_CHOICE)
MINIMUM = Elementwise(np.minimum, *_PARTIALS_OF_A_CHOICE)
# NumPy wants their `out` by keyword, and a `Program` passes it by place.
MAXIMUM.ufunc = MINIMUM.ufunc = None
WHERE: Elementwise = Elementwise(
    np.where, on_scalars=lambda condition, a, b: a if condition else b, linear_in=(1, 2)
)
"""It has no partials. Derivatives are selected as the values are, since 0 × NaN would spoil them."""
STRAIGHT_THROUGH = Elementwise(
    lambda value, _: value, _constant(0.0), _constant(1.0), name="straight_through"
)
"""The value of the first argument, with the derivatives of the second."""
STRAIGHT_THROUGH.fresh = False

NONZERO = PassiveElementwise(lambda a: a != 0, name="nonzero")
AS_FLOAT = PassiveElementwise(lambda a: np.asarray(a, float)[()], name="as_float")


def _plus_one(g: Graph, a: Node) -> Node:
    return ADD(g, a, g.number(1.0))


def _minus_one(g: Graph, a: Node) -> Node:
    return SUBTRACT(g, a, g.number(1.0))


def _difference(g: Graph, a: Node, b: Node) -> Node:
    """a − b, with no subtraction if either is the constant 0, as in `logaddexp(0, z)`."""
    if scaled(b) == ZERO:
        return a
    return NEGATIVE(g, b) if scaled(a) == ZERO else SUBTRACT(g, a, b)


def _one_where_zero(g: Graph, tested: Node, a: Node) -> Node:
    """1 where `tested` is 0, and a elsewhere."""
    return WHERE(g, truth(g, tested), a, g.number(1.0))


def truth(g: Graph, a: Node) -> Node:
    """The node as a condition, which has no derivative."""
    return g.apply(NONZERO, (a,), a.shape, real=False) if a.real or a.active else a


def operand(g: Graph, a: Node | ArrayLike) -> Node:
    """A node of floats, from a node, a number or an array."""
    if not isinstance(a, Node):
        if isinstance(a, (float, int)):
            return g.number(float(a))
        a = g.constant(a)
    return a if a.real else g.apply(AS_FLOAT, (a,), a.shape)


def with_masked_derivatives(g: Graph, a: Node, mask: Node, used_where: bool = True) -> Node:
    """A node that equals a where the mask is `used_where`, and passes on no derivative elsewhere.

    In `where(x > 0, log(x), 0)`, the unused branch has NaN slopes, and 0 × NaN would reach the gradient.
    So the elementwise steps that lead to a are repeated on inputs that are 1 where they are not used.
    """
    copies: dict[Node, Node] = {}

    def copy_of(node: Node, depth: int) -> Node:
        if node.active and node.real and node not in copies:
            # A scalar that feeds an array is masked as it is, or all steps before it would become arrays.
            if isinstance(node.op, Elementwise) and depth and (node.shape or not a.shape):
                copies[node] = node.op(g, *[copy_of(arg, depth - 1) for arg in node.args])
            else:
                one = g.number(1.0)
                copies[node] = WHERE(g, mask, node, one) if used_where else WHERE(g, mask, one, node)
        return copies.get(node, node)

    return copy_of(a, MASKED_DEPTH)


class Broadcast(Elementwise):
    """Repeats its argument to fill a new array of the given shape."""

    def __init__(self, shape: Shape) -> None:
        def broadcast(a: Array) -> Array:
            out = empty(shape)
            out[...] = a
            return out

        super().__init__(broadcast, _constant(1.0), key=("broadcast", shape), linear_in=EVERY_ARGUMENT)


def broadcast(g: Graph, a: Node, shape: Shape) -> Node:
    return a if a.shape == shape else g.apply(Broadcast(shape), (a,), shape)
