"""Derivatives at a point where a comparison ties, or where a formula has a branch of its own.

The branch that such a point takes has the right value, but may lack a slope or a curvature that the function
has: `1.0 if x == 0 else sin(x) / x` is flat there, and `abs(x)` has no slope to square. One rule covers them
all: the derivatives are the limit of those on the two sides of the point.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from trustopt._autodiff.audit import replayed, weighted_slopes
from trustopt._autodiff.failures import Unrecordable, replaying
from trustopt._autodiff.graph.decisions import Decisions
from trustopt._autodiff.graph.elementwise import has_roots
from trustopt._autodiff.limits import Limit, Located
from trustopt._autodiff.nearby import NEARBY, irregular, nearby
from trustopt._autodiff.run.assembly import Assembler, Point
from trustopt._autodiff.run.replay import Tape
from trustopt._box import Box
from trustopt._core import Vector, is_finite

BESIDE = 0.01
"""Of the way to the nearby point: past a branch such as `abs(x) < 1e-8`, and past few other decisions."""
TINY_SHARES = (1e-40, 1e-24, 1e-12, 1e-9, 1e-6)
"""The same for stepping off a kink. The first that rounding does not swallow is taken."""
RATIO, MOST_DISTANCES = 10.0, 20
"""Each distance of an extrapolation is this much shorter than the last. There are enough for any units."""
SETTLED, USABLE = 1e-5, 0.1
"""Relative changes in the derivatives between two distances: none smaller is sought, none larger taken."""
SMALL_ENTRY = 1e-3
"""An entry below this share of the largest is judged by that share, since its limit may be 0."""
LEAST_GAIN, VALUE_ROUNDING = 30, 1e-10
"""A tangent misses a smooth f by RATIO² times less at the next distance, or by a rounding error of f."""
MOST_RECORDINGS = 4
"""For one point. A function that needs more has too many branches for one of them to matter."""


class _Outcomes(NamedTuple):
    """What a tape's decisions come to at one point, each kind as one flat array."""

    answers: Vector
    sides: Vector
    ties: float

    def equals(self, other: _Outcomes) -> bool:
        return np.array_equal(self.answers, other.answers) and np.array_equal(self.sides, other.sides)

    def is_isolated_between(self, a: _Outcomes, b: _Outcomes) -> bool:
        """Whether some branch is taken here and on neither side. Being on a kink is no branch."""
        if not self.answers.shape == a.answers.shape == b.answers.shape:
            return True
        other_side = (a.sides == b.sides) & (a.sides * self.sides < 0)
        return bool(((a.answers == b.answers) & (a.answers != self.answers)).any() or other_side.any())


def _flat(arrays: Sequence[Any]) -> Vector:
    return np.concatenate([np.zeros(0), *arrays], axis=None)


class SpecialPoints:
    """Watches the points of one tape."""

    def __init__(
        self, tape: Tape, new_tape: Callable[[Vector], tuple[Tape, Point]], domain: Box | None
    ) -> None:
        self._tape, self._new_tape, self._domain = tape, new_tape, domain
        self._harmless: set[tuple[Any, ...]] = set()
        """The counts of ties that have proved to last, as that of `abs(x * t)` does where t is 0."""

    def limit_at(self, x: Vector, own: Located, is_the_start: bool) -> Limit | None:
        """The derivatives from beside x, or None if the tape's own hold.

        A branch such as `x < 1e-8` has no tie. It is looked for at the start, and where a variable is 0.
        """
        ties = own.point.ties
        if not (ties or self._tape.has_questions):
            return None
        counts = (x.size - np.count_nonzero(x), *ties)
        if not (any(counts) or (is_the_start and self._tape.has_questions)) or counts in self._harmless:
            return None
        with np.errstate(all="ignore"), suppress(Unrecordable):
            around = _Surroundings(self._tape, x, own, self._new_tape, self._domain)
            here, outcomes = self._outcomes(x), []
            for z in around.pair(BESIDE):
                outcomes.append(self._outcomes(z))
                if here and outcomes[-1] and here.equals(outcomes[-1]):
                    self._harmless.add(counts)
                    return None
            first, second = outcomes
            if not (here and first and second) or here.is_isolated_between(first, second):
                return around.extrapolated()
            lasting = max(first.ties, second.ties)
            if here.ties > lasting:
                return self._off_the_kinks(around, lasting)
            self._harmless.add(counts)
        return None

    def _off_the_kinks(self, around: _Surroundings, lasting: float) -> Limit | None:
        """Each piece is smooth up to its kink, so a step that only breaks the ties loses no digits."""
        if around.has_infinite_derivatives():
            return None
        for share in TINY_SHARES:
            pair = around.pair(share)
            if all((there := self._outcomes(z)) and there.ties <= lasting for z in pair):
                sides = around.located(pair)
                return Limit(around.own, sides, [0.5, 0.5], [[0.5, -0.5]]) if sides else None
        return None

    @cached_property
    def _evaluate(self) -> tuple[Callable[[Vector], list[Any]], int, int]:
        recording = self._tape.recording
        g = recording.graph.branch()
        decisions = Decisions.among(g, recording.nodes)
        questions, sides = decisions.questions, decisions.sides(g)
        return (
            self._tape.evaluator([*questions, *sides, *decisions.tie_counts(g)]),
            len(questions),
            len(sides),
        )

    def _outcomes(self, x: Vector) -> _Outcomes | None:
        """None where the tape cannot run that far."""
        evaluate, questions, kinks = self._evaluate
        with suppress(Unrecordable), replaying():
            values = evaluate(x)
            sides = np.nan_to_num(_flat(values[questions : questions + kinks]))
            return _Outcomes(_flat(values[:questions]), sides, sum(map(float, values[questions + kinks :])))
        return None


