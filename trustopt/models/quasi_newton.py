"""Curvature from the changes in the gradient, for when second derivatives would cost too much."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from trustopt._core import DenseMatrix, Hessian, Step, Vector, is_finite, require_dense_fits
from trustopt._core.names import unknown_name
from trustopt._core.state import Point
from trustopt.models.limited_memory import LimitedBFGS

RESCALED_UPDATES = 30
"""During this many updates, a step that finds B too large scales it down, which updates alone do slowly."""

NEGLIGIBLE = 1e-8
"""An update's denominator counts as 0 below this fraction of its terms, as in Nocedal and Wright, (6.26)."""

SIX_DIGITS = 1e6
"""A correction by the values of f needs a decrease this many times their noise, since its terms cancel."""

LEAST_CORRECTION, MOST_CORRECTION = 0.3, 2.0
"""The range of that correction. Outside it, f is far from cubic along the step."""


class Update(Protocol):
    """An approximation B of the Hessian, for one run."""

    def start(self, diagonal: Vector) -> None: ...

    def learn(self, s: Vector, y: Vector) -> None:
        """Takes in a step s and the change y in the gradient over it."""

    def snapshot(self) -> Hessian:
        """B as it stands. Later updates leave the snapshot alone."""


class QuasiNewton:
    """The curvature of a quasi-Newton model: "bfgs", "sr1", "l-bfgs" or a SciPy `HessianUpdateStrategy`.

    `first_diagonal` gives the shape of B before any step; the default is the identity.
    """

    def __init__(
        self, update: str | HessianUpdateStrategy, first_diagonal: Callable[[Point], Vector] | None = None
    ) -> None:
        if isinstance(update, str) and update.lower() not in UPDATES:
            raise unknown_name("update", update, UPDATES)
        self._update = UPDATES[update.lower()]() if isinstance(update, str) else SciPyStrategy(update)
        self._first_diagonal = first_diagonal or (lambda point: np.ones(point.x.size))
        self._last: tuple[Vector, Vector] | None = None
        self.note = f"; {update if isinstance(update, str) else type(update).__name__} model"

    def __call__(self, point: Point, step: Step | None) -> Hessian:
        if self._last is None or step is None:
            self._update.start(self._first_diagonal(point))
        else:
            s, y = point.x - self._last[0], point.g - self._last[1]
            if s.any() and y.any():
                self._update.learn(s, y)
        self._last = point.x, point.g
        return self._update.snapshot()


def corrected_by_values(before: Point, after: Point) -> Vector:
    """The change in the gradient, scaled to give the curvature at the step's end and not its mean.

    The cubic through both values and both slopes gives that. It is trusted only for a moderate correction,
    and where the decrease in f has six digits.
    """
    s, y, decrease = after.x - before.x, after.g - before.g, before.f - after.f
    sy = float(s.dot(y))
    if not (sy > 0 and decrease > SIX_DIGITS * after.noise):
        return y
    factor = 1 + (6 * decrease + float((3 * (before.g + after.g)).dot(s))) / sy
    return y * min(max(factor, LEAST_CORRECTION), MOST_CORRECTION)


def _damped(s: Vector, y: Vector, Bs: Vector) -> Vector:
    """Powell's damping: y itself where f curves upward along s, else a blend that keeps B definite."""
    sy, sBs = s.dot(y), s.dot(Bs)
    if sy > NEGLIGIBLE * sBs:
        return y
    weight = 0.8 * sBs / (sBs - sy)
    return weight * y + (1 - weight) * Bs


class _Dense(ABC):
    """An update that keeps B as a dense matrix."""

    most_shrinkage = 1.0
    """The least factor by which one of the early steps may scale B."""

    def start(self, diagonal: Vector) -> None:
        require_dense_fits(diagonal.size)
        self.B, self._updates = np.diag(diagonal), 0

    def replace(self, B: DenseMatrix) -> None:
        """Goes on from a measured matrix, whose magnitude needs no correction."""
        self.B, self._updates = B, RESCALED_UPDATES

    def learn(self, s: Vector, y: Vector) -> None:
        if self._updates < RESCALED_UPDATES and s @ y > 0:
            self._rescale(float((s @ y) / (s @ self.B @ s)))
        self._updates += 1
        updated = self.B + self._correction(s, y, self.B.dot(s))
        if is_finite(updated):
            self.B = updated

    def _rescale(self, factor: float) -> None:
        """The first step sets B's magnitude. The next few may only lower it."""
        if 0 < factor < np.inf:
            self.B = self.B * (min(max(factor, self.most_shrinkage), 1.0) if self._updates else factor)

    @abstractmethod
    def _correction(self, s: Vector, y: Vector, Bs: Vector) -> DenseMatrix | float: ...

    def snapshot(self) -> Hessian:
        return Hessian.of(self.B)


class BFGS(_Dense):
    """The rank-two update that keeps B positive definite."""

    most_shrinkage = 0.5

    def _correction(self, s: Vector, y: Vector, Bs: Vector) -> DenseMatrix | float:
        y = _damped(s, y, Bs)
        return y[:, None] * y / s.dot(y) - Bs[:, None] * Bs / s.dot(Bs)


class SR1(_Dense):
    """The symmetric rank-one update, which can learn negative curvature."""

    def _correction(self, s: Vector, y: Vector, Bs: Vector) -> DenseMatrix | float:
        error = y - Bs
        if abs(error @ s) <= NEGLIGIBLE * (np.abs(y) @ np.abs(s)):
            return 0.0
        return np.outer(error, error) / (error @ s)


class SciPyStrategy:
    """One of SciPy's `HessianUpdateStrategy` objects, which chooses its own start."""

    def __init__(self, strategy: HessianUpdateStrategy) -> None:
        self._strategy = strategy

    def start(self, diagonal: Vector) -> None:
        require_dense_fits(diagonal.size)
        self._strategy.initialize(diagonal.size, "hess")

    def learn(self, s: Vector, y: Vector) -> None:
        self._strategy.update(s, y)

    def snapshot(self) -> Hessian:
        return Hessian.of(np.array(self._strategy.get_matrix()))


UPDATES: dict[str, Callable[[], Update]] = {"bfgs": BFGS, "sr1": SR1, "l-bfgs": LimitedBFGS}
