"""Tapes of Python loops, which hold thousands of operations on scalars or tiny arrays.

Graphs of their derivatives would take longer to build than the whole solve. Instead, let z be all elements of
all intermediate values, and L the triangular matrix of each one's partial derivatives with respect to earlier
ones. Then forward mode is a solve with I − L, reverse mode is a solve with its transpose, and

    Hv = Eᵀ (I − L)⁻ᵀ W (I − L)⁻¹ E v,

where E puts v in the place of x, and W holds the second partials, weighted by the cotangents. The entries of
L and W come from one array operation for each kind of step, and the solves run in compiled code.
"""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu, spsolve_triangular

from trustopt._core import Indices, Vector, altered
from trustopt._tracer.graph.decisions import Decisions
from trustopt._tracer.graph.elementwise import ONE, Broadcast, Elementwise
from trustopt._tracer.graph.linear import Index, Join, padded
from trustopt._tracer.graph.nodes import (
    CONSTANT,
    POINT,
    Array,
    Graph,
    Node,
    Recording,
    Value,
    ancestors,
    positions,
)
from trustopt._tracer.graph.reverse import pull_back
from trustopt._tracer.graph.scaled import as_full_node
from trustopt._tracer.process import quietly
from trustopt._tracer.replay.assembly import MatrixFamily, PointDerivatives, Product
from trustopt._tracer.replay.loop_parts import FixedPattern, ForwardRun
from trustopt._tracer.replay.program import JITTER, Program
from trustopt._tracer.replay.replay import Tape
from trustopt._tracer.sparsity.patterns import TooFull, bounded_product, entry_limit, incidence

MIN_OPERATIONS, MIN_FOR_RESIDUALS = 80, 200
"""With fewer, the graph of derivatives is quicker. Residuals need only its first derivatives."""
MAX_MEAN_SIZE = 24
"""Operations on larger arrays than this, on average, are quicker one by one in NumPy."""
MOST_ENTRIES = 100_000
"""A linear operation with more entries would swamp the triangle that holds the whole loop."""
BATCH_ELEMENTS = 4_000_000
"""Directions go through together up to this many elements, or 32 MB."""
LARGEST_FACTORED = 3000
"""Up to this many elements, it pays to hand the triangle to SuperLU once, and not once for each solve."""
MAX_DEPTH = 200
"""The search for a pattern gives up on longer chains of operations: a recurrence couples everything."""
FRONTS_PER_LIMIT = 8
"""All steps of that search together may visit this many times the entries that one step may."""


def suits_loop_tape(recording: Recording) -> bool:
    """Whether the recording has many small operations, all of which have entries that L can hold."""
    least = MIN_FOR_RESIDUALS if recording.output.shape else MIN_OPERATIONS
    if recording.graph.count < least or not recording.output.active:
        return False
    nodes = [node for node in recording.nodes if node.active]
    arrays = [node.size for node in nodes if node.shape]
    if len(nodes) < least or sum(arrays) - len(arrays) > (MAX_MEAN_SIZE - 1) * len(nodes):
        return False
    return all(
        isinstance(node.op, (Elementwise, Index, Join)) or _has_few_constant_partials(node) for node in nodes
    )


def _has_few_constant_partials(node: Node) -> bool:
    fixed = node.op.lists_entries and node.has_constant_jacobian()
    varying = 1 if node.args[0].stage == CONSTANT else 0
    return fixed and node.op.entry_count(node, varying) <= MOST_ENTRIES


class _FixedBlock(NamedTuple):
    """Entries of I − L that are the same at every x."""

    rows: Indices
    columns: Indices
    values: Array


class _VaryingBlock(NamedTuple):
    """Entries of I − L that depend on x: those of all steps of one kind, by one of their arguments."""

    rows: Indices
    columns: Indices
    values: Node
    active: list[tuple[Node, Indices]]
    """Each active argument of the steps, with its positions in z."""


