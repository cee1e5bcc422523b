"""A scalar objective, put together from whatever derivatives the user gave."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from trustopt._core import EPS, Hessian, Matrix, Vector, is_finite, to_dense
from trustopt._core.state import Halt, Point
from trustopt._objectives.automatic import Automatic
from trustopt._objectives.differences.first import Differences, Order
from trustopt._objectives.differences.second import OfValues
from trustopt._objectives.engine import Engine
from trustopt._objectives.engine_order import FirstThatWorks
from trustopt._objectives.function import Function
from trustopt._objectives.gradients import (
    AutomaticGradient,
    ComplexStep,
    GradientSource,
    PairedGradient,
    ScalarPoint,
    UserGradient,
)
from trustopt._objectives.hessians import (
    AutomaticHessian,
    DifferenceHessian,
    UserHessian,
    complex_step_product,
)
from trustopt._objectives.libraries import LibraryEngine
from trustopt._objectives.objective import Calls, Conditions, Objective
from trustopt._objectives.returns import as_scalar, as_vector
from trustopt._tracer import Differentiator

SCHEMES = ("2-point", "3-point", "cs")
"""SciPy's names for derivatives by differences."""
LARGEST_REPORTED = 1000
"""Beyond this n, a Hessian that comes as products stays an operator in the result."""
FAR_TOO_LARGE = 100.0
"""A stand-in for the Hessian is common, and needs no warning. One this much too large is a mistake."""


