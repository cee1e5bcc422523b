"""The step of a finite difference for each variable, from what is known of its slope, curvature and noise.

A step must change the values by much more than their noise, and yet be short enough for a parabola to fit.
Source: Shi, Xuan, Oztoprak and Nocedal, arXiv 2102.09762. search.py corrects a step that proves wrong.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from trustopt._core import EPS, Indices, Vector, two_norm, zero_if_not_finite
from trustopt._objectives.differences.offsets import share_that_is_rounded
from trustopt._objectives.differences.stencils import Neighbourhood, Stencil, norms
from trustopt._objectives.objective import Objective

LONGEST_STEP = 0.3
"""As a fraction of the variable's size. A step is longer only if nothing shorter changes the values."""
MOST_BEND, LEAST_BEND = 1e6, 100.0
"""A central step should bend the values by this many times their noise: curvatures get six to two digits."""
BEND_ALONG_EIGENVECTORS = 300.0
"""There two digits of each curvature will do, and a longer step would climb the wall of a curved valley."""
FORWARD_RISE, CENTRAL_RISE = 1e7, 1e10
"""Where the values do not bend, a step is long enough once it changes them by this many times their noise."""
NEAR_ZERO = 1e-2
"""Below this fraction of its size, the value of a variable says little about the scale on which it acts."""
STEPS_PER_SCALE = 300
"""A step over which a parabola fits is about this many times below the scale on which its variable acts."""
LARGE_OFFSET = 1e-5
"""If a variable acts over less than this fraction of its value, it matters whether f rounds that value."""
LEAST_NOISE = 1e-300
"""Keeps quotients finite where the values and x are exactly 0."""


@dataclass(frozen=True)
class Site:
    """A point at which differences are taken, in the coordinates along which they are taken."""

    around: Neighbourhood
    sizes: Vector
    magnitudes: Vector
    """The function's rounding moves each coordinate by about the precision times this."""
    shortest: Vector
    """The shortest step along each coordinate that the spacing of the doubles allows."""
    measure_noise: Callable[[], bool]
    """Measures the noise here, and says whether there is much more than was assumed."""


