"""The functions of a program, each with the derivatives that it can give exactly.

f counts as a function with one value, so that differences and secants treat it like any constraint.
"""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from trustopt._constraints.problem.reading import Constraint
from trustopt._core import EPS, DenseMatrix, Matrix, Vector, is_finite
from trustopt._core.state import Point
from trustopt._objectives.function import precision_of
from trustopt._objectives.jacobians import gram_hessian, with_rows_scaled
from trustopt._objectives.layout import Layout
from trustopt._objectives.objective import Conditions, Objective
from trustopt._objectives.residuals import ResidualObjective, ResidualPoint
from trustopt._objectives.returns import as_matrix, as_real
from trustopt._objectives.robust import RobustPoint
from trustopt._objectives.scalar import ScalarObjective, ScalarPoint
from trustopt._objectives.sources.source import Complaint
from trustopt._tracer import Recording


class Known(IntEnum):
    """The highest derivative that a function gives."""

    VALUES = 0
    JACOBIAN = 1
    CURVATURE = 2


class Evaluation:
    """One function at one x. It keeps what its derivatives share."""

    def __init__(self, x: Vector, values: Vector, point: Point | None = None) -> None:
        self.x, self.values, self.point = x, values, point
        self.jacobian: Matrix | None = None
        self.jacobian_error: DenseMatrix | None = None
        """Of each entry, if they come from differences."""


class Source:
    """A function of x with `count` values. This base knows no derivatives."""

    name: str
    count: int
    known = Known.VALUES
    origin = "finite differences"
    """Where the derivatives come from, while any are known."""
    precision = EPS
    has_user_jacobian = has_user_curvature = False
    """Derivatives that the user wrote are tested before a run ends."""
    needs_feasibility = False
    """Whether it may be called only where the rows that the user wants kept feasible hold."""
    is_parallel = False
    """Whether `values_near` gains from getting many points at once."""

    @property
    def members(self) -> Sequence["Source"]:
        """The user's functions that make it up."""
        return [self]

    @property
    def recording(self) -> Recording | None:
        """Of its values, if its derivatives are replayed."""
        return None

    def at(self, x: Vector) -> Evaluation:
        raise NotImplementedError

    def values_near(self, points: Sequence[Vector]) -> DenseMatrix:
        """A row for each point of a difference. It is NaN outside the function's domain."""
        return np.array([self._values_or_nan(x) for x in points])

    def jacobian(self, at: Evaluation) -> Matrix | None:
        """None if it turns out not to be known after all."""
        return None

    def jacobian_near(self, x: Vector) -> Matrix | None:
        """At a point of a difference."""
        return self.jacobian(self.at(x))

    def curvature(self, at: Evaluation, weights: Vector) -> Matrix | None:
        """The Hessian of weightsᵀvalues. None stands for 0, unless `known` has fallen in this call."""
        return None

    def _values_or_nan(self, x: Vector) -> Vector:
        try:
            return self.at(x).values
        except WrongLength:
            raise
        except (ArithmeticError, ValueError):
            return np.full(self.count, np.nan)


class WrongLength(ValueError):
    """A mistake in a constraint, which no step can avoid."""


