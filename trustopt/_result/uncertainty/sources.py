"""Where the matrix behind `hess_inv` comes from: a run of `minimize`, a fit, or a pickle."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import NotRequired, TypedDict

import numpy as np
from scipy.sparse.linalg import LinearOperator

from trustopt._core import Hessian, Matrix, Vector
from trustopt._core.box import Mask
from trustopt._core.state import Halt
from trustopt._objectives.jacobians import gram_hessian
from trustopt._objectives.objective import LARGEST_DECOMPOSED
from trustopt._result.uncertainty.decomposition import (
    LARGEST_SMALL,
    Decomposition,
    of_hessian,
    of_jacobian,
    require_entries_fit,
)
from trustopt._result.uncertainty.final_hessian import FinalHessian
from trustopt._result.uncertainty.final_point import FinalPoint
from trustopt._result.uncertainty.fit_checks import UNUSABLE_JACOBIAN, CheckedFit
from trustopt._result.uncertainty.surface import Surface

SHORT_STEP, SMALL_DECREASE = 0.01, 1e-3
"""x is a minimizer without its constraints too, if Newton's step from it is below this fraction of its size,
and lowers f by less than this."""
UNTESTED_JACOBIAN = (
    "This result was copied or pickled before its Jacobian was tested, which takes calls of the function. "
    "Call standard_errors() on the original result first, or fit again from this x."
)


class StoredMatrix(TypedDict):
    """What a pickle keeps of a Hessian."""

    matrix: Matrix
    error: float
    """The relative accuracy of its entries."""
    free: NotRequired[Mask]
    surface: NotRequired[tuple[Matrix, Vector, int | None]]
    """The fields of a `Surface`, if constraints are active."""


class MatrixSource(ABC):
    """Gives the matrix that `hess_inv` inverts, when it is first needed."""

    surface: Surface | None = None
    """The active constraints, if the matrix is inverted only along them."""

    @abstractmethod
    def decomposition(self, free: Mask) -> Decomposition:
        """Invert the block of the `free` variables, or raise a ValueError that says why not."""

    def operator(self) -> Hessian | None:
        """H, if it is large and comes as products. They may be taken only while it is `revisited`."""
        return None

    def revisited(self) -> AbstractContextManager[None]:
        """Enclose work that may call the user's functions: see `FinalPoint.revisited`."""
        return nullcontext()

    def keep_if_cheap(self) -> bool:
        """Right after the run: compute the matrix if that takes no call and little time, and say if so."""
        return False

    def stored(self, may_call: bool) -> StoredMatrix | None:
        """The matrix and its relative error, for a pickle; None if they cannot be had cheaply."""
        return None


class HessianOfRun(MatrixSource):
    """The Hessian at the end of a run of `minimize`."""

    def __init__(self, hessian: FinalHessian) -> None:
        self._hessian = hessian
        self._known: tuple[Matrix, float] | None = None

    def decomposition(self, free: Mask) -> Decomposition:
        return of_hessian(*self._entries(), free)

    def operator(self) -> Hessian | None:
        if self._known or self._hessian.final.x.size <= LARGEST_DECOMPOSED:
            return None
        with self.revisited():
            return None if _has_entries(self._hessian.tested) else self._hessian.tested

    def revisited(self) -> AbstractContextManager[None]:
        return self._hessian.final.revisited(check=not self._hessian.is_ready)

    def keep_if_cheap(self) -> bool:
        hessian = self._hessian
        is_exact = not (hessian.needs_test or hessian.final.objective.hessian_calls())
        if hessian.final.x.size > LARGEST_SMALL or not (hessian.is_ready or is_exact):
            return False
        return self._try_within_limits(check=False)

    def stored(self, may_call: bool) -> StoredMatrix | None:
        if not self._known and (may_call or self._hessian.is_ready):
            self._try_within_limits(check=not self._hessian.is_ready)
        known = self._known
        if not known and self._hessian.is_credible:
            known = self._hessian.matrix_and_error(self._hessian.point.H)
        return None if known is None else StoredMatrix(matrix=known[0], error=known[1])

    def _entries(self) -> tuple[Matrix, float]:
        if not self._known:
            with self.revisited():
                hessian = self._hessian
                # The run's own Hessian is looked at first, since the tested one costs calls.
                if not (_has_entries(hessian.point.H) and _has_entries(hessian.tested)):
                    require_entries_fit(hessian.final.x.size)
                self._known = hessian.matrix_and_error(hessian.tested)
        return self._known

    @np.errstate(all="ignore")
    def _try_within_limits(self, check: bool) -> bool:
        """Compute the matrix although nobody has asked, with only the calls and time that the run left."""
        hessian, final = self._hessian, self._hessian.final
        limits = nullcontext() if hessian.is_ready else final.objective.ledger.what_is_left()
        try:
            with limits, final.revisited(check):
                if final.x.size <= LARGEST_DECOMPOSED or _has_entries(hessian.point.H):
                    self._known = hessian.matrix_and_error(hessian.tested)
        except (Halt, ArithmeticError, ValueError, MemoryError):  # A failed run may end outside the domain.
            return False
        return self._known is not None


