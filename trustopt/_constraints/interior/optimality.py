"""How nearly a point meets the first-order (KKT) conditions, in measures that are free of units."""

from functools import cached_property

import numpy as np

from trustopt._constraints.interior.newton import Factored
from trustopt._constraints.program import FEASIBILITY, Sample
from trustopt._core import EPS, Vector
from trustopt._core.box import Mask

NEAR_ZERO = 1e-3
"""A variable is judged by its own value, but by no less than this share of its typical size."""
NEARLY_FEASIBLE = 1e-6
"""Where a run fails, a point within this relative violation counts as feasible in choosing the best."""
OVER_NOISE = 30.0
"""A quantity within this many times its own error counts as 0."""
SINGULAR_DISTANCE = 1e-3
"""Where f is flat to higher order, as x⁶ is, double precision may not place x any better than this."""
UNBOUNDED_MULTIPLIERS = 1e8
OVER_RANGE_SEEN = 100.0
"""The derivatives of 1/x near 0 suggest a range for f that it never has. They count up to this factor."""
SMALLEST_VALUE = 1e-15
"""As a share of its typical size. A variable that shrinks below this is 0."""
SHRINKING = 0.05, 0.75
"""Newton's step takes 1/k of x where a function behaves like xᵏ, and all of an x that is a plain 0."""
KINK_WIDTH = 1e-5
"""The relative step of the differences. A kink's curvature counts as if it were spread over x's size."""
LEAST_HOLD = 1e-3
"""A boundary far from x may push a variable with this share of the force that f has on it."""
SLACK_GOES, NEAR_THE_BOUNDARY = 0.25, 1e-4
"""Newton's step takes all of an active slack, half of a degenerate one, and none of the others (Tapia's
indicator). A slack must also be this small beside its row or variable to count as active."""


def accuracy_sizes(sample: Sample, typical: Vector) -> Vector:
    return np.maximum(sample.magnitudes, NEAR_ZERO * typical)


def is_feasible(sample: Sample, typical: Vector, tolerance: float = FEASIBILITY) -> bool:
    terms = sample.abs_A @ accuracy_sizes(sample, typical)
    return bool((sample.violations <= tolerance * terms + OVER_NOISE * sample.c_noise).all())


