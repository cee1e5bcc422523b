"""Operations that act on each element alone, with their partial derivatives, and arithmetic on nodes."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import expit

from trustopt._tracer.graph.nodes import (
    CONSTANT,
    Graph,
    JacobianEntries,
    Node,
    Op,
    Passive,
    Shape,
    broadcast_shape,
    positions,
)

ScaledNode = tuple[float, Node | None]
"""A number times a node, or times 1 for None. Numbers are kept apart, so that they multiply for free."""
ONE: ScaledNode = (1.0, None)
Partial = Callable[..., ScaledNode]
"""A partial derivative, from the graph, the result and the arguments."""


class Elementwise(Op):
    def __init__(
        self, run: Callable[..., Any], *partials: Partial, on_scalars: Any = None, key: Hashable = None
    ) -> None:
        super().__init__(run, key)
        self.partials, self._on_scalars = partials, on_scalars or run
        self.ufunc = run if isinstance(run, np.ufunc) else None

    def __call__(self, g: Graph, *args: Node) -> Node:
        shape = args[0].shape
        for arg in args:
            if arg.shape != shape:
                shape = broadcast_shape(shape, arg.shape)
        return g.apply(self, args, shape)

    def kernel(self, node: Node) -> Callable[..., Any]:
        return self.run if node.shape else self._on_scalars

    def partial(self, g: Graph, node: Node, i: int) -> ScaledNode:
        return self.partials[i](g, node, *node.args)

    def work(self, node: Node) -> float:
        size = node.size
        return 0.5 + (4e-4 if size < 30_000 else 1e-3) * size if node.shape else 0.1

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries:
        return np.arange(node.size), np.broadcast_to(positions(node.args[i].shape), node.shape).ravel(), None


class ZeroDerivative(Elementwise):
    """A function with float values whose derivative is 0, as a step's is, or is never asked for."""

    differentiable = False


def _constant(c: float) -> Partial:
    return lambda *_: (c, None)


def scaled(node: Node) -> ScaledNode:
    if node.stage == CONSTANT and not node.shape and (node.value == 0 or 1e-30 < abs(node.value) < 1e30):
        return float(node.value), None
    return 1.0, node