class HessianUnderConstraints(HessianOfRun):
    """The Hessian after SciPy has kept to constraints. If one is active, H⁻¹ is wrong, and is refused."""

    def __init__(self, hessian: FinalHessian, has_equality: bool) -> None:
        super().__init__(hessian)
        self._has_equality = has_equality

    def decomposition(self, free: Mask) -> Decomposition:
        if self._has_equality or not self._is_unconstrained_minimizer(inverse := super().decomposition(free)):
            raise ValueError(
                "A constraint holds x, and errors that ignored it would be wrong. Use "
                "confidence_intervals(), which keeps to the constraints, or leave the method out: our "
                "own gives the errors along the constraints."
            )
        return inverse

    def operator(self) -> None:
        return None

    def stored(self, may_call: bool) -> StoredMatrix | None:
        if self._has_equality or not (kept := super().stored(may_call)):
            return None
        try:
            self.decomposition(self._hessian.free)
        except ValueError:
            return None
        return kept

    def _is_unconstrained_minimizer(self, inverse: Decomposition) -> bool:
        point, free = self._hessian.point, self._hessian.free
        if (inverse.undetermined | inverse.downhill).any():
            return False
        step, sizes = inverse.solve(point.g[free, None])[:, 0], self._hessian.final.objective.sizes.typical
        return bool(
            (np.abs(step) <= SHORT_STEP * sizes[free]).all() and step @ point.g[free] <= SMALL_DECREASE
        )


class HessianOnSurface(MatrixSource):
    """The Hessian of the Lagrangian at a constrained minimizer. There is none after a run that failed."""

    surface: Surface

    def __init__(self, W: Matrix | None, error: float, surface: Surface) -> None:
        self._W, self._error, self.surface = W, error, surface

    def decomposition(self, free: Mask) -> Decomposition:
        if self._W is None:
            raise ValueError(
                "x is not a minimizer under its constraints, or is on a kink, so it has no errors. If the "
                "run has failed or has used up its limit on calls, continue from x."
            )
        return self.surface.of_hessian(self._W, self._error, free)

    def stored(self, may_call: bool) -> StoredMatrix | None:
        if self._W is None:
            return None
        return {
            "matrix": self._W,
            "error": self._error,
            "surface": (self.surface.normals, self.surface.sizes, self.surface.equations),
        }


class JacobianOfFit(MatrixSource):
    """The JᵀJ of a fit. `check` is called on first use. If J is an operator, `final` guards its products."""

    def __init__(
        self, check: Callable[[], CheckedFit], final: FinalPoint | None = None, surface: Surface | None = None
    ) -> None:
        self._check, self._final, self.surface = check, final, surface
        self.without_calls: CheckedFit | None = None
        """What a pickle keeps if the check has not been made yet, and the pickle may call no function."""

    @cached_property
    def fit(self) -> CheckedFit:
        return self._check()

    def forbid_calls(self) -> None:
        """If the check is still to be made, do without it, since the limit on calls covers the errors too."""
        if self.without_calls and "fit" not in vars(self):
            self.fit = self.without_calls

    def fit_for_a_pickle(self, may_call: bool) -> CheckedFit:
        if may_call or not self.without_calls or "fit" in vars(self):
            return self.fit
        needs_the_check = self.without_calls.regression.error == UNUSABLE_JACOBIAN
        return self.without_calls._replace(refusal=UNTESTED_JACOBIAN if needs_the_check else None)

    def decomposition(self, free: Mask) -> Decomposition:
        with self.revisited():
            return (self.surface.of_jacobian if self.surface else of_jacobian)(self.fit.regression, free)

    def operator(self) -> Hessian | None:
        J = self.fit.regression.J
        is_large_operator = isinstance(J, LinearOperator) and J.shape[1] > LARGEST_DECOMPOSED
        return gram_hessian(J) if is_large_operator and not self.surface else None

    def revisited(self) -> AbstractContextManager[None]:
        if self.fit.refusal:
            raise ValueError(self.fit.refusal)
        is_lazy = self._final and isinstance(self.fit.regression.J, LinearOperator)
        return self._final.revisited() if self._final and is_lazy else nullcontext()

    def stored(self, may_call: bool) -> StoredMatrix | None:
        """JᵀJ, for a `hess_inv` that is pickled on its own. A whole result keeps J instead."""
        fit = self.fit_for_a_pickle(may_call)
        J, error = fit.regression.J, fit.regression.error
        if fit.refusal or isinstance(J, LinearOperator):
            return None
        is_too_large = isinstance(J, np.ndarray) and J.shape[1] > max(len(J), LARGEST_DECOMPOSED)
        if is_too_large:
            return None
        if self.surface:
            return HessianOnSurface(gram_hessian(J).matrix(), error**2, self.surface).stored(may_call)
        return {"matrix": gram_hessian(J).matrix(), "error": error**2}


class StoredHessian(MatrixSource):
    """The Hessian in a pickle, which may have none."""

    def __init__(self, stored: StoredMatrix | None) -> None:
        self._stored = stored
        self.surface = Surface(*stored["surface"]) if stored and "surface" in stored else None

    def decomposition(self, free: Mask) -> Decomposition:
        if self._stored is None:
            raise ValueError(
                "This result was copied or pickled without its Hessian. It was large and dense, or needed "
                "more calls of f than were allowed, or f had changed, or a constraint holds x. "
                "Ask the original result, or run minimize again from res.x."
            )
        invert = self.surface.of_hessian if self.surface else of_hessian
        return invert(self._stored["matrix"], self._stored["error"], free)

    def stored(self, may_call: bool) -> StoredMatrix | None:
        return self._stored


def _has_entries(H: Hessian) -> bool:
    """Whether the matrix has been assembled, or is sparse."""
    return H.explicit or (H.structure is not None and H.structure.pattern() is not None)