class Optimality:
    """The measures at one point. They come from Newton's step to the solution, which no unit affects."""

    def __init__(self, newton: Factored, rtol: float) -> None:
        self.newton, self._rtol = newton, rtol
        self._system, self._problem, self._point = newton.system, newton.system.problem, newton.system.point
        point, problem, step = self._point, self._problem, newton.to_solution
        self._sizes = accuracy_sizes(point.sample, problem.sizes)
        self.distance = float(np.max(np.abs(step.x) / self._sizes))
        """The relative error in x."""
        self.is_feasible = is_feasible(point.sample, problem.sizes, min(FEASIBILITY, rtol))
        seen = problem.first_f_size * problem.n + abs(problem.start.f - point.sample.f)
        self.f_range = min(self._system.f_size * problem.n, OVER_RANGE_SEEN * seen)
        """How much f changes when all the variables move by their sizes."""

    @cached_property
    def gap(self) -> float:
        """The error in f: what is left of stationarity, of feasibility and of complementarity."""
        point, newton = self._point, self.newton
        of_residuals = np.abs(point.y[: point.r.size]) @ np.abs(point.r)
        return float(newton.curvature_in_x(newton.to_solution) + of_residuals + point.s @ point.z)

    @cached_property
    def noise(self) -> float:
        """The least gap that the errors in the functions allow."""
        point, problem = self._point, self._problem
        of_equations = np.abs(point.y[: problem.equalities]) @ point.sample.c_noise[: problem.equalities]
        of_slacks = point.z @ problem.least_slacks(point.sample)
        return OVER_NOISE * float(point.sample.f_noise + of_equations + of_slacks)

    @property
    def has_the_digits_of_f(self) -> bool:
        """Whether f is known to the tolerance. It is not where it is 0, or is a small part of its terms."""
        return self.gap + self.noise <= self._rtol * abs(self._point.sample.f)

    def are_met(self) -> bool:
        """Whether x and f have the digits that were asked for. The step onto the boundary adds to them."""
        rtol, sample = self._rtol, self._point.sample
        if not self.is_feasible:
            return False
        if not sample.g.any():  # The multipliers are then 0, and f gives no scale for the other measures.
            return self._problem.mu <= rtol**2 * self._problem.first_mu
        if self.distance > rtol:
            return False
        allowed = rtol / 2 * abs(sample.f) + rtol**3 * self.f_range + self.noise
        if self.multipliers_exceed(UNBOUNDED_MULTIPLIERS):
            # At a cusp no multipliers exist. f then converges no faster than x, and their estimates would
            # soon lose all their digits, so f need only be as accurate as the tolerance on x implies.
            allowed += 10 * rtol * float(np.abs(sample.g) @ self._sizes)
        return self.gap <= allowed and self._is_stationary(self.noise)

    def are_met_as_far_as_possible(self, has_stalled: bool) -> bool:
        """For a run that has slowed down: whether what is left to gain is lost in the errors of f."""
        size = min(abs(self._point.sample.f), self._system.f_size)
        gap = self.noise + EPS * self.f_range + (self._rtol**1.5 * size if has_stalled else 0.0)
        if not (self.is_feasible and self.gap <= gap):
            return False
        # A slope is negligible if it gains no more than this over a variable's whole size.
        negligible = OVER_NOISE * self.noise + self._rtol ** (1 if has_stalled else 1.5) * size
        rounding = EPS * self.f_range if self.distance <= SINGULAR_DISTANCE else 0.0
        return self._is_stationary(negligible + OVER_NOISE * rounding, self.noise + rounding)

    def is_still_shrinking(self) -> bool:
        """Whether the tests above may have passed only because a typical size is far too large.

        From a start at 1e12, the way to x² = 1 looks like that to x² = 0, until x is near 1.
        """
        sample, typical = self._point.sample, self._problem.sizes
        share = -self.newton.to_solution.x / sample.x
        is_small = (SMALLEST_VALUE * typical < np.abs(sample.x)) & (np.abs(sample.x) < NEAR_ZERO * typical)
        if not (is_small & (SHRINKING[0] < share) & (share < SHRINKING[1])).any():
            return False
        has_digits = self.gap <= self._rtol * abs(sample.f) + self.noise
        return not (has_digits and is_feasible(sample, SMALLEST_VALUE * typical))

    def is_held_from_afar(self) -> bool:
        """A barrier that is negligible beside one large term of f can still outweigh a small one."""
        system, problem, point = self._system, self._problem, self._point
        if not point.sample.g.any() or point.s @ point.z <= self._rtol * abs(point.sample.f) + self.noise:
            return False
        z, k = point.z * (point.s > SINGULAR_DISTANCE * self._slack_sizes), problem.inequalities
        of_barrier = np.append(np.zeros(problem.equalities), z[:k]) @ point.sample.abs_A
        of_barrier += problem.onto_variables(z[k:])
        of_f = np.abs(point.sample.g)
        if not problem.program.has_estimates:
            of_f += np.abs(system.W.diagonal()) * system.sizes
        return bool(((of_barrier > LEAST_HOLD * of_f) & (of_f > 0) & ~self.held).any())

    def _is_stationary(self, negligible: float, noise: float = 0.0) -> bool:
        """Whether each entry of the Lagrangian's gradient is small beside its terms.

        A short step alone would not do: a variable next to a bound moves little even if it should leave.
        """
        system, point = self._system, self._point
        errors = self._problem.program.gradient_error(point.sample, point.y[: self._problem.rows])
        allowed = self._rtol * system.forces + 10 * errors + negligible / system.sizes
        curvatures = abs(system.W) * KINK_WIDTH if self._problem.program.has_kink else abs(system.W)
        # Such a slope ends, by the curvature, before it has gained more than the noise.
        allowed += np.sqrt(noise * curvatures.diagonal())
        # The curvature may account for a slope, within the tolerance on x. The shift may not.
        by_shift = self.newton.shift * system.typical * self.newton.to_solution.x
        by_curvature = self._rtol * (curvatures @ self._sizes)
        return bool(
            ((np.abs(system.stationarity) <= allowed + by_curvature) & (np.abs(by_shift) <= allowed)).all()
        )

    def multipliers_exceed(self, factor: float, rows: int | None = None) -> bool:
        """Whether the first rows, or all, pull against each other this many times harder than f pulls."""
        system, problem = self._system, self._problem
        of_f = factor * np.abs(self._point.sample.g) @ system.sizes + problem.n * problem.first_f_size
        pulls = np.abs(self._point.y[: problem.rows]) * system.row_sizes
        return bool(np.max(pulls[:rows], initial=0.0) > of_f)

    @cached_property
    def active(self) -> Mask:
        """For each inequality, and then for each bound, whether it holds x."""
        return (self.newton.to_solution.s < -SLACK_GOES * self._point.s) & self._is_near

    @property
    def has_undecided_slacks(self) -> bool:
        """Whether x is very near a boundary that does not clearly hold it."""
        return bool((self._is_near & (self.newton.to_solution.s > (SLACK_GOES - 1) * self._point.s)).any())

    @cached_property
    def _is_near(self) -> Mask:
        rounding = OVER_NOISE * self._problem.least_slacks(self._point.sample)
        return self._point.s < np.maximum(NEAR_THE_BOUNDARY * self._slack_sizes, rounding)

    @cached_property
    def _slack_sizes(self) -> Vector:
        system, problem = self._system, self._problem
        return np.concatenate((system.row_sizes[problem.equalities :], system.sizes[problem.bounded]))

    @cached_property
    def held(self) -> Mask:
        """The variables that are fixed, or on an active bound."""
        problem = self._problem
        return problem.is_fixed | (problem.onto_variables(self.active[problem.inequalities :]) > 0)
