"""Derivatives at a point where a comparison ties, or where a formula has a branch of its own.

The branch that such a point takes has the right value, but may lack a slope or a curvature that the function
has: `1.0 if x == 0 else sin(x) / x` is flat there, and `abs(x)` has no slope to square. One rule covers them
all: the derivatives are the limit of those on the two sides of the point.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from trustopt._core import Vector
from trustopt._core.box import Box
from trustopt._tracer.failures import Unrecordable, replaying
from trustopt._tracer.generic_points import generic_move
from trustopt._tracer.graph.decisions import Decisions
from trustopt._tracer.limits import Limit, LocalDerivatives
from trustopt._tracer.replay.assembly import PointDerivatives
from trustopt._tracer.replay.replay import Tape
from trustopt._tracer.surroundings import Surroundings

BESIDE = 0.01
"""Of the way to the nearby point: past a branch such as `abs(x) < 1e-8`, and past few other decisions."""
TINY_SHARES = (1e-40, 1e-24, 1e-12, 1e-9, 1e-6)
"""The same for stepping off a kink. The first that rounding does not swallow is taken."""
ALMOST = 1e-4
"""Nearer than this to a 0/0, a formula's second derivatives keep fewer than four digits."""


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


def _has_whole_numbers(x: Vector) -> bool:
    """Whether some variable is one, or almost."""
    return bool(np.abs(x - np.rint(x)).min() < ALMOST)


class SpecialPoints:
    """Watches the points of one tape."""

    def __init__(
        self, tape: Tape, new_tape: Callable[[Vector], tuple[Tape, PointDerivatives]], domain: Box | None
    ) -> None:
        self._tape, self._new_tape, self._domain = tape, new_tape, domain
        self._harmless: set[tuple[Any, ...]] = set()
        """The counts of ties that have proved to last, as that of `abs(x * t)` does where t is 0."""

    def limit_at(
        self, x: Vector, own: LocalDerivatives, is_the_start: bool, second_order: bool
    ) -> Limit | None:
        """The derivatives from beside x, or None if the tape's own hold."""
        if not (
            any(own.point.ties) or (self._tape.has_conditions and (is_the_start or _has_whole_numbers(x)))
        ):
            return None
        with np.errstate(all="ignore"), suppress(Unrecordable):
            limit = self._on_a_special_point(x, own, is_the_start, second_order)
            return limit or self._next_to_a_special_point(x, own, second_order)
        return None

    def _on_a_special_point(
        self, x: Vector, own: LocalDerivatives, is_the_start: bool, second_order: bool
    ) -> Limit | None:
        """A branch such as `x < 1e-8` has no tie. It is sought at the start, and where a variable is 0."""
        counts = (x.size - np.count_nonzero(x), *own.point.ties)
        if not (any(counts) or (is_the_start and self._tape.has_conditions)) or counts in self._harmless:
            return None
        around = Surroundings(self._tape, x, own, generic_move(x), self._new_tape, self._domain, second_order)
        here, outcomes = self._outcomes(x), []
        for z in around.pair(BESIDE):
            outcomes.append(there := self._outcomes(z))
            if here and there and here.equals(there):
                self._harmless.add(counts)
                return None
        first, second = outcomes
        if not (here and first and second) or here.is_isolated_between(first, second):
            return around.extrapolated()
        if here.ties > (lasting := max(first.ties, second.ties)):
            return self._off_the_kinks(around, lasting)
        self._harmless.add(counts)
        return None

    def _next_to_a_special_point(self, x: Vector, own: LocalDerivatives, second_order: bool) -> Limit | None:
        """A run that converges to a special point ends next to it, where the general formula is almost 0/0.

        Formulas have their special cases at whole numbers: a shape of 0, or an exponent of 1.
        """
        if not self._tape.has_conditions:
            return None
        whole = np.rint(x)
        is_almost = (np.abs(x - whole) < ALMOST) & (x != whole)
        if (
            not np.count_nonzero(is_almost)
            or (key := ("almost", hash(is_almost.tobytes()))) in self._harmless
        ):
            return None
        special = np.where(is_almost, whole, x)
        move = generic_move(special)
        here, first, second = (
            self._outcomes(special + side * BESIDE * move * is_almost) for side in (0, 1, -1)
        )
        if not (first and second) or (here and not here.is_isolated_between(first, second)):
            self._harmless.add(key)
            return None
        around = Surroundings(self._tape, x, own, move, self._new_tape, self._domain, second_order)
        return around.extrapolated(is_on_the_point=False)

    def _off_the_kinks(self, around: Surroundings, lasting: float) -> Limit | None:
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
        conditions, sides = decisions.conditions, decisions.sides(g)
        return (
            self._tape.evaluator([*conditions, *sides, *decisions.tie_counts(g)]),
            len(conditions),
            len(sides),
        )

    def _outcomes(self, x: Vector) -> _Outcomes | None:
        """None where the tape cannot run that far."""
        evaluate, conditions, kinks = self._evaluate
        with suppress(Unrecordable), replaying():
            values = evaluate(x)
            sides = np.nan_to_num(_flat(values[conditions : conditions + kinks]))
            return _Outcomes(_flat(values[:conditions]), sides, sum(map(float, values[conditions + kinks :])))
        return None
