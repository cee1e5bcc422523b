"""The contract of a source of first derivatives, and the points at which it is asked."""

from __future__ import annotations

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import Generic, TypeVar

from trustopt._core import Vector
from trustopt._core.state import Point
from trustopt._objectives.differences.central import CentralDifferences
from trustopt._objectives.jacobians import Jacobian
from trustopt._objectives.solver_errors import NO_SOLVER_ERRORS
from trustopt._objectives.sources.engine import Expansion, Linearization

V = TypeVar("V", bound=float | Vector)
"""What the user's function returns: f, or the residuals."""
D = TypeVar("D", bound=Expansion | Linearization)
"""What an engine returns at one point."""


class Accuracy(Enum):
    """How first derivatives are computed, from the least accurate way to the most. h is the step."""

    FORWARD = auto()
    """Forward differences: n calls, with an error of O(h)."""
    GROUPED = auto()
    """Central differences of a sparse Jacobian: two calls for each group of variables."""
    CENTRAL = auto()
    """Central differences: 2n calls, with an error of O(h²)."""
    EXTRAPOLATED = auto()
    """Richardson's extrapolation of central differences: 4n calls, with an error of O(h⁴)."""
    EXACT = auto()
    """Exact but for rounding, or given by the user."""


class Complaint(Enum):
    """Why a stopping test or a model asks for better derivatives. See `Objective.improve`."""

    NEAR_MINIMIZER = auto()
    """The run is about to end, or short steps fail. Forward differences give way to central ones."""
    NOISE_SUSPECTED = auto()
    """The run has stalled. The noise in f is measured, and differences lengthen their steps to suit it."""
    ILL_CONDITIONED = auto()
    """The least curvature may be lost in the error of the largest. Differences follow the eigenvectors."""
    GRADIENT_UNCONFIRMED = auto()
    """A verdict is about to rest on the gradient. An engine tests that its recording still holds."""
    GRADIENT_INACCURATE = auto()
    """The gradient disagrees with f. An engine gives way to differences, and those to extrapolated ones."""
    SLOW_CONVERGENCE = auto()
    """A quasi-Newton run has far to go. If f can be traced, it gets exact second derivatives beside `jac`."""
    HESSIAN_DUE = auto()
    """H will be measured at the next point. The gradient there takes the central differences that H needs."""
    HESSIAN_UNTESTED = auto()
    """A verdict is about to rest on the user's Hessian. If that is not f's own, differences replace it."""


class SourcePoint(Point, Generic[V, D]):
    """A point, with what its first derivatives leave behind for the second."""

    value: V
    J: Jacobian | None = None
    """The Jacobian of residuals, once the gradient has been asked for."""
    exact: D | None = None
    """The engine's derivatives, if they gave the first derivatives."""
    curvatures: CentralDifferences | None = None
    """The central differences that gave them, if any did."""
    solver_errors = NO_SOLVER_ERRORS


class Source(ABC, Generic[V, D]):
    """Gives the first derivatives of one function, for one run."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The words for it in `result.derivatives`."""

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy.EXACT

    @abstractmethod
    def jacobian(self, point: SourcePoint[V, D]) -> Jacobian:
        """The Jacobian at a point whose value is finite. For a scalar function it has one dense row."""

    def exact_at(self, x: Vector, value: V) -> D | None:
        """An engine's derivatives at x, or None if there is no engine that can give them."""
        return None

    def improve(self, point: SourcePoint[V, D], complaint: Complaint) -> bool:
        """Answer the complaint if that is possible. True if later derivatives will differ."""
        return False
