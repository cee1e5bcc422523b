"""Evaluates what is read from a tape's structure. Each part is worked out when it is first needed."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from trustopt._core import SMALL, Matrix, Vector, is_finite
from trustopt._tracer.failures import Unrecordable, Untraceable, replaying
from trustopt._tracer.graph.elementwise import ScaledNode
from trustopt._tracer.graph.nodes import POINT, Node, Recording, Value
from trustopt._tracer.graph.scaled import as_node
from trustopt._tracer.process import collector_paused, quietly
from trustopt._tracer.replay.blocks import compiled
from trustopt._tracer.sparsity.columns import columns
from trustopt._tracer.sparsity.curvature import curvature_floor, hessian_terms
from trustopt._tracer.sparsity.entries import MAX_ENTRIES, Unstructured
from trustopt._tracer.sparsity.jacobians import Jacobians
from trustopt._tracer.sparsity.matrices import AssemblyPlan, hessian, jacobian
from trustopt._tracer.sparsity.products import Products, sampled

ROWS_PER_VARIABLE = 2
ROWS_PER_COLUMN = 20
"""A sample has at least this many rows for each variable, and for each column of the data."""
T = TypeVar("T")


@quietly
@collector_paused
def _read_structure(build: Callable[[], T]) -> T:
    """Runs `build`. An error in it becomes `Unstructured`, which leaves the work to products."""
    try:
        with replaying(), np.errstate(all="ignore"):
            return build()
    except Unrecordable as failure:
        raise Unstructured from failure


class KeepsValues(Protocol):
    """A point of an array tape, which is the only kind of tape that has a structure to read."""

    kept: list[Value]
    damping: float
    """The fraction of the downward curvature that is left out."""


class CompiledPlan:
    """Computes a matrix or a vector from the values that a point has kept, at the counted `work`.

    The first of the `kept` nodes is the damping of `hessian_terms`.
    """

    def __init__(self, kept: Sequence[Node], blueprint: AssemblyPlan) -> None:
        self._program, self._finish = compiled(kept, blueprint.nodes), blueprint.finish
        self.work, self.pattern = blueprint.work + self._program.work(), blueprint.pattern

    @quietly
    def __call__(self, point: KeepsValues) -> Value:
        return self._finish(*self._program(np.float64(point.damping), *point.kept))


def _compiled_plan(kept: Sequence[Node], make_plan: Callable[[], AssemblyPlan]) -> CompiledPlan | None:
    """Makes a plan and compiles it.

    None if the tape has no such structure, or the plan takes too much memory.
    """
    try:
        return _read_structure(lambda: CompiledPlan(kept, make_plan()))
    except Unstructured:
        return None


class StructuredJacobian:
    """The Jacobian, written out column by column, or else read from the linear maps of the tape.

    A `small` one is not worth reading from the maps.
    """

    def __init__(self, recording: Recording, kept: Sequence[Node], small: bool) -> None:
        self._recording, self._kept, self._small = recording, kept, small

    @cached_property
    def matrix(self) -> CompiledPlan | None:
        g, x, output = self._recording.graph.branch(), self._recording.x, self._recording.output
        if not output.active:
            return None
        kept = [g.input((), POINT), *self._kept]
        by_columns = _compiled_plan(kept, lambda: columns(g, x, output)) if x.size <= SMALL else None
        if by_columns or self._small:
            return by_columns
        return _compiled_plan(kept, lambda: jacobian(Jacobians(g, x, output), output))


class StructuredHessian:
    """The Hessian as a sum of terms, and the plans that follow from those.

    Raises `Unstructured` if it is none.
    """

    def __init__(
        self, recording: Recording, kept: Sequence[Node], cotangents: dict[Node, ScaledNode]
    ) -> None:
        self._g, self._n = recording.graph, recording.x.size
        damping = self._g.input((), POINT)
        self._kept = [damping, *kept]
        self._jacobians = _read_structure(lambda: Jacobians(recording.graph, recording.x, recording.output))
        self._terms = _read_structure(lambda: hessian_terms(self._jacobians, cotangents, damping))
        self._products = _read_structure(lambda: Products(self._jacobians, self._terms))

    @cached_property
    def matrix_setup_work(self) -> float | None:
        """The counted work of finding `matrix`; None if there will be none."""
        if self._products.count() > MAX_ENTRIES:
            return None
        per_contribution = 0.08 if self._jacobians.scattered else 0.04  # Scattered ones must be sorted.
        contributions = per_contribution * self._products.sorted_count()
        return 250 + 25 * len(self._products) + contributions + 0.05 * self._n

    @cached_property
    def matrix(self) -> CompiledPlan | None:
        if self.matrix_setup_work is None:
            return None
        return _compiled_plan(self._kept, lambda: self._whole(self._products))

    def _whole(self, products: Products) -> AssemblyPlan:
        return hessian(self._g, products.entries(), products.blocks(), self._n)

    @cached_property
    def diagonal(self) -> CompiledPlan | None:
        return _compiled_plan(self._kept, lambda: AssemblyPlan([self._products.diagonal()], np.copy, 1.0))

    @cached_property
    def sample(self) -> CompiledPlan | None:
        """The plan for an estimate of H from some rows of dense data.

        None unless those are at most half of the rows.
        """
        length, width = self._products.largest_data()
        count = max(ROWS_PER_VARIABLE * self._n, ROWS_PER_COLUMN * width)
        if not 0 < 2 * count <= length or self.matrix_setup_work is None:
            return None
        terms = sampled(self._jacobians, self._terms, length, count)
        return _compiled_plan(self._kept, lambda: self._whole(Products(self._jacobians, terms)))

    @cached_property
    def floor(self) -> CompiledPlan | None:
        """The plan for a diagonal lower bound on H."""
        terms, n = self._terms, self._n
        weights = [as_node(self._g, term.weight) for term in terms]
        return _compiled_plan(
            self._kept, lambda: AssemblyPlan(weights, lambda *w: curvature_floor(terms, w, n), 0.0)
        )


class TermsAt:
    """A structured Hessian at one point. `_core.Terms` describes its methods."""

    def __init__(self, hessian: StructuredHessian, point: KeepsValues) -> None:
        self._hessian, self._point = hessian, point
        self.on_assembly: Callable[[], None] = lambda: None
        """Called for each whole matrix, for whoever counts those."""

    @np.errstate(all="ignore")
    def _value(self, plan: CompiledPlan | None) -> Value:
        """The plan's result; None if there is no plan, or it fails, or its result is not finite."""
        try:
            value = plan and plan(self._point)
        except Exception:  # A product or the matrix will meet the same, and report it.
            with suppress(Unrecordable, Untraceable), replaying():
                raise
            return None
        return value if value is not None and is_finite(value) else None

    def diagonal(self) -> Vector | None:
        return self._value(self._hessian.diagonal)

    def floor(self) -> Vector | None:
        return self._value(self._hessian.floor)

    def sample(self) -> Matrix | None:
        self.on_assembly()
        return self._value(self._hessian.sample)

    def sample_work(self) -> float:
        return self._hessian.sample.work if self._hessian.sample else math.inf
