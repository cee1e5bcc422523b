"""A sum of squares, f = ½‖r‖², with the Jacobian of r from the best source at hand."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from trustopt._core import (
    DENSE_LIMIT,
    EPS,
    SMALL,
    Hessian,
    Matrix,
    Vector,
    gram,
    is_finite,
    largest,
    to_dense,
)
from trustopt._core.box import Mask
from trustopt._core.state import Code, Halt, Point, round_off
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.automatic import Automatic
from trustopt._objectives.differences.first import Curvatures, Differences, Order
from trustopt._objectives.differences.second import OfValues, of_gradient
from trustopt._objectives.differences.stencils import norms
from trustopt._objectives.engine import JacobianEngine
from trustopt._objectives.engine_order import FirstThatWorks
from trustopt._objectives.foreign import as_plain
from trustopt._objectives.function import Function
from trustopt._objectives.gradients import ScalarPoint, complex_step
from trustopt._objectives.jacobians import DIFFERENCE_ERROR, GroupedDifferences, Regression
from trustopt._objectives.libraries import LibraryEngine, LibraryJacobianEngine
from trustopt._objectives.objective import Calls, Conditions, Objective
from trustopt._objectives.returns import as_matrix, as_real
from trustopt._objectives.scalar import ScalarObjective
from trustopt._objectives.small_fits import LEAST_ERROR, SmallFitHessian
from trustopt._tracer import Differentiator, Recording, Untraceable, VectorDifferentiator

LEAST_FOR_SAMPLING = 4
"""Below this n, all the second differences cost no more than a sample of them."""
NEGLIGIBLE_SHARE = 0.1
"""A term below this share of JᵀJ cannot make a saddle, and changes the distance to go by as little."""
SOLVED = 1e-7
"""A residual counts as 0 below this fraction of what a typical move of the variables adds to it."""


def _flat(r: Any) -> Any:
    """Residuals in any form as one vector, which may be traced."""
    return anp.ravel(anp.array(r) if isinstance(r, list | tuple) else r)


class ResidualPoint(Point):
    """A point of a sum of squares, with its residuals `r`."""

    r: Vector
    influence: Vector
    """The derivative of f with respect to each residual: r itself, unless there is a robust loss."""
    J: Matrix = None
    """Their Jacobian, once the gradient has been asked for."""
    curvatures: Curvatures | None = None
    """The central differences that gave it, if any did."""


class ResidualObjective(Objective[ResidualPoint]):
    """`residuals` and `jac` take x alone; `jac` may also be one of SciPy's schemes, or None.

    `pattern` says where the Jacobian can be nonzero, which makes differences cheaper.
    """

    points, most_points = 0, math.inf
    """The calls at the run's own points, without differences, and their limit: SciPy's `max_nfev`."""

    def __init__(
        self,
        residuals: Callable[[Any], Any],
        x0: Vector,
        conditions: Conditions,
        jac: Any = None,
        pattern: Matrix | None = None,
    ) -> None:
        super().__init__(x0, conditions)
        self._jac, self._m, self._is_complex = jac, 0, False
        self.has_user_jac = callable(jac)
        self._function = Function(residuals, self._read, self.ledger, self.domain)

        def traced(x: Any) -> Any:
            r = residuals(x)
            return anp.concatenate((anp.real(_flat(r)), anp.imag(_flat(r)))) if self._is_complex else r

        self._traced = traced
        self._replay = replay = VectorDifferentiator(traced, **self._recording)
        engine = None if jac or conditions.steps else FirstThatWorks(residuals, LibraryJacobianEngine, replay)
        order = (
            Order.FORWARD
            if conditions.forward_first and not conditions.steps and jac != "3-point"
            else Order.CENTRAL
        )
        self._automatic = Automatic[JacobianEngine](engine, Differences(self, order), self.ledger)
        self._of_values = OfValues(self._automatic.differences, self)
        self._small_fit = SmallFitHessian(self._jacobian_beside, self.domain)
        self._pattern = None if callable(jac) else pattern
        self._grouped = (
            None if self._pattern is None else GroupedDifferences(pattern, self.values, self.domain)
        )

    @cached_property
    def _cost(self) -> ScalarObjective:
        """The sum of squares as one function, for its exact Hessian."""
        traced = self._traced

        def cost(x: Any) -> Any:
            return anp.sum(_flat(traced(x)) ** 2) / 2

        replay = Differentiator(cost, **self._recording)
        engine = FirstThatWorks(self._function.fun, partial(LibraryEngine, of_squares=True), replay)
        objective = ScalarObjective(
            cost, self.sizes.typical, Conditions(self.ledger, self.domain), engine=engine
        )
        objective.sizes = self.sizes
        return objective

    def at(self, x: Vector) -> ResidualPoint:
        x = self.domain.project(x)
        if self.points >= self.most_points:
            raise Halt(Code.MAXFEV, "The maximum number of function evaluations is exceeded.")
        calls, r = self.ledger.nfev, self._residuals(x)
        self.points += self.ledger.nfev - calls
        return self._point(x, r)

    def _point(self, x: Vector, r: Vector) -> ResidualPoint:
        point = ResidualPoint(x, float(r.dot(r)) / 2, self)
        point.r = point.influence = r
        return point

    def values(self, points: Sequence[Vector]) -> Matrix:
        return np.array(
            [np.full(self._m, np.nan) if r is None else r for r in self._function.many(points, self.workers)]
        )

    def value_at(self, point: ResidualPoint) -> Vector:
        return point.r

    def noise_at(self, point: Point) -> float:
        """The residuals' errors enter f in step with the residuals, and squared."""
        noise, deviations = max(round_off(point.f), self.precision * point.f), self.noise.deviations
        if deviations is None or not isinstance(point, ResidualPoint):
            return noise
        level = self.noise.level(math.sqrt(2 * point.f))
        return max(
            noise,
            2 * level * float(np.linalg.norm(point.influence * deviations) / np.linalg.norm(deviations)),
            level**2 / 2,
        )

    def _gradient(self, point: ResidualPoint) -> Vector:
        point.J, point.curvatures = self._jacobian(point.x, point.r)
        is_usable = isinstance(point.J, LinearOperator) or is_finite(point.J)
        return point.J.T.dot(point.influence) if is_usable else np.full(point.x.size, np.nan)

    def jacobian(self, x: Vector, r: Vector) -> Matrix:
        return self._jacobian(x, r)[0]

    def _jacobian(self, x: Vector, r: Vector) -> tuple[Matrix, Curvatures | None]:
        if callable(self._jac):
            self._last_gradient_at = x
            J = self._jac(x.copy())
            if isinstance(J, LinearOperator):
                if J.shape != (r.size, x.size):
                    raise ValueError(f"jac must return shape {(r.size, x.size)}, but returned {J.shape}.")
                return J, None
            if self._is_complex:
                J = (
                    sparse.vstack((J.real, J.imag))
                    if sparse.issparse(J)
                    else np.concatenate((np.real(J), np.imag(J)))
                )
            return as_matrix(J, (r.size, x.size), "jac"), None
        if self._jac == "cs":
            if self._is_complex:
                raise ValueError('jac="cs" needs real residuals. Leave jac out.')
            return complex_step(self._function, x, self.sizes).T, None
        if linear := self._automatic.expand(x, r):
            try:
                if is_finite(J := linear.jacobian()):
                    return J, None
                if self.domain.touches(x) and self._automatic.is_singular_bound(
                    x, ~np.isfinite(abs(J).sum(axis=0))
                ):
                    return J, None
                self._automatic.note_patch()
            except Untraceable as error:
                self._automatic.give_up(str(error))
        if self._grouped:
            sizes = self.sizes.at(x)
            steps = self.given_steps(x) if self.given_steps else self.precision ** (1 / 3) * sizes
            return self._grouped(x, r, steps), None
        if r.size * x.size > DENSE_LIMIT**2:
            raise MemoryError(
                f"finite differences would need a dense {r.size} × {x.size} Jacobian. "
                "Pass jac_sparsity, or a jac that returns a sparse array."
            )
        rows, curvatures = self._automatic.differences.derivatives(x, r)
        return rows.T, curvatures

    def hessian(self, point: ResidualPoint) -> Hessian:
        """JᵀJ + Σrᵢ∇²rᵢ. Without autograd, only the second term is a difference."""
        point.has_finite_gradient()  # Which computes J.
        if H := self._of_small_fit(point, point.J):
            return H
        if self._automatic.engine:
            return ScalarPoint(point.x, point.f, self._cost).H
        if not self.domain.touches(point.x) and self._is_nearly_linear(point):
            J = point.J
            H = Hessian(J.shape[1], lambda v: J.T @ (J @ v), lambda: gram(J))
            H.error = max(LEAST_ERROR, self.precision)
            return H
        return self._with_second_term(point, point.J)

    def _of_small_fit(self, point: ResidualPoint, weighted: Matrix) -> Hessian | None:
        if not (callable(self._jac) or self._automatic.engine) or self.precision > EPS:
            return None
        return self._small_fit(point.x, point.J, weighted, point.influence, self.sizes.at(point.x))

    def _jacobian_beside(self, x: Vector) -> Matrix | None:
        self.ledger.check_time()
        self.ledger.njev += 1
        return self.jacobian(x, np.empty(self._m)) if callable(self._jac) else self._replay.jacobian_beside(x)

    def _with_second_term(self, point: ResidualPoint, weighted: Matrix) -> Hessian:
        """Jᵀ·weighted, plus the residuals' own second derivatives times their influence, by differences."""
        point = point.detached()
        r, J, influence = point.r, point.J, point.influence

        def pulled_back(x: Vector) -> Vector:
            self.ledger.njev += 1
            return self.jacobian(x, r if callable(self._jac) else self._residuals(x)).T @ influence

        if self.by_differences:
            S = self._of_values(point.x, r, influence, point.curvatures)
        else:
            S = of_gradient(pulled_back, point, self._jacobian_error(point) or self.precision)

        def assemble() -> Matrix:
            first = J.T @ weighted
            return (
                first @ np.eye(S.n) if isinstance(first, LinearOperator) else to_dense(first)
            ) + S.matrix()

        H = Hessian(S.n, lambda v: J.T @ (weighted @ v) + S @ v, assemble, S.structure)
        H.error = max(LEAST_ERROR, self.precision)
        return H

    def _jacobian_error(self, point: ResidualPoint) -> float:
        """Central differences keep two thirds of the digits that the residuals have."""
        if callable(self._jac) or self._jac == "cs" or self._automatic.engine:
            return 0.0
        if point.J is not None and (
            error := self._automatic.differences.jacobian_error(point.curvatures, point.J)
        ):
            return min(error, 0.1)
        noise = self.precision
        if self.noise.deviations is not None and point.J is not None:
            signal = math.sqrt(((point.J * self.sizes.typical) ** 2).sum(axis=0).mean())
            noise = max(noise, self.noise.level(float(np.linalg.norm(point.r))) / (signal or math.inf))
        return min(max(DIFFERENCE_ERROR, noise ** (2 / 3)), 0.1)

    def _is_nearly_linear(self, point: ResidualPoint) -> bool:
        """Whether Σrᵢ∇²rᵢ is small beside JᵀJ in every direction, as it is in most good fits.

        One direction stands for all: a random mixture in which each singular vector of J moves r equally.
        """
        J, n = point.J, point.x.size
        if not self.by_differences or n < LEAST_FOR_SAMPLING:
            return False
        if J.shape[0] < n:  # JᵀJ is singular, so only residuals that have vanished make the term negligible.
            return bool((np.abs(point.r) <= SOLVED * norms(J * self.sizes.at(point.x))).all())
        lengths = np.linalg.norm(J, axis=0)
        _, sigma, Vt = np.linalg.svd(J / np.where(lengths > 0, lengths, 1.0), full_matrices=False)
        if not sigma[-1] > 1e-6 * sigma[0]:
            return False
        v = (fixed_random_vector(n) / sigma) @ Vt / lengths
        t = 1e-3 / largest(v / self.sizes.typical)
        if not (self.domain.contains(point.x + t * v) and self.domain.contains(point.x - t * v)):
            return False
        bend = self.values([point.x + t * v, point.x - t * v]).sum(axis=0) - 2 * point.r
        return bool(np.abs(point.r) @ np.abs(bend) <= NEGLIGIBLE_SHARE * t * t)

    def gauss_newton_step(self, point: ResidualPoint) -> Vector | None:
        if not isinstance(point.J, np.ndarray) or point.x.size > SMALL:
            return None
        lengths = np.linalg.norm(point.J, axis=0)
        lengths[~((lengths > 0) & (lengths < np.inf)) | self.pressing(point)] = np.inf
        resolved = 100 * self.precision
        if self.by_differences:
            aligned = self._automatic.differences.jacobian_error(point.curvatures, point.J)
            resolved = max(resolved, aligned or self.precision ** (2 / 3))
        return np.linalg.lstsq(point.J / lengths, -point.r, rcond=resolved)[0] / lengths

    def hessian_calls(self) -> Calls | None:
        if self._grouped and not (self._automatic.engine or self._jac == "cs"):
            product = self._grouped.calls + 1
            return Calls(product, product * self.sizes.typical.size)
        return self._of_values.calls() if self.by_differences else None

    def align(self, point: ResidualPoint) -> bool:
        return self.by_differences and self._automatic.differences.align_with_jacobian(point.x, point.J)

    def refine(self, point: ResidualPoint) -> bool:
        return self.by_differences and self._automatic.differences.refine(point.x)

    def _improve(self, point: ResidualPoint, disagrees: bool) -> bool:
        automatic = self._automatic.engine is not None or self.by_differences
        return automatic and self._automatic.improve(point.x, point.r, disagrees)

    @property
    def source(self) -> str:
        return (
            "user" if callable(self._jac) else "complex step" if self._jac == "cs" else self._automatic.name
        )

    @property
    def by_differences(self) -> bool:
        return not (callable(self._jac) or self._jac == "cs" or self._automatic.engine or self._grouped)

    def fields(self, point: ResidualPoint, complete: bool) -> dict[str, Any]:
        g = point.g_so_far
        return {
            "cost": point.f,
            "fun": point.r,
            "jac": self.regression(point).J,
            "grad": g,
            "optimality": float(
                np.abs(np.where(self.pressing(point), 0.0, g) if self.domain.is_bounded else g).max()
            ),
        }

    def regression(self, point: ResidualPoint) -> Regression:
        J = np.full((point.r.size, point.x.size), np.nan) if point.J is None else point.J
        return Regression(J, float(point.r.dot(point.r)), self._jacobian_error(point))

    @property
    def may_be_recorded(self) -> bool:
        """Whether the first call has shown residuals in NumPy's double precision."""
        return self.precision <= EPS and not getattr(self._function.fun, "library", None)

    def first_recording(self, x: Vector) -> Recording | None:
        return self._replay.record_in_advance(x)

    def linear_parameters(self, x: Vector) -> Mask | None:
        """Those in which the recording at x is jointly affine; None if it shows none, or there is none."""
        is_recorded = np.isfinite(self._residuals(x)).all() and self.traces(x)
        return linear if is_recorded and (linear := self._replay.linear_parameters()).any() else None

    def traces(self, x: Vector, value: Any = None) -> bool:
        """Whether the residuals have exact derivatives at x. Their `value` there spares a call."""
        return (
            self._automatic.expand(x, self._residuals(x) if value is None else self._read(value)) is not None
        )

    def _residuals(self, x: Vector) -> Vector:
        r = self._function(x)
        return np.full(self._m or 1, np.nan) if r is None else r

    def _read(self, value: Any) -> Vector:
        if self._is_complex or (not self._m and np.iscomplexobj(as_plain(value))):
            self._is_complex, value = True, (np.ravel(np.real(value)), np.ravel(np.imag(value)))
        r = as_real(value, "residuals").ravel()
        if not r.size or r.size != (self._m or r.size):
            expected = f"{self._m} values at every x" if self._m else "at least one value"
            raise ValueError(f"residuals must return {expected}, but returned {r.size}.")
        if (
            not self._m
            and self._pattern is not None
            and self._pattern.shape != (r.size, self.sizes.typical.size)
        ):
            shape = r.size, self.sizes.typical.size
            raise ValueError(f"`jac_sparsity` must have shape {shape}, not {self._pattern.shape}.")
        self._m = r.size
        return r
