"""Where the Hessian of a scalar objective comes from. Each source falls back on differences."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dasum
from scipy.sparse.linalg import LinearOperator

from trustopt._core import Hessian, Matrix, Terms, Vector, is_finite
from trustopt._linalg.fixed_random import fixed_normal_vector, fixed_random_vector
from trustopt._objectives.automatic import Automatic
from trustopt._objectives.differences.second import OfValues, of_gradient
from trustopt._objectives.engine import Engine
from trustopt._objectives.gradients import IMAGINARY_STEP, ScalarPoint, imaginary_part
from trustopt._objectives.ledger import Ledger
from trustopt._objectives.objective import Objective
from trustopt._objectives.returns import as_matrix, as_vector
from trustopt._objectives.sizes import Sizes
from trustopt._objectives.structure import Opaque, call_work
from trustopt._tracer import Expansion as Replayed
from trustopt._tracer import Untraceable

Product = Callable[[Vector], Vector]
ASYMMETRY = 1e-4
"""A user's Hessian may itself come from differences. One that is more lopsided than this has a mistake."""
AGREEMENT, FAINT_ROW = 100.0, 1e-4
"""A Hessian is f's own if each row matches a difference of the gradient to this many times that difference's
error. A row counts as no smaller than this share of the largest, since it may vanish at a minimizer."""
LONGER = 30.0
"""The factor between the steps of two differences that must agree. Noise in the gradient would part them."""


class Mismatch(NamedTuple):
    """The largest entry of a product with the user's Hessian, and of the same product by differences."""

    claimed: float
    measured: float


@dataclass
class DifferenceHessian:
    """Differences of the gradient; or of f itself, where the gradient is a difference too."""

    gradient: Callable[[Vector], Vector]
    precision: Callable[[ScalarPoint], float]
    """The gradient's."""
    ledger: Ledger
    of_values: OfValues | None
    central: bool = False
    name = "finite differences"

    def __call__(self, point: ScalarPoint) -> Hessian:
        point = point.detached()
        if self.of_values and point.expansion is None:
            return self.of_values(point.x, np.array([point.f]), np.ones(1), point.curvatures)
        return of_gradient(self.gradient, point, self.precision(point), self.central)

    def contradicts(self, point: ScalarPoint) -> Mismatch | None:
        """Whether `point.H` is not f's own Hessian, by one product. It usually costs one gradient.

        A definite stand-in, such as Gauss and Newton's or Fisher's, would hide a saddle or a plateau, and one
        that is too large would make any x look converged.
        """
        sizes = Objective.of(point).sizes.typical
        v, own = sizes * fixed_random_vector(sizes.size), self(point)
        claimed, measured = sizes * (point.H @ v), sizes * (own @ v)
        gap, tolerance = np.abs(claimed - measured), min(AGREEMENT * own.error, 0.1)
        rows = np.maximum(np.abs(claimed), FAINT_ROW * np.abs(claimed).max())
        if (gap <= tolerance * rows).all():
            return None
        # The terms of a row may have cancelled by chance.
        rows = np.maximum(rows, np.abs(sizes * (point.H @ (sizes * fixed_normal_vector(sizes.size)))))
        differs = gap > tolerance * rows + own.error * np.abs(point.g * sizes)
        if not differs.any():
            return None
        longer = of_gradient(self.gradient, point.detached(), LONGER**2 * self.precision(point))
        confirmed = np.abs(sizes * (longer @ v) - measured) < gap / 10
        if confirmed[differs].mean() <= 0.5:
            return None
        return Mismatch(float(np.abs(claimed).max()), float(np.abs(measured).max()))


class _WithFallback:
    """A source of second derivatives that may fail at some points."""

    def __init__(self, fallback: DifferenceHessian) -> None:
        self._fallback, self._ledger = fallback, fallback.ledger
        self._missing: str | None = None
        """Why autograd has no second derivatives, once that is known."""

    def _stand_in(self, point: ScalarPoint) -> Callable[[], Hessian]:
        twin = point.detached()
        made: list[Hessian] = []

        def stand_in() -> Hessian:
            if not made:
                self._complain()
                made.append(self._fallback(twin))
            return made[0]

        return stand_in

    def _complain(self) -> None:
        raise NotImplementedError

    def _guarded(self, product: Product, stand_in: Callable[[], Hessian]) -> Product:
        ledger = self._ledger

        def guarded(v: Vector) -> Vector:
            ledger.nhev += 1
            if ledger.max_time < math.inf:
                ledger.check_time()
            try:
                result = product(v)
            except Untraceable as error:
                self._missing = str(error).rstrip(".")
                return stand_in() @ v
            return result if math.isfinite(dasum(result)) else stand_in() @ v

        return guarded