class _Sample(NamedTuple):
    """The two sides of x at one distance."""

    sides: list[Located]
    derivatives: Vector
    """Their mean slopes, and curvatures along the way, as rows and in units of the way."""
    miss: float
    """By how much their tangents miss the value at x."""


class _Surroundings:
    """The points on two sides of x. A variable at a bound moves into the box on both."""

    def __init__(
        self,
        tape: Tape,
        x: Vector,
        own: Located,
        new_tape: Callable[[Vector], tuple[Tape, Point]],
        domain: Box | None,
    ) -> None:
        self._tape, self._x, self.own, self._new_tape = tape, x, own, new_tape
        self._tapes = [(tape, own.assembler)]
        self._way = way = nearby(x, domain) - x
        self._has_room = np.ones(x.size, bool) if domain is None else domain.project(x - way) == x - way
        self._back = np.where(self._has_room, -way, way)

    def pair(self, share: float) -> tuple[Vector, Vector]:
        return self._x + share * self._way, self._x + share * self._back

    def located(self, points: Sequence[Vector]) -> list[Located]:
        """The derivatives at all of the points; or none, if the function is not finite at one."""
        sides = [self._locate(z) for z in points]
        shape = self.own.point.value.shape
        usable = [s for s in sides if s and s.point.value.shape == shape and is_finite(s.point.value)]
        return usable if len(usable) == len(sides) else []

    def _locate(self, z: Vector) -> Located | None:
        for tape, assembler in self._tapes:
            if point := replayed(tape, z):
                return Located(point, assembler)
        if len(self._tapes) > MOST_RECORDINGS:
            raise Unrecordable("it has too many branches")
        try:
            tape, point = self._new_tape(z)
        except Unrecordable:  # It may overflow there, if z is far away in the units of x.
            return None
        self._tapes.append((tape, Assembler(tape, tape.scalar)))
        return Located(point, self._tapes[-1][1])

    def has_infinite_derivatives(self) -> bool:
        """As |x|^1.5 has at 0. Beside the point they would be finite, but of a size that means nothing."""
        if not has_roots(self._tape.recording.nodes):
            return False
        with replaying():
            return not is_finite(self.own.point.multiplier(0)(self._way))

    def extrapolated(self) -> Limit | None:
        """The general formula may be 0/0 at x and lose its digits nearby, so the limit is extrapolated.

        None if there is no limit, or if the derivatives at x agree with it.
        """
        best: tuple[_Sample, _Sample] | None = None
        least = USABLE
        for far, near in self._successive_samples():
            change = _relative_change(near.derivatives, far.derivatives)
            if self._is_continuous(far, near) and change < least:
                best, least = (far, near), change
            elif best:
                break
            if least < SETTLED:
                break
        if best is None:
            return None
        far, near = best
        # Richardson's weights. The mean of two opposite sides has an error of second order.
        gain = 1 / (RATIO ** (2 if self._has_room.all() else 1) - 1)
        limit = near.derivatives + gain * (near.derivatives - far.derivatives)
        if _relative_change(limit, self._derivatives(self.own.point)) <= max(gain * least, VALUE_ROUNDING):
            return None
        weights = np.repeat([1 + gain, -gain], 2) / 2
        truncation = np.repeat([gain, -gain], 2)
        jump = np.array([RATIO, -RATIO, -1, 1]) / (2 * (RATIO - 1))
        return Limit(
            self.own, [*near.sides, *far.sides], weights.tolist(), [truncation.tolist(), jump.tolist()]
        )

    def _successive_samples(self) -> Iterator[tuple[_Sample, _Sample]]:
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
        return _Sample(sides, sum(self._derivatives(side.point) for side in sides) / 2, max(misses))

    def _derivatives(self, point: Point) -> Any:
        if not self._tape.scalar:
            return self._way * weighted_slopes(point)[None]
        with replaying():
            return self._way * np.array([point.gradient, point.multiplier(0)(self._way / NEARBY)])

    def _is_continuous(self, far: _Sample, near: _Sample) -> bool:
        return bool(near.miss <= far.miss / LEAST_GAIN + VALUE_ROUNDING * np.abs(self.own.point.value).sum())


def _relative_change(new: Vector, old: Vector) -> float:
    """The largest over the variables. It is NaN if either is not finite."""
    sizes = np.abs(new).sum(axis=0)
    return float((np.abs(new - old).sum(axis=0) / (sizes + SMALL_ENTRY * sizes.max() + 1e-300)).max())
