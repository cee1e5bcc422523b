"""What the loop and its parts ask of an objective."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from trustopt._core import EPS, Hessian, Matrix, Vector, is_finite
from trustopt._core.box import Box, Mask
from trustopt._core.state import Point, StopTest, round_off
from trustopt._linalg.factorization import Factorizer
from trustopt._objectives.differences.noise import Noise
from trustopt._objectives.differences.workers import Workers
from trustopt._objectives.engine import Engine
from trustopt._objectives.function import Function
from trustopt._objectives.jacobians import Regression
from trustopt._objectives.ledger import Ledger
from trustopt._objectives.sizes import Sizes

P = TypeVar("P", bound=Point)
NEXT_TO = 1e-20
"""A distance from a bound, as a share of the variable's size, that counts as none."""
LARGEST_DECOMPOSED = 2000
"""Up to this n, `hess_inv` may come from a dense decomposition, even if H is sparse or comes as products."""


@dataclass(frozen=True)
class Conditions:
    """The terms on which one run may call the user's functions."""

    ledger: Ledger = field(default_factory=Ledger)
    domain: Box | None = None
    workers: Workers = field(default_factory=Workers)
    steps: Callable[[Vector], Vector] | None = None
    """The user's own steps for finite differences, at each x."""
    forward_first: bool = False
    """Whether rough derivatives will do until `refine` is called. A stopping test does that."""
    always_record: bool = False
    """Whether to record the function even where one run by finite differences would end sooner."""


class Complaint(Enum):
    """Why a part asks for better derivatives."""

    NEAR_MINIMIZER = auto()
    NOISE_SUSPECTED = auto()
    ILL_CONDITIONED = auto()
    GRADIENT_UNCONFIRMED = auto()
    GRADIENT_INACCURATE = auto()
    HESSIAN_UNTESTED = auto()


class Calls(NamedTuple):
    """The price of second derivatives by differences, in calls of the user's function."""

    product: int
    matrix: int

    def matrix_is_affordable(self, points: int) -> bool:
        """Whether it costs no more than a third of the gradients at this many points, or than a dozen."""
        return self.matrix <= max(points / 3, 12) * self.product


