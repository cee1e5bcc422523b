"""Powers with a constant exponent, and squares of norms.

|a| and ‖a‖ have a kink at 0, where the chain rule fails, but their squares are smooth. So the square of such
a node is rewritten without it: sqrt(s)² becomes s, and |a|² becomes a².
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from math import floor

import numpy as np

from trustopt._tracer.graph.elementwise import (
    ABS,
    ADD,
    DISTANCE,
    DIVIDE,
    HYPOT,
    MULTIPLY,
    NEGATIVE,
    POWER,
    RECIPROCAL,
    SQRT,
    SQUARE,
    Elementwise,
    ZeroDerivative,
)
from trustopt._tracer.graph.nodes import Array, Graph, Node

NORM_LIKE = {ABS, SQRT, DISTANCE, HYPOT}
"""The operations with a kink at 0 that squaring removes."""
FACTORS_SEARCHED = 3
"""How many products and quotients deep a norm is looked for, as in `(w * norm(a) / sigma) ** 2`."""
LARGEST_BY_SQUARING = 16
"""Up to this whole exponent, repeated squaring is several times faster than `np.power`."""
LARGEST_BY_ONE_ROOT = 8
"""Up to this exponent, a root and its products with a take less time than three powers."""

_SIMPLE_POWERS = {2.0: SQUARE, -1.0: RECIPROCAL, 0.5: SQRT}


def power(g: Graph, a: Node, k: float) -> Node:
    """aᵏ for a constant k."""
    if k % 2 == 0 and k > 0 and _has_a_norm_as_factor(a):
        return power(g, _smooth_square(g, a), k / 2)
    if k == 1:
        return a
    op = _SIMPLE_POWERS.get(k) or _fixed_power(k)
    return op(g, a)


def product(g: Graph, a: Node, b: Node) -> Node:
    """ab, in which a factor that comes twice is squared, as in `0.5 * norm * norm`."""
    if a is b:
        return power(g, a, 2.0)
    if b.op in NORM_LIKE and a.op is MULTIPLY and b in a.args:
        other_factor = a.args[1] if a.args[0] is b else a.args[0]
        return MULTIPLY(g, other_factor, _smooth_square(g, b))
    return MULTIPLY(g, a, b)


def _has_a_norm_as_factor(a: Node, depth: int = FACTORS_SEARCHED) -> bool:
    if a.op in NORM_LIKE:
        return True
    if depth == 0 or a.op not in (MULTIPLY, DIVIDE, NEGATIVE):
        return False
    factors = a.args if a.op is MULTIPLY else a.args[:1]
    return any(factor.active and _has_a_norm_as_factor(factor, depth - 1) for factor in factors)


def _smooth_square(g: Graph, a: Node) -> Node:
    """a², for a node that has a norm as a factor."""
    if a.op in (SQRT, DISTANCE):
        return a.args[0]
    squares = [power(g, arg, 2.0) for arg in a.args]
    if a.op in (ABS, NEGATIVE):
        return squares[0]
    if a.op is HYPOT:
        return ADD(g, *squares)
    return MULTIPLY(g, *squares) if a.op is MULTIPLY else DIVIDE(g, *squares)


class _FixedPower(Elementwise):
    def __init__(self, k: float) -> None:
        self.exponent = k
        is_small_and_whole = k % 1 == 0 and 2 <= abs(k) <= LARGEST_BY_SQUARING
        self._bits_after_the_first = f"{int(abs(k)):b}"[1:] if is_small_and_whole else ""
        super().__init__(
            self._by_squaring if is_small_and_whole else lambda a: np.power(a, k),
            lambda g, y, a: (k, power(g, a, k - 1) if k else None),
            on_scalars=lambda a: a**k,
            key=("power", k),
            name="power",
        )

    def _by_squaring(self, a: Array) -> Array:
        result = a
        for bit in self._bits_after_the_first:
            result = np.square(result)
            if bit == "1":
                result *= a
        return result if self.exponent > 0 else np.reciprocal(result, result)


_fixed_power = lru_cache(maxsize=256)(_FixedPower)


class _PowerFromItsFraction(Elementwise):
    """aᵏ, from a and from t = a^(k mod 1). The derivative by a is complete, so t has none."""

    def __init__(self, k: float) -> None:
        whole = floor(k)

        def power_from_its_fraction(a: Array, t: Array) -> Array:
            result = t.copy(order="K")
            for _ in range(abs(whole)):  # In this order, nothing overflows before the result does.
                (np.multiply if whole > 0 else np.divide)(result, a, result)
            return np.power(a, k) if whole < 0 and np.isnan(result.sum()) else result  # 0/0, or ∞/∞

        super().__init__(
            power_from_its_fraction,
            lambda g, y, a, t: (k, _PowerFromItsFraction(k - 1)(g, a, t)),
            key=("power from its fraction", k),
        )


def by_one_root(g: Graph, node: Node) -> Node | None:
    """A fractional power of a long array, whose derivatives then need no further call of `np.power`."""
    k = node.op.exponent if isinstance(node.op, _FixedPower) else 0.0
    if not (fraction := k % 1) or abs(k) > LARGEST_BY_ONE_ROOT or fraction + floor(k) != k:
        return None
    root = ZeroDerivative(
        np.sqrt if fraction == 0.5 else lambda a: np.power(a, fraction), key=("root", fraction)
    )
    return _PowerFromItsFraction(k)(g, node.args[0], root(g, node.args[0]))


def has_roots(nodes: Iterable[Node]) -> bool:
    """Whether any is a root or another power that is not whole, whose derivatives can be infinite at 0."""
    ops = [node.op for node in nodes if node.active]
    return any(op in (SQRT, POWER) or (isinstance(op, _FixedPower) and op.exponent % 1) for op in ops)
