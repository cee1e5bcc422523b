"""The sources of second derivatives: an engine, the user's `hess` or `hessp`, and differences.

The first two can fail at a point. Differences then take their place there, with a warning.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dasum
from scipy.sparse.linalg import LinearOperator

from trustopt._core import Extended, Hessian, Matrix, Terms, Vector, is_finite
from trustopt._linalg.fixed_random import fixed_normal_vector, fixed_random_vector
from trustopt._objectives.differences.reuse import RecentHessian
from trustopt._objectives.differences.second import SecondDifferences, of_gradient
from trustopt._objectives.function import UserCallable
from trustopt._objectives.ledger import Ledger
from trustopt._objectives.objective import Objective
from trustopt._objectives.returns import as_matrix, as_vector
from trustopt._objectives.sources.engine import Expansion
from trustopt._objectives.sources.source import SourcePoint
from trustopt._objectives.structure import OnlyProducts, call_work
from trustopt._tracer import Expansion as ReplayedExpansion
from trustopt._tracer import Untraceable

Product = Callable[[Vector], Vector]
PointOfScalar = SourcePoint[float, Expansion]

MOST_ASYMMETRY = 1e-4
"""Of a user's Hessian, as a fraction of its largest entry. Differences may explain this much, but no more."""
ERRORS_ALLOWED = 100.0
"""A user's product is right if each entry is within this many times the error of one by differences."""
MOST_TOLERANCE = 0.1
"""The relative tolerance of that test, however poor the differences are."""
LEAST_ENTRY = 1e-4
"""An entry of a product may vanish by chance, so it counts as at least this fraction of the largest."""
LONGER_STEP = 30.0
"""A mismatch must show again with a step that is this much longer. One that comes from noise would not."""
SAME_GAP = 3.0
"""It has shown again if it is the same to within this factor."""


class Mismatch(NamedTuple):
    """The largest entry of a product with the user's Hessian, and of the same product by differences."""

    claimed: float
    measured: float


@dataclass
class DifferenceHessians:
    """A scalar function's Hessians by differences of its gradient, or of f where that is a difference too."""

    gradient: Callable[[Vector], Vector]
    gradient_precision: Callable[[PointOfScalar], float]
    of_values: SecondDifferences | None
    """None if the gradient never comes from differences."""
    central: bool = False
    _recent: RecentHessian = field(default_factory=RecentHessian)

    def __call__(self, point: PointOfScalar) -> Hessian:
        point = point.detached()
        if self.of_values and point.exact is None:
            return self.of_values(point.x, np.array([point.f]), np.ones(1), point.curvatures)
        measure = partial(of_gradient, self.gradient, point, self.gradient_precision(point), self.central)
        return (
            self._recent.or_else(measure, point)
            if Objective.of(point).conditions.forward_first
            else measure()
        )

    def mismatch(self, point: PointOfScalar) -> Mismatch | None:
        """Test `point.H` by one product, which usually costs one gradient. None if it is f's own Hessian.

        Users often give a positive definite substitute, such as Gauss and Newton's or Fisher's. That would
        hide a saddle or a plateau, and a Hessian that is too large would make any x look converged.
        """
        objective = Objective.of(point)
        # No difference can move a variable that its bounds have fixed.
        sizes = objective.sizes.typical * (objective.domain.lower < objective.domain.upper)
        v, by_differences = sizes * fixed_random_vector(sizes.size), self(point)
        claimed, measured = sizes * (point.H @ v), sizes * (by_differences @ v)
        gap = np.abs(claimed - measured)
        tolerance = min(ERRORS_ALLOWED * by_differences.error, MOST_TOLERANCE)
        scale = np.maximum(np.abs(claimed), LEAST_ENTRY * np.abs(claimed).max())
        if (gap <= tolerance * scale).all():
            return None

        # The terms of a row may have cancelled by chance. A second vector shows how large they are.
        other = sizes * fixed_normal_vector(sizes.size)
        scale = np.maximum(scale, np.abs(sizes * (point.H @ other)))
        differs = gap > tolerance * scale + by_differences.error * np.abs(point.g * sizes)
        if not differs.any():
            return None

        # The step is the square root of the precision.
        precision = LONGER_STEP**2 * self.gradient_precision(point)
        measured_again = sizes * (of_gradient(self.gradient, point.detached(), precision) @ v)
        # With the longer step, a gap that is due to noise shrinks, and one due to truncation grows.
        growth = (measured_again - claimed) / (measured - claimed)
        is_confirmed = (growth > 1 / SAME_GAP) & (growth < SAME_GAP)
        if is_confirmed[differs].mean() < 0.5:
            return None
        return Mismatch(float(np.abs(claimed).max()), float(np.abs(measured).max()))


class _Substitute:
    """The Hessian by differences at one point. It is made, and the user is told, only if it is needed."""

    def __init__(self, by_differences: Callable[[], Hessian], warn: Callable[[], None]) -> None:
        self._by_differences, self._warn = by_differences, warn

    @cached_property
    def H(self) -> Hessian:
        self._warn()
        return self._by_differences()


def _counted_product(product: Product, substitute: _Substitute, ledger: Ledger) -> Product:
    """A product that is counted, keeps to the time limit, and is replaced where it is not finite."""

    def counted(v: Vector) -> Vector:
        ledger.nhev += 1
        if ledger.max_time < math.inf:
            ledger.check_time()
        result = product(v)
        return result if math.isfinite(dasum(result)) else substitute.H @ v

    return counted


