"""Sets up the errors at the end of a run under general constraints.

Derivatives from differences are first tested against longer ones, as they are without constraints. That is
done as the run ends, since nothing could show later whether a constraint's data have changed.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from trustopt._constraints.interior.landing import Solution
from trustopt._constraints.problem.sources import Known
from trustopt._constraints.problem.user_program import UserProgram
from trustopt._core import SMALL, DenseMatrix, Indices, Matrix, Vector, altered, is_finite, to_dense
from trustopt._core.box import Box, Mask
from trustopt._core.state import Code, Halt, Point
from trustopt._objectives.differences.stencils import Neighbourhood
from trustopt._objectives.residuals import ResidualPoint
from trustopt._objectives.sizes import Sizes
from trustopt._result.uncertainty.covariance import Covariance
from trustopt._result.uncertainty.final_point import FinalPoint
from trustopt._result.uncertainty.inverse import InverseHessian
from trustopt._result.uncertainty.long_differences import LongDifferences
from trustopt._result.uncertainty.ripples import RippleTest
from trustopt._result.uncertainty.sources import HessianOnSurface, JacobianOfFit, MatrixSource
from trustopt._result.uncertainty.surface import Surface
from trustopt._solve.errors import covariance_of_run


@dataclass(frozen=True)
class ConstrainedErrors:
    """The errors at a `solution` of the `program`, whose variables have these typical `sizes`."""

    program: UserProgram
    solution: Solution
    sizes: Vector
    free: Mask

    def covariance(self, final: FinalPoint, point: Point, code: int, errors_now: bool) -> Covariance:
        solution, is_fit = self.solution, isinstance(point, ResidualPoint)
        if not (solution.active.any() or solution.is_on_a_kink):
            return covariance_of_run(final, point, self.free, code, errors_now and is_fit)
        may_test = code == Code.CONVERGED and not solution.is_on_a_kink
        sizes = np.maximum(self.sizes, solution.sample.magnitudes)
        surface = Surface(self._normals(may_test), sizes, self.program.equalities)
        W = self._without_ripples(surface) if may_test and not is_fit else solution.W
        plain = covariance_of_run(final, point, self.free, code, errors_now and is_fit)
        source: MatrixSource = HessianOnSurface(W, self.program.hessian_error, surface)
        if isinstance(plain.inverse.source, JacobianOfFit) and not solution.is_on_a_kink:
            source = altered(plain.inverse.source, surface=surface)
        # A variable that inequalities hold is not free. In a large problem, the search for them waits.
        held = surface.held_by_inequalities(self.free) if self.free.size <= SMALL else np.False_
        return replace(plain, inverse=InverseHessian(self.free & ~held, source))

    @property
    def _has_black_box_constraints(self) -> bool:
        return any(source.known is Known.VALUES for source in self.program.constraints)

    def _normals(self, may_test: bool) -> Matrix:
        """The gradients of the active constraints."""
        nearby, rows = self.solution.nearby, np.flatnonzero(self.solution.active)
        if not nearby.has_derivatives:
            return np.full((1, self.free.size), np.nan)
        normals = nearby.A[rows]
        if not (may_test and self._has_black_box_constraints and isinstance(normals, np.ndarray)):
            return normals
        active = _ActiveRows(self.program, rows, self.program.box, Sizes(self.sizes))
        try:
            found = LongDifferences(active, nearby.x, nearby.c[rows], normals, self.free).corrected()
        except Halt:  # The limits leave no calls for the test, so the errors are unknown.
            return normals * np.nan
        return found.J if found else normals

    def _without_ripples(self, surface: Surface) -> Matrix | None:
        """The Hessian of the Lagrangian. None if the limits leave no calls for its test."""
        sample, y, W = self.solution.sample, self.solution.y, self.solution.W
        by_differences = self.program.f.known is Known.VALUES or self._has_black_box_constraints
        if W is None or not by_differences or self.free.size > SMALL:
            return W
        basis = surface.basis(self.free)
        if not (basis.size and is_finite(basis)):
            return W
        Z = np.zeros((self.free.size, basis.shape[1]))
        Z[self.free] = basis

        def rise(s: Vector) -> float:
            if not self.program.box.contains(x := sample.x + Z @ s):
                return np.nan
            try:
                there = self.program.at(x)
            except (ArithmeticError, ValueError):
                return np.nan
            return there.f - sample.f - float(y @ (there.c - sample.c))

        relative = Z / surface.sizes[:, None]
        sizes, noise = 1 / np.abs(relative).max(axis=0), self.program.noise[0]
        try:
            reduced = RippleTest(rise, Z.T @ to_dense(W) @ Z, sizes, noise).remeasured()
        except Halt:
            return None
        if reduced is None:
            return W
        onto_basis = np.linalg.pinv(relative) / surface.sizes
        return onto_basis.T @ reduced @ onto_basis


@dataclass(frozen=True)
class _ActiveRows:
    """Some rows of the constraints, as a function whose differences can be taken."""

    program: UserProgram
    rows: Indices
    domain: Box
    sizes: Sizes

    def values(self, points: Sequence[Vector]) -> DenseMatrix:
        """f is called too, since it may share a simulation with the constraints."""
        values = np.full((len(points), self.rows.size), np.nan)
        for k, x in enumerate(points):
            with suppress(ArithmeticError, ValueError):
                values[k] = self.program.at(x).c[self.rows]
        return values

    def jacobian_with_steps(self, x: Vector, r: Vector, steps: Vector) -> Matrix:
        return Neighbourhood(self.values, self.domain, x, r).central(np.arange(x.size), steps).slopes.T
