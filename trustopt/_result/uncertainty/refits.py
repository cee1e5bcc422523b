"""How a profile solves the user's problem again, and how much work it may spend on that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from trustopt._core import Vector
from trustopt._core.box import Box
from trustopt._result.uncertainty.covariance import Covariance
from trustopt._result.uncertainty.final_point import FinalPoint

REFIT_OPTIONS = {"maxiter": 100, "rtol": 1e-5}
"""A refit needs only f, whose error is quadratic in that of x, so a loose rtol suffices."""
SET_UP = 5
"""Setting up a refit costs about as much as this many of its iterations."""
FOR_EACH_END, RESERVE = 500, 5000
"""The iterations that each end may take, and those that all the ends of one request share beyond that. An
ordinary end takes some dozens, and one that passes through another valley up to a few thousand."""
HOPELESS_ERROR, SMALL_RESERVE = 1e3, 1000
"""If some standard error is this many times its parameter, long walks seldom end, so the reserve is less."""


class RefitResult(NamedTuple):
    """The lowest point that a refit found."""

    x: Vector
    f: float
    is_unfinished: bool
    """Whether the run did not converge, so that f may be too high."""
    nit: int


IsEnough: TypeAlias = Callable[[Sequence[float]], bool]
"""Says whether a refit may end, given the value of f at each point that it has accepted."""
Refit: TypeAlias = Callable[[Vector, Box, IsEnough], RefitResult]
"""Solves the user's problem again, from a start and within a box. It need not heed the third argument."""


@dataclass(frozen=True)
class Refits:
    """A minimizer with its `f`, and the means to solve its problem again."""

    final: FinalPoint
    f: float
    refit: Refit
    box: Box

    def variance(self, covariance: Covariance) -> float:
        """The variance in whose units a rise in f is measured, for a result that has this covariance."""
        return covariance.variance


class Effort:
    """The iterations that are left for the intervals of one request.

    A degenerate fit can lead a profile on for ever, through overflow, rounding or a row of equal minima.
    """

    def __init__(self, x: Vector, errors: Vector) -> None:
        is_degenerate = (errors > HOPELESS_ERROR * abs(x)).any()
        self._own, self._reserve = FOR_EACH_END, SMALL_RESERVE if is_degenerate else RESERVE

    def begin_an_end(self) -> None:
        self._own = FOR_EACH_END

    def spend(self, refit: RefitResult) -> None:
        work = SET_UP + refit.nit
        self._reserve -= max(work - self._own, 0)
        self._own = max(self._own - work, 0)

    @property
    def is_used_up(self) -> bool:
        return self._own == 0 and self._reserve <= 0
