"""Measures the floor of a narrow valley: the directions that the Hessian cannot tell from flat ones."""

import math
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from trustopt._core import EPS, Vector, is_finite, largest, to_dense
from trustopt._core.box import Mask
from trustopt._core.state import Jump, Point, round_off
from trustopt._objectives.differences.conjugate import (
    CLEAR_OF_MEASURED_NOISE,
    CLEAR_OF_NOISE,
    FARTHEST,
    LOST_IN_ROUNDING,
    TOLERABLE_ERROR,
    Parabola,
    Surroundings,
)
from trustopt._objectives.jacobians import conditioning
from trustopt._objectives.objective import Objective
from trustopt._objectives.rounding import CLEAR

CLEAR_STEP = 3.0
"""A decrease counts if it is this many times the rounding error at the end of its step."""
MOST_FLAT_DIRECTIONS = 8
"""At most this many nearly flat directions are measured before a verdict. Each costs a few gradients."""
LARGE_SHARE = 0.1
"""A step that promises this fraction of f is tried even where the worst rounding could explain it."""
NEAR_THE_BOTTOM = 1e-2
"""As a fraction of the sizes. In a valley that leads to infinity, Newton's step is about as long as x."""
NEGLIGIBLE_SHARE = 1e-10
"""A decrease below this fraction of f is not worth the calls that would confirm it."""
BENDS_IN_NOISE = (4.0, 40.0, 400.0)
"""Multiples of the least bend. Noise may be larger over a long step than along the line that measured it."""
AS_PREDICTED = 0.25
"""A curvature of H is confirmed if a long step measures it to within this fraction."""
LONG_STEP = 0.03
"""As a fraction of the sizes. A difference of gradients over this length keeps nearly all their digits."""


class ValleySurroundings(Surroundings):
    """Follows a direction in which large terms cancel until their rounding would hide a decrease of all of f.

    The sizes are no guide there: a cubic in Julian dates has terms 1e4 times those of the best parabola.
    """

    def longest(self, v: Vector) -> float:
        terms = self.uncoupled_bend(v)
        hidden = math.sqrt(abs(self._point.f) / terms) / EPS if terms else 0.0
        usual = super().longest(v)
        return min(max(usual, hidden), FARTHEST**2 * usual)

    def least_bend(self, v: Vector) -> float:
        """A bend as large as f itself need have only one sure digit, since no longer step has more."""
        usual = super().least_bend(v)
        return max(min(usual, abs(self._point.f)), usual - (CLEAR_OF_NOISE - CLEAR) * self.rounding(v))

    def product(self, v: Vector) -> Vector | None:
        """A central difference of the gradient, unless that is itself a difference."""
        objective, x, s = self._objective, self._point.x, np.zeros(self._free.size)
        s[self._free] = v
        if objective.by_differences or not all(objective.domain.contains(x + side) for side in (s, -s)):
            return None
        ahead, behind = (objective.try_at(x + side) for side in (s, -s))
        return (ahead.g - behind.g)[self._free] / 2 if math.isfinite(ahead.f + behind.f) else None

    def least_decrease(self, v: Vector) -> float:
        """The least decrease over v that stands clear of the error in f."""
        return CLEAR_STEP * self.rounding(v) + CLEAR_OF_MEASURED_NOISE / 10 * self._point.noise


class _NearSurroundings(Surroundings):
    """Moves no variable by more than its size."""

    def longest(self, v: Vector) -> float:
        return 1 / largest(v / self.sizes)


class Valley(NamedTuple):
    """What values of f show in the directions that the Hessian cannot tell from flat ones."""

    step: Vector
    """Newton's step in those directions."""
    decrease: float
    """What the step promises; 0 unless that stands clear of the noise."""
    is_lost_in_rounding: bool
    """Whether the curvatures fade into the rounding of f, so that a direction which seems flat may not be.
    In a true family of minimizers there is a wide gap between the zero curvatures and the others."""
    is_a_bowl: bool
    """Whether f curves upward like a parabola in every direction, and x is near the bottom."""