def _extended(expansion: ReplayedExpansion) -> Extended | None:
    try:
        return expansion.extended()
    except Untraceable:  # A product will meet the same error, and report it.
        return None


class EngineHessians:
    """Makes a `Hessian` of an engine's `Expansion`, for a scalar function or a weighted sum of residuals.

    `not_finite` is the warning, if any, for a point at which the engine gives NaN or inf.
    """

    def __init__(self, ledger: Ledger, not_finite: str | None) -> None:
        self._ledger, self._not_finite = ledger, not_finite
        self.why_missing: str | None = None
        """Why the engine has no second derivatives for this function, once that is known."""

    def __call__(self, expansion: Expansion, by_differences: Callable[[], Hessian]) -> Hessian:
        substitute = _Substitute(by_differences, self._warn)

        def product(v: Vector) -> Vector:
            try:
                return expansion.product(v)
            except Untraceable as error:
                self.give_up(error)
                return substitute.H @ v

        def assemble() -> Matrix:
            self._count()
            try:
                if is_finite(matrix := expansion.matrix()):
                    return matrix
            except Untraceable as error:
                self.give_up(error)
            return substitute.H.matrix()

        n = expansion.gradient.size
        H = Hessian(n, _counted_product(product, substitute, self._ledger), assemble, expansion.structure)
        if isinstance(expansion, ReplayedExpansion):
            H.find_terms = lambda: self._counted_terms(expansion)
            H.find_extended = lambda: _extended(expansion)
            H.damped = lambda fraction: self._damped(expansion, fraction, by_differences)
        return H

    def give_up(self, error: Untraceable) -> None:
        """Note that the engine has no second derivatives, and tell the user."""
        self.why_missing = self.why_missing or str(error).rstrip(".")
        self._ledger.warn_once(
            f"autograd has no second derivatives for this function ({self.why_missing}), so differences of "
            "its gradient are used. To avoid that, write every derivative rule with autograd.numpy."
        )

    def _damped(
        self, expansion: ReplayedExpansion, fraction: float, by_differences: Callable[[], Hessian]
    ) -> Hessian | None:
        try:
            damped = expansion.damped(fraction)
        except Untraceable:  # The first product will meet the same error, and report it.
            return None
        return None if damped is None else self(damped, by_differences)

    def _counted_terms(self, expansion: ReplayedExpansion) -> Terms | None:
        try:
            terms = expansion.terms
        except Untraceable:  # The first product will meet the same error, and report it.
            return None
        if terms:
            terms.on_assembly = self._count
        return terms

    def _count(self) -> None:
        self._ledger.nhev += 1

    def _warn(self) -> None:
        if self._not_finite and not self.why_missing:
            self._ledger.warn_once(self._not_finite)


class UserHessians:
    """The user's `hess`, `hessp` or both. With both, products come from `hessp`, and matrices from `hess`."""

    def __init__(
        self,
        hess: UserCallable | None,
        hessp: UserCallable | None,
        fallback: DifferenceHessians,
        ledger: Ledger,
    ) -> None:
        self._hess, self._hessp, self._fallback, self._ledger = hess, hessp, fallback, ledger

    def __call__(self, point: PointOfScalar) -> Hessian:
        x, n, hessp = point.x, point.x.size, self._hessp
        detached = point.detached()
        substitute = _Substitute(lambda: self._fallback(detached), self._warn)
        if hessp is None:
            return self._from_hess(x, substitute)

        def product(v: Vector) -> Vector:
            return as_vector(hessp(x.copy(), v.copy()), n, "hessp")

        def assemble() -> Matrix:
            return self._from_hess(x, substitute).matrix()

        counted = _counted_product(product, substitute, self._ledger)
        return Hessian(n, counted, None if self._hess is None else assemble, OnlyProducts(n, call_work(n)))

    def _from_hess(self, x: Vector, substitute: _Substitute) -> Hessian:
        assert self._hess is not None
        n = x.size
        self._ledger.nhev += 1
        value = self._hess(x.copy())
        if not isinstance(value, LinearOperator):
            matrix = as_matrix(value, (n, n), "hess")
            return Hessian.of(self._symmetric_part(matrix)) if is_finite(matrix) else substitute.H
        if value.shape != (n, n):
            raise ValueError(f"hess must return shape {(n, n)}, but returned {value.shape}.")
        product = _counted_product(lambda v: as_vector(value @ v.copy(), n, "hess"), substitute, self._ledger)
        return Hessian(n, product, None, OnlyProducts(n, call_work(n)))

    def _symmetric_part(self, matrix: Matrix) -> Matrix:
        skew = matrix - matrix.T
        if not np.count_nonzero(skew if isinstance(skew, np.ndarray) else skew.data):
            return matrix
        if abs(skew).max() > MOST_ASYMMETRY * abs(matrix).max():
            self._ledger.warn_once(
                "hess returned a matrix that is not symmetric, so its symmetric part is used. "
                "Check that it fills both triangles."
            )
        return matrix - skew / 2

    def _warn(self) -> None:
        self._ledger.warn_once(
            "hess or hessp returned NaN or inf where f is finite, so differences of jac are used there."
        )
