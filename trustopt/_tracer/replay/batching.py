"""Rewrites a graph so that it computes many problems at once, like `vmap` in JAX.

The batch is the last axis of every value. A number of each problem then broadcasts against its arrays just as
before, and NumPy's inner loops are as long as the batch, however short the data are.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from math import prod
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trustopt._tracer.graph.decisions import Extreme, TieWeights
from trustopt._tracer.graph.elementwise import Broadcast, Elementwise
from trustopt._tracer.graph.guards import TruthGuard
from trustopt._tracer.graph.linear import ALL, TAKE, Accumulate, Index, Join, Reshape, Scatter, Transpose
from trustopt._tracer.graph.matrices import MATMUL
from trustopt._tracer.graph.nodes import Graph, Kind, Node, Op, Passive, ancestors
from trustopt._tracer.graph.opaque import Call
from trustopt._tracer.graph.sums import RunningSum, SparseProduct, Sum

Array = NDArray[Any]
Kernel = Callable[..., Array]

NOMINAL_BATCH = 1000
"""The length of the batch axis in the new nodes' shapes. The kernels take any length."""


class Batched:
    """The batched form of each node between `inputs` and `outputs`.

    The inputs that are `shared` by all problems have a batch axis of length 1, as constants do.
    """

    def __init__(
        self, inputs: Sequence[Node], outputs: Iterable[Node], shared: Collection[Node] = ()
    ) -> None:
        self._g = Graph()
        self._nodes = {
            node: self._g.input(
                (*node.shape, 1 if node in shared else NOMINAL_BATCH), node.stage, real=node.real
            )
            for node in inputs
        }
        self.conditions: dict[Node, Node] = {}
        """For a guard, or an operation that may fail: a node that says for which problems it succeeds."""
        for node in ancestors(outputs, inputs):
            self._nodes[node] = self._translated(node)

    def __getitem__(self, node: Node) -> Node:
        """A constant gets a batch axis of length 1."""
        if node not in self._nodes:
            is_a_number = node.real and not node.shape
            value = node.value if is_a_number else np.asarray(node.value)[..., None]
            self._nodes[node] = self._g.constant(value)
        return self._nodes[node]

    def _translated(self, node: Node) -> Node:
        g, args = self._g, tuple([self[arg] for arg in node.args])
        shape = (*node.shape, max([arg.shape[-1] for arg in args if arg.stage]))
        if _is_elementwise(node.op):
            return g.apply(node.op, args, shape, node.real)
        if _is_guard(node):
            holds = self.conditions[node] = g.apply(Passive(_guard(node)), args, shape, real=False)
            return holds
        if kernel := _kernel(node):
            op = Op(kernel)
            op.fresh = node.op.fresh
            return g.apply(op, args, shape, node.real)
        both = g.apply(Passive(_one_by_one(node)), args, (), real=False)
        self.conditions[node] = g.apply(_SECOND, (both,), shape[-1:], real=False)
        return g.apply(_FIRST, (both,), shape, node.real)


_FIRST, _SECOND = Passive(itemgetter(0)), Passive(itemgetter(1))


def _batch_of(values: Sequence[Array]) -> int:
    return max([value.shape[-1] for value in values if value.ndim])


def _is_elementwise(op: Op) -> bool:
    if isinstance(op, Elementwise):
        return not isinstance(op, Broadcast)
    return op.kind is Kind.ELEMENTWISE


def _is_guard(node: Node) -> bool:
    return isinstance(node.op, TruthGuard)


def _guard(node: Node) -> Kernel:
    assert isinstance(node.op, TruthGuard)
    expected = node.op.expected
    return lambda a: a == expected


