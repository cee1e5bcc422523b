"""Tests derivatives against differences, at a point that is not special.

Our own rules have their tests. What cannot be known beforehand is tested here, once a run: a rule of
autograd's or the user's, and whether f hides a dependence on x, as a cache or a warm start does. The
solver's own point will not do, since a start of zeros or of equal values hides many a wrong rule.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from trustopt._autodiff.failures import HIDDEN_PATH, Unrecordable, Untraceable, replaying
from trustopt._autodiff.run.assembly import Point
from trustopt._autodiff.run.replay import Tape
from trustopt._box import Box
from trustopt._core import EPS, Vector, identical

VALUE_RTOL = 1e-12
"""A replay may differ from f by this much, since it adds in another order."""
NEARBY = 0.02
"""The relative distance of the default point from x."""
STEP_SHARES = (0.1, 0.01)
"""Of the way from the middle to x. The long step clears noise and a cache's tolerance."""
TOLERANCE = 1e-4
"""Well above the error of a central difference at these steps, and well below that of a wrong rule."""
BESIDE = 0.01
"""Of the way to the middle: near enough to stand for x, and far enough from a 0/0 at x to keep 8 digits."""
MOST_JUMP, STEP_ROUNDING = 10, 1e-9
"""A smooth function changes about as much over each of two equal steps: not this many times as much, unless
both changes are below this share of its value."""


def replayed(tape: Tape, x: Vector) -> Point | None:
    """None if a guard fails, or an operation that the function itself does not reach here."""
    try:
        with replaying():
            return tape.at(x)
    except Unrecordable:
        return None


def has_value(tape: Tape, x: Vector, point: Point, value: Vector) -> bool:
    if point.value.shape != value.shape:
        return False
    if value.size == 1 and abs(point.value.item() - value.item()) <= VALUE_RTOL * abs(value.item()):
        return True
    return agree(point.value, value, VALUE_RTOL, lambda k: tape.jittered_value(x, k) - point.value)


def agree(ours: Vector, theirs: Vector, rtol: float, noise: Callable[[int], Vector]) -> bool:
    """Whether the two differ by no more than rtol, or than samples of the noise that cancellation leaves."""
    if identical(ours, theirs):
        return True
    excess = np.where(ours == theirs, 0, abs(ours - theirs) - rtol * abs(theirs))
    for sample in range(4):
        if excess.max(initial=0) <= 0:
            return True
        with suppress(Exception):  # the errors can carry a matrix out of a function's domain
            excess -= np.fmax(abs(noise(sample)), 0)
    return bool((excess <= 0).all())


def _irregular(count: int) -> Vector:
    """Fixed numbers between 0.3 and 1 with no pattern. A random generator takes longer to make."""
    return 0.65 + 0.35 * np.sin(np.arange(1.0, count + 1) ** 2)


def seeded_nearby(x: Vector) -> Vector:
    """A generic point near x. A variable keeps its sign, and one that is 0 becomes positive."""
    shares = NEARBY * _irregular(x.size)
    return np.where(x == 0, shares, x * (1 - shares))


def nearby_within(box: Box, x: Vector) -> Vector:
    """The same, but at most half way to a bound, and on the other side of x where there is more room."""
    move = seeded_nearby(x) - x
    ahead, behind = (box.project(x + 2 * side) - x for side in (move, -move))
    return x + np.where(np.abs(ahead) >= np.abs(behind) / 2, ahead, behind) / 2


class Segment(NamedTuple):
    """All points that a test uses lie between x and a point near it, and so within any bounds."""

    middle: Vector
    half: Vector

    @classmethod
    def between(cls, x: Vector, nearby: Vector) -> Segment:
        return cls((x + nearby) / 2, (nearby - x) / 2)

    def refutes(self, fun: Callable[[Vector], Vector], centre: Vector, slope: Vector) -> bool:
        """Whether differences of fun show that `slope` is not its derivative along `half`."""
        for share in STEP_SHARES:
            far_before, before, after, far_after = (
                fun(self.middle + k * share * self.half) for k in (-2, -1, 1, 2)
            )
            change, predicted = (8 * (after - before) - (far_after - far_before)) / 12, share * slope
            # The fourth difference measures what a kink or noise can do to the first.
            slack = 2 * abs(far_before + far_after - 4 * (before + after) + 6 * centre) + 100 * EPS * abs(
                centre
            )
            allowed = TOLERANCE * np.linalg.norm(change) + np.linalg.norm(slack)
            if not np.linalg.norm(change - predicted) > allowed:
                return False
        return True

    def refutes_slope(self, fun: Callable[[Vector], Vector], value: Vector, point: Point) -> bool:
        return self.refutes(lambda z: _weighted(fun(z)), _weighted(value), _slopes(point) @ self.half)