class OfObjective(Source):
    """f, for `minimize`."""

    name, count, needs_feasibility = "fun", 1, True
    has_estimates = False
    """Whether `curvature` leaves out a part of the Hessian."""

    def __init__(self, objective: Objective, wants_secants: bool = False) -> None:
        self.objective, self.known = objective, Known.JACOBIAN if wants_secants else Known.CURVATURE
        self.has_user_jacobian, self.has_user_curvature = objective.has_user_jac, objective.has_user_hess
        self.is_parallel = objective.workers.are_parallel
        self._has_tried_tracing = False

    @property
    def recording(self) -> Recording | None:
        objective = self.objective
        return objective.recording if self.known and isinstance(objective, ScalarObjective) else None

    @property
    def is_constant(self) -> bool:
        """Whether the recording shows that f never looks at x, as when only a feasible point is wanted."""
        if (recording := self.recording) is None:
            return False
        return not (recording.output.active or recording.guards or recording.may_leak or recording.unboxes)

    def at(self, x: Vector) -> Evaluation:
        point = self.objective.at(x)
        self.precision = self.objective.precision
        return Evaluation(x, np.array([point.f]), point)

    def undefined_at(self, x: Vector) -> Point:
        """A point of the objective at which f was not called."""
        point = ScalarPoint(x, math.nan, self.objective)
        point.value = math.nan
        return point

    def values_near(self, points: Sequence[Vector]) -> DenseMatrix:
        return self.objective.values(points)

    def jacobian(self, at: Evaluation) -> Matrix | None:
        objective, point = self.objective, at.point
        assert isinstance(objective, ScalarObjective) and isinstance(point, ScalarPoint)
        objective.sizes.visit(at.x)
        if not self._has_tried_tracing:
            self._has_tried_tracing = True
            if not objective.traces(point) and not objective.has_user_hess:
                self.known = Known.JACOBIAN
        if objective.by_differences:
            self.known = Known.VALUES
        self.origin = objective.source
        return point.g[None] if self.known else None

    def curvature(self, at: Evaluation, weights: Vector) -> Matrix | None:
        assert at.point is not None
        return _times(weights[0], at.point.H.matrix())

    def improve(self, at: Evaluation) -> bool:
        """Before the run ends, move to more trustworthy derivatives if there are any, and say if so."""
        if not self.known or not self.objective.improve(at.point, Complaint.GRADIENT_UNCONFIRMED):
            return False
        at.point = self.objective.at(at.x)
        return True


class OfFit(OfObjective):
    """The cost of a fit. Its Hessian is Gauss and Newton's, which is safer far away, until `improve`."""

    name, has_estimates = "the residuals", True

    def undefined_at(self, x: Vector) -> Point:
        point = ResidualPoint(x, math.nan, self.objective)
        point.value = point.r = point.influence = np.full(1, np.nan)
        return point

    def values_near(self, points: Sequence[Vector]) -> DenseMatrix:
        return Source.values_near(self, points)

    def jacobian(self, at: Evaluation) -> Matrix | None:
        assert at.point is not None
        self.objective.sizes.visit(at.x)
        g, self.origin = at.point.g, self.objective.source
        return g[None]

    def curvature(self, at: Evaluation, weights: Vector) -> Matrix | None:
        point = at.point
        assert isinstance(point, ResidualPoint) and point.J is not None
        if not self.has_estimates:
            return super().curvature(at, weights)
        J = (
            with_rows_scaled(point.J, np.sqrt(point.weights.slope))
            if isinstance(point, RobustPoint)
            else point.J
        )
        return _times(weights[0], gram_hessian(J).matrix())

    def improve(self, at: Evaluation) -> bool:
        had_estimates, self.has_estimates = self.has_estimates, False
        if had_estimates and self.objective.improve(at.point, Complaint.NEAR_MINIMIZER):
            at.point = self.objective.at(at.x)
        return super().improve(at) or had_estimates


def _times(factor: float, matrix: Matrix) -> Matrix:
    return matrix if factor == 1 else factor * matrix