def _kernel(node: Node) -> Kernel | None:
    """What computes the node for a whole batch, if there is a rule for its operation."""
    op, shape = node.op, node.shape
    if isinstance(op, Index):
        return itemgetter((*op.slices, ALL))
    if isinstance(op, Reshape):
        return lambda a: a.reshape(*shape, a.shape[-1])
    if isinstance(op, Transpose):
        return lambda a: a.transpose(*op.axes, node.ndim)
    if isinstance(op, Broadcast):
        return lambda a: np.broadcast_to(a, (*shape, a.shape[-1])).copy()
    if isinstance(op, Sum):
        return lambda a: np.add.reduce(a, op.axes)
    if isinstance(op, RunningSum):
        return lambda a: a.cumsum(op.axis - 1)
    if isinstance(op, Join):
        return _scatter(node, [op.place(i) for i in range(len(node.args))], [1.0] * len(node.args))
    if isinstance(op, Scatter):
        return _scatter(node, op.places, op.signs)
    if op is TAKE:
        return _take
    if isinstance(op, Accumulate):
        return lambda values, picks: _accumulate(values, picks, shape)
    if op is MATMUL:
        return _matmul(node)
    if isinstance(op, SparseProduct) and node.ndim == 1:
        return op.matrix.__matmul__
    if isinstance(op, TieWeights | Extreme) or op.name == "offsets":
        return op.run  # They count their axes from the front.
    return _call(op, node) if isinstance(op, Call) else None


def _scatter(node: Node, places: Sequence[tuple[Any, ...]], signs: Sequence[float]) -> Kernel:
    def run(*parts: Array) -> Array:
        out = np.zeros((*node.shape, _batch_of(parts)))
        for place, sign, part in zip(places, signs, parts):
            view = out[(*place, ALL)]
            (np.add if sign > 0 else np.subtract)(view, part, view)
        return out

    return run


def _take(a: Array, picks: Array) -> Array:
    flat = a.reshape(-1, a.shape[-1] if a.ndim else 1)
    if picks.shape[-1] == 1 and flat.shape[1] > 1:
        return flat[picks[..., 0]]
    return flat[picks, np.arange(flat.shape[1])]


def _accumulate(values: Array, picks: Array, shape: tuple[int, ...]) -> Array:
    batch = _batch_of((values, picks))
    values, picks = np.broadcast_arrays(values, picks * batch + np.arange(batch))
    sums = np.bincount(picks.ravel(), values.ravel(), prod(shape) * batch)
    return sums.astype(float, copy=False).reshape(*shape, batch)


def _matmul(node: Node) -> Kernel:
    a, b = node.args
    if not a.stage and max(a.ndim, b.ndim) <= 2:
        return lambda constant, right: np.tensordot(constant[..., 0], right, 1)
    if not b.stage and max(a.ndim, b.ndim) <= 2:
        return lambda left, constant: constant[..., 0].T @ left
    rows, columns = "i" * (a.ndim > 1), "j" * (b.ndim > 1)
    return lambda left, right: np.einsum(f"...{rows}kz,...k{columns}z->...{rows}{columns}z", left, right)


def _call(op: Call, node: Node) -> Kernel | None:
    """The calls by which functions commonly test their arguments, or look up a place in a table."""
    if len(node.args) != 1:
        return None
    if op.fun in (np.any, np.all, np.count_nonzero) and op.constant_argument(1, "axis", "where") is None:
        axes = tuple(range(node.args[0].ndim))
        return None if node.shape else lambda a: op.fun(a, axis=axes)
    if op.fun is np.searchsorted and op.constant_argument(0) is not None:
        return lambda a: op.plainly([a])
    return None


def _one_by_one(node: Node) -> Callable[..., tuple[Array, Array]]:
    """Runs an operation that has no rule for batches. Gives the values, and the problems that have one."""
    kernel = node.op.kernel(node)

    def run(*args: Array) -> tuple[Array, Array]:
        batch, results = _batch_of(args), {}
        for k in range(batch):
            values = [
                a[..., k % a.shape[-1]][()] if arg.stage else arg.value for a, arg in zip(args, node.args)
            ]
            try:
                results[k] = kernel(*values)
            except Exception:  # A guard, or a singular matrix. The other problems are not affected.
                continue
        first = next(iter(results.values()), np.float64(0) if node.real else np.intp(0))
        is_array = isinstance(first, np.ndarray | np.generic | float | int)
        out = np.zeros((*node.shape, batch), np.result_type(first) if is_array else object)
        for k, result in results.items():
            out[(..., k) if is_array else k] = result
        return out, np.isin(np.arange(batch), list(results))

    return run
