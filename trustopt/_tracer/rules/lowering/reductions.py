"""Rules for sums, maxima and minima, and for what is made of them, such as means and norms."""

from __future__ import annotations

from functools import partial
from math import prod

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from scipy import special

from trustopt._tracer.graph import elementwise as ew
from trustopt._tracer.graph.decisions import Extreme, TieWeights
from trustopt._tracer.graph.elementwise import ADD, DIVIDE, MULTIPLY, SQRT, SQUARE, SUBTRACT, operand
from trustopt._tracer.graph.linear import reshape
from trustopt._tracer.graph.nodes import Graph, Node, Shape
from trustopt._tracer.graph.powers import power
from trustopt._tracer.graph.sums import RunningSum, total
from trustopt._tracer.values.contracts import Axis, Value

from .registry import RULES, Operand, lowers


def _axes(a: Node, axis: Axis) -> Shape:
    return tuple(range(a.ndim)) if axis is None else tuple(sorted(normalize_axis_tuple(axis, a.ndim)))


def _keepdims_shape(a: Node, axes: Shape) -> Shape:
    return tuple([1 if k in axes else n for k, n in enumerate(a.shape)])


@lowers(np.sum)
def _sum(g: Graph, shape: Shape, a: Node, axis: Axis = None, *, keepdims: bool = False) -> Node:
    return reshape(g, total(g, operand(g, a), _axes(a, axis)), shape)


@lowers(np.mean)
def _mean(
    g: Graph, shape: Shape, a: Node, axis: Axis = None, *, keepdims: bool = False, ddof: int = 0
) -> Node:
    count = prod(a.shape[k] for k in _axes(a, axis))
    return DIVIDE(g, _sum(g, shape, a, axis), g.number(float(count - ddof)))


@lowers(np.var)
def _var(
    g: Graph,
    shape: Shape,
    a: Node,
    axis: Axis = None,
    *,
    ddof: Operand = 0,
    correction: Operand = 0,
    keepdims: bool = False,
) -> Node:
    centre = _mean(g, _keepdims_shape(a, _axes(a, axis)), a, axis)
    return _mean(g, shape, SQUARE(g, SUBTRACT(g, operand(g, a), centre)), axis, ddof=ddof + correction)


@lowers(np.std)
def _std(g: Graph, shape: Shape, a: Node, axis: Axis = None, **kwargs: Value) -> Node | None:
    if prod(shape) >= a.size:  # The spread of one number has the derivative 0, where the root's is NaN.
        return None
    return SQRT(g, _var(g, shape, a, axis, **kwargs))


@lowers(np.linalg.norm)
def _norm(
    g: Graph, shape: Shape, a: Node, ord: float | str | None = None, axis: Axis = None, keepdims: bool = False
) -> Node | None:
    is_euclidean = ord in (None, "fro") or (ord == 2 and len(_axes(a, axis)) == 1)
    if not is_euclidean:
        return None
    sum_of_squares = total(g, power(g, operand(g, a), 2.0), _axes(a, axis))
    return SQRT(g, reshape(g, sum_of_squares, shape))


def _extreme(ufunc: np.ufunc, g: Graph, a: Node, axes: Shape) -> Node:
    op = Extreme(ufunc, axes)
    return g.apply(op, (a,), _keepdims_shape(a, axes))


def _max_or_min(
    ufunc: np.ufunc, g: Graph, shape: Shape, a: Node, axis: Axis = None, *, keepdims: bool = False
) -> Node:
    """The derivative is the mean of those of the elements that attain the extreme."""
    a, axes = operand(g, a), _axes(a, axis)
    best = _extreme(ufunc, g, a, axes)
    weights = g.apply(TieWeights(axes), (a, best), a.shape)
    return ew.STRAIGHT_THROUGH(
        g, reshape(g, best, shape), reshape(g, total(g, MULTIPLY(g, weights, a), axes), shape)
    )


RULES[np.max] = RULES[np.amax] = partial(_max_or_min, np.maximum)
RULES[np.min] = RULES[np.amin] = partial(_max_or_min, np.minimum)


@lowers(special.logsumexp)
def _logsumexp(g: Graph, shape: Shape, a: Node, axis: Axis = None, *, keepdims: bool = False) -> Node:
    """Subtracts the maximum first, so that no term overflows.

    The shift cancels, so it needs no derivative.
    """
    a, axes = operand(g, a), _axes(a, axis)
    shift = _FINITE_PART(g, _extreme(np.maximum, g, a, axes))
    rest = total(g, ew.EXP(g, SUBTRACT(g, a, shift)), axes)
    return ADD(g, ew.LOG(g, reshape(g, rest, shape)), reshape(g, shift, shape))


_FINITE_PART = ew.ZeroDerivative(lambda a: np.where(np.isfinite(a), a, 0.0))


@lowers(np.cumsum)
def _cumsum(g: Graph, shape: Shape, a: Node, axis: int | None = None) -> Node:
    axis_from_the_end = (axis or 0) % len(shape) - len(shape)
    return g.apply(RunningSum(axis_from_the_end), (reshape(g, operand(g, a), shape),), shape)
