"""Rules for the functions that index, reshape, join and otherwise rearrange elements."""

from __future__ import annotations

import operator
from functools import partial

import numpy as np
from autograd.extend import VSpace

from trustopt._tracer.graph import elementwise as ew
from trustopt._tracer.graph.elementwise import ADD, SUBTRACT, WHERE, operand
from trustopt._tracer.graph.linear import (
    ALL,
    Accumulate,
    index,
    join,
    reshape,
    scatter,
    shape_only,
    take,
    transpose,
)
from trustopt._tracer.graph.nodes import Graph, Node, Passive, Shape, positions
from trustopt._tracer.graph.opaque import Call, frozen
from trustopt._tracer.graph.scaled import as_node
from trustopt._tracer.private_names import sparse_add, untake
from trustopt._tracer.values.contracts import Array, Function, Value

from .registry import RULES, Operand, lowers


@lowers(np.expand_dims, np.squeeze, np.atleast_1d, np.atleast_2d, np.atleast_3d, np.real, np.conj)
def same_elements(g: Graph, shape: Shape, a: Operand, *_: Value, **__: Value) -> Node:
    """The rule for a function that changes at most the shape."""
    return reshape(g, operand(g, a), shape)


RULES[np.copy] = RULES[np.real_if_close] = same_elements
RULES[np.broadcast_to] = lambda g, shape, a, _: ew.broadcast(g, operand(g, a), shape)
RULES[np.reshape] = lambda g, shape, a, _, order=None: _reshape_in_order(g, shape, a, order)
RULES[np.ravel] = lambda g, shape, a, order=None: _reshape_in_order(g, shape, a, order)


def _reshape_in_order(g: Graph, shape: Shape, a: Operand, order: str | None) -> Node | None:
    if order == "F":
        return _select(np.reshape, g, shape, a, shape, order="F")
    return same_elements(g, shape, a) if order in (None, "C") else None


def _permute(fun: Function, g: Graph, shape: Shape, a: Node, *args: Value, **kwargs: Value) -> Node:
    """The rule for a function that permutes axes. It shows how on an array whose axis k has length k."""
    return transpose(g, operand(g, a), fun(shape_only(tuple(range(a.ndim))), *args, **kwargs).shape)


def _select(fun: Function, g: Graph, shape: Shape, a: Operand, *args: Value, **kwargs: Value) -> Node | None:
    """The rule for a function that copies elements and adds zeros. It shows how on an array of positions."""
    if any(type(arg) is Node for arg in (*args, *kwargs.values())):
        return None
    # The positions count from 1, so that an added zero becomes the pick -1.
    picks = fun(positions(a.shape) + 1, *args, **kwargs) - 1
    taken = take(g, operand(g, a), g.constant(np.maximum(picks, 0)))
    return taken if np.all(picks >= 0) else WHERE(g, g.constant(picks >= 0), taken, g.number(0.0))


_PERMUTE: list[Function] = [np.transpose, np.swapaxes, np.moveaxis, np.rollaxis]
_SELECT: list[Function] = [np.roll, np.tile, np.repeat, np.flipud, np.fliplr, np.rot90]
_SELECT += [np.diag, np.diagonal, np.triu, np.tril]
RULES.update({fun: partial(_permute, fun) for fun in _PERMUTE})
RULES.update({fun: partial(_select, fun) for fun in _SELECT})


def take_at(a: Array, *key: Value) -> Array:
    """Computes a[key]. The parts of the index are separate arguments, so that each can be traced."""
    return a[key]


def _basic_index(key: Value) -> Array:
    """Returns the index as plain integers and slices, or None if it has arrays or traced values."""
    parts: list[Array] = []
    for part in key if type(key) is tuple else (key,):
        if type(part) is slice:
            parts.append(
                slice(*[k if k is None else operator.index(k) for k in (part.start, part.stop, part.step)])
            )
        elif part is None or part is ...:
            parts.append(part)
        elif type(part) is int or isinstance(part, np.integer):
            parts.append(int(part))
        else:
            return None
    return tuple(parts)


