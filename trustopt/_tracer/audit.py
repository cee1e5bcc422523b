"""Tests a tape against the function's values, at a point that is not special.

Our own rules have their tests. What cannot be known beforehand is tested here, once a run: a rule of
autograd's or the user's, and whether f hides a dependence on x, as a cache or a warm start does.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike

from trustopt._core import EPS, Vector, identical
from trustopt._core.box import Box
from trustopt._tracer.failures import HIDDEN_PATH, ChangedData, Unrecordable, Untraceable, replaying
from trustopt._tracer.generic_points import irregular, nearby
from trustopt._tracer.graph.rounding import roundings, rounds_finely
from trustopt._tracer.replay.assembly import PointDerivatives
from trustopt._tracer.replay.replay import Tape
from trustopt._tracer.slope_test import Segment

VALUE_RTOL = 1e-12
"""A replay may differ from f by this much, since it adds in another order."""
NOISE_SAMPLES = 4
"""One sample of the noise may be small by chance, so up to this many are added."""
WARM_START = 1e5
"""A solver that starts from its last answer gives two calls at one x different values. The random errors of a
replay, times this, are about its usual tolerance."""


def replayed(tape: Tape, x: Vector) -> PointDerivatives | None:
    """The tape's derivatives at x.

    None if a guard fails, or an operation that f itself does not reach there.
    """
    try:
        with replaying():
            return tape.at(x)
    except Unrecordable:
        return None


def has_value(tape: Tape, x: Vector, ours: Vector, value: Vector) -> bool:
    """Whether `ours`, from the replay at x, is the function's value to within its rounding errors."""
    if ours.shape != value.shape:
        return False
    if value.size == 1 and abs(ours.item() - value.item()) <= VALUE_RTOL * abs(value.item()):
        return True
    errors = tape.recording.solver_errors

    def noise(sample: int) -> Vector:
        rounding = np.abs(tape.jittered_value(x, sample) - ours)
        return WARM_START * rounding + np.abs(errors(x)).max(axis=0) if errors else rounding

    return agree(ours, value, VALUE_RTOL, noise)


def _precision(tape: Tape, x: Vector, value: Vector) -> float:
    """The relative error of the function's values: that of its solvers, if it calls any."""
    errors = tape.recording.solver_errors
    return max(EPS, np.abs(errors(x)).max() / (np.abs(value).max() or 1.0)) if errors else EPS


def agree(ours: Vector, theirs: Vector, rtol: float, noise: Callable[[int], Vector]) -> bool:
    """Whether two vectors differ by no more than rtol, plus what cancellation can explain.

    `noise(k)` is sample k of that error. It is called only if rtol does not suffice.
    """
    if identical(ours, theirs):
        return True
    excess = np.where(ours == theirs, 0, abs(ours - theirs) - rtol * abs(theirs))
    for sample in range(NOISE_SAMPLES):
        if excess.max(initial=0) <= 0:
            return True
        with suppress(Exception):  # the errors can carry a matrix out of a function's domain
            excess -= np.fmax(abs(noise(sample)), 0)
    return bool((excess <= 0).all())


def weighted_slopes(point: PointDerivatives) -> Vector:
    """The gradient of a generic weighted sum of the values. It uses reverse mode, which every rule allows."""
    with replaying():
        return point.transposed(irregular(point.value.size))


def _slopes_at(tape: Tape, x: Vector) -> Vector | None:
    point = replayed(tape, x)
    return None if point is None else weighted_slopes(point)