class AutomaticHessian(_WithFallback):
    """autograd's, from the expansion that the gradient left on the point."""

    def __init__(self, automatic: Automatic[Engine], fallback: DifferenceHessian) -> None:
        super().__init__(fallback)
        self._automatic = automatic

    @property
    def name(self) -> str:
        return self._fallback.name if self._missing else self._automatic.name

    def __call__(self, point: ScalarPoint) -> Hessian:
        n, _ = point.x.size, point.g  # Asking for the gradient sets the expansion.
        expansion = point.expansion
        if expansion is None or self._missing:
            return self._fallback(point)
        stand_in = self._stand_in(point)

        def assemble() -> Matrix:
            self._count()
            try:
                if is_finite(matrix := expansion.matrix()):
                    return matrix
            except Untraceable as error:
                self._missing = str(error).rstrip(".")
            return stand_in().matrix()

        product = self._guarded(expansion.product, stand_in)
        H = Hessian(n, product, assemble, expansion.structure)
        if isinstance(expansion, Replayed):
            H.find_terms = lambda: self._counted_terms(expansion)
        return H

    def _counted_terms(self, expansion: Replayed) -> Terms | None:
        if terms := expansion.terms:
            terms.on_assembly = self._count
        return terms

    def _count(self) -> None:
        self._ledger.nhev += 1

    def _complain(self) -> None:
        if self._missing:
            self._ledger.warn_once(
                f"autograd has no second derivatives for this function ({self._missing}), so differences of "
                "its gradient are used. To avoid that, write every derivative rule with autograd.numpy."
            )
        else:
            self._automatic.note_patch()


class UserHessian(_WithFallback):
    """hess, hessp or both. With both, products come from hessp and the matrix from hess."""

    name = "user"

    def __init__(
        self, hess: Callable[..., Any] | None, hessp: Callable[..., Any] | None, fallback: DifferenceHessian
    ) -> None:
        super().__init__(fallback)
        self._hess, self._hessp = hess, hessp

    def __call__(self, point: ScalarPoint) -> Hessian:
        x, n, hessp = point.x, point.x.size, self._hessp
        if hessp is None:
            return self._from_hess(point)
        twin = point.detached()
        product = self._guarded(
            lambda v: as_vector(hessp(x.copy(), v.copy()), n, "hessp"), self._stand_in(point)
        )
        assemble = None if self._hess is None else lambda: self._from_hess(twin).matrix()
        return Hessian(n, product, assemble, Opaque(n, call_work(n)))

    def _from_hess(self, point: ScalarPoint) -> Hessian:
        assert self._hess is not None
        n = point.x.size
        self._ledger.nhev += 1
        value = self._hess(point.x.copy())
        if isinstance(value, LinearOperator):
            if value.shape != (n, n):
                raise ValueError(f"hess must return shape {(n, n)}, but returned {value.shape}.")
            product = self._guarded(lambda v: as_vector(value @ v.copy(), n, "hess"), self._stand_in(point))
            return Hessian(n, product, None, Opaque(n, call_work(n)))
        matrix = as_matrix(value, (n, n), "hess")
        if not is_finite(matrix):
            return self._stand_in(point)()
        return Hessian.of(self._symmetric(matrix))

    def _symmetric(self, matrix: Matrix) -> Matrix:
        skew = matrix - matrix.T
        if not np.count_nonzero(skew if isinstance(skew, np.ndarray) else skew.data):
            return matrix
        if abs(skew).max() > ASYMMETRY * abs(matrix).max():
            self._ledger.warn_once(
                "hess returned a matrix that is not symmetric, so its symmetric part is used. "
                "Check that it fills both triangles."
            )
        return matrix - skew / 2

    def _complain(self) -> None:
        self._ledger.warn_once(
            "hess or hessp returned NaN or inf where f is finite, so differences of jac are used there."
        )


def complex_step_product(jac: Callable[[Any], Any], sizes: Sizes) -> Callable[[Vector, Vector], Vector]:
    """A hessp for hess="cs": Im g(x + itv)/t."""

    def hessp(x: Vector, v: Vector) -> Vector:
        t = IMAGINARY_STEP / (np.abs(v / sizes.typical).max() or 1.0)
        return imaginary_part(jac(x + 1j * t * v), "jac") / t

    return hessp