class Objective(ABC, Generic[P]):
    """A function and its derivatives, for one run. Nothing that it does leaves its `domain`."""

    _function: Function
    has_user_jac = has_user_hess = False
    """Whether derivatives come from the user's own code, which is tested before errors rely on it."""
    _last_gradient_at: Vector | None = None

    def __init__(self, x0: Vector, conditions: Conditions) -> None:
        self.ledger, self.workers, self.given_steps = conditions.ledger, conditions.workers, conditions.steps
        self.domain = conditions.domain or Box.everywhere(x0.size)
        self._recording: dict[str, Any] = {
            "checkpoint": self.ledger.check_time,
            "count_value": self.ledger.count_values,
            "domain": self.domain,
            "always": conditions.always_record,
        }
        """The keywords that hold the replay to these conditions."""
        self.sizes, self.factorizer, self.noise = Sizes(x0), Factorizer(), Noise(self.values, self.domain)
        self.stopping_tests: dict[StopTest, StopTest] = {}
        """For each stopping test that was given, the one that it has made for this run."""

    @staticmethod
    def of(point: Point) -> Objective:
        """The objective of the run that a point belongs to."""
        return point._objective  # type: ignore[return-value]

    @abstractmethod
    def at(self, x: Vector) -> P:
        """Evaluate f at the point of the domain that is nearest to x. It is NaN where it is undefined."""

    def try_at(self, x: Vector) -> Point:
        """As `at`, for a probe. It goes farther than the run did, and may leave the domain of math.*."""
        try:
            return self.at(x)
        except (ArithmeticError, ValueError):
            return Point(x, np.nan, self)

    @abstractmethod
    def values(self, points: Sequence[Vector]) -> Matrix:
        """What the user's function returns at each point of a difference, as a row: f, or the residuals."""

    @abstractmethod
    def value_at(self, point: P) -> Vector:
        """That row for a point of the run."""

    def gradient(self, point: P) -> Vector:
        """It is NaN where math.* refuses a bound, and 0 for a fixed variable whose slope is not finite."""
        self.ledger.njev += 1
        self._last_gradient_at = point.x
        if not self.domain.is_bounded:
            return self._gradient(point)
        try:
            g = self._gradient(point)
        except (ArithmeticError, ValueError):
            if not self.domain.touches(point.x):
                raise
            return np.full(point.x.size, np.nan)
        return (
            g if is_finite(g) else np.where(np.isfinite(g) | (self.domain.lower < self.domain.upper), g, 0.0)
        )

    @abstractmethod
    def _gradient(self, point: P) -> Vector: ...

    def pressing(self, point: Point) -> Mask:
        """The variables that are fixed, or on a bound with a gradient that points out of the box.

        A bound on which f is undefined is never met, so a point that is next to it counts as on it.
        """
        x, g, domain = point.x, point.g_so_far, self.domain
        beside = np.maximum(NEXT_TO * self.sizes.typical, 4 * EPS * np.abs(x))
        outward = ((x - domain.lower <= beside) & (g > 0)) | ((domain.upper - x <= beside) & (g < 0))
        return outward | (domain.lower == domain.upper)

    def free_gradient(self, point: Point) -> Vector:
        """The gradient without the entries that a bound holds back."""
        g = point.g
        return np.where(self.pressing(point), 0.0, g) if self.domain.is_bounded else g

    def active_mask(self, point: Point) -> NDArray[np.int_]:
        """−1 for a variable on its lower bound, 1 on its upper one, and else 0."""
        if not self.domain.is_bounded:
            return np.zeros(point.x.size, int)
        sides = self.domain.sides(point.x)
        return np.where((sides == 0) & self.pressing(point), np.where(point.g_so_far > 0, -1, 1), sides)

    @abstractmethod
    def hessian(self, point: P) -> Hessian: ...

    @abstractmethod
    def hessian_calls(self) -> Calls | None:
        """What `hessian` costs where it comes from differences, and else None."""

    @abstractmethod
    def refine(self, point: P) -> bool:
        """Give up the rough derivatives that served while far from a minimizer, and say if there were any."""

    def improve(self, point: P, complaint: Complaint | bool = False, disagrees: bool = False) -> bool:
        """Move to derivatives that answer the complaint, if there are any, and say if so."""
        if complaint is Complaint.NEAR_MINIMIZER:
            return self.refine(point)
        if complaint is Complaint.NOISE_SUSPECTED:
            return self.measure_noise(point.x, self.value_at(point))
        if complaint is Complaint.ILL_CONDITIONED:
            return self.align(point)
        if complaint is Complaint.HESSIAN_UNTESTED:
            return self.replace_hessian_if_wrong(point)
        return self._improve(point, disagrees or complaint in (True, Complaint.GRADIENT_INACCURATE))

    @abstractmethod
    def _improve(self, point: P, disagrees: bool) -> bool:
        """Before a run ends, move to more trustworthy derivatives if there are any, and say if so.

        `disagrees` says that the derivatives at `point` were found wanting.
        """

    def align(self, point: P) -> bool:
        """Let later differences profit from the Hessian measured at `point`. True if they will be better."""
        return False

    def gauss_newton_step(self, point: P) -> Vector | None:
        """For a sum of squares with a dense J, the least-squares solution of Js = −r."""
        return None

    def replace_hessian_if_wrong(self, point: P) -> bool:
        """Stop using a Hessian of the user's that is not f's own, since no verdict can rest on it."""
        return False

    @property
    def precision(self) -> float:
        """The machine precision of the numbers that the user's functions return."""
        return self._function.precision

    def noise_at(self, point: P) -> float:
        """The least change in f that is more than error: its rounding, or two measured deviations."""
        return max(round_off(point.f), self.precision * abs(point.f), 2 * self.noise.level(abs(point.f)))

    def measure_noise(self, x: Vector, value: Vector) -> bool:
        """Spend some values on finding the noise near x. True if there is much more than was assumed."""
        return self.noise.measure(x, float(np.linalg.norm(value)), self.sizes.typical, self.precision)

    @property
    @abstractmethod
    def source(self) -> str:
        """Where the derivatives come from, in words."""

    @property
    @abstractmethod
    def by_differences(self) -> bool:
        """Whether the gradient comes from finite differences."""

    @abstractmethod
    def fields(self, point: P, complete: bool) -> dict[str, Any]:
        """The result's entries that describe this point. Unless `complete`, they cost no evaluation."""

    def was_last_called_at(self, x: Vector) -> bool:
        """Whether the user's function, and any `jac` of theirs, have seen no other point since x."""
        jac_was = not self.has_user_jac or self._last_gradient_at is x
        return jac_was and self._function.was_last_called_at(x)

    def regression(self, point: P) -> Regression | None:
        """What the errors of a fit come from. None means that f is a negative log-likelihood."""
        return None

    def release(self) -> None:
        """The run is over: free what only made it fast. The result may still ask for derivatives."""
        self.workers.release()
        self.stopping_tests.clear()


class SelfDifferentiating(ABC):
    """A `fun` that brings its own derivative engine, in place of tracing."""

    @abstractmethod
    def __call__(self, x: Any) -> float: ...

    @abstractmethod
    def _for_run(
        self, unflatten: Callable[[Vector], Any], domain: Box | None = None
    ) -> tuple[Callable[[Vector], float], Engine]:
        """A function of the flat x, and an engine for it.

        `unflatten` is a picklable function from the flat x to the structure that the user's code expects.
        """
