"""The shape of `auto`'s region, which makes a run the same in any units.

A variable's *size* is the largest that it has been, unless it has since shrunk by many orders of magnitude.
Its *reach* is the move that changes f as much as a typical variable's size does. Reach stands in for the size
of a variable that starts at 0, and a fraction of it is a floor under every scale.
"""

import numpy as np

from trustopt._core import SMALL, Hessian, Metric, Scaled, Step, Vector, largest
from trustopt._core.box import Mask
from trustopt._core.state import Point
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._linalg.limited_bfgs import LimitedMemoryHessian, ModelNorm
from trustopt._objectives.objective import Objective
from trustopt._objectives.rounding import CLEAR
from trustopt.models.response import PROBES, Response, curvatures, positive_median

LONG_RUN = 32
"""From this many points on, the curvatures change slowly, and are measured less often."""
PEAK_DECAY = 0.97
"""With each measurement, the largest curvature so far is multiplied by this, so that it fades in the end."""

LEAST_REACH = 0.01
"""No scale is below this fraction of the size. A variable in all of n terms has a reach of about 1/√n."""
FAR_LARGER = 1e4
"""Two estimates of one thing that differ by this factor cannot both be about right."""
NO_GAIN = 1e-12
"""A gain from moving one variable that is below this fraction of the typical one is only rounding."""
LEAST_CHANGE = 1e-8
"""A change below this fraction of f is too near its rounding to measure a reach by."""
VISIBLE_CHANGE = 1e5
"""A move by a guessed size changes f by at least this many times its noise."""
NEARBY = 0.1
"""A move by this fraction of the sizes breaks a symmetry of the start, and leaves f of the same order."""


def _filled(size: Vector) -> Vector:
    """Gives the variables of which nothing is known the size of the others."""
    return size if size.all() else np.where(size > 0, size, positive_median(size) or 1.0)


def _typical_gain(gains: Vector) -> float:
    """The median of many gains. Of a few it is the mean, since the median variable may have converged."""
    median = positive_median(gains)
    if gains.size > SMALL:
        return median
    capped = np.fmin(gains[gains > 0], FAR_LARGER * median)  # A curvature near 0 promises any gain.
    return float(capped.sum()) / gains.size


def _with_sizes_for_zeros(point: Point, H: Hessian) -> tuple[Vector, Response]:
    """|x|, with the reach in the place of each 0; and the response of f that the reaches come from.

    A huge reach may be due to the variable's units, or to derivatives that are next to 0. Then f decides.
    """
    size = np.abs(point.x)
    by_slope = Response(point.g, np.zeros(H.n))
    guess = np.where(size == 0, by_slope.reach(positive_median(by_slope.changes(size)) or 1.0), size)
    response = Response(point.g, curvatures(H, _filled(guess)))
    size, ordinary = _guessed_sizes(point, H, response), max(largest(point.x), 1.0)
    if (is_hidden := _hidden_by_symmetry(point, size)).any():
        response = Response(point.g * ~is_hidden, response.curvature * ~is_hidden)
        size = _guessed_sizes(point, H, response)
    if size.max() > FAR_LARGER * ordinary:
        size = _within_the_way_down(size, point)
    return size, response


def _guessed_sizes(point: Point, H: Hessian, response: Response) -> Vector:
    size = np.abs(point.x)
    is_zero, gains = size == 0, response.slope**2 / response.curvature
    change = max(positive_median(response.changes(size)), _typical_gain(gains[is_zero]))
    # From a start that is all but the minimizer, the gain would give sizes over which f does not change.
    change = change and max(change, VISIBLE_CHANGE * point.noise)
    reference = change or abs(point.f) or 1.0
    size = _filled(np.where(is_zero, response.reach(reference), size))
    if not change and Objective.of(point).by_differences:
        size = _confirmed_by_f(size, point, reference)
    elif change and (has_no_slope := is_zero & (gains <= NO_GAIN * change)).any():
        # With no slope, a curvature may be mere rounding. The coupling to the other variables is real.
        coupling = np.abs(H @ (size * ~has_no_slope * fixed_random_vector(H.n)))
        size = np.where(has_no_slope & (coupling * size > FAR_LARGER * change), change / coupling, size)
    return size


