"""Tests derivatives that come from rules which are not ours: JAX's, PyTorch's or plain autograd's.

Such rules can give the right value and the wrong slope, as they do behind `stop_gradient` or `detach`.
"""

from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, cast

import numpy as np

from trustopt._core import Matrix, Structure, Vector, is_finite
from trustopt._objectives.objective import Objective
from trustopt._objectives.sources.engine import EngineOf, Expansion, Linearization, jacobian_of
from trustopt._objectives.sources.source import D, V
from trustopt._tracer import Segment, Untraceable, irregular, nearby

STEP_BESIDE = 0.01
"""The step to a point beside x, as a fraction of the way to `nearby(x)`.

It is short enough for that point to stand for x, and long enough to keep 8 digits next to a 0/0."""
MOST_JUMP = 10
"""A smooth function changes about equally over two equal steps. This factor between them shows a jump."""


class _Sample(NamedTuple, Generic[D]):
    """The function's values at one point, as a vector, and the engine's derivatives there."""

    values: Vector
    derivatives: D


@dataclass(frozen=True)
class _Extrapolated:
    """An `Expansion` with the Hessian of a point beside x, and a gradient that is extrapolated to x."""

    gradient: Vector
    _beside: Expansion

    @property
    def structure(self) -> Structure:
        return self._beside.structure

    def product(self, v: Vector) -> Vector:
        return self._beside.product(v)

    def matrix(self) -> Matrix:
        return self._beside.matrix()


@dataclass(frozen=True)
class ForeignRulesTest(Generic[V, D]):
    engine: EngineOf[V, D]
    objective: Objective

    @np.errstate(all="ignore")
    def derivatives_at(self, x: Vector, value: V) -> D:
        """The engine's derivatives at x. Raises `Untraceable` if a slope proves wrong at a point nearby."""
        segment = Segment.between(x, nearby(x, self.objective.domain))
        if middle := self._sample(segment.middle, value):
            slopes = _weighted_slopes(middle.derivatives)
            slopes_at = partial(self._slopes_at, like=value)
            if segment.refutes(self._values, middle.values, slopes, self.objective.precision, slopes_at):
                raise Untraceable("its gradient disagrees with the function's values")
        # The test may have made the engine trace in another way, so x is traced again.
        own = self.engine.at(x, value)
        return own if x.all() else self._corrected_at_zero(x, value, own)

    def _corrected_at_zero(self, x: Vector, value: V, own: D) -> D:
        """Replace the derivatives by those from beside x, if a variable of 0 has lost its slope.

        That happens in `1.0 if x == 0 else sin(x) / x`, whose first branch is a constant. The sign of it is
        a slope that jumps at x, from both sides, while the values do not.
        """
        step = STEP_BESIDE * (nearby(x, self.objective.domain) - x)
        near, far = self._sample(x + step, value), self._sample(x + 2 * step, value)
        if not (near and far and self._is_smooth(np.atleast_1d(value), near.values, far.values)):
            return own
        at_x, at_near, at_far = (_weighted_slopes(d) for d in (own, near.derivatives, far.derivatives))
        if self._is_smooth(step * at_x, step * at_near, step * at_far) or not is_finite(at_x):
            return own
        if self.objective.domain.contains(x - step):
            # If the two sides differ too, x is a true kink, where a slope between theirs is right.
            behind = self._sample(x - step, value)
            if behind is None:
                return own
            at_behind = _weighted_slopes(behind.derivatives)
            if not self._is_smooth(step * at_behind, step * at_near, step * at_far):
                return own
        if not isinstance(value, float):
            return near.derivatives
        first, second = cast(Expansion, near.derivatives), cast(Expansion, far.derivatives)
        return cast(D, _Extrapolated(2 * first.gradient - second.gradient, first))

    def _is_smooth(self, first: Vector, second: Vector, third: Vector) -> bool:
        """Whether the first of three samples at equal steps lies about where the other two point."""
        jump, usual_change = np.linalg.norm(first - second), np.linalg.norm(second - third)
        rounding = self.objective.precision**0.5 * np.linalg.norm(second)
        return bool(jump <= MOST_JUMP * usual_change + rounding)

    def _values(self, x: Vector) -> Vector:
        return self.objective.values([x])[0]

    def _slopes_at(self, x: Vector, like: V) -> Vector | None:
        sample = self._sample(x, like)
        return _weighted_slopes(sample.derivatives) if sample else None

    def _sample(self, x: Vector, like: V) -> _Sample[D] | None:
        """The values and derivatives at x, or None if not finite. `like` is a value in the engine's form."""
        values = self._values(x)
        if not is_finite(values):
            return None
        value = float(values[0]) if isinstance(like, float) else values
        return _Sample(values, self.engine.at(x, cast(V, value)))


def _weighted_slopes(derivatives: Expansion | Linearization) -> Vector:
    """The gradient of the weighted sum of the function's values that `Segment` tests."""
    J = jacobian_of(derivatives)
    return J.T @ irregular(J.shape[0])
