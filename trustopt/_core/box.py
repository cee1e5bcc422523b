"""The set of points at which the user's functions may be called."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from trustopt._core.arrays import EPS, Vector

Mask = NDArray[np.bool_]
_JUST_PAST = 1 + 4 * EPS
"""A step to a bound is stretched by this factor, so that rounding cannot leave it short."""


@dataclass(frozen=True)
class Box:
    """lower ≤ x ≤ upper. A side may be infinite, and the two may be equal."""

    lower: Vector
    upper: Vector
    condition: Callable[[Vector], bool] | None = None
    """A further test that x must pass, as under `keep_feasible`. Only `allows` heeds it."""

    @classmethod
    @lru_cache(maxsize=64)
    def everywhere(cls, n: int) -> Box:
        return cls(np.broadcast_to(-np.inf, n), np.broadcast_to(np.inf, n))

    @cached_property
    def is_bounded(self) -> bool:
        return bool(np.count_nonzero((self.lower > -np.inf) | (self.upper < np.inf)))

    @cached_property
    def movable(self) -> Mask:
        """The variables whose two bounds differ."""
        return self.lower < self.upper

    @cached_property
    def fixes_some(self) -> bool:
        """Whether the two bounds of any variable are equal."""
        return self.is_bounded and bool(np.count_nonzero(~self.movable))

    def project(self, x: Vector) -> Vector:
        """The nearest point of the box."""
        return np.minimum(np.maximum(x, self.lower), self.upper) if self.is_bounded else x

    def contains(self, x: Vector) -> bool:
        return not self.is_bounded or not np.count_nonzero((x < self.lower) | (x > self.upper))

    def allows(self, x: Vector) -> bool:
        """Whether the function may be called at this point of the box."""
        return self.condition is None or self.condition(x)

    def sides(self, x: Vector) -> NDArray[np.int_]:
        """−1 where x is on its lower bound, 1 where it is on its upper one, and else 0."""
        return np.where(x <= self.lower, -1, (x >= self.upper).astype(int))

    def touches(self, x: Vector) -> bool:
        """Whether x is on a bound that it could leave. A function may well be undefined there."""
        return self.is_bounded and bool(
            np.count_nonzero(((x <= self.lower) | (x >= self.upper)) & self.movable)
        )

    def steps_from(self, x: Vector) -> Box:
        """The steps that stay inside, and a last digit more, so that a projection lands on the bound."""
        return Box((self.lower - x) * _JUST_PAST, (self.upper - x) * _JUST_PAST)

    def longest(self, x: Vector, v: Vector) -> float:
        """The largest t for which x + tv is in the box."""
        if not self.is_bounded:
            return np.inf
        moving = v != 0
        return float(((np.where(v > 0, self.upper, self.lower) - x)[moving] / v[moving]).min(initial=np.inf))
