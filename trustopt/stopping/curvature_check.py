"""What the Hessian says about a point: how far the minimizer is, and in which directions f may not curve up.

`DenseCheck`, `KrylovCheck` and `CostlyCheck` are the three ways to find out.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from trustopt._core import EPS, Indices, Vector, altered, largest
from trustopt._core.box import Mask
from trustopt._core.state import Point
from trustopt._linalg.face import OnFace
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.rounding import CLEAR

FAR_OUT = 5.0
"""A variable that has grown to this many times its first size may be running off to infinity."""
WEAK_CURVATURE = 1e-8
"""A curvature below this fraction of the largest has lost half its digits."""
SHARE_OF_THE_GAIN = 1e-3
"""A variable is not idle if its curvature explains this fraction of the run's mean gain for each variable."""


class Start(NamedTuple):
    """The first point of a run."""

    x: Vector
    f: float


class NewtonStep(NamedTuple):
    """The step to the model's stationary point, and the decrease that it would bring."""

    s: Vector
    decrease: float
    is_complete: bool = True
    """False if the solve was cut short, so that the true step may be much longer."""


ErrorOfStep = Callable[[NewtonStep], float]
"""How far from the minimizer a step says that x is, in multiples of what is allowed."""


class CurvatureCheck(ABC):
    """The curvature of f at a point. Magnitudes are those with each variable measured in its size."""

    largest_curvature: float
    """About the largest entry of H."""
    _row_sizes: Vector
    """About the largest entry in each row of H."""
    start: Start | None = None
    """Where the run began, if the point is part of one."""
    caveat = ""
    """What the check could not afford, for the result's message."""
    is_definite = False
    """Whether every eigenvalue is shown to be well above H's error."""
    is_barely_definite = False
    """Whether every eigenvalue is shown to be above H's error, if only just."""

    def __init__(self, point: Point, sizes: Vector) -> None:
        self.point, self.sizes = point, sizes
        self._noise_in_a_row = CLEAR * point.noise
        self._change_of_gradient: Vector | None = None

    def newton(self) -> NewtonStep:
        """Newton's step, without the idle variables whose slope is only rounding: the probes judge those."""
        g, left_out = self.point.g, self.idle_variables()
        if left_out.size:
            left_out = left_out[np.abs(g * self.sizes)[left_out] <= CLEAR * self.point.noise]
            g = g.copy()
            g[left_out] = 0
        newton = self._newton(g)
        newton.s[left_out] = 0
        return newton

    @abstractmethod
    def _newton(self, g: Vector) -> NewtonStep: ...

    @abstractmethod
    def nonpositive_directions(self, may_search_longer: bool = False) -> list[Vector]:
        """Directions along which f is flat or curves downward. There are none if H is positive definite.

        With `may_search_longer`, a search that costs no calls goes on if it has not converged.
        """

    def newton_step_if_cheap(self) -> Vector | None:
        return None

    def worst_error(self, newton: NewtonStep, error: ErrorOfStep) -> float:
        """The error of the step from `newton`, with all that its residual could hide."""
        return error(newton)

    def step_along_the_least_curvature(self) -> Vector | None:
        """Newton's step in that direction alone, if `newton` may have missed it, and the search has not."""
        return None

    def most_sensitive_direction(self) -> Vector:
        """A random direction, weighted towards those in which an error in g would move the minimizer most."""
        return self.sizes * fixed_random_vector(self.sizes.size)

    def diagonal_magnitudes(self) -> Vector:
        """About |Hᵢᵢ|, in the variables' own units."""
        return self._row_sizes / self.sizes**2

    def change_of_gradient(self, s: Vector) -> Vector:
        """Hs for the last step s, which may have moved variables that are now held. It is computed once."""
        if self._change_of_gradient is None:
            H = self.point.H
            self._change_of_gradient = (H.whole if isinstance(H, OnFace) else H) @ s
        return self._change_of_gradient

    def row_bends(self, moves: Vector) -> Vector:
        """About the most that the curvature could change f over each variable's move alone."""
        return self._row_sizes * (moves / self.sizes) ** 2

    def deviations(self) -> Vector | None:
        """The roots of H⁻¹'s diagonal, or None if unknown: how far each variable moves for a rise of ½."""
        return None

    def sensitivities(self) -> Vector | None:
        """How far an error of 1 in each entry of g could move the minimizer, in sizes; None if unknown."""
        deviations = self.deviations()
        return None if deviations is None else deviations * largest(deviations / self.sizes)

    def idle_variables(self) -> Indices:
        """The variables on which f hardly depends here: their rows of H are lost in noise or in H's error."""
        error_of_H = max(100 * EPS, self.point.H.error / 10) * self.largest_curvature
        idle = (self._row_sizes <= max(self._noise_in_a_row, error_of_H)).nonzero()[0]
        if not (idle.size and self.start and self.start.f > self.point.f):
            return idle
        # Beside a variable with a large offset all others seem idle, even those that gave the run its gain.
        bends = self.row_bends(self.point.x - self.start.x)[idle]
        has_mattered = bends > SHARE_OF_THE_GAIN * (self.start.f - self.point.f) / self.sizes.size
        return idle[~has_mattered | (self._row_sizes[idle] <= self._noise_in_a_row)]

    def for_probing(
        self, largest_values: Vector, first_sizes: Vector, is_capped: Mask | bool
    ) -> tuple[Self, Indices]:
        """A copy with sizes that suit the probes, and the variables that have gone far out and curve weakly.

        A size that comes from a vanishing curvature has no bound. So in the copy, a variable that has gone
        far out has a size of at most the largest value that it has had. So has any that `is_capped`.
        """
        is_far = largest_values > FAR_OUT * first_sizes
        if not np.count_nonzero(is_capped := is_capped | is_far):
            return self, is_far.nonzero()[0]
        factors = np.where(is_capped, np.minimum(largest_values / self.sizes, 1.0), 1.0)
        copy = altered(self, sizes=self.sizes * factors, _row_sizes=self._row_sizes * factors**2)
        is_weak = is_far & (copy._row_sizes <= WEAK_CURVATURE * largest(copy._row_sizes))
        is_weak[copy.idle_variables()] = False
        return copy, np.flatnonzero(is_weak)