class LoopTape(Tape):
    """The tape of a Python loop.

    Steps that do the same are grouped, and each group is differentiated as one array.
    """

    def __init__(self, recording: Recording, scalar: bool) -> None:
        super().__init__(recording, scalar)
        x, output = recording.x, recording.output
        self._start = {x: 0}
        """Where each active node begins in z."""
        size = x.size
        groups: dict[Hashable, list[Node]] = defaultdict(list)
        for node in ancestors([output]) if recording.guards else recording.nodes:
            if node.active:
                self._start[node] = size
                size += node.size if node.shape else 1
                if not node.shape and len(node.args) == 2 and type(node.op) is Elementwise:
                    a, b = node.args  # most steps are these, and the general key takes as long as all else
                    groups[node.op.key, a.active, a.stage, a.real, b.active, b.stage, b.real].append(node)
                else:
                    roles = [(arg.shape, arg.active, arg.stage, arg.real) for arg in node.args]
                    groups[(self._group_key(node), *roles)].append(node)
        self.size = size
        self.outputs = slice(self._start[output], self._start[output] + output.size)
        recording.graph.checkpoint()

        self._graph = Graph()  # of the partials, for all steps of a kind at once
        self._operands: dict[Node, list[Node]] = {}
        diagonal = np.arange(self.size)
        self._fixed: list[_FixedBlock] = [_FixedBlock(diagonal, diagonal, np.ones(self.size))]
        self._varying: list[_VaryingBlock] = []
        for steps in groups.values():
            if isinstance(steps[0].op, Elementwise):
                self._add_elementwise(steps)
            else:
                self._add_linear(steps)
        places = [block[:2] for block in self._fixed] + [block[:2] for block in self._varying]
        self._triangle = FixedPattern(places, self.size)
        self._fixed_entries = np.concatenate([block.values for block in self._fixed], axis=None)
        self._partials = Program(list(self._operands), [block.values for block in self._varying])
        operands = [arg for args in self._operands.values() for arg in args]
        decisions = Decisions.among(recording.graph, recording.nodes)
        self.has_conditions, ties = bool(decisions.conditions), decisions.tie_counts(recording.graph)
        nodes = [*recording.nodes, *dict.fromkeys(ties)]
        self._forward = ForwardRun(x, nodes, [*operands, output, *ties])

    def evaluator(self, nodes: list[Node]) -> Callable[[Vector], list[Value]]:
        return ForwardRun(self.recording.x, ancestors(nodes), nodes)

    @staticmethod
    def _group_key(node: Node) -> Hashable:
        """A key that is equal for steps whose partial derivatives follow from the same formula."""
        op = node.op
        if isinstance(op, Elementwise):
            return op.key
        if isinstance(op, Index) and not node.shape:
            return "element"
        return (op.key, *[arg for arg in node.args if arg.stage == CONSTANT and not isinstance(op, Join)])

    def _places(self, nodes: Sequence[Node], within: Indices | list[int] | int) -> Indices:
        """The positions in z of the same elements of each node."""
        return np.add.outer(np.fromiter(map(self._start.__getitem__, nodes), int, len(nodes)), within)

    def _add_linear(self, steps: list[Node]) -> None:
        """Adds the constant entries of a group of linear steps."""
        first = steps[0]
        if self._group_key(first) == "element":
            where = positions(first.args[0].shape)
            columns = np.array([self._start[step.args[0]] + step.op.run(where) for step in steps])
            self._add_fixed(self._places(steps, 0), columns, 1.0)
        elif isinstance(first.op, Join) and first.op.stacked and first.ndim == 1:  # perhaps of thousands
            taken = [i for i, arg in enumerate(first.args) if arg.active]
            columns = np.array([[self._start[step.args[i]] for i in taken] for step in steps])
            self._add_fixed(self._places(steps, taken), columns, 1.0)
        else:
            for i, arg in enumerate(first.args):
                if arg.active:
                    entries = first.op.jacobian_entries(first, i)
                    assert entries is not None and entries[2] is not None
                    rows, columns, weights = entries[0], entries[1], entries[2]
                    self._add_fixed(
                        self._places(steps, rows), self._places([s.args[i] for s in steps], columns), weights
                    )

    def _add_fixed(self, rows: Indices, columns: Indices, partials: Array | float) -> None:
        """Adds constant partial derivatives, which I − L holds with the opposite sign."""
        self._fixed.append(_FixedBlock(rows, columns, np.zeros(rows.shape) - partials))

    def _add_elementwise(self, steps: list[Node]) -> None:
        """Adds the entries of a group of elementwise steps, whose arguments are stacked along a new axis."""
        g, first = self._graph, steps[0]
        shape, inputs, active = (len(steps), *first.shape), [], []
        for i, arg in enumerate(first.args):
            args, own = [step.args[i] for step in steps], (len(steps), *padded(arg.shape, first.ndim))
            if arg.stage == CONSTANT:
                inputs.append(g.constant(np.array([a.value for a in args]).reshape(own)))
                continue
            inputs.append(g.input(shape, POINT, arg.active, arg.real))
            self._operands[inputs[-1]] = args
            if arg.active:
                active.append(
                    (inputs[-1], self._places(args, np.broadcast_to(positions(arg.shape), first.shape)))
                )
        result = inputs[0] if isinstance(first.op, Broadcast) else g.apply(first.op, tuple(inputs), shape)
        rows = self._places(steps, positions(first.shape))
        for (c, partial), (_, columns) in zip(
            pull_back(g, result, ONE, [node for node, _ in active]), active
        ):
            entries = as_full_node(g, (-c, partial), shape)
            if entries.stage == CONSTANT:
                self._fixed.append(_FixedBlock(rows, columns, entries.value))
            else:
                self._varying.append(_VaryingBlock(rows, columns, entries, active))
        # An operand that no partial derivative reads need not be gathered at each point.
        needed = {
            arg
            for block in self._varying
            if block.rows is rows
            for n in ancestors([block.values])
            for arg in n.args
        }
        needed.update(block.values for block in self._varying)
        for node in inputs:
            if node not in needed:
                self._operands.pop(node, None)

    @cached_property
    def _curvature(self) -> tuple[FixedPattern, list[Indices], Program]:
        """The pattern of W, where the cotangents are that weigh its blocks, and the second partials."""
        g, blocks, weighted_by, nodes = self._graph, [], [], []
        for rows, columns, entries, active in self._varying:
            for term, (like, others) in zip(
                pull_back(g, entries, (-1.0, None), [n for n, _ in active]), active
            ):
                if term[0]:
                    blocks.append((columns, others))
                    weighted_by.append(rows)
                    nodes.append(as_full_node(g, term, like.shape))
        return FixedPattern(blocks, self.size), weighted_by, Program(list(self._operands), nodes)

    def curvature(self, operands: list[Array], cotangents: Vector) -> sparse.csc_array:
        """The matrix W at a point."""
        entries, weighted_by, program = self._curvature
        return entries.matrix(
            [cotangents[rows] * part for rows, part in zip(weighted_by, program(*operands))]
        )

    def at(self, x: Vector) -> PointDerivatives:
        return self._point(self._forward(x))

    def _point(self, values: list[Value], errors: Array | float = 1.0) -> _LoopPoint:
        """The derivatives, from the values of a forward run. `errors` multiply the entries of I − L."""
        operands, begin = [], 0
        for node, args in self._operands.items():
            stacked = np.array(values[begin : begin + len(args)])
            stacked = stacked.reshape(len(args), *padded(args[0].shape, node.ndim - 1))
            operands.append(stacked if stacked.shape == node.shape else np.broadcast_to(stacked, node.shape))
            begin += len(args)
        triangle = self._triangle.matrix([self._fixed_entries, *self._partials(*operands)])
        triangle.data *= errors
        point = _LoopPoint(self, triangle, operands, values[begin].ravel(), values[begin + 1 :])
        return point.weighted(np.ones(1)) if self.scalar else point

    @cached_property
    def weighted(self) -> MatrixFamily:
        """The same tape serves for wᵀr, since w only seeds the cotangents."""
        tape = copy.copy(self)
        tape.scalar, tape.shape, tape._curvature = True, (self.shape[1], self.shape[1]), self._curvature
        return tape

    def jittered_gradient(self, x: Vector, sample: int) -> Vector:
        errors = 1 + JITTER * np.random.default_rng(sample).normal(size=self._triangle.rows.size)
        return self._point(self._forward(x * errors[: x.size]), errors).gradient

    def work(self, batch: int) -> float:
        return (1 + self.scalar) * (200 + self.size * (0.03 + 0.015 * max(batch, 1)))

    def batch_for(self, directions: int) -> int:
        return max(1, min(directions, BATCH_ELEMENTS // self.size))

    def search_work(self) -> float:
        return 3000 + 0.3 * self.size

    def search(self) -> sparse.csr_array | None:
        limit = entry_limit(*self.shape)
        try:
            if not self.scalar:
                return self._dependence(np.arange(self.size)[self.outputs], limit)
            pairs = self._curvature[0]
            left, right = self._dependence(pairs.rows, limit), self._dependence(pairs.columns, limit)
            return bounded_product(left.T.tocsr(), right, limit)
        except TooFull:
            return None

    def _dependence(self, elements: Indices, limit: float) -> sparse.csr_array:
        """The pattern of the variables on which each of these elements of z depends. It follows L back."""
        below = self._triangle.rows != self._triangle.columns
        step = incidence(self._triangle.rows[below], self._triangle.columns[below], (self.size, self.size))
        front = incidence(np.arange(elements.size), elements, (elements.size, self.size))
        found = front[:, : self.shape[1]]
        for _ in range(MAX_DEPTH):
            front = bounded_product(front, step, limit)
            if not front.nnz:
                return found
            found, limit = found + front[:, : self.shape[1]], limit - front.nnz / FRONTS_PER_LIMIT
        raise TooFull


class _LoopPoint:
    """The derivatives of a `LoopTape` at one x.

    Its products are Jv, or Hv once `weighted` has set cotangents.
    """

    gradient: Vector

    def __init__(
        self,
        tape: LoopTape,
        triangle: sparse.csc_array,
        operands: list[Array],
        value: Vector,
        ties: Sequence[float],
    ) -> None:
        self.ties = ties
        self._tape, self._triangle, self._operands, self.value = tape, triangle, operands, value
        self._factor: SuperLU | None = None
        if not np.isfinite(triangle.data).all():  # a branch that `where` did not take must not leak NaN
            self._triangle = triangle.copy()
            self._triangle.eliminate_zeros()
        elif tape.size <= LARGEST_FACTORED:
            self._factor = splu(triangle, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
        self._cotangents: Vector | None = None

    def weighted(self, w: Vector) -> _LoopPoint:
        cotangents = self._backwards(self._placed(w, self._tape.outputs))
        return altered(self, _cotangents=cotangents, gradient=cotangents[: self._tape.shape[1]])

    def _placed(self, part: Array, place: slice) -> Array:
        """A vector like z that is zero outside `place`, or several as columns."""
        z = np.zeros((self._tape.size, *part.shape[1:]), order="F")
        z[place] = part
        return z

    def _forwards(self, z: Array) -> Array:
        """Forward mode: a solve with I − L."""
        if self._factor:
            return self._factor.solve(z)
        return spsolve_triangular(self._triangle, z, overwrite_b=True, unit_diagonal=True)

    def _backwards(self, z: Array) -> Array:
        """Reverse mode: a solve with (I − L)ᵀ."""
        if self._factor:
            return self._factor.solve(z, "T")
        return spsolve_triangular(self._triangle.T, z, lower=False, overwrite_b=True, unit_diagonal=True)

    @cached_property
    @quietly
    def _curvature(self) -> sparse.csc_array:
        assert self._cotangents is not None
        with np.errstate(all="ignore"):
            return self._tape.curvature(self._operands, self._cotangents)

    def multiplier(self, batch: int) -> Product:
        tape, variables = self._tape, slice(self._tape.shape[1])

        def product(v: Array) -> Array:
            z = self._forwards(self._placed(v.T, variables))
            if self._cotangents is None:
                return z[tape.outputs].T.copy()
            return self._backwards(self._curvature @ z)[variables].T.copy()

        return product

    def transposed(self, w: Vector) -> Vector:
        return self._backwards(self._placed(w, self._tape.outputs))[: self._tape.shape[1]].copy()
