"""What the solver of blocks needs to know of a kind of problem."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from trustopt._core import Vector
from trustopt._core.box import Box, Mask
from trustopt._many.each import Numbers
from trustopt._many.table import Rows
from trustopt._objectives.layout import Layout
from trustopt._objectives.losses import Loss
from trustopt._result.result import Result
from trustopt._solve.in_step.algebra import Array
from trustopt._solve.in_step.costs import CostOfMany
from trustopt._solve.in_step.descent import Fits
from trustopt._solve.in_step.step import Bounds
from trustopt._solve.in_step.verdict import Verdict


class Block(ABC):
    """Some fits of a job, with their data. Starts and bounds have a column for each fit."""

    is_vector: bool
    """Whether `function` gives residuals, and not the number to minimize."""
    loss: Loss | None = None
    is_start_a_guess = False
    """Whether the user gave none. Then only a linear model moves in step, as in a single fit."""
    data: Sequence[Array]
    """The arguments of `function` that differ from fit to fit, each with a row for each fit."""
    may_move_in_step: Mask
    starts: Vector
    """Where the fits begin to move in step: at x0, or just beside it."""

    def __init__(self, start: Numbers, bounds: Numbers, arrays: Sequence[Any], count: int) -> None:
        self.x0, sides = start.of_block(arrays, count), bounds.of_block(arrays, count)
        self.bounds = Bounds(*sides.reshape(2, -1, count))
        self.is_bounded = bool(np.isfinite(sides).any())
        self.points = np.zeros(count, int)
        self.faults: list[tuple[Mask, str]] = []
        """The fits that cannot start, with the reason."""
        lower, upper = self.bounds
        are_valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        self.refuse(~are_valid.all(axis=0), "its bounds are reversed or NaN")

    def refuse(self, fits: Mask | np.bool_, reason: str) -> None:
        self.faults.append((np.asarray(fits), f"Cannot start: {reason}."))

    def without_fault(self) -> Rows:
        return np.flatnonzero(~np.any([fits for fits, _ in self.faults], axis=0))

    def box(self, row: int) -> Box:
        return Box(self.bounds.lower[:, row].copy(), self.bounds.upper[:, row].copy())

    @abstractmethod
    def function(self, x: Any, *data: Any) -> Any:
        """The user's function for one fit, with that fit's row of each array in `data`."""

    @abstractmethod
    def call_at_the_start(self, row: int) -> None:
        """Calls the user's function as `alone` first would."""

    @abstractmethod
    def alone(self, row: int) -> Result:
        """Solve one fit as a call of its own would."""

    def covariances(self, cost: CostOfMany, fits: Fits, verdict: Verdict, rows: Rows) -> Vector:
        """The covariances of the free variables of fits that ended in step. `rows` are their numbers."""
        return verdict.inverse

    def hopeless(self, cost: CostOfMany, fits: Fits, rows: Rows) -> Mask:
        """Which of the fits that did not end plainly would only waste the general loop's time."""
        return np.zeros(rows.size, bool)


class Job(Protocol):
    """All that the fits of a call share. It holds none of the arrays that have a row for each fit."""

    @property
    def parameters(self) -> "Parameterization": ...

    def block(self, arrays: Sequence[Any], count: int) -> Block:
        """Make the block of `count` fits, from their rows of each of those arrays."""


@dataclass(frozen=True)
class Parameterization:
    """The form of the parameters, with the start and the bounds of each fit."""

    layout: Layout
    start: Numbers
    bounds: Numbers
    """The lower ones, and then the upper ones."""

    @property
    def size(self) -> int:
        return self.start.shared.size