class Auditor:
    """Tests the tapes of one run, and remembers which tests have been done."""

    def __init__(
        self,
        fun: Callable[[Vector], ArrayLike],
        new_tape: Callable[[Vector], tuple[Tape, PointDerivatives]],
        domain: Box | None,
    ) -> None:
        """`new_tape` records the function at a point of our choice, or raises `Unrecordable`."""
        self._fun, self._new_tape, self._domain = fun, new_tape, domain
        self._missing_curvature = ""
        """Why there are no second derivatives, if a test has shown that."""
        self._postponed: list[Callable[[], None]] = []
        """Tests of a vector function's second derivatives, which many runs never ask for."""
        self._tested_rules: frozenset[str] = frozenset()
        self._has_tested_paths = self._has_hidden_path = False
        """A hidden path is a dependence of f on x that the recording does not see."""

    def audit(self, tape: Tape, x: Vector, always_call_f: bool) -> None:
        """Raises `Untraceable` if the tape's derivatives prove wrong near x. Most tapes need no test.

        With `always_call_f`, the tape is compared with f even if nothing in it is suspect.
        """
        if self._has_hidden_path:
            raise Untraceable(HIDDEN_PATH)
        recording = tape.recording
        rounded = roundings(recording)
        if any(map(rounds_finely, rounded)):
            raise Untraceable("it rounds a number that depends on x, and a rounded number has no slope")
        rules = recording.foreign_rules | ({"rounding"} if rounded else set())
        tests_rules = not rules <= self._tested_rules
        tests_value = (recording.may_leak or always_call_f) and not self._has_tested_paths
        if not (tests_rules or tests_value or (recording.guards and not self._has_tested_paths)):
            return
        segment = Segment.between(x, nearby(x, self._domain))
        # Where f or the tape is not defined, there is no evidence either way.
        with np.errstate(all="ignore"), suppress(Unrecordable):
            point = replayed(tape, segment.middle)
            if point is None or tests_value:
                value = self._value(segment.middle)
                if point is None or not has_value(tape, segment.middle, point.value, value):
                    tape, point = self._test_for_hidden_paths(segment, value, tape, point)
            if tests_rules:
                self._test_rules(tape, point, segment, " or ".join(sorted(rules)))
        self._tested_rules |= rules

    def require_second_derivatives(self) -> None:
        """Raises `Untraceable` if a rule that is not ours gives wrong second derivatives."""
        while self._postponed:
            with np.errstate(all="ignore"), suppress(Unrecordable):
                self._postponed[-1]()
            self._postponed.pop()
        if self._missing_curvature:
            raise Untraceable(self._missing_curvature)

    def _value(self, x: Vector) -> Vector:
        """A plain call of the function. Raises `Unrecordable` where that has no finite value."""
        try:
            value = np.array(self._fun(x.copy()), float).ravel()
        except ChangedData:
            raise
        except Exception as error:
            raise Unrecordable("it is not defined there") from error
        if not np.isfinite(value).all():
            raise Unrecordable("it is not finite there")
        return value

    def _test_for_hidden_paths(
        self, segment: Segment, value: Vector, tape: Tape, point: PointDerivatives | None
    ) -> tuple[Tape, PointDerivatives]:
        """Tells why a tape fails near its own point: it may have met a branch, or have missed part of f.

        Records again at the segment's middle, and compares that tape's slopes with differences of f. Returns
        the tape and its point, or raises `Untraceable`.
        """
        self._has_tested_paths = True
        try:
            tape, point = self._new_tape(segment.middle)
        except Unrecordable:
            if point is None:  # If its guards hold, the old tape claims to be f there, and is tested as such.
                raise
        if segment.refutes(
            self._value,
            value,
            weighted_slopes(point),
            _precision(tape, segment.middle, value),
            partial(_slopes_at, tape),
        ):
            self._has_hidden_path = True
            raise Untraceable(HIDDEN_PATH)
        return tape, point

    def _test_rules(self, tape: Tape, point: PointDerivatives, segment: Segment, names: str) -> None:
        """Compares the derivatives from rules that are not ours with differences of the tape's own values."""
        near = cache(lambda key: tape.at(np.frombuffer(key).copy()))
        with replaying():
            if segment.refutes(
                lambda z: near(z.tobytes()).value,
                point.value,
                weighted_slopes(point),
                _precision(tape, segment.middle, point.value),
                partial(_slopes_at, tape),
            ):
                raise Untraceable(f"the derivative rule for {names} disagrees with its values")
        if tape.recording.foreign_rules and tape.scalar:
            self._test_second_derivatives(point, near, segment, names)
        elif tape.recording.foreign_rules:
            self._postponed.append(partial(self._test_weighted_sum, tape, segment, names))

    def _test_weighted_sum(self, tape: Tape, segment: Segment, names: str) -> None:
        """Tests the second derivatives of a vector function, by those of a generic weighted sum of it."""

        def near(key: bytes) -> PointDerivatives:
            return tape.at(np.frombuffer(key).copy()).weighted(irregular(tape.shape[0]))

        with replaying():
            self._test_second_derivatives(near(segment.middle.tobytes()), near, segment, names)

    def _test_second_derivatives(
        self, point: PointDerivatives, near: Callable[[bytes], PointDerivatives], segment: Segment, names: str
    ) -> None:
        """Compares a Hessian product with differences of the gradient.

        `near` replays the tape at the bytes of an x.
        """
        # In units of the steps, so that no entry of the gradient drowns the others.
        units = segment.half
        with replaying():
            curvature = point.multiplier(0)(units * irregular(units.size))
            if segment.refutes(
                lambda z: units * near(z.tobytes()).gradient, units * point.gradient, curvature
            ):
                self._missing_curvature = f"the rule for {names} gives wrong second derivatives"
