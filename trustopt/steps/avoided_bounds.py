"""Keeps the steps off a bound on which f has proved to be undefined, as log x is at 0."""

import numpy as np
from numpy.typing import NDArray

from trustopt._core import SMALL, Quadratic, Step, Vector
from trustopt._core.box import Box, Mask

REJECTIONS_ALLOWED = 2
"""After this many rejected steps onto a bound, f is taken to be undefined there."""
REJECTIONS_AMONG_ACCEPTED = 8
"""The same, once a step onto some bound is known to have been accepted."""
RETRY_DISTANCE, ZERO_DISTANCE = 1e-8, 1e-40
"""Distances from such a bound, in scales: at which it is tried once more, and at which it counts as met."""

LEAST_LEFT, MOST_LEFT = 1e-3, 0.1
"""A step towards such a bound leaves between these fractions of the distance."""


def _landings(s: Vector, box: Box) -> Mask:
    """The variables that the step takes onto their lower bounds, and in a second row the upper ones."""
    return np.array([(s <= box.lower) & (s < 0), (s >= box.upper) & (s > 0)])


class AvoidedBounds:
    """Counts the rejected steps onto each bound, for one run. Boxes are those of the steps from a point."""

    def __init__(self) -> None:
        self._rejections: NDArray[np.int_] | None = None
        """A row for the lower bounds, and one for the upper."""
        self._allowed = REJECTIONS_ALLOWED
        self._undefined = 0
        """The run's count of points where f is undefined, at the last step."""
        self._proved: Mask | bool = False
        """The bounds that the run has been on since that count left 0."""

    def note_undefined(self, model: Quadratic, last: Step | None) -> None:
        """If f was undefined after the `last` step, that counts against all the bounds on the sides it met.

        Among many variables, as in Σx·log x, it would take hundreds of steps to find out for each of them.
        Call this before every step.
        """
        if not (model.counts and model.counts.undefined and model.box and model.g.size > SMALL):
            return
        is_new, self._undefined = model.counts.undefined > self._undefined, model.counts.undefined
        self._proved = self._proved | np.array([model.box.lower >= 0, model.box.upper <= 0])
        if is_new and last is not None and last is not model.last:
            suspects = _landings(last.s, model.box).any(axis=1, keepdims=True) & np.logical_not(self._proved)
            blame = self._allowed // REJECTIONS_ALLOWED * suspects
            self._rejections = blame if self._rejections is None else self._rejections + blame

    def note_rejection(self, s: Vector, box: Box) -> None:
        if np.count_nonzero(landed := _landings(s, box)):
            self._rejections = landed.astype(int) if self._rejections is None else self._rejections + landed

    def note_acceptance(self, s: Vector, box: Box) -> None:
        """Note that f is defined on the bounds that s met. It is for a solver with many rejected steps."""
        if np.count_nonzero(landed := _landings(s, box)):
            self._allowed = REJECTIONS_AMONG_ACCEPTED
            if self._rejections is not None:
                self._rejections[landed] = 0

    def usable(self, box: Box, scale: Vector) -> Box:
        """The box, pulled in from the bounds on which steps keep being rejected.

        Such a bound is approached by fractions: a tenth of the distance is left, and then ever less.
        """
        if self._rejections is None or self._rejections.max() < self._allowed:
            return box
        room = np.array([box.lower, box.upper])
        distance = np.abs(room) / scale
        avoided = self._rejections >= self._allowed + (distance < RETRY_DISTANCE)
        fraction = np.where(distance < ZERO_DISTANCE, 0.0, 1 - np.clip(distance, LEAST_LEFT, MOST_LEFT))
        return Box(*np.where(avoided, room * fraction, room))