def _hidden_by_symmetry(point: Point, size: Vector) -> Mask:
    """The variables whose huge size comes from derivatives that are only rounding, as a point nearby shows.

    The weight of a mixture does nothing for as long as the components are equal.
    """
    ordinary = max(largest(point.x), 1.0)
    if not (is_huge := size > FAR_LARGER * ordinary).any():
        return is_huge
    move = NEARBY * np.minimum(size, ordinary) * fixed_random_vector(size.size)
    nearby = Objective.of(point).try_at(point.x + move)
    if not (np.isfinite(nearby.f) and nearby.has_finite_gradient()):
        return np.zeros(size.size, bool)
    changes = np.abs(nearby.g) * size
    least = max(largest(point.g * size), abs(point.f), abs(nearby.f))
    return is_huge & (changes > FAR_LARGER * least)


def _within_the_way_down(size: Vector, point: Point) -> Vector:
    """The sizes, with the guesses cut back if f rises over even a tiny part of them, against its slopes.

    Far from the data a robust loss is all but straight, so its derivatives promise any gain.
    """
    downhill, part = -np.sign(point.g) * size * (point.x == 0), 1 / FAR_LARGER
    while -part * (point.g @ downhill) > CLEAR * point.noise:
        if Objective.of(point).try_at(point.x + part * downhill).f <= point.f:
            return size if part == 1 / FAR_LARGER else np.where(downhill != 0, part * size, size)
        part /= FAR_LARGER
    return size


def _confirmed_by_f(size: Vector, point: Point, change: float) -> Vector:
    """The sizes, cut back if a move of that length changes f by far more than `change`.

    With no slope they rest on the curvatures alone, and those of x⁴ at 0 are only the error of a difference.
    """
    moved = Objective.of(point).try_at(point.x + size * fixed_random_vector(size.size))
    excess = abs(moved.f - point.f) / change
    return size / excess**0.25 if FAR_LARGER**2 < excess < np.inf else size


class BySize:
    """Scales each variable by its size, for one run, and revises the sizes for the other parts.

    This suits exact steps, which need no preconditioning: a variable that hardly affects f is kept from
    running off to a plateau.
    """

    floor_of_reach, highest_floor = 0.01, 100.0
    """The floor under a scale is the first times the reach, but at most the second times the size."""

    _size: Vector
    _guessed: Vector | None
    """The first sizes of the variables that started at 0, if there were any; 0 for the others."""

    def __init__(self, objective: Objective, within_ball: bool) -> None:
        self._sizes, self._factorizer, self._within_ball = objective.sizes, objective.factorizer, within_ball
        self._points = self._products = 0

    def __call__(self, point: Point, H: Hessian, step: Step | None) -> Scaled:
        if step is None:
            self._f0 = point.f
            self._start(point, H)
        else:
            self._size = np.maximum(self._size, np.abs(point.x))
            self._products += step.products
            self._update(point, H, self._f0 - point.f)
        scale = self._scale()
        return Scaled(scale / scale.max() if self._within_ball else scale)

    def _scale(self) -> Vector:
        return np.maximum(self._size, self._floor)

    def _start(self, point: Point, H: Hessian) -> None:
        size = np.abs(point.x)
        if size.all():
            self._size, self._guessed = size, None
            response = Response(point.g, curvatures(H, size))
        else:
            self._size, response = _with_sizes_for_zeros(point, H)
            self._guessed = self._size * (size == 0)
        self._set_floor(response, point)

    def _update(self, point: Point, H: Hessian, total_decrease: float) -> None:
        self._points += 1
        # The floors seldom bind, and on a tiny problem they cost as much as a step.
        if self._points % 4 == 0:
            self._measure(point, curvatures(H, self._size), total_decrease)

    def _measure(self, point: Point, curvature: Vector, total_decrease: float) -> None:
        response = Response(point.g, curvature)
        if (size := response.reduced_sizes(self._size, point.x, total_decrease)) is not self._size:
            self._size = size
            self._sizes.revise(cap=size)
        self._set_floor(response, point)

    def _set_floor(self, response: Response, point: Point) -> None:
        size, changes = self._size, response.changes(self._size)
        floor = np.minimum(
            self.floor_of_reach * response.reach(positive_median(changes)), self.highest_floor * size
        )
        if np.count_nonzero(response.slope > FAR_LARGER * response.curvature * size):
            self._lift_tiny_sizes(floor, response, point, max(changes.max(), LEAST_CHANGE * abs(point.f)))
        self._floor = floor
        if self._guessed is not None:  # A guess counts for less if no variable has travelled that far.
            weight = min(1.0, 100 * float((self._sizes.largest / size).max()) or 1.0)
            floor = np.maximum(weight * np.minimum(self._guessed, size), floor)
        self._sizes.revise(floor=floor)

    def _lift_tiny_sizes(self, floor: Vector, response: Response, point: Point, change: float) -> None:
        """Raises the floor of each variable whose own Newton step is far larger than its size.

        Such a variable started at a value that says nothing about its units.
        """
        size, reach = self._size, response.reach(change)
        if not np.count_nonzero(is_tiny := reach > FAR_LARGER * size):
            return
        # By f's own curvature too, since that of Gauss–Newton is as small for a variable on a plateau.
        newton = response.slope / np.maximum(response.curvature, curvatures(point.H, size))
        is_tiny &= newton > FAR_LARGER * size
        # Beside a saddle, slope and curvature may both be rounding. The coupling is real.
        coupling = np.abs(point.H @ (size * fixed_random_vector(size.size)))
        floor[is_tiny] = np.fmin(np.minimum(self.floor_of_reach * reach, newton), change / coupling)[is_tiny]
        floor[is_tiny & _hidden_by_symmetry(point, np.where(is_tiny, floor, size))] = size.max()