class Given(Source):
    """One constraint, with whatever derivatives the user gave."""

    origin = "user"

    def __init__(self, constraint: Constraint, x0: Vector, layout: Layout) -> None:
        self.constraint, self.name, self._layout = constraint, constraint.name, layout
        returned = constraint.fun(x0.copy())
        self.precision = precision_of(returned)
        self._first = Evaluation(x0, self._flat(returned))
        self.count = self._first.values.size
        self.has_user_jacobian, self.has_user_curvature = callable(constraint.jac), bool(constraint.hess)
        if constraint.matrix is not None or (callable(constraint.jac) and constraint.hess):
            self.known = Known.CURVATURE
        elif callable(constraint.jac):
            self.known = Known.JACOBIAN

    def at(self, x: Vector) -> Evaluation:
        if x is self._first.x:
            return self._first
        try:
            values = self._flat(self.constraint.fun(x.copy()))
        except np.linalg.LinAlgError:  # As from f, this rejects the step.
            values = np.full(self.count, np.nan)
        if values.size != self.count:
            raise WrongLength(
                f"The fun of {self.name} returned {self.count} values at the start, and later {values.size}. "
                "It must return the same number at every x."
            )
        return Evaluation(x, values)

    def jacobian(self, at: Evaluation) -> Matrix | None:
        return self.jacobian_near(at.x)

    def jacobian_near(self, x: Vector) -> Matrix | None:
        constraint = self.constraint
        if not callable(constraint.jac):
            return constraint.matrix
        J = constraint.jac(x.copy())
        if self._layout.template is not None and not (isinstance(J, np.ndarray) or sparse.issparse(J)):
            J = self._layout.flatten(J) if self.count == 1 else [self._layout.flatten(row) for row in J]
        return as_matrix(J, (self.count, x.size), f"The jac of {self.name}")

    def curvature(self, at: Evaluation, weights: Vector) -> Matrix | None:
        if self.constraint.hess is None:
            return None
        H, n = self.constraint.hess(at.x.copy(), weights.copy()), at.x.size
        H = as_matrix(
            H @ np.eye(n) if isinstance(H, LinearOperator) else H, (n, n), f"The hess of {self.name}"
        )
        return (H + H.T) / 2

    def _flat(self, returned: Any) -> Vector:
        return as_real(returned, f"The fun of {self.name}").ravel()


class Traced(Source):
    """Some constraints with derivatives from one recording, which is cheaper to replay than one for each."""

    known = Known.CURVATURE

    def __init__(self, members: Sequence[Given], x0: Vector, conditions: Conditions) -> None:
        self._members, self.count = members, sum(member.count for member in members)
        self.name = ", ".join(member.name for member in members)
        self.precision = max(member.precision for member in members)
        functions = [member.constraint.fun for member in members]
        self._function = functions[0] if len(members) == 1 else partial(_joined, functions)
        self._objective = ResidualObjective(self._function, x0, conditions)
        self._last_jacobian: Matrix | None = None
        self._is_constant = False
        self._is_linear: bool | None = None

    @property
    def members(self) -> Sequence[Source]:
        return self._members

    @property
    def recording(self) -> Recording | None:
        return self._objective.recording if self.known else None

    def can_be_traced(self, x0: Vector) -> bool:
        values = self.at(x0).values
        return is_finite(values) and self._objective.traces(x0, values)

    def at(self, x: Vector) -> Evaluation:
        return Evaluation(x, np.concatenate([member.at(x).values for member in self.members]))

    def jacobian(self, at: Evaluation) -> Matrix | None:
        if self._objective.by_differences:
            self.known = Known.VALUES
            return None
        J, last = self._objective.jacobian(at.x, at.values), self._last_jacobian
        assert not isinstance(J, LinearOperator)
        self._is_constant = last is not None and _are_equal(J, last)
        self._last_jacobian, self.origin = J, self._objective.source
        return J

    def curvature(self, at: Evaluation, weights: Vector) -> Matrix | None:
        if self._is_constant and self._is_linear is None:
            linear = self._objective.linear_parameters(at.x)
            self._is_linear = linear is not None and bool(linear.all())
        if self._is_constant and self._is_linear:
            return None
        if (H := self._objective.curvature(at.x, at.values, weights)) is None:
            self.known = Known.JACOBIAN
            return None
        return H.matrix()


def _joined(functions: Sequence[Callable[[Any], Any]], x: Any) -> Any:
    return np.concatenate([np.ravel(function(x.copy())) for function in functions])


def _are_equal(a: Matrix, b: Matrix) -> bool:
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return type(a) is type(b) and np.array_equal(a, b)
    return np.array_equal(a.data, b.data) and np.array_equal(a.indices, b.indices)
