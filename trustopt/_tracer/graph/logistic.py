"""log(1 + eᶻ) and its derivatives on long arrays, all from the one exponential t = exp(−|z|).

NumPy's `logaddexp` takes four times as long as an exponential, and each of its derivatives needs another.
Each operation here gets t as a second argument, which has no derivative, since those by z are complete.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_expit

from trustopt._tracer.graph.elementwise import (
    LOGADDEXP,
    MULTIPLY,
    NEGATIVE,
    TANH,
    ZERO,
    Elementwise,
    ZeroDerivative,
    scaled,
)
from trustopt._tracer.graph.nodes import Array, Graph, Node


def _tail(z: Array) -> Array:
    t = np.copysign(z, -1.0)
    return np.exp(t, t)


def _softplus(z: Array, t: Array) -> Array:
    """max(z, 0) + log(1 + t). What rounding takes from 1 + t is added back, which is faster than `log1p`."""
    rounded = 1.0 + t
    lost = rounded - 1.0
    np.subtract(t, lost, lost)
    lost /= rounded
    result = np.log(rounded, rounded)
    result += lost
    result += np.maximum(z, 0.0, out=lost)
    return result


def _logistic(z: Array, t: Array) -> Array:
    """1/(1 + t) for z > 0, and else t/(1 + t)."""
    result = np.maximum(t, z > 0)
    result /= 1.0 + t
    return result


def _logistic_slope(z: Array, t: Array) -> Array:
    denominator = 1.0 + t
    denominator *= denominator
    return np.divide(t, denominator, denominator)


_TAIL = ZeroDerivative(_tail)
_LOGISTIC_SLOPE = Elementwise(
    _logistic_slope, lambda g, y, z, t: (-1.0, MULTIPLY(g, y, TANH(g, MULTIPLY(g, g.number(0.5), z))))
)
_LOGISTIC = Elementwise(_logistic, lambda g, y, z, t: (1.0, _LOGISTIC_SLOPE(g, z, t)))
_SOFTPLUS = Elementwise(_softplus, lambda g, y, z, t: (1.0, _LOGISTIC(g, z, t)))


def by_one_exponential(g: Graph, node: Node) -> Node | None:
    """The node by the operations above, if it is `logaddexp(0, z)` or `log_expit(−z)`."""
    if node.op is LOGADDEXP and ZERO in map(scaled, node.args):
        z = node.args[0] if node.args[0].active else node.args[1]
        return _SOFTPLUS(g, z, _TAIL(g, z))
    if node.op.run is log_expit:
        z = NEGATIVE(g, node.args[0])
        return NEGATIVE(g, _SOFTPLUS(g, z, _TAIL(g, z)))
    return None
