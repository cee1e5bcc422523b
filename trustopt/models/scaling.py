"""The shape of `auto`'s region, which makes a run the same in any units.

A variable's *size* is the largest that it has been, unless it has since shrunk by many orders of magnitude.
Its *reach* is the move that changes f as much as a typical variable's size does. Reach stands in for the size
of a variable that starts at 0, and a share of it is a floor under every scale.
"""

import numpy as np

from trustopt._core import SMALL, Hessian, Scaled, Step, Vector, largest
from trustopt._core.state import Point
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.objective import Objective
from trustopt.models.response import PROBES, Response, curvatures, middle

LONG_RUN = 32
"""From this many points on, the curvatures change slowly, and are measured less often."""
LEAST_REACH = 0.01
"""As a share of the size. A variable that all of n terms share has a reach of about 1/√n."""
DWARFS = 1e4
"""Two estimates of one thing that differ by this factor cannot both be about right."""
MUTE, LEAST_CHANGE = 1e-12, 1e-8
"""A gain below the first share of the typical one is rounding. A change below the second share of f is too
near its rounding to measure a reach by."""


def _filled(size: Vector) -> Vector:
    """Gives the variables of which nothing is known the size of the others."""
    return size if size.all() else np.where(size > 0, size, middle(size) or 1.0)


def _typical(gains: Vector) -> float:
    """Of a few, the median may be that of a variable which starts near its best value, so the mean serves.

    It is capped, since a curvature that passes through 0 promises any gain.
    """
    median = middle(gains)
    return (
        median if gains.size > SMALL else float(np.fmin(gains[gains > 0], DWARFS * median).sum()) / gains.size
    )


class BySize:
    """Scales each variable by its size, for one run, and revises the sizes for the other parts.

    This suits exact steps, which need no preconditioning: a variable that f hardly feels is kept from running
    off to a plateau.
    """

    share, most = 0.01, 100.0
    """No scale is below this share of its reach, unless that is more than `most` times its size."""

    _size: Vector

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
        zero = size == 0
        if some_zero := np.count_nonzero(zero):
            linear = Response(point.g, np.zeros(H.n))
            guess = np.where(zero, linear.reach(middle(linear.changes(size)) or 1.0), size)
            response = Response(point.g, curvatures(H, _filled(guess)))
            gains = point.g**2 / response.curvature
            change = max(middle(response.changes(size)), _typical(gains[zero]))
            size = _filled(np.where(zero, response.reach(change or abs(point.f) or 1.0), size))
            if change and (mute := zero & (gains <= MUTE * change)).any():
                # With no slope, a curvature may be mere rounding. The coupling to the others is real.
                coupling = np.abs(H @ (size * ~mute * fixed_random_vector(H.n)))
                size = np.where(mute & (coupling * size > DWARFS * change), change / coupling, size)
        else:
            response = Response(point.g, curvatures(H, size))
        self._size, self._guessed = size, size * zero if some_zero else None
        self._set_floor(response, point)

    def _update(self, point: Point, H: Hessian, fall: float) -> None:
        self._points += 1
        # The floors seldom bind, and on a tiny problem they cost as much as a step.
        if self._points % 4 == 0:
            self._measure(point, curvatures(H, self._size), fall)

    def _measure(self, point: Point, curvature: Vector, fall: float) -> None:
        response = Response(point.g, curvature)
        if (size := response.outgrown(self._size, point.x, fall)) is not self._size:
            self._size = size
            self._sizes.revise(cap=size)
        self._set_floor(response, point)

    def _set_floor(self, response: Response, point: Point) -> None:
        size, changes = self._size, response.changes(self._size)
        floor = np.minimum(self.share * response.reach(middle(changes)), self.most * size)
        # A variable whose own Newton step dwarfs its size started at a value that says nothing of its units.
        if np.count_nonzero(response.slope > DWARFS * response.curvature * size):
            reach = response.reach(change := max(changes.max(), LEAST_CHANGE * abs(point.f)))
            if np.count_nonzero(stunted := reach > DWARFS * size):
                # By f's own curvature: Gauss and Newton's is as small for a variable on a plateau.
                newton = response.slope / np.maximum(response.curvature, curvatures(point.H, size))
                stunted &= newton > DWARFS * size
                # Beside a saddle, slope and curvature may both be rounding. The coupling is real.
                coupling = np.abs(point.H @ (size * ~stunted * fixed_random_vector(size.size)))
                floor[stunted] = np.fmin(np.minimum(self.share * reach, newton), change / coupling)[stunted]
        self._floor = floor
        if self._guessed is not None:  # The distance travelled can refute the guess.
            trust = min(1.0, 100 * float((self._sizes.largest / size).max()) or 1.0)
            floor = np.maximum(trust * np.minimum(self._guessed, size), floor)
        self._sizes.revise(floor=floor)


class ByCurvature(BySize):
    """Starts from the sizes, and goes over to the reaches: that is Jacobi's preconditioner, for Krylov steps.

    It takes the largest recent curvature of each variable, as MINPACK does, since the present one may be
    passing through 0. An estimate of the curvatures costs products, so it is renewed only now and then.
    """

    share, most = 0.6, 1000.0

    def _scale(self) -> Vector:
        return self._current

    def _start(self, point: Point, H: Hessian) -> None:
        super()._start(point, H)
        self._current = self._measured_at = super()._scale()
        self._peak, self._last = np.zeros(H.n), H

    def _update(self, point: Point, H: Hessian, fall: float) -> None:
        last, self._last = self._last, H
        self._points += 1
        if last.explicit and self._points % (4 if self._points < LONG_RUN else 16) and self._peak.any():
            return
        if last.explicit and self._factorizer.in_use:
            H.assemble()  # The step will need it anyway.
        if H.explicit or self._products > 40 * PROBES or largest(self._size / self._measured_at) > 3:
            self._renew(point, curvatures(H, self._current, 4 * PROBES), fall)

    def _renew(self, point: Point, curvature: Vector, fall: float) -> None:
        self._measure(point, curvature, fall)
        self._peak = np.maximum(curvature, 0.97 * self._peak)
        response, size = Response(point.g, self._peak), self._size
        reach = response.reach(middle(response.changes(size)))
        bounded = np.minimum(np.maximum(reach, LEAST_REACH * size), np.maximum(1e4 * size, self._floor))
        self._current = np.where(reach > 0, bounded, size)
        self._products, self._measured_at = 0, super()._scale()


class UnitFree:
    """The region of `auto`: a ball in scaled variables, so that a run is the same in any units.

    With `within_ball`, it lies inside the Euclidean ball of the same radius.
    """

    def __init__(self, within_ball: bool = False) -> None:
        self._within_ball = within_ball

    def __call__(self, point: Point, H: Hessian, step: Step | None) -> Scaled:
        if step is None:
            self._scaling = (BySize if H.n <= SMALL else ByCurvature)(Objective.of(point), self._within_ball)
        return self._scaling(point, H, step)
