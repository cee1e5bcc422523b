"""Second derivatives by differences: of the gradient, or of values where the gradient is one too."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from trustopt._core import EPS, SMALL, Hessian, Matrix, Vector
from trustopt._core.state import Point
from trustopt._objectives.differences.central import CentralDifferences
from trustopt._objectives.differences.first import Differences
from trustopt._objectives.differences.stencils import Neighbourhood, directional
from trustopt._objectives.objective import Calls, Objective
from trustopt._objectives.sources.source import Accuracy
from trustopt._objectives.structure import OnlyProducts, call_work


class SecondDifferences:
    """The second derivatives of weightsᵀvalues. They use the values of the gradient's central differences."""

    def __init__(self, differences: Differences, objective: Objective) -> None:
        self._differences, self._objective = differences, objective
        self._last: tuple[CentralDifferences, Accuracy, Matrix] | None = None

    def calls(self) -> Calls:
        n, sides = (
            self._objective.sizes.typical.size,
            1 + (self._differences.accuracy is Accuracy.EXTRAPOLATED),
        )
        return Calls(n + 1, sides * n * (n - 1) // 2)

    def __call__(
        self, x: Vector, value: Vector, weights: Vector, found: CentralDifferences | None
    ) -> Hessian:
        known = found or self._differences.curvatures(x, value)
        around, stencil = known.around, known.stencil
        everyone, base = np.arange(x.size), stencil.first_rise @ weights / stencil.first
        inverse = known.axes.inverse if known.axes else _identity(x.size)

        def slopes(y: Vector) -> Vector:
            there = Neighbourhood(around.evaluate, around.domain, y, around.evaluate([y])[0])
            moves, rises = there.along(everyone, stencil.first)
            return rises @ weights / moves

        def product(v: Vector) -> Vector:
            steps = np.abs(stencil.first)
            return inverse.T @ _finite(directional(slopes, around.x, base, inverse @ v, steps, around.domain))

        def assemble() -> Matrix:
            matrix = (
                inverse.T
                @ (self._mixed(known, weights) + np.diag(_finite(stencil.curvatures @ weights)))
                @ inverse
            )
            return (matrix + matrix.T) / 2

        H = Hessian(x.size, product, assemble, OnlyProducts(x.size, x.size * call_work(x.size)))
        H.error = known.error
        return H

    def _mixed(self, found: CentralDifferences, weights: Vector) -> Matrix:
        """They are not measured again within the last stencil: they change by less than their error there."""
        around, stencil, order = found.around, found.stencil, self._differences.accuracy
        if self._last and self._last[1] is order and _is_within(found, self._last[0]):
            return self._last[2]
        mixed = around.mixed(stencil.first, stencil.first_rise, weights)
        if order is Accuracy.EXTRAPOLATED or not np.isfinite(mixed).all():
            other = around.mixed(stencil.second, stencil.second_rise, weights)
            mixed = np.where(
                np.isfinite(mixed), np.where(np.isfinite(other), (mixed + other) / 2, mixed), other
            )
        self._last = found, order, _finite(mixed)
        return self._last[2]


def _identity(n: int) -> Matrix:
    return np.eye(n) if n <= SMALL else sparse.eye_array(n, format="csr")


def _is_within(found: CentralDifferences, last: CentralDifferences) -> bool:
    steps, last_steps = np.abs(found.stencil.first), np.abs(last.stencil.first)
    alike = found.axes is None and last.axes is None and (np.abs(np.log(steps / last_steps)) < 2).all()
    return bool(alike and (np.abs(found.x - last.x) <= last_steps).all())


def of_gradient(
    gradient: Callable[[Vector], Vector], point: Point, precision: float, central: bool = False
) -> Hessian:
    """The derivative of a function that equals `point.g` at `point.x`, and has this relative precision."""
    objective, x = Objective.of(point), point.x
    # These steps balance truncation against rounding. Near 0, x says too little of a variable's size.
    steps = precision ** (1 / 3 if central else 1 / 2) * np.maximum(
        np.abs(x), objective.sizes.typical * (1e-2 if precision == EPS else 1)
    )

    def product(v: Vector) -> Vector:
        objective.ledger.check_time()
        return _finite(directional(gradient, x, point.g, v, steps, objective.domain, central))

    H = Hessian(x.size, product, None, OnlyProducts(x.size, call_work(x.size)))
    H.error = max(1e-6, np.sqrt(precision))
    return H


def _finite(values: Matrix) -> Matrix:
    """A difference across the edge of the function's domain tells nothing."""
    return np.where(np.isfinite(values), values, 0.0)
