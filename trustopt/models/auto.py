"""The curvature of `auto`'s model: Newton's, unless measuring it costs calls of the user's function."""

import numpy as np

from trustopt._core import DenseMatrix, Hessian, Step, Vector, to_dense
from trustopt._core.state import Point
from trustopt._objectives.objective import Calls, Complaint, Objective
from trustopt._objectives.scalar import ScalarPoint
from trustopt.models.quasi_newton import BFGS, LimitedBFGS, corrected_by_values
from trustopt.models.response import curvatures

MOST_FOR_DENSE_UPDATE = 300
"""Beyond this n, a dense model's own algebra would take longer than most functions."""
CHEAP_AT_THE_START = 3
"""A Hessian that costs no more than this many gradients is a better first model than a diagonal."""
CALLS_BETWEEN_MEASUREMENTS = 4.0
"""In units of one measurement's cost, which thus adds at most a quarter to the calls."""
MOST_LIMITED_MEMORY_STEPS = 300
"""A run that takes more is ill-conditioned, and goes over to Newton's model with products by differences."""


class NewtonOrSecant:
    """Newton's curvature if it is free of calls. Otherwise BFGS, with H measured now and then to correct it.

    It serves one run. It counts the points and not the calls made, which would include those of an observer.
    `note` is what the result's `method` adds about the model.
    """

    def __init__(self) -> None:
        self.note = ""
        self._update: BFGS | LimitedBFGS = BFGS()
        self._last: Point | None = None
        self._measured: Point | None = None
        self._points = self._points_when_measured = 0

    def __call__(self, point: Point, step: Step | None) -> Hessian:
        n, calls = point.g.size, Objective.of(point).hessian_calls()
        if calls is None:
            return point.H
        last, self._last, self._points = self._last, point, self._points + 1
        if last is None or step is None:
            return self._start(point, calls)
        if n > MOST_FOR_DENSE_UPDATE:
            if self._points > MOST_LIMITED_MEMORY_STEPS and calls.product == 1:
                self.note = "; l-bfgs model, then Newton's by differences of the gradient"
                return point.H
        elif self._measurement_is_due(point, step, calls):
            return self._measure(point)
        elif last is not self._measured and last.has_assembled_hessian():  # A stopping test has paid for it.
            self._measure(last)
        s, y = point.x - last.x, point.g - last.g
        if s.any() and y.any():
            self._update.learn(s, corrected_by_values(last, point))
        return self._update.snapshot()

    def _start(self, point: Point, calls: Calls) -> Hessian:
        dense = point.x.size <= MOST_FOR_DENSE_UPDATE
        self._update, self._points_when_measured = BFGS() if dense else LimitedBFGS(), self._points
        self.note = f"; {'bfgs' if dense else 'l-bfgs'} model, because second derivatives would cost calls"
        if calls.matrix <= CHEAP_AT_THE_START * calls.product:
            return self._measure(point)
        self._update.start(own_diagonal(point))
        return self._update.snapshot()

    def _measurement_is_due(self, point: Point, step: Step, calls: Calls) -> bool:
        n, is_central = point.x.size, isinstance(point, ScalarPoint) and point.curvatures is not None
        if is_central and calls.matrix <= 2 * n:  # The gradient has paid for half of it.
            return True
        if not step.s.any() and calls.matrix_is_affordable(
            self._points
        ):  # The final check is about to ask for it.
            return True
        cost = calls.matrix + (calls.product - 1)
        spent = (self._points - self._points_when_measured) * (2 * n + 1 if is_central else calls.product)
        return spent >= CALLS_BETWEEN_MEASUREMENTS * cost

    def _measure(self, point: Point) -> Hessian:
        objective = Objective.of(point)
        assert isinstance(self._update, BFGS)
        self._update.replace(_made_definite(to_dense(point.H.assemble()), point.g, objective.sizes.typical))
        objective.improve(point, Complaint.ILL_CONDITIONED)
        self._measured, self._points_when_measured = point, self._points
        return point.H


def _made_definite(H: DenseMatrix, g: Vector, sizes: Vector) -> DenseMatrix:
    """H with its eigenvalues made positive, in variables that give it a unit diagonal."""
    root = np.sqrt(_positive(np.abs(H.diagonal()), g / 1e3, sizes))
    values, vectors = np.linalg.eigh(np.nan_to_num(H / root / root[:, None], posinf=0, neginf=0))
    vectors *= root[:, None]
    return vectors * np.maximum(np.abs(values), 1e-14) @ vectors.T


def own_diagonal(point: Point) -> Vector:
    """A first diagonal B from f's own curvatures, which follow the units."""
    sizes = Objective.of(point).sizes.typical
    if isinstance(point, ScalarPoint) and point.curvatures and not point.curvatures.axes:
        return _positive(np.abs(point.curvatures.stencil.curvatures[:, 0]), point.g, sizes)
    return _positive(curvatures(point.H, sizes), point.g, sizes)


def _positive(curvature: Vector, g: Vector, sizes: Vector) -> Vector:
    """A curvature for each variable, which keeps its step within its size even where f is straight."""
    scaled = curvature * sizes**2 + np.abs(g) * sizes
    scaled = np.where(scaled < np.inf, scaled, 0.0)
    return np.where(scaled > 0, scaled, scaled.max() or 1.0) / sizes**2
