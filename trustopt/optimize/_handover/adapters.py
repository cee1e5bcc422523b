"""An objective, residuals or a constraint with our derivatives, as the functions that SciPy calls."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from trustopt._core import EPS, Matrix, Vector, is_finite, to_dense
from trustopt._core.box import Box
from trustopt._objectives.objective import Complaint, Conditions
from trustopt._objectives.residuals import ResidualObjective, ResidualPoint
from trustopt._objectives.scalar import ScalarObjective, ScalarPoint
from trustopt._solve.adapter import Adapter
from trustopt._solve.arguments import UserCallable
from trustopt.optimize._handover.secants import (
    has_kink,
    moved_inside,
    scipys_steps,
    secant_jacobian,
    slopes_for_scipy,
)


class ScalarAdapter(Adapter[ScalarPoint]):
    """f, its gradient and products with its Hessian. SciPy passes each the user's args, which are ignored."""

    objective: ScalarObjective

    @np.errstate(all="ignore")
    def __init__(self, objective: ScalarObjective, x0: Vector, even_by_differences: bool) -> None:
        super().__init__(objective, x0)
        self.start = start = self.point
        is_traced = math.isfinite(start.f) and objective.traces(start) and start.has_finite_gradient()
        if is_traced and objective.improve(start, Complaint.GRADIENT_UNCONFIRMED):
            self.point = objective.at(x0)
        self.lowest = self.point
        """The point with the least f that SciPy has asked for."""
        self.is_used = even_by_differences or self.is_exact
        """Whether SciPy gets these functions. Where we have only differences, it usually takes its own."""

    @property
    def is_exact(self) -> bool:
        return not self.objective.by_differences

    def fun(self, x: Vector, *args: object) -> float:
        return self.at(x).f

    @np.errstate(all="ignore")
    def jac(self, x: Vector, *args: object) -> Vector:
        """The gradient, apart from slopes that would mislead SciPy where its own differences would not."""
        point = self.at(x)
        return (
            slopes_for_scipy(self.objective, point, self.start) if math.isfinite(point.f) else point.g.copy()
        )

    @np.errstate(all="ignore")
    def hessp(self, x: Vector, v: Vector, *args: object) -> Vector:
        point = self.at(x)
        return point.H @ np.asarray(v, float) if math.isfinite(point.f) else np.full(x.size, np.nan)

    def _evaluate(self, x: Vector) -> ScalarPoint:
        point = super()._evaluate(x)
        if point.f < self.lowest.f:
            self.lowest = point
        return point


@dataclass
class KnownAtStart:
    """The user's function, with its value at the start, where we have called it already."""

    fun: UserCallable
    x0: Vector
    f0: float

    def __call__(self, x: Vector, *args: object) -> object:
        return self.f0 if np.array_equal(x, self.x0) else self.fun(x)


class ResidualAdapter(Adapter[ResidualPoint]):
    """A vector function and its Jacobian."""

    objective: ResidualObjective

    def fun(self, x: Vector, *args: object) -> Vector:
        return self.at(x).r.copy()

    @np.errstate(all="ignore")
    def jac(self, x: Vector, *args: object) -> Matrix:
        """The exact Jacobian, or secants where that is not finite."""
        point = self.at(x)
        if is_finite(point.r) and is_finite(J := self.objective.jacobian(point.x, point.r)):
            return J
        return secant_jacobian(self.objective, point.x, point.r)


class _Tangent(NamedTuple):
    """The linearization of a constraint at x."""

    x: Vector
    value: Vector
    J: Vector

    def predicts(self, x: Vector, value: Vector) -> bool:
        """Whether it gives this value at another x, to within rounding."""
        rounding = 10 * EPS * (np.abs(self.J).dot(np.abs(x) + np.abs(self.x)) + np.abs(value))
        return bool((np.abs(value - self.value - self.J.dot(x - self.x)) <= rounding).all())


class ConstraintAdapter(ResidualAdapter):
    """A constraint and its Jacobian. Most constraints are linear, and then the Jacobian is reused."""

    def __init__(self, objective: ResidualObjective, x0: Vector) -> None:
        super().__init__(objective, x0)
        self._x0 = self.point.x
        self._tangent: _Tangent | None = None
        self._has_repeated = False
        """Whether the last two Jacobians were equal. Only then is it worth asking if it `is_linear`."""

    @classmethod
    @np.errstate(all="ignore")
    def if_traceable(cls, fun: UserCallable, x0: Vector, domain: Box | None) -> Self | None:
        """The adapter, or None unless `fun` gives a finite real vector at x0 and has exact derivatives."""
        objective = ResidualObjective(fun, x0, Conditions(domain=domain))
        objective.ledger.is_quiet = True
        x0 = objective.domain.project(x0)
        value = np.array(fun(x0.copy()), ndmin=1)
        is_vector = value.ndim == 1 and value.size and value.dtype.kind in "fi"
        return cls(objective, x0) if is_vector and is_finite(value) and objective.traces(x0, value) else None

    @cached_property
    def is_linear(self) -> bool:
        linear = self.objective.linear_parameters(self._x0)
        return linear is not None and bool(linear.all())

    @np.errstate(all="ignore")
    def jac(self, x: Vector, *args: object) -> Vector:
        """The dense Jacobian. A row of zeros, as of x² + y² at 0, would stop SciPy, so it gets secants.

        So does a row with a kink at the start, where one side's slopes would hide the other ways to go.
        """
        point, tangent = self.at(x), self._tangent
        if tangent and self._has_repeated and self.is_linear and tangent.predicts(point.x, point.r):
            return tangent.J.copy()
        J = to_dense(super().jac(x))
        misleads = np.count_nonzero(J, axis=1) == 0
        if tangent is None and np.array_equal(point.x, self._x0):
            misleads |= has_kink(self.objective, point.x, point.r, J)
        if misleads.any():
            return np.where(misleads[:, None], secant_jacobian(self.objective, point.x, point.r), J)
        self._has_repeated = tangent is not None and np.array_equal(J, tangent.J)
        self._tangent = _Tangent(point.x, point.r, J.copy())
        return J

    def hess(self, x: Vector, weights: Vector) -> Matrix:
        """The Hessian of the weighted sum of the values. It is NaN if the recording cannot give it."""
        if self.is_linear:
            return np.zeros((x.size, x.size))
        point = self.at(x)
        H = self.objective.curvature(point.x, point.r, weights)
        return np.full((x.size, x.size), np.nan) if H is None else H.matrix()

    @np.errstate(all="ignore")
    def sparse_jac(self, x: Vector) -> Matrix:
        """The Jacobian, which is never made dense. A row of zeros gets its slopes at a point beside x."""
        J = sparse.csr_array(super().jac(x))
        if not (is_flat := abs(J).sum(axis=1) == 0).any():
            return J
        beside = sparse.csr_array(super().jac(moved_inside(self.objective.domain, x, scipys_steps(x))))
        return J + sparse.diags_array(is_flat.astype(float)) @ beside
