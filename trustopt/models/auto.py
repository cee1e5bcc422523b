"""The curvature of `auto`'s model: Newton's, unless measuring it costs calls of the user's function."""

from collections.abc import Callable
from functools import partial

import numpy as np

from trustopt._core import SMALL, DenseMatrix, Hessian, Step, Vector, largest, to_dense, zero_if_not_finite
from trustopt._core.state import Point
from trustopt._objectives.objective import Calls, Complaint, Objective
from trustopt._objectives.scalar import ScalarPoint
from trustopt.models.limited_memory import LimitedMemory
from trustopt.models.quasi_newton import BFGS, corrected_by_values
from trustopt.models.response import curvatures

MOST_FOR_DENSE_UPDATE = 300
"""A black box gets a dense model up to this n. With the user's gradient, a dense model's algebra would take
longer than the function from `SMALL` on."""
CHEAP_AT_THE_START = 3
"""A Hessian that costs no more than this many gradients is a better first model than a diagonal."""
CALLS_BETWEEN_MEASUREMENTS = 4.0
"""H is measured again once the run has made this many times the calls that a measurement takes. So the
measurements add at most a quarter to the calls."""
FIRST_LOOK, LATE_GAIN = 40, 0.01
"""A limited-memory run is examined at this point. If the second half of its steps has brought more than this
fraction of the decrease, it is far from done."""
SLOW_RUN = 120
"""A limited-memory run with this many points is ill-conditioned, whatever its decrease says."""

SHORT_MOVE, ERRATIC_CHANGE = 0.01, 0.7
"""Over the first fraction of the sizes, a smooth f's curvature seldom changes by the second fraction. Even
that of x⁴ or exp(x) changes by less over one of Newton's steps."""
ERRATIC_CHANGES = 3
"""The noise is measured after this many such changes, and again at each power of this number."""
LEAST_EIGENVALUE = 1e-14
"""With a unit diagonal, a smaller eigenvalue is rounding, and would leave the BFGS matrix singular."""