class ByCurvature(BySize):
    """Starts from the sizes, and goes over to the reaches: that is Jacobi's preconditioner, for Krylov steps.

    It takes the largest recent curvature of each variable, as MINPACK does, since the present one may be
    passing through 0. An estimate of the curvatures costs products, so it is renewed only now and then.
    """

    floor_of_reach, highest_floor = 0.6, 1000.0

    def _scale(self) -> Vector:
        return self._current

    def _start(self, point: Point, H: Hessian) -> None:
        super()._start(point, H)
        self._current = self._measured_at = super()._scale()
        self._recent_peak, self._last = np.zeros(H.n), H

    def _update(self, point: Point, H: Hessian, total_decrease: float) -> None:
        last, self._last = self._last, H
        self._points += 1
        interval = 4 if self._points < LONG_RUN else 16
        if last.explicit and self._points % interval and self._recent_peak.any():
            return
        if last.explicit and self._factorizer.in_use:
            H.assemble()  # The step will need it anyway.
        is_affordable = H.explicit or self._products > 40 * PROBES
        if is_affordable or largest(self._size / self._measured_at) > 3:
            self._renew(point, curvatures(H, self._current, 4 * PROBES), total_decrease)

    def _renew(self, point: Point, curvature: Vector, total_decrease: float) -> None:
        self._measure(point, curvature, total_decrease)
        self._recent_peak = np.maximum(curvature, PEAK_DECAY * self._recent_peak)
        response, size = Response(point.g, self._recent_peak), self._size
        reach = response.reach(positive_median(response.changes(size)))
        bounded = np.minimum(
            np.maximum(reach, LEAST_REACH * size), np.maximum(FAR_LARGER * size, self._floor)
        )
        self._current = np.where(reach > 0, bounded, size)
        self._products, self._measured_at = 0, super()._scale()


class UnitFree:
    """The region of `auto`: a ball in scaled variables, so that a run is the same in any units.

    A limited-memory model has scales of its own, and gets its own norm. With `within_ball`, it lies inside
    the Euclidean ball of the same radius.
    """

    def __init__(self, within_ball: bool = False) -> None:
        self._within_ball = within_ball
        self._scaling: BySize | None = None
        self._unit_of_f = 0.0

    def __call__(self, point: Point, H: Hessian, step: Step | None) -> Metric:
        if step is None:
            self._scaling, self._unit_of_f = None, 0.0
        if isinstance(H, LimitedMemoryHessian):
            return self._for_limited_memory(point, H)
        if self._scaling is None:
            kind, step = BySize if H.n <= SMALL else ByCurvature, None
            self._scaling = kind(Objective.of(point), self._within_ball)
        return self._scaling(point, H, step)

    def _for_limited_memory(self, point: Point, B: LimitedMemoryHessian) -> Metric:
        """The model's own norm, in which a radius of 1 allows about the decrease of a move by the sizes."""
        if self._within_ball:
            return Scaled(B.sizes / B.sizes.max())
        self._unit_of_f = self._unit_of_f or float(np.abs(point.g) @ B.sizes)
        return ModelNorm(B, self._unit_of_f or 1.0)