ADD = Elementwise(np.add, _constant(1.0), _constant(1.0), on_scalars=operator.add)
SUBTRACT = Elementwise(np.subtract, _constant(1.0), _constant(-1.0), on_scalars=operator.sub)
NEGATIVE = Elementwise(np.negative, _constant(-1.0), on_scalars=operator.neg)
MULTIPLY = Elementwise(
    np.multiply, lambda g, y, a, b: scaled(b), lambda g, y, a, b: scaled(a), on_scalars=operator.mul
)
DIVIDE: Elementwise = Elementwise(
    np.divide,
    lambda g, y, a, b: scaled(RECIPROCAL(g, b)),
    lambda g, y, a, b: (-1.0, MULTIPLY(g, y, RECIPROCAL(g, b))),
    on_scalars=operator.truediv,
)
SQUARE = Elementwise(np.square, lambda g, y, a: (2.0, a), on_scalars=lambda a: a * a)
RECIPROCAL: Elementwise = Elementwise(
    np.reciprocal, lambda g, y, a: (-1.0, SQUARE(g, y)), on_scalars=lambda a: 1.0 / a
)
SQRT = Elementwise(np.sqrt, lambda g, y, a: (0.5, RECIPROCAL(g, y)))
EXP = Elementwise(np.exp, lambda g, y, a: (1.0, y))
EXPM1 = Elementwise(np.expm1, lambda g, y, a: (1.0, EXP(g, a)))
LOG = Elementwise(np.log, lambda g, y, a: (1.0, RECIPROCAL(g, a)))
LOG1P = Elementwise(np.log1p, lambda g, y, a: (1.0, RECIPROCAL(g, _one_plus(g, a))))
SIN: Elementwise = Elementwise(np.sin, lambda g, y, a: (1.0, COS(g, a)))
COS: Elementwise = Elementwise(np.cos, lambda g, y, a: (-1.0, SIN(g, a)))
TAN = Elementwise(np.tan, lambda g, y, a: (1.0, _one_plus(g, SQUARE(g, y))))
ARCTAN = Elementwise(np.arctan, lambda g, y, a: (1.0, RECIPROCAL(g, _one_plus(g, SQUARE(g, a)))))
SINH: Elementwise = Elementwise(np.sinh, lambda g, y, a: (1.0, COSH(g, a)))
COSH: Elementwise = Elementwise(np.cosh, lambda g, y, a: (1.0, SINH(g, a)))
# Not 1 − tanh², which cancels in the tails; and its own operation, since 1/cosh² has a NaN derivative there.
TANH: Elementwise = Elementwise(np.tanh, lambda g, y, a: (1.0, _SECH_SQUARED(g, a)))
_SECH_SQUARED: Elementwise = Elementwise(
    lambda a: 1 / np.cosh(a) ** 2, lambda g, y, a: (-2.0, MULTIPLY(g, y, TANH(g, a)))
)
SIGN = ZeroDerivative(np.sign)
ABS = Elementwise(np.abs, lambda g, y, a: (1.0, SIGN(g, a)), on_scalars=abs)
# Its slope is not y(1 − y), which cancels in the upper tail.
EXPIT: Elementwise = Elementwise(expit, lambda g, y, a: (1.0, MULTIPLY(g, y, EXPIT(g, NEGATIVE(g, a)))))
LOGADDEXP = Elementwise(
    np.logaddexp,
    lambda g, y, a, b: (1.0, EXPIT(g, _minus(g, a, b))),
    lambda g, y, a, b: (1.0, EXPIT(g, _minus(g, b, a))),
)
HYPOT: Elementwise = Elementwise(
    np.hypot, lambda g, y, a, b: (1.0, DIVIDE(g, a, y)), lambda g, y, a, b: (1.0, DIVIDE(g, b, y))
)
DISTANCE = Elementwise(
    lambda a: np.sqrt(a),
    lambda g, y, a: (0.5, WHERE(g, truth(g, a), RECIPROCAL(g, _or_one(g, a, y)), g.number(0.0))),
)
"""The root of a squared distance. It is flat at 0, where a point meets itself in a table of distances."""
_SHARE = ZeroDerivative(lambda y, own, other: (own == y) / (1.0 + (own == other)))  # a tie is split evenly
_CHOICE = (lambda g, y, a, b: (1.0, _SHARE(g, y, a, b)), lambda g, y, a, b: (1.0, _SHARE(g, y, b, a)))
MAXIMUM, MINIMUM = Elementwise(np.maximum, *_CHOICE), Elementwise(np.minimum, *_CHOICE)
MAXIMUM.ufunc = MINIMUM.ufunc = None  # NumPy wants their `out` by keyword
WHERE: Elementwise = Elementwise(np.where, on_scalars=lambda condition, a, b: a if condition else b)
"""It has no partials: derivatives are selected too, since 0 × NaN would spoil them."""
POWER: Elementwise = Elementwise(
    np.power,
    lambda g, y, a, b: (1.0, MULTIPLY(g, b, POWER(g, a, _or_one(g, b, SUBTRACT(g, b, g.number(1.0)))))),
    lambda g, y, a, b: (1.0, MULTIPLY(g, y, LOG(g, _or_one(g, a, a)))),
)
STRAIGHT_THROUGH = Elementwise(lambda value, _: value, _constant(0.0), _constant(1.0))
"""The value of the first argument with the derivatives of the second."""
STRAIGHT_THROUGH.fresh = False
NONZERO = Passive(lambda a: a != 0)
AS_FLOAT = Passive(lambda a: np.asarray(a, float)[()])


def _one_plus(g: Graph, a: Node) -> Node:
    return ADD(g, a, g.number(1.0))


def _minus(g: Graph, a: Node, b: Node) -> Node:
    if scaled(b)[0] == 0:
        return a
    return NEGATIVE(g, b) if scaled(a)[0] == 0 else SUBTRACT(g, a, b)


def _or_one(g: Graph, condition: Node, a: Node) -> Node:
    return WHERE(g, truth(g, condition), a, g.number(1.0))


def truth(g: Graph, a: Node) -> Node:
    return g.apply(NONZERO, (a,), a.shape, real=False) if a.real or a.active else a


