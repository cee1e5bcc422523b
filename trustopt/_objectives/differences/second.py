"""Second derivatives by differences: of the gradient, or of values where the gradient is a difference too.

A difference that crosses the edge of the function's domain is not finite. It tells nothing, and counts as 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trustopt._core import EPS, DenseMatrix, Hessian, Matrix, Vector, is_finite, zero_if_not_finite
from trustopt._core.state import Point
from trustopt._objectives.differences.central import CentralDifferences
from trustopt._objectives.differences.first import Differences
from trustopt._objectives.differences.offsets import OffsetSearch
from trustopt._objectives.differences.stencils import Neighbourhood, directional
from trustopt._objectives.objective import Calls, Objective
from trustopt._objectives.sources.source import Accuracy
from trustopt._objectives.structure import OnlyProducts, call_work

LEAST_ERROR = 1e-6
"""Of a difference of the gradient. In theory it has 8 digits, but the step is only a guess at the best."""


class _OffDiagonal(NamedTuple):
    """The off-diagonal second differences, and how they were measured."""

    matrix: DenseMatrix
    central: CentralDifferences
    accuracy: Accuracy


class SecondDifferences:
    """The Hessian of a weighted sum of the function's values, from those values alone.

    The gradient's central differences already give the diagonal, and half of each entry off it.
    """

    def __init__(self, differences: Differences, objective: Objective) -> None:
        self._differences, self._objective = differences, objective
        self._last: _OffDiagonal | None = None

    def calls(self) -> Calls:
        n = self._objective.sizes.typical.size
        sides = 2 if self._differences.accuracy is Accuracy.EXTRAPOLATED else 1
        return Calls(product=n + 1, matrix=sides * n * (n - 1) // 2)

    def __call__(
        self, x: Vector, value: Vector, weights: Vector, found: CentralDifferences | None
    ) -> Hessian:
        """The Hessian at x. `found` is what the gradient's differences there have measured, if anything."""
        central = found or self._differences.central_at(x, value)
        around, stencil, everyone = central.around, central.stencil, np.arange(x.size)
        to_axes = central.axes.inverse if central.axes else None

        def gradient(y: Vector) -> Vector:
            """Forward differences with the same steps as at x, so that their bias cancels."""
            there = Neighbourhood(around.evaluate, around.domain, y, around.evaluate([y])[0])
            moves, rises = there.along(everyone, stencil.first)
            return rises @ weights / moves

        def product(v: Vector) -> Vector:
            here, steps = stencil.first_rise @ weights / stencil.first, np.abs(stencil.first)
            along = v if to_axes is None else to_axes @ v
            change = zero_if_not_finite(directional(gradient, around.x, here, along, steps, around.domain))
            return change if to_axes is None else to_axes.T @ change

        def assemble() -> Matrix:
            matrix = self._off_diagonal(central, weights).copy()
            matrix.flat[:: x.size + 1] = zero_if_not_finite(stencil.curvatures.dot(weights))
            if to_axes is None:
                return matrix
            matrix = to_axes.T @ matrix @ to_axes
            return (matrix + matrix.T) / 2

        H = Hessian(x.size, product, assemble, OnlyProducts(x.size, x.size * call_work(x.size)))
        H.error = central.error
        return H

    def _off_diagonal(self, central: CentralDifferences, weights: Vector) -> DenseMatrix:
        """Off-diagonal second differences, reused while x stays within one difference step.

        They change by less than their own error over so short a distance.
        """
        around, stencil, accuracy = central.around, central.stencil, self._differences.accuracy
        if self._last and self._last.accuracy is accuracy and _is_within_a_step(central, self._last.central):
            return self._last.matrix
        matrix = around.mixed(stencil.first, stencil.first_rise, weights)
        if accuracy is Accuracy.EXTRAPOLATED or not is_finite(matrix):
            # The mean of both sides has no error of first order. One side serves if the other is not finite.
            other_side = around.mixed(stencil.second, stencil.second_rise, weights)
            mean = np.where(np.isfinite(other_side), (matrix + other_side) / 2, matrix)
            matrix = np.where(np.isfinite(matrix), mean, other_side)
        matrix = zero_if_not_finite(matrix)
        if not self._objective.is_observed:
            self._last = _OffDiagonal(matrix, central, accuracy)
        return matrix


def _is_within_a_step(central: CentralDifferences, last: CentralDifferences) -> bool:
    """Whether x lies within the last stencil, and both have similar steps along the variables."""
    if central.axes or last.axes:
        return False
    steps, last_steps = np.abs(central.stencil.first), np.abs(last.stencil.first)
    is_within = np.abs(central.x - last.x) <= last_steps
    return bool(is_within.all() and (np.abs(np.log(steps / last_steps)) < 2).all())


def of_gradient(
    gradient: Callable[[Vector], Vector], point: Point, precision: float, central: bool = False
) -> Hessian:
    """A Hessian whose products are differences of `gradient`, which equals `point.g` at `point.x`.

    `precision` is the relative error of that function.
    """
    objective, x = Objective.of(point), point.x
    steps = _gradient_steps(objective, x, precision, central)
    offsets = OffsetSearch(gradient, point, steps)

    def difference(v: Vector) -> Vector:
        objective.ledger.check_time()
        return zero_if_not_finite(directional(gradient, x, point.g, v, steps, objective.domain, central))

    def product(v: Vector) -> Vector:
        while offsets.narrows_after(v, result := difference(v)):
            steps[:] = _gradient_steps(objective, x, precision, central)
        return result

    H = Hessian(x.size, product, None, OnlyProducts(x.size, call_work(x.size)))
    H.error = max(LEAST_ERROR, np.sqrt(precision))
    return H


def _gradient_steps(objective: Objective, x: Vector, precision: float, central: bool) -> Vector:
    # Near 0, x says too little of a variable's size. An inexact gradient can afford no short step at all.
    least_sizes = objective.sizes.typical * (1e-2 if precision == EPS else 1)
    # These powers of the precision balance truncation against rounding.
    power, narrowing = 1 / 3 if central else 1 / 2, objective.sizes.narrowing
    return precision**power * narrowing ** (1 - power) * np.maximum(np.abs(x), least_sizes)