def measure_the_valley(point: Point, free: Mask) -> Valley | None:
    """Measures the nearly flat directions. None if that is needless, or would cost too much."""
    H, objective = point.H, Objective.of(point)
    fit = objective.regression(point)
    is_noisy = is_a_noisy_black_box(point)
    has_step = fit and objective.gauss_newton_step(point) is not None
    is_resolved = fit and has_step and conditioning(fit.J) > max(10 * fit.error, LOST_IN_ROUNDING)
    may_be_noise = objective.by_differences and point.noise > round_off(point.f)
    if is_resolved and not may_be_noise:
        return None  # Gauss and Newton's step is as good, and costs no call.
    around = ValleySurroundings(objective, point, to_dense(H.matrix())[np.ix_(free, free)], free)
    is_fading = CLEAR_OF_NOISE * around.rounding(0 * around.x) > abs(point.f)
    if is_resolved and not is_fading:  # Otherwise J's least singular values may be nothing but rounding.
        return None
    directions, bend = around.eigenvectors(), around.least_bend(around.x)
    resolved = CLEAR_OF_NOISE * H.error * abs(directions[0].bend)
    done = [each for each in directions if each.bend > resolved]
    bends = [bend * factor for factor in BENDS_IN_NOISE] if is_noisy else [bend]
    if is_noisy:
        done = _confirmed(around, done, bends[0])
    if not ((done or is_noisy) and bend > 0 and len(directions) - len(done) <= MOST_FLAT_DIRECTIONS):
        return None
    guesses = directions[len(done) :]
    for guess in guesses:
        if found := _parabola(around, guess._replace(bend=resolved), done, bends):
            done.append(found)
            is_fading |= found.bend < LOST_IN_ROUNDING * around.uncoupled_bend(found.v)
    step, decrease = np.zeros(free.size), 0.0
    for each in done:  # Those that come from H alone have no slope.
        step[free] -= each.slope / each.bend * each.v
        decrease += each.slope**2 / each.bend / 2
    is_large = decrease > LARGE_SHARE * abs(point.f) > 0
    is_clear = is_large or decrease > around.least_decrease(step[free])
    is_complete = len(done) == len(directions)
    is_near_the_bottom = not is_clear and largest(step[free] / around.sizes) < NEAR_THE_BOTTOM
    is_a_bowl = bool(guesses) and is_complete and is_near_the_bottom
    return Valley(step, decrease if is_clear else 0.0, is_fading and (is_large or not is_complete), is_a_bowl)


def is_a_noisy_black_box(point: Point) -> bool:
    """Whether H comes from second differences of a noisy f. Noise may then pass for a valley's curvature."""
    objective = Objective.of(point)
    return objective.by_differences and point.noise > round_off(point.f) and not objective.regression(point)


def decrease_within_a_bowl(point: Point, free: Mask) -> float:
    """What is left to gain, if f is an upward parabola in every direction that rises far above its noise.

    It must do so within the variables' sizes. Otherwise nothing is known, and the result is infinite.
    """
    H = to_dense(point.H.matrix())[np.ix_(free, free)]
    around = _NearSurroundings(Objective.of(point), point, H, free)
    bends = [around.least_bend(around.x) * factor for factor in BENDS_IN_NOISE]
    done: list[Parabola] = []
    for guess in around.eigenvectors():
        if not (found := _parabola(around, guess, done, bends)):
            return math.inf
        done.append(found)
    return sum(each.slope**2 / each.bend / 2 for each in done)


def _confirmed(around: Surroundings, predictions: list[Parabola], bend: float) -> list[Parabola]:
    """The parabolas that values of f show, up to the first that is not as predicted."""
    measured = (around.along(each.with_bend(bend)) for each in predictions)
    return list(takewhile(lambda found: abs(found.bend - bend) < AS_PREDICTED * bend, measured))


def _parabola(
    around: Surroundings, guess: Parabola, others: list[Parabola], bends: list[float]
) -> Parabola | None:
    """An upward parabola that is conjugate to `others`, with the first of these bends that f bears out."""
    for bend in bends:
        guess = around.conjugated(guess, others, bend)
        if not guess.bend > 0:
            return None
        if around.is_quadratic(guess, TOLERABLE_ERROR) and (found := around.along(guess.v)).bend > 0:
            return found
    return None


def step_by_gradients(point: Point, free: Mask, forgone: float) -> Jump | None:
    """Newton's step, from one exact gradient along each nearly flat direction. None if they cannot tell it.

    They usually can where H comes from short differences of the gradient, which have lost half their digits.
    That is far cheaper than `measure_the_valley`. A decrease that is negligible or `forgone` is given as 0.
    """
    objective = Objective.of(point)
    around = ValleySurroundings(objective, point, to_dense(point.H.matrix())[np.ix_(free, free)], free)
    directions = around.eigenvectors()
    V, bends = np.array([each.v for each in directions]).T, np.array([each.bend for each in directions])
    flat = np.flatnonzero(bends <= CLEAR * point.H.error * abs(bends[0]))
    step = np.zeros(free.size)
    if flat.size > MOST_FLAT_DIRECTIONS:
        return Jump(step, 0.0)
    matrix = np.diag(bends)  # H in the coordinates of its eigenvectors.
    for k in flat:
        s, t = np.zeros(free.size), LONG_STEP / largest(V[:, k] / around.sizes)
        s[free] = t * V[:, k]
        if not objective.domain.contains(point.x + s):
            s, t = -s, -t
        there = objective.try_at(point.x + s)
        if not (objective.domain.contains(point.x + s) and math.isfinite(there.f)):
            return None
        matrix[k] = matrix[:, k] = (there.g - point.g)[free] @ V / t
    if not is_finite(matrix):
        return None
    curvatures, vectors = np.linalg.eigh(matrix)
    if not np.abs(curvatures).min() > LOST_IN_ROUNDING:
        return None
    slopes = point.g[free] @ V @ vectors
    lengths = slopes / np.abs(curvatures)
    step[free], decrease = -V @ vectors @ lengths, float(slopes @ lengths) / 2
    negligible = max(forgone, around.least_decrease(0 * around.x), NEGLIGIBLE_SHARE * abs(point.f))
    return Jump(step, decrease if decrease > negligible else 0.0)
