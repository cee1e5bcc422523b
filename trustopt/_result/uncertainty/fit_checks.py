"""Tests the Jacobian at the end of a fit, before any errors are computed from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dnrm2
from scipy.sparse.linalg import LinearOperator

from trustopt._core import SMALL, Matrix, Vector, is_finite, largest, to_dense
from trustopt._core.box import Mask
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.differences.first import Differences
from trustopt._objectives.jacobians import DIFFERENCE_ERROR, Regression
from trustopt._objectives.objective import LARGEST_DECOMPOSED
from trustopt._objectives.residuals import ResidualObjective, ResidualPoint
from trustopt._objectives.sources.source import Accuracy
from trustopt._result.uncertainty.agreement import FIRST_MOVE, Agreement, compare
from trustopt._result.uncertainty.decomposition import of_jacobian
from trustopt._result.uncertainty.dense import invert_gram
from trustopt._result.uncertainty.final_point import FinalPoint
from trustopt._result.uncertainty.long_differences import LongDifferences

LARGEST_REPLACED = 1e7
"""A wrong Jacobian is replaced by differences if it has at most this many entries."""
WIDEST_RATIO = 100
"""In a test of J, no variable moves by more than this many times the usual fraction of its size."""
NEARLY_EXACT = 1e-4
"""Residuals below this fraction of the model's size may be left by the iteration, and not by noise."""
WEAK_ERROR = 1e-4
"""In so exact a fit, a parameter whose error is above this fraction of its size has next to no effect."""
UNSTABLE_VARIANCE = 4
"""A variance that changes by this factor within the accuracy of x is an accident of where the run stopped."""
UNCERTAIN_ERROR = 0.1
"""Standard errors are refused if two credible Jacobians make them differ by this fraction."""
UNUSABLE_JACOBIAN = 0.5
"""The relative error that such a Jacobian is given. It is large enough to have all its errors refused."""
SHORT_OF_THE_MINIMUM = 1.0
"""A run that leaves this much of χ² to be gained has ended a standard error from the minimizer."""
MISLED = (
    "SciPy's method has stopped short of the minimizer, because its Jacobian was wrong: noise or rounding in "
    "the function spoils its differences, or jac has a mistake. Leave the method out."
)
WRONG_JACOBIAN = "jac disagrees with differences of the residuals, so the errors would be wrong. Check it."


class CheckedFit(NamedTuple):
    """What the errors of a fit are computed from, and what the tests have found."""

    regression: Regression
    without_effect: Mask
    """The parameters that exact data leave undetermined, though J has full rank."""
    refusal: str | None = None
    """Why there are no errors at all."""
    better_jacobian: Matrix | None = None
    """The Jacobian that has replaced that of the run, without robust weights. A pickle does not keep it."""


