"""A function of a few parameters with its first and second derivatives, for one problem or for a batch.

The problem's data are inputs, like the parameters, so one formula serves every fit of a model.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from trustopt._core import Vector
from trustopt._tracer.budget import Budget
from trustopt._tracer.failures import PathChanged, Unrecordable, Untraceable
from trustopt._tracer.graph.decisions import Decisions
from trustopt._tracer.graph.elementwise import MULTIPLY, ONE
from trustopt._tracer.graph.linear import Index, join
from trustopt._tracer.graph.nodes import DIRECTION, POINT, Graph, Node, Recording, ancestors
from trustopt._tracer.graph.opaque import Opaque
from trustopt._tracer.graph.partials import Partials
from trustopt._tracer.graph.reverse import pull_back
from trustopt._tracer.graph.rounding import roundings
from trustopt._tracer.graph.scaled import as_node
from trustopt._tracer.graph.sums import SparseProduct
from trustopt._tracer.instrument.calls import traceable
from trustopt._tracer.record.recorder import ReportPlainTypes
from trustopt._tracer.record.session import record
from trustopt._tracer.record.undo import Undo
from trustopt._tracer.replay.batching import Batched
from trustopt._tracer.replay.program import Program
from trustopt._tracer.replay.shared import outline_of
from trustopt._tracer.values.traced import TracedArray

Array = NDArray[Any]

KEPT_FORMULAS = 32
"""The process keeps this many, for later fits of the same models."""
MOST_OPERATIONS, MOST_OPERATIONS_IN_A_BATCH = 300, 20_000
"""A longer recording is a Python loop. For one problem, the tape for loops replays it faster."""


class Terms(NamedTuple):
    """What a formula gives at a point. The entries are left to be broadcast, and any batch axis is last."""

    value: Array
    """It is NaN for a problem of a batch whose function would take another branch than the recorded one."""
    slopes: Sequence[Array]
    """The derivative of the value by each parameter."""
    curvatures: Sequence[Array] = ()
    """The lower triangle of the Hessian, row by row. For a vector r, that of wᵀr with given weights w."""


class Formula:
    """The programs for a recording's value, slopes and curvatures, with each parameter as an input.

    `data` are the leaves of the recording whose values come with each problem.
    """

    def __init__(self, recording: Recording, data: Sequence[Node], is_batched: bool) -> None:
        # A batch shares its other constants. The formula for one problem has none, and keeps no user's array.
        g = recording.graph.branch() if is_batched else Graph()
        self._parameters = [g.input((), DIRECTION, active=True) for _ in range(recording.x.size)]
        inputs = [g.input(node.shape, POINT, real=node.real) for node in data]
        output, guards = _copied(g, recording, self._parameters, dict(zip(data, inputs)))
        nodes = ancestors([output, *guards])
        decisions = Decisions.among(g, nodes)
        self.is_smooth = not (decisions.conditions or decisions.kinks or _has_steps(nodes))
        """Whether the function makes no choice by its parameters."""
        self.count_of_values = output.size
        self.is_shared = not is_batched and not _holds_data(recording)
        """Whether it may outlive its run, since it keeps nothing of the user's."""
        self.size = max([output.size, *[node.size for node in nodes if node.stage == DIRECTION]])
        """The size of the largest array that is computed at each point."""
        self._last_of_the_function = g.count
        self._weights = g.input(output.shape, DIRECTION) if output.shape else None
        slopes, self._second = _derivatives(g, output, self._parameters, self._weights)
        self._first, self._guards = [output, *slopes], guards
        self.is_linear = self.is_smooth and all(node.stage < DIRECTION for node in slopes)
        """Whether the value is an affine function of the parameters."""

        results = [*self._first, *guards, *self._second]
        self._fixed = _read_by(results, DIRECTION, lambda node: node.stage == POINT)
        leaves = [*self._parameters, *inputs, *filter(None, [self._weights])]
        self._batched = Batched(leaves, results) if is_batched else None
        self._prepare = self._program(inputs, self._fixed, [])
        self._programs: dict[tuple[str, bool], _Guarded] = {}

    def prepared(self, data: Sequence[Array]) -> tuple[list[Array], Array | bool]:
        """All that depends on the data alone, and the problems for which the recording holds."""
        return self._prepare(*data)

    def linear(self, x: Array, fixed: Sequence[Array], strong_zeros: bool) -> Terms | None:
        """The value and the slopes. None if one problem alone has left the recorded branch.

        With `strong_zeros`, 0 times anything is 0 in the derivatives, even times inf or NaN.
        """
        values, holds = self._stage("linear", strong_zeros)(*x, *fixed)
        return None if holds is False else Terms(_where_it_holds(values[0], holds), values[1:])

    def quadratic(
        self, x: Array, fixed: Sequence[Array], strong_zeros: bool, weights: Callable[[Array], Array]
    ) -> Terms | None:
        """The same with the curvatures. For a vector, `weights` gives the w of each entry from the value."""
        values, holds = self._stage("keeping", strong_zeros)(*x, *fixed)
        if holds is False:
            return None
        count = len(self._first)
        value, given = values[0], [weights(values[0])] if self._weights else []
        curvatures, also = self._stage("second", strong_zeros)(*given, *values[count:])
        if also is False:
            return None
        return Terms(_where_it_holds(value, holds & also), values[1:count], curvatures)

    @cached_property
    def _kept(self) -> list[Node]:
        """What the second derivatives read of the first stage's work."""
        given = {*self._parameters, *self._fixed}
        known = given | {*ancestors(self._first, given)}
        return _read_by(self._second, POINT, known.__contains__, known)

    def _stage(self, name: Literal["linear", "keeping", "second"], strong_zeros: bool) -> _Guarded:
        """The program for the value and slopes; for those and what "second" reads; or for the curvatures."""
        if (program := self._programs.get((name, strong_zeros))) is None:
            if name == "second":
                parts = [*filter(None, [self._weights]), *self._kept], self._second, list[Node]()
            else:
                outputs = self._first + (self._kept if name == "keeping" else [])
                parts = [*self._parameters, *self._fixed], outputs, self._guards
            program = self._programs[name, strong_zeros] = self._program(*parts, strong_zeros)
        return program

    def _program(
        self, inputs: list[Node], outputs: list[Node], guards: list[Node], strong_zeros: bool = False
    ) -> _Guarded:
        nodes, batched = ancestors([*outputs, *guards], inputs), self._batched
        products = [node for node in nodes if node.op is MULTIPLY and node.index > self._last_of_the_function]
        if batched:
            inputs, outputs, products = (
                [batched[node] for node in part] for part in (inputs, outputs, products)
            )
            guards = [batched.conditions[node] for node in nodes if node in batched.conditions]
        kernels = dict.fromkeys(products, _times_with_strong_zeros) if strong_zeros else {}
        return _Guarded(Program(inputs, [*outputs, *guards], kernels), len(outputs), batched is not None)


