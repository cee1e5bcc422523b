"""Replays a recording in stages: value and gradient, a product's part that depends on x, the rest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from math import ceil

import numpy as np
from scipy import sparse

from trustopt._core import SMALL, Vector
from trustopt._tracer.graph.decisions import Decisions
from trustopt._tracer.graph.elementwise import MULTIPLY, ONE, ScaledNode
from trustopt._tracer.graph.forward import Tangents
from trustopt._tracer.graph.matrices import MATMUL
from trustopt._tracer.graph.nodes import DIRECTION, POINT, Array, Graph, Node, Recording, Value, ancestors
from trustopt._tracer.graph.opaque import Opaque
from trustopt._tracer.graph.reverse import pull_back
from trustopt._tracer.graph.row_gathers import gathers_rows, without_gathers
from trustopt._tracer.graph.scaled import as_full_node
from trustopt._tracer.graph.sums import total
from trustopt._tracer.process import collector_paused, quietly
from trustopt._tracer.replay.assembly import MatrixFamily, PointDerivatives, Product
from trustopt._tracer.replay.blocks import compiled
from trustopt._tracer.replay.damping import DampedFunction
from trustopt._tracer.replay.keeping import worth_keeping
from trustopt._tracer.replay.program import Program
from trustopt._tracer.replay.structured import (
    CompiledPlan,
    StructuredHessian,
    StructuredJacobian,
    extended_plan,
)
from trustopt._tracer.sparsity import patterns as sparsity
from trustopt._tracer.sparsity.entries import Unstructured
from trustopt._tracer.sparsity.fusion import fused
from trustopt._tracer.sparsity.unrolling import unrolled

BATCH_ELEMENTS = 40_000
"""Directions go through together while the largest array stays this small, and so in the cache."""
MIN_BATCH = 4
"""Fewer directions do not pay for a program of their own."""
PRODUCTS_AT_A_POINT = 4
"""About this many share the work that depends on x alone."""
WORTH_READING = 60
"""The structure of a small matrix is read only if its columns take this much counted work for each node."""


def is_cheap_by_columns(recording: Recording) -> bool:
    """Whether a product for each column takes less work than reading the structure would."""
    return recording.x.size <= SMALL and recording.x.size * recording.mean_work <= WORTH_READING


class Tape(MatrixFamily):
    """The derivatives of one recording. Each program is built when it is first needed."""

    has_conditions: bool
    """Whether the function compares anything that depends on x."""

    def __init__(self, recording: Recording, scalar: bool) -> None:
        self.recording, self.scalar = recording, scalar
        super().__init__((recording.x if scalar else recording.output).size, recording.x.size)

    def at(self, x: Vector) -> PointDerivatives:
        """The value and the derivatives at x. Raises `PathChanged` if a guard fails."""
        raise NotImplementedError

    def evaluator(self, nodes: list[Node]) -> Callable[[Vector], list[Value]]:
        """A function from x to the values of these nodes, which runs no guard."""
        return Program([self.recording.x], nodes)

    @cached_property
    def _value_only(self) -> Program:
        return Program([self.recording.x], [self.recording.output])

    def jittered_value(self, x: Vector, sample: int) -> Vector:
        """The value at x with errors a thousand times those of rounding."""
        return np.ravel(self._value_only.jittered(sample, x)[0])

    def jittered_gradient(self, x: Vector, sample: int) -> Vector:
        """The gradient at x with errors a thousand times those of rounding."""
        raise NotImplementedError


class _LinearProgram:
    """Computes a `result` that is linear in `direction`.

    The coefficients, which depend on x alone, are computed once for each point from the `kept` values.
    """

    def __init__(self, g: Graph, direction: Node, result: Node, kept: Sequence[Node]) -> None:
        self.direction, self.result = direction, result
        self.nodes = steps = ancestors([result], stage=DIRECTION)
        if gathers_rows(steps):
            [result] = without_gathers(g, [result])
            steps = ancestors([result], stage=DIRECTION)
        coefficients = list({arg: None for node in steps for arg in node.args if arg.stage == POINT})
        self._prepare = compiled(kept, coefficients)
        self._multiply = compiled([direction, *coefficients], [result])
        self.calls_autograd = any(isinstance(node.op, Opaque) for node in self.nodes)

    @cached_property
    def work(self) -> float:
        return self._multiply.work() + self._prepare.work() / PRODUCTS_AT_A_POINT

    @quietly
    def at(self, kept: Sequence[Value]) -> Product:
        """The product at the point that has kept these values."""
        with np.errstate(all="ignore"):
            multiply = self._multiply.bind(self._prepare(*kept))
        if self.result.stage == DIRECTION and self.result.op.fresh and not self.calls_autograd:
            return multiply  # Its result is a new array already.
        if not self.calls_autograd:
            return lambda v: multiply(v).copy()
        return quietly(lambda v: multiply(v).copy())


class ArrayTape(Tape):
    """The tape of a function of whole arrays. Its derivatives are graphs of their own, simplified once.

    `data` are inputs of the graph beside x. Their values are passed along with each x.
    """

    def __init__(self, recording: Recording, scalar: bool, data: Sequence[Node] = ()) -> None:
        super().__init__(recording, scalar)
        self._fused, self._is_cheap_by_columns = fused(recording), is_cheap_by_columns(recording)
        g, x, output = recording.graph, recording.x, self._fused.output
        self._cotangents: dict[Node, ScaledNode] = {}
        self._differentiated = output
        """What forward mode differentiates for a product: the residuals, or the gradient of a scalar."""
        if scalar:
            self._differentiated = as_full_node(
                g, pull_back(g, output, ONE, [x], self._cotangents)[0], x.shape
            )
        results = [output, self._differentiated, *recording.guards]
        nodes = ancestors(results) if scalar else self._fused.nodes
        decisions = Decisions.among(g, self._fused.nodes)
        results += decisions.tie_counts(g)
        self._nodes, self._inputs = nodes, [x, *data]
        if scalar and gathers_rows(nodes):
            results = without_gathers(g, results)
            nodes = ancestors(results)
        self._kept = list(dict.fromkeys([*self._inputs, *worth_keeping(nodes, results[1])]))
        self.has_conditions = bool(decisions.conditions)
        self._value_and_gradient = compiled(self._inputs, [*self._kept, *results])
        self._products: dict[int, _LinearProgram] = {}
        self._damped_products: dict[int, _LinearProgram] = {}

    def at(self, x: Vector, *data: Value) -> PointDerivatives:
        values, count = self._value_and_gradient(x, *data), len(self._kept)
        value, differentiated, *guards_and_ties = values[count:]
        ties = guards_and_ties[len(self.recording.guards) :]
        return ArrayPoint(self, values[:count], value, differentiated, ties)

    @cached_property
    def _forward_pass(self) -> Program:
        return self._value_and_gradient.restricted(len(self._kept))

    def value(self, x: Vector) -> Vector:
        """The value that `at` gives, for less work. No guard is run."""
        return self._forward_pass(x)[0].ravel()

    @cached_property
    def _gradient_only(self) -> Program:
        return Program(self._inputs, [self._differentiated])

    def jittered_gradient(self, x: Vector, sample: int, *data: Value) -> Vector:
        return self._gradient_only.jittered(sample, x, *data)[0]

    def product(self, batch: int) -> _LinearProgram:
        """The program of Hv or Jv, for `batch` directions at once, or for a single one if `batch` is 0."""
        if batch not in self._products:
            self._products[batch] = self._new_product(batch)
        return self._products[batch]

    @collector_paused
    @np.errstate(all="ignore")
    def _new_product(self, batch: int) -> _LinearProgram:
        g, x = self.recording.graph.branch(), self.recording.x
        tangents = Tangents(g, x, self._differentiated, (batch,) if batch else ())
        return _LinearProgram(g, tangents.direction, tangents.result, self._kept)

    @cached_property
    @collector_paused
    @np.errstate(all="ignore")
    def damped(self) -> DampedFunction:
        return DampedFunction(self._fused, self._kept, self._cotangents)

    @collector_paused
    @np.errstate(all="ignore")
    def damped_product(self, batch: int) -> _LinearProgram:
        """The program of the damped Hv. Its inputs are the kept values, and then the curvatures to remove."""
        if batch not in self._damped_products:
            g, gradient = self.damped.gradient()
            tangents = Tangents(g, self.recording.x, gradient, (batch,) if batch else ())
            inputs = [*self._kept, *self.damped.inputs]
            self._damped_products[batch] = _LinearProgram(g, tangents.direction, tangents.result, inputs)
        return self._damped_products[batch]

    @cached_property
    def transposed_product(self) -> _LinearProgram:
        """The program of Jᵀw."""
        g, x, output = self.recording.graph.branch(), self.recording.x, self._fused.output
        w = g.input(output.shape, DIRECTION)
        return _LinearProgram(
            g, w, as_full_node(g, pull_back(g, output, (1.0, w), [x])[0], x.shape), self._kept
        )

    @cached_property
    @collector_paused
    @np.errstate(all="ignore")
    def weighted(self) -> ArrayTape:
        """The tape of wᵀr. Its inputs are the values that a point of this tape keeps, and then w."""
        g, r = self.recording.graph.branch(), self._fused.output
        w = g.input(r.shape, POINT)
        output = total(g, MULTIPLY(g, w, r), tuple(range(r.ndim)))
        recording = Recording(g, self.recording.x, output, [], self.recording.extended)
        tape = ArrayTape(recording, scalar=True, data=[*self._kept[1:], w])
        tape._is_cheap_by_columns = self._is_cheap_by_columns
        return tape

    @cached_property
    def _skips_single_product(self) -> bool:
        """Whether the matrix is so small that it will be wanted whole, from one batch.

        The single product is then not built just to be priced: it counts as much as the gradient.
        """
        return MIN_BATCH <= self.shape[1] <= SMALL

    @cached_property
    def _gradient_work(self) -> float:
        return self._value_and_gradient.work()

    def work(self, batch: int) -> float:
        return self._gradient_work if self._skips_single_product and not batch else self.product(batch).work

    def product_exceeds(self, work: float) -> bool:
        """A product takes at least half the work of a gradient, which often spares building it."""
        return work < self._gradient_work / 2 or work < self.work(0)

    @cached_property
    def _largest_batch(self) -> int:
        """How many directions can go through together; 0 if an operation takes only one at a time."""
        nodes = (
            [node for node in self._nodes if node.active]
            if self._skips_single_product
            else self.product(0).nodes
        )
        if any(isinstance(node.op, Opaque) for node in nodes):
            return 0
        largest = max([1, self.shape[1], *[node.size for node in nodes]])
        # A large matrix of data is best read once for many directions.
        matrices = [arg.size for node in nodes if node.op is MATMUL for arg in node.args]
        return max([BATCH_ELEMENTS, *matrices]) // largest

    def batch_for(self, directions: int) -> int:
        if min(directions, self._largest_batch) < MIN_BATCH:
            return 0
        rounds = ceil(directions / self._largest_batch)
        return ceil(directions / rounds)

    @cached_property
    def structured(self) -> StructuredHessian | StructuredJacobian | None:
        small = self._is_cheap_by_columns
        if not self.scalar:
            return StructuredJacobian(self._fused, self._kept, small)
        if small:
            return None
        recording, cotangents = self._fused, self._cotangents
        if recording.x.size <= SMALL and (recording := unrolled(recording)) is not self._fused:
            pull_back(recording.graph, recording.output, ONE, [recording.x], cotangents := {})
        try:
            return StructuredHessian(recording, self._kept, cotangents, self.product_exceeds)
        except Unstructured:
            return None

    @cached_property
    def extended(self) -> CompiledPlan | None:
        return extended_plan(self._fused, self._kept, self._cotangents) if self.scalar else None

    @cached_property
    def _search_work(self) -> float:
        single = self.product(0)
        return sparsity.search_work(single.direction, single.nodes, single.result)

    def search_work(self) -> float:
        return self._search_work

    def search(self) -> sparse.csr_array | None:
        single = self.product(0)
        return sparsity.search(single.direction, single.nodes, single.result)


class ArrayPoint:
    """The derivatives of an `ArrayTape` at one x. `kept` holds the values that its products need."""

    damping = 0.0

    def __init__(
        self, tape: ArrayTape, kept: list[Value], value: Array, gradient: Vector, ties: Sequence[float]
    ) -> None:
        self._tape, self.kept, self.ties = tape, kept, ties
        self._multipliers: dict[int, Product] = {}
        self.value, self.gradient = value.ravel(), gradient

    def multiplier(self, batch: int) -> Product:
        if batch not in self._multipliers:
            self._multipliers[batch] = self._tape.product(batch).at(self.kept)
        return self._multipliers[batch]

    @cached_property
    def _transposed(self) -> Product:
        return self._tape.transposed_product.at(self.kept)

    def transposed(self, w: Vector) -> Vector:
        return self._transposed(w) if not self._tape.scalar else w * self.gradient

    def weighted(self, w: Vector) -> PointDerivatives:
        return self._tape.weighted.at(*self.kept, w.reshape(self._tape.recording.output.shape))

    @quietly
    @np.errstate(all="ignore")
    def damped(self, fraction: float) -> PointDerivatives | None:
        """This point without a fraction of its downward curvature; None if there is none."""
        removed = self._tape.damped.removed_curvatures(self.kept, fraction)
        return None if removed is None else _DampedPoint(self, fraction, removed)


class _DampedPoint(ArrayPoint):
    def __init__(self, point: ArrayPoint, damping: float, removed: list[Value]) -> None:
        super().__init__(point._tape, point.kept, point.value, point.gradient, point.ties)
        self.damping, self._removed = damping, removed

    def multiplier(self, batch: int) -> Product:
        if batch not in self._multipliers:
            self._multipliers[batch] = self._tape.damped_product(batch).at([*self.kept, *self._removed])
        return self._multipliers[batch]