def with_masked_derivatives(g: Graph, a: Node, mask: Node, used_where: bool = True) -> Node:
    """The same node where the mask says that it is used. Elsewhere no derivative gets through, not even NaN.

    The elementwise steps that lead to it are repeated on inputs that are masked themselves.
    """
    copies: dict[Node, Node] = {}

    def copy_of(node: Node, depth: int) -> Node:
        if node.active and node.real and node not in copies:
            if isinstance(node.op, Elementwise) and depth and (node.shape or not a.shape):
                copies[node] = node.op(g, *[copy_of(arg, depth - 1) for arg in node.args])
            else:
                copies[node] = WHERE(g, mask, *(node, g.number(1.0))[:: 1 if used_where else -1])
        return copies.get(node, node)

    return copy_of(a, depth=30)


def operand(g: Graph, a: Any) -> Node:
    """A node of floats, from a node, a number or an array."""
    if type(a) is not Node:
        if isinstance(a, (float, int)):
            return g.number(float(a))
        a = g.constant(a)
    return a if a.real else g.apply(AS_FLOAT, (a,), a.shape)


def power(g: Graph, a: Node, k: float) -> Node:
    if k % 2 == 0 and k > 0 and _has_cone(a):
        return power(g, _smooth_square(g, a), k / 2)
    if k == 1:
        return a
    return (_SIMPLE_POWERS.get(k) or _fixed_power(k))(g, a)


def _has_cone(a: Node, depth: int = 3) -> bool:
    """Whether a is a modulus, a norm or a multiple of one. Its square is smooth at 0, though a is not."""
    if a.op in NORM_LIKE:
        return True
    factors = a.args if a.op is MULTIPLY else a.args[:1] if a.op in (DIVIDE, NEGATIVE) else ()
    return depth > 0 and any(factor.active and _has_cone(factor, depth - 1) for factor in factors)


def _smooth_square(g: Graph, a: Node) -> Node:
    if a.op in (SQRT, DISTANCE):
        return a.args[0]
    squares = [power(g, arg, 2.0) for arg in a.args]
    if len(squares) == 1:
        return squares[0]
    return (ADD if a.op is HYPOT else MULTIPLY if a.op is MULTIPLY else DIVIDE)(g, *squares)


def product(g: Graph, a: Node, b: Node) -> Node:
    """a b, in which a factor that comes twice is squared, as in `0.5 * norm * norm`."""
    if a is b:
        return power(g, a, 2.0)
    if b.op in NORM_LIKE and a.op is MULTIPLY and b in a.args:
        return MULTIPLY(g, a.args[a.args[0] is b], _smooth_square(g, b))
    return MULTIPLY(g, a, b)


NORM_LIKE = {ABS, SQRT, DISTANCE, HYPOT}
"""They have a kink at 0 that squaring removes."""
_SIMPLE_POWERS = {2.0: SQUARE, -1.0: RECIPROCAL, 0.5: SQRT}


@lru_cache(maxsize=256)
def _fixed_power(k: float) -> Elementwise:
    def by_squaring(a: Any) -> Any:
        result = a
        for bit in bits:
            result = np.square(result)
            if bit == "1":
                result *= a
        return result if k > 0 else np.reciprocal(result, result)

    whole = k % 1 == 0 and 2 <= abs(k) <= 16
    bits = bin(int(abs(k)))[3:] if whole else ""
    return Elementwise(
        by_squaring if whole else lambda a: np.power(a, k),
        lambda g, y, a: (k, power(g, a, k - 1) if k else None),
        on_scalars=lambda a: a**k,
        key=("power", k),
    )


def has_roots(nodes: Iterable[Node]) -> bool:
    """Whether any is a root or another power that is not whole, whose derivatives can be infinite at 0."""
    keys = [node.op.key for node in nodes if node.active]
    return any(
        key in (SQRT, POWER) or (type(key) is tuple and key[0] == "power" and key[1] % 1) for key in keys
    )


class Broadcast(Elementwise):
    def __init__(self, shape: Shape) -> None:
        def run(a: Any) -> Any:
            out = np.empty(shape)
            out[...] = a
            return out

        super().__init__(run, _constant(1.0), key=("broadcast", shape))


def broadcast(g: Graph, a: Node, shape: Shape) -> Node:
    return a if a.shape == shape else g.apply(Broadcast(shape), (a,), shape)
