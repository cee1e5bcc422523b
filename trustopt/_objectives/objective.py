"""The base of all objectives: what the loop and its parts may ask of the user's function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypedDict, TypeVar

import numpy as np
from numpy.typing import NDArray

from trustopt._core import EPS, DenseMatrix, Hessian, Vector, is_finite
from trustopt._core.box import Box, Mask
from trustopt._core.state import Point, StopTest, round_off
from trustopt._linalg.factorization import Factorizer
from trustopt._objectives.differences.noise import Noise
from trustopt._objectives.differences.workers import Workers
from trustopt._objectives.function import Function
from trustopt._objectives.jacobians import Regression
from trustopt._objectives.ledger import Ledger
from trustopt._objectives.sizes import Sizes
from trustopt._objectives.solver_errors import NO_SOLVER_ERRORS, SolverErrors
from trustopt._objectives.sources.engine import Engine
from trustopt._objectives.sources.source import Accuracy, Complaint, Source, SourcePoint
from trustopt._tracer import Undo

P = TypeVar("P", bound=SourcePoint)
NEGLIGIBLE_GAP = 1e-20
"""A variable counts as on a bound within this fraction of its size."""
LARGEST_DECOMPOSED = 2000
"""Up to this n, `hess_inv` may come from a dense decomposition, even if H is sparse or comes as products."""


@dataclass(frozen=True)
class Conditions:
    """The rules by which one run may call the user's functions."""

    ledger: Ledger = field(default_factory=Ledger)
    domain: Box | None = None
    workers: Workers = field(default_factory=Workers)
    steps: Callable[[Vector], Vector] | None = None
    """The user's own steps for finite differences, at each x."""
    forward_first: bool = False
    """Whether differences are forward until a stopping test complains. Otherwise they start as central."""
    always_record: bool = False
    """Whether to record the function even where one run by finite differences would end sooner."""


class _ReplayKeywords(TypedDict):
    checkpoint: Callable[[], None]
    count_value: Callable[[], None]
    domain: Box
    always: bool


class Calls(NamedTuple):
    """The cost of second derivatives by differences, in calls of the user's function."""

    product: int
    matrix: int

    def matrix_is_affordable(self, points: int) -> bool:
        """Whether it costs no more than a third of the gradients at this many points, or than a dozen."""
        return self.matrix <= max(points / 3, 12) * self.product