class _Guarded(NamedTuple):
    """A program whose first outputs are values. In a batch, the rest say for which problems they hold."""

    program: Program
    count_of_values: int
    is_batched: bool

    def __call__(self, *inputs: Array) -> tuple[list[Array], Any]:
        try:
            results = self.program(*inputs)
        except (PathChanged, ArithmeticError, LookupError, ValueError):
            if self.is_batched:
                raise
            return [], False
        values, conditions = results[: self.count_of_values], results[self.count_of_values :]
        return values, np.logical_and.reduce(conditions) if self.is_batched and conditions else True


def _where_it_holds(value: Array, holds: Array | bool) -> Array:
    return value if holds is True or np.all(holds) else np.where(holds, value, np.nan)


def _times_with_strong_zeros(a: Array, b: Array) -> Array:
    product = a * b
    squares = np.vdot(product, product)  # This is the quickest way to find a NaN.
    if squares == squares:
        return product
    return np.where((a == 0) | (b == 0), 0.0, product)[()]


def _has_steps(nodes: Sequence[Node]) -> bool:
    """Whether anything without a derivative, such as an index, depends on the parameters."""
    return any(node.stage == DIRECTION and not node.active for node in nodes)


def _copied(
    g: Graph, recording: Recording, parameters: list[Node], copies: dict[Node, Node]
) -> tuple[Node, list[Node]]:
    """The output and the guards, as functions of separate parameters."""
    copies[recording.x] = join(g, parameters, 0, stacked=True)
    for node in recording.nodes:
        if node.args[0] is recording.x and isinstance(node.op, Index) and not node.shape:
            copies[node] = parameters[node.op.run(np.arange(len(parameters)))]
        else:
            args = tuple([copies.get(arg, arg) for arg in node.args])
            copies[node] = g.apply(node.op, args, node.shape, node.real)
    return copies[recording.output], [copies[node] for node in recording.guards]