class Intervals:
    """What a run has learned about the function along one set of directions, and the steps that follow.

    The directions are the variables, or else eigenvectors, whose `curvatures` may be known.
    """

    def __init__(
        self, objective: Objective, curvatures: Vector | None = None, *, rotated: bool = False
    ) -> None:
        n = objective.sizes.typical.size
        self.objective = objective
        self._most_bend = MOST_BEND if curvatures is None else BEND_ALONG_EIGENVECTORS
        self._are_variables = not rotated
        self._rounding_was_measured = np.zeros(n, bool)
        self._largest_size = 0.0
        self.slope = np.zeros(n)
        self.curvature = np.full(n, np.inf) if curvatures is None else curvatures.copy()
        """The norms of the first and second derivatives along each direction, when last measured."""
        self.narrowing = np.ones(n) * (objective.sizes.narrowing if curvatures is None else 1.0)
        """The scale on which a variable acts, over its size. It is below 1 for one such as a date."""
        self.longest_sound = np.zeros(n) if curvatures is None else np.full(n, EPS)
        """The longest step that has given a sound difference. It is 0 until the variable has had one."""

    def noise(self, site: Site) -> float:
        """The norm of the error in the values: the measured noise, or else their rounding."""
        size, noise = site.around.size, self.objective.noise
        measured = max(noise.level(size), noise.within_squares * math.sqrt(size))
        return max(self.rounding(site, size), measured, LEAST_NOISE)

    def rounding(self, site: Site, size: float) -> float:
        """The rounding error near the site, in values of this norm and in the terms that cancel in them."""
        x = site.magnitudes * self.objective.sizes.rounded_share if self._are_variables else site.magnitudes
        terms = two_norm(x * self.slope)
        if site.around.value.size == 1:
            # At the minimum of a sum of squares the slope is 0, but terms still cancel within each square.
            terms += math.sqrt(size * (x * x).dot(zero_if_not_finite(self.curvature)))
        return self.objective.precision * (size + (terms if terms < np.inf else 0.0))

    def remember(self, site: Site, variables: Indices, stencil: Stencil) -> None:
        """Take in the slopes and the curvatures that a stencil shows."""
        self.slope[variables] = zero_if_not_finite(norms(stencil.slopes))
        self.curvature[variables] = measured = np.fmin(
            norms(stencil.curvatures), np.inf
        )  # NaN counts as inf.
        # A curvature that is lost in the noise may be as large as the noise allows.
        self.curvature[variables] = np.maximum(measured, self.noise(site) / stencil.first**2)

    def test_offsets(self, site: Site) -> bool:
        """Measure the rounding of any variable that is far larger than the distance over which it acts.

        The usual assumption, that f rounds it, would call for steps too long for any parabola to fit.
        True if anything was measured, so that the steps may be out of date.
        """
        around, x = site.around, np.abs(site.around.x)
        self._largest_size = max(self._largest_size, around.size)
        if not self._are_variables:
            return False
        scales = np.where(self.narrowing < LARGE_OFFSET, self.narrowing * x, self._reach(around))
        suspects = (scales < LARGE_OFFSET * x) & ~self._rounding_was_measured
        if not np.count_nonzero(suspects):
            return False
        if around.value.size == 1 and (least := self.narrowing.min()) < LARGE_OFFSET:
            # No step is too long for a parabola, but this f has other variables in which it is none.
            is_wide = suspects & (self.narrowing >= LARGE_OFFSET)
            scales[is_wide] = np.maximum(scales, least * x)[is_wide]
            self.narrowing[is_wide] = (scales / x)[is_wide]
        lengths = np.where(suspects, np.maximum(scales / STEPS_PER_SCALE, site.shortest), 0.0)
        slopes = np.where(suspects, self.slope + self.curvature * lengths, 0.0)
        if not STEPS_PER_SCALE * around.size < two_norm(x * slopes) < np.inf:
            return False  # Here the rounding of the values themselves would hide that of x.
        self._rounding_was_measured |= suspects
        share = share_that_is_rounded(around, lengths, slopes)
        self.objective.sizes.note_rounding(suspects, np.maximum(share, scales / x))
        self.objective.sizes.narrow(np.where(suspects, self.narrowing, 1.0))
        return True

    def _reach(self, around: Neighbourhood) -> Vector:
        """The move of each variable that would change the values by as much as they have ever been."""
        by_curvature = np.sqrt(self._largest_size / self.curvature)
        if around.value.size > 1:
            return np.fmin(self._largest_size / self.slope, by_curvature)
        return np.maximum(by_curvature, self.slope / self.curvature)  # A constant may bring f near 0.

    def forward_steps(self, site: Site) -> Vector:
        """The steps at which truncation, h·curvature/2, equals the effect of the noise, 2·noise/h."""
        noise = self.noise(site)
        balanced = 2 * np.sqrt(noise / self.curvature)
        return self._steps(site, 1 / 2, np.fmin(balanced, FORWARD_RISE * noise / self.slope))

    def central_steps(self, site: Site) -> Vector:
        """The steps over which the values bend by a chosen multiple of their noise."""
        noise = self.noise(site)
        # A larger bend would bias the slope by more than the noise does.
        bend = 2 * site.sizes * self.narrowing * np.sqrt(self.curvature / noise)
        steps = np.sqrt(bend.clip(LEAST_BEND, self._most_bend) * noise / self.curvature)
        if site.around.value.size > 1:
            # Residuals keep their slope at a minimum. Then curvature²/slope estimates the third derivative,
            # which gives the step at which truncation equals the effect of the noise.
            balanced = 3 * np.cbrt(noise / self.curvature * self.slope / self.curvature)
            steps = np.fmin(steps, np.maximum(balanced, np.sqrt(LEAST_BEND * noise / self.curvature)))
        return self._steps(site, 1 / 3, np.fmin(steps, CENTRAL_RISE * noise / self.slope))

    def _steps(self, site: Site, power: float, clear_of_noise: Vector) -> Vector:
        """The textbook's step, a power of the precision times x, lengthened to stand clear of the noise."""
        textbook = self.objective.precision**power * self.narrowing * np.abs(site.around.x)
        longest = np.maximum(LONGEST_STEP * site.sizes * self.narrowing, self.longest_sound)
        steps = np.maximum(np.maximum(textbook, site.shortest), np.fmin(clear_of_noise, longest))
        return np.maximum(steps, EPS**2 * site.sizes)
