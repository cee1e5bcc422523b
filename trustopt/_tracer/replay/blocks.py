"""Runs the operations on long arrays a block of rows at a time, so that what they pass on stays in the cache.

A *sweep* is a run of operations that each act row by row, or add up over the rows. The blocks, and the order
in which their sums are added, depend on the shapes alone. So any number of threads gives the same bits.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from math import ceil
from operator import itemgetter, methodcaller
from typing import NamedTuple

import numpy as np

from trustopt._tracer.graph.decisions import Extreme, TieWeights
from trustopt._tracer.graph.elementwise import Broadcast, Elementwise
from trustopt._tracer.graph.linear import ALL, TAKE, Accumulate, Index, Join, Reshape
from trustopt._tracer.graph.matrices import MATMUL
from trustopt._tracer.graph.nodes import POINT, Array, Graph, Kernel, Node, Op, Passive, Value
from trustopt._tracer.graph.opaque import OpaqueElementwise
from trustopt._tracer.graph.short_axes import empty
from trustopt._tracer.graph.sums import Sum, sum_by_products
from trustopt._tracer.replay.program import Program
from trustopt._tracer.replay.threads import in_parallel
from trustopt._tracer.sparsity.gram import Gram, sum_of_products

BLOCK = 2**16
"""The elements of an intermediate array in one block. In smaller ones, threads queue for the interpreter."""
DATA_BLOCK = 2**18
"""The same for a matrix of data, which is read from memory once for the products on both sides."""
LONG = 2**18
"""An array up to this size stays in the cache as it is."""
MANY_ARRAYS = 64
"""Shorter ones do not, if together they are as large as this many of those."""
MIN_ROWS = 2048
"""Fewer rows than this are the side of a grid, and not the cases of a data set."""
MAX_TASKS = 32
"""The blocks are dealt into at most this many tasks, each of which one thread adds up."""
PARTIAL_SUM_ELEMENTS = 16 * LONG
"""There are fewer tasks if their partial sums together would have more elements than this (32 MB)."""
WORK_IN_CACHE = 0.6
"""A sweep takes about this fraction of the work that its operations would take on whole arrays."""
READS_PER_SUM = 4
"""A block reads this many elements for each one of its sums, so that adding those up costs little."""


class _BlockRule(NamedTuple):
    """How an operation runs on a block."""

    axes: list[int | None]
    """The axis of each argument that is cut into blocks; None for one that is passed whole."""
    adds: bool = False
    """Whether the results of the blocks add up. Otherwise they are the rows of the whole result."""
    kernel: Kernel | None = None


def _block_rule(node: Node, rows: int) -> _BlockRule | None:
    """How the node runs on a block of the `rows`; None if it needs its arguments whole."""
    op, args = node.op, node.args
    if any(array.shape.count(rows) > 1 for array in (node, *args)):
        return None  # Beside a square array, the length of an axis does not tell whether it counts the rows.
    long = [arg.shape[:1] == (rows,) for arg in args]
    if op is MATMUL and args[0].shape[-1] == rows and long[1] and args[0].ndim <= 2:
        return _BlockRule([args[0].ndim - 1, 0], adds=True, kernel=sum_of_products)
    if isinstance(op, Gram) and long[0]:
        return _BlockRule([0] * len(args), adds=True)
    if isinstance(op, Accumulate) and long[0] and node.size <= BLOCK:
        return _BlockRule([0, 0], adds=True)
    if isinstance(op, Sum) and long[0] and 0 in op.axes:
        add_up, axes = sum_by_products if node.shape else np.add.reduce, op.axes
        return _BlockRule([0], adds=True, kernel=lambda block: add_up(block, axes))
    if node.shape[:1] != (rows,) or not node.real:
        return None
    if isinstance(op, Elementwise) and not isinstance(op, Broadcast | OpaqueElementwise) and any(long):
        return _BlockRule([0 if is_long else None for is_long in long])
    if op is MATMUL and long == [True, False] and args[1].ndim <= 2:
        return _BlockRule([0, None])
    if op is TAKE and rows not in args[0].shape:
        return _BlockRule([None, 0])
    if isinstance(op, Reshape) and long[0]:
        return _BlockRule([0], kernel=methodcaller("reshape", (-1, *node.shape[1:])))
    slices_columns = isinstance(op, Index) and op.slices[:1] == (ALL,)
    joins_columns = isinstance(op, Join) and op.axis > 0
    compares_columns = isinstance(op, Extreme | TieWeights) and 0 not in op.axes
    is_within_rows = slices_columns or joins_columns or compares_columns or isinstance(op, Sum)
    return _BlockRule([0] * len(args)) if all(long) and is_within_rows else None


class _Sweep(Op):
    """One operation that runs several nodes block by block.

    Its arguments are `inputs`, and its value lists the outputs.
    """

    fresh = False

    def __init__(self, rules: dict[Node, _BlockRule], outputs: list[Node], rows: int) -> None:
        cuts = {arg: axis for node, rule in rules.items() for arg, axis in zip(node.args, rule.axes)}
        self.inputs = [arg for arg in cuts if arg not in rules]
        self._axes = [cuts[arg] for arg in self.inputs]
        self._outputs = [(node.shape, rules[node].adds) for node in outputs]
        kernels = {node: rule.kernel for node, rule in rules.items() if rule.kernel}
        self._program = Program(self.inputs, outputs, kernels)
        widest = max([1, *[node.size // rows for node, rule in rules.items() if not rule.adds]])
        data = max(arg.size // rows for arg, axis in cuts.items() if axis is not None)
        sums = sum(node.size for node in outputs if rules[node].adds)
        rows_in_cache = min(BLOCK // widest, max(DATA_BLOCK // widest, BLOCK) // data)
        rows_worth_summing = min(READS_PER_SUM * sums // data, rows)
        count = ceil(rows / max(rows_in_cache, rows_worth_summing, 1))
        blocks = [slice(k * rows // count, (k + 1) * rows // count) for k in range(count)]
        tasks = min(count, MAX_TASKS, max(2, PARTIAL_SUM_ELEMENTS // max(sums, 1)))
        self._tasks = [blocks[k * count // tasks : (k + 1) * count // tasks] for k in range(tasks)]
        super().__init__(self._run)

    def work(self, node: Node) -> float:
        return WORK_IN_CACHE * self._program.work()

    def _run(self, *inputs: Value) -> list[Value]:
        results = [None if adds else empty(shape) for shape, adds in self._outputs]

        def run_task(blocks: list[slice]) -> list[Value]:
            sums: list[Value] = [0.0] * len(results)
            for block in blocks:
                cut = [_block_of(a, axis, block) for a, axis in zip(inputs, self._axes)]
                for k, part in enumerate(self._program(*cut)):
                    if (whole := results[k]) is None:
                        sums[k] += part
                    else:
                        whole[block] = part
            return sums

        totals = zip(*in_parallel(run_task, self._tasks))
        return [sum(parts) if whole is None else whole for whole, parts in zip(results, totals)]


def _block_of(a: Array, axis: int | None, block: slice) -> Array:
    if axis is None:
        return a
    return a[block] if axis == 0 else a[:, block]


def long_axis(nodes: Sequence[Node]) -> int:
    """The length of the first axis on which most of the work is done, if blocks of it would pay; else 0."""
    elements: dict[int, int] = defaultdict(int)
    longest_cached = LONG if sum([node.size for node in nodes]) <= MANY_ARRAYS * LONG else BLOCK
    for arg in [arg for node in nodes for arg in node.args if arg.size > longest_cached]:
        if arg.shape[0] >= MIN_ROWS:
            elements[arg.shape[0]] += arg.size
    rows = max(elements, key=elements.__getitem__, default=0)
    # Without a sum over them, as on a chain, the rows would only be copied out again.
    return rows if rows and any((rule := _block_rule(node, rows)) and rule.adds for node in nodes) else 0


def compiled(inputs: Sequence[Node], outputs: Sequence[Node]) -> Program:
    """A `Program` from the inputs to the outputs, which gathers the operations on long arrays into sweeps."""
    program = Program(inputs, outputs)
    rows = long_axis(program.nodes)
    return Program(*_with_sweeps(inputs, outputs, program.nodes, rows)) if rows else program


def _with_sweeps(
    inputs: Sequence[Node], outputs: Sequence[Node], nodes: list[Node], rows: int
) -> tuple[list[Node], list[Node]]:
    """Copies the nodes to a new graph with sweeps, and returns its inputs and outputs.

    The nodes run in phases, with one sweep each. A node that needs all of a sweep's result waits for the next
    phase.
    """
    rules = {node: rule for node in nodes if (rule := _block_rule(node, rows))}
    phase: dict[Node, int] = {}
    phases: dict[int, list[Node]] = defaultdict(list)
    for node in nodes:
        waits = [arg in rules and (rules[arg].adds or node not in rules) for arg in node.args]
        phase[node] = max(phase.get(arg, 0) + wait for arg, wait in zip(node.args, waits))
        phases[phase[node]].append(node)
    wanted = {
        arg for node in nodes for arg in node.args if node not in rules or phase.get(arg) != phase[node]
    }
    wanted.update(outputs)

    g = Graph()
    copies = {node: g.input(node.shape, POINT, real=node.real) for node in inputs}

    def copied(op: Op, args: Sequence[Node], like: Node | None) -> Node:
        g.count += 1
        shape, real = (like.shape, like.real) if like else ((), False)
        return Node(g.count, op, tuple([copies.get(arg, arg) for arg in args]), shape, real, POINT, False)

    for _, members in sorted(phases.items()):
        for node in members:
            if node not in rules:
                copies[node] = copied(node.op, node.args, node)
        if results := [node for node in members if node in rules and node in wanted]:
            sweep = _Sweep({node: rules[node] for node in members if node in rules}, results, rows)
            values = copied(sweep, sweep.inputs, None)
            for k, node in enumerate(results):
                copies[node] = copied(Passive(itemgetter(k)), [values], node)
    return [copies[node] for node in inputs], [copies.get(node, node) for node in outputs]
