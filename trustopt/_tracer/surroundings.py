"""The derivatives on two sides of a point, and their limit as the sides close in."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from trustopt._core import Vector, is_finite
from trustopt._core.box import Box
from trustopt._tracer.audit import replayed, weighted_slopes
from trustopt._tracer.failures import Unrecordable, Untraceable, replaying
from trustopt._tracer.generic_points import NEARBY, irregular, within
from trustopt._tracer.graph.nodes import Array
from trustopt._tracer.graph.powers import has_roots
from trustopt._tracer.limits import Limit, LocalDerivatives
from trustopt._tracer.replay.assembly import Assembler, PointDerivatives
from trustopt._tracer.replay.replay import Tape

RATIO, MOST_DISTANCES = 10.0, 20
"""Each distance of an extrapolation is this much shorter than the last. There are enough for any units."""
SETTLED, USABLE = 1e-5, 0.1
"""The extrapolation stops once the derivatives change by less than the first between two distances.

If they never change by less than the second, there is no limit.
"""
SMALL_ENTRY = 1e-3
"""An entry below this fraction of the largest is judged by that bound, since its limit may be 0."""
LEAST_IMPROVEMENT, VALUE_ROUNDING = 30, 1e-10
"""At the next distance, a tangent misses a smooth f by RATIO² times less.

