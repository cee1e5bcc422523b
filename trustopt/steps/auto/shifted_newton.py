"""The step of `auto` where factors are cheap: Moré and Sorensen's iteration, stopped early.

Any λ will do at which H + λM is positive definite and the step is about as long as the radius. Where H is
indefinite, a shorter step will do once λ is known to be within a small factor of |λ₁|. That gives the step of
`modified_eigenvalue.py` at no cost, and leaves no hard case: the stopping test sees to exact saddles.
"""

import math

from scipy.linalg.blas import ddot, dnrm2

from trustopt._core import Exit, Quadratic, Scaled, Step, StepWithin, altered, largest
from trustopt._linalg.factorization import Factor, Factorizer
from trustopt.steps.auto.modified_eigenvalue import EIGENVALUE_FLIP
from trustopt.steps.exact import Exact

SHORTEST_STEP, LONGEST_STEP = 0.6, 1.3
"""The lengths that will do, in radii. A long step is cut back to the boundary."""
LEAST_FRACTION_OF_NEWTON = 0.125
"""Newton's own step may be cut back to this fraction. It then still gains a tenth of ‖g‖²/‖H‖."""
MOST_FACTORIZATIONS = 30
LOOSE_EXACT = Exact(tol=0.1)

SINGULAR_SHIFT = 1e-13
"""This fraction of the largest diagonal entry lets a singular H be factored, and changes nothing else."""

SLIGHT_SHIFT = 1e-3
"""A step counts as Newton's own if the shift makes up less than this fraction of the curvature along it."""


def shifted_newton(model: Quadratic) -> StepWithin:
    """A `StepSolver`. It falls back on the exact step where its own search fails."""
    if not isinstance(model.metric, Scaled) or not largest(model.g):
        return LOOSE_EXACT(model)
    return _Search(model, model.metric).within


class _Search:
    """The search for the shift λ at one point. What it learns about H serves every radius."""

    def __init__(self, model: Quadratic, metric: Scaled) -> None:
        self.model, self.scale, matrix = model, metric.scale, model.H.assemble()
        self.pencil = Factorizer.of(model).pencil(matrix, metric)
        self.last_shift = (model.last and model.last.multiplier) or 0.0
        self.indefinite_up_to = -1.0
        """The largest λ at which H + λM is known not to be positive definite; −1 if there is none."""
        self.negligible_shift = 0.0
        """A shift that only makes up for a singular H."""
        self.newton: Factor | None = None
        """The factors of H itself. They are tried first, unless H was indefinite at the last point."""
        if model.last is not None and model.last.exit != Exit.NEGATIVE_CURVATURE:
            self.newton = self.pencil.factor(0.0)
            self.indefinite_up_to = -1.0 if self.newton else 0.0
        self.unreported = self.pencil.factorizations

    def within(self, radius: float) -> Step:
        done, self.unreported = self.unreported, 0
        shift = self.last_shift
        if self.newton:
            step, guess = self._try(self.newton, 0.0, radius, done)
            if step and guess is None:
                return step
            shift = guess or shift
        entries, weights = self.pencil.diagonals()
        diagonal = entries / weights
        greatest, least = float(diagonal.max()), float(diagonal.min())
        self.negligible_shift = SINGULAR_SHIFT * greatest
        self.indefinite_up_to = max(self.indefinite_up_to, -least if least < 0 else -1.0)
        slope_over_radius = dnrm2(self.model.g * self.scale) / radius
        # The multiplier is at most slope_over_radius + |λ₁|.
        # The last step says whether to expect a λ₁ far below 0.
        was_convex = self.model.last and self.model.last.exit != Exit.NEGATIVE_CURVATURE
        most = slope_over_radius + (max(self.indefinite_up_to, 0) if was_convex else greatest)
        least_shift = self.negligible_shift if self.indefinite_up_to == 0 else 1.5 * self.indefinite_up_to
        shift = max(min(shift, most), least_shift, 0.0)
        return self._search(radius, shift, slope_over_radius, done)

    def _search(self, radius: float, shift: float, slope_over_radius: float, done: int) -> Step:
        low, high, short = 0.0, math.inf, None  # The shifts that gave a long step and a short one.
        for count in range(done + 1, MOST_FACTORIZATIONS):
            if (factor := self.pencil.factor(shift)) is None:
                self.indefinite_up_to = shift
                guess = self._after_a_failure(shift, slope_over_radius)
            else:
                step, proposal = self._try(factor, shift, radius, count)
                if step is None:
                    break
                if proposal is None:
                    self.last_shift = shift
                    return step
                guess = proposal
                if step.norm >= SHORTEST_STEP * radius:
                    low = shift
                elif guess <= 0 and self.indefinite_up_to < 0 and not (low or self.newton):
                    high, short, shift = shift, step, 0.0
                    continue
                else:
                    high, short, guess = shift, step, max(guess, 1.5 * self.indefinite_up_to, shift / 10)
            if short and high <= EIGENVALUE_FLIP * self.indefinite_up_to:
                self.last_shift = high
                return altered(short, exit=Exit.NEGATIVE_CURVATURE, iterations=count, factorizations=count)
            shift = _safeguarded(guess, max(low, self.indefinite_up_to), high, slope_over_radius)
        return short or LOOSE_EXACT(self.model)(radius)

    def _after_a_failure(self, shift: float, slope_over_radius: float) -> float:
        """The next shift, where this one left H + λM indefinite. H may be merely singular."""
        if not shift:
            return self.negligible_shift
        return slope_over_radius if shift <= self.negligible_shift else 3 * shift

    def _try(
        self, factor: Factor, shift: float, radius: float, count: int
    ) -> tuple[Step | None, float | None]:
        """The step for this shift, if it is finite; and unless it will do, Newton's next shift."""
        s = -factor.solve(self.model.g)
        y = s / self.scale
        norm, energy = dnrm2(y), -ddot(self.model.g, s)
        if not (0 < norm < math.inf and energy > 0):
            return None, None
        t = min(1.0, radius / norm)
        decrease = energy * t * (1 - t / 2) + shift * (t * norm) * (t * norm) / 2
        unshifted = shift <= self.negligible_shift or (
            shift * norm * norm < SLIGHT_SHIFT * energy and self.indefinite_up_to <= self.negligible_shift
        )
        exit = Exit.INTERIOR if unshifted and t == 1 else Exit.BOUNDARY
        step = Step(s if t == 1 else t * s, decrease, t * norm, exit, shift, count, 0, count)
        fits = norm <= LONGEST_STEP * radius and (unshifted or norm >= SHORTEST_STEP * radius)
        if fits or (not shift and t >= LEAST_FRACTION_OF_NEWTON):
            return step, None
        dual = y / (norm * self.scale)
        return step, shift + (norm / radius - 1) / (ddot(dual, factor.solve(dual)) or math.inf)


def _safeguarded(guess: float, low: float, high: float, slope_over_radius: float) -> float:
    """The guess if it lies between the shifts known to be too small and too large; or else one that does."""
    if low < guess < high:
        return guess
    if high == math.inf:
        return max(3 * low, slope_over_radius)
    return math.sqrt(low) * math.sqrt(high) if low > 0 else high / 10
