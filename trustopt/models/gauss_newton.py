"""The curvature of a sum of squares: JᵀJ, and the whole Hessian where the residuals stay large."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from trustopt._core import SMALL, Exit, Hessian, Matrix, Step, Vector, altered, gram, largest
from trustopt._core.box import Mask
from trustopt._core.state import Point, State, Trial
from trustopt._linalg.sparse_gram import SparseGram
from trustopt._objectives.jacobians import GramStructure, gram_hessian
from trustopt._objectives.objective import Objective
from trustopt._objectives.residuals import ResidualPoint

SIGNIFICANT_TERM = 0.1
"""A term that is left out slows the run once it has this fraction of the model's curvature."""
SLOW_WHOLE_STEP = 0.2
"""A whole Gauss–Newton step is slow if it removes less than this fraction of f. That is the test of Fletcher
and Xu, "Hybrid methods for nonlinear least squares" (1987)."""

SLOW_SHORT_STEP, SLOW_POOR_STEP = 1e-4, 1e-2
"""The same for a step that the region cut short, and for such a step that the model predicted poorly."""

GOOD_RATIO = 0.75
"""The textbook's ratio of actual to predicted decrease, above which the region may grow."""

LINEAR_RATIO_ERROR, LINEAR_RESIDUAL_ERROR = 0.1, 0.25
"""Residuals count as linear along a step if the decrease in f, and their own change, are this accurate."""

GRAMS_FOR_A_HESSIAN, ALWAYS_AFFORDABLE = 3, 20_000
"""Newton's Hessian may cost as much counted work as this many products JᵀJ, and this much more."""
LARGEST_SECANT = 2000
"""The largest n for which a dense estimate of the second-order term is kept."""


class GaussNewtonHessian(Hessian):
    """JᵀJ. It keeps J and r, for a solver that would rather factor J."""

    def __init__(
        self,
        J: Matrix,
        r: Vector,
        last: tuple[Vector, Matrix] | None = None,
        earlier: SparseGram | None = None,
    ) -> None:
        structure = GramStructure(J, earlier)
        self.analysis = structure.analysis
        super().__init__(J.shape[1], lambda v: J.T @ (J @ v), lambda: structure.matrix, structure)
        self.J, self.r, self.last = J, r, last
        """`last` is the step that led here and the Jacobian before it, which tell how the residuals bend."""

    def on_face(self, held: Mask, fixed: Vector, scale: Vector) -> "GaussNewtonHessian":
        """The fit of the free variables. Each held one gets a residual of its own, which keeps it still.

        A wide, dense J gets none: its JᵀJ is singular anyway, and the new rows would take n² numbers.
        """
        J, variables = self.J, np.flatnonzero(held)
        if isinstance(J, np.ndarray) and self.n > max(len(J), SMALL):
            return GaussNewtonHessian(J * ~held, self.r + J @ fixed)
        lengths = np.sqrt((J * J).sum(axis=0)) * scale
        weights = (lengths[~held].mean() or 1.0) / scale[variables]
        if isinstance(J, np.ndarray):
            J_free = np.concatenate((J * ~held, weights[:, None] * (variables[:, None] == np.arange(self.n))))
            return GaussNewtonHessian(J_free, np.concatenate((self.r + J @ fixed, np.zeros(variables.size))))
        # Zeros stay in the pattern, so that one analysis serves every face.
        assert self.analysis is not None
        anchors = sparse.eye_array(self.n, format="csr")
        anchors.data = np.bincount(variables, weights, self.n).astype(float)
        J_free = sparse.vstack((altered(J, data=np.where(held[J.indices], 0.0, J.data)), anchors), "csr")
        r = np.concatenate((self.r + J @ fixed, np.zeros(self.n)))
        H = GaussNewtonHessian(J_free, r, earlier=self.analysis.of_faces)
        self.analysis.of_faces = H.analysis
        return H


class GaussNewtonHessians:
    """Makes JᵀJ at each point of one run. Each passes the analysis of a sparse pattern on to the next."""

    def __init__(self) -> None:
        self._analysis: SparseGram | None = None

    def __call__(self, J: Matrix, r: Vector, last: tuple[Vector, Matrix] | None = None) -> Hessian:
        """If J is an operator, JᵀJ comes as products alone."""
        if isinstance(J, LinearOperator):
            return gram_hessian(J)
        H = GaussNewtonHessian(J, r, last, self._analysis)
        self._analysis = H.analysis
        return H


