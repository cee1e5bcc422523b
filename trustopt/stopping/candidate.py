"""A point at which a run is about to end, with what the probes need to know of it."""

from functools import cached_property

import numpy as np

from trustopt._core import SMALL, Indices, Vector
from trustopt._core.box import Mask
from trustopt._linalg.face import OnFace
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.differences.valley import Valley, measure_the_valley
from trustopt._objectives.objective import Objective
from trustopt._objectives.residuals import ResidualPoint
from trustopt._objectives.rounding import CLEAR
from trustopt.stopping.curvature_check import CurvatureCheck
from trustopt.stopping.dense_check import DenseCheck
from trustopt.stopping.line_probe import STEEP_RISE, LineProbe
from trustopt.stopping.progress import Progress
from trustopt.stopping.stationarity import NEGLIGIBLE_GAIN

HARDLY_MOVED = 1e-3
"""The steps of a variable that has travelled less than this fraction of its size may have tested nothing."""
MOST_GROUPS = 10
"""More variables than this are probed in groups."""


def in_groups(variables: Indices) -> list[Indices]:
    """The variables one by one, or in groups if they are many."""
    return np.array_split(variables, min(variables.size, MOST_GROUPS)) if variables.size else []


class Candidate:
    """A point at which the run is about to end, with what the probes need to know of it.

    `forgone` is the decrease that the stopping test has chosen to give up, which a probe need not report.
    `excess` is how far a value of f near the point lay above what its derivatives predict, if that matters.
    """

    def __init__(
        self,
        check: CurvatureCheck,
        progress: Progress,
        is_stationary: bool,
        forgone: float,
        excess: float = 0.0,
    ) -> None:
        self.point, self.progress, self.is_stationary = check.point, progress, is_stationary
        self.objective = Objective.of(check.point)
        is_left_to_gtol = not forgone < np.inf
        self.nonpositive = check.nonpositive_directions(may_search_longer=not is_left_to_gtol)
        """The directions of negative or zero curvature."""
        self.check, self.runaways = check.for_probing(
            self.objective.sizes.largest, progress.sizes0, self._has_a_size_of_its_own(check)
        )
        self.idle = self.check.idle_variables()
        self.line = LineProbe(self.check, progress, forgone)
        self.is_exact_fit = (
            isinstance(self.point, ResidualPoint) and self.point.f <= NEGLIGIBLE_GAIN * progress.f0
        )
        self.forgone = forgone
        self.excess, self.is_below_its_model = excess, excess < 0
        self.travel = progress.travel(self.point.x) / self.check.sizes
        """How far each variable has moved, for its size; infinite on a bound, which has other probes."""
        if (domain := self.objective.domain).is_bounded:
            self.travel[self.objective.pressing(self.point) | (domain.sides(self.point.x) != 0)] = np.inf
        self.least_travel = float(self.travel.min())

    def _has_a_size_of_its_own(self, check: CurvatureCheck) -> Mask | bool:
        """The variables whose start, and not their weak effect on f, should set the length of the probes."""
        is_in_question = self.point.x.size <= SMALL and (self.nonpositive or check.idle_variables().size)
        return self.progress.x0 != 0 if is_in_question else False

    def only(self, variables: Indices, s: Vector) -> Vector:
        """The part of a step that is in these variables."""
        part = np.zeros(s.size)
        part[variables] = s[variables]
        return part

    def untested_directions(self) -> list[Vector]:
        """The flat directions that the run has hardly followed, with a mixture of such idle variables."""
        sizes, travel = self.check.sizes, self.travel
        flat = [v for v in self.nonpositive if travel[np.abs(v / sizes).argmax()] < HARDLY_MOVED]
        idle = self.idle[travel[self.idle] < HARDLY_MOVED]
        return [*flat, self.only(idle, sizes * fixed_random_vector(sizes.size))] if idle.size else flat

    @property
    def has_grown(self) -> Mask:
        """The variables that have more than doubled since the start, and are not merely 0 with an error."""
        return self.has_an_offset & (np.abs(self.point.x) > 2 * np.abs(self.progress.x0))

    @property
    def has_an_offset(self) -> Mask:
        """The variables whose size comes from their present value, which may be mostly an offset."""
        return np.abs(self.point.x) > self.check.sizes / 2

    @cached_property
    def valley(self) -> Valley | None:
        """What values of f show where H is nearly singular; None if they are not needed, or cost too much."""
        free = self.valley_variables
        return measure_the_valley(self.point, free) if free.any() else None

    @cached_property
    def valley_variables(self) -> Mask:
        """The variables that a narrow valley may involve; none if there can be no such valley."""
        if not self._may_be_in_a_narrow_valley():
            return np.zeros(self.point.x.size, bool)
        free = ~self.objective.pressing(self.point)
        if not self.objective.by_differences:  # Exact derivatives show that these are flat by themselves.
            free[self.possibly_flat()] = False
        return free

    @property
    def is_in_a_narrow_bowl(self) -> bool:
        """Whether f is shown to curve upward along every direction in which H seemed flat."""
        return bool(not self.idle.size and self.valley and self.valley.is_a_bowl)

    @cached_property
    def is_on_the_bottom_of_a_hinge(self) -> bool:
        """Whether f is level farther along the way that the run came, and rises like a hinge behind x."""
        line, back = self.line, self.progress.x0 - self.point.x
        rise_ahead = line.rise(-back)
        if not (rise_ahead <= line.least_decrease and line.rise(back) > STEEP_RISE * line.least_decrease):
            return False
        return not line.counts(-rise_ahead, -back) and line.plateau_unless_a_hinge(-back, back) is None

    def _may_be_in_a_narrow_valley(self) -> bool:
        if self.check.is_definite:
            return False
        if self.objective.by_differences:
            return isinstance(self.check, DenseCheck)
        # What is forgone is unknown where the user's gtol has decided, and then the gradient is enough.
        is_in_question = self.forgone < np.inf or isinstance(self.point, ResidualPoint)
        return bool(self.nonpositive) and self.point.x.size <= SMALL and is_in_question

    def possibly_flat(self) -> Indices:
        """The free variables with no slope to speak of, and no curvature that can be trusted."""
        point = self.point
        suspects = point.g == 0 if self.objective.by_differences else np.zeros(point.x.size, bool)
        if self.idle.size:
            sizes = self.check.sizes
            has_no_slope = np.abs(point.g * sizes) <= CLEAR * point.noise
            # Beside the curvature of a variable with a large offset, any other may be idle.
            has_no_bend = self.check.row_bends(sizes) <= STEEP_RISE * self.line.least_decrease
            suspects[self.idle] = (has_no_slope & (has_no_bend | suspects))[self.idle]
        return np.flatnonzero(suspects & ~point.H.held if isinstance(point.H, OnFace) else suspects)
