"""Tries f itself along a line, where its derivatives cannot tell a minimum from a saddle or a plateau."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from trustopt._core import EPS, Vector
from trustopt._core.state import Jump, Point
from trustopt._linalg.face import OnFace
from trustopt._objectives.objective import Objective
from trustopt._objectives.rounding import CLEAR, noise_at_least, noise_at_most, term_size
from trustopt.stopping.curvature_check import WEAK_CURVATURE, CurvatureCheck
from trustopt.stopping.findings import Finding, Plateau
from trustopt.stopping.krylov_check import ERROR_MARGIN
from trustopt.stopping.progress import Progress
from trustopt.stopping.tails import dies_away, slope_dies_away

FIRST_LENGTH = 0.03
"""The first length to probe: far enough for a quartic to rise out of the noise."""
STEEP_RISE = 1e3
"""A rise of this many times the noise shows that f really curves upward, and ends a walk along the line."""
MIXING_ERROR = 1e-10
"""A direction that mixes variables is inexact, so f rises along it by this fraction of their own
curvatures."""
LEAST_SHARE = 1e-2
"""A step along a negative curvature should gain at least this fraction of what the curvature promises."""
TOWARDS_ZERO = (0.5, 0.1, 1e-2, 1e-3, 1e-5)
"""The fractions of itself to which a variable is shrunk, since its effect may come back only near 0."""


class Walk(NamedTuple):
    """What was seen on a walk out along a line."""

    lowest: Jump | None
    highest_rise: float
    length: float


class LineProbe:
    """The probes from one point. Along each direction, a length of 1 changes some variable by its whole size.

    `forgone` is the decrease that the stopping test chose to give up. A probe does not report a decrease
    that is within it, and that the gradient explains.
    """

    def __init__(self, check: CurvatureCheck, progress: Progress, forgone: float) -> None:
        self._check, self._point, self._sizes = check, check.point, check.sizes
        self._objective, self._x0, self._forgone = Objective.of(check.point), progress.x0, forgone
        self._measured_noise = progress.tiny_step_error
        self._late_gain = progress.f_half_way - check.point.f
        """The decrease since x was half as large; infinite if it never was."""

    def both_ways(self, direction: Vector) -> Finding:
        """Probes a direction of little or negative curvature."""
        if (v := self.unit(direction)) is None:
            return None
        curvature = float(v @ (self._point.H @ v))
        if curvature < 0:
            # Below this length, the model itself predicts no decrease that would count.
            shortest = max(
                math.sqrt(4 * self.least_decrease / -curvature), 4 * self.explained(v) / -curvature
            )
            longest = 1.0 if self.explained(v) else min(max(1.0, 4 * shortest), 1e8)
            is_clear = -curvature > ERROR_MARGIN * self._point.H.error * self._check.largest_curvature
            lengths = longest / (4.0 if is_clear else 16.0) ** np.arange(30)
            lengths = lengths[lengths >= shortest]
            if lower := self._down_the_curve(v, lengths, curvature):
                return lower
            # At the edge of f's domain, the side that seems downhill may lie outside it.
            is_outside = lengths.size and math.isnan(self.rise(lengths[-1] * v))
            if is_outside and (lower := self.first_lower(-v, lengths)):
                return lower
            if is_clear and lengths.size > 2:  # Fewer lengths say little, as where f is tiny beside gtol.
                return None
        return self._along_a_flat_direction(v)

    def one_way(self, direction: Vector) -> Jump | None:
        """Probes a direction that leaves a bound, unless f curves upward along it."""
        v = self.unit(direction, turn_downhill=False)
        if v is None or v @ (self._point.H @ v) > WEAK_CURVATURE * self._check.largest_curvature:
            return None
        return self.first_lower(v, (1.0, FIRST_LENGTH, FIRST_LENGTH**2))

    def step(self, s: Vector) -> Jump | None:
        """Tries one step as it is."""
        return self.first_lower(s, [1.0])

    def promised_step(self, s: Vector, promised: float) -> Jump | None:
        """Tries a step whose decrease was predicted from values of f. One that comes true is no rounding."""
        decrease = -self.rise(s)
        came_true = abs(decrease - promised) < promised / 4
        is_clear = decrease > self._gain_given_up(s)
        return Jump(s, decrease) if (came_true and is_clear) or self.counts(decrease, s) else None

    def past_the_last_step(self, s: Vector) -> Finding:
        """Probes onward where the curvature was vanishing: f may turn down again, or never turn up."""
        if (v := self.unit(s, turn_downhill=False)) is None:
            return None
        last_length = float(np.abs(s / self._sizes).max())
        j = self._leading(v)
        whole_way = abs(self._point.x[j] - self._x0[j]) / self._sizes[j]
        first = max(min(10 * last_length, max(1.0, 2 * last_length)), min(1e-5, whole_way / 10), EPS)
        decades = max(1, 1 - int(math.log10(first)))
        walk = self._walk(v, first * 10.0 ** np.arange(decades), self.least_rise)
        if walk.lowest or walk.highest_rise > self.least_rise:
            return walk.lowest
        return self._along_a_flat_direction(v)

    def _along_a_flat_direction(self, v: Vector) -> Finding:
        tolerance = self.least_rise
        if np.count_nonzero(v) > 1:
            tolerance += MIXING_ERROR * min(self._check.largest_curvature, self._check.row_bends(v).sum())
        finding = self._compare_sides(v, tolerance) or self._asymptote(v)
        return None if isinstance(finding, Plateau) and self.is_a_ray_of_minimizers(v) else finding

    def _compare_sides(self, v: Vector, tolerance: float) -> Finding:
        """A rise on both sides is a minimum, on neither a family of minima, and on one side a plateau."""
        walks = []
        for side in v, -v:
            walk = self._walk(side, self._lengths_along(side), STEEP_RISE * tolerance)
            if walk.lowest:
                return walk.lowest
            walks.append((walk, side))
        (low, side), (high, _) = sorted(walks, key=lambda pair: pair[0].highest_rise)
        is_level = low.highest_rise <= tolerance
        if high.highest_rise <= STEEP_RISE * tolerance:
            return None
        j = self._leading(v)
        leads_to_zero = -self._point.x[j] / side[j] > 2 * FIRST_LENGTH
        # f may be level towards 0 because its minimum is there. But then it would not rise at once behind x.
        wall = STEEP_RISE**3 * (low.highest_rise + self.least_decrease)
        is_at_a_wall = high.length == FIRST_LENGTH and high.highest_rise > wall
        may_be_least_at_zero = leads_to_zero and not (is_at_a_wall and np.count_nonzero(v) == 1)
        if is_level and low.length > FIRST_LENGTH and not may_be_least_at_zero:
            # The level side must stay level for as far as the other side had to go to rise.
            if high.length <= low.length or self.rise(high.length * side) < high.highest_rise / STEEP_RISE:
                return self.plateau_unless_a_hinge(low.length * side, -high.length * side)
            return None
        if low.highest_rise < 0.9 * high.highest_rise:  # A cubic term, which wins at a shorter length.
            return self.first_lower(side, (FIRST_LENGTH / 10, FIRST_LENGTH / 300))
        return None

    def is_a_ray_of_minimizers(self, v: Vector) -> bool:
        """Whether v leads to the origin, and f depends on x's direction alone, as a Rayleigh quotient does.

        Near the origin the least error in v then raises f, which looks like the edge of a plateau.
        """
        x, along = self._point.x / self._sizes, v / self._sizes
        is_radial = (x @ along) ** 2 > 0.99 * (x @ x) * (along @ along)
        if not (is_radial and np.count_nonzero(v) > 1):
            return False
        return abs(self.rise((TOWARDS_ZERO[-1] - 1) * self._point.x)) <= self.least_rise

    def _asymptote(self, v: Vector) -> Plateau | None:
        """Finds that the run has gone far out along v, and that f changes much less ahead than behind."""
        x, j = self._point.x, self._leading(v)
        way, along = (x - self._x0) / self._sizes, v / self._sizes
        cosine = way @ along / math.sqrt((way @ way) * (along @ along) or math.inf)
        has_grown = (np.abs(x) > 20 * np.abs(self._x0)) & (np.abs(along) > 0.3)
        if not (has_grown.any() and abs(cosine) > 0.9):
            return None
        outward = 0.9 * v * x[j] / v[j]
        rise_behind, rise_ahead = self.rise(-outward), self.rise(outward)
        is_level_ahead = rise_ahead <= self.least_decrease
        # In a curved valley a straight probe climbs both ways, so the run's own late gain says what is ahead.
        # That does not hold if v counts as flat only because differences make H inexact.
        if not (self._objective.by_differences and self._check.is_barely_definite):
            rise_ahead = min(rise_ahead, 10 * self._late_gain)
        if not rise_behind > 100 * max(rise_ahead, self.least_decrease):
            return None
        return self.plateau_unless_a_hinge(outward, -outward) if is_level_ahead else Plateau(j)

    def _lengths_along(self, v: Vector) -> list[float]:
        """Ever longer lengths, up to where the leading variable started, but not otherwise past its 0."""
        j, x = self._leading(v), self._point.x
        to_zero, to_start = -x[j] / v[j], (self._x0[j] - x[j]) / v[j]
        if not to_zero > 2 * FIRST_LENGTH:
            further = [0.9]
        elif np.count_nonzero(v) == 1 or self._check.largest_curvature == 0:
            further = [to_zero * (1 - fraction) for fraction in TOWARDS_ZERO]
        else:  # Nor past the 0 of any other variable that moves much: a norm has a kink there.
            moves_much = np.abs(v / self._sizes) > 0.1
            zeros = -x[moves_much] / v[moves_much]
            further = [zeros[zeros > 2 * FIRST_LENGTH].min() * 0.9]
        if to_start > FIRST_LENGTH:
            further.append(to_start)
        return sorted([FIRST_LENGTH, *further])

    def _walk(self, v: Vector, lengths: Iterable[float], enough: float) -> Walk:
        """Tries the lengths in turn, until f has risen by `enough` or is undefined."""
        lowest, highest_rise, reached = None, 0.0, 0.0
        for t in lengths:
            if math.isnan(rise := self.rise(t * v)):
                break
            if self.counts(-rise, t * v) and (lowest is None or -rise > lowest.decrease):
                lowest = Jump(t * v, -rise)
            highest_rise, reached = max(highest_rise, rise), t
            if rise > enough:
                break
        return Walk(lowest, highest_rise, reached)

    def _down_the_curve(self, v: Vector, lengths: Iterable[float], curvature: float) -> Jump | None:
        """The lowest of ever shorter steps, up to the first whose decrease this negative curvature explains.

        A step that gains far less may have passed over the minimizer, and landed on a plateau.
        """
        lowest = None
        for t in lengths:
            decrease = -self.rise(t * v)
            if self.counts(decrease, t * v) and not (lowest and lowest.decrease >= decrease):
                lowest = Jump(t * v, decrease)
            if lowest and lowest.decrease > LEAST_SHARE * -curvature * t * t:
                break
        return lowest

    def first_lower(self, v: Vector, lengths: Iterable[float]) -> Jump | None:
        """The first of these steps along v that lowers f."""
        return next(filter(None, (self.jump(t * v, -self.rise(t * v)) for t in lengths)), None)

    def jump(self, s: Vector, decrease: float) -> Jump | None:
        """The jump by s, if its decrease counts."""
        return Jump(s, decrease) if self.counts(decrease, s) else None

    def jump_to(self, there: Point, s: Vector) -> Jump | None:
        """The same, for a point x + s at which f is known."""
        return self.jump(s, self._point.f - there.f)

    def plateau_unless_a_hinge(self, level: Vector, steep: Vector) -> Plateau | None:
        """A plateau, unless x is on the flat bottom of a hinge, which is a minimum.

        f is level at the end of the first step, and has risen at the end of the second, which is opposite.
        """
        x, across = self._point.x, steep - level

        def slope(t: float) -> float:
            return abs(float(self._objective.try_at(x + level + t * across).g @ across))

        # Differences cannot show a slope that has all but vanished. And a direction that mixes in variables
        # that are not idle is inexact, so it shows a slope even on a hinge's bottom.
        is_exact = np.count_nonzero(level) == 1 or not np.delete(level, self._check.idle_variables()).any()
        by_slopes = is_exact and not self._objective.by_differences
        is_tail = slope_dies_away(slope) if by_slopes else self._values_show_a_tail(level, across)
        return Plateau(self._leading(level)) if is_tail else None

    def _values_show_a_tail(self, level: Vector, across: Vector) -> bool:
        bottom, half_way = self.rise(level), self.rise(level / 2)
        if bottom > self.least_rise and half_way > bottom / 3:
            return False  # f really rises. An error in the direction would raise it like a parabola.
        noise = self.least_decrease + CLEAR * max(bottom, 0.0)
        is_still_falling = half_way - bottom > noise
        return is_still_falling or dies_away(lambda t: self.rise(level + t * across) - bottom, 1.0, noise)

    def rise(self, s: Vector) -> float:
        """f(x + s) − f(x); NaN where f is undefined. A point cut back to a bound counts only if lower."""
        x, domain = self._point.x + s, self._objective.domain
        is_inside = domain.contains(x)
        if not is_inside and np.array_equal(domain.project(x), self._point.x):
            return math.nan
        rise = self._objective.try_at(x).f - self._point.f
        return rise if rise > -math.inf and (is_inside or rise < 0) else math.nan

    def counts(self, decrease: float, s: Vector) -> bool:
        """Whether a decrease over s is more than noise, and more than the stopping test has given up."""
        return decrease > self.least_decrease + self._gain_given_up(s)

    def _gain_given_up(self, s: Vector) -> float:
        """The decrease over s that measured noise explains, or that the stopping test has forgone."""
        return 3 * self._measured_noise + 2 * self.explained(s)

    def explained(self, s: Vector) -> float:
        """The decrease over s that the gradient explains, and that the stopping test has forgone."""
        return min(float(np.abs(self._point.g) @ np.abs(s)), self._forgone)

    def _leading(self, v: Vector) -> int:
        """The variable that moves most along v, for its size."""
        return int(np.abs(v / self._sizes).argmax())

    def unit(self, direction: Vector, turn_downhill: bool = True) -> Vector | None:
        """The direction with a length of 1, and without the variables that bounds hold."""
        if isinstance(H := self._point.H, OnFace):
            direction = np.where(H.held, 0.0, direction)
        length = np.abs(direction / self._sizes).max()
        if not 0 < length < math.inf:
            return None
        return direction / (-length if turn_downhill and self._point.g @ direction > 0 else length)

    @property
    def least_change(self) -> float:
        """The least change in f, up or down, that is surely more than noise."""
        return self.least_rise + 3 * self._measured_noise

    @cached_property
    def _term_size(self) -> float:
        return term_size(self._point.x * self._objective.sizes.rounded_share, self._point.H)

    @cached_property
    def least_decrease(self) -> float:
        """A low estimate of the noise, so that no real descent is missed."""
        return noise_at_least(self._point, max(self._term_size, self._check.largest_curvature))

    @cached_property
    def least_rise(self) -> float:
        """A high estimate of the noise, so that noise is not taken for upward curvature."""
        return noise_at_most(self._point, CLEAR * self._term_size)