def newton_is_affordable(point: ResidualPoint) -> bool:
    """Whether the whole Hessian of a large sparse fit costs about a few JᵀJ. True for any other fit.

    Its pattern can need hundreds of colours where J needs a dozen, so each price is asked before it is paid.
    """
    if not sparse.issparse(point.J) or point.x.size <= SMALL or (structure := point.H.structure) is None:
        return True
    budget = ALWAYS_AFFORDABLE + GRAMS_FOR_A_HESSIAN * GramStructure(point.J).assembly_work()
    return structure.discovery_work() <= budget and structure.assembly_work() <= budget


def is_slow(before: float, after: float, step: Step) -> bool:
    """Whether f has stopped decreasing fast.

    A step that the region cut short is expected to gain little, unless a poor model keeps the region small.
    """
    decrease = before - after
    if step.exit == Exit.INTERIOR:
        return decrease < SLOW_WHOLE_STEP * abs(before)
    model_was_poor = decrease < GOOD_RATIO * step.decrease
    return decrease < (SLOW_POOR_STEP if model_was_poor else SLOW_SHORT_STEP) * abs(before)


class GaussNewton:
    """The Gauss–Newton curvature JᵀJ, or Newton's where that is needed, for one run of least squares.

    Gauss–Newton leaves out S = Σrᵢ∇²rᵢ, and converges only linearly unless S is small beside JᵀJ. The change
    in J over the last step s measures sᵀSs for free. Where that is not small, and f has stopped decreasing
    fast, the model is Newton's.
    """

    def __init__(self) -> None:
        self._last: ResidualPoint | None = None
        self._hessians = GaussNewtonHessians()
        self._secant: Matrix | None = None
        """An estimate of S, where measuring it would cost calls of the residuals."""
        self.note = "; Gauss–Newton model"
        """What the result's `method` adds about the model."""

    def __call__(self, point: Point, step: Step | None) -> Hessian:
        assert isinstance(point, ResidualPoint)
        last, self._last = self._last, point.detached()
        if not (last and step and largest(step.s)):
            return self._hessians(point.J, point.r)
        s, before, after = step.s, last.J.dot(step.s), point.J.dot(step.s)
        left_out, decrease = float((after - before).dot(point.r)), last.f - point.f
        needs_S = is_slow(last.f, point.f, step) and abs(left_out) > SIGNIFICANT_TERM * after.dot(after)
        calls = Objective.of(point).hessian_calls()
        if calls and calls.matrix > calls.product and s.size <= LARGEST_SECANT:
            # As in NL2SOL, the estimate of S is used only if it would have predicted the last step better.
            model_error = -float(last.g @ s + before @ before / 2) - decrease
            needs_S &= (
                self._secant is not None
                and abs(model_error - s @ self._secant @ s / 2) < abs(model_error) / 2
            )
            self._secant = _updated(self._secant, s, (point.J - last.J).T @ point.r, point.g - last.g)
        if not (needs_S and (self._secant is not None or newton_is_affordable(point))):
            return self._hessians(point.J, point.r, (s, last.J))
        self.note = "; Gauss–Newton model, and Newton's where the residuals stayed large"
        return point.H if self._secant is None else Hessian.of(gram(point.J) + self._secant)


def residuals_are_linear(state: State, trial: Trial) -> bool:
    """Whether the residuals changed as J predicted. Their sum of squares may do so by mere chance."""
    before, after = state.point, trial.point
    assert isinstance(before, ResidualPoint) and isinstance(after, ResidualPoint)
    change = before.J @ trial.step.s
    error = np.linalg.norm(after.r - before.r - change)
    is_accurate = error <= LINEAR_RESIDUAL_ERROR * np.linalg.norm(change)
    return abs(trial.ratio - 1) <= LINEAR_RATIO_ERROR and bool(is_accurate)


def _updated(S: Matrix | None, s: Vector, wanted: Vector, y: Vector) -> Matrix:
    """S, changed so that Ss = wanted, as in Dennis, Gay and Welsch (1981). y is the gradient's change."""
    S = np.zeros((s.size, s.size)) if S is None else S
    if curvature := abs(float(s @ S @ s)):
        # S shrinks with the residuals, and the updates alone are slow to follow.
        S = S * min(1.0, abs(float(s @ wanted)) / curvature)
    if not s @ y > 0:
        return S
    error, y = wanted - S @ s, y / (s @ y)
    updated = S + np.outer(error, y) + np.outer(y, error) - (error @ s) * np.outer(y, y)
    return updated if np.isfinite(updated).all() else S
