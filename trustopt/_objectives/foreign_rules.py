"""Tests for derivatives that come from rules which are not ours: JAX's, PyTorch's or plain autograd's.

They give the right value and still may give the wrong slope, as behind `stop_gradient` or `detach`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from trustopt._core import Matrix, Structure, Vector, is_finite
from trustopt._objectives.engine import Engine, Expansion, JacobianEngine
from trustopt._objectives.objective import Objective
from trustopt._tracer import Segment, Untraceable, irregular, nearby

BESIDE = 0.01
"""Of the way to the nearby point: near enough to stand for x, and far enough from a 0/0 to keep 8 digits."""
MOST_JUMP = 10
"""Over two equal steps a smooth function changes about equally: not this many times as much over one."""


@dataclass(frozen=True)
class _Beside:
    """The Hessian of a point beside x, with the gradient extrapolated to x."""

    gradient: Vector
    _near: Expansion

    @property
    def structure(self) -> Structure:
        return self._near.structure

    def product(self, v: Vector) -> Vector:
        return self._near.product(v)

    def matrix(self) -> Matrix:
        return self._near.matrix()


@dataclass(frozen=True)
class ForeignEngine:
    engine: Engine | JacobianEngine
    objective: Objective
    is_scalar: bool

    @np.errstate(all="ignore")
    def test_slopes(self, x: Vector) -> None:
        """Raises `Untraceable` if the slope of some variable proves wrong at a generic point near x."""
        segment = Segment.between(x, nearby(x, self.objective.domain))
        if found := self._derivatives(segment.middle):
            value, derivatives = found
            if segment.refutes(self._value, value, _slopes(derivatives), self.objective.precision):
                raise Untraceable("its gradient disagrees with the function's values")

    @np.errstate(all="ignore")
    def at_the_start(self, x: Vector, value: Vector, own: Any) -> Any:
        """`own`; or derivatives from beside x, if a variable of 0 takes a branch that has lost its slope."""
        if x.all():
            return own
        step = BESIDE * (nearby(x, self.objective.domain) - x)
        near, far = (self._derivatives(x + k * step) for k in (1, 2))
        if not (near and far and self._continues(value, near[0], far[0])):
            return own
        slopes = [_slopes(derivatives) for derivatives in (own, near[1], far[1])]
        if self._continues(*[step * slope for slope in slopes]) or not is_finite(slopes[0]):
            return own
        if self.objective.domain.contains(
            x - step
        ):  # At a kink, a slope between those of the sides is right.
            behind = self._derivatives(x - step)
            if not behind or not self._continues(*[step * s for s in (_slopes(behind[1]), *slopes[1:])]):
                return own
        return _Beside(2 * near[1].gradient - far[1].gradient, near[1]) if self.is_scalar else near[1]

    def _continues(self, first: Vector, second: Vector, third: Vector) -> bool:
        """Whether the first lies about where the other two, at equal steps, point."""
        jump, step, size = (np.linalg.norm(part) for part in (first - second, second - third, second))
        return bool(jump <= MOST_JUMP * step + self.objective.precision**0.5 * size)

    def _value(self, x: Vector) -> Vector:
        return self.objective.values([x])[0]

    def _derivatives(self, x: Vector) -> tuple[Vector, Any] | None:
        """The value and the derivatives, or None where the function is not finite."""
        if not is_finite(value := self._value(x)):
            return None
        given: Any = float(value[0]) if self.is_scalar else value
        return value, self.engine.at(x, given)


def _slopes(derivatives: Any) -> Vector:
    """The gradient of the weighted sum of the values that `Segment` tests."""
    if hasattr(derivatives, "gradient"):
        return irregular(1) * derivatives.gradient
    J = derivatives.jacobian()
    return J.T @ irregular(J.shape[0])
