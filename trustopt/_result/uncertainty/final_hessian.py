"""The Hessian from which the errors after `minimize` are computed.

A stand-in for `hess`, or a `jac` that is off by a factor, leads to the right x and to wrong errors. So can
second differences of a noisy function. Such a Hessian is tested before it is inverted, and is measured anew
if it fails. The tests call the user's functions, so they wait until the errors are asked for.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from trustopt._core import SMALL, Hessian, Matrix, Vector, to_dense, two_norm
from trustopt._core.box import Mask
from trustopt._core.state import Point
from trustopt._objectives.differences.conjugate import checked_hessian
from trustopt._objectives.differences.second import of_gradient
from trustopt._objectives.objective import LARGEST_DECOMPOSED, Objective
from trustopt._objectives.sources.beside import limit_from_beside
from trustopt._result.uncertainty.agreement import STEP_POWERS, Agreement
from trustopt._result.uncertainty.decomposition import LARGEST_SMALL
from trustopt._result.uncertainty.dense import FLAT
from trustopt._result.uncertainty.final_point import FinalPoint
from trustopt._result.uncertainty.line_test import LineTest
from trustopt._result.uncertainty.ripples import RippleTest

LINES_FOR_DIFFERENCES = 3
"""Noise can make a difference agree by chance, but hardly on this many lines, each with another step."""
GROUP_SIZE, MOST_GROUPS = 10, 100
"""A user's gradient is also tested in groups of variables. An entry that is off by 2% shows among ten."""
QUICK_POWERS = (1, 2, 0)
"""A quick test that fails with its first step tries central differences over these powers of ten of it."""
LARGEST_FROM_GRADIENT = 1e-5
"""At most this fraction of H is put down to the gradient that is left at the end of the run."""
MOST_CALLS = 2e6
"""The limit on the calls for one Hessian by differences of f. It allows about n = 2000."""
UNASKED_FRACTION, UNASKED_CALLS = 1 / 3, 300
"""A Hessian that nobody has asked for may add this fraction to a run's calls of f, or else this many."""


