"""One small fit with the user's own Jacobian, on the in-step solver.

A wrong `jac` leads to a wrong x, so the ending counts only if a difference of the residuals confirms it.
"""

import math

import numpy as np
from scipy.linalg.blas import dnrm2

from trustopt._core import DenseMatrix, Vector, identical
from trustopt._core.state import Status
from trustopt._objectives.residuals import ResidualObjective
from trustopt._solve.fit_problem import FitProblem
from trustopt._solve.in_step.algebra import ONE, Array
from trustopt._solve.in_step.costs import Model, unknown_model
from trustopt._solve.in_step.descent import CONVERGED, MOST_VARIABLES, Fits, Trial, descend
from trustopt._solve.in_step.single import ONLY_ROW, Attempt
from trustopt._solve.in_step.single_outcome import Called, history_row, outcome_of
from trustopt._solve.in_step.step import Bounds
from trustopt._solve.in_step.verdict import judge
from trustopt._solve.outcome import Outcome
from trustopt._solve.runs import INTERRUPTED, attach_result
from trustopt._tracer import irregular

DIFFERENCE_STEP = 1e-7
"""A difference changes the residuals by this fraction of what a typical variable adds to them."""
TOLERANCE = 1e-4
"""The Jacobian is confirmed if it predicts such a change to within this fraction."""
SAME_CURVATURE = 1e-3
"""The residuals' curvature is measured again only after some variable has moved by this fraction."""
CLEAR_RISE = 1e-6
"""A step that raises f by this fraction is sure to be rejected, so it needs no Jacobian."""


class _NotPlain(Exception):
    """The residuals or their Jacobian have a form that only the general loop handles."""


def _cost_of(called: Called) -> Array:
    """f as a NumPy scalar, which is what the solver takes for a batch with no axis."""
    return np.asarray(called.f)[()]


class SmallFitWithJac(Attempt):
    """The attempt, and its own `Cost`: each model takes a call of the residuals and one of `jac`."""

    algebra, is_sum_of_squares, is_smooth = ONE, True, True

    def __init__(self, fit: FitProblem, maxfev: float) -> None:
        super().__init__(fit, maxfev)
        self._jac_calls = 0
        self._curvature: tuple[Vector, DenseMatrix] | None = None
        """Σrᵢ∇²rᵢ, and the x at which it was measured."""

    def objective(self) -> ResidualObjective:
        objective = super().objective()
        objective.ledger.njev = self._jac_calls
        return objective

    @np.errstate(all="ignore")
    def solve(self) -> Outcome | None:
        """None unless the ending is plain."""
        fit = self._fit
        if fit.loss or fit.x0.size > MOST_VARIABLES or (start := self._call_at_the_start()) is None:
            return None
        self._start = self._best = start
        self._best_J = np.full((start.r.size, start.x.size), np.nan)
        try:
            return self._descend()
        except _NotPlain:
            return None
        except KeyboardInterrupt as interrupt:
            attach_result(interrupt, self._outcome(self._best, self._best_J, INTERRUPTED))
            raise

    def _descend(self) -> Outcome | None:
        x0, box = self._start.x, self._fit.box
        self._best_J = self._last_J = self._jacobian(x0)
        bounds = Bounds(box.lower, box.upper) if box.is_bounded else None
        fits = descend(self, x0, self._model(False), bounds, ONLY_ROW, lambda fits: False, self._observe)
        if not (fits.nit and (verdict := judge(self, fits)).is_plain and self._jacobian_is_confirmed()):
            return None
        end = self._called(verdict.x)  # The last calls leave both functions at the answer.
        if not end.f <= self._best.f * (1 + CLEAR_RISE):  # With exact data, that step is lost in rounding.
            end = self._called(self._best.x)
        self._history[-1]["f"] = end.f
        return self._outcome(end, self._jacobian(end.x), CONVERGED)

    def __call__(self, x: Array, rows: Array, exact: Array) -> Model:
        called = self._last = self._last if identical(x, self._last.x) else self._called(x)
        if not called.f <= self._best.f * (1 + CLEAR_RISE):
            return unknown_model(x)._replace(f=_cost_of(called))
        self._last_J = self._jacobian(x)
        return self._model(bool(exact))

    def _observe(self, fits: Fits, trial: Trial) -> None:
        if trial.is_accepted:
            self._best, self._best_J = self._last, self._last_J
        self._history.append(history_row(fits, trial, self._best.f))

    def _model(self, exact: bool) -> Model:
        """The model at the last point. If `exact`, it has Newton's Hessian."""
        (x, r, _), J = self._last, self._last_J
        g, information = r.dot(J), J.T.dot(J)
        H = information + self._second_order_term(x, r, J, g) if exact else information
        return Model(_cost_of(self._last), g, H, information) if math.isfinite(H.sum()) else unknown_model(x)

    def _second_order_term(self, x: Vector, r: Vector, J: DenseMatrix, g: Vector) -> DenseMatrix:
        """Σrᵢ∇²rᵢ, from a difference of Jᵀr along each variable."""
        if self._curvature and (abs(x - self._curvature[0]) <= SAME_CURVATURE * abs(x)).all():
            return self._curvature[1]
        S = np.zeros((x.size, x.size))
        for j, end in enumerate(self._beside(x, J).tolist()):
            if end != x[j]:
                moved = x.copy()
                moved[j] = end
                S[j] = (r.dot(self._jacobian(moved)) - g) / (end - x[j])
        self._curvature = x, (S + S.T) / 2
        return self._curvature[1]

    def _jacobian_is_confirmed(self) -> bool:
        """Whether J predicts the change in the residuals over a move in which each column counts alike."""
        (x, r, _), J = self._best, self._best_J
        there = self._called(self._beside(x, J))
        predicted = J.dot(there.x - x)
        return bool(dnrm2(there.r - r - predicted) < TOLERANCE * dnrm2(predicted))

    def _beside(self, x: Vector, J: DenseMatrix) -> Vector:
        """x with each variable moved by the step of a difference, toward its farther bound."""
        lengths, box = np.sqrt(np.einsum("ij,ij->j", J, J)), self._fit.box
        effect = sorted((lengths * abs(x)).tolist())[x.size // 2]
        moves = DIFFERENCE_STEP * irregular(x.size) * effect / lengths
        if not 0 < moves.sum() < math.inf:
            raise _NotPlain
        if box.is_bounded:
            return box.project(x + np.where(box.upper - x >= x - box.lower, moves, -moves))
        return x + moves

    def _called(self, x: Vector) -> Called:
        if not math.isfinite(x.sum()) or (value := self._value_at(x)) is None:
            raise _NotPlain
        if (called := self._read(x, value)).r.size != self._start.r.size:
            raise _NotPlain
        return called

    def _jacobian(self, x: Vector) -> DenseMatrix:
        assert callable(self._fit.jac)
        self._jac_calls += 1
        try:
            J = self._fit.jac(x.copy())
        except (ArithmeticError, ValueError):
            if self._fit.box.touches(x):
                raise _NotPlain from None
            raise
        J = np.array(J) if isinstance(J, list | tuple | np.ndarray) else None
        if J is None or J.dtype != float or J.shape != self._best_J.shape:
            raise _NotPlain
        return J

    def _outcome(self, end: Called, J: DenseMatrix, ending: Status) -> Outcome:
        calls = self._calls, self._jac_calls
        return outcome_of(self._fit, self._start, end, J, ending, self._history, *calls)
