"""Lends one tape to all recordings that differ only in their data, as those of a loop of fits do.

Building the derivatives of a small function takes as long as several iterations. So its data become inputs,
like x, and the tape outlives the run. It does not keep them, and nothing in it depends on their values.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

from trustopt._core import Vector
from trustopt._tracer.graph.elementwise import ADD, SUBTRACT
from trustopt._tracer.graph.nodes import CONSTANT, POINT, Graph, Node, Recording
from trustopt._tracer.graph.opaque import Opaque, OpaqueElementwise
from trustopt._tracer.graph.sums import SparseProduct
from trustopt._tracer.replay.assembly import PointDerivatives
from trustopt._tracer.replay.replay import ArrayTape, Tape, is_cheap_by_columns
from trustopt._tracer.replay.structured import StructuredHessian, StructuredJacobian

KEPT_OUTLINES = 16
"""The process keeps this many tapes. An outline is all of a recording but the values of its data."""
MAX_OPERATIONS = 1000
"""A longer tape would hold megabytes, and take too long to build with no time limit watching."""
MAX_MEAN_WORK = 8.0
"""On longer arrays, building is a small part of a run, and it pays more to fold the data as constants."""


def can_be_shared(recording: Recording) -> bool:
    """A sparse matrix, or a call that we have no rule for, holds data that cannot be taken out of it."""
    nodes = recording.nodes
    return (
        len(nodes) <= MAX_OPERATIONS
        and recording.output.active
        and is_cheap_by_columns(recording)
        and recording.mean_work <= MAX_MEAN_WORK
        and not any(isinstance(node.op, (Opaque, OpaqueElementwise, SparseProduct)) for node in nodes)
    )


class SharedTape(Tape):
    """The tape of a recording's outline, with that recording's data. A first run gets the same bits."""

    def __init__(self, recording: Recording, scalar: bool) -> None:
        super().__init__(recording, scalar)
        outline, data = outline_of(recording, _is_part_of_the_formula)
        if not (kept := _shelf(outline, scalar)):
            kept.append(_with_data_as_inputs(recording, data, scalar))
        self._tape, self._data = kept[0], [node.value for node in data]
        self.has_conditions = self._tape.has_conditions

    def at(self, x: Vector) -> PointDerivatives:
        return self._tape.at(x, *self._data)

    def jittered_gradient(self, x: Vector, sample: int) -> Vector:
        return self._tape.jittered_gradient(x, sample, *self._data)

    def work(self, batch: int) -> float:
        return self._tape.work(batch)

    def batch_for(self, directions: int) -> int:
        return self._tape.batch_for(directions)

    @property
    def weighted(self) -> ArrayTape:
        return self._tape.weighted

    @property
    def structured(self) -> StructuredHessian | StructuredJacobian | None:
        return self._tape.structured


@lru_cache(KEPT_OUTLINES)
def _shelf(outline: Hashable, scalar: bool) -> list[ArrayTape]:
    """Empty at first. The caller puts the tape in, since the cache would keep a recording passed to it."""
    return []


def _is_part_of_the_formula(arg: Node, user: Node) -> bool:
    """Factors and exponents are simplified away in the derivatives. A term of a sum never reaches them."""
    is_a_number = arg.stage == CONSTANT and arg.real and not arg.shape
    return is_a_number and user.op is not ADD and user.op is not SUBTRACT


def outline_of(
    recording: Recording, is_part_of_the_formula: Callable[[Node, Node], bool] | None = None
) -> tuple[Hashable, list[Node]]:
    """All of the recording but the values of its data; and the constants that hold those.

    A number that `is_part_of_the_formula`, as an argument of a node, belongs to the outline instead.
    """
    places, data = {recording.x: 0}, []
    steps: list[Hashable] = [recording.x.shape]
    for node in recording.nodes:
        step: list[Any] = [node.op.key, node.real]
        for arg in node.args:
            if is_part_of_the_formula and is_part_of_the_formula(arg, node):
                step.append(float(arg.value).hex())
                continue
            if arg not in places:
                places[arg] = len(places)
                data.append(arg)
                steps.append((arg.shape, arg.real))
            step.append(places[arg])
        places[node] = len(places)
        steps.append(tuple(step))
    return (*steps, *[places[node] for node in (recording.output, *recording.guards)]), data


def _with_data_as_inputs(recording: Recording, data: list[Node], scalar: bool) -> ArrayTape:
    g = Graph()
    x, inputs = g.variables(recording.x.shape), [g.input(node.shape, POINT, real=node.real) for node in data]
    copies = {recording.x: x, **dict(zip(data, inputs))}
    for node in recording.nodes:
        args = [
            g.number(arg.value) if _is_part_of_the_formula(arg, node) else copies[arg] for arg in node.args
        ]
        copies[node] = g.apply(node.op, tuple(args), node.shape, node.real)
    guards = [copies[node] for node in recording.guards]
    return ArrayTape(Recording(g, x, copies[recording.output], guards, recording.extended), scalar, inputs)
