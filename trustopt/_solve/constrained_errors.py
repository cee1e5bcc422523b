"""Sets up the errors at the end of a run under general constraints.

Derivatives from differences are first tested against longer ones, as they are without constraints. That is
done as the run ends, since nothing could show later whether a constraint's data have changed.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from trustopt._constraints.interior.landing import MOST_ERROR_IN_W, Solution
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
from trustopt._result.uncertainty.refits import IsEnough, Refit, RefitResult
from trustopt._result.uncertainty.ripples import RippleTest
from trustopt._result.uncertainty.sources import HessianOnSurface, JacobianOfFit, MatrixSource
from trustopt._result.uncertainty.surface import Surface
from trustopt._solve.errors import covariance_of_run

DEVIATIONS, REPEATS = 10.0, 5
"""A noisy constraint may differ by so many times its scatter, which takes so many calls to measure."""
SAME_ROW = 1e-6
"""As a share of a row's terms. A solver within the row may change it so much from one call to the next."""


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
        error = max(self.program.hessian_error, solution.W_error)
        source: MatrixSource = HessianOnSurface(self._without_cancelled(W, sizes), error, surface)
        if isinstance(plain.inverse.source, JacobianOfFit) and not solution.is_on_a_kink:
            source = altered(plain.inverse.source, surface=surface)
        # A variable that inequalities hold is not free. In a large problem, the search for them waits.
        held = surface.held_by_inequalities(self.free) if self.free.size <= SMALL else np.False_
        return replace(plain, inverse=InverseHessian(self.free & ~held, source))

    def guarded(self, refit: Refit) -> Refit:
        """The same refit, which first makes sure that the constraints are still those of the run."""

        def checked(start: Vector, box: Box, is_enough: IsEnough) -> RefitResult:
            with np.errstate(all="ignore"):
                if self._constraints_have_changed():
                    raise ValueError(
                        "A constraint has changed since the run: it no longer returns the values that it "
                        "did. Ask for intervals before its data change, or give each run its own copy."
                    )
            return refit(start, box, is_enough)

        return checked

    def _constraints_have_changed(self) -> bool:
        then, nearby = self.solution.sample, self.solution.nearby
        allowed = DEVIATIONS * nearby.c_noise if nearby.has_derivatives else 0.0
        gaps = np.abs(self.program.rows_at(then.x.copy()) - then.c)
        if not (gaps > allowed).any():
            return False
        scatter = np.std([self.program.rows_at(then.x.copy()) for _ in range(REPEATS)], axis=0)
        return bool(
            (gaps > allowed + DEVIATIONS * scatter + SAME_ROW * nearby.abs_A @ nearby.magnitudes).any()
        )

    def _without_cancelled(self, W: Matrix | None, sizes: Vector) -> Matrix | None:
        """Where the curvature of f cancels that of a row, what is left is the error in the multiplier."""
        if not (isinstance(W, np.ndarray) and self.solution.W_error):
            return W
        error = max(self.solution.W_error, min(self.program.hessian_error, MOST_ERROR_IN_W))
        roots = np.sqrt(np.abs(self.solution.nearby.g) / sizes)
        is_idle = np.abs(W.diagonal()) <= error * roots**2
        return np.where(np.outer(is_idle, is_idle) & (np.abs(W) <= error * np.outer(roots, roots)), 0.0, W)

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