def _weighted(value: Vector) -> Any:
    return value @ _irregular(value.size)


def _slopes(point: Point) -> Vector:
    """The gradient of a weighted sum of the values. A rule may allow only reverse mode."""
    with replaying():
        return point.transposed(_irregular(point.value.size))


class Auditor:
    def __init__(
        self,
        fun: Callable[[Vector], Any],
        new_tape: Callable[[Vector], tuple[Tape, Point]],
        nearby: Callable[[Vector], Vector],
    ) -> None:
        self._fun, self._new_tape, self._nearby = fun, new_tape, nearby
        self.missing_curvature = ""
        """Why there are no second derivatives, if a test has shown that."""
        self._tested_rules: frozenset[str] = frozenset()
        self._has_tested_paths = False

    def audit(self, tape: Tape, x: Vector, missed_a_value: bool) -> None:
        """Raises `Untraceable` if the tape's derivatives prove wrong near x. Most tapes need no test."""
        recording = tape.recording
        tests_rules = not recording.foreign_rules <= self._tested_rules
        tests_value = (recording.may_leak or missed_a_value) and not self._has_tested_paths
        if not (tests_rules or tests_value or (recording.guards and not self._has_tested_paths)):
            return
        segment = Segment.between(x, self._nearby(x))
        # Where f or the tape is not defined, there is no evidence either way.
        with np.errstate(all="ignore"), suppress(Unrecordable):
            point = replayed(tape, segment.middle)
            if point is None or tests_value:
                value = self._value(segment.middle)
                if point is None or not has_value(tape, segment.middle, point, value):
                    tape, point = self._test_for_hidden_paths(segment, value)
            if tests_rules:
                self._test_rules(tape, point, segment)
        self._tested_rules |= recording.foreign_rules

    def _value(self, x: Vector) -> Vector:
        try:
            value = np.array(self._fun(x.copy()), float).ravel()
        except Exception as error:
            raise Unrecordable("it is not defined there") from error
        if not np.isfinite(value).all():
            raise Unrecordable("it is not finite there")
        return value

    def _tape_elsewhere(self, x: Vector) -> tuple[Tape, Point]:
        try:
            return self._new_tape(x)
        except Untraceable as error:
            raise Unrecordable(str(error)) from error  # the solver may never take that branch

    def _test_for_hidden_paths(self, segment: Segment, value: Vector) -> tuple[Tape, Point]:
        """A tape that fails next to its own point may have met a branch, or may have missed part of f."""
        self._has_tested_paths = True
        tape, point = self._tape_elsewhere(segment.middle)
        if segment.refutes_slope(self._value, value, point):
            raise Untraceable(HIDDEN_PATH)
        return tape, point

    def _test_rules(self, tape: Tape, point: Point, segment: Segment) -> None:
        names = " or ".join(sorted(tape.recording.foreign_rules))
        near = cache(lambda key: tape.at(np.frombuffer(key).copy()))
        with replaying():
            if segment.refutes_slope(lambda z: near(z.tobytes()).value, point.value, point):
                raise Untraceable(f"the derivative rule for {names} disagrees with its values")
            if tape.scalar:
                curvature = point.multiplier(0)(segment.half)
                if segment.refutes(lambda z: near(z.tobytes()).gradient, point.gradient, curvature):
                    self.missing_curvature = f"the rule for {names} gives wrong second derivatives"

    def beside_a_special_case(self, tape: Tape, x: Vector, point: Point) -> tuple[Tape, Point] | None:
        """A tape and its derivatives next to x, if x takes a branch of its own that has the wrong slope.

        `if angle == 0: return eye(3)` gives the right value at a start of zeros, and no derivative at all.
        """
        if not self._has_tested_paths:
            return None
        step = BESIDE * Segment.between(x, self._nearby(x)).half
        with np.errstate(all="ignore"), suppress(Unrecordable):
            if replayed(tape, x + step) or replayed(tape, x - step):
                return None
            general, near = self._tape_elsewhere(x + step)
            if (far := replayed(general, x + 2 * step)) and far.value.shape == point.value.shape:
                values, slopes = ([part(p) for p in (point, near, far)] for part in (_values, _slopes))
                if _continues(*values) and not _continues(*slopes):
                    near.value = point.value
                    if tape.scalar:
                        near.gradient = 2 * near.gradient - far.gradient
                    return general, near
        return None


def _values(point: Point) -> Vector:
    return point.value


def _continues(first: Vector, second: Vector, third: Vector) -> bool:
    """Whether the first lies about where the other two, at equal steps, point."""
    jump, step = np.linalg.norm(first - second), np.linalg.norm(second - third)
    return bool(jump <= MOST_JUMP * step + STEP_ROUNDING * np.linalg.norm(second))
