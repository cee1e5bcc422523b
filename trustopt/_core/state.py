"""The types that the outer loop passes between its parts. No algorithms live here."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from trustopt._core import EPS, Hessian, Quadratic, Step, Vector, altered, is_finite
from trustopt._core.text import brief_repr


class Code(IntEnum):
    """How a run ended. 0 to 3 and 99 have SciPy's meanings."""

    CONVERGED = 0
    MAXITER = 1
    STALLED = 2
    LINEAR_ALGEBRA = 3
    MAXFEV = 4
    MAX_TIME = 5
    UNBOUNDED = 6
    NOT_FINITE = 7
    WRONG_GRADIENT = 8
    PLATEAU = 9
    INFEASIBLE = 10
    INTERRUPTED = 98
    CALLBACK = 99


@dataclass(frozen=True)
class Status:
    """Why a run ended: the result's `status` (0 is success) and its `message`."""

    code: int
    message: str


class Jump(NamedTuple):
    """A step that a stopping test asks the loop to take, to a lower point that the test has found.

    With s = 0 the run starts afresh from the same point, which gives it a new model.
    """

    s: Vector
    decrease: float


class Halt(BaseException):
    """Ends a run from within a part, as when the evaluations run out in the middle of an iteration.

    It passes through the user's function, so it is no `Exception`, which that function might catch.
    """

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.status = Status(code, message)


def round_off(f: float) -> float:
    """The least change in f that its last digits can be trusted to show."""
    return 10 * EPS * abs(f)


class PointMaker(Protocol):
    """An objective, as its points see it. Each kind of objective has its own subclass of `Point`."""

    def gradient(self, point: Any) -> Vector: ...

    def hessian(self, point: Any) -> Hessian: ...

    def noise_at(self, point: Any) -> float: ...


class Point:
    """x and f(x), with the gradient and the Hessian on demand: a rejected point costs one f and no more."""

    def __init__(self, x: Vector, f: float, objective: PointMaker) -> None:
        self.x, self.f, self._objective = x, f, objective
        self._g: Vector | None = None
        self._H: Hessian | None = None

    @property
    def g(self) -> Vector:
        """The gradient. It is NaN where f is not finite: no derivative is asked for outside f's domain."""
        if self._g is None:
            finite = -np.inf < self.f < np.inf
            self._g = self._objective.gradient(self) if finite else np.full(self.x.size, np.nan)
        return self._g

    @property
    def H(self) -> Hessian:
        """The Hessian of f itself, whatever the model uses."""
        if self._H is None:
            self._H = self._objective.hessian(self)
        return self._H

    @property
    def noise(self) -> float:
        """The error in f here, from rounding or otherwise. A smaller change in f means nothing."""
        return self._objective.noise_at(self)

    @property
    def g_so_far(self) -> Vector:
        """The gradient if it has been computed, and NaN if a limit came first."""
        return np.full(self.x.size, np.nan) if self._g is None else self._g

    def __repr__(self) -> str:
        return brief_repr("Point", {"x": self.x, "f": self.f})

    def detached(self) -> Self:
        """A copy without the Hessian. A Hessian may refer to it, and still be freed with the original."""
        return self.with_derivatives(self.g, None)

    def with_derivatives(self, g: Vector, H: Hessian | None) -> Self:
        return altered(self, _g=g, _H=H)

    def has_assembled_hessian(self) -> bool:
        return self._H is not None and self._H.explicit

    def has_finite_gradient(self) -> bool:
        return is_finite(self.g)


@dataclass(frozen=True)
class Trial:
    """A step that was tried, and what came of it."""

    step: Step
    point: Point
    ratio: float
    """The actual over the predicted decrease. Never NaN."""


@dataclass(frozen=True)
class State:
    """What `iterate` yields: the run after `nit` iterations. It is safe to keep."""

    point: Point
    model: Quadratic
    radius: float
    trial: Trial | None = None
    """The last iteration's trial; None at the start."""
    nit: int = 0
    status: Status | None = None
    """Set on the last state only."""
    violation: float | None = None
    """By how much x misses its worst constraint. None in a run without general constraints."""

    @property
    def x(self) -> Vector:
        """The current point, as a flat vector."""
        return self.point.x

    @property
    def f(self) -> float:
        """The objective's value there."""
        return self.point.f

    @property
    def accepted(self) -> bool:
        """Whether the last trial became the current point."""
        return self.trial is not None and self.trial.point is self.point


class ModelBuilder(Protocol):
    """Gives the `Quadratic` at each accepted point. `step` led to the point, and is None at the start."""

    def __call__(self, point: Point, step: Step | None, /) -> Quadratic: ...


class StopTest(Protocol):
    """Called once for each state. A status ends the run, and a jump takes the place of the next step."""

    def __call__(self, state: State, /) -> Status | Jump | None: ...


class RadiusRule(Protocol):
    """Chooses the first radius, accepts or rejects each trial, and then chooses the next radius."""

    def initial(self, model: Quadratic) -> float:
        """The first radius. This call also tells a rule with a memory that a new run begins."""

    def judge(self, state: State, trial: Trial) -> bool:
        """Whether to accept the trial. `state` is the run before it."""

    def resize(self, state: State, trial: Trial, accepted: bool) -> float:
        """The next radius. A trial whose gradient is not finite is rejected, whatever `judge` said."""