The first is the least such factor that counts as continuous, and the second the fraction of f that is put
down to rounding.
"""
JUST_INSIDE = (1e-4, 1e-8)
"""Two fractions of the move. The second stands for the bound, and still passes a test such as `w > 1e-12`."""
STEEP_MISS = 1e-6
"""Between those, the miss of a tangent shrinks by 1e-8 for a smooth f, and by only 1e-4 for w·log w."""
MOST_RECORDINGS = 4
"""The limit for one point. A function that needs more has too many branches for one of them to matter."""
ERRORS_TO_OVERRULE = 10
"""Next to a special point, the tape's derivatives are replaced if they miss the limit by this many of its
errors.
"""
TINY = 1e-300
"""Keeps 0/0 out of a relative change."""


class _Sample(NamedTuple):
    """The two sides of x at one distance."""

    sides: list[LocalDerivatives]
    derivatives: Vector
    """Their mean slopes, and curvatures along the move, as rows and in units of the move."""
    miss: float
    """By how much their tangents miss the value at x."""


class Surroundings:
    """The points on two sides of x. A variable at a bound moves into the box on both."""

    def __init__(
        self,
        tape: Tape,
        x: Vector,
        own: LocalDerivatives,
        move: Vector,
        new_tape: Callable[[Vector], tuple[Tape, PointDerivatives]],
        domain: Box | None,
        second_order: bool,
    ) -> None:
        self._second_order = second_order
        self._tape, self._x, self.own, self._new_tape = tape, x, own, new_tape
        self._tapes = [(tape, own.assembler)]
        self._recording_error: BaseException | None = None
        self._forward = way = within(domain, x, move)
        self._has_room = np.ones(x.size, bool) if domain is None else domain.project(x - way) == x - way
        self._backward = np.where(self._has_room, -way, way)

    def pair(self, fraction: float) -> tuple[Vector, Vector]:
        """The two points at this fraction of the move, one on each side."""
        return self._x + fraction * self._forward, self._x + fraction * self._backward

    def located(self, points: Sequence[Vector]) -> list[LocalDerivatives]:
        """The derivatives at all of the points; or none, if the function is not finite at one."""
        sides = [self._locate(z) for z in points]
        shape = self.own.point.value.shape
        usable = [s for s in sides if s and s.point.value.shape == shape and is_finite(s.point.value)]
        return usable if len(usable) == len(sides) else []

    def _locate(self, z: Vector) -> LocalDerivatives | None:
        """The derivatives at z, from a tape whose guards hold there, or else from a new one."""
        for tape, assembler in self._tapes:
            if point := replayed(tape, z):
                return LocalDerivatives(point, assembler)
        if len(self._tapes) > MOST_RECORDINGS:
            raise Unrecordable("it has too many branches")
        try:
            tape, point = self._new_tape(z)
        except Unrecordable as error:  # It may overflow there, if z is far away in the units of x.
            self._recording_error = error.__cause__ or error
            return None
        self._tapes.append((tape, Assembler(tape, tape.scalar)))
        return LocalDerivatives(point, self._tapes[-1][1])

    def has_infinite_derivatives(self) -> bool:
        """Whether the derivatives at x are infinite, as the curvature of |x|^1.5 is at 0.

        Beside the point they would be finite, but of a size that means nothing.
        """
        if not has_roots(self._tape.recording.nodes):
            return False
        with replaying():
            return not is_finite(self._of_highest_order(self.own.point).multiplier(0)(self._forward))

    def only_zeros_turn(self, sides: Sequence[LocalDerivatives]) -> bool:
        """Whether each kink of a vector function is in a value of 0, whose slope only changes its sign."""
        is_zero = self.own.point.value == 0
        if self._tape.scalar or not is_zero.any():
            return False
        with replaying():
            first, second = (side.point.multiplier(0)(self._forward).ravel() for side in sides)
        stays, turns = (np.isclose(first, sign * second, rtol=SETTLED, atol=0) for sign in (1, -1))
        return bool(not stays.all() and (stays | (turns & is_zero)).all())

    def extrapolated(self, is_on_the_point: bool = True) -> Limit | None:
        """The limit of the derivatives at x, by Richardson extrapolation from both sides.

        The sides cannot simply be taken very near, since the general formula may be 0/0 at x and lose its
        digits. The result is None if there is no limit, or if the tape's derivatives at x agree with it.
        Unless x `is_on_the_point`, those come from the general formula.

        Raises `Untraceable` if x has a branch of its own, and the general one cannot be recorded.
        """
        best, least_change = self._steadiest_samples()
        if best is None:
            if self._recording_error and len(self._tapes) == 1 and is_on_the_point:
                if isinstance(self._recording_error, Untraceable):
                    raise self._recording_error
                raise Untraceable(str(self._recording_error))
            return self._just_inside_the_bounds() if is_on_the_point else None
        far, near = best
        # Richardson's weights. The mean of two opposite sides has an error of second order.
        richardson = 1 / (RATIO ** (2 if self._has_room.all() else 1) - 1)
        limit = near.derivatives + richardson * (near.derivatives - far.derivatives)
        error = least_change * (richardson if is_on_the_point else ERRORS_TO_OVERRULE)
        if relative_change(limit, self._derivatives(self.own.point)) <= max(error, VALUE_ROUNDING):
            # The samples may only have reached x's own branch, if that is one such as `w < 1e-12`.
            return self._just_inside_the_bounds(if_steep=True) if is_on_the_point else None
        # These weigh four sides: the two near ones, and then the two far ones.
        weights = np.repeat([1 + richardson, -richardson], 2) / 2
        truncation = np.repeat([richardson, -richardson], 2)
        jump = np.array([RATIO, -RATIO, -1, 1]) / (2 * (RATIO - 1))
        errors = [truncation.tolist(), jump.tolist()] if is_on_the_point else [jump.tolist()]
        return Limit(self.own, [*near.sides, *far.sides], weights.tolist(), errors)

    def _just_inside_the_bounds(self, if_steep: bool = False) -> Limit | None:
        """The derivatives very near x, if it is on a bound and its branch lacks a slope that has no limit.

        At w = 0, `w[w > 0] * log(w[w > 0])` drops a term whose slope is −∞. With the slope of the other
        terms alone, the bound would pass for a minimizer. `if_steep` asks for signs of an infinite slope.
        """
        if self._has_room.all() or not is_finite(own := self._forward * weighted_slopes(self.own.point)):
            return None
        far, near = (self._sample(self.pair(fraction)) for fraction in JUST_INSIDE)
        if not (far and near) or (if_steep and near.miss < STEEP_MISS * far.miss):
            return None
        has_other_slopes = relative_change(near.derivatives[:1], own[None]) > USABLE
        if not (self._is_continuous(far, near) and has_other_slopes):
            return None
        return Limit(self.own, near.sides, [0.5, 0.5], [[0.5, -0.5]])

    def _steadiest_samples(self) -> tuple[tuple[_Sample, _Sample] | None, float]:
        """The two successive samples between which the derivatives change least, and that change.

        The change falls with the distance until rounding takes over, and the search ends there.
        """
        best: tuple[_Sample, _Sample] | None = None
        least_change = USABLE
        for far, near in self._successive_samples():
            change = relative_change(near.derivatives, far.derivatives)
            if self._is_continuous(far, near) and change < least_change:
                best, least_change = (far, near), change
            elif best:
                break
            if least_change < SETTLED:
                break
        return best, least_change

    def _successive_samples(self) -> Iterator[tuple[_Sample, _Sample]]:
        """Pairs of samples at ever shorter distances, the farther one first."""
        far = None
        for k in range(MOST_DISTANCES):
            pair = self.pair(RATIO**-k)
            if np.array_equal(pair[0], self._x):
                return
            near = self._sample(pair)
            if far and near:
                yield far, near
            far = near

    def _sample(self, pair: Sequence[Vector]) -> _Sample | None:
        if not (sides := self.located(pair)):
            return None
        value, weights = self.own.point.value, irregular(self.own.point.value.size)
        misses = [
            abs((side.point.value - value) @ weights - weighted_slopes(side.point) @ (z - self._x))
            for side, z in zip(sides, pair)
        ]
        return _Sample(
            sides, np.mean([self._derivatives(side.point) for side in sides], 0), float(np.max(misses))
        )

    def _of_highest_order(self, point: PointDerivatives) -> PointDerivatives:
        """The point itself, or a generic weighted sum of a vector function whose curvature matters."""
        is_summed = self._second_order and not self._tape.scalar
        return point.weighted(irregular(point.value.size)) if is_summed else point

    def _derivatives(self, point: PointDerivatives) -> Array:
        """The slopes, and if they matter the curvatures along the move, as rows and in units of the move."""
        if not self._second_order:
            return self._forward * weighted_slopes(point)[None]
        with replaying():
            point = self._of_highest_order(point)
            return self._forward * np.array([point.gradient, point.multiplier(0)(self._forward / NEARBY)])

    def _is_continuous(self, far: _Sample, near: _Sample) -> bool:
        """Whether the tangents from the sides close in on the value at x, as they do unless f jumps there."""
        return bool(
            near.miss <= far.miss / LEAST_IMPROVEMENT + VALUE_ROUNDING * np.abs(self.own.point.value).sum()
        )


def relative_change(new: Vector, old: Vector) -> float:
    """The largest relative change over the variables. It is NaN if either array is not finite."""
    sizes = np.abs(new).sum(axis=0)
    return float((np.abs(new - old).sum(axis=0) / (sizes + SMALL_ENTRY * sizes.max() + TINY)).max())
