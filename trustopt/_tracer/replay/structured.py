"""Evaluates what is read from a tape's structure. Each part is worked out when it is first needed."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Protocol, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from trustopt._core import SMALL, Grid, Matrix, Vector, altered, is_finite
from trustopt._tracer.failures import Unrecordable, Untraceable, replaying
from trustopt._tracer.graph.elementwise import ScaledNode
from trustopt._tracer.graph.nodes import POINT, Node, Recording, Value
from trustopt._tracer.graph.scaled import as_node
from trustopt._tracer.process import collector_paused, quietly
from trustopt._tracer.replay.blocks import compiled
from trustopt._tracer.sparsity.columns import columns
from trustopt._tracer.sparsity.curvature import curvature_floor, hessian_terms
from trustopt._tracer.sparsity.entries import MAX_ENTRIES, Unstructured
from trustopt._tracer.sparsity.jacobians import MAX_TERMS_OF_RESIDUALS, Jacobians
from trustopt._tracer.sparsity.matrices import MAX_FILL, AssemblyPlan, hessian, jacobian
from trustopt._tracer.sparsity.products import Products, sampled
from trustopt._tracer.sparsity.running_sums import extended_hessian
from trustopt._tracer.sparsity.stored import Storage, StoredHessian

ROWS_PER_VARIABLE = 2
ROWS_PER_COLUMN = 20
"""A sample has at least this many rows for each variable, and for each column of the data."""
SHORTEST_STORED = 2000
"""Stored terms must have this many elements on average, since each takes NumPy calls of its own."""
PRODUCTS_PER_STORE = 12
"""About this many products share the work of storing H, if the diagonal that it spares counts as four."""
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


class StoredPlan:
    """Stores H term by term, once for each point."""

    def __init__(self, kept: Sequence[Node], storage: Storage) -> None:
        self.storage = storage
        self._plan = CompiledPlan(kept, AssemblyPlan(storage.weights, storage.store, storage.store_work))
        self.work = self._plan.work
        self._at: WeakKeyDictionary[KeepsValues, StoredHessian] = WeakKeyDictionary()

    @np.errstate(all="ignore")
    def __call__(self, point: KeepsValues) -> StoredHessian:
        if point not in self._at:
            self._at[point] = self._plan(point)
        return self._at[point]

    @property
    def product_work(self) -> float:
        """A stencil is stored at each point even if its matrix is assembled, so that adds nothing."""
        return self.storage.product_work + (0 if self.storage.is_stencil else self.work / PRODUCTS_PER_STORE)


class StencilPlan:
    """Copies a stored stencil into a CSR array."""

    def __init__(self, stored: StoredPlan, is_stored_anyway: bool) -> None:
        self._stored = stored
        self.pattern, self._places = stored.storage.pattern()
        self.work = 2 + 1.5e-3 * self._places.size + (0 if is_stored_anyway else stored.work)

    def __call__(self, point: KeepsValues) -> Matrix:
        return altered(self.pattern, data=self._stored(point).diagonals.data.take(self._places))


def extended_plan(
    recording: Recording, kept: Sequence[Node], cotangents: dict[Node, ScaledNode]
) -> CompiledPlan | None:
    """The plan for `Hessian.extended`, if the function has running sums and is otherwise sparse."""
    damping = recording.graph.input((), POINT)
    return _compiled_plan([damping, *kept], lambda: extended_hessian(recording, cotangents, damping))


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
        return _compiled_plan(kept, lambda: jacobian(Jacobians(g, x, output, MAX_TERMS_OF_RESIDUALS), output))


class StructuredHessian:
    """The Hessian as a sum of terms, and the plans that follow from those.

    Raises `Unstructured` if it is none. `tape_exceeds` says whether its products take more work than given.
    """

    def __init__(
        self,
        recording: Recording,
        kept: Sequence[Node],
        cotangents: dict[Node, ScaledNode],
        tape_exceeds: Callable[[float], bool],
    ) -> None:
        self._tape_exceeds = tape_exceeds
        self._g, self._n = recording.graph, recording.x.size
        damping = self._g.input((), POINT)
        self._kept = [damping, *kept]
        self._jacobians = _read_structure(lambda: Jacobians(recording.graph, recording.x, recording.output))
        self._terms = _read_structure(lambda: hessian_terms(self._jacobians, cotangents, damping))
        self._products = _read_structure(lambda: Products(self._jacobians, self._terms))

    @cached_property
    def _term_by_term(self) -> StoredPlan | None:
        terms = self._products.between_variables()
        if self._n <= SMALL or not terms or self._products.count() < SHORTEST_STORED * len(terms):
            return None
        try:
            return _read_structure(lambda: StoredPlan(self._kept, Storage(self._g, terms, self._n)))
        except Unstructured:
            return None

    @cached_property
    def stored(self) -> StoredPlan | None:
        """The plan that stores H term by term, if its products then cost less than the tape's."""
        if (plan := self._term_by_term) is None:
            return None
        work = plan.storage.product_work + plan.work / PRODUCTS_PER_STORE
        return plan if self._tape_exceeds(work) else None

    @cached_property
    def stencil(self) -> StoredPlan | None:
        """The plan that stores H, if all its entries lie on a few diagonals."""
        plan = self._term_by_term
        return (
            plan if plan and plan.storage.is_stencil and plan.storage.slots <= MAX_FILL * self._n**2 else None
        )

    @cached_property
    def matrix_setup_work(self) -> float | None:
        """The counted work of finding `matrix`; None if there will be none."""
        if self.stencil:
            return 250 + 0.01 * self.stencil.storage.slots
        if self._products.count() > MAX_ENTRIES:
            return None
        per_contribution = 0.08 if self._jacobians.scattered else 0.04  # Scattered ones must be sorted.
        contributions = per_contribution * self._products.sorted_count()
        return 250 + 25 * len(self._products) + contributions + 0.05 * self._n

    @cached_property
    def matrix(self) -> CompiledPlan | StencilPlan | None:
        if self.stencil:
            return StencilPlan(self.stencil, self.stored is not None)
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
    def _value(self, plan: Callable[[KeepsValues], Value] | None) -> Value:
        """The plan's result; None if there is no plan, or it fails, or its result is not finite."""
        try:
            value = plan and plan(self._point)
        except Exception:  # A product or the matrix will meet the same, and report it.
            with suppress(Unrecordable, Untraceable), replaying():
                raise
            return None
        return value if value is not None and is_finite(value) else None

    @property
    def are_stored(self) -> bool:
        return self._hessian.stored is not None

    def diagonal(self) -> Vector | None:
        if stored := self._hessian.stored:
            return self._value(lambda point: stored(point).diagonal)
        return self._value(self._hessian.diagonal)

    def grid(self) -> Grid | None:
        if (plan := self._hessian.stencil) is None:
            return None
        return Grid(plan.storage.shape, plan.storage.entries, 0.0 if self.are_stored else plan.work)

    def diagonals(self) -> sparse.dia_array | None:
        plan = self._hessian.stencil
        return plan and self._value(lambda point: plan(point).diagonals)

    def floor(self) -> Vector | None:
        return self._value(self._hessian.floor)

    def sample(self) -> Matrix | None:
        self.on_assembly()
        return self._value(self._hessian.sample)

    def sample_work(self) -> float:
        return self._hessian.sample.work if self._hessian.sample else math.inf