class Objective(ABC, Generic[P]):
    """A function and its derivatives, for one run. It never calls the function outside its `domain`."""

    _function: Function
    _source: Source
    """Of the first derivatives."""
    has_user_jac = has_user_hess = False
    """Whether derivatives come from the user's own code, which is tested before errors rely on it."""
    has_foreign_rules = False
    """Whether they come from rules of JAX's, PyTorch's or autograd's. Those are tested in the same way."""
    may_load_x = True
    """Whether f may load x into an object of the user's. One that runs on other machines cannot."""
    is_observed = False
    """Whether the run is paused for an observer. Differences learn nothing from the calls that it causes."""
    _last_gradient_at: Vector | None = None

    def __init__(self, x0: Vector, conditions: Conditions) -> None:
        self.conditions = conditions
        self.ledger, self.workers, self.given_steps = conditions.ledger, conditions.workers, conditions.steps
        self.domain = conditions.domain or Box.everywhere(x0.size)
        self.sizes = Sizes(x0)
        self.factorizer = Factorizer()
        self.noise = Noise(self.values, self.domain)
        self.stopping_tests: dict[StopTest, StopTest] = {}
        """For each stopping test that was given, the one that it has made for this run."""

    @staticmethod
    def of(point: Point) -> Objective:
        """The objective of the run that a point belongs to."""
        return point._objective  # type: ignore[return-value]

    # Values

    @abstractmethod
    def at(self, x: Vector) -> P:
        """Evaluate f at the point of the domain that is nearest to x. It is NaN where it is undefined."""

    @property
    def may_hide_special_points(self) -> bool:
        """Whether an exact Hessian may be wrong at some point, with no tie or branch to show it."""
        return self.has_foreign_rules

    def try_at(self, x: Vector) -> Point:
        """As `at`, but f is also NaN where the function raises an error such as that of `math.log(-1)`.

        This is for the probes of a stopping test, which go farther than the run itself did.
        """
        try:
            return self.at(x)
        except (ArithmeticError, ValueError):
            return Point(x, np.nan, self)

    @abstractmethod
    def values(self, points: Sequence[Vector]) -> DenseMatrix:
        """A row for each point of a finite difference, with the function's values: f, or the residuals."""

    def floating_point_errors(self, x: Vector) -> set[str]:
        """Call the function, and return NumPy's names for what went wrong in it, such as "overflow"."""
        errors: set[str] = set()
        self.ledger.count_values()
        with np.errstate(all="call", call=lambda name, flag: errors.add(name)):
            try:
                self._function.fun(x.copy())
            except (ArithmeticError, ValueError, RuntimeError) as error:
                errors.add("overflow" if isinstance(error, OverflowError) else "invalid value")
                self._function.after_an_error(x, error)
        return errors

    @property
    def undo(self) -> Undo:
        """Tests that a call has not changed the function."""
        return self._function.undo

    def value_at(self, point: P) -> Vector:
        """That row for a point of the run."""
        return np.atleast_1d(point.value)

    @property
    def precision(self) -> float:
        """The machine precision of the numbers that the user's function returns."""
        return self._function.precision

    def noise_at(self, point: P) -> float:
        """The least change in f that is real: f's rounding error, or two deviations of the measured noise."""
        size = abs(point.f)
        of_solvers = self.solver_errors_at(point).noise
        return max(round_off(point.f), self.precision * size, 2 * self.noise.level(size), of_solvers)

    @staticmethod
    def solver_errors_at(point: Point) -> SolverErrors:
        """Those of the solvers that the function calls. They are known once the gradient is."""
        return getattr(point, "solver_errors", NO_SOLVER_ERRORS)

    # Derivatives

    def gradient(self, point: P) -> Vector:
        """The gradient. It is NaN if computing it on a bound raises an error such as that of `math.log(0)`.

        A fixed variable cannot move, so its slope is 0 if it would not be finite.
        """
        self.ledger.njev += 1
        self._last_gradient_at = point.x
        if not self.domain.is_bounded:
            return self._gradient(point)
        try:
            g = self._gradient(point)
        except (ArithmeticError, ValueError):
            if not self.domain.touches(point.x):
                raise
            self.ledger.undefined += 1
            return np.full(point.x.size, np.nan)
        if is_finite(g):
            return g
        g = np.where(self.domain.movable | np.isfinite(g), g, 0.0)
        self.ledger.undefined += not is_finite(g)
        return g

    @abstractmethod
    def _gradient(self, point: P) -> Vector: ...

    @abstractmethod
    def hessian(self, point: P) -> Hessian: ...

    @abstractmethod
    def hessian_calls(self) -> Calls | None:
        """What `hessian` costs if it comes from differences, and else None."""

    @property
    def source(self) -> str:
        """Where the derivatives come from, in words."""
        return self._source.name

    @property
    def accuracy(self) -> Accuracy:
        """How the first derivatives are computed at present."""
        return self._source.accuracy

    @property
    def by_differences(self) -> bool:
        """Whether first derivatives are differences along each variable, which take n calls or more."""
        accuracy = self._source.accuracy
        return accuracy is not Accuracy.EXACT and accuracy is not Accuracy.GROUPED

    def improve(self, point: P, complaint: Complaint) -> bool:
        """Answer a complaint about the derivatives at `point`, by better ones if there are any.

        True if anything has changed. The caller should then start afresh from the same x.
        """
        if complaint is Complaint.NOISE_SUSPECTED:
            return self.noise.measure(
                point.x, float(np.linalg.norm(point.value)), self.sizes.typical, self.precision
            )
        return self._source.improve(point, complaint)

    def gauss_newton_step(self, point: P) -> Vector | None:
        """For a small sum of squares with a dense J, the least-squares solution of Js = −r. Else None."""
        return None

    def observed(self, point: Point) -> _Pause:
        """Pause the run at a point, so that what an observer asks for there changes no later step."""
        return _Pause(self, point)

    def _replay_keywords(self) -> _ReplayKeywords:
        """The keywords that make the tracer keep to this run's conditions."""
        return {
            "checkpoint": self.ledger.check_time,
            "count_value": self.ledger.count_values,
            "domain": self.domain,
            "always": self.conditions.always_record,
        }

    # Bounds

    def pressing(self, point: Point) -> Mask:
        """The active variables: those that are fixed, or on a bound beyond which f would decrease.

        A run never reaches a bound on which f is undefined, so a point next to a bound counts as on it.
        """
        x, g, domain = point.x, point.g_so_far, self.domain
        gap = np.maximum(NEGLIGIBLE_GAP * self.sizes.typical, 4 * EPS * np.abs(x))
        presses_on_lower = (x - domain.lower <= gap) & (g > 0)
        presses_on_upper = (domain.upper - x <= gap) & (g < 0)
        pressing = presses_on_lower | presses_on_upper
        return pressing | ~domain.movable if domain.fixes_some else pressing

    def free_gradient(self, point: Point) -> Vector:
        """The gradient, with 0 for each active variable."""
        g = point.g
        return np.where(self.pressing(point), 0.0, g) if self.domain.is_bounded else g

    def active_mask(self, point: Point) -> NDArray[np.int_]:
        """−1 for a variable on its lower bound, 1 for one on its upper bound, and else 0."""
        if not self.domain.is_bounded:
            return np.zeros(point.x.size, int)
        sides = self.domain.sides(point.x)
        is_next_to_a_bound = (sides == 0) & self.pressing(point)
        return np.where(is_next_to_a_bound, np.where(point.g_so_far > 0, -1, 1), sides)

    # The end of a run

    @abstractmethod
    def fields(self, point: P, complete: bool) -> dict[str, object]:
        """The result's entries that describe this point. Unless `complete`, they cost no evaluation."""

    def with_own_value(self, point: P) -> P:
        """The last point of the run, with the value that the user's function itself returns there."""
        return point

    def was_last_called_at(self, x: Vector) -> bool:
        """Whether the user's function, and any `jac` of theirs, have seen no other point since x."""
        if self.has_user_jac and self._last_gradient_at is not x:
            return False
        return self._function.was_last_called_at(x)

    def return_jac_to(self, x: Vector) -> None:
        """If only the user's `jac` has seen another point since x, call it at x. That spares a call of f."""

    def regression(self, point: P) -> Regression | None:
        """What the errors of a fit are computed from. None means that f is a negative log-likelihood."""
        return None

    def release(self) -> None:
        """Free what only made the run fast, now that it is over. The result may still ask for derivatives."""
        self.workers.release()
        self.undo.release()
        self.stopping_tests.clear()


class _Pause:
    """The context of `observed`. Each iteration enters it, and a class takes less time than a generator."""

    def __init__(self, objective: Objective, point: Point) -> None:
        self._objective, self._point, self._H = objective, point, point._H

    def __enter__(self) -> None:
        self._objective.is_observed = True

    def __exit__(self, *error: object) -> None:
        self._objective.is_observed = False
        if self._objective.by_differences:  # The run would measure this Hessian with more care.
            self._point._H = self._H


class SelfDifferentiating(ABC):
    """A `fun` that brings its own engine of derivatives, and so is not traced."""

    @abstractmethod
    def __call__(self, x: Any) -> float: ...

    @abstractmethod
    def _for_run(
        self, unflatten: Callable[[Vector], object], domain: Box | None = None
    ) -> tuple[Callable[[Vector], float], Engine]:
        """A function of the flat x, and an engine for it.

        `unflatten` is a picklable function from the flat x to the structure that the user's code expects.
        """