class NewtonOrSecant:
    """Newton's curvature if it is free of calls, and otherwise a quasi-Newton model, for one run.

    `note` is what the result's `method` adds about the model. `memory` is that of a limited-memory model.
    """

    def __init__(self, memory: int | None = None) -> None:
        self.note, self._memory = "", memory
        self._secant: MeasuredBFGS | LimitedMemory | None = None
        self._values: list[float] = []
        """f at the first points of a limited-memory model."""

    def __call__(self, point: Point, step: Step | None) -> Hessian:
        n, objective = point.g.size, Objective.of(point)
        if self._is_slow(point.f) and objective.improve(point, Complaint.SLOW_CONVERGENCE):
            self.note = (
                f"; l-bfgs model, then Newton's from point {len(self._values)} on, because f can be traced"
            )
            self._secant = None
        if (calls := objective.hessian_calls()) is None:
            return point.H
        if self._secant is None or step is None:
            is_dense = n <= (SMALL if calls.product == 1 else MOST_FOR_DENSE_UPDATE)
            self._secant = MeasuredBFGS() if is_dense else LimitedMemory(self._memory)
            self.note = (
                f"; {'bfgs' if is_dense else 'l-bfgs'} model, because second derivatives would cost calls"
            )
        return self._secant(point, step)

    def _is_slow(self, f: float) -> bool:
        """Whether a limited-memory run has so far to go that recording f for Newton's steps would pay."""
        values = self._values
        if not isinstance(self._secant, LimitedMemory) or len(values) >= SLOW_RUN:
            return False
        values.append(f)
        if len(values) == FIRST_LOOK:
            return values[FIRST_LOOK // 2] - f > LATE_GAIN * (values[0] - f)
        return len(values) == SLOW_RUN


class MeasuredBFGS:
    """Dense BFGS for one run, with H measured by differences now and then to correct it.

    It counts the points and not the calls made, which would include those of an observer.
    """

    def __init__(self) -> None:
        self._update = BFGS()
        self._last: Point | None = None
        self._measured: Point | None = None
        self._points = self._points_when_measured = 0
        self._erratic_changes, self._enough_erratic_changes = 0, ERRATIC_CHANGES
        self._next_matrix: Callable[[], DenseMatrix] | None = None
        """Makes the matrix from which updates go on. A run often ends, or measures again, before that."""

    def __call__(self, point: Point, step: Step | None) -> Hessian:
        calls = Objective.of(point).hessian_calls()
        assert calls is not None
        last, self._last, self._points = self._last, point, self._points + 1
        if last is None or step is None:
            return self._start(point, calls)
        if self._measurement_is_due(point, step, calls):
            return self._measure(point)
        if last is not self._measured and last.has_assembled_hessian():  # A stopping test has paid for it.
            self._measure(last)
        if self._next_matrix:
            self._update.replace(self._next_matrix())
            self._next_matrix = None
        s, y = point.x - last.x, point.g - last.g
        if np.count_nonzero(s) and np.count_nonzero(y):
            self._update.learn(s, corrected_by_values(last, point))
        if self._has_spent_enough(self._points + 1, calls.product, calls):
            Objective.of(point).improve(point, Complaint.HESSIAN_DUE)
        return self._update.snapshot()

    def _start(self, point: Point, calls: Calls) -> Hessian:
        self._points_when_measured = self._points
        if calls.matrix <= CHEAP_AT_THE_START * calls.product:
            return self._measure(point)
        diagonal = own_diagonal(point)
        if point.has_assembled_hessian():  # The diagonal has paid for all of it.
            return self._measure(point)
        self._update.start(diagonal)
        self._next_matrix = None
        return self._update.snapshot()

    def _measurement_is_due(self, point: Point, step: Step, calls: Calls) -> bool:
        n, is_central = point.x.size, isinstance(point, ScalarPoint) and point.curvatures is not None
        if is_central and calls.matrix <= 2 * n:  # The gradient has paid for half of it.
            return True
        is_about_to_be_checked = not np.count_nonzero(step.s)
        if is_about_to_be_checked and calls.matrix_is_affordable(self._points):
            return True
        return self._has_spent_enough(self._points, 2 * n + 1 if is_central else calls.product, calls)

    def _has_spent_enough(self, points: int, calls_per_point: int, calls: Calls) -> bool:
        """Whether the run can afford another measurement, once it has this many points."""
        cost = calls.matrix + (calls.product - 1)
        return (points - self._points_when_measured) * calls_per_point >= CALLS_BETWEEN_MEASUREMENTS * cost

    def _measure(self, point: Point) -> Hessian:
        objective = Objective.of(point)
        H = to_dense(point.H.assemble())
        self._next_matrix = partial(_made_definite, H, point.g, objective.sizes.typical)
        objective.improve(point, Complaint.ILL_CONDITIONED)
        self._erratic_changes += bool(self._measured and _is_erratic(self._measured, point))
        if self._erratic_changes == self._enough_erratic_changes:
            self._enough_erratic_changes *= ERRATIC_CHANGES
            objective.improve(point, Complaint.NOISE_SUSPECTED)
        self._measured, self._points_when_measured = point, self._points
        return point.H


def _is_erratic(before: Point, after: Point) -> bool:
    """Whether second differences of f have changed far more than the move explains, as those of noise do."""
    objective = Objective.of(after)
    scales = objective.sizes.at(after.x) * objective.sizes.narrowing
    if not objective.by_differences or largest((after.x - before.x) / scales) > SHORT_MOVE:
        return False
    if abs(after.f) < abs(before.f) / 2:  # Near a singular minimum of 0, H shrinks along with f.
        return False
    old, new = (point.H.matrix().diagonal() * scales**2 for point in (before, after))
    return largest(new - old) > ERRATIC_CHANGE * max(largest(old), largest(new))


def _made_definite(H: DenseMatrix, g: Vector, sizes: Vector) -> DenseMatrix:
    """H with its eigenvalues made positive, in variables that give it a unit diagonal."""
    root = np.sqrt(_positive(np.abs(H.diagonal()), g / 1e3, sizes))
    values, vectors = np.linalg.eigh(zero_if_not_finite(H / root / root[:, None]))
    vectors *= root[:, None]
    return vectors * np.maximum(np.abs(values), LEAST_EIGENVALUE) @ vectors.T


def own_diagonal(point: Point) -> Vector:
    """A first diagonal B from f's own curvatures, which follow the units."""
    sizes = Objective.of(point).sizes.typical
    if isinstance(point, ScalarPoint) and point.curvatures and not point.curvatures.axes:
        return _positive(np.abs(point.curvatures.stencil.curvatures[:, 0]), point.g, sizes)
    return _positive(curvatures(point.H, sizes), point.g, sizes)


def _positive(curvature: Vector, g: Vector, sizes: Vector) -> Vector:
    """A curvature for each variable, which keeps its step within its size even where f is straight."""
    squares = sizes * sizes
    scaled = zero_if_not_finite(curvature * squares + np.abs(g) * sizes)
    if np.count_nonzero(scaled) < scaled.size:
        scaled = np.where(scaled > 0, scaled, scaled.max() or 1.0)
    return scaled / squares