@lowers(take_at)
def _take_at(g: Graph, shape: Shape, a: Operand, *key: Value) -> Node:
    a, traced = operand(g, a), [i for i, part in enumerate(key) if type(part) is Node]
    if not traced and (slices := _basic_index(key)) is not None:
        return index(g, a, slices)
    if not traced:
        return take(g, a, g.constant(positions(a.shape)[key]))
    # The index depends on x, so each replay applies it to the positions, and gathers from those.
    call = Call(
        take_at, (positions(a.shape), *frozen(key)), {}, [i + 1 for i in traced], np.empty(shape, int)
    )
    return take(g, a, g.apply(call, tuple(key[i] for i in traced), shape, real=False))


@lowers(np.sort)
def _sort(g: Graph, shape: Shape, a: Node) -> Node | None:
    return take(g, operand(g, a), g.apply(_ARGSORT, (a,), shape, real=False)) if a.ndim == 1 else None


_ARGSORT = Passive(np.argsort)


def concatenated(axis: int, *parts: Array) -> Array:
    """`np.concatenate`, with the parts as separate arguments, so that each can be traced."""
    return np.concatenate(parts, axis)


@lowers(concatenated)
def _concatenate(g: Graph, shape: Shape, axis: int, *parts: Operand) -> Node:
    return join(g, [operand(g, part) for part in parts], axis % len(shape), stacked=False)


def stacked(*parts: Array) -> Array:
    """`np.array` of a list, with the parts as separate arguments, so that each can be traced."""
    return np.array(parts)


@lowers(stacked)
def _stack(g: Graph, shape: Shape, *parts: Operand) -> Node:
    return join(g, [operand(g, part) for part in parts], 0, stacked=True)


@lowers(np.bincount)
def _bincount(g: Graph, shape: Shape, bins: Operand, weights: Operand, minlength: int = 0) -> Node | None:
    if type(bins) is Node:
        return None
    return g.apply(Accumulate(shape), (operand(g, weights), g.constant(np.asarray(bins, np.intp))), shape)


@lowers(np.pad)
def _pad(
    g: Graph,
    shape: Shape,
    a: Node,
    pad_width: Operand,
    mode: Operand = "constant",
    constant_values: Operand = 0,
) -> Node | None:
    if mode != "constant" or type(a) is not Node or type(constant_values) is Node:
        return None
    before = np.broadcast_to(pad_width, (a.ndim, 2))[:, 0].tolist()
    inside = tuple(slice(start, start + n) for start, n in zip(before, a.shape))
    zero_padded = as_node(g, scatter(g, shape, [(inside, (1.0, operand(g, a)))]))
    if not np.any(constant_values):
        return zero_padded
    return ADD(
        g, zero_padded, g.constant(np.pad(np.zeros(a.shape), pad_width, constant_values=constant_values))
    )


@lowers(np.diff)
def _diff(g: Graph, shape: Shape, a: Node, n: int = 1, axis: int = -1) -> Node:
    a, before = operand(g, a), (ALL,) * (axis % a.ndim)
    for _ in range(n):
        a = SUBTRACT(g, index(g, a, (*before, slice(1, None))), index(g, a, (*before, slice(None, -1))))
    return a


# What autograd itself calls when the function takes a gradient of its own


@lowers(untake.fun)
def _untake(g: Graph, shape: Shape, part: Operand, key: Value, _: Operand) -> Node:
    """The rule for the transpose of indexing: an array of zeros, with `part` added at `key`."""
    slices, part = _basic_index(key), operand(g, part)
    if slices is not None:
        part = ew.broadcast(g, part, shape_only(shape)[slices].shape)
        return as_node(g, scatter(g, shape, [(slices, (1.0, part))]))
    picks = g.constant(positions(shape)[key])
    return g.apply(Accumulate(shape), (ew.broadcast(g, part, picks.shape), picks), shape)


@lowers(sparse_add.fun, VSpace.add.fun, VSpace.mut_add.fun)
def _accumulate(g: Graph, shape: Shape, _: Operand, before: Operand, part: Operand) -> Node:
    return operand(g, part) if before is None else ADD(g, operand(g, before), operand(g, part))
