"""Decides, by counted work, when a factorization or a preconditioner is worth its price.

Many problems are solved for less than that price. So an investment is made once the work already spent would
have paid for it, and only if it promises cheaper steps. It is then judged by what its steps really cost, and
given up if they are dearer than the plain ones were.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from trustopt._core import Exit, Step
from trustopt.steps.auto.krylov import Effort
from trustopt.steps.auto.offers import Offer

NEWTON_LIKE = (Exit.INTERIOR, Exit.LENGTHENED)
ITERATION, GRADIENT = 200, 4
"""The counted work of an iteration besides its step, and the products that f and g are worth."""
SHORTEST_RUN = 10
"""At the start, a run is taken to be good for this many steps."""
FAST, STEPS_AT_THE_END = 0.03, 3
"""Where each decrease is this share of the last, an investment has only so many steps in which to pay."""
PROBATION, TOLERATED = 3, 2.0
"""After this many points, an investment is given up if its steps cost this many times the plain ones."""
AUDIT_SPACING = 3
TRIFLING_LOSS = 2000
"""Better steps make more headway than truncated ones, which excuses this much more counted work."""


class StepCost:
    """The counted work of a step that gains a digit of the residual, as a moving average."""

    def __init__(self, guess: float) -> None:
        self._work, self._digits, self.points = guess, 1.0, 0

    def note(self, work: float, digits: float) -> None:
        self._work, self._digits = self._work / 2 + work, self._digits / 2 + min(digits, 1.0)
        self.points += 1

    def cap(self, work: float) -> None:
        self._work = min(self._work, work * self._digits)

    @property
    def work(self) -> float:
        return self._work / self._digits


class Investments:
    """The accounts of one run. `plain_guess` is the work of a plain Krylov step before any has been taken."""

    def __init__(self, plain_guess: float) -> None:
        self.spent = 0.0
        self.taken: Offer | None = None
        self._offers: list[Offer] = []
        self._plain = self._present = StepCost(plain_guess + ITERATION)
        self._next_audit = 1
        self._newton_gains: list[float] = []
        """The decreases of the last few steps, as far back as they were Newton's."""

    def add(self, offers: list[Offer]) -> None:
        self._offers = sorted([*self._offers, *offers], key=lambda offer: offer.step)

    def note(self, effort: Effort, step: Step | None) -> None:
        """Takes account of the steps from one point, the last of which was `step`."""
        newton = step is not None and step.exit in NEWTON_LIKE
        self._newton_gains = [*self._newton_gains[-2:], step.decrease] if step and newton else []
        if not effort.work:
            return
        besides = ITERATION + GRADIENT * effort.product
        self.spent += effort.work + besides
        if self.taken:
            self._present.note(effort.work, effort.digits)
        else:  # Steps that gain less than a digit take more iterations, each with its own f and g.
            self._present.note(effort.work + ITERATION + besides * max(0, 1 - effort.digits), effort.digits)

    def can_afford(self, work: float) -> bool:
        """A run that takes Newton's steps may be nearly over, so it waits longer."""
        return self.spent >= (4 if self._newton_gains else 2) * work

    def is_losing(self) -> bool:
        tried = self.taken is not None and self._plain.points > 0 and self._present.points >= PROBATION
        return tried and self._present.work > TOLERATED * self._plain.work + TRIFLING_LOSS

    def audit_budget(self, step: Step) -> float:
        """At ever longer intervals, half of a step's work: what plain CG may spend to show itself as good.

        A run that is about to end keeps its preconditioner, which the final check will want.
        """
        ending = self._newton_gains and step.decrease < FAST**2 * self._newton_gains[-1]
        if ending or self._present.points < self._next_audit:
            return 0.0
        self._next_audit = AUDIT_SPACING * (self._present.points + 1)
        return self._present.work / 2

    def cap_plain_cost(self, work: float) -> None:
        """Takes note of a bound on the work of a plain step."""
        self._plain.cap(work)

    def worth_trying(self) -> Iterator[Offer]:
        """The best promise first."""
        cost, gains = self._present.work, self._newton_gains
        funds = self.spent or SHORTEST_RUN * cost
        ending = len(gains) == 3 and gains[2] < FAST**2 * gains[0]
        for offer in self._offers:
            saving = cost - offer.step * (TOLERATED if self.taken else 1)
            price = (
                offer.preconditioner.build_work / STEPS_AT_THE_END if ending and offer.preconditioner else 0
            )
            if offer is not self.taken and saving > price and offer.outlay <= funds:
                yield offer

    def switch_to(self, offer: Offer | None, has_failed: bool = True) -> None:
        """None goes back to plain steps. An offer that was merely not needed waits only for its price."""
        if self.taken and (has_failed or self.taken.was_idle):
            self.put_off(self.taken)
        elif self.taken:
            self.taken.outlay, self.taken.was_idle = self.spent + self.taken.outlay, True
        self._next_audit = 1
        self.taken, self._present = offer, StepCost(offer.step) if offer else self._plain

    def put_off(self, offer: Offer) -> None:
        """After a failure. Each wait is twice the last, so failures take a bounded share of the run."""
        offer.outlay = 2 * max(offer.outlay, self.spent)

    def next_outlay(self) -> float:
        """How much more must be spent before another offer can be tried."""
        return min([max(offer.outlay - self.spent, offer.step) for offer in self._offers], default=math.inf)
