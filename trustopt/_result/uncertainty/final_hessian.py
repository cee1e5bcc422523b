"""The Hessian behind the errors after `minimize`.

A stand-in for `hess`, or a `jac` that is off by a factor, leads to the right x and to wrong errors. So can
second differences of a noisy function. Each is tested before it is inverted, and replaced if it fails.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf

from trustopt._core import SMALL, Hessian, Matrix, Vector, largest
from trustopt._core.box import Mask
from trustopt._core.state import Halt, Point
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.differences.conjugate import checked_hessian
from trustopt._objectives.differences.second import of_gradient
from trustopt._objectives.objective import LARGEST_DECOMPOSED, Objective
from trustopt._result.uncertainty.agreement import AGREEMENT, FIRST_MOVE, STEP_POWERS, Agreement, compare
from trustopt._result.uncertainty.decomposition import LARGEST_SMALL
from trustopt._result.uncertainty.dense import FLAT, diagonal_roots
from trustopt._result.uncertainty.final_point import FinalPoint

RISE_OVER_NOISE = 1e4
"""The first step of a test raises f by at least this many times its noise."""
AGREEMENT_OF_DIFFERENCES = 0.01
"""Second differences of f have fewer digits than a derivative of the user's."""
LINES_FOR_DIFFERENCES = 3
"""Noise can make a difference agree by chance, but hardly on so many lines, each with another step."""
GROUP, MOST_GROUPS = 10, 100
"""A user's gradient is also tested in groups of variables. An entry that is off by 2% shows among ten."""
QUICK_POWERS = (1, 2, 0)
"""The steps of the central differences that a run may spend on errors which nobody has asked for yet."""
LARGEST_FROM_GRADIENT = 1e-5
"""The most of H, as a fraction, that is put down to the gradient which the run has left."""
MOST_CALLS = 2e6
"""For one Hessian by differences of f. That allows about n = 2000."""