@dataclass(frozen=True)
class FinalJacobian:
    """The final residuals, and their Jacobian with its relative error, without robust weights."""

    final: FinalPoint
    r: Vector
    J: Matrix
    error: float
    free: Mask
    """The parameters that are not fixed."""
    regression: Callable[[Matrix, float], Regression]
    """Makes the regression of these residuals, from a Jacobian and its error."""
    is_from_differences: bool

    def unchecked(self) -> CheckedFit:
        return CheckedFit(self.regression(self.J, self.error), np.zeros(self.free.size, bool))

    def untested(self) -> CheckedFit:
        """What is known without the tests: all of the errors if J is traced, and otherwise none."""
        may_be_wrong = self.is_from_differences or self._objective.has_user_jac
        return replace(self, error=UNUSABLE_JACOBIAN).unchecked() if may_be_wrong else self.unchecked()

    @np.errstate(all="ignore")
    def checked(self, is_later: bool) -> CheckedFit:
        """Make the tests. A traced fit needs no call for them, one with a `jac` one, and a black box two.

        If this `is_later` than the run, a failed test may only mean that the data have changed.
        """
        objective, x = self._objective, self.final.x
        if not (self.free.any() and (isinstance(self.J, LinearOperator) or is_finite(self.J))):
            return self.unchecked()
        needs_test = objective.has_user_jac or (objective.has_foreign_rules and not self.is_from_differences)
        if needs_test and (agreement := self._test_jacobian()) is not Agreement.YES:
            if is_later:
                self.final.require_unchanged()
            if agreement is Agreement.NO and self.r.size * x.size > LARGEST_REPLACED:
                return self.unchecked()._replace(refusal=WRONG_JACOBIAN)
            if agreement is Agreement.NO:
                J = Differences(objective, Accuracy.CENTRAL).derivatives(x, self.r)[0].T
                error = max(DIFFERENCE_ERROR, objective.precision ** (2 / 3))
                return CheckedFit(self.regression(J, error), np.zeros(x.size, bool), None, J)
        if self.is_from_differences and (better := self._by_long_differences(is_later)):
            return CheckedFit(self.regression(*better), self._without_effect(is_later), None, better[0])
        return CheckedFit(self.regression(self.J, self.error), self._without_effect(is_later))

    def checked_later(self) -> CheckedFit:
        """Make the same tests some time after the run, and leave the function at x."""
        ledger = self.final.objective.ledger
        calls = ledger.nfev
        try:
            return self.checked(is_later=True)
        except ValueError as error:  # The data have changed.
            return self.unchecked()._replace(refusal=str(error))
        finally:
            if ledger.nfev > calls:
                self.final.return_to_x()

    @np.errstate(all="ignore")
    def checked_after_scipy(self) -> CheckedFit:
        """Make the tests, and refuse the errors if a wrong Jacobian has made SciPy stop short."""
        checked = self.checked_later()
        J, x = checked.better_jacobian, self.final.x
        if not (isinstance(J, np.ndarray) and x.size <= LARGEST_DECOMPOSED):
            return checked
        objective = self._objective
        with self.final.revisited(check=False):
            here = objective.try_at(x)
            assert isinstance(here, ResidualPoint)
            step = -invert_gram(J, self.error).solve(J.T @ here.influence)
            trials = [objective.try_at(objective.domain.project(x + t * step)).f for t in (1.0, 0.3)]
        allowed = here.f * (1 - SHORT_OF_THE_MINIMUM / max(self.r.size - x.size, 1))
        is_long = largest(step / objective.sizes.at(x)) > NEARLY_EXACT
        return checked._replace(refusal=MISLED) if is_long and any(f < allowed for f in trials) else checked

    @property
    def _objective(self) -> ResidualObjective:
        objective = self.final.objective
        assert isinstance(objective, ResidualObjective)
        return objective

    def _test_jacobian(self) -> Agreement:
        """Compare Jv with a difference of the residuals.

        A column that is off by a factor leaves Jᵀr at 0, so the run cannot notice it, but it spoils an error.
        """
        objective, x, J = self._objective, self.final.x, self.J
        moves = sizes = objective.sizes.at(x)
        if not isinstance(J, LinearOperator):  # Let each column count about equally.
            effects = np.sqrt((J * J).sum(axis=0)) * sizes
            usual = np.sort(effects[self.free])[np.count_nonzero(self.free) // 2]
            moves = sizes * np.fmin(usual / effects, WIDEST_RATIO) if usual else sizes
        v = self.free * moves * fixed_random_vector(x.size)
        if objective.domain.is_bounded:  # Each variable moves toward its farther bound.
            ahead, behind = objective.domain.upper - x, x - objective.domain.lower
            v = np.where(ahead == behind, v, np.copysign(v, ahead - behind))

        def slope(t: float) -> Vector:
            if not objective.domain.contains(x + t * v):
                return self.r * math.nan
            return (objective.values([x + t * v])[0] - self.r) / t

        return compare(J @ v, slope, FIRST_MOVE / (largest(v / sizes) or math.inf))

    def _by_long_differences(self, is_later: bool) -> tuple[Matrix, float] | None:
        """A better Jacobian and its error, if noise in the function has spoilt that of the run."""
        differences = LongDifferences(self._objective, self.final.x, self.r, self.J, self.free)
        if (found := differences.corrected()) is None:
            return None
        if is_later:
            self.final.require_unchanged()
        if self.free.size > LARGEST_DECOMPOSED:  # Two more inverses would be too costly.
            return found.J, self.error
        first, second = (of_jacobian(Regression(J, None, self.error), self.free) for J in found)
        ratios = np.sqrt(second.diagonal() / first.diagonal())[~first.undetermined]
        is_settled = (np.abs(ratios - 1) < UNCERTAIN_ERROR).all()
        return found.J, self.error if is_settled else UNUSABLE_JACOBIAN

    def _without_effect(self, is_later: bool) -> Mask:
        """Find the parameters whose finite error is an accident of a nearly exact fit.

        A peak fitted to flat data ends with a height of 1e-12, and residuals as small. Their ratio gives its
        centre a finite error. But one more Gauss–Newton step changes that error entirely, which never happens
        to a real one.
        """
        objective, J, r, free = self._objective, self.J, self.r, self.free
        sizes, freedom = objective.sizes.typical, r.size - free.sum()
        found = np.zeros(free.size, bool)
        if not (isinstance(J, np.ndarray) and free.size <= SMALL and freedom > 0):
            return found
        length, signal = dnrm2(r), dnrm2(np.abs(J).dot(sizes))
        if not length < NEARLY_EXACT * signal < math.inf:
            return found
        inverse = invert_gram(J[:, free], self.error)
        rounding = 10 * objective.precision * signal / r.size**0.5
        variances, scatter = inverse.diagonal(), max(length / math.sqrt(freedom), rounding)
        is_weak = np.sqrt(variances) * scatter > WEAK_ERROR * sizes[free]
        if not (is_weak & ~inverse.undetermined).any():
            return found
        if is_later:
            self.final.require_unchanged()
        step, x = -inverse.solve(J[:, free].T @ r), self.final.x.copy()
        step += np.copysign(rounding * np.sqrt(variances), step)
        reach = objective.sizes.at(x)[free] / 2  # A weak parameter's step may be huge.
        x[free] += step.clip(-reach, reach)
        x = objective.domain.project(x)
        if is_finite(there := objective.values([x])[0]):
            objective.ledger.njev += 1
            again = invert_gram(to_dense(objective.jacobian(x, there))[:, free], self.error)
            ratios = again.diagonal() / variances
            found[free] = is_weak & (
                again.undetermined | (ratios > UNSTABLE_VARIANCE) | (ratios < 1 / UNSTABLE_VARIANCE)
            )
        return found