def _derivatives(
    g: Graph, output: Node, parameters: list[Node], weights: Node | None
) -> tuple[list[Node], list[Node]]:
    """The slopes, and the lower triangle of the Hessian by forward mode on the gradient."""
    partials, n = Partials(g, {node: k for k, node in enumerate(parameters)}), len(parameters)
    seed = (1.0, weights) if weights else ONE
    gradient = [as_node(g, term) for term in pull_back(g, output, seed, parameters)]
    slopes = [partials.of(output, k) for k in range(n)] if weights else gradient
    return slopes, [partials.of(gradient[i], k) for i in range(n) for k in range(i + 1)]


def _read_by(
    outputs: list[Node], stage: int, is_wanted: Callable[[Node], bool], given: set[Node] | None = None
) -> list[Node]:
    """The wanted nodes among the outputs, and among the arguments of those of their ancestors in a stage."""
    read = [*outputs, *[arg for node in ancestors(outputs, given or (), stage) for arg in node.args]]
    return [*dict.fromkeys(filter(is_wanted, read))]


def _suits(recording: Recording, most_operations: int) -> bool:
    """Whether our own rules give all its derivatives, so that none needs a test against differences."""
    nodes = recording.nodes
    return (
        recording.output.active
        and recording.solver_errors is None
        and len(nodes) <= most_operations
        and not (
            recording.foreign_rules or any(node.active and isinstance(node.op, Opaque) for node in nodes)
        )
        and not roundings(recording)
    )


def _holds_data(recording: Recording) -> bool:
    return any(isinstance(node.op, Opaque | SparseProduct) for node in recording.nodes)


def formula_of(recording: Recording) -> tuple[Formula, list[Array]] | None:
    """The formula for one problem, and that problem's data. Recordings with one outline share it."""
    if recording.unboxes or not (recording.nodes and _suits(recording, MOST_OPERATIONS)):
        return None
    outline, data = outline_of(recording)
    if not (kept := [] if _holds_data(recording) else _shelf(outline)):
        kept.append(Formula(recording, data, is_batched=False))
    return kept[0], [node.value for node in data]


@lru_cache(KEPT_FORMULAS)
def _shelf(outline: Hashable) -> list[Formula]:
    """Empty at first. The caller puts the formula in, since the cache would keep a recording passed to it."""
    return []


def batched_formula(
    fun: Callable[..., Any], x: Vector, data: Sequence[Array], scalar: bool, undo: Undo
) -> tuple[Formula, bool] | None:
    """Records `fun(x, *data)` for one problem, as the formula for a batch. None if that cannot be done.

    The second item says whether it holds all that the function does, and so is right where its guards hold.
    """
    g = Graph()
    leaves = [g.input(value.shape, POINT, real=value.dtype == float) for value in data]

    def with_traced_data(traced: TracedArray) -> Any:
        values = [traced.recorder.wrap(value.copy()[()], leaf) for value, leaf in zip(data, leaves)]
        return traceable(fun)(traced, *values)

    try:
        recording = record(with_traced_data, x, scalar, g, Budget(always=True), ReportPlainTypes(), undo)
    except (Unrecordable, Untraceable):
        return None
    if not _suits(recording, MOST_OPERATIONS_IN_A_BATCH) or bool(recording.output.shape) is scalar:
        return None
    return Formula(recording, leaves, is_batched=True), not (recording.may_leak or recording.has_stand_ins)