class FinalHessian:
    """The Hessian at a `FinalPoint`. `point` is the run's last one, or None after a method of SciPy's."""

    def __init__(self, final: FinalPoint, free: Mask, point: Point | None = None) -> None:
        self.final, self.free, self._given = final, free, point
        self._is_remeasured = False
        self.is_at_hand = False
        """Whether the run has left a matrix that needs no more calls and no more tests."""
        self.is_credible = False
        """Whether that matrix has passed its tests, though it may be too inexact to show a narrow valley."""

    @property
    def _objective(self) -> Objective:
        return self.final.objective

    @cached_property
    def point(self) -> Point:
        if self._given:
            return self._given
        point = self._objective.at(self.final.x)
        point.has_finite_gradient()  # Which shows whether the function can be traced.
        return point

    @property
    def needs_test(self) -> bool:
        objective = self._objective
        is_doubtful = objective.has_user_jac or objective.has_user_hess or objective.by_differences
        return is_doubtful and bool(self.free.any())

    def confirm(self) -> None:
        """Test a small matrix that the run has paid for, while the data are sure to be the same.

        This usually takes one call of f, and one of the gradient.
        """
        point = self.point
        if not point.has_assembled_hessian():
            return
        if not self.needs_test:
            self.is_at_hand = True
        elif point.x.size <= LARGEST_SMALL:
            with suppress(Halt):
                line = _Line(self._objective, point, point.H, self.free, conjugate=True)
                is_inexact = self._is_too_inexact(point.H, line)
                if not (is_inexact and self._objective.by_differences):
                    self.is_credible = self._passes_quick_tests(point.H, line)
                    self.is_at_hand = self.is_credible and not is_inexact

    @np.errstate(all="ignore")
    def matrix_and_error(self, H: Hessian) -> tuple[Matrix, float]:
        """The entries of a Hessian at the answer, and their relative accuracy."""
        point = self.point
        matrix = H.matrix() if math.isfinite(point.f) else H.matrix() * math.nan
        if self._is_remeasured:  # That measurement gives a flat direction no curvature at all.
            return matrix, H.error
        # Along a curved family of minimizers, the gradient that is left shows up as curvature.
        root = np.sqrt(np.abs(matrix.diagonal()))
        slope = np.linalg.norm((point.g / root)[self.free & (root > 0)])
        left = float(slope / np.linalg.norm(point.x * root))
        return matrix, max(H.error, min(10 * left, LARGEST_FROM_GRADIENT) if left < np.inf else 0.0)

    @cached_property
    @np.errstate(all="ignore")
    def hessian(self) -> Hessian:
        """Ask for it only while the answer is `revisited`."""
        objective, point = self._objective, self.point
        calls = objective.hessian_calls()
        if calls and calls.matrix > MOST_CALLS and not point.has_assembled_hessian():
            raise ValueError(
                f"The Hessian of {point.x.size} variables by differences would take {calls.matrix:.2g} calls "
                f"of f, and the limit is {MOST_CALLS:.0g}. Give jac, or a function that can be traced."
            )
        H = point.H
        if not self.is_at_hand and self.needs_test and point.has_finite_gradient():
            H = self._tested(H)
        return H

    @property
    def _tests_by_gradients(self) -> bool:
        return self._objective.has_user_hess and not self._objective.by_differences

    def _passes_quick_tests(self, H: Hessian, line: "_Line") -> bool:
        objective = self._objective
        for variant in range(LINES_FOR_DIFFERENCES if objective.by_differences else 1):
            if variant:
                line = _Line(objective, self.point, H, self.free, conjugate=True, variant=variant)
            tests = [line.test_by_gradients] if self._tests_by_gradients else []
            if objective.has_user_jac or objective.by_differences:
                tests.append(line.test_by_values)
            if not all(
                test((0,), False) is Agreement.YES or test(QUICK_POWERS, True) is Agreement.YES
                for test in tests
            ):
                return False
        lines = self._lines_in_groups(H) if objective.has_user_jac and not objective.has_user_hess else ()
        return all(line.test_by_values((0, 1, -1), False) is Agreement.YES for line in lines)

    def _lines_in_groups(self, H: Hessian) -> Iterator["_Line"]:
        """Among many variables, one wrong entry of the gradient hardly shows if they all move at once."""
        indices = np.flatnonzero(self.free)
        count = min(indices.size // GROUP, MOST_GROUPS)
        for group in np.array_split(indices, count) if count > 1 else ():
            moving = np.zeros(self.free.size, bool)
            moving[group] = True
            yield _Line(self._objective, self.point, H, moving, conjugate=False)

    def _is_too_inexact(self, H: Hessian, line: "_Line") -> bool:
        """Whether a small H from differences looks singular, so that a closer measurement may show more."""
        return not line.is_conjugate and H.error > FLAT and H.n <= SMALL

    def _tested(self, H: Hessian) -> Hessian:
        objective, point = self._objective, self.point
        if objective.by_differences and not objective.has_user_hess and H.n <= LARGEST_SMALL:
            return self._by_values(H)
        if self._tests_by_gradients and self._fails(H, _Line.test_by_gradients):
            H = of_gradient(lambda x: objective.try_at(x).g, point, objective.precision, central=True)
        if not self._fails(H, _Line.test_by_values):
            if self._is_too_inexact(H, _Line(objective, point, H, self.free, conjugate=True)):
                with suppress(ValueError):
                    return self._remeasured(H)
            return H
        if H.n > LARGEST_SMALL:
            raise ValueError(
                "The Hessian disagrees with the values of f, so the errors would be wrong. Look for a "
                "missing factor in any jac or hess, and for noise in f."
            )
        return self._by_values(H)

    def _remeasured(self, H: Hessian) -> Hessian:
        checked = checked_hessian(self._objective, self.point, H, self.free)
        self._is_remeasured = checked is not H
        return checked

    def _by_values(self, H: Hessian) -> Hessian:
        """H if the values of f bear it out, and else what they show."""
        try:
            return self._remeasured(H)
        except ValueError:  # No two lengths of step agree, so nothing is known of the curvature.
            unknown = Hessian.of(H.matrix())
            unknown.error = 1.0
            return unknown

    def _fails(self, H: Hessian, test: Callable[["_Line", Sequence[int], bool], Agreement]) -> bool:
        if H.n <= LARGEST_DECOMPOSED:
            H.assemble()
        lines = [_Line(self._objective, self.point, H, self.free, conjugate) for conjugate in (False, True)]
        if test is _Line.test_by_values and self._objective.has_user_jac:
            lines += self._lines_in_groups(H)
        return any(test(line, STEP_POWERS, True) is Agreement.NO for line in lines)


class _Line:
    """A line through x along which all the free variables move, to compare H with differences.

    On a `conjugate` line every eigenvector of H adds equally to the rise in f. Otherwise every variable
    does, which says little of the directions of low curvature, and those make the largest errors.
    """

    def __init__(
        self, objective: Objective, point: Point, H: Hessian, free: Mask, conjugate: bool, variant: int = 0
    ) -> None:
        self._objective, self._point, self._free = objective, point, free
        sizes, self._lower = objective.sizes.at(point.x), None
        self._root = (diagonal_roots(H.matrix()) if H.explicit else 1 / sizes)[free]
        if conjugate and H.explicit and isinstance(matrix := H.matrix(), np.ndarray):
            block = matrix if free.all() else matrix[np.ix_(free, free)]
            margin = len(block) * max(FLAT, H.error) * np.eye(len(block))
            lower, failed = dpotrf(block / self._root / self._root[:, None] - margin, lower=True)
            self._lower = None if failed else lower
        self.is_conjugate = self._lower is not None
        """It cannot be, unless H is dense and clearly positive definite."""
        z, self._v = fixed_random_vector(self._root.size), np.zeros(free.size)
        if variant:
            z = z * np.cos(variant * np.arange(1, z.size + 1))
        self._v[free] = (z if self._lower is None else dtrsv(self._lower, z, lower=1, trans=1)) / self._root
        self._image = H.matrix() @ self._v if H.explicit else H @ self._v
        self._curvature = float(self._v @ self._image)
        above_noise = math.sqrt(2 * RISE_OVER_NOISE * point.noise / (abs(self._curvature) or math.inf))
        self._step = 3**variant * max(FIRST_MOVE / (largest(self._v / sizes) or math.inf), above_noise)
        self._at = cache(self._evaluate)

    def test_by_values(self, powers: Sequence[int], central: bool) -> Agreement:
        point, free = self._point, self._free
        slope = float(point.g[free] @ self._v[free])

        def curvature(t: float) -> Vector:
            ends = [(end, self._at(end)) for end in ((t, -t) if central else (t,))]
            rises = [there.f - point.f - end * slope for end, there in ends if there]
            return np.array([2 * sum(rises) / len(rises) / t / t if rises else math.nan])

        tolerance = AGREEMENT_OF_DIFFERENCES if self._objective.by_differences else AGREEMENT
        return compare(np.array([self._curvature]), curvature, self._step, powers, tolerance)

    def test_by_gradients(self, powers: Sequence[int], central: bool) -> Agreement:
        def image(t: float) -> Vector:
            ends = [(end, self._at(end)) for end in ((t, -t) if central else (t,))]
            slopes = [(there.g - self._point.g) / end for end, there in ends if there]
            return self._without_units(np.mean(slopes, axis=0) if slopes else self._v * math.nan)

        return compare(self._without_units(self._image), image, self._step, powers)

    def _without_units(self, change: Vector) -> Vector:
        scaled = change[self._free] / self._root
        return scaled if self._lower is None else dtrsv(self._lower, scaled, lower=1)

    def _evaluate(self, t: float) -> Point | None:
        """None outside the bounds, or outside f's domain."""
        x = self._point.x + t * self._v
        if not self._objective.domain.contains(x):
            return None
        there = self._objective.try_at(x)
        return there if math.isfinite(there.f) else None
