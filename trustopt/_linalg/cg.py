"""Preconditioned conjugate gradients on gᵀs + ½sᵀHs, one step at a time."""

from collections.abc import Callable
from math import inf, sqrt

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.linalg.blas import daxpy, dscal

from trustopt._core import Vector
from trustopt._linalg.space import Space, finite, plus

Map = Callable[[Vector], Vector]


class ConjugateGradients:
    """The iterate `s`, the model's `decrease` there, and the next `direction`.

    Call `curvature` once for each direction, then `point` to look along it and `advance` to go on.
    The residual is kept in units of ‖g‖, and lengths in units of the first direction, which has norm 1.
    The preconditioner is the space's own metric, unless another is given.
    """

    def __init__(
        self, space: Space, g: Vector, product: Map | None = None, precondition: Map | None = None
    ) -> None:
        self._space, self._product, self._precondition = space, product or space.product, precondition
        steepest, self._unit = self._steepest(g)
        self._r = g / (self._unit or 1.0)
        self.s, self.decrease = space.zero(), 0.0
        self.direction = steepest / -(self._unit or 1.0)
        self.residual = 1.0 if self._unit else 0.0
        """‖Hs + g‖/‖g‖, in the M⁻¹-norm."""

    def _steepest(self, r: Vector) -> tuple[Vector, float]:
        """The preconditioned residual, and the residual's norm."""
        if self._precondition is None:
            return (v := self._space.lift(r)), finite(self._space.norm(v))
        return (v := self._precondition(r)), finite(sqrt(abs(self._space.pair(v, r))))

    def curvature(self) -> float:
        """pᵀHp for the direction p."""
        self._image = self._product(self.direction)
        self._curvature = finite(self._space.pair(self.direction, self._image))
        return self._curvature

    @property
    def slope(self) -> float:
        """The model's derivative along the direction."""
        return -self._unit * self.residual * self.residual

    def remainder(self) -> Vector:
        """Hs + g, as a dual."""
        return self._r * self._unit

    def point(self, length: float) -> Vector:
        return plus(self.s, length, self.direction)

    def decrease_at(self, length: float) -> float:
        return self.decrease - (self.slope + 0.5 * self._curvature * length) * length

    def advance(self, length: float, point: Vector) -> None:
        """Move to the minimizer along the direction, which is `point(length)`, and turn to the next one."""
        self.s, self.decrease = point, self.decrease_at(length)
        self._r = daxpy(self._image, self._r, len(self._r), length / self._unit)
        steepest, norm = self._steepest(self._r)
        shrinkage = norm / self.residual
        self.residual *= shrinkage
        self.direction = daxpy(steepest, dscal(shrinkage * shrinkage, self.direction), len(steepest), -1.0)


class MeasuringCG(ConjugateGradients):
    """Also keeps the tridiagonal matrix of the Lanczos process that CG carries out."""

    def __init__(
        self, space: Space, g: Vector, product: Map | None = None, precondition: Map | None = None
    ) -> None:
        super().__init__(space, g, product, precondition)
        self._pivots: list[float] = []
        self._residuals = [self.residual]

    def advance(self, length: float, point: Vector) -> None:
        self._pivots.append(self._curvature / self.residual**2)
        super().advance(length, point)
        self._residuals.append(self.residual)

    def extreme_eigenvalues(self) -> tuple[float, float]:
        """The least and greatest eigenvalues of the preconditioned H, among those that CG has met."""
        if not self._pivots:
            return 0.0, inf
        pivots, residuals = np.array(self._pivots), np.array(self._residuals[:-1])
        shrinkage = residuals[1:] / residuals[:-1]
        diagonal = pivots + np.append(0.0, shrinkage**2 * pivots[:-1])
        values = eigvalsh_tridiagonal(diagonal, shrinkage * pivots[:-1], check_finite=False)
        return max(values[0], 0.0), values[-1]
