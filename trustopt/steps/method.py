"""What all step solvers share: the subproblem in the region's norm, the counts, and the answer to NaN."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.linalg.blas import dasum

from trustopt._core import Exit, Hessian, Quadratic, Step, StepWithin, Vector
from trustopt._linalg.factorization import Factor, Factorizer, Pencil
from trustopt._linalg.metrics import with_entries
from trustopt._linalg.secular import line_minimum
from trustopt._linalg.space import Breakdown, Space, finite
from trustopt.steps.inputs import as_count

SMALLEST_RTOL = 1e-40
"""A tolerance of 0 is raised to this, so that an iteration ends before its residual underflows."""
TIE_WITH_CAUCHY = 1e-10
"""A step is replaced by the Cauchy point only if that gains more by this fraction, which is not rounding."""


class Subproblem(Space):
    """Holds one model for a step solver, and counts the products and factorizations spent on it.

    It is a `Space`, so a method is written as for the Euclidean norm and works in any other. `g` is a dual of
    that space. A `factored` subproblem has the entries of H and M too.
    """

    def __init__(self, model: Quadratic, factored: bool = False) -> None:
        self.model, self.rtol = model, max(model.rtol, SMALLEST_RTOL)
        self.products_before, self.factorizations = model.H.products, 0
        if factored:
            self.matrix, self.full_metric = model.H.assemble(), with_entries(model.metric, model.H.n)
            super().__init__(Hessian.of(self.matrix), self.full_metric)
        else:
            super().__init__(model.H, model.metric)
        self.g = self.inward(model.g)

    def restart_counts(self) -> None:
        """Count from 0 again, so that each step reports only the work that its own radius added."""
        self.products_before, self.factorizations = self.model.H.products, 0

    @cached_property
    def steepest(self) -> tuple[Vector, float]:
        """The unit direction of steepest descent, and ‖g‖ in the M⁻¹-norm."""
        uphill = self.lift(self.g)
        slope = finite(self.norm(uphill))
        return uphill / -(slope or 1.0), slope

    @cached_property
    def steepest_curvature(self) -> float:
        """dᵀHd for the unit direction d of steepest descent."""
        direction, slope = self.steepest
        return finite(self.pair(direction, self.product(direction))) if slope else 0.0

    def cauchy(self, radius: float) -> tuple[float, float]:
        """The length and the decrease of the best step along steepest descent."""
        slope, curvature = self.steepest[1], self.steepest_curvature
        length = line_minimum(-slope, curvature, radius) if slope else 0.0
        return length, (slope - 0.5 * curvature * length) * length

    def cauchy_step(self, radius: float, exit: Exit | None = None, iterations: int = 1) -> Step:
        """The Cauchy point as a `Step`."""
        length, decrease = self.cauchy(radius)
        if exit is None:
            on_boundary = Exit.BOUNDARY if self.steepest_curvature > 0 else Exit.NEGATIVE_CURVATURE
            exit = Exit.INTERIOR if length < radius else on_boundary
        return self.step(length * self.steepest[0], decrease, exit, iterations=iterations)

    @cached_property
    def pencil(self) -> Pencil:
        """The matrices H + shift·M, ready to be factored. Raises `Breakdown` if H is not finite."""
        entries = self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.data
        if entries.size:
            finite(dasum(entries.ravel()))
        return Factorizer.of(self.model).pencil(self.matrix, self.full_metric)

    def factor(self, shift: float) -> Factor | None:
        """The factors of H + shift·M, whose `solve` takes a dual; None unless it is positive definite."""
        self.factorizations += 1
        factor = self.pencil.factor(finite(shift))
        return factor and Factor(self.solver(factor.solve))

    def step(
        self, s: Vector, decrease: float, exit: Exit, multiplier: float | None = None, iterations: int = 0
    ) -> Step:
        """Make the `Step` for s: in the caller's variables, with its norm and the counts."""
        norm, products = finite(self.norm(s)), self.model.H.products - self.products_before
        return Step(
            self.outward(s),
            finite(decrease),
            norm,
            exit,
            multiplier,
            iterations,
            products,
            self.factorizations,
        )

    def measured_step(self, s: Vector, radius: float, exit: Exit, multiplier: float, iterations: int) -> Step:
        """Make the `Step` for s, with a product for its decrease. The Cauchy point wins if it is better."""
        decrease = -self.pair(s, self.g) - 0.5 * self.pair(s, self.product(s))
        if self.cauchy(radius)[1] > decrease + TIE_WITH_CAUCHY * abs(decrease):
            return self.cauchy_step(radius, exit if exit is Exit.LIMIT else None, iterations)
        return self.step(s, decrease, exit, multiplier, iterations)

    def step_without_hessian(self, radius: float) -> Step:
        """Steepest descent on the linear model, for when H cannot be used; no step if that fails too."""
        try:
            direction, slope = self.steepest
            return self.step(finite(radius) * direction, radius * slope, Exit.BREAKDOWN)
        except Breakdown:
            return self.step(self.zero(), 0.0, Exit.BREAKDOWN)


@dataclass(frozen=True)
class Method:
    """The base of our step solvers. A subclass has its settings as fields, and gives `name` and `prepare`.

    This class adds what they all need: the counts, a radius of 0, and a step to take where H is not finite.
    """

    name: ClassVar[str]
    factored: ClassVar[bool] = False
    """Whether the method needs H's entries."""

    def __post_init__(self) -> None:
        if (maxiter := getattr(self, "maxiter", None)) is not None:
            object.__setattr__(self, "maxiter", as_count(maxiter, "maxiter"))

    def prepare(self, problem: Subproblem) -> StepWithin:
        """Do the work that every radius shares. This and its result may raise `Breakdown`."""
        raise NotImplementedError

    def __call__(self, model: Quadratic) -> StepWithin:
        problem: Subproblem | None = None
        within: StepWithin | None = None

        def step_within(radius: float) -> Step:
            nonlocal problem, within
            if problem is None:
                problem = Subproblem(model, self.factored)
            else:
                problem.restart_counts()
            if radius <= 0:
                return problem.step(problem.zero(), 0.0, Exit.BOUNDARY)
            try:
                within = within or self.prepare(problem)
                return within(float(radius))
            except Breakdown:
                return problem.step_without_hessian(float(radius))

        return step_within
