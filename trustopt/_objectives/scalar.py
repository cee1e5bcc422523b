"""A scalar objective, put together from whatever derivatives the user gave."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import LinearOperator

from trustopt._core import EPS, DenseMatrix, Hessian, Matrix, Vector, is_finite
from trustopt._core.state import Halt, Point
from trustopt._objectives.differences.second import SecondDifferences
from trustopt._objectives.function import Function, UserCallable, precision_of
from trustopt._objectives.hidden_precision import HiddenPrecision
from trustopt._objectives.libraries import LibraryEngine
from trustopt._objectives.objective import Calls, Conditions, Objective
from trustopt._objectives.returns import as_scalar, as_vector
from trustopt._objectives.solver_errors import SolverErrors
from trustopt._objectives.sources.automatic import NOT_FINITE
from trustopt._objectives.sources.beside_jac import RecordingBesideJac, value_alone
from trustopt._objectives.sources.by_differences import FINITE_DIFFERENCES
from trustopt._objectives.sources.engine import Engine, Expansion
from trustopt._objectives.sources.engine_choice import ScalarEngineChoice
from trustopt._objectives.sources.first_difference import first_difference
from trustopt._objectives.sources.given import complex_step_product
from trustopt._objectives.sources.hessians import DifferenceHessians, EngineHessians, UserHessians
from trustopt._objectives.sources.ladder import SCHEMES, Ladder
from trustopt._objectives.sources.source import Accuracy, Complaint, SourcePoint
from trustopt._tracer import Differentiator, Recording

__all__ = ["SCHEMES", "ScalarObjective", "ScalarPoint"]

LARGEST_REPORTED = 1000
"""Beyond this n, a Hessian that comes as products stays an operator in the result."""
FAR_TOO_LARGE = 100.0
"""An approximate Hessian is common, and needs no warning. One that is this much too large is a mistake."""
WORST_GRADIENT_PRECISION = 1e-5
"""Noise in f is taken to spoil the gradient by no more than this. Near f = 0 it would seem to spoil all."""


class ScalarPoint(SourcePoint[float, Expansion]):
    """A point of a scalar objective."""

    paired_gradient: Vector | None = None
    """The gradient that came with f, under jac=True."""


class ScalarObjective(Objective[ScalarPoint]):
    """Takes f from the user's own function, and each derivative from the best source at hand.

    The functions take x alone. `jac` is a function, True, one of SCHEMES or None; `hess` is a function, one
    of SCHEMES or None. A function that comes with its gradient is traced only if the run proves slow.
    `engine` replaces the tracer, for a function that brings its own derivatives.
    """

    def __init__(
        self,
        fun: UserCallable,
        x0: Vector,
        conditions: Conditions,
        jac: UserCallable | str | bool | None = None,
        hess: UserCallable | str | None = None,
        hessp: UserCallable | None = None,
        engine: Engine | None = None,
    ) -> None:
        super().__init__(x0, conditions)
        self.has_user_jac = callable(jac) or jac is True
        self.has_user_hess = callable(hess) or hessp is not None
        self.may_load_x = engine is None
        self._function: Function[tuple[float, Vector | None]] = Function(
            fun, self._read_pair if jac is True else _read_value, self.ledger, self.domain
        )

        self._jac = jac if callable(jac) else None
        self._jac_precision, self._hidden = EPS, HiddenPrecision()
        traced = value_alone(fun) if jac is True else fun
        self._replay = Differentiator(traced, **self._replay_keywords())
        self._function.call, self._function.undo = self._replay.call, self._replay.undo
        self._engine: Engine = engine or ScalarEngineChoice(self, traced, LibraryEngine, self._replay)
        self._beside_jac = RecordingBesideJac(self._engine)
        scheme = jac if isinstance(jac, str) else None
        ladder = Ladder(self, fun, self._user_gradient if self.has_user_jac else scheme, self._engine)
        self._source = ladder.top
        self._replay.first_difference = first_difference(self, self._function.take_difference_value)

        self._second_differences = SecondDifferences(ladder.differences, self) if ladder.differences else None
        self._difference_hessians = DifferenceHessians(
            self._gradient_nearby, self._gradient_precision, self._second_differences, hess == "3-point"
        )
        if hess == "cs" and callable(jac) and hessp is None:
            hessp = complex_step_product(jac, self.sizes)
        self._hessians: UserHessians | EngineHessians | None = None
        """The source of second derivatives, or None for differences."""
        if callable(hess) or hessp:
            matrices = hess if callable(hess) else None
            self._hessians = UserHessians(matrices, hessp, self._difference_hessians, self.ledger)
        elif ladder.differences and not hess:
            self._hessians = EngineHessians(self.ledger, NOT_FINITE)
        self._reported_hess = self._hessians if callable(hess) else None
        """As in SciPy, the result's `hess` is the user's own matrix, even if the run has stopped using it."""

    def at(self, x: Vector) -> ScalarPoint:
        x = self.domain.project(x)
        f, gradient = self._function(x) or (math.nan, None)
        if self.has_user_jac:
            self._hidden.observe(f)
        self.ledger.undefined += not math.isfinite(f)
        point = ScalarPoint(x, f, self)
        point.value, point.paired_gradient = f, gradient
        return point

    @property
    def precision(self) -> float:
        return max(self._function.precision, self._hidden.precision)

    def values(self, points: Sequence[Vector]) -> DenseMatrix:
        pairs = self._function.many(points, self.workers)
        return np.array([pair[0] if pair else math.nan for pair in pairs])[:, None]

    def _gradient(self, point: ScalarPoint) -> Vector:
        gradient = self._source.jacobian(point)[0]
        if point.exact is not None and (samples := self._replay.solver_errors(point.x)) is not None:
            point.solver_errors = SolverErrors.of_scalar(samples)
        return gradient

    @property
    def recording(self) -> Recording | None:
        """The recording from which the derivatives come, if they come from one."""
        return self._replay.recording

    @property
    def may_hide_special_points(self) -> bool:
        return self.has_foreign_rules or bool(self.recording and self.recording.has_angles)

    def traces(self, point: ScalarPoint) -> bool:
        """Whether an engine can differentiate f at the point, which keeps the derivatives if so."""
        point.exact = self._source.exact_at(point.x, point.f)
        return point.exact is not None

    def hessian(self, point: ScalarPoint) -> Hessian:
        hessians = self._hessians
        if isinstance(hessians, UserHessians):
            return hessians(point)
        detached = point.detached()  # This computes the gradient, which leaves `exact` on the point.
        exact = point.exact or self._beside_jac.at(point)
        if hessians and exact is not None and not hessians.why_missing:
            return hessians(exact, lambda: self._difference_hessians(detached))
        return self._difference_hessians(point)

    def hessian_calls(self) -> Calls | None:
        if isinstance(self._hessians, UserHessians) or self._beside_jac.is_in_use:
            return None
        if self._second_differences:
            return self._second_differences.calls() if self.by_differences else None
        return Calls(product=1, matrix=self.sizes.typical.size)

    def improve(self, point: ScalarPoint, complaint: Complaint) -> bool:
        if complaint is Complaint.HESSIAN_UNTESTED:
            return self._replace_hessian_if_wrong(point)
        if complaint is Complaint.SLOW_CONVERGENCE:
            return self._trace_beside_jac(point)
        is_about_gradient = complaint in (Complaint.GRADIENT_UNCONFIRMED, Complaint.GRADIENT_INACCURATE)
        is_from_engine = point.exact is not None and self.accuracy is Accuracy.EXACT
        # An engine whose recording has gone stale records anew. That is better than dropping it.
        if is_about_gradient and is_from_engine and not self._engine.confirm(point.x, point.g):
            return True
        return super().improve(point, complaint)

    def _trace_beside_jac(self, point: ScalarPoint) -> bool:
        if not self.has_user_jac or self._hessians or not self._beside_jac.adopt(point, self.sizes.typical):
            return False
        self._hessians = EngineHessians(self.ledger, not_finite=None)
        return True

    def _replace_hessian_if_wrong(self, point: ScalarPoint) -> bool:
        if not isinstance(self._hessians, UserHessians):
            return False
        mismatch = self._difference_hessians.mismatch(point)
        if mismatch is None:
            return False
        self._hessians = None
        if self.has_user_jac:
            self.has_user_hess = False
        if mismatch.claimed > FAR_TOO_LARGE * mismatch.measured:
            self.ledger.warn_once(
                "hess or hessp is far larger than the change in the gradient, so differences of the gradient "
                "are used in its place. Check it, or leave it out."
            )
        return True

    @property
    def source(self) -> str:
        first = self._source.name
        if isinstance(self._hessians, UserHessians):
            second = "user"
        elif self.has_user_jac:
            second = self._engine.source if self._beside_jac.is_in_use else FINITE_DIFFERENCES
        elif self._hessians and not self._hessians.why_missing:
            second = first
        else:
            second = FINITE_DIFFERENCES
        return first if first == second else f"gradient: {first}; Hessian: {second}"

    def fields(self, point: ScalarPoint, complete: bool) -> dict[str, object]:
        fields: dict[str, object] = {"fun": point.f, "jac": point.g_so_far.copy()}
        if isinstance(self._reported_hess, UserHessians) and is_finite(point.g_so_far):
            if self._hessians is not self._reported_hess:
                point = point.with_derivatives(point.g, self._reported_hess(point))
            fields["hess"] = self._hess_field(point, complete)
        return fields

    def _hess_field(self, point: ScalarPoint, complete: bool) -> Matrix | LinearOperator:
        """The user's Hessian as a matrix, or as a lazy operator if it is too large or a limit comes first."""
        with suppress(Halt):
            if not point.has_assembled_hessian():
                self.ledger.check_time()
            may_evaluate = complete or point.has_assembled_hessian()
            if may_evaluate and (point.H.explicit or point.H.n <= LARGEST_REPORTED):
                return point.H.matrix()
        return _as_operator(point)

    def return_jac_to(self, x: Vector) -> None:
        if self._jac and self._function.was_last_called_at(x) and not self.was_last_called_at(x):
            self._gradient_nearby(x)

    def release(self) -> None:
        super().release()
        self._engine.release()

    def _user_gradient(self, point: ScalarPoint) -> DenseMatrix:
        """The user's gradient, as a Jacobian of one row."""
        if self._jac is None:
            assert point.paired_gradient is not None
            return point.paired_gradient[None]
        returned = self._jac(point.x.copy())
        self._jac_precision = precision_of(returned)
        return as_vector(returned, point.x.size, "jac")[None]

    def _gradient_precision(self, point: Point) -> float:
        """The relative error of the gradient. It is taken to be no less than that of f."""
        relative_noise = self.noise.level(abs(point.f)) / (abs(point.f) or 1.0)
        return max(self._jac_precision, self.precision, min(relative_noise, WORST_GRADIENT_PRECISION))

    def _gradient_nearby(self, x: Vector) -> Vector:
        """The gradient at a point that serves only for a difference. The user's `jac` needs no call of f."""
        if not self.domain.allows(x):
            return np.full(x.size, np.nan)
        if self._jac:
            return self.gradient(ScalarPoint(x, math.nan, self))
        return self.at(x).g

    def _read_pair(self, value: object) -> tuple[float, Vector]:
        if not (isinstance(value, tuple | list) and len(value) == 2):
            raise ValueError("With jac=True, fun must return the pair (f, gradient).")
        return as_scalar(value[0]), as_vector(value[1], self.sizes.typical.size, "With jac=True, fun")


def _read_value(value: object) -> tuple[float, None]:
    return as_scalar(value), None


def _as_operator(point: Point) -> LinearOperator:
    def product(v: Vector) -> Vector:
        return point.H @ np.ravel(v)

    return LinearOperator((point.x.size, point.x.size), product, product, dtype=float)
