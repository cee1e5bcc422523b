"""The types that describe a trust-region subproblem and its solution."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol, TypeAlias

import numpy as np

from trustopt._core.arrays import (
    Vector,
)
from trustopt._core.box import Box
from trustopt._core.hessian import Hessian
from trustopt._core.text import brief_repr


class Metric(Protocol):
    """The positive definite M of the region √(sᵀMs) ≤ radius. Both methods may return their argument."""

    def solve(self, r: Vector) -> Vector:
        """M⁻¹r: all that a Krylov step may ask for."""

    def apply(self, s: Vector) -> Vector:
        """Ms."""


class Euclidean:
    """M = I."""

    def solve(self, r: Vector) -> Vector:
        return r

    def apply(self, s: Vector) -> Vector:
        return s


@dataclass(frozen=True)
class Scaled:
    """M = diag(1/scale²): the region is a ball in the variables x/scale."""

    scale: Vector

    def solve(self, r: Vector) -> Vector:
        return r * self.scale * self.scale

    def apply(self, s: Vector) -> Vector:
        return s / self.scale / self.scale


EUCLIDEAN = Euclidean()


def length_in(metric: Metric, s: Vector) -> float:
    """√(sᵀMs), estimated from M⁻¹ since a preconditioner may have nothing else; exact if M is diagonal."""
    return math.sqrt(np.sum(s * s / np.abs(metric.solve(np.copysign(1.0, s))))) if s.any() else 0.0


class Exit(StrEnum):
    """Why a step solver stopped."""

    INTERIOR = "interior"
    """The step minimizes the model, and lies inside the region."""
    BOUNDARY = "boundary"
    """The step ends on the region's boundary."""
    NEGATIVE_CURVATURE = "negative-curvature"
    """The solver met a direction along which the model curves downward."""
    HARD_CASE = "hard-case"
    """g has no component along H's lowest eigenvector, which was added to reach the boundary."""
    LIMIT = "limit"
    """The solver ran out of iterations, and this is its best step so far."""
    BREAKDOWN = "breakdown"
    """Rounding or overflow stopped the solver, and this is its best step so far."""
    LENGTHENED = "lengthened"
    """A Newton step that `auto` stretched. Its decrease is that of the model behind the stretch."""
    PROJECTED = "projected"
    """A step that a bound has bent or cut short."""
    DETOUR = "detour"
    """A `Jump` that a stopping test asked for. Its decrease is the measured one."""


@dataclass(frozen=True)
class Step:
    """A solver's answer to one subproblem."""

    s: Vector
    decrease: float
    """−m(s). The solver reports it, so that the loop spends no product on it."""
    norm: float
    """The length of s in the region's norm."""
    exit: Exit
    multiplier: float | None = None
    """λ in (H + λM)s = −g: 0 inside the region, None where the method has none."""
    iterations: int = 0
    products: int = 0
    factorizations: int = 0

    def __repr__(self) -> str:
        return brief_repr(type(self).__name__, vars(self))


class Factorizations(Protocol):
    """What a run knows about factoring its Hessians. `_linalg.factorization.Factorizer` is the one kind."""

    in_use: bool


class Counts(Protocol):
    """What a step solver may know of a run's evaluations. `_objectives.ledger.Ledger` is the one kind."""

    undefined: int
    """The points at which f or its gradient was not finite."""


@dataclass(frozen=True)
class Quadratic:
    """The model m(s) = gᵀs + ½sᵀHs of the change in f. Leaving f out keeps its rounding out of m."""

    g: Vector
    H: Hessian
    metric: Metric = EUCLIDEAN
    rtol: float = 1e-8
    """The forcing term: an iterative solver stops when its residual is rtol·‖g‖, both in the M⁻¹-norm."""
    last: Step | None = None
    """The step that led to this point. Its multiplier is a good first guess at the next one."""
    factorizer: Factorizations | None = None
    """The run's own, which keeps the analysis of a sparsity pattern from one point to the next."""
    box: Box | None = None
    """The steps that the bounds allow; None without bounds. A step of your own may ignore it."""
    counts: Counts | None = None
    """The run's own, which go on after the model is made."""

    def __repr__(self) -> str:
        return brief_repr(type(self).__name__, vars(self))


StepWithin: TypeAlias = Callable[[float], Step]


class StepSolver(Protocol):
    """`solver(model)(radius)` gives a `Step` that approximately minimizes the model within the radius.

    The loop calls the solver once at each point, and the function that it returns once for each radius. Work
    that all radii share, such as a factorization, belongs in the first call, so a rejection costs little.
    """

    def __call__(self, model: Quadratic, /) -> StepWithin: ...
