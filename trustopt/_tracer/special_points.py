"""Derivatives at a point where a comparison ties, or where a formula has a branch of its own.

The branch that such a point takes has the right value, but may lack a slope or a curvature that the function
has: `1.0 if x == 0 else sin(x) / x` is flat there, and `abs(x)` has no slope to square. One rule covers them
all: the derivatives are the limit of those on the two sides of the point.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from trustopt._core import Vector
from trustopt._core.box import Box
from trustopt._tracer.failures import Unrecordable, replaying
from trustopt._tracer.generic_points import generic_move
from trustopt._tracer.graph.decisions import Decisions
from trustopt._tracer.graph.nodes import Value
from trustopt._tracer.limits import Limit, LocalDerivatives
from trustopt._tracer.replay.assembly import PointDerivatives
from trustopt._tracer.replay.replay import Tape
from trustopt._tracer.surroundings import Surroundings

BESIDE = 0.01
"""How far to look to each side, as a fraction of the generic move.

It passes a branch such as `abs(x) < 1e-8`, and few other decisions.
"""
TINY_FRACTIONS = (1e-40, 1e-24, 1e-12, 1e-9, 1e-6)
"""The same for stepping off a kink. The first that is not lost in rounding is taken."""
ALMOST = 1e-4
"""Nearer than this to a 0/0, a formula's second derivatives keep fewer than four digits."""
MANY_VARIABLES = 200
"""From this n on, the search next to x is left out where the comparisons allow none."""


class _Outcomes(NamedTuple):
    """The outcomes of a tape's decisions at one point."""

    branches: Vector
    """The values of its conditions."""
    sides: Vector
    """For each kink, −1 or 1 on either side of it, and 0 on it."""
    ties: float
    """How many elements tie, in all comparisons and kinks together."""

    def equals(self, other: _Outcomes) -> bool:
        return np.array_equal(self.branches, other.branches) and np.array_equal(self.sides, other.sides)

    def is_isolated_between(self, a: _Outcomes, b: _Outcomes) -> bool:
        """Whether some branch is taken here and on neither side. Being on a kink is no branch."""
        if not self.branches.shape == a.branches.shape == b.branches.shape:
            return True
        other_side = (a.sides == b.sides) & (a.sides * self.sides < 0)
        return bool(((a.branches == b.branches) & (a.branches != self.branches)).any() or other_side.any())


def _flat(arrays: Sequence[Value]) -> Vector:
    return np.concatenate([np.zeros(0), *arrays], axis=None)


def _has_whole_numbers(x: Vector) -> bool:
    """Whether some variable is a whole number, or almost."""
    return bool(np.abs(x - np.rint(x)).min() < ALMOST)


class SpecialPoints:
    """Detects the special points of one tape, and finds the derivatives there."""

    def __init__(
        self, tape: Tape, new_tape: Callable[[Vector], tuple[Tape, PointDerivatives]], domain: Box | None
    ) -> None:
        self._tape, self._new_tape, self._domain = tape, new_tape, domain
        self._harmless: set[Hashable] = set()
        """The counts of ties that have proved to last, as that of `abs(x * t)` does where t is 0."""

    @cached_property
    def _has_special_branches(self) -> bool:
        """Whether to look for a special point next to x. Of many variables, some are almost whole."""
        recording = self._tape.recording
        if not self._tape.has_conditions or recording.x.size < MANY_VARIABLES:
            return self._tape.has_conditions
        return Decisions.among(recording.graph.branch(), recording.nodes).may_isolate_a_point(ALMOST)

    def limit_at(
        self, x: Vector, own: LocalDerivatives, is_the_start: bool, second_order: bool
    ) -> Limit | None:
        """The derivatives from beside x, or None if the tape's `own` hold.

        `second_order` says whether the second derivatives must hold too.
        """
        may_be_on_a_branch = self._tape.has_conditions and (is_the_start or _has_whole_numbers(x))
        if not (any(own.point.ties) or may_be_on_a_branch):
            return None
        with np.errstate(all="ignore"), suppress(Unrecordable):
            limit = self._on_a_special_point(x, own, is_the_start, second_order)
            return limit or self._next_to_a_special_point(x, own, second_order)
        return None

    def _on_a_special_point(
        self, x: Vector, own: LocalDerivatives, is_the_start: bool, second_order: bool
    ) -> Limit | None:
        """The limit at x, if x is on a kink or has a branch of its own.

        A branch such as `x < 1e-8` shows no tie. It is looked for at the start, and wherever a variable is 0.
        """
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
        lasting = max(first.ties, second.ties)  # These ties hold beside x too, so they are no kinks.
        if here.ties > lasting:
            return self._off_the_kinks(around, lasting)
        self._harmless.add(counts)
        return None

    def _next_to_a_special_point(self, x: Vector, own: LocalDerivatives, second_order: bool) -> Limit | None:
        """The limit at x, if x is so near a special point that the general formula is almost 0/0.

        A run that converges to such a point ends there. Only whole numbers are tried, since formulas have
        their special cases at those: a shape of 0, or an exponent of 1.
        """
        if not self._has_special_branches:
            return None
        whole = np.rint(x)
        is_almost = (np.abs(x - whole) < ALMOST) & (x != whole)
        key = ("almost", hash(is_almost.tobytes()))
        if not is_almost.any() or key in self._harmless:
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
        """The mean of the derivatives on the two sides of the kinks at x.

        Each piece is smooth up to its kink, so a step that only breaks the ties loses no digits.

        A residual such as `abs(model - y)` has a smooth square. At 0 it gets the slopes of one side, since
        their mean of 0 would take that observation out of the fit.
        """
        if around.has_infinite_derivatives():
            return None
        for fraction in TINY_FRACTIONS:
            pair = around.pair(fraction)
            if all((there := self._outcomes(z)) and there.ties <= lasting for z in pair):
                if not (sides := around.located(pair)):
                    return None
                if around.only_zeros_turn(sides):
                    return Limit(around.own, sides[:1], [1.0], [])
                return Limit(around.own, sides, [0.5, 0.5], [[0.5, -0.5]])
        return None

    @cached_property
    def _evaluate(self) -> tuple[Callable[[Vector], list[Value]], int, int]:
        """A function from x to all conditions, sides and tie counts, and the numbers of the first two."""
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
        """The outcomes of the decisions at x; None if the tape cannot run that far."""
        evaluate, conditions, kinks = self._evaluate
        with suppress(Unrecordable), replaying():
            values = evaluate(x)
            sides = np.nan_to_num(_flat(values[conditions : conditions + kinks]))
            return _Outcomes(_flat(values[:conditions]), sides, sum(map(float, values[conditions + kinks :])))
        return None
