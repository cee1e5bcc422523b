"""A sum of squares, f = ½‖r‖², with the derivatives of the residuals r from the best source at hand."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from trustopt._core import SMALL, DenseMatrix, Hessian, Matrix, Vector, gram, is_finite
from trustopt._core.box import Mask
from trustopt._core.state import Code, Halt, Point, round_off
from trustopt._objectives.differences.nearly_linear import is_nearly_linear
from trustopt._objectives.differences.second import SecondDifferences, of_gradient
from trustopt._objectives.differences.stencils import Neighbourhood
from trustopt._objectives.fit_hessian import fit_hessian
from trustopt._objectives.foreign import as_plain
from trustopt._objectives.function import Function, UserCallable
from trustopt._objectives.jacobians import DIFFERENCE_ERROR, Jacobian, Regression
from trustopt._objectives.libraries import LibraryJacobianEngine
from trustopt._objectives.objective import Calls, Conditions, Objective
from trustopt._objectives.returns import as_matrix, as_real
from trustopt._objectives.solver_errors import SolverErrors
from trustopt._objectives.sources.engine import EngineOf, Linearization
from trustopt._objectives.sources.engine_choice import FirstThatWorks
from trustopt._objectives.sources.first_difference import first_difference
from trustopt._objectives.sources.hessians import EngineHessians
from trustopt._objectives.sources.ladder import Ladder
from trustopt._objectives.sources.source import Accuracy, SourcePoint
from trustopt._tracer import Recording, Untraceable, VectorDifferentiator

INEXACT_HESSIAN_ERROR = 1e-10
"""The relative error of a Hessian whose second term is a difference, or is left out as negligible."""
FORWARD_DIFFERENCE_ERROR = 1e-7
"""The relative error of a Jacobian by forward differences."""
MOST_JACOBIAN_ERROR = 0.1
"""However much noise there is, a Jacobian by differences is taken to have one correct digit."""


class ResidualPoint(SourcePoint[Vector, Linearization]):
    """A point of a sum of squares."""

    r: Vector
    """The residuals."""
    J: Jacobian
    """Their Jacobian, once the gradient has been asked for, as it has at every point of a model."""
    influence: Vector
    """The derivative of f with respect to each residual: r itself, unless there is a robust loss."""


class ResidualObjective(Objective[ResidualPoint]):
    """`residuals` and `jac` take x alone. `jac` may also be one of SciPy's schemes, or None.

    `pattern` says where the Jacobian can be nonzero, which makes differences cheaper. It is asked after the
    first call of the residuals, which shows those that are masked. `engine` replaces the tracer.
    """

    points = 0
    """The calls at the run's own points, without those for differences. SciPy's `nfev` counts these."""
    most_points = math.inf
    """Their limit: SciPy's `max_nfev`."""

    def __init__(
        self,
        residuals: UserCallable,
        x0: Vector,
        conditions: Conditions,
        jac: UserCallable | str | None = None,
        pattern: Callable[[], Matrix] | None = None,
        engine: EngineOf[Vector, Linearization] | None = None,
    ) -> None:
        super().__init__(x0, conditions)
        self.has_user_jac = callable(jac)
        self._jac = jac
        self._given_pattern = None if callable(jac) else pattern
        self._m = 0
        """The number of residuals, after the first call. A complex one counts twice."""
        self._is_complex = False
        self._function: Function[Vector] = Function(residuals, self._read, self.ledger, self.domain)

        def real_residuals(x: Any) -> Any:
            r = residuals(x)
            return _real_and_imaginary_parts(r) if self._is_complex else r

        self._replay = VectorDifferentiator(real_residuals, **self._replay_keywords())
        self._function.call, self._function.undo = self._replay.call, self._replay.undo
        self._engine: FirstThatWorks[Vector, Linearization] = FirstThatWorks(
            self, residuals, LibraryJacobianEngine, self._replay
        )
        given = partial(self._user_jacobian, jac) if callable(jac) else jac
        self._ladder = ladder = Ladder(
            self, residuals, given, engine or self._engine, self._pattern if pattern else None
        )
        self._source = ladder.top
        self._second_differences = SecondDifferences(ladder.differences, self) if ladder.differences else None
        # S often has entries such as 0·∞ where J has none, and the user could do nothing about a warning.
        self._engine_hessians = EngineHessians(self.ledger, not_finite=None)
        self._latest: tuple[Vector, Linearization | None] | None = None
        """The x of the latest Jacobian, and the engine's derivatives there. Points do not keep those, since
        they hold every intermediate array of the residuals."""

    # Values

    def at(self, x: Vector) -> ResidualPoint:
        x = self.domain.project(x)
        if self.points >= self.most_points:
            raise Halt(Code.MAXFEV, "The maximum number of function evaluations is exceeded.")
        calls_before = self.ledger.nfev
        r = self._residuals(x)
        self.points += self.ledger.nfev - calls_before
        return self._point(x, r)

    def _point(self, x: Vector, r: Vector) -> ResidualPoint:
        point = ResidualPoint(x, float(r.dot(r)) / 2, self)
        point.value = point.r = point.influence = r
        return point

    def values(self, points: Sequence[Vector]) -> DenseMatrix:
        rows = self._function.many(points, self.workers)
        return np.array([np.full(self._m, np.nan) if r is None else r for r in rows])

    def noise_at(self, point: Point) -> float:
        """An error e in the residuals changes f by rᵀe + ½‖e‖²."""
        known = max(round_off(point.f), self.precision * point.f, self.solver_errors_at(point).noise)
        deviations = self.noise.deviations
        if deviations is None or not isinstance(point, ResidualPoint):
            return known
        level = self.noise.level(math.sqrt(2 * point.f))
        typical_influence = float(np.linalg.norm(point.influence * deviations) / np.linalg.norm(deviations))
        return max(known, 2 * level * typical_influence, level**2 / 2)

    def _residuals(self, x: Vector) -> Vector:
        r = self._function(x)
        return np.full(self._m or 1, np.nan) if r is None else r

    def _read(self, value: Any) -> Vector:
        """What the user's function has returned, as a checked, real vector."""
        is_first_call = not self._m
        if is_first_call and np.iscomplexobj(as_plain(value)):
            if self._jac == "cs":
                raise ValueError('jac="cs" needs real residuals. Leave jac out.')
            self._is_complex = True
        if self._is_complex:
            value = np.ravel(np.real(value)), np.ravel(np.imag(value))
        r = as_real(value, "residuals").ravel()
        if not r.size or r.size != (self._m or r.size):
            expected = "at least one value" if is_first_call else f"{self._m} values at every x"
            raise ValueError(f"residuals must return {expected}, but returned {r.size}.")
        shape = r.size, self.sizes.typical.size
        if is_first_call and self._given_pattern and self._pattern().shape != shape:
            given = self._given_pattern().shape
            shape = r.size // 2 if self._is_complex else r.size, shape[1]
            raise ValueError(
                f"`jac_sparsity` must have shape {shape}, not {given}: a row for each residual, "
                "and a column for each variable. The rows of masked residuals may be there as well."
            )
        self._m = r.size
        return r

    def _pattern(self) -> Matrix:
        """The given pattern. That of complex residuals serves for their real and their imaginary parts."""
        assert self._given_pattern is not None
        given = self._given_pattern()
        return sparse.vstack([sparse.csr_array(given)] * 2) if self._is_complex else given

    # First derivatives

    def _gradient(self, point: ResidualPoint) -> Vector:
        J = point.J = self._jacobian_at(point)
        if self.accuracy is Accuracy.EXACT and (samples := self._replay.solver_errors(point.x)) is not None:
            point.solver_errors = SolverErrors.of_residuals(samples, point.influence)
        is_usable = isinstance(J, LinearOperator) or is_finite(J)
        return J.T.dot(point.influence) if is_usable else np.full(point.x.size, np.nan)

    def jacobian(self, x: Vector, r: Vector) -> Jacobian:
        """The Jacobian at any x, where the residuals are r."""
        point = ResidualPoint(x, math.nan, self)
        point.value = r
        return self._jacobian_at(point)

    def jacobian_with_steps(self, x: Vector, r: Vector, steps: Vector) -> Matrix:
        """The Jacobian by central differences with just these steps. The run learns nothing from it."""
        if self._ladder.groups:
            return self._ladder.groups.with_steps(x, r, steps)
        return Neighbourhood(self.values, self.domain, x, r).central(np.arange(x.size), steps).slopes.T

    def _jacobian_at(self, point: ResidualPoint) -> Jacobian:
        self._latest = None
        J = self._source.jacobian(point)
        self._latest, point.exact = (point.x, point.exact), None
        return J

    def _user_jacobian(self, jac: UserCallable, point: ResidualPoint) -> Jacobian:
        self._last_gradient_at = point.x
        J, shape = jac(point.x.copy()), (point.value.size, point.x.size)
        if isinstance(J, LinearOperator):
            if J.shape != shape:
                raise ValueError(f"jac must return shape {shape}, but returned {J.shape}.")
            return J
        if self._is_complex and sparse.issparse(J):
            J = sparse.vstack((J.real, J.imag))
        elif self._is_complex:
            J = np.concatenate((np.real(J), np.imag(J)))
        return as_matrix(J, shape, "jac")

    def _jacobian_error(self, point: ResidualPoint) -> float:
        """The relative error of `point.J`. Central differences keep two thirds of the residuals' digits."""
        if self.accuracy is Accuracy.EXACT:
            if not (point.solver_errors.bias and isinstance(point.J, np.ndarray)):
                return 0.0
            return point.solver_errors.of_jacobian(point.J * self.sizes.at(point.x))
        if error := self._aligned_error(point):
            return min(error, MOST_JACOBIAN_ERROR)
        relative_noise = self.precision
        if self.noise.deviations is not None and point.J is not None:
            typical_change = math.sqrt(((point.J * self.sizes.typical) ** 2).sum(axis=0).mean())
            noise = self.noise.level(float(np.linalg.norm(point.r)))
            relative_noise = max(relative_noise, noise / (typical_change or math.inf))
        # A run that a limit has cut short may end on forward differences, which leave no `curvatures`.
        is_forward = (
            self.by_differences and point.curvatures is None and self.accuracy is not Accuracy.EXTRAPOLATED
        )
        least = FORWARD_DIFFERENCE_ERROR if is_forward else DIFFERENCE_ERROR
        return min(max(least, relative_noise ** (2 / 3)), MOST_JACOBIAN_ERROR)

    def _aligned_error(self, point: ResidualPoint) -> float | None:
        """The error of J's small singular values, if differences were taken along its singular vectors."""
        if self._ladder.differences is None or not isinstance(point.J, np.ndarray):
            return None
        return self._ladder.differences.jacobian_error(point.curvatures, point.J)

    @property
    def recording(self) -> Recording | None:
        """The recording from which the derivatives come, if they come from one."""
        return self._replay.recording

    def traces(self, x: Vector, value: object = None) -> bool:
        """Whether the residuals have exact derivatives at x. Giving their `value` there spares a call."""
        r = self._residuals(x) if value is None else self._read(value)
        return self._source.exact_at(x, r) is not None

    def linear_parameters(self, x: Vector) -> Mask | None:
        """The parameters in which the recording at x is jointly affine. None if there are none."""
        if not (np.isfinite(self._residuals(x)).all() and self.traces(x)):
            return None
        linear = self._replay.linear_parameters()
        return linear if linear.any() else None

    def take_first_value(self, x: Vector, value: object) -> None:
        """Take in the call that the solver for small fits has made at the start."""
        self._function.take_first_value(x, value)

    def count_earlier_points(self, count: int) -> None:
        """Count the calls that it has made in all, before this objective makes any at a point."""
        self.ledger.nfev, self.points = self.ledger.nfev + count - self.points, count

    def record_where_differences_begin(self) -> None:
        """Make the first recording next to the start, so that one which gives up is no wasted call."""

        def take(x: Vector, value: object) -> None:
            # A recording gives masked residuals whole, and complex ones already split.
            if type(value) is np.ndarray and value.size == self._m and not self._is_complex:
                self._function.take_difference_value(x, value)

        if self._ladder.differences:
            self._replay.first_difference = first_difference(self, take)

    def first_recording(self, x: Vector) -> Recording | None:
        """Record the residuals at or next to x. A run that follows uses this recording, if it holds at x."""
        self.record_where_differences_begin()
        return self._engine.record_in_advance(x)

    def gauss_newton_step(self, point: ResidualPoint) -> Vector | None:
        if not isinstance(point.J, np.ndarray) or point.x.size > SMALL:
            return None
        # The columns are scaled to length 1. An infinite length keeps a variable out of the step.
        lengths = np.linalg.norm(point.J, axis=0)
        is_usable = (lengths > 0) & (lengths < np.inf) & ~self.pressing(point)
        lengths[~is_usable] = np.inf
        least_singular_value = 100 * self.precision
        if self.by_differences:
            error = self._aligned_error(point) or self.precision ** (2 / 3)
            least_singular_value = max(least_singular_value, error)
        return np.linalg.lstsq(point.J / lengths, -point.r, rcond=least_singular_value)[0] / lengths

    # Second derivatives

    def hessian(self, point: ResidualPoint) -> Hessian:
        """JᵀJ + S, where S = Σrᵢ∇²rᵢ. Without an engine, S is a difference, or is found negligible."""
        point = point.detached()  # This computes the gradient, and with it J.
        J = point.J
        if self.by_differences and isinstance(J, np.ndarray) and is_nearly_linear(self, point.x, point.r, J):
            H = Hessian(J.shape[1], lambda v: J.T @ (J @ v), lambda: gram(J))
            H.error = max(INEXACT_HESSIAN_ERROR, self.precision)
        else:
            H = self._hessian_with(point, J)
        if point.curvatures and isinstance(J, np.ndarray):
            H.error = max(H.error, point.curvatures.curvature_error(J, point.r))
        return H

    def _hessian_with(self, point: ResidualPoint, WJ: Jacobian) -> Hessian:
        """JᵀWJ + Σwᵢ∇²rᵢ, where w is the point's `influence`."""
        by_differences = partial(self._curvature_by_differences, point)
        exact = self._exact_curvature(point.x, point.r, point.influence, by_differences)
        H = fit_hessian(point.J, WJ, exact or by_differences())
        if exact is None:
            H.error = max(INEXACT_HESSIAN_ERROR, self.precision)
        return H

    def curvature(self, x: Vector, r: Vector, w: Vector) -> Hessian | None:
        """Σwᵢ∇²rᵢ, the Hessian of wᵀr, at an x where the residuals are r. None if no engine can give it.

        It is lazy: its `structure` gives the cost and the pattern before anything is assembled.
        """

        def by_differences() -> Hessian:
            point = self._point(x, r)
            point.influence = w
            return self._curvature_by_differences(point.detached())

        return self._exact_curvature(x, r, w, by_differences)

    def _exact_curvature(
        self, x: Vector, r: Vector, w: Vector, by_differences: Callable[[], Hessian]
    ) -> Hessian | None:
        """`by_differences` stands in if the engine's answer later proves not to be finite."""
        if self.accuracy is not Accuracy.EXACT or self._engine_hessians.why_missing:
            return None
        if self._latest and np.array_equal(self._latest[0], x):
            linearization = self._latest[1]
        else:
            linearization = self._source.exact_at(x, r)
        if linearization is None:
            return None
        try:
            return self._engine_hessians(linearization.curvature(w), by_differences)
        except Untraceable as error:
            self._engine_hessians.give_up(error)
            return None

    def _curvature_by_differences(self, point: ResidualPoint) -> Hessian:
        """Σwᵢ∇²rᵢ for the point's `influence` w: a difference of Jᵀw, or a second difference of wᵀr."""
        r, w = point.r, point.influence
        if self.by_differences and self._second_differences:
            return self._second_differences(point.x, r, w, point.curvatures)

        def weighted_gradient(x: Vector) -> Vector:
            if not self.domain.allows(x):
                return np.full(x.size, np.nan)
            self.ledger.njev += 1
            # The user's `jac` needs no call of the residuals: only their number matters.
            return self.jacobian(x, r if self.has_user_jac else self._residuals(x)).T @ w

        return of_gradient(weighted_gradient, point, self._jacobian_error(point) or self.precision)

    def hessian_calls(self) -> Calls | None:
        if self.accuracy is Accuracy.EXACT:
            return None
        if self._second_differences:
            return self._second_differences.calls()
        assert self._ladder.groups is not None
        product = self._ladder.groups.calls + 1
        return Calls(product, product * self.sizes.typical.size)

    # The end of a run

    def fields(self, point: ResidualPoint, complete: bool) -> dict[str, object]:
        g = point.g_so_far
        free = np.where(self.pressing(point), 0.0, g) if self.domain.is_bounded else g
        return {
            "cost": point.f,
            "fun": point.r,
            "jac": self.regression(point).J,
            "grad": g,
            "optimality": float(np.abs(free).max()),
        }

    def regression(self, point: ResidualPoint) -> Regression:
        J = np.full((point.r.size, point.x.size), np.nan) if point.J is None else point.J
        return Regression(J, float(point.r.dot(point.r)), self._jacobian_error(point))

    def release(self) -> None:
        super().release()
        self._latest = None


def _real_and_imaginary_parts(r: Any) -> Any:
    """Complex residuals in any form as one real vector. They may be traced."""
    flat = anp.ravel(anp.array(r) if isinstance(r, list | tuple) else r)
    return anp.concatenate((anp.real(flat), anp.imag(flat)))
