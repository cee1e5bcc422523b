"""Our derivatives as plain functions, for any other optimizer."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from trustopt._core import Matrix, Vector, is_finite
from trustopt._objectives.layout import Layout
from trustopt._objectives.objective import Complaint, Conditions, Objective
from trustopt._objectives.sources.beside import limit_from_beside
from trustopt._objectives.sources.source import SourcePoint
from trustopt._solve.adapter import Adapter
from trustopt._solve.arguments import UserCallable
from trustopt._solve.functions import as_tuple, scalar_objective
from trustopt._tracer import Segment, generic_move, irregular


class Derivatives(Adapter[SourcePoint]):
    """`fun`, `jac`, `hessp` and `hess` of one objective. Calls at the same x share their work."""

    def __init__(self, objective: Objective, x0: Vector, layout: Layout) -> None:
        super().__init__(objective, x0)
        self._layout, self._n = layout, x0.size

    @np.errstate(all="ignore")
    def _test_gradient(self) -> None:
        """Compare each entry of a traced gradient with f, and change to differences if they disagree."""
        objective, point = self.objective, self.point
        if not point.has_finite_gradient() or objective.by_differences:
            return
        disagrees = Segment(point.x, generic_move(point.x)).refutes(
            lambda z: objective.values([z])[0],
            np.array([point.f]),
            irregular(1) * point.g,
            objective.precision,
        )
        if disagrees and self._checked_beside(point) is not point:
            return  # The rules fail at this point alone.
        complaint = Complaint.GRADIENT_INACCURATE if disagrees else Complaint.GRADIENT_UNCONFIRMED
        if objective.improve(point, complaint):
            self.point = objective.at(point.x)

    @property
    def source(self) -> str:
        """Where the derivatives come from, in words."""
        return self.objective.source

    def fun(self, x: Any) -> float:
        """The value of f."""
        return self.at(self._flat(x, "x")).f

    @np.errstate(all="ignore")
    def jac(self, x: Any) -> Any:
        """The gradient, in the form of x. It is NaN where f is not finite."""
        return self._layout.unflatten(self._to_differentiate(self._flat(x, "x")).g.copy())

    @np.errstate(all="ignore")
    def hessp(self, x: Any, v: Any) -> Any:
        """The Hessian times v, which has the form of x."""
        point, v = self._checked_beside(self._to_differentiate(self._flat(x, "x"))), self._flat(v, "v")
        return self._layout.unflatten(point.H @ v if np.isfinite(point.f) else np.full(self._n, np.nan))

    @np.errstate(all="ignore")
    def hess(self, x: Any) -> Matrix:
        """The Hessian: a `scipy.sparse.csr_array` where it is sparse, and a dense array otherwise."""
        point = self._checked_beside(self._to_differentiate(self._flat(x, "x")))
        matrix = point.H.matrix() if np.isfinite(point.f) else np.full((self._n, self._n), np.nan)
        return sparse.csr_array(matrix, copy=True) if sparse.issparse(matrix) else matrix.copy()

    def _checked_beside(self, point: SourcePoint) -> SourcePoint:
        """The point as it is. A comparison of methods would charge each for the calls of a check."""
        return point

    def _evaluate(self, x: Vector) -> SourcePoint:
        self.objective.sizes.visit(x)
        return super()._evaluate(x)

    def _to_differentiate(self, x: Vector) -> SourcePoint:
        return self.at(x)

    def _flat(self, value: Any, name: str) -> Vector:
        flat = np.asarray(self._layout.flatten(value), dtype=float)
        if flat.size != self._n:
            raise ValueError(f"{name} must have {self._n} entries, as x0 does, but has shape {flat.shape}.")
        return flat.flatten()


class _OfChangingData(Derivatives):
    """The derivatives of a function whose data the user may change between any two calls.

    A change need not show in f at x: a new weight of a penalty does not at 0. So each derivative first calls
    f at a test point in general position, whose earlier value is known.
    """

    def __init__(self, objective_at: Callable[[Vector, bool], Objective], x0: Vector, layout: Layout) -> None:
        """`objective_at(x, by_differences)` makes a new objective, which knows nothing of earlier data."""
        super().__init__(objective_at(x0, False), x0, layout)
        self._objective_at, self._has_fresh_value = objective_at, False
        self._checked: SourcePoint | None = None
        """The latest point that has been compared with those beside it."""
        self._choose_test_point(x0)
        self._test_gradient()

    def fun(self, x: Any) -> float:
        value, self._has_fresh_value = super().fun(x), True
        return value

    def at(self, x: Vector) -> SourcePoint:
        """Call f at x, and keep what is known there only if the value is the same as before."""
        if self.is_at(x) and not self._still_gives(x, np.array([[self.point.f]])):
            self._start_afresh(x)
        return super().at(x)

    def _to_differentiate(self, x: Vector) -> SourcePoint:
        was_just_called_at_x = self._has_fresh_value and self.is_at(x)
        self._has_fresh_value = False
        if not self._still_gives(self._test_x, self._test_value):
            self._start_afresh(x)
        elif not was_just_called_at_x:
            self.at(x)
        return self.point

    def _checked_beside(self, point: SourcePoint) -> SourcePoint:
        """The current point, with the derivatives from beside it if it proves to be a special one."""
        objective = self.objective
        if point is self._checked or not point.has_finite_gradient():
            return point
        if objective.may_hide_special_points and not objective.by_differences:
            self.point = point = limit_from_beside(point) or point
        self._checked = point
        return point

    def _start_afresh(self, x: Vector) -> None:
        self.objective = self._objective_at(x, self.objective.by_differences)
        self.point = self.objective.at(x)
        self._choose_test_point(x)
        self._test_gradient()

    def _choose_test_point(self, x: Vector) -> None:
        move = generic_move(x)
        for test_x in (x + move, x - move):  # One side may be outside the function's domain.
            self._test_x, self._test_value = test_x, self.objective.values([test_x])
            if is_finite(self._test_value):
                return

    def _still_gives(self, x: Vector, value: Vector) -> bool:
        return np.array_equal(self.objective.values([x]), value, equal_nan=True)


def derivatives_of_fixed_data(fun: UserCallable, x0: Vector) -> Derivatives:
    """The derivatives of a function whose data never change, so that no call is spent on checking them."""
    conditions = Conditions(always_record=True)
    functions = Derivatives(
        scalar_objective(fun, (), None, None, None, Layout(), x0, conditions), x0, Layout()
    )
    functions._test_gradient()
    return functions


def derivatives(fun: UserCallable, x0: Any, args: Any = ()) -> Derivatives:
    """The derivatives of `fun(x, *args)`, recorded at x0 and replayed at any x.

    Returns an object with the functions `fun(x)`, `jac(x)`, `hessp(x, v)` and `hess(x)`, and with `source`,
    which says whether they come from the replay, plain autograd, JAX, PyTorch or finite differences. The data
    that `fun` reads may change between calls. To notice that, each derivative calls `fun` once or twice.
    """
    layout, x = Layout.of(x0)
    conditions = Conditions(always_record=True)

    def objective_at(start: Vector, by_differences: bool) -> Objective:
        jac = "3-point" if by_differences else None
        return scalar_objective(fun, as_tuple(args), jac, None, None, layout, start, conditions)

    return _OfChangingData(objective_at, x, layout)