class ScalarObjective(Objective[ScalarPoint]):
    """f from the user's own function, always, and each derivative from the best source at hand.

    The functions take x alone. `jac` is a function, True, one of SCHEMES or None; `hess` is a function, one
    of SCHEMES or None. A function that comes with its gradient is never traced: it may cache, or keep state.
    """

    def __init__(
        self,
        fun: Callable[[Any], Any],
        x0: Vector,
        conditions: Conditions,
        jac: Any = None,
        hess: Any = None,
        hessp: Callable[..., Any] | None = None,
        engine: Engine | None = None,
    ) -> None:
        super().__init__(x0, conditions)
        sizes, ledger = self.sizes, self.ledger
        self._function = Function(fun, self._read_pair if jac is True else _read_value, ledger, self.domain)
        self.has_user_jac = callable(jac) or jac is True
        self.has_user_hess = callable(hess) or hessp is not None
        self._reported_hess: UserHessian | None = None
        self._automatic: Automatic[Engine] | None = None
        self._of_values: OfValues | None = None
        self._engine = engine

        self._gradients: GradientSource
        if callable(jac):
            self._gradients = UserGradient(jac)
        elif jac is True:
            self._gradients = PairedGradient()
        elif jac == "cs":
            self._gradients = ComplexStep(self._function, sizes)
        else:
            if jac or conditions.steps:
                engine = None
            elif not engine:
                replay = Differentiator(fun, **self._recording)
                self._engine = engine = FirstThatWorks(fun, LibraryEngine, replay)
            order = (
                Order.FORWARD
                if conditions.forward_first and not conditions.steps and jac != "3-point"
                else Order.CENTRAL
            )
            self._automatic = Automatic(engine, Differences(self, order), ledger)
            self._of_values = OfValues(self._automatic.differences, self)
            self._gradients = AutomaticGradient(self._automatic)

        differences = DifferenceHessian(
            self._near, self._gradient_precision, ledger, self._of_values, hess == "3-point"
        )
        self._differences = differences
        if hess == "cs" and callable(jac) and hessp is None:
            hessp = complex_step_product(jac, sizes)
        self._hessians: UserHessian | AutomaticHessian | DifferenceHessian = differences
        if callable(hess) or hessp:
            self._hessians = UserHessian(hess if callable(hess) else None, hessp, differences)
            self._reported_hess = self._hessians if callable(hess) else None
        elif self._automatic and not hess:
            self._hessians = AutomaticHessian(self._automatic, differences)

    def at(self, x: Vector) -> ScalarPoint:
        x = self.domain.project(x)
        f, gradient = self._function(x) or (math.nan, None)
        point = ScalarPoint(x, f, self)
        point.paired = gradient
        return point

    def _gradient(self, point: ScalarPoint) -> Vector:
        return self._gradients.at(point)

    def hessian(self, point: ScalarPoint) -> Hessian:
        return self._hessians(point)

    def values(self, points: Sequence[Vector]) -> Matrix:
        pairs = self._function.many(points, self.workers)
        return np.array([pair[0] if pair else math.nan for pair in pairs])[:, None]

    def value_at(self, point: ScalarPoint) -> Vector:
        return np.array([point.f])

    def hessian_calls(self) -> Calls | None:
        if self._of_values and self.by_differences and not isinstance(self._hessians, UserHessian):
            return self._of_values.calls()
        return (
            Calls(1, self.sizes.typical.size)
            if self._hessians is self._differences and not self._automatic
            else None
        )

    def align(self, point: ScalarPoint) -> bool:
        if not (self._automatic and self.by_differences):
            return False
        return self._automatic.differences.align(point.x, to_dense(point.H.matrix()))

    def refine(self, point: ScalarPoint) -> bool:
        return (
            self._automatic is not None
            and self.by_differences
            and self._automatic.differences.refine(point.x)
        )

    def _improve(self, point: ScalarPoint, disagrees: bool) -> bool:
        return self._gradients.improve(point, disagrees)

    def replace_hessian_if_wrong(self, point: ScalarPoint) -> bool:
        if not isinstance(self._hessians, UserHessian):
            return False
        if (mismatch := self._differences.contradicts(point)) is None:
            return False
        self._hessians = self._differences
        self.has_user_hess &= not self.has_user_jac
        if mismatch.claimed > FAR_TOO_LARGE * mismatch.measured:
            self.ledger.warn_once(
                "hess or hessp is far larger than the change in the gradient, so differences of the gradient "
                "are used in its place. Check it, or leave it out."
            )
        return True

    @property
    def source(self) -> str:
        first, second = self._gradients.name, self._hessians.name
        return first if first == second else f"gradient: {first}; Hessian: {second}"

    @property
    def by_differences(self) -> bool:
        return self._automatic is not None and self._automatic.engine is None

    def fields(self, point: ScalarPoint, complete: bool) -> dict[str, Any]:
        fields = {"fun": point.f, "jac": point.g_so_far.copy()}
        if self._reported_hess and is_finite(point.g_so_far):
            if self._hessians is not self._reported_hess:  # As in SciPy, the field is the user's own matrix.
                point = point.with_derivatives(point.g, self._reported_hess(point))
            fields["hess"] = _as_operator(point)  # It stays lazy if a limit comes before the matrix.
            with suppress(Halt):
                if not point.has_assembled_hessian():
                    self.ledger.check_time()
                if (complete or point.has_assembled_hessian()) and (
                    point.H.explicit or point.H.n <= LARGEST_REPORTED
                ):
                    fields["hess"] = point.H.matrix()
        return fields

    def release(self) -> None:
        super().release()
        if self._engine:
            self._engine.release()

    def traces(self, point: ScalarPoint) -> bool:
        """Whether autograd can differentiate f there. The point keeps what it finds."""
        point.expansion = self._automatic.expand(point.x, point.f) if self._automatic else None
        return point.expansion is not None

    def _gradient_precision(self, point: ScalarPoint) -> float:
        """A gradient is taken to have as many digits as f has beside the terms in it."""
        own = self._gradients.precision if isinstance(self._gradients, UserGradient) else EPS
        return max(own, self.precision, min(self.noise.level(abs(point.f)) / (abs(point.f) or 1.0), 1e-5))

    def _near(self, x: Vector) -> Vector:
        """The gradient at a point that serves only for a difference."""
        if isinstance(self._gradients, UserGradient):
            return self.gradient(ScalarPoint(x, math.nan, self))
        return self.at(x).g

    def _read_pair(self, value: Any) -> tuple[float, Vector]:
        if not (isinstance(value, tuple | list) and len(value) == 2):
            raise ValueError("With jac=True, fun must return the pair (f, gradient).")
        return as_scalar(value[0]), as_vector(value[1], self.sizes.typical.size, "With jac=True, fun")


def _read_value(value: Any) -> tuple[float, None]:
    return as_scalar(value), None


def _as_operator(point: Point) -> LinearOperator:
    def product(v: Vector) -> Vector:
        return point.H @ np.ravel(v)

    return LinearOperator((point.x.size, point.x.size), product, product, dtype=float)
