"""Runs the operations on long arrays a block of rows at a time, so that what they pass on stays in the cache.

A *sweep* is a run of operations that each act row by row, or add up over the rows. The blocks, and the order
in which their sums are added, depend on the shapes alone. So any number of threads gives the same bits.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import itemgetter, methodcaller
from typing import Any, NamedTuple

import numpy as np

from trustopt._tracer.graph.elementwise import Broadcast, Elementwise
from trustopt._tracer.graph.linear import ALL, TAKE, Accumulate, Index, Join, Reshape
from trustopt._tracer.graph.matrices import MATMUL
from trustopt._tracer.graph.nodes import POINT, Graph, Node, Op, Passive
from trustopt._tracer.graph.opaque import OpaqueElementwise
from trustopt._tracer.graph.sums import Sum
from trustopt._tracer.replay.program import Program
from trustopt._tracer.replay.threads import in_parallel
from trustopt._tracer.sparsity.gram import Gram, sum_of_products

BLOCK = 2**16
"""The elements of an intermediate array in one block. In smaller ones, threads queue for the interpreter."""
DATA_BLOCK = 2**18
"""The same for a matrix of data, which is read from memory once for the products on both sides."""
LONG = 2**18
"""An array up to this size stays in the cache as it is."""
MIN_ROWS = 2048
"""Fewer rows than this are the side of a grid, and not the cases of a data set."""
MAX_SHARES = 32
"""The blocks are dealt into at most this many shares, each of which one thread adds up."""


class _Role(NamedTuple):
    """How an operation runs on a block."""

    axes: list[int | None]
    """The axis of each argument that is cut into blocks; None for one that is passed whole."""
    adds: bool = False
    """Whether the results of the blocks add up. Otherwise they are the rows of the whole result."""
    kernel: Callable[..., Any] | None = None


def _role(node: Node, rows: int) -> _Role | None:
    op, args = node.op, node.args
    if any(array.shape.count(rows) > 1 for array in (node, *args)):
        return None  # Beside a square array, the length of an axis does not tell whether it counts the rows.
    long = [arg.shape[:1] == (rows,) for arg in args]
    if op is MATMUL and args[0].shape[-1] == rows and long[1] and args[0].ndim <= 2:
        return _Role([args[0].ndim - 1, 0], adds=True, kernel=sum_of_products)
    if isinstance(op, Gram) and long[0]:
        return _Role([0] * len(args), adds=True)
    if isinstance(op, Accumulate) and long[0] and node.size <= BLOCK:
        return _Role([0, 0], adds=True)
    if isinstance(op, Sum) and long[0] and 0 in op.axes:
        axes = op.axes
        return _Role([0], adds=True, kernel=lambda block: np.add.reduce(block, axes))
    if node.shape[:1] != (rows,) or not node.real:
        return None
    if isinstance(op, Elementwise) and not isinstance(op, Broadcast | OpaqueElementwise) and any(long):
        return _Role([0 if is_long else None for is_long in long])
    if op is MATMUL and long == [True, False] and args[1].ndim <= 2:
        return _Role([0, None])
    if op is TAKE and rows not in args[0].shape:
        return _Role([None, 0])
    if isinstance(op, Reshape) and long[0]:
        return _Role([0], kernel=methodcaller("reshape", (-1, *node.shape[1:])))
    across = (isinstance(op, Index) and op.slices[:1] == (ALL,)) or (isinstance(op, Join) and op.axis > 0)
    return _Role([0] * len(args)) if all(long) and (across or isinstance(op, Sum)) else None


class _Sweep(Op):
    """Its arguments are the `inputs`, and its value is the list of the `outputs`."""

    fresh = False

    def __init__(self, roles: dict[Node, _Role], outputs: list[Node], rows: int) -> None:
        cuts = {arg: axis for node, role in roles.items() for arg, axis in zip(node.args, role.axes)}
        self.inputs = [arg for arg in cuts if arg not in roles]
        self._axes = [cuts[arg] for arg in self.inputs]
        self._outputs = [(node.shape, roles[node].adds) for node in outputs]
        kernels = {node: role.kernel for node, role in roles.items() if role.kernel}
        self._program = Program(self.inputs, outputs, kernels)
        widest = max([1, *[node.size // rows for node, role in roles.items() if not role.adds]])
        data = max(arg.size // rows for arg, axis in cuts.items() if axis is not None)
        sums = sum(node.size for node in outputs if roles[node].adds)
        # A block has rows enough that adding its sums to the total costs little beside finding them.
        length = max(
            min(BLOCK // widest, max(DATA_BLOCK // widest, BLOCK) // data), min(4 * sums // data, rows), 1
        )
        count = -(-rows // length)
        blocks = [slice(k * rows // count, (k + 1) * rows // count) for k in range(count)]
        shares = min(count, MAX_SHARES, max(2, 16 * LONG // max(sums, 1)))
        self._shares = [blocks[k * count // shares : (k + 1) * count // shares] for k in range(shares)]
        super().__init__(self._run)

    def work(self, node: Node) -> float:
        return 0.6 * self._program.work()

    def _run(self, *inputs: Any) -> list[Any]:
        results = [None if adds else np.empty(shape) for shape, adds in self._outputs]

        def one_share(blocks: list[slice]) -> list[Any]:
            sums: list[Any] = [0.0] * len(results)
            for block in blocks:
                cut = [
                    a if axis is None else a[:, block] if axis else a[block]
                    for a, axis in zip(inputs, self._axes)
                ]
                for k, part in enumerate(self._program(*cut)):
                    if (whole := results[k]) is None:
                        sums[k] += part
                    else:
                        whole[block] = part
            return sums

        totals = zip(*in_parallel(one_share, self._shares))
        return [sum(parts) if whole is None else whole for whole, parts in zip(results, totals)]


def long_axis(nodes: Sequence[Node]) -> int:
    """The length of the first axis on which most of the work is done, if blocks of it would pay; else 0."""
    elements: dict[int, int] = defaultdict(int)
    for arg in [arg for node in nodes for arg in node.args if arg.size > LONG]:
        if arg.shape[0] >= MIN_ROWS:
            elements[arg.shape[0]] += arg.size
    rows = max(elements, key=elements.__getitem__, default=0)
    # Without a sum over them, as on a chain, the rows would only be copied out again.
    return rows if rows and any((role := _role(node, rows)) and role.adds for node in nodes) else 0


def compiled(inputs: Sequence[Node], outputs: Sequence[Node]) -> Program:
    """A `Program` for the same, in which the operations on long arrays are gathered into sweeps."""
    program = Program(inputs, outputs)
    rows = long_axis(program.nodes)
    return Program(*_with_sweeps(inputs, outputs, program.nodes, rows)) if rows else program


def _with_sweeps(
    inputs: Sequence[Node], outputs: Sequence[Node], nodes: list[Node], rows: int
) -> tuple[list[Node], list[Node]]:
    """The inputs and outputs of a new graph. A node that needs all of a sweep's result waits for the next."""
    roles = {node: role for node in nodes if (role := _role(node, rows))}
    turn: dict[Node, int] = {}
    turns: dict[int, list[Node]] = defaultdict(list)
    for node in nodes:
        waits = [arg in roles and (roles[arg].adds or node not in roles) for arg in node.args]
        turn[node] = max(turn.get(arg, 0) + wait for arg, wait in zip(node.args, waits))
        turns[turn[node]].append(node)
    wanted = {arg for node in nodes for arg in node.args if node not in roles or turn.get(arg) != turn[node]}
    wanted.update(outputs)

    g = Graph()
    copies = {node: g.input(node.shape, POINT, real=node.real) for node in inputs}

    def copied(op: Op, args: Sequence[Node], like: Node | None) -> Node:
        g.count += 1
        shape, real = (like.shape, like.real) if like else ((), False)
        return Node(g.count, op, tuple([copies.get(arg, arg) for arg in args]), shape, real, POINT, False)

    for _, members in sorted(turns.items()):
        for node in members:
            if node not in roles:
                copies[node] = copied(node.op, node.args, node)
        if results := [node for node in members if node in roles and node in wanted]:
            sweep = _Sweep({node: roles[node] for node in members if node in roles}, results, rows)
            values = copied(sweep, sweep.inputs, None)
            for k, node in enumerate(results):
                copies[node] = copied(Passive(itemgetter(k)), [values], node)
    return [copies[node] for node in inputs], [copies.get(node, node) for node in outputs]