class FinalHessian:
    """Gives the tested Hessian at the end of a run.

    `point` is the last one of our own run. After a method of SciPy's there is none.
    """

    def __init__(self, final: FinalPoint, free: Mask, point: Point | None = None) -> None:
        self.final, self.free, self._last_point = final, free, point
        self._is_from_values = self._has_had_quick_tests = False
        self._ready: Hessian | None = None
        self.is_credible = False
        """Whether the run's matrix has passed the quick tests. It may be too inexact for a narrow valley."""
        if point and point.has_assembled_hessian() and not self.needs_test:
            self._ready = point.H

    @property
    def _objective(self) -> Objective:
        return self.final.objective

    @cached_property
    def point(self) -> Point:
        if self._last_point:
            return self._last_point
        point = self._objective.at(self.final.x)
        point.has_finite_gradient()  # The first gradient shows whether the function can be traced.
        return point

    @property
    def needs_test(self) -> bool:
        """Whether the Hessian rests on anything but our own rules of differentiation."""
        may_be_wrong = self._needs_test_by_values or self._objective.has_user_hess
        return may_be_wrong and bool(np.count_nonzero(self.free))

    @property
    def _needs_test_by_values(self) -> bool:
        """Another library's rule may fail at the answer alone, as on a kink or at equal eigenvalues."""
        objective = self._objective
        return objective.has_user_jac or objective.by_differences or objective.may_hide_special_points

    @property
    def is_ready(self) -> bool:
        """Whether there is a matrix that needs no more calls and no more tests."""
        return self._ready is not None

    @cached_property
    @np.errstate(all="ignore")
    def tested(self) -> Hessian:
        """The Hessian that has passed its tests. Ask for it only while the final point is `revisited`."""
        self._test_quickly()
        if self._ready is not None:
            return self._ready
        point, calls = self.point, self._objective.hessian_calls()
        if calls and calls.matrix > MOST_CALLS and not point.has_assembled_hessian():
            raise ValueError(
                f"The Hessian of {point.x.size} variables by differences would take {calls.matrix:.2g} calls "
                f"of f, and the limit is {MOST_CALLS:.0g}. Give jac, or a function that can be traced."
            )
        return self._after_full_tests(point.H) if self.needs_test and point.has_finite_gradient() else point.H

    def prepare_if_cheap(self, converged: bool) -> None:
        """Make a small Hessian ready at the end of the run, for a result that must hold it as an array.

        That usually takes one call of f. Each further attempt costs more than the one before.
        """
        self._test_quickly()
        objective, n = self._objective, self.final.x.size
        if self.is_ready or not self.needs_test or n > SMALL or not self.point.has_finite_gradient():
            return
        if not objective.by_differences:
            H = self._from_gradients()
            H.error = objective.precision ** (2 / 3)  # The best of a central difference, if the test agrees.
            H.assemble()
            line = self._line(H, conjugate=True)
            if line.is_conjugate and self._passes_quick_tests(H, line, by_gradients=True):
                self._ready = H
                return
        if converged and 2 * n * n <= max(UNASKED_FRACTION * objective.ledger.nfev, UNASKED_CALLS):
            self._ready = self.tested

    @np.errstate(all="ignore")
    def matrix_and_error(self, H: Hessian) -> tuple[Matrix, float]:
        """The entries of a Hessian at the final point, and their relative accuracy."""
        point = self.point
        matrix = H.matrix() if math.isfinite(point.f) else H.matrix() * math.nan
        if self._is_from_values:  # That measurement gives a flat direction no curvature at all.
            return matrix, H.error
        # Along a curved family of minimizers, the gradient that is left shows up as curvature.
        scales = np.sqrt(np.abs(matrix.diagonal()))
        slope = two_norm((point.g / scales)[self.free & (scales > 0)])
        relative_step = float(np.divide(slope, two_norm(point.x * scales)))
        from_gradient = min(10 * relative_step, LARGEST_FROM_GRADIENT) if relative_step < np.inf else 0.0
        return matrix, max(H.error, from_gradient)

    def _test_quickly(self) -> None:
        """Test a small matrix that the run has left. That usually takes one call of f and one of `jac`."""
        point = self._last_point
        if self.is_ready or self._has_had_quick_tests or not (point and point.has_assembled_hessian()):
            return
        if not self.needs_test or point.x.size > LARGEST_SMALL:
            return
        line = self._line(point.H, conjugate=True)
        looks_singular = _looks_singular(point.H, line)
        if not (looks_singular and self._objective.by_differences):
            self.is_credible = self._passes_quick_tests(point.H, line, self._has_hess_and_gradient)
        self._has_had_quick_tests = True
        if self.is_credible and not looks_singular:
            self._ready = point.H

    @property
    def _has_hess_and_gradient(self) -> bool:
        """Whether there is a Hessian of the user's, and an exact gradient to compare it with."""
        return self._objective.has_user_hess and not self._objective.by_differences

    def _passes_quick_tests(self, H: Hessian, line: LineTest, by_gradients: bool) -> bool:
        objective = self._objective
        for variant in range(LINES_FOR_DIFFERENCES if objective.by_differences else 1):
            if variant:
                line = self._line(H, conjugate=True, variant=variant)
            if by_gradients and not _agrees_soon(line.by_gradients):
                return False
            if self._needs_test_by_values and not _agrees_soon(line.by_values):
                return False
        if objective.has_user_hess or not objective.has_user_jac:
            return not self._may_have_ripples or self._ripple_test(H).passes()
        return all(line.by_values((0, 1, -1), False) is Agreement.YES for line in self._lines_in_groups(H))

    def _after_full_tests(self, H: Hessian) -> Hessian:
        """H if it passes the full tests, and otherwise a new measurement."""
        objective = self._objective
        if objective.by_differences and not objective.has_user_hess and H.n <= LARGEST_SMALL:
            return self._without_ripples(self._from_values_or_unknown(H))
        if objective.may_hide_special_points and not (objective.has_user_hess or objective.by_differences):
            H = (limit_from_beside(self.point) or self.point).H
        if self._has_hess_and_gradient and self._is_refuted(H, LineTest.by_gradients):
            H = self._from_gradients()
        if not self._is_refuted(H, LineTest.by_values):
            if _looks_singular(H, self._line(H, conjugate=True)):
                with suppress(ValueError):
                    return self._from_values(H)
            return H
        if H.n > LARGEST_SMALL:
            raise ValueError(
                "The Hessian disagrees with the values of f, so the errors would be wrong. Look for a "
                "missing factor in any jac or hess, and for noise in f."
            )
        return self._from_values_or_unknown(H)

    @property
    def _may_have_ripples(self) -> bool:
        objective = self._objective
        return objective.by_differences and not objective.has_user_hess and self.final.x.size <= SMALL

    def _ripple_test(self, H: Hessian) -> RippleTest:
        objective, point, free = self._objective, self.point, self.free

        def rise(s: Vector) -> float:
            x = point.x.copy()
            x[free] += s
            return objective.try_at(x).f - point.f if objective.domain.contains(x) else math.nan

        block = to_dense(H.matrix())[np.ix_(free, free)]
        return RippleTest(rise, block, objective.sizes.typical[free], point.noise)

    def _without_ripples(self, H: Hessian) -> Hessian:
        if not self._may_have_ripples or (block := self._ripple_test(H).remeasured()) is None:
            return H
        whole, self._is_from_values = np.zeros((H.n, H.n)), True
        whole[np.ix_(self.free, self.free)] = block
        return Hessian.of(whole)

    def _is_refuted(self, H: Hessian, test: Callable[[LineTest, Sequence[int], bool], Agreement]) -> bool:
        if H.n <= LARGEST_DECOMPOSED:
            H.assemble()
        lines = [self._line(H, conjugate=False), self._line(H, conjugate=True)]
        if test is LineTest.by_values and self._objective.has_user_jac:
            lines += self._lines_in_groups(H)
        return any(test(line, STEP_POWERS, True) is Agreement.NO for line in lines)

    def _line(self, H: Hessian, conjugate: bool, variant: int = 0) -> LineTest:
        return LineTest(self._objective, self.point, H, self.free, conjugate, variant)

    def _lines_in_groups(self, H: Hessian) -> Iterator[LineTest]:
        """Lines that move a few variables each. If all move at once, one wrong slope hardly shows."""
        indices = self.free.nonzero()[0]
        if (count := min(indices.size // GROUP_SIZE, MOST_GROUPS)) < 2:
            return
        for group in np.array_split(indices, count):
            moving = np.zeros(self.free.size, bool)
            moving[group] = True
            yield LineTest(self._objective, self.point, H, moving, conjugate=False)

    def _from_gradients(self) -> Hessian:
        """The Hessian by central differences of the gradient."""
        objective = self._objective
        return of_gradient(lambda x: objective.try_at(x).g, self.point, objective.precision, central=True)

    def _from_values(self, H: Hessian) -> Hessian:
        """H if second differences of f agree with it, and otherwise the Hessian that they show."""
        checked = checked_hessian(self._objective, self.point, H, self.free)
        self._is_from_values = checked is not H
        return checked

    def _from_values_or_unknown(self, H: Hessian) -> Hessian:
        try:
            return self._from_values(H)
        except ValueError:  # No two lengths of step agree, so nothing is known of the curvature.
            unknown = Hessian.of(H.matrix())
            unknown.error = 1.0
            return unknown


def _agrees_soon(test: Callable[[Sequence[int], bool], Agreement]) -> bool:
    """Whether a test passes with one forward difference, or else with one of a few central ones."""
    return test((0,), False) is Agreement.YES or test(QUICK_POWERS, True) is Agreement.YES


def _looks_singular(H: Hessian, conjugate_line: LineTest) -> bool:
    """Whether a small H from differences is singular within its error. A closer measurement may show more."""
    return not conjugate_line.is_conjugate and H.error > FLAT and H.n <= SMALL
